import numpy as np
import pytest
from scipy.stats import chi2, linregress

from dppflow.core.loci.distance import EDGES, count_pairs, weigh
from dppflow.core.loci.placement import Placement, conditional_scores
from dppflow.core.loci.tails import tail_inflation


def test_a_score_has_the_p_value_of_a_t_test():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 4))
    y = X @ [0.0, 0.3, 0.6, 1.0] + rng.normal(size=50)
    squares, slopes = conditional_scores(X, y, np.full((50, 1), 50**-0.5), 49)
    tests = [linregress(x, y) for x in X.T]
    assert slopes == pytest.approx([each.slope for each in tests])
    assert chi2.sf(squares, 1) == pytest.approx([each.pvalue for each in tests], rel=0.02)


def test_a_credible_set_is_the_fewest_markers_but_keeps_identical_ones_together():
    pips = np.array([0.03, 0.6, 0.01, 0.33, 0.03])
    placement = Placement(np.arange(10, 15), pips, np.ones(5), np.ones(5), np.ones(5))
    assert placement.lead == 11
    assert placement.markers[placement.members].tolist() == [11, 13, 10, 14]


def test_the_tail_of_a_rare_marker_with_a_skewed_response_is_near_that_of_permutations():
    rng = np.random.default_rng(1)
    x, y = (np.arange(400) < 8).astype(float), rng.lognormal(0, 1, 400)
    y[:2] = np.sort(y)[-2:]
    square = 400 * np.corrcoef(x, y)[0, 1] ** 2
    exact = np.mean(y[rng.integers(400, size=(1_000_000, 8))].sum(axis=1) >= y[:8].sum())
    assert chi2.sf(square, 1) / 2 < exact / 1000
    assert chi2.sf(square / tail_inflation(x, y), 1) / 2 == pytest.approx(exact, rel=0.6)


def test_pairs_are_counted_by_distance():
    rng = np.random.default_rng(2)
    markers, responses = np.sort(rng.integers(3e7, size=900)), rng.integers(3e7, size=200)
    classes = EDGES.searchsorted(np.abs(markers[:, None] - responses).ravel())
    assert np.array_equal(count_pairs(markers, responses), np.bincount(classes))


def test_a_score_is_believed_at_the_distance_where_effects_are_common():
    distances = [np.array([5_000])] * 101 + [np.array([10**9])]
    squares = [np.array([60.0])] * 100 + [np.array([15.0])] * 2
    pairs = np.diff(np.r_[0, EDGES, 10**9]) * 1000 / 2000  # 1,000 responses; a marker in 2 kb
    *_, near, far = weigh(squares, distances, pairs, np.array([14.0, 9.0]), 1000)
    assert near.probability > 0.8
    assert far.probability < 0.01
