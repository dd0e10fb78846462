"""One more sample or column changes the route, at its real size. The answer must stay."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dppflow import DPP, DPPCV, simulate
from dppflow.core import products
from dppflow.routes import predictors
from dppflow.routes.data import is_tall

pytestmark = pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")

ESTIMATORS = pytest.mark.parametrize("estimator", [DPP(1), DPPCV()], ids=["plain", "auto"])
TALL = 16_384


@ESTIMATORS
@pytest.mark.parametrize("n", [TALL - 1, TALL])
def test_missing_values_that_depend_on_X_or_a_covariate_bias_nothing(estimator, n):
    assert is_tall(n, 5, 8, 2) == (n == TALL)
    rng = np.random.default_rng(0)
    X, Y, batch = rng.normal(size=(n, 5)), rng.normal(size=(n, 8)), rng.integers(0, 2, (n, 1))
    Y[:, :3] += 2 * X[:, :1]
    Y[:, :1] += 5 * batch
    Y[(batch[:, 0] == 1) & (rng.random(n) < 0.8), 0] = np.nan
    Y[np.abs(X[:, 0]) > 1, 1] = np.nan
    model = estimator.fit(X, Y, covariates=batch)
    assert model.covariate_coef_[0, 0] == pytest.approx(5, abs=0.15)
    assert_allclose(model.coef_[:3, 0], 2, atol=0.1)


@pytest.mark.parametrize("n", [TALL - 1, TALL])
def test_more_true_responses_than_a_refit_holds_do_not_change_the_model(n):
    data = simulate(n, 12, 400, s=3, k=330, rank=1, b=0.5)
    model = DPPCV().fit(data.X, data.Y)
    assert model.rank_ == 1
    assert model.selected_predictors_.sum() == 3
    assert model.selected_responses_[:330].sum() > 310


@pytest.mark.parametrize("n", [60, TALL])
def test_a_covariate_that_one_sample_has_is_harmless(n):
    data = simulate(n, 10, 12, s=3, k=6, rank=1, b=1.0)
    expected = DPPCV().fit(data.X, data.Y)
    model = DPPCV().fit(data.X, data.Y, covariates=(np.arange(n) == 5)[:, None] * 1.0)
    assert_array_equal(model.selected_predictors_, expected.selected_predictors_)
    assert_allclose(model.coef_, expected.coef_, atol=0.1)


@ESTIMATORS
def test_X_gives_the_same_model_held_or_streamed(estimator):
    n = 128
    data = simulate(n, predictors.LARGEST_HELD // n, 30, s=3, k=10, rank=1, b=1.0, rho=0)
    held = estimator.fit(data.X, data.Y).coef_
    streamed = estimator.fit(np.column_stack([data.X, np.zeros(n)]), data.Y).coef_
    assert held.any()
    assert_allclose(streamed[:, :-1], held, atol=1e-3)


def test_the_nystrom_sketch_takes_over_with_nearly_the_same_model():
    n, m = products.LARGEST_GRAM + 1, 4100
    assert [products.choose_form(k, m) for k in (n - 1, n)] == ["gram", "nystrom"]
    data = simulate(n, 8, m, s=3, k=40, rank=2, b=0.5)
    exact, sketched = (DPP(2, sigma=1).fit(data.X[:k], data.Y[:k]).coef_ for k in (n - 1, n))
    assert np.linalg.norm(sketched - exact) < 0.02 * np.linalg.norm(exact)
