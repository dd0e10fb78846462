"""Every route gives the answer of the in-memory one. Small limits stand in for large data."""

import threading
from collections import Counter

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import ShuffleSplit

from dppflow import DPP, DPPCV, DataError, simulate
from dppflow.core import products
from dppflow.routes import data as route
from dppflow.routes import predictors, streamed, tall, working_set

pytestmark = pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")

ESTIMATORS = {
    "plain": lambda **options: DPP(tol=1e-12, **options),
    "paper": lambda **options: DPPCV(search="paper", tol=1e-13, **options),
    "auto": lambda **options: DPPCV(tol=1e-13, **options),
}


def stream_X(monkeypatch, batch=16):
    monkeypatch.setattr(predictors, "LARGEST_HELD", 0)
    monkeypatch.setattr(working_set, "_BATCH_LIMITS", (batch, batch))


def compress_rows(monkeypatch):
    monkeypatch.setattr(route, "is_tall", lambda *shape: True)
    monkeypatch.setattr(tall, "_PANEL", 7)


def approximate_Y(monkeypatch):
    monkeypatch.setattr(products, "LARGEST_GRAM", 0)
    monkeypatch.setattr(products, "LARGEST_COLUMNS", 0)
    monkeypatch.setattr(tall, "WIDEST", 0)


def assert_same_model(found, expected, atol=1e-5):
    assert_allclose(found.coef_, expected.coef_, atol=atol)
    assert_allclose(found.intercept_, expected.intercept_, atol=100 * atol)
    assert_allclose(found.covariate_coef_, expected.covariate_coef_, atol=10 * atol)
    assert_array_equal(found.selected_responses_, expected.selected_responses_)
    if expected.cv_results_ is not None:
        errors = [model.cv_results_["fold_errors"] for model in (found, expected)]
        assert_allclose(*errors, rtol=1e-4)


def counted(values, chunks):
    """A Dask array, and a count of how often each of its chunks is read."""
    reads, lock = Counter(), threading.Lock()

    def read(block, block_id=None):
        with lock:
            reads[block_id] += 1
        return block

    lazy = da.from_array(values, chunks)
    return lazy.map_blocks(
        read, meta=np.empty((0, 0), values.dtype), name=f"count-{id(reads)}"
    ), reads


@pytest.mark.parametrize("name", ["plain", "paper"])
@pytest.mark.parametrize(
    "options", [{}, {"standardize": False, "fit_intercept": False}], ids=["scaled", "raw"]
)
def test_streamed_X_is_exact(monkeypatch, name, options):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.3, (60, 150)).astype(float)
    X[:, 7], X[:, 8], X[1:, 9] = 1, X[:, 0], 0
    Y = X[:, :3] @ rng.normal(size=(3, 2)) @ rng.normal(size=(2, 40)) * (np.arange(40) < 12)
    Y += rng.normal(size=Y.shape)
    X[rng.random(X.shape) < 0.01] = np.nan
    age = rng.normal(size=(60, 1))
    expected = ESTIMATORS[name](**options).fit(X, Y, covariates=age)
    stream_X(monkeypatch)
    found = ESTIMATORS[name](**options).fit(da.from_array(X, (60, 37)), Y, covariates=age)
    assert expected.rank_
    assert_same_model(found, expected)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("intercept", [True, False])
def test_compressed_rows_are_exact(monkeypatch, name, intercept):
    data = simulate(300, 14, 30, s=4, k=8, rank=2, b=0.5)
    X, Y = data.X + 3 * intercept, data.Y + 100 * intercept
    covariates = np.random.default_rng(0).normal(size=(300, 2)) + 1
    X[:, 10], X[:, 11], X[:, 12], Y[:, 20] = 0.1, X[:, 0], covariates[:, 0], 0.3 * intercept
    X[1:, 13] = 0
    expected = ESTIMATORS[name](fit_intercept=intercept).fit(X, Y, covariates=covariates)
    compress_rows(monkeypatch)
    lazy = da.from_array(X, (70, 14)), da.from_array(Y, (45, 11))
    found = ESTIMATORS[name](fit_intercept=intercept).fit(*lazy, covariates=covariates)
    assert expected.rank_
    assert_same_model(found, expected, atol=1e-4)


