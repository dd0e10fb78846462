"""Enhancement, neighbours and the far tail, each beside a slow and plain way to get it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

from dppflow.core.clusters import neighbours
from dppflow.core.clusters.enhancement import Field, z_scores
from dppflow.core.clusters.null import Tail, effective_count

RNG = np.random.default_rng(0)
MASK = RNG.random((7, 6, 5)) < 0.85
POSITIONS = RNG.permutation(np.flatnonzero(MASK))
GRAPH = neighbours.adjacency(neighbours.grid_edges(MASK.shape, POSITIONS), POSITIONS)


def test_z_is_that_of_students_t():
    r = np.linspace(-0.9, 0.9, 20)
    exact = np.sign(r) * stats.norm.isf(stats.t.sf(abs(r) * np.sqrt(28 / (1 - r**2)), 28))
    assert_allclose(z_scores(r, 28), exact, rtol=0.002)


@pytest.mark.parametrize("floor", [0.5, 2.0])
def test_enhancement_is_the_sum_over_thresholds(floor):
    r = np.tanh(ndimage.gaussian_filter(RNG.normal(size=MASK.shape), 0.8) * 2) * MASK
    z, step, expected = z_scores(r, 30), 0.004, np.zeros(MASK.shape)
    for sign in (1, -1):
        for height in np.arange(floor + step / 2, abs(z).max(), step):
            labels = ndimage.label(sign * z > height)[0]
            expected += (labels > 0) * np.bincount(labels.ravel())[labels] ** 0.5 * height**2 * step
    field, flat = Field(GRAPH, np.ones(len(POSITIONS)), 0.5), r.ravel()[POSITIONS]
    found = field.enhanced(flat, 30, floor)
    assert_allclose(found, expected.ravel()[POSITIONS], atol=0.1, rtol=0.01)
    assert field.largest(flat[None], 30, floor)[0] == found.max() > 5


def test_the_parcels_of_each_scale_cover_every_voxel_once():
    scales = neighbours.parcels(GRAPH, 100)
    assert 10 < scales[0].shape[0] < 60
    for members in scales:
        assert_array_equal(members.sum(axis=0), 1)


def test_the_tail_is_right_at_one_in_ten_million():
    """The ones among the first 30 of 100 permuted samples are hypergeometric."""
    x, exact = 1.0 * (np.arange(100) >= 60), stats.hypergeom(100, 40, 30).sf(23)
    weights = (np.arange(100) < 30) + np.linspace(0, 0.01, 100) * RNG.choice([-1, 1], 100)
    tails = [
        Tail(lambda rows, _: rows @ weights, x[None], exact, np.random.default_rng(seed))
        for seed in range(20)
    ]
    found = np.mean([tail.chance(np.array([23.5]), 1e-12)[0] for tail in tails])
    assert exact < 2e-7 and 0.6 < found / exact < 1.6


def test_copies_of_a_predictor_count_once():
    assert effective_count(np.zeros(50), 1000, 0.05) == pytest.approx(50, rel=1e-3)
    assert effective_count(np.tile([0, 1, 1], 50), 1000, 0.05) == pytest.approx(50, rel=1e-3)
