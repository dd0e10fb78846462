"""``DPP`` and ``DPPCV(search="paper")`` against a dense version of the paper's algorithms."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit

from dppflow import DPP, DPPCV, DPPWarning, simulate
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")


@st.composite
def chunkings(draw, length):
    cuts = sorted(draw(st.sets(st.integers(1, length), max_size=4)) | {0, length})
    return tuple(int(size) for size in np.diff(cuts))


@st.composite
def problems(draw):
    n, p, m = draw(st.integers(12, 60)), draw(st.integers(1, 50)), draw(st.integers(1, 80))
    s, k = draw(st.integers(1, min(p, 6))), draw(st.integers(1, max(m // 3, 1)))
    rank = draw(st.integers(1, min(s, k, 3)))
    data = simulate(n, p, m, s=s, k=k, rank=rank, b=1.0, random_state=draw(st.integers(0, 999)))
    chunks = [(draw(chunkings(n)), draw(chunkings(width))) for width in (p, m)]
    return data.X, data.Y, chunks, draw(st.sampled_from([None, rank, min(rank + 1, p, m)]))


@settings(max_examples=60)
@given(problems())
def test_algorithm_1_under_any_shape_and_chunking(problem):
    X, Y, chunks, rank = problem
    model = DPP(rank, fit_intercept=False, standardize=False, tol=1e-12)
    model.fit(da.from_array(X, chunks[0]), da.from_array(Y, chunks[1]))
    assert_allclose(model.coef_.T, reference.algorithm_1(X, Y, rank), atol=1e-6)
    assert model.sigma_ == pytest.approx(reference.noise_and_rank(X, Y)[0])


@settings(max_examples=40)
@given(problems())
def test_intercepts_and_scaling(problem):
    X, Y, _, rank = problem
    X, Y = X * np.arange(1, X.shape[1] + 1) + 5, Y - 3
    model = DPP(rank, tol=1e-12).fit(X, Y)
    A, intercept = reference.with_intercept(X, Y, rank=rank)
    assert_allclose(model.coef_.T, A, atol=1e-6)
    assert_allclose(model.predict(X), X @ A + intercept, atol=1e-5)


@pytest.mark.parametrize("cv", [4, GroupKFold(3), TimeSeriesSplit(2)], ids=str)
@pytest.mark.parametrize("rank", [None, [1, 3]])
def test_fold_errors_are_those_of_separate_dense_fits(cv, rank):
    data = simulate(90, 12, 70, s=4, k=12, rank=2, b=0.7)
    X, Y = data.X * 3 + 1, data.Y + 10
    groups = np.arange(90) // 6 if isinstance(cv, GroupKFold) else None
    model = DPPCV(search="paper", cv=cv, rank=rank, tol=1e-14).fit(X, Y, groups=groups)
    splitter = KFold(4, shuffle=True, random_state=0) if cv == 4 else cv
    table = model.cv_results_
    assert_allclose(table["lam_ratio"][:10], 2 ** (np.arange(4, -6, -1) / 2))
    for fold, (train, test) in enumerate(splitter.split(X, groups=groups)):
        for row in range(0, len(table["rank"]), 3):
            options = {"rank": rank and table["rank"][row], "multiplier": table["lam_ratio"][row]}
            A, intercept = reference.with_intercept(X[train], Y[train], **options)
            error = np.mean((Y[test] - X[test] @ A - intercept) ** 2)
            assert table["fold_errors"][row, fold] == pytest.approx(error, rel=1e-5)
    (best,) = np.flatnonzero(table["chosen"])
    assert best == table["mean_error"].argmin()
    options = {"rank": table["rank"][best], "multiplier": table["lam_ratio"][best]}
    assert_allclose(model.coef_.T, reference.with_intercept(X, Y, **options)[0], atol=1e-6)


def test_iterated_estimator_repeats_steps_3_and_4():
    data = simulate(40, 30, 60, s=5, k=15, rank=2, b=0.5)
    fits = [DPP(2, n_rounds=rounds, tol=1e-13).fit(data.X, data.Y) for rounds in (1, 3)]
    assert_allclose(
        fits[1].coef_.T, reference.with_intercept(data.X, data.Y, rank=2, rounds=3)[0], atol=1e-6
    )
    assert np.abs(fits[1].coef_ - fits[0].coef_).max() > 1e-4


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
def test_concave_penalties_remove_the_lassos_bias(penalty):
    data = simulate(100, 60, 50, s=5, k=10, rank=2, b=2.0)
    errors = [
        np.sum((DPP(2, penalty=kind).fit(data.X, data.Y).coef_ - data.V @ data.B.T) ** 2)
        for kind in (penalty, "lasso")
    ]
    assert errors[0] < 0.7 * errors[1]


def test_components_have_a_fixed_order_and_sign():
    data = simulate()
    order = np.random.default_rng(0).permutation(100)
    first, second = (
        DPP(tol=1e-12).fit(data.X[rows], data.Y[rows]) for rows in (np.arange(100), order)
    )
    assert_allclose(first.response_loadings_, second.response_loadings_, atol=1e-6)
    assert_allclose(first.predictor_weights_, second.predictor_weights_, atol=1e-6)
    assert (np.diff(first.scores(data.X).std(axis=0)) < 0).all()


def test_independent_copies_ignore_chunking_and_follow_the_seed():
    data = simulate(200, 20, 70, s=3, k=20, rank=2, b=3.0)
    options = {"rank": 2, "sigma": 1.0, "independent_copies": True, "tol": 1e-12}
    whole = DPP(**options).fit(data.X, data.Y)
    chunked = DPP(**options).fit(data.X, da.from_array(data.Y, (70, 9)))
    assert_allclose(chunked.coef_, whole.coef_, atol=1e-8)
    assert (
        np.abs(DPP(**options, random_state=1).fit(data.X, data.Y).coef_ - whole.coef_).max() > 1e-3
    )
    assert whole.lam_ == pytest.approx(4 * np.sqrt(200) * (np.sqrt(2) + np.sqrt(4 * np.log(70))))
    assert_array_equal(np.flatnonzero(whole.selected_predictors_), [0, 1, 2])
    truth = data.V @ data.B.T
    assert np.sum((whole.coef_ - truth) ** 2) < 0.05 * np.sum(truth**2)


def test_one_se_rule_is_sparser():
    data = simulate(60, 80, 40, s=6, k=10, rank=2, b=0.5)
    best, sparse = (
        DPPCV(search="paper", one_se=rule).fit(data.X, data.Y) for rule in (False, True)
    )
    table = sparse.cv_results_
    limit = (table["mean_error"] + table["se_error"])[table["mean_error"].argmin()]
    assert sparse.lam_ == table["lam"][table["mean_error"] <= limit].max() > best.lam_


def test_non_convergence_warns():
    data = simulate(50, 200, 30, s=10, k=10, rank=3, b=1.0, rho=0.95)
    with pytest.warns(DPPWarning, match="max_iter"):
        DPP(3, lam=0.5, max_iter=1, tol=1e-12).fit(data.X, data.Y)
