"""Short models, the trade-off against size and rank, and the one-standard-error rule."""

from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

from dppflow import DPPCV, DataError, load, simulate, stability_selection
from dppflow.methods.auto import refit, tuning
from dppflow.model.summary import in_words, summarize
from tests.methods.test_auto import chosen, hidden_factors
from tests.routes.test_routes import approximate_Y, compress_rows, stream_X

pytestmark = pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")


@cache
def graded(n=200, p=60, seed=0):
    """Every predictor matters, each less than the last. Of 16 responses, the last 8 are noise."""
    rng = np.random.default_rng(seed)
    X, Y = rng.normal(size=(n, p)), rng.normal(size=(n, 16))
    B = rng.choice([-1, 1], (p, 3)) / np.arange(1, p + 1)[:, None] ** 0.6
    A = np.pad(B @ np.linalg.qr(rng.normal(size=(8, 3)))[0].T * 1.5, ((0, 0), (0, 8)))
    return X, Y + X @ A, A


def extent(model):
    return model.rank_, model.selected_predictors_.sum(), model.selected_responses_.sum()


def test_a_short_model_has_the_strongest_predictors_unshrunk_and_selects_responses():
    X, Y, A = graded(600)
    model = DPPCV(max_predictors=4).fit(X, Y)
    assert np.flatnonzero(model.selected_predictors_).tolist() == [0, 1, 2, 3]
    assert model.selected_responses_[:8].all()
    assert model.selected_responses_[8:].sum() <= 1
    assert np.vdot(model.coef_.T[:4], A[:4]) / np.sum(A[:4] ** 2) == pytest.approx(1, abs=0.1)
    new_X = np.random.default_rng(1).normal(size=(4000, 60))
    new_Y = new_X @ A + np.random.default_rng(2).normal(size=(4000, 16))
    assert chosen(model)["r2"] == pytest.approx(model.score(new_X, new_Y), abs=0.02)


def test_a_limit_that_does_not_bind_changes_nothing():
    data = simulate(100, 60, 40, s=5, k=10, rank=2, b=1.0)
    free = DPPCV().fit(data.X, data.Y).coef_
    for limit in (20, 60, 1000):
        assert_allclose(DPPCV(max_predictors=limit).fit(data.X, data.Y).coef_, free)


@pytest.mark.parametrize(("limit", "rank"), [(1, None), (1, 3), (2, [1, 4]), (7, 2)])
def test_the_limit_holds_with_missing_values_and_covariates(limit, rank):
    X, Y, _ = graded()
    rng = np.random.default_rng(0)
    X, Y = (np.where(rng.random(M.shape) < 0.05, np.nan, M) for M in (X, Y))
    model = DPPCV(max_predictors=limit, rank=rank).fit(X, Y, covariates=rng.normal(size=(200, 2)))
    assert 0 < model.rank_ <= model.selected_predictors_.sum() <= limit
    assert model.rank_ == chosen(model)["rank"]
    assert model.table("ranks").n_predictors.max() <= limit
    assert model.selected_predictors_[0]


def test_each_fold_selects_its_own_so_noise_scores_nothing():
    rng = np.random.default_rng(0)
    shapes = [(50, 800, 3), (50, 800, 1), (60, 20, 100), (12, 40, 4)]
    for n, p, m in shapes:
        model = DPPCV(max_predictors=10).fit(rng.normal(size=(n, p)), rng.normal(size=(n, m)))
        assert model.rank_ == 0
        assert model.table("sizes").r2.max() < (0.15 if n > 20 else 0.4)


@pytest.mark.parametrize("route", [stream_X, compress_rows, approximate_Y])
def test_a_short_model_is_the_same_on_every_route(monkeypatch, route, tmp_path):
    X, Y, _ = graded(200, 100)
    expected = DPPCV(max_predictors=6, cv=3).fit(X, Y)
    route(monkeypatch)
    lazy = da.from_array(X, (70, 40)), da.from_array(Y, (70, 9))
    found = DPPCV(max_predictors=6, cv=3).fit(*lazy, checkpoint=tmp_path)
    assert_allclose(found.coef_, expected.coef_, atol=1e-3)
    assert_allclose(found.table("ranks").r2, expected.table("ranks").r2, atol=2e-3)


def test_a_saved_short_model_keeps_its_tables_and_its_limit_in_stability_selection(tmp_path):
    X, Y, _ = graded()
    model = DPPCV(max_predictors=3).fit(X, Y)
    model.save(tmp_path / "model.zarr")
    loaded = load(tmp_path / "model.zarr")
    for name in ("ranks", "sizes"):
        pd.testing.assert_frame_equal(loaded.table(name), model.table(name))
    result = stability_selection(loaded, X, Y, n_subsamples=8)
    assert result.predictor_frequency.sum() == pytest.approx(3)
    assert result.stable_predictors[0]


