import numpy as np
import pytest
from sklearn.linear_model import Lasso

from dppflow import DataError, DPPWarning, simulate
from dppflow.baselines import EEA, IEEA
from dppflow.baselines.layer import alternate


@pytest.mark.parametrize("lam", [0.5, 3.0])
def test_each_side_of_a_layer_is_the_weighted_lasso_given_the_other(lam):
    data = simulate(30, 8, 6, s=3, k=3, rank=1, b=2, random_state=1)
    X, Y = data.X, data.Y
    rng = np.random.default_rng(0)
    a, c = rng.uniform(0.2, 1, 8), rng.uniform(0.2, 1, 6)
    u, v = np.zeros(8), np.full(6, 6**-0.5)
    gain, converged = alternate(
        X.T.copy(), Y.T.copy(), np.sum(X**2, axis=0), a, c, lam, u, v, np.full(8, -1)
    )

    def weighted_lasso(design, allowances, price):
        lasso = Lasso(price / Y.size, fit_intercept=False, tol=1e-12)
        return lasso.fit(design * allowances, Y.T.ravel()).coef_ * allowances

    assert converged
    assert u.any()
    for_u, for_v = np.kron(v[:, None], X), np.kron(np.eye(6), (X @ u)[:, None])
    np.testing.assert_allclose(u, weighted_lasso(for_u, a, lam * np.sum(abs(v) / c)), atol=1e-4)
    np.testing.assert_allclose(v, weighted_lasso(for_v, c, lam * np.sum(abs(u) / a)), atol=1e-4)
    assert gain == pytest.approx(np.sum(Y**2) - np.sum((Y - np.outer(X @ u, v)) ** 2))


def test_iteration_starts_from_eea_and_only_drops_variables():
    data = simulate(30, 100, 50, s=15, k=10, rank=2, b=1)
    once, again = EEA().fit(data.X, data.Y), IEEA().fit(data.X, data.Y)
    np.testing.assert_array_equal(IEEA(n_rounds=1).fit(data.X, data.Y).coef_, once.coef_)
    assert set(np.flatnonzero(again.selected_predictors_)) < set(
        np.flatnonzero(once.selected_predictors_)
    )
    with pytest.raises(DataError, match="n_rounds"):
        IEEA(n_rounds=0).fit(data.X, data.Y)


def test_layers_of_noise_are_dropped():
    data = simulate(200, 10, 10, s=4, k=4, rank=1, b=2)
    assert IEEA(4).fit(data.X, data.Y).rank_ == 1
    noise = simulate(200, 10, 10, s=0, k=0, rank=0)
    with pytest.warns(DPPWarning, match="kept none of its layers"):
        assert IEEA(2).fit(noise.X, noise.Y).rank_ == 0
