"""The default search."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import MultiTaskLasso, Ridge
from sklearn.model_selection import KFold

from dppflow import DPP, DPPCV, DPPWarning, permutation_test, simulate, stability_selection
from dppflow.methods.auto.choice import Choice

pytestmark = pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")


def error(model, data):
    return np.sum((model.coef_ - data.V @ data.B.T) ** 2)


def chosen(model):
    table = model.cv_results_
    return {name: values[table["chosen"]][0] for name, values in table.items()}


def test_it_beats_the_paper_without_selecting_everything():
    ratios = []
    for seed in range(3):
        data = simulate(100, 200, 300, s=10, k=30, rank=3, b=0.4, rho=0.5, random_state=seed)
        model = DPPCV().fit(data.X, data.Y)
        ratios.append(error(model, data) / error(DPPCV(search="paper").fit(data.X, data.Y), data))
        assert model.rank_ == 3
        assert chosen(model)["lam"] == pytest.approx(model.lam_)
        assert model.selected_predictors_[:10].sum() >= 9 >= model.selected_predictors_[10:].sum()
        assert model.selected_responses_[:30].sum() >= 27
        assert model.selected_responses_[30:].sum() <= 3
    assert np.mean(ratios) < 0.7


def test_at_full_rank_its_fold_errors_are_those_of_scikit_learns_lasso_and_ridge():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 1)) + rng.normal(size=(60, 25))
    Y = (X @ rng.normal(size=(25, 3)) / 5 + 2 * rng.normal(size=(60, 3))) * [1, 10, 0.1]
    results = DPPCV(rank=3, tol=1e-14).fit(X, Y).cv_results_
    table = pd.DataFrame({key: list(values) for key, values in results.items()})
    table = table.query("screening == 'none' and rank == 3 and not refit")
    assert (table["ridge"] > 0).any()
    assert (table["lam_ratio"] > 0).any()
    Y = Y / Y.std(axis=0)
    for fold, (train, test) in enumerate(KFold(5, shuffle=True, random_state=0).split(X)):
        scaled, whole = ((X - X[train].mean(axis=0)) / X[rows].std(axis=0) for rows in (train, ...))
        largest = np.linalg.norm(scaled[train].T @ Y[train], axis=1).max()
        for row in table.itertuples():
            if row.ridge:
                peer, given = Ridge(row.ridge * np.sum(whole[train] ** 2) / 25), whole
            else:
                alpha = row.lam_ratio * largest / len(train)
                peer, given = MultiTaskLasso(alpha, tol=1e-12, max_iter=10**5), scaled
            predicted = peer.fit(given[train], Y[train]).predict(given[test])
            expected = np.mean((Y[test] - predicted) ** 2)
            assert row.fold_errors[fold] == pytest.approx(expected, rel=1e-4)


def test_units_of_the_responses_hardly_matter():
    data = simulate(120, 40, 80, s=6, k=20, rank=2, b=0.5)
    units = 10.0 ** np.random.default_rng(0).uniform(-3, 3, 80)
    equal, mixed = DPPCV().fit(data.X, data.Y), DPPCV().fit(data.X, data.Y * units)
    truth = data.V @ data.B.T
    assert np.sum((mixed.coef_ / units[:, None] - truth) ** 2) < 1.3 * error(equal, data)
    assert mixed.selected_responses_[20:].sum() <= 2
    assert_allclose(DPPCV().fit(data.X * 7, data.Y * 1e-6).coef_ * 7e6, equal.coef_, atol=1e-4)


def test_pure_noise_gives_the_empty_model_and_says_why():
    rng = np.random.default_rng(0)
    shapes = [(40, 60, 30), (80, 10, 5), (50, 20, 200), (60, 100, 1)] * 5
    models = [DPPCV().fit(rng.normal(size=(n, p)), rng.normal(size=(n, m))) for n, p, m in shapes]
    empty = [model for model in models if not model.rank_]
    assert len(empty) >= 18
    assert all(chosen(model)["rank"] == 0 for model in empty)
    assert all(any("model is empty" in note for note in model.warnings_) for model in empty)


def test_it_follows_the_signal_past_any_starting_grid():
    rng = np.random.default_rng(0)
    X, A = rng.normal(size=(150, 30)), rng.normal(size=(30, 22)) @ rng.normal(size=(22, 40))
    model = DPPCV().fit(X, X @ A + 1e-3 * rng.normal(size=(150, 40)))
    assert model.rank_ >= 22
    assert np.abs(model.coef_.T - A).max() < 0.01


def test_exact_data_are_fitted():
    rng = np.random.default_rng(0)
    X, A = rng.normal(size=(50, 8)), np.outer(rng.normal(size=8), rng.normal(size=6))
    model = DPPCV().fit(X, X @ A + 2)
    assert model.rank_ == 1
    assert_allclose(model.coef_.T, A, atol=1e-3)


def test_a_few_responses_are_found_among_very_many():
    data = simulate(100, 30, 20_000, s=4, k=12, rank=1, b=1.0, random_state=1)
    model = DPPCV().fit(data.X, data.Y)
    assert model.selected_responses_[:12].sum() >= 10
    assert model.selected_responses_[12:].sum() <= 2


def test_the_papers_estimator_warns_when_a_square_Y_lets_noise_through():
    data = simulate(800, 10, 800, s=4, k=20, rank=1, b=1.0)
    with pytest.warns(DPPWarning, match="most of which look like noise"):
        assert DPP().fit(data.X, data.Y).selected_responses_.sum() > 400


def test_chunking_does_not_change_the_model():
    data = simulate(70, 40, 90, s=6, k=20, rank=2, b=0.5)
    whole = DPPCV().fit(data.X, data.Y)
    chunked = DPPCV().fit(da.from_array(data.X, (30, 7)), da.from_array(data.Y, (25, 13)))
    assert_allclose(chunked.coef_, whole.coef_, atol=1e-6)


def test_given_ranks_and_the_one_se_rule_are_kept_to():
    data = simulate(60, 80, 40, s=8, k=15, rank=4, b=0.5)
    assert DPPCV(rank=2).fit(data.X, data.Y).rank_ == 2
    rng = np.random.default_rng(0)
    Y = data.X @ rng.normal(size=(80, 5)) / 6 + data.Y[:, :5]
    best, sparse = (DPPCV(one_se=rule).fit(data.X, Y) for rule in (False, True))
    assert 0 < sparse.selected_predictors_.sum() < best.selected_predictors_.sum()
    assert chosen(sparse)["mean_error"] <= chosen(best)["mean_error"] + chosen(best)["se_error"]


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
def test_concave_penalties(penalty):
    data = simulate(80, 60, 40, s=5, k=10, rank=2, b=1.0)
    assert error(DPPCV(penalty=penalty, n_rounds=3).fit(data.X, data.Y), data) < error(
        DPP().fit(data.X, data.Y), data
    )


@pytest.mark.parametrize("estimator", [DPP(), DPPCV(search="paper")], ids=["plain", "paper"])
@pytest.mark.parametrize(
    ("flaw", "message"),
    [("units", "differ .*-fold"), ("shared", "correlated"), ("scaled", "standardised")],
)
def test_the_papers_estimators_warn_of_broken_assumptions(estimator, flaw, message):
    data = simulate(80, 20, 100, s=4, k=10, rank=2, b=0.5)
    rng = np.random.default_rng(0)
    Y = {
        "units": data.Y * 10.0 ** rng.uniform(-2, 2, 100),
        "shared": data.Y + rng.normal(size=(80, 20)) @ rng.normal(size=(20, 100)),
        "scaled": data.Y / data.Y.std(axis=0),
    }[flaw]
    with pytest.warns(DPPWarning, match=f"{message}.*DPPCV\\(\\)"):
        estimator.fit(data.X, Y)


@pytest.mark.parametrize(
    "shape",
    [(30, 100, 50, 10, 2, 0.5), (100, 25, 50, 25, 5, 0.4), (200, 50, 600, 20, 3, 0.3)],
    ids=str,
)
def test_the_papers_estimators_do_not_warn_of_their_own_model(shape):
    n, p, m, k, rank, b = shape
    for seed in range(5):
        data = simulate(n, p, m, k=k, rank=rank, b=b, random_state=seed)
        assert DPP().fit(data.X, data.Y).warnings_ == []


@pytest.mark.parametrize(
    ("name", "peer"), [("yeast_spls", 0.217), ("arabidopsis_multitrait", 0.442)]
)
def test_real_data_are_predicted_as_well_as_by_the_best_peer(shared, name, peer):
    X, Y = (pd.read_csv(shared / "data" / name / f"{M}.csv.gz", index_col=0) for M in "XY")
    kept = Y.notna().any(axis=1)
    X, Y = X[kept].fillna(X[kept].mean()), Y[kept] / Y[kept].std()
    residual = total = 0
    for fold in range(5):
        test = np.arange(len(X)) % 5 == fold
        residual += np.nansum((Y[test] - DPPCV().fit(X[~test], Y[~test]).predict(X[test])) ** 2)
        total += np.nansum((Y[test] - Y[~test].mean()) ** 2)
    assert 1 - residual / total > peer - 0.005


def test_a_list_of_ranks_is_not_a_limit():
    data = simulate(100, 30, 60, s=8, k=20, rank=3, b=1.0)
    assert DPPCV(rank=[1, 5]).fit(data.X, data.Y).rank_ in (1, 5)


def test_sigma_is_in_the_units_of_Y_whichever_candidate_wins():
    sparse, rng = simulate(100, 30, 20, s=4, k=8, rank=1, b=1.0), np.random.default_rng(0)
    dense = sparse.X @ rng.normal(size=(30, 20)) / 10 + rng.normal(size=(100, 20))
    models = [DPPCV().fit(sparse.X, 1000 * Y) for Y in (sparse.Y, dense)]
    assert [chosen(model)["refit"] for model in models] == [True, False]
    assert [model.sigma_ for model in models] == pytest.approx([1000, 1000], rel=0.15)


def test_options_without_effect_are_named():
    data = simulate(80, 20, 40, s=4, k=10, rank=1, b=1.0)
    notes = " ".join(DPPCV(screen_beta=2, penalty="mcp").fit(data.X, data.Y).warnings_)
    assert "screen_beta has no effect" in notes
    assert "penalty='mcp' shaped only the search" in notes


def test_one_half_without_a_strong_response_does_not_decide_for_the_others():
    data = simulate(80, 20, 200, s=3, k=8, rank=1, b=0.55, random_state=1)
    result = stability_selection(DPPCV().fit(data.X, data.Y), data.X, data.Y, n_subsamples=20)
    assert result.stable_predictors[:3].sum() >= 2
    assert not result.stable_predictors[3:].any()


def hidden_factors(rng, n, m):
    return rng.normal(size=(n, 10)) @ rng.normal(size=(10, m)) / 2 + rng.normal(size=(n, m))


@pytest.mark.parametrize("p", [60, 200])
def test_ridge_regression_on_nearly_collinear_spectra_is_that_of_an_svd(p, monkeypatch):
    rng = np.random.default_rng(0)
    peaks = np.exp(-((np.linspace(0, 1, p) - rng.random((30, 1))) ** 2) / 0.1)
    X = rng.normal(size=(120, 30)) @ peaks + 1e-4 * rng.normal(size=(120, p))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    U, values, Vt = np.linalg.svd(X, full_matrices=False)
    y = U[:, :9].sum(axis=1) + 0.05 * rng.normal(size=120)
    monkeypatch.setattr(Choice, "preferred", lambda _, all: next(a for a in all if a.ridge))
    model = DPPCV().fit(X, y)
    kept = np.count_nonzero(values > 1e-9)
    ridge = chosen(model)["ridge"] * np.sum(values**2) / kept
    expected = Vt.T @ (values / (values**2 + ridge) * (U.T @ y))
    assert_allclose(X @ model.coef_, X @ expected, atol=2e-3)
    assert chosen(model)["r2"] > 0.9


def test_a_factor_in_a_minority_of_the_responses_is_not_taken_for_signal():
    ranks = []
    for seed in range(8):
        noise = simulate(40, 200, 100, s=0, k=0, rank=0, rho=0.5, random_state=seed)
        rng = np.random.default_rng(seed + 99)
        noise.Y[:, :20] += rng.normal(size=(40, 2)) @ rng.normal(size=(2, 20))
        ranks.append(DPPCV().fit(noise.X, noise.Y).rank_)
    assert np.count_nonzero(ranks) <= 1


def test_loci_are_found_under_hidden_factors():
    rng = np.random.default_rng(0)
    X, A = rng.binomial(2, 0.3, (150, 300)).astype(float), np.zeros((300, 400))
    A[5, :25], A[40, 100:125] = rng.normal(0, 1.0, (2, 25))
    Y = X @ A + hidden_factors(rng, 150, 400)
    model = DPPCV().fit(X, Y)
    assert chosen(model)["screening"] == "loci"
    assert np.flatnonzero(model.selected_predictors_).tolist() == [5, 40]
    assert model.selected_responses_.sum() < 100
    assert np.sum((model.coef_.T - A) ** 2) < 0.15 * np.sum(A**2)
    assert_allclose(model.predict(X).mean(axis=0), Y.mean(axis=0), atol=1e-8)
    stable = stability_selection(model, X, Y, n_subsamples=2).stable_predictors
    assert np.flatnonzero(stable).tolist() == [5, 40]


@pytest.mark.parametrize("n", [200, 2100])
def test_effects_on_single_responses_are_never_called_no_link(n):
    rng = np.random.default_rng(1)
    X, Y = rng.binomial(2, 0.3, (n, 150)).astype(float), hidden_factors(rng, n, 300)
    Y[:, :20] += X[:, :20] * (17 if n < 2048 else 45) / np.sqrt(n)
    (note,) = [each for each in DPPCV(rank=1).fit(X, Y).warnings_ if "DPPMap" in each]
    assert 12 <= int(note.split(" responses")[0].split()[-1]) <= 20
    assert permutation_test(X, Y, n_permutations=99).p_value == 0.01


def test_geuvadis_is_said_to_have_effects_that_a_map_would_find(shared):
    folder = shared / "data/geuvadis_chr22"
    X, Y = folder / "genotypes.bed", folder / "phenotypes.bed.gz"
    model = DPPCV().fit(X, Y, covariates=folder / "covariates.txt.gz", join="inner")
    notes = " ".join(model.warnings_)
    assert "DPPMap" in notes
    assert "no clear link" not in notes