def test_under_hidden_factors_a_short_model_comes_from_the_loci():
    rng = np.random.default_rng(0)
    X, A = rng.binomial(2, 0.3, (150, 300)).astype(float), np.zeros((300, 400))
    A[5, :25], A[40, 100:125] = rng.normal(0, 0.8, (2, 25)) * [[1.5], [1]]
    model = DPPCV(max_predictors=1, cv=3).fit(X, X @ A + hidden_factors(rng, 150, 400))
    assert np.flatnonzero(model.selected_predictors_).tolist() == [5]
    assert np.sum((model.coef_[:, 5] - A[5]) ** 2) < 0.15 * np.sum(A[5] ** 2)


@pytest.mark.parametrize("options", [{"max_predictors": 0}, {"max_predictors": 2.5}])
def test_a_limit_must_be_a_count_and_needs_the_default_search(options):
    with pytest.raises(DataError, match="max_predictors is"):
        DPPCV(**options).fit(*graded()[:2])
    with pytest.raises(DataError, match="needs search='auto'"):
        DPPCV(max_predictors=3, search="paper").fit(*graded()[:2])


@pytest.mark.parametrize("options", [{}, {"max_predictors": 20}, {"search": "paper"}], ids=str)
def test_every_listed_rank_is_scored_and_the_curve_levels_off_at_the_true_one(options):
    data = simulate(300, 40, 30, s=12, k=15, rank=3, b=0.5)
    model = DPPCV(rank=range(1, 9), **options).fit(data.X, data.Y)
    table = model.table("ranks").set_index("rank")
    assert table.index.tolist() == list(range(1, 9))
    assert table.index[table.chosen].tolist() == [model.rank_]
    assert table.r2[1] < table.r2[2] < table.r2[3] > table.r2.max() - 0.002
    assert table.r2[8] > 0.9 * table.r2[3]
    assert (table.r2_se > 0).all()


def test_each_rank_scores_as_the_model_of_that_rank_does_on_new_samples():
    X, Y, A = graded(3000, 30)
    model, rng = DPPCV().fit(X, Y), np.random.default_rng(1)
    new_X = rng.normal(size=(20_000, 30))
    new_Y = new_X @ A + rng.normal(size=(20_000, 16))
    for row in model.table("ranks").head(3).itertuples():
        predicted = DPPCV(rank=row.rank).fit(X, Y).predict(new_X)
        left = np.mean((new_Y - predicted) ** 2, axis=0) / new_Y.var(axis=0)
        assert row.r2 == pytest.approx(1 - left.mean(), abs=0.012)


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.parametrize("options", [{}, {"max_predictors": 15}, {"rank": [1, 2, 3, 6]}], ids=str)
def test_one_se_never_gives_a_larger_model(seed, options):
    X, Y, _ = graded(40 + 30 * seed, 40, seed)
    best, small = (DPPCV(one_se=rule, cv=3, **options).fit(X, Y) for rule in (False, True))
    assert np.less_equal(extent(small), extent(best)).all()
    assert chosen(small)["mean_error"] <= chosen(best)["mean_error"] + chosen(best)["se_error"]


def test_a_dense_model_is_told_what_a_short_one_would_score():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 1)) + rng.normal(size=(300, 30))
    Y = X @ rng.normal(size=(30, 4)) / 4 + rng.normal(size=(300, 4))
    summary = summarize(DPPCV().fit(X, Y)._fitted)
    short = DPPCV(max_predictors=summary["shorter"]["max_predictors"]).fit(X, Y)
    assert summary["shorter"]["r2"] == pytest.approx(chosen(short)["r2"], abs=0.01)
    assert summary["shorter"]["r2"] < summary["cv_r2"]
    assert "max_predictors=15" in in_words(summary)["A short model"]
    assert summarize(short._fitted)["shorter"] is None


@pytest.mark.parametrize(("count", "size", "refitted"), [(120, 0.06, False), (30, 1.0, True)])
def test_the_refit_is_skipped_only_where_effects_are_many_and_small(
    monkeypatch, count, size, refitted
):
    rng, calls, real = np.random.default_rng(0), [], refit.refit
    X = rng.normal(size=(300, 120 if count > 100 else 36))
    Y = X[:, :count] @ rng.normal(0, size, (count, 6)) + rng.normal(size=(300, 6))
    monkeypatch.setattr(tuning, "QUICK_REFIT", 20)
    monkeypatch.setattr(refit, "refit", lambda *a, **k: calls.append(1) or real(*a, **k))
    assert DPPCV().fit(X, Y).rank_
    assert bool(calls) == refitted


@pytest.mark.parametrize("trials", [None, np.arange(4000) // 10], ids=["bins", "trials"])
def test_two_or_three_dimensions_link_two_visual_areas(shared, trials):
    data = loadmat(shared / "data/v1_v2/sample_data.mat")
    model = DPPCV(one_se=True, random_state=2).fit(data["X"], data["Y_V2"], groups=trials)
    assert model.rank_ in (2, 3)