def test_compressed_rows_take_splits_that_overlap(monkeypatch):
    data = simulate(200, 10, 20, s=4, k=8, rank=2)
    cv = ShuffleSplit(3, train_size=0.5, test_size=0.3, random_state=0)
    expected = ESTIMATORS["paper"](cv=cv).fit(data.X, data.Y)
    compress_rows(monkeypatch)
    assert_same_model(ESTIMATORS["paper"](cv=cv).fit(data.X, data.Y), expected)


def test_workers_too_small_for_a_fold_leave_it_to_the_caller(monkeypatch):
    data = simulate(200, 10, 20, s=4, k=8, rank=2)
    expected = ESTIMATORS["auto"]().fit(data.X, data.Y)
    compress_rows(monkeypatch)
    monkeypatch.setattr(tall, "_FOLD_COPIES", 2**50)
    found = ESTIMATORS["auto"]().fit(da.from_array(data.X, 70), data.Y)
    assert_same_model(found, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("p", "m", "summed", "peak"), [(20, 3080, 1, 363e6), (3080, 20, 1, 736e6), (3080, 20, 5, 994e6)]
)
def test_the_room_asked_for_a_fold_covers_what_workers_were_seen_to_use(p, m, summed, peak):
    assert peak <= tall._fold_bytes(p + m + 1, p, summed) * 1.01 < 2 * peak


@pytest.mark.filterwarnings("error:.*is run again")
@pytest.mark.parametrize("sizes", [(5, 2**50), (2**50, 5)])
def test_compressed_rows_resume_on_workers_of_another_size(monkeypatch, tmp_path, sizes):
    data = simulate(100, 40, 90, s=4, k=20, rank=2, b=1.0)
    compress_rows(monkeypatch)
    models, files = [], []
    for copies in sizes:
        monkeypatch.setattr(tall, "_FOLD_COPIES", copies)
        models.append(DPPCV(cv=3).fit(da.from_array(data.X, 70), data.Y, checkpoint=tmp_path))
        files.append({path: path.stat().st_mtime_ns for path in tmp_path.glob("pass-*")})
    assert files[0] == files[1]
    assert_same_model(*models)


