import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from dppflow import DataError, simulate


def noise_of(simulation, X, Y):
    return Y - X @ simulation.B @ simulation.V.T


def test_coefficients_have_the_stated_support_and_rank():
    simulation = simulate(20, 30, 40, s=6, k=9, rank=3)
    A = simulation.B @ simulation.V.T
    assert (simulation.X.shape, simulation.Y.shape, A.shape) == ((20, 30), (20, 40), (30, 40))
    assert A[:6, :9].all()
    assert np.count_nonzero(A) == 6 * 9
    assert np.linalg.matrix_rank(A) == 3


def test_coefficients_have_variance_rank_times_b_squared():
    simulation = simulate(2, 500, 500, s=500, k=500, rank=8, b=0.5)
    assert (simulation.B @ simulation.V.T).var() == pytest.approx(8 * 0.25, rel=0.1)


@pytest.mark.parametrize("rho", [0, 0.9, -0.5])
def test_predictors_have_the_autoregressive_covariance(rho):
    X = simulate(20_000, 8, 1, s=1, k=1, rank=1, rho=rho).X
    lags = np.abs(np.subtract.outer(range(8), range(8)))
    np.testing.assert_allclose(np.cov(X.T), float(rho) ** lags, atol=0.04)


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ("gaussian", stats.norm()),
        ("t5", stats.t(5, scale=np.sqrt(3 / 5))),
        ("t10", stats.t(10, scale=np.sqrt(4 / 5))),
        ("uniform3", stats.irwinhall(3, loc=-3, scale=2)),
    ],
)
def test_noise_follows_its_law(noise, law):
    simulation = simulate(400, 25, 300, noise=noise)
    Z = noise_of(simulation, simulation.X, simulation.Y).ravel()
    assert len(np.unique(Z)) == Z.size
    cuts = np.linspace(-2.5, 2.5, 21)
    counts = np.bincount(np.searchsorted(cuts, Z))
    expected = Z.size * np.diff([0, *law.cdf(cuts), 1])
    assert stats.chisquare(counts, expected).pvalue > 1e-3


def test_a_fresh_sample_shares_the_model_and_nothing_else():
    simulation = simulate(400, random_state=3)
    X, Y = simulation.sample(400, random_state=3)
    fresh, old = noise_of(simulation, X, Y), noise_of(simulation, simulation.X, simulation.Y)
    assert fresh.var() == pytest.approx(1, abs=0.04)
    assert abs(np.mean(fresh * old)) < 0.04
    assert abs(np.mean(X * simulation.X)) < 0.04


def test_the_seed_decides():
    np.testing.assert_array_equal(simulate(random_state=5).Y, simulate(random_state=5).Y)
    assert not np.allclose(simulate(random_state=5).Y, simulate(random_state=6).Y)
    assert not np.allclose(simulate(random_state=None).Y, simulate(random_state=None).Y)
    first, second = (simulate(random_state=seed, chunks=50).X for seed in (5, 6))
    assert (first - second).compute().all()


@settings(max_examples=8)
@given(st.integers(90, 400), st.integers(130, 900), st.sampled_from([0, 0.5, 0.9]))
def test_chunks_do_not_change_the_data(rows, columns, rho):
    options = {"n": 300, "p": 800, "m": 520, "s": 270, "k": 300, "rho": rho}
    whole, lazy = simulate(**options), simulate(**options, chunks=(rows, columns))
    assert lazy.X.chunksize == (min(rows, 300), min(columns, 800))
    np.testing.assert_allclose(lazy.X.compute(), whole.X, atol=1e-12)
    np.testing.assert_allclose(lazy.Y.compute(), whole.Y, atol=1e-10)


def test_terabytes_stay_lazy():
    simulation = simulate(200_000, 400_000, 2_000_000, chunks=(2_000, 2_000))
    assert isinstance(simulation.Y, da.Array)
    assert isinstance(simulation.sample(10)[0], da.Array)
    assert simulation.X.blocks[-1, -1].std().compute() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must be a whole number, at least 1"),
        ({"m": 2.5}, "m must be a whole number"),
        ({"p": 10}, "s = 15 is more than p = 10"),
        ({"m": 10}, "k = 25 is more than m = 10"),
        ({"rank": 16}, "rank = 16 is more than"),
        ({"rho": 1}, "rho is a correlation"),
        ({"b": float("nan")}, "finite"),
        ({"noise": "cauchy"}, "gaussian, t5, t10, uniform3"),
        ({"random_state": -1}, "random_state"),
        ({"chunks": 0}, "chunks must be"),
        ({"chunks": (1, 2, 3)}, "chunks must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(DataError, match=message):
        simulate(**options)
