"""The plain scan against least squares, exact tests and its own promises."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dppflow
from dppflow import DataError, DPPWarning, scan
from tests.estimators.planted import genotypes, noise

pytestmark = pytest.mark.filterwarnings("ignore::dppflow.DPPWarning", "error::RuntimeWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def least_squares(y, *columns, covariance=None):
    """The effects and errors of the columns, beside an intercept, on the observed samples."""
    seen = ~np.isnan(y := np.asarray(y, float))
    design = np.column_stack([*columns, np.ones(len(y)), y])[seen]
    if covariance is not None:
        design = np.linalg.solve(np.linalg.cholesky(covariance[np.ix_(seen, seen)]), design)
    design, y = design[:, :-1], design[:, -1]
    effects, (squares,), *_ = np.linalg.lstsq(design, y)
    variances = np.linalg.inv(design.T @ design).diagonal() * squares / (len(y) - len(effects))
    return effects[:-1], np.sqrt(variances[:-1])


def inflation(table):
    return stats.chi2.isf(table["p"].median(), 1) / stats.chi2.median(1)


def test_each_response_is_fitted_on_its_own_samples(rng):
    X, age = genotypes(rng, 90, 12), rng.normal(size=90)
    Y = noise(rng, X, 3).mask(rng.random((90, 3)) < [0, 0.1, 0.7])
    table = scan(X, Y, pd.DataFrame({"age": age}, X.index), kinship="none")
    assert len(table) == 36
    for row in table.itertuples():
        x, y = X[row.predictor], Y[row.response]
        effects, errors = least_squares(y, x, age)
        assert (row.effect, row.se) == pytest.approx((effects[0], errors[0]), rel=1e-3, abs=1e-5)
        assert row.p == pytest.approx(2 * stats.t.sf(abs(row.effect / row.se), y.count() - 3))
        assert (row.n, row.frequency) == pytest.approx((y.count(), x[y.notna()].mean() / 2))


def test_a_p_value_below_the_least_float_keeps_its_logarithm(rng):
    x = rng.binomial(2, 0.5, (2000, 1))
    (row,) = scan(x, x + 0.3 * rng.normal(size=x.shape), kinship="none").itertuples()
    expected = 1998 / 2 * np.log10(1 + (row.effect / row.se) ** 2 / 1998)
    assert row.p == 0 and row.neg_log10_p == pytest.approx(expected, abs=2)


def test_choices_of_pairs_keep_the_whole_tables_numbers():
    study = dppflow.simulate_study(n=120, p=400, m=30, components=1, family_size=4)
    whole = scan(study.X, study.Y, study.covariates)
    lazy = [replace(a, values=da.from_array(a.values, (50, 17))) for a in (study.X, study.Y)]
    some = ["snp7", "snp300"]
    for options, rows in [
        ({"p_max": 0.001}, whole["p"] <= 0.001),
        ({"window": 50_000}, whole["distance"].abs().le(50_000).fillna(False)),
        ({"predictors": some}, whole["predictor"].isin(some)),
        ({"responses": "gene4"}, whole["response"] == "gene4"),
        ({"maf": 0.2}, whole["frequency"].between(0.2, 0.8)),
    ]:
        assert 0 < rows.sum() < len(whole)
        found, expected = scan(*lazy, study.covariates, **options), whole[rows]
        pd.testing.assert_frame_equal(found, expected.reset_index(drop=True), rtol=2e-3, atol=1e-4)


def test_groups_are_a_random_effect_and_no_sample_is_averaged(rng):
    cages = np.arange(240) // 8
    X = rng.normal(size=(30, 400))[cages] + rng.normal(size=(240, 400))
    Y = rng.normal(size=(30, 20))[cages] + rng.normal(size=(240, 20))
    table = scan(X, Y, groups=cages)
    assert inflation(scan(X, Y)) > 2 and inflation(table) == pytest.approx(1, abs=0.08)
    assert (table["n"] == 240).all()
    covariance = np.eye(240) + (cages[:, None] == cages)
    effects = [least_squares(Y[:, 0], x, covariance=covariance)[0][0] for x in X.T[:20]]
    assert_allclose(table["effect"][:20], effects, atol=0.01)


def test_identical_genotypes_are_noticed_and_modelled(rng):
    X = np.tile(rng.binomial(2, 0.3, (80, 1500)), (3, 1))
    Y = np.tile(rng.normal(size=(80, 20)), (3, 1)) + 0.3 * rng.normal(size=(240, 20))
    with pytest.warns(DPPWarning, match="80 different genotypes"):
        assert inflation(scan(X, Y)) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("n", [400, 3000])
def test_families_and_populations_are_allowed_for_in_small_and_large_studies(n, rng):
    p, family = 4000, np.arange(n) // 4
    where = family % 3 == 0
    frequencies = rng.beta(8, 8, (2, p))[where[::4] * 1]
    parents = rng.random((4, n // 4, p)) < frequencies
    X = sum(
        np.where(rng.random((n, p)) < 0.5, *parents[side : side + 2, family]) for side in (0, 2)
    ).astype(np.int8)
    Y = rng.normal(size=(n // 4, 20))[family] * 0.6 + rng.normal(size=(n, 20))
    Y += np.outer(where, rng.normal(0, 0.3, 20))
    assert inflation(scan(X, Y, kinship="none")) > 1.25
    assert inflation(scan(X, Y)) == pytest.approx(1, abs=0.08 if n < 1000 else 0.03)


def test_hidden_factors_shrink_the_errors_and_cost_no_samples(rng):
    X = genotypes(rng, 200, 30)
    Y = noise(rng, X, 300) + rng.normal(size=(200, 2)) @ rng.normal(size=(2, 300))
    Y.iloc[8:, 0] = np.nan
    plain, adjusted = (scan(X, Y, kinship="none", factors=each) for each in (0, "auto"))
    assert adjusted["se"].median() < 0.65 * plain["se"].median()
    assert adjusted["n"].equals(plain["n"]) and inflation(adjusted) == pytest.approx(1, abs=0.1)


def test_a_rare_disease_and_a_rare_marker_get_the_exact_tail():
    n, cases, carriers, both = 3000, 60, 30, 7
    x, y = np.arange(n) < carriers, np.roll(np.arange(n) < cases, carriers - both)
    (row,) = scan(x[:, None] * 1, y * 1, kinship="none").itertuples()
    exact = stats.hypergeom.sf(both - 1, n, cases, carriers)
    assert stats.chi2.sf(n * np.corrcoef(x, y)[0, 1] ** 2, 1) < exact * 1e-6
    assert exact / 5 < row.p < exact * 5


def test_diseases_that_differ_between_populations_give_nothing(rng):
    where = np.arange(300) % 5
    X = 2 * (rng.random((300, 1000)) < rng.beta(0.7, 0.7, (5, 1000))[where])
    Y = rng.random((300, 5)) < np.where(where[:, None] == np.arange(5), 0.3, 0.01)
    assert scan(X, Y * 1, kinship="none")["p"].min() < 1e-9
    assert scan(X, Y * 1)["p"].min() > 0.05 / 5000


def test_skewed_responses_keep_the_tail_for_rare_and_common_markers(rng):
    X = rng.binomial(2, rng.beta(0.3, 4, 1000), (200, 1000))
    table = scan(X, rng.lognormal(0, 1.2, (200, 200)))
    assert (table["p"] < 1e-4).mean() < 2e-4 and table["p"].min() > 1e-3 / len(table)


def test_dominance_and_an_interaction_are_those_of_least_squares(rng):
    X = genotypes(rng, 200, 3)
    x, y, age = X["rs1"], rng.normal(size=200), pd.Series(rng.normal(50, 9, 200), X.index)
    Y = pd.DataFrame({"y": y}, X.index)
    table = scan(X, Y, kinship="none", dominance=True, predictors="rs1").set_index("term")
    assert_allclose(table[["effect", "se"]].T, least_squares(y, x, x == 1), rtol=1e-3)
    table = scan(X, Y, kinship="none", interaction=age, predictors="rs1").set_index("term")
    effects, errors = least_squares(y, x, x * age, age)
    assert_allclose(table[["effect", "se"]].T, [effects[:2], errors[:2]], rtol=1e-3)


def test_unequal_variance_and_a_strong_locus_are_no_interaction(rng):
    treated = np.arange(400) < 80
    X = rng.binomial(2, 0.3, (400, 300))
    Y = rng.normal(size=(400, 30)) * np.where(treated, 3, 1)[:, None] + X[:, :30]
    table = scan(X, Y, kinship="none", interaction=pd.Series(treated, name="treated"))
    table = table.query("term == 'interaction'")
    assert inflation(table) == pytest.approx(1, abs=0.1) and table["p"].min() > 1e-6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"window": 10}, "needs positions"),
        ({"p_max": 2}, "p_max is 2"),
        ({"predictors": "rs99"}, "no column 'rs99'"),
        ({"kinship": np.eye(7)}, "kinship"),
        ({"interaction": "sex"}, "neither a file nor a covariate"),
    ],
    ids=str,
)
def test_a_bad_request_names_its_cause(options, cause, rng):
    X = genotypes(rng, 30, 12)
    with pytest.raises(DataError, match=cause):
        scan(X, noise(rng, X, 2), **options)


def test_a_table_that_cannot_fit_is_refused_at_once_with_its_size():
    X, Y = (da.ones((50, 2_000_000), chunks=(50, 100_000)).cumsum(axis=0) for _ in range(2))
    with pytest.raises(DataError, match="4,000,000,000,000 rows"):
        scan(X, Y)
