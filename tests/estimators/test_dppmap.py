"""What a map finds, against planted effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dppflow
from dppflow import DPPMap, DPPWarning
from tests.estimators.planted import (
    AFFECTED,
    PRIVATE,
    SHARED,
    assert_finds,
    genotypes,
    noise,
    pairs_of,
    plant,
    scores,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STUDY = plant()
X, Y, TRUTH = STUDY.X, STUDY.Y, STUDY.truth


@pytest.fixture(scope="module")
def model():
    return DPPMap().fit(X, Y)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def test_shared_and_private_effects_are_found(model):
    assert_finds(model, TRUTH)
    pairs, loci = pairs_of(model), model.table("loci").set_index("predictor")
    assert set(pairs.index) >= set(PRIVATE)
    assert pairs["shared"][list(SHARED)].all()
    assert list(loci["component"][list(SHARED)]) == [1, 1]
    assert model.warnings_ == []


@pytest.mark.parametrize("share", [0.5, 0.7, 0.9, 1])
def test_a_marker_that_explains_most_of_a_response(share, rng):
    y = 3.0 * X["rs92"]
    y += y.std() * np.sqrt(1 / share - 1) * rng.normal(size=len(X))
    for responses in (Y.assign(strong=y), y.to_frame("strong")):
        pairs = DPPMap().fit(X, responses).table("pairs").query("response == 'strong' and q < 0.01")
        assert list(pairs["predictor"]) == ["rs92"]
        assert pairs["effect"].item() == pytest.approx(3, abs=1e-6 + 3 * pairs["se"].item())


def test_a_private_effect_is_seldom_called_shared():
    called = []
    for study in map(plant, range(6)):
        found = DPPMap().fit(study.X, study.Y)
        loci = found.table("loci")
        assert (loci.dropna(subset="component")["n_responses"] > 1).all()
        called += list(pairs_of(found)["shared"][list(PRIVATE)])
    assert sum(called) <= 2


def test_the_tables_have_their_columns_and_agree(model):
    loci, sets, pairs = map(model.table, ("loci", "sets", "pairs"))
    assert list(loci)[:5] == ["locus", "predictor", "component", "n_responses", "set_size"]
    assert list(sets) == ["locus", "predictor", "pip"]
    assert list(pairs)[:7] == ["locus", "predictor", "response", "effect", "se", "q", "shared"]
    loci = loci.set_index("locus")
    assert loci.index.is_unique
    assert loci["n_responses"].to_dict() == pairs["locus"].value_counts().to_dict()
    assert loci["set_size"].to_dict() == sets["locus"].value_counts().to_dict()
    assert list(pairs["predictor"]) == list(loci["predictor"][pairs["locus"]])
    likeliest = sets.loc[sets.groupby("locus")["pip"].idxmax()]
    assert list(likeliest["predictor"]) == list(loci["predictor"].sort_index())
    assert sets.groupby("locus")["pip"].sum().between(0.95, 1 + 1e-6).all()
    assert not pairs.duplicated(["locus", "response"]).any()
    assert pairs["q"].between(0, 0.05).all() and (pairs["se"] > 0).all()


def test_new_samples_are_predicted(model, rng):
    new = genotypes(rng, 300)
    signal, predicted = new @ STUDY.effects, model.predict(new)
    assert (predicted - signal).var().sum() < 0.1 * signal.var().sum()
    assert_allclose(predicted, new @ model.coef_.T + model.intercept_, atol=1e-9)
    assert_allclose(model.predict(X).mean(), Y.mean(), atol=0.05)
    pd.testing.assert_frame_equal(model.predict(new.iloc[:, ::-1]), predicted)


def test_the_rate_changes_the_list_and_not_the_coefficients(model):
    strict, lax = (DPPMap(fdr=fdr).fit(X, Y) for fdr in (1e-6, 0.3))
    assert set(pairs_of(strict).index) < set(pairs_of(model).index) <= set(pairs_of(lax).index)
    assert_allclose(pairs_of(lax)["q"][pairs_of(model).index], pairs_of(model)["q"])
    assert_allclose(strict.coef_, lax.coef_)


def test_effects_are_in_the_units_of_both_sides(rng):
    model = DPPMap(kinship="none").fit(X, Y)  # rescaled markers are not genotypes, and get none
    of_X = pd.Series(rng.choice([-1, 1], X.shape[1]) * rng.lognormal(0, 3, X.shape[1]), X.columns)
    of_Y = pd.Series(rng.choice([-1, 1], Y.shape[1]) * rng.lognormal(0, 6, Y.shape[1]), Y.columns)
    scaled = DPPMap().fit((X + 50) * of_X, (Y - 1000) * of_Y)
    pairs, expected = pairs_of(scaled), pairs_of(model)
    assert list(pairs.index) == list(expected.index)
    ratio = [of_Y[gene] / of_X[marker] for marker, gene in pairs.index]
    assert_allclose(pairs["effect"], expected["effect"] * ratio, rtol=0.02)
    assert_allclose(pairs["se"], expected["se"] * np.abs(ratio), rtol=0.02)
    assert_allclose(scaled.predict((X + 50) * of_X) / of_Y + 1000, model.predict(X), atol=0.03)


def test_the_order_of_samples_and_columns_does_not_matter(model, rng):
    shuffled = (each.sample(frac=1, random_state=rng).iloc[:, ::-1] for each in (X, Y))
    pairs, expected = pairs_of(DPPMap().fit(*shuffled)), pairs_of(model)
    sure = expected.query("q < 0.01")
    assert_allclose(pairs["effect"][sure.index], sure["effect"], atol=0.02)


def test_identical_markers_are_one_locus(model):
    twins = X.assign(copy=X["rs14"], flipped=2 - X["rs14"], private=X["rs62"])
    found = DPPMap().fit(twins, Y)
    sets = found.table("sets").set_index("predictor")
    for same in (["rs14", "copy", "flipped"], ["rs62", "private"]):
        assert sets["locus"][same].nunique() == 1
        assert_allclose(sets["pip"][same], 1 / len(same), atol=0.02)
        assert found.table("loci")["predictor"].isin(same).sum() == 1
    assert_allclose(found.predict(twins), model.predict(X), atol=0.1)


def test_noise_alone_seldom_gives_a_pair():
    """At 5%, more than three runs of twelve have a chance of 0.002."""
    reported = 0
    for rng in map(np.random.default_rng, range(12)):
        markers = genotypes(rng, 100)
        responses = noise(rng, markers, 60) * np.sqrt(4 / rng.chisquare(4, (100, 60)))
        reported += not DPPMap().fit(markers, responses).table("pairs").empty
    assert reported <= 3


def test_one_response_of_noise_among_many_markers_seldom_gives_a_pair():
    reported = 0
    for rng in map(np.random.default_rng, range(8)):
        markers = rng.binomial(2, 0.3, (100, 10_000)).astype(np.int8)
        reported += not DPPMap().fit(markers, rng.normal(size=100)).table("pairs").empty
    assert reported <= 2


def test_an_outlier_in_a_rare_markers_carriers_is_no_discovery(rng):
    rare = pd.DataFrame(np.eye(len(X), 40, dtype=int), X.index).add_prefix("rare")
    spiked = Y.copy()
    for at in range(20):
        spiked.iloc[at, 75 + at] += 12
    found = DPPMap().fit(X.join(rare), spiked)
    assert_finds(found, TRUTH)
    assert not found.table("pairs")["predictor"].str.startswith("rare").any()


def test_covariates_are_estimated_and_explain_away_a_marker(rng):
    batch = np.where(X["rs32"] + rng.normal(0, 0.5, len(X)) > 1, "b", "a")
    covariates = pd.DataFrame({"age": rng.uniform(20, 70, len(X)), "batch": batch}, X.index)
    shifted = Y.add(0.1 * covariates["age"], axis=0)
    shifted.iloc[:, 30:45] += 2.0 * (batch == "b")[:, None]
    assert "rs32" in set(DPPMap().fit(X, shifted).table("loci")["predictor"])

    found = DPPMap().fit(X, shifted, covariates=covariates.iloc[::-1])
    assert_finds(found, TRUTH)
    assert "rs32" not in set(found.table("sets")["predictor"])
    assert found.covariate_coef_[:, 0].mean() == pytest.approx(0.1, abs=0.005)
    assert found.covariate_coef_[30:45, 1].mean() == pytest.approx(2, abs=0.2)
    assert_allclose(found.predict(X, covariates=covariates).mean(), shifted.mean(), atol=0.05)


def test_repeated_samples_count_once(model, rng):
    rows = np.repeat(np.arange(len(X)), rng.integers(1, 5, len(X)))
    names = [f"visit{at}" for at in range(len(rows))]
    markers, responses = (each.iloc[rows].set_axis(names) for each in (X, Y))
    responses += rng.normal(0, 0.1, responses.shape)
    with pytest.warns(DPPWarning, match="200 different genotypes"):
        found = DPPMap().fit(markers, responses, groups=X.index[rows].to_numpy())
    assert_finds(found, TRUTH)
    assert pairs_of(found)["se"].median() == pytest.approx(pairs_of(model)["se"].median(), rel=0.1)


def test_cages_that_share_predictors_and_noise_give_no_false_pairs(rng):
    cages = np.arange(len(X)) // 8
    markers = pd.DataFrame(rng.normal(size=(25, 60))[cages], X.index).add_prefix("rs")
    markers += rng.normal(0, 0.7, markers.shape)
    responses = noise(rng, X, 60) + rng.normal(size=(25, 60))[cages]
    responses["g5"] += markers["rs7"]
    found = pairs_of(DPPMap().fit(markers, responses, groups=cages))
    assert ("rs7", "g5") in found.index and len(found) <= 2


def true_and_all_pairs_of_siblings(seed):
    """Their resemblance is through other markers, so that no peak stands for small effects."""
    study = dppflow.simulate_study(n=200, p=4000, m=150, family_size=4, random_state=seed)
    rng, markers = np.random.default_rng(seed), pd.DataFrame(study.X.values)
    causes, responses = rng.choice(np.flatnonzero(markers.std() > 0.5), 30), np.arange(30)
    values = 0.5 * rng.normal(size=(50, 150)).repeat(4, axis=0) + rng.normal(size=(200, 150))
    values[:, responses] += 0.5 * (markers / markers.std()).to_numpy()[:, causes]
    pairs = DPPMap().fit(study.X, pd.DataFrame(values, study.X.samples)).table("pairs")
    leads, found = study.X.columns.get_indexer(pairs["predictor"]), pairs["response"].astype(int)
    linked = [
        j < 30 and markers[i].corr(markers[causes[j]]) ** 2 >= 0.5
        for i, j in zip(leads, found, strict=True)
    ]
    return sum(linked), len(pairs)


def test_siblings_give_few_false_pairs_without_being_named():
    true, reported = np.mean([true_and_all_pairs_of_siblings(seed) for seed in range(6)], axis=0)
    assert true >= max(15, 0.9 * reported)


def complete(seed, rng):
    study = plant(seed)
    return study.X, study.Y, study.truth


def continuous(seed, rng, p=240):
    exposures = pd.DataFrame(rng.lognormal(0, 0.5, (len(X), p)), X.index).add_prefix("x")
    responses = noise(rng, X)
    responses.iloc[:, :AFFECTED] += 0.8 * exposures[["x0"]].to_numpy()
    return exposures, responses, pd.Series({("x0", g): 0.8 for g in responses.columns[:AFFECTED]})


@pytest.mark.parametrize("design", [complete, continuous])
def test_the_rate_and_the_errors_hold_over_studies(design, rng):
    studies = (design(seed, rng) for seed in range(10))
    results = [scores(DPPMap().fit(*tables), truth) for *tables, truth in studies]
    power, false, miss = np.mean(results, axis=0)
    assert power >= 0.9 and false <= 0.08 and 0.6 < miss < 1.4


@pytest.mark.parametrize("p", [1, 8])
def test_a_few_continuous_predictors(p, rng):
    *tables, truth = continuous(0, rng, p)
    assert_finds(DPPMap().fit(*tables), truth)


def test_gaps_widen_the_error_and_do_not_shrink_the_effect(model, rng):
    markers, responses = X.mask(rng.random(X.shape) < 0.02), Y.copy()
    responses.iloc[:80, [0, 50]] = np.nan
    with pytest.warns(DPPWarning, match="missing"):
        found = DPPMap().fit(markers, responses)
    pair, whole = (pairs_of(each).loc["rs62", "g50"] for each in (found, model))
    assert pair["effect"] == pytest.approx(1.2, abs=0.3)
    assert pair["se"] / whole["se"] == pytest.approx((200 / 120) ** 0.5, abs=0.2)
    assert np.isfinite(found.predict(markers)).all(axis=None)


def test_gaps_that_follow_a_marker_make_no_effect(rng):
    responses = Y + 10
    responses.iloc[(X["rs32"] == 0).to_numpy() & (rng.random(len(X)) < 0.7), 25:45] = np.nan
    with pytest.warns(DPPWarning, match="missing"):
        found = DPPMap().fit(X, responses)
    assert_finds(found, TRUTH)
    assert "rs32" not in set(found.table("sets")["predictor"])


def test_columns_and_samples_without_information_are_named_and_left_out():
    responses = Y.assign(flat=3.0, unseen=np.nan)
    responses.loc["s7"] = np.nan
    with pytest.warns(DPPWarning):
        found = DPPMap().fit(X.assign(fixed=2, untyped=np.nan), responses)
    assert_finds(found, TRUTH)
    assert all(name in " ".join(found.warnings_) for name in ("flat", "unseen", "s7"))
    assert not found.coef_[-2:].any() and not found.coef_[:, -2:].any()
    assert found.intercept_[-2] == pytest.approx(3)


def test_one_response_with_two_loci(rng):
    y = X["rs14"] - X["rs122"] + rng.normal(size=len(X))
    found = DPPMap().fit(X.to_numpy(), y.to_numpy())
    assert list(pairs_of(found).index) == [(14, 0), (122, 0)]
    assert found.coef_.shape == (240,) and found.predict(X.to_numpy()).shape == (200,)
    design = np.column_stack([X["rs14"], X["rs122"], np.ones(len(X))])
    least_squares, (squares,), *_ = np.linalg.lstsq(design, y)
    errors = np.sqrt(squares / 197 * np.linalg.inv(design.T @ design).diagonal())
    assert_allclose(pairs_of(found)["effect"], least_squares[:2], atol=0.06)
    assert_allclose(pairs_of(found)["se"], errors[:2], rtol=0.15)


def test_a_binary_response(rng):
    affected = rng.random(len(X)) < 0.1 + 0.4 * X["rs92"]
    found = DPPMap().fit(X, Y.assign(affected=affected.astype(int)))
    assert pairs_of(found)["effect"]["rs92", "affected"] == pytest.approx(0.4, abs=0.1)


def test_stability_selection_maps_each_half():
    stability = dppflow.stability_selection(DPPMap().fit(X, Y), X, Y, n_subsamples=4)
    stable = set(X.columns[stability.stable_predictors])
    assert stable >= {*SHARED, "rs62"} and len(stable) < 15
    assert stability.response_frequency[:AFFECTED].mean() > 0.7
    assert stability.response_frequency[75:].mean() < 0.1
