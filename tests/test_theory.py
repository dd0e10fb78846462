import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dppflow import DataError, simulate
from dppflow.baselines import EEA
from dppflow.theory import lower_rate, schatten_loss, upper_rate

DESIGN = {"p": 100, "m": 50, "s": 15, "k": 10, "rank": 4}


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 6), st.integers(0, 6), st.floats(1, 2))
def test_the_loss_is_that_of_the_dense_difference(p, m, first, second, q):
    rng = np.random.default_rng([p, m, first, second])
    a, b = ((rng.normal(size=(p, r)), rng.normal(size=(m, r))) for r in (first, second))
    values = np.linalg.svd(a[0] @ a[1].T - b[0] @ b[1].T, compute_uv=False)
    assert schatten_loss(a, b, q) == pytest.approx(np.linalg.norm(values, q) ** 2)


def test_the_loss_takes_models_and_simulations():
    simulation = simulate()
    model = EEA().fit(simulation.X, simulation.Y)
    difference = model.coef_.T - simulation.B @ simulation.V.T
    assert schatten_loss(model, simulation) == pytest.approx(np.sum(difference**2))
    nuclear = np.linalg.norm(difference, "nuc")
    assert schatten_loss(model, simulation, q=1) == pytest.approx(nuclear**2)


def test_a_tiny_loss_on_a_terabyte_matrix_is_not_lost_to_cancellation():
    rng = np.random.default_rng(0)
    B, V = rng.normal(size=(400_000, 1)), rng.normal(size=(400_000, 1))
    expected = 1e-18 * np.sum(B**2) * np.sum(V**2)
    assert schatten_loss((B * (1 + 1e-9), V), (B, V)) == pytest.approx(expected, rel=1e-3)


def test_rates_have_the_values_worked_out_by_hand():
    # log 100 = 4.60517; 15 log(100 e / 15) + 10 log(50 e / 10) = 69.5512
    assert upper_rate(**DESIGN) == pytest.approx(215.129, rel=1e-5)
    assert upper_rate(**DESIGN, sigma=3, q=1) == pytest.approx(9 * 4 * 215.129, rel=1e-5)
    assert lower_rate(**DESIGN) == pytest.approx(169.551, rel=1e-5)
    assert lower_rate(**DESIGN, sigma=3, q=1) == pytest.approx(9 * 4 * 169.551, rel=1e-5)
    assert lower_rate(**DESIGN, sigma=3, q=1, d=2) == 16


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: schatten_loss(simulate(), simulate(), q=3), "q must be"),
        (lambda: schatten_loss(simulate(), simulate(p=30)), "25 × 50 and the truth is 30 × 50"),
        (lambda: schatten_loss(np.eye(2), simulate()), "pair"),
        (lambda: schatten_loss((np.eye(2), np.eye(3)), simulate()), "shapes"),
        (lambda: schatten_loss(([[np.nan]], [[1]]), simulate()), "not finite"),
        (lambda: upper_rate(**DESIGN | {"s": 101}), "s = 101"),
        (lambda: upper_rate(**DESIGN, sigma=0), "sigma"),
        (lambda: lower_rate(**DESIGN, d=-1), "floor"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(DataError, match=message):
        call()
