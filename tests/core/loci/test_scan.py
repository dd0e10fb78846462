import numpy as np
import pytest
from scipy.stats import hypergeom, norm

from dppflow.core.loci.scan import LEVELS, NEAR, STRONG, WEAK, Side, scan, screen, traits_side

N, P, M = 40, 700, 2300  # more than one tile each way


@pytest.fixture(scope="module")
def pairs():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(P, N)), rng.normal(size=(M, N))
    Y[:30] += 1.5 * X[600]
    X, Y = np.hstack([X, -X]), np.hstack([Y, -Y])  # so that nothing is skewed
    X, Y = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (X, Y))
    x_at, y_at = rng.integers(20 * NEAR, size=P), rng.integers(20 * NEAR, size=M)
    sides = Side(X.astype(np.float32), x_at), Side(Y.astype(np.float32), y_at)
    return sides, N * (X @ Y.T) ** 2, np.abs(x_at[:, None] - y_at) <= NEAR


def test_a_scan_keeps_what_the_whole_matrix_of_scores_would_give(pairs):
    sides, squares, near = pairs
    tally = scan(*sides, N, 20.0)
    for column, floor in enumerate([WEAK, STRONG]):
        expected = (squares.clip(floor, 20.0) - floor).sum(axis=1)
        assert tally.excess[:, column] == pytest.approx(expected, abs=1e-2)
    assert tally.largest == pytest.approx(squares.max(axis=1), rel=1e-4)
    for column, among in enumerate([squares, squares * near]):
        strong = among.max(axis=0) > STRONG
        assert tally.best[:, column] == pytest.approx(among.max(axis=0) * strong, rel=1e-4)
        assert np.array_equal(tally.marker[strong, column], among.argmax(axis=0)[strong])
    assert tally.counts == pytest.approx([(squares > level**2).sum() for level in LEVELS], abs=1)


def test_two_rare_events_that_coincide_are_as_surprising_as_poisson_says():
    x, y = np.zeros((2, 1, 2000))
    x[:, :10], y[:, 7:17] = 1, 1
    sides = (traits_side((each - each.mean()).T) for each in (x, y))
    exact = norm.isf(hypergeom.sf(2, 2000, 10, 10)) ** 2
    assert scan(*sides, 1999, np.inf).largest[0] == pytest.approx(exact, rel=0.1)  # n r² is 176


def test_screening_gives_each_trait_its_best_markers_with_a_bonus_for_near_ones(pairs):
    sides, squares, near = pairs
    hits = screen(*sides, N, 1.0, 5.0, 3)
    assert np.array_equal(hits.marker.reshape(M, 3), np.argsort(-(squares + 5 * near).T)[:, :3])
