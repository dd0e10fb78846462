import numpy as np
import pytest
from sklearn.linear_model import lasso_path as reference_path

from dppflow import DataError, simulate
from dppflow.baselines import TSVD, tsvd
from dppflow.baselines.lasso import lasso_path
from dppflow.baselines.reduction import Reduction

PLAIN = {"fit_intercept": False, "standardize": False}


@pytest.mark.parametrize(("case", "rank"), [("wide", 2), ("tall", 5), ("rank_one", 1)])
def test_both_runs_give_what_the_r_code_gave(shared, case, rank):
    X, Y, first, final = (
        np.loadtxt(shared / "paper" / "tsvd_results" / case / f"{name}.csv", delimiter=",")
        for name in ("X", "Y", "first_run", "final")
    )
    data = Reduction.of(X, Y)
    layers = tsvd.tune(data, tsvd.ridge_start(data, rank), 2).layers
    np.testing.assert_allclose(layers.U.T * layers.d @ layers.V, first, rtol=0, atol=1e-8)
    model = TSVD(rank, **PLAIN).fit(X, Y)
    np.testing.assert_allclose(model.coef_.T, final, rtol=0, atol=1e-8)
    np.testing.assert_array_equal(model.coef_.T != 0, final != 0)
    np.testing.assert_array_equal(model.selected_predictors_, final.any(axis=1))
    np.testing.assert_array_equal(model.selected_responses_, final.any(axis=0))


def test_batches_of_thresholds_do_not_change_the_result(monkeypatch):
    data = simulate(40, 12, 10, s=5, k=5, rank=2, b=1)
    whole = TSVD(2).fit(data.X, data.Y).coef_
    monkeypatch.setattr(tsvd, "_BATCH_CELLS", 2_000)
    np.testing.assert_allclose(TSVD(2).fit(data.X, data.Y).coef_, whole, atol=1e-10)


def test_the_first_kind_of_bic_keeps_more_predictors():
    data = simulate(30, 100, 50, s=15, k=10, rank=2, b=1)
    first, second = (TSVD(2, bic_type=kind).fit(data.X, data.Y) for kind in (1, 2))
    assert first.selected_predictors_.sum() > second.selected_predictors_.sum()
    with pytest.raises(DataError, match="bic_type"):
        TSVD(bic_type=3).fit(data.X, data.Y)


def test_the_lasso_agrees_with_scikit_learn():
    data = simulate()
    y, alphas = data.Y[:, 0].copy(), np.geomspace(1, 0.01, 8)
    expected = reference_path(data.X, y, alphas=alphas, tol=1e-12)[1].T
    found = lasso_path(np.ascontiguousarray(data.X.T), y, len(y) * alphas)
    np.testing.assert_allclose(found, expected, atol=1e-3)
