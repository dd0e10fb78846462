"""Studies that break the model's assumptions, each in a way that real ones do."""

import numpy as np
import pandas as pd
import pytest

import dppflow
from dppflow import DPPMap

pytestmark = pytest.mark.filterwarnings("ignore::dppflow.DPPWarning", "error::RuntimeWarning")

N, P, M = 240, 1200, 400


def rare_markers(rng):
    return rng.binomial(2, rng.beta(0.3, 8, P), (N, P))


def skewed_with_unequal_libraries(rng):
    return rare_markers(rng), rng.lognormal(0, 1, (N, M)) * rng.lognormal(0, 0.4, (N, 1))


def sparse_counts(rng):
    means = rng.lognormal(-2, 1.5, M) * rng.lognormal(0, 0.7, (N, M))
    return rare_markers(rng), rng.poisson(means)


def populations_that_differ_in_both(rng):
    population = np.arange(N) % 3
    shifts = rng.normal(size=(3, M)) * (rng.random(M) < 0.3)
    X = rng.binomial(2, rng.beta(4, 4, (3, P))[population])
    return X, rng.normal(size=(N, M)) + shifts[population]


DESIGNS = [skewed_with_unequal_libraries, sparse_counts, populations_that_differ_in_both]


@pytest.mark.parametrize("design", DESIGNS)
def test_nothing_is_found_where_there_is_nothing(design):
    studies = (design(np.random.default_rng(seed)) for seed in range(3))
    assert sum(len(DPPMap().fit(X, Y).table("pairs")) for X, Y in studies) <= 1


@pytest.mark.parametrize("design", DESIGNS)
def test_a_locus_is_still_found(design):
    rng = np.random.default_rng(3)
    X, Y = design(rng)
    X[:, 7] = rng.binomial(2, 0.4, N)
    Y[:, :30] += rng.poisson(X[:, [7]], (N, 30)) + X[:, [7]]
    pairs = DPPMap().fit(X, Y).table("pairs")
    true = (pairs["predictor"] == 7) & (pairs["response"] < 30)
    assert true.sum() >= 27
    assert true.mean() > 0.85


@pytest.mark.parametrize("factors", [1, 2])
def test_markers_that_follow_a_factor_by_chance_are_not_loci(factors):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, rng.uniform(0.1, 0.5, 20_000), (80, 20_000)).astype(np.int8)
    hidden = rng.normal(size=(80, factors)) @ rng.normal(size=(factors, 5000))
    assert len(DPPMap().fit(X, hidden + rng.normal(size=(80, 5000))).table("pairs")) <= 1


def test_a_locus_that_touches_every_response_is_not_taken_for_a_factor():
    rng = np.random.default_rng(4)
    X, effects = rng.binomial(2, 0.4, (N, P)), rng.normal(0, 0.4, M)
    hidden = rng.normal(size=(N, 3)) @ rng.normal(0, 0.5, (3, M))
    model = DPPMap().fit(X, np.outer(X[:, 7], effects) + hidden + rng.normal(size=(N, M)))
    assert np.corrcoef(model.coef_[:, 7], effects)[0, 1] > 0.95
    pairs = model.table("pairs").query("predictor == 7")
    assert np.mean(pairs["effect"] * effects[pairs["response"]] > 0) > 0.95


def test_many_strong_loci_that_mix_three_patterns():
    rng = np.random.default_rng(5)
    X, A = rng.normal(size=(200, 300)), np.zeros((300, 200))
    A[:12, :40] = 3 * rng.normal(size=(12, 3)) @ rng.normal(size=(3, 40))
    Y = X @ A + rng.normal(size=(200, 200))
    oracle = np.linalg.lstsq(X[:, :12], Y[:, :40])[0] - A[:12, :40]
    model = DPPMap().fit(X, Y)
    assert np.square(model.coef_.T - A).sum() < 2 * np.square(oracle).sum()
    pairs = model.table("pairs")
    assert not pairs.duplicated(["predictor", "response"]).any()
    assert np.median(np.abs(pairs["effect"] - A[pairs["predictor"], pairs["response"]])) < 0.1


def test_regions_are_found_where_the_factors_span_a_smooth_image():
    study = dppflow.simulate_study("imaging", p=1000, m=1500, components=2, random_state=1)
    pairs = DPPMap().fit(study.X, study.Y, covariates=study.covariates).table("pairs")
    assert study.truth["response"].isin(pairs["response"]).mean() > 0.9
    assert pairs["response"].isin(study.truth["response"]).mean() > 0.88


@pytest.mark.parametrize("sign", [1, -1])
def test_a_rare_marker_does_not_drive_a_factor_through_two_outliers(shared, sign):
    """Three samples make most of GEUVADIS's first factor. Some rare marker may well have two."""
    genes = pd.read_csv(shared / "data/geuvadis_chr22/phenotypes.bed.gz", sep="\t")
    Y = sign * genes.iloc[:, 4:].to_numpy().T
    factor = np.linalg.svd((Y - Y.mean(axis=0)) / Y.std(axis=0), full_matrices=False)[0][:, 0]
    X, order = np.random.default_rng(0).binomial(2, 0.3, (len(Y), P)), np.argsort(-np.abs(factor))
    X[:, 0] = np.isin(np.arange(len(Y)), order[[0, 1, -1, -2, -3]])
    assert len(DPPMap().fit(X, Y).table("pairs")) <= 2


@pytest.mark.parametrize(("dominance", "interaction"), [(True, None), (False, "sex")])
def test_other_terms_take_nothing_from_the_plain_scan(dominance, interaction):
    rng = np.random.default_rng(0)
    X, sex = rng.binomial(2, 0.15, (N, 300)), pd.DataFrame({"sex": rng.choice(["f", "m"], N)})
    Y = rng.normal(size=(N, 3)) + X[:, :3]
    plain = dppflow.scan(X, Y, covariates=sex).groupby("response")["neg_log10_p"].max()
    model = DPPMap(dominance=dominance).fit(X, Y, covariates=sex, interaction=interaction)
    np.testing.assert_allclose(model.table("by_response")["neg_log10_p"], plain, rtol=1e-3)


def test_a_kinship_of_few_markers_does_not_absorb_a_strong_locus():
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.5, (60, 12))
    y = 2.5 * X[:, 8] + rng.normal(size=60)
    assert DPPMap().fit(X, y).coef_[8] == pytest.approx(2.5, abs=0.5)
