import numpy as np
import pytest

from dppflow.core.linalg import orthonormal
from dppflow.core.mixed.robust import is_discrete, working_responses

N = 300


def slopes(x, Y):
    """By least squares, on the working responses."""
    terms = np.column_stack([np.ones(N), x])
    working = working_responses(Y, is_discrete(Y), np.ones(N), orthonormal(terms))
    return np.linalg.lstsq(terms, working.values)[0][1]


@pytest.mark.parametrize(("freedom", "most"), [(3, 0.65), (1000, 1.02)])
def test_heavy_tails_cost_less_and_normal_noise_no_more(freedom, most):
    rng = np.random.default_rng(0)
    x = rng.binomial(2, 0.3, N).astype(float)
    Y = 2 * x[:, None] + rng.standard_t(freedom, (N, 2000))
    robust, plain = slopes(x, Y), np.polyfit(x, Y, 1)[0]
    assert robust.mean() == pytest.approx(2, abs=0.01)
    assert robust.var() < most * plain.var()


def test_one_wild_value_does_not_make_an_effect_of_a_rare_marker():
    rng = np.random.default_rng(1)
    x, Y = (np.arange(N) < 10).astype(float), rng.normal(size=(N, 200))
    Y[0] = 1e4
    assert np.abs(slopes(x, Y)).max() < 2.5  # least squares gives 1,000


def test_values_that_are_missing_by_genotype_do_not_bias_the_slope():
    rng = np.random.default_rng(2)
    x = rng.binomial(2, 0.4, N).astype(float)
    Y = 2 * x[:, None] + rng.normal(size=(N, 500))
    Y[rng.random(Y.shape) < 0.35 * x[:, None]] = np.nan
    assert slopes(x, Y).mean() == pytest.approx(2, abs=0.02)


def test_a_response_with_few_samples_takes_only_the_factors_that_it_can_spare():
    rng = np.random.default_rng(3)
    basis = np.linalg.qr(np.column_stack([np.ones(N), rng.normal(size=(N, 30))]))[0]
    Y = rng.normal(size=(N, 2))
    Y[21:, 1] = np.nan
    working = working_responses(Y, is_discrete(Y), np.ones(N), basis, optional=30)
    assert working.freedom.tolist() == [N - 31, 15]


def test_a_binary_response_is_left_as_it_is():
    rng = np.random.default_rng(4)
    x, Y = rng.normal(size=N), (rng.random((N, 5)) < 0.05).astype(float)
    assert slopes(x, Y) == pytest.approx(np.polyfit(x, Y, 1)[0])