@pytest.mark.filterwarnings("error:.*is run again")
@pytest.mark.parametrize("route", [stream_X, compress_rows, approximate_Y])
def test_every_route_resumes_from_a_checkpoint(monkeypatch, route, tmp_path):
    data = simulate(100, 40, 90, s=4, k=20, rank=2, b=1.0)
    route(monkeypatch)
    inputs = da.from_array(data.X, (50, 15)), da.from_array(data.Y, (50, 30))
    expected = DPPCV(cv=3).fit(*inputs)
    DPPCV(cv=3).fit(*inputs, checkpoint=tmp_path)
    passes = sorted(tmp_path.glob("pass-*"))
    for path in passes[len(passes) // 3 :]:
        path.unlink()
    assert expected.rank_
    assert_same_model(DPPCV(cv=3).fit(*inputs, checkpoint=tmp_path), expected, atol=1e-9)


def test_compressed_rows_handle_missing_and_name_bad_cells(monkeypatch):
    data = simulate(3000, 8, 12, s=3, k=4, rank=1, b=1.0)
    rng = np.random.default_rng(0)
    Y = np.where(rng.random(data.Y.shape) < 0.3, np.nan, data.Y + 5)
    Y[4] = np.nan
    compress_rows(monkeypatch)
    model = DPPCV().fit(data.X, Y)
    truth = data.V @ data.B.T
    assert np.vdot(model.coef_, truth) / np.vdot(truth, truth) == pytest.approx(1, abs=0.05)
    assert any("left out: at position 4" in note for note in model.warnings_)
    Y[17, 3] = np.inf
    with pytest.raises(DataError, match="row 17, column 3"):
        DPPCV().fit(data.X, Y)


@pytest.mark.parametrize("name", ["plain", "paper"])
def test_the_shortcut_of_step_3_loses_no_response(monkeypatch, name):
    data = simulate(60, 20, 400, s=4, k=150, rank=2, b=0.25)
    Y = (data.Y + 50).astype(np.float32)
    expected = ESTIMATORS[name]().fit(data.X, Y)
    monkeypatch.setattr(streamed, "BLOCK_CELLS", 0)
    assert_same_model(ESTIMATORS[name]().fit(data.X, da.from_array(Y, (60, 90))), expected)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("p", [40, 500])
def test_the_approximate_route_is_close_and_seeded(monkeypatch, name, p):
    data = simulate(400, p, 600, s=6, k=100, rank=3, b=0.4)
    truth = data.V @ data.B.T
    exact = ESTIMATORS[name]().fit(data.X, data.Y)
    approximate_Y(monkeypatch)
    stream_X(monkeypatch, 64)
    found, again = (ESTIMATORS[name]().set_params(tol=1e-8).fit(data.X, data.Y) for _ in range(2))
    assert_array_equal(found.coef_, again.coef_)
    assert found.rank_ == exact.rank_ == 3
    assert np.sum((found.coef_ - truth) ** 2) < 1.2 * np.sum((exact.coef_ - truth) ** 2)


def test_penalties_that_are_costly_and_past_the_best_are_given_up(monkeypatch):
    data = simulate(150, 120, 30, s=4, k=10, rank=2, b=0.6)
    expected = ESTIMATORS["paper"]().fit(data.X, data.Y)
    stream_X(monkeypatch)
    monkeypatch.setattr(working_set, "_WORTHWHILE_CELLS", 150 * 40)
    found = ESTIMATORS["paper"]().fit(data.X, data.Y)
    count = len(found.cv_results_["lam"])
    assert 3 < count < 10
    assert_allclose(
        found.cv_results_["mean_error"], expected.cv_results_["mean_error"][:count], rtol=1e-5
    )
    assert_allclose(found.coef_, expected.coef_, atol=1e-5)


@pytest.mark.parametrize(
    ("search", "missing", "most"), [("paper", False, 4), ("auto", False, 7), ("auto", True, 13)]
)
def test_passes_over_Y_do_not_grow_with_the_search(search, missing, most):
    data = simulate(60, 30, 300, s=5, k=30, rank=2, b=0.6)
    values = data.Y.copy()
    values[3, 5] = np.nan if missing else 0.0
    Y, reads = counted(values, (60, 50))
    assert DPPCV(search=search, cv=8, rank=[1, 2, 3]).fit(data.X, Y).rank_ == 2
    assert len(reads) == 6
    assert max(reads.values()) <= most


@pytest.mark.parametrize("search", ["paper", "auto"])
def test_a_streamed_X_is_read_at_most_15_times(monkeypatch, search):
    data = simulate(80, 3000, 40, s=4, k=10, rank=2, b=1.0)
    stream_X(monkeypatch, 256)
    X, reads = counted(data.X, (80, 500))
    model = DPPCV(search=search).fit(X, data.Y)
    assert model.selected_predictors_[:4].all()
    assert max(reads.values()) <= 15


def test_the_default_grows_its_working_sets_for_many_predictors(monkeypatch):
    data = simulate(400, 600, 30, s=60, k=15, rank=2, b=0.5)
    stream_X(monkeypatch, 8)
    model = DPPCV().fit(data.X, data.Y)
    assert model.selected_predictors_[:60].sum() >= 55
    stream_X(monkeypatch, 1)
    assert any("reached its limit" in note for note in DPPCV().fit(data.X, data.Y).warnings_)


def test_the_default_on_compressed_rows_with_many_predictors(monkeypatch):
    data = simulate(900, 300, 40, s=5, k=10, rank=2, b=0.5)
    expected = DPPCV().fit(data.X, data.Y)
    compress_rows(monkeypatch)
    monkeypatch.setattr(tall, "_PANEL", 256)
    assert_allclose(DPPCV().fit(data.X, data.Y).coef_, expected.coef_, atol=2e-3)


def test_large_sums_are_spread_over_passes(monkeypatch):
    data = simulate(200, 10, 20, s=4, k=8, rank=2)
    expected = ESTIMATORS["paper"]().fit(data.X, data.Y)
    compress_rows(monkeypatch)
    monkeypatch.setattr(tall, "_SUMS", 1)
    Y, reads = counted(data.Y, (50, 20))
    assert_same_model(ESTIMATORS["paper"]().fit(data.X, Y), expected)
    assert set(reads.values()) == {4}


def test_the_approximate_route_learns_nothing_from_held_out_rows(monkeypatch):
    data = simulate(300, 10, 3000, s=4, k=100, rank=1, b=0.7)

    def unscreened_r2():
        table = DPPCV(rank=1).fit(data.X, data.Y).cv_results_
        return table["r2"][(table["screening"] == "none") & ~table["refit"]].max()

    exact = unscreened_r2()
    approximate_Y(monkeypatch)
    assert unscreened_r2() == pytest.approx(exact, rel=0.05)
