import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.special import expit, softmax
from scipy.stats import chi2, linregress, norm

from dppflow.core.association.tails import Laws
from dppflow.core.finemap.ld import LD
from dppflow.core.finemap.placement import Placement, Region
from dppflow.core.finemap.prior import (
    SHARES,
    CisPrior,
    chance_seen,
    count_pairs,
    distance_classes,
    posterior,
    slab_factors,
)
from dppflow.core.finemap.tails import tail_inflation
from dppflow.core.finemap.trait import Trait
from dppflow.core.finemap.tuning import DISTANCES, SLABS


def trait_of(X, y, price=8.0):
    X, y = X - X.mean(axis=0), y - y.mean()
    X = X / np.linalg.norm(X, axis=0)
    z = X.T @ y / np.sqrt(y @ y / (len(y) - 1))
    return Trait(z, LD((X.T @ X,)), np.full(len(z), price), len(y) - 1)


def in_ld(rng, n, p, r):
    return rng.normal(size=(n, p)) @ np.linalg.cholesky(toeplitz(r ** np.arange(p))).T


def test_a_score_has_the_p_value_of_a_t_test():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 4))
    y = X @ [0.0, 0.3, 0.6, 1.0] + rng.normal(size=50)
    expected = [linregress(x, y).pvalue for x in X.T]
    assert chi2.sf(trait_of(X, y).given([]).each(), 1) == pytest.approx(expected, rel=0.02)


def test_two_causes_that_cancel_are_found_and_not_a_marker_beside_them():
    rng = np.random.default_rng(0)
    X = in_ld(rng, 500, 40, 0.95)
    trait = trait_of(X, X[:, 18] - X[:, 22] + 0.8 * rng.normal(size=500))
    assert sorted(trait.select()) == [18, 22]


def test_a_cause_between_two_markers_is_one_locus_with_both_in_its_set():
    rng = np.random.default_rng(1)
    X = in_ld(rng, 800, 21, 0.9)
    trait = trait_of(np.delete(X, 10, axis=1), X[:, 10] + rng.normal(size=800))
    causes = trait.select()
    (locus,) = trait.loci(causes, np.arange(20))
    places, squares = trait.place(locus, causes)
    assert softmax(squares / 2)[np.isin(places, [9, 10])] == pytest.approx(0.5, abs=0.2)


def test_a_credible_set_is_the_fewest_markers_but_keeps_identical_ones_together():
    pips, R = np.array([0.03, 0.6, 0.01, 0.33, 0.03]), toeplitz(0.9 ** np.arange(5))
    region = Region.of(LD((R,)), np.arange(5), 2 * np.log(pips), np.ones(5, bool), np.zeros(5))
    placement = Placement.of(region, np.log(pips))
    assert placement.members.tolist() == [1, 3, 0, 4]
    assert placement.purity == pytest.approx(0.9**4)
    assert placement.r2 == pytest.approx(R[1] ** 2)


def test_the_posterior_is_that_of_numerical_integration():
    z, rates, grid = np.array([0.5, -2.5, 4.0, 9.0]), 0.1 * SHARES, np.linspace(-20, 20, 8001)
    weights = norm.pdf(grid[:, None], scale=SLABS) @ rates * norm.pdf(z[:, None] - grid) * 0.005
    total, found = weights.sum(axis=1) + 0.9 * norm.pdf(z), posterior(z, rates)
    assert found.mean == pytest.approx(weights @ grid / total)
    assert found.variance == pytest.approx(weights @ grid**2 / total - found.mean**2)
    assert found.log_ratios == pytest.approx(np.log(total / norm.pdf(z)))


def test_the_tail_of_a_rare_marker_with_a_skewed_response_is_near_that_of_permutations():
    rng = np.random.default_rng(1)
    x, y = (np.arange(400) < 8).astype(float), rng.lognormal(0, 1, 400)
    y[:2] = np.sort(y)[-2:]
    square = 400 * np.corrcoef(x, y)[0, 1] ** 2
    exact = np.mean(y[rng.integers(400, size=(1_000_000, 8))].sum(axis=1) >= y[:8].sum())
    assert chi2.sf(square, 1) / 2 < exact / 1000
    inflation = tail_inflation(x, np.sqrt(square), Laws.of_residuals(y[None]))
    assert chi2.sf(square / inflation, 1) == pytest.approx(exact, rel=0.6)


def test_pairs_are_counted_by_distance():
    rng = np.random.default_rng(2)
    markers, responses = np.sort(rng.integers(3e7, size=900)), rng.integers(3e7, size=200)
    classes = DISTANCES.searchsorted(np.abs(markers[:, None] - responses).ravel())
    assert np.array_equal(count_pairs(markers, responses), np.bincount(classes))


def test_a_score_is_believed_at_the_distance_where_effects_are_common():
    classes = distance_classes(np.array([5_000] * 101 + [10**9]), 0)
    squares = np.array([60.0] * 100 + [15.0] * 2)
    pairs = np.diff(np.r_[0, DISTANCES, 10**9]) * 1000 / 2000  # 1,000 responses; a marker in 2 kb
    seen = chance_seen(np.full(len(pairs), 14.0))
    prior = CisPrior.learn(np.arange(102), slab_factors(squares), classes, pairs, seen, 1000)
    near, far = expit(prior.log_weights(squares, classes)[-2:])
    assert near > 0.8
    assert far < 0.01
