"""Bad options and data get an error that names the cause; empty models say why."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.model_selection import GroupKFold

from dppflow import DPP, DPPCV, DataError, DPPWarning, simulate
from dppflow.estimators.splits import make_splits
from dppflow.io.problem import read_problem

pytestmark = pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")

DATA = simulate(40, 10, 20, s=3, k=6, rank=2, b=1.0)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (DPP(rank=2.5), "rank is 2.5"),
        (DPP(rank=0), "rank is 0"),
        (DPP(lam=-1), "lam is -1"),
        (DPP(sigma=np.nan), "sigma is nan"),
        (DPP(penalty="ridge"), "'lasso', 'mcp', 'scad'"),
        (DPP(tol=0), "tol is 0"),
        (DPP(standardize="no"), "True or False"),
        (DPP(independent_copies=True, n_rounds=2), "one round"),
        (DPPCV(search="best"), "'auto', 'paper'"),
        (DPPCV(rank=[]), "rank is empty"),
        (DPPCV(cv=1), "at least 2"),
        (DPPCV(cv=41), "41 folds cannot be made of n_samples=40"),
        (DPPCV(cv="five"), "cv is 'five'"),
        (DPPCV(cv=GroupKFold()), "GroupKFold cannot split"),
        (DPPCV(cv=[([0, 1, 2], [2, 3])]), "uses a sample twice"),
        (DPPCV(cv=[([0, 1, 2], [99])]), "among 40 samples"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_options(estimator, message):
    with pytest.raises(DataError, match=message):
        estimator.fit(DATA.X, DATA.Y)


@pytest.mark.parametrize("value", [np.inf, -np.inf, 1e200])
@pytest.mark.parametrize("side", [0, 1])
def test_an_infinite_value_is_named(side, value):
    tables = [
        pd.DataFrame(M.copy()).add_prefix("c").add_prefix("s", axis=0) for M in (DATA.X, DATA.Y)
    ]
    tables[side].iloc[11, 7] = value
    with pytest.raises(DataError, match=f"{'XY'[side]} has .* row 's11', column 'c7'"):
        DPPCV().fit(*tables)
    with pytest.raises(DataError, match="row 11, column 7"):
        DPP().fit(*(da.from_array(table.to_numpy(), 4) for table in tables))


def test_too_many_covariates():
    with pytest.raises(DataError, match="fewer covariates"):
        DPPCV().fit(DATA.X, DATA.Y, covariates=np.random.default_rng(0).normal(size=(40, 35)))


@pytest.mark.parametrize(
    ("estimator", "X", "Y", "message"),
    [
        (DPP(), DATA.X, DATA.Y[:, 8:], "estimated rank is 0"),
        (DPP(1), DATA.X, DATA.Y[:, 8:], "no response is larger than noise"),
        (DPP(lam=1e6), DATA.X, DATA.Y, "no predictor is strong enough"),
        (DPPCV(search="paper"), DATA.X, DATA.Y[:, 8:], "estimated rank is 0"),
        (DPPCV(), DATA.X, np.ones((40, 3)), "no column of Y varies"),
        (DPP(), np.ones((40, 3)), DATA.Y, "no column of X varies"),
    ],
)
def test_an_empty_model_says_why_and_predicts_the_mean(estimator, X, Y, message):
    with pytest.warns(DPPWarning, match=f"empty.*{message}"):
        model = estimator.fit(X, Y)
    assert model.rank_ == 0
    np.testing.assert_allclose(model.predict(X[:1])[0], Y.mean(axis=0))


@pytest.mark.parametrize(
    "estimator", [DPP(50), DPPCV(rank=50), DPPCV(search="paper", rank=50)], ids=str
)
def test_an_impossible_rank_is_cut_with_a_note(estimator):
    with pytest.warns(DPPWarning, match="rank of at most 10"):
        assert 2 <= estimator.fit(DATA.X, DATA.Y).rank_ <= 10


def test_a_count_of_folds_keeps_groups_whole():
    groups = np.arange(40) // 4
    for train, test in make_splits(3, read_problem(DATA.X, DATA.Y, groups=groups), 0).pairs:
        assert not set(groups[train]) & set(groups[test])
        assert len(train) + len(test) == 40


@settings(max_examples=120)
@given(
    st.integers(2, 14),
    st.integers(1, 6),
    st.integers(1, 6),
    st.integers(0, 10**6),
    st.sampled_from(["plain", "paper", "auto"]),
)
def test_tiny_degenerate_data_give_a_finite_model_or_a_clear_error(n, p, m, seed, search):
    rng = np.random.default_rng(seed)
    X = (rng.random((n, p)) < rng.random(p)).astype(float)
    Y = X @ rng.integers(-1, 2, (p, m)) + (rng.random((n, m)) < rng.choice([0, 0.3]))
    for M in (X, Y):
        M[rng.random(M.shape) < rng.choice([0, 0.2])] = np.nan
    options = {
        "fit_intercept": bool(seed % 2),
        "standardize": bool(seed % 3),
        "rank": [None, 1, 3][seed % 7 % 3],
    }
    estimator = (
        DPP(**options)
        if search == "plain"
        else DPPCV(search=search, cv=2 + seed % 5 // 3, **options)
    )
    try:
        with np.errstate(divide="raise", invalid="raise"):
            model = estimator.fit(X, Y)
    except DataError:
        return
    observed = ~np.isnan(Y).all(axis=0)
    assert np.isfinite(model.predict(X)[:, observed]).all()
    assert model.rank_ or any("model is empty" in note for note in model.warnings_)
