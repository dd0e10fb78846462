"""Clusters are found where they were planted, and seldom elsewhere."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from dppflow.core.clusters.record import UNLISTED
from dppflow.routes import images
from tests.images import clusters_in, smooth

SQUARE = np.pad(np.ones((5, 5)), ((2, 9), (3, 8)))
PEOPLE = np.repeat(np.arange(15), 3)


def repeated_scans(rng):
    """What a person's scans share is smooth, and stronger to one side. The rest is rough."""
    Y = (smooth(rng, 15, 3) * np.linspace(0, 2, 16))[PEOPLE] + smooth(rng, 45, 0.5)
    return rng.normal(size=(15, 1))[PEOPLE], Y, {"groups": PEOPLE}


def confounded(rng):
    age = rng.normal(size=(30, 1))
    Y = smooth(rng, 30, 1.5) * rng.lognormal(0, 0.5, (30, 1, 1)) + 2 * age[..., None] * SQUARE
    return age + rng.exponential(size=(30, 5)), Y, {"covariates": age}


@pytest.mark.parametrize("design", [repeated_scans, confounded])
def test_the_family_wise_error_holds(design):
    errors = 0
    for seed in range(40):
        X, Y, sides = design(np.random.default_rng(seed))
        errors += (clusters_in(X, Y, seed=seed, **sides).regions.p_fwe <= 0.05).any()
    assert errors <= stats.binom.isf(0.01, 40, 0.05)


def test_a_faint_region_is_found_among_many_predictors_though_no_voxel_is_clear():
    rng = np.random.default_rng(0)
    X, region = rng.normal(size=(100, 600)), np.pad(np.ones((14, 14)), 5)
    Y = smooth(rng, 100, 0.6, 24) + 0.22 * X[:, 77, None, None] * region
    found = clusters_in(X, Y)
    assert set(found.regions.predictor) == {77} and set(found.regions.locus) == {UNLISTED}
    assert abs(found.maps.z).max() < stats.norm.isf(0.025 / 600 / region.size)
    inside = region.ravel()[found.maps.cluster[0] > 0]
    assert len(inside) > 30 and inside.mean() > 0.9


def test_each_locus_gets_its_own_region_and_the_effects_of_least_squares():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(200, 3)) @ [[3, 0.6, 0], [0, 0.8, 0], [0, 0, 1]]
    effects = np.array([0.3 * SQUARE, -SQUARE[::-1]])
    Y = rng.normal(size=(200, 16, 16)) + np.tensordot(X[:, :2], effects, 1) + 1000
    found = clusters_in(X, Y, leads=[1, 2, 0])
    regions, maps = found.regions, found.maps
    assert list(regions.predictor) == [1, 2, 0] and list(regions.locus) == [0, 1, 2]
    assert list(regions.p_fwe <= 0.05) == [True, False, True] and not maps.cluster[1].any()
    assert maps.cluster[0][effects[1].ravel() != 0].tolist() == [1] * 25
    assert maps.cluster[2][effects[0].ravel() != 0].tolist() == [3] * 25
    assert regions.size.max() < 30 and regions.z[0] < 0 < regions.z[2]
    fitted = np.linalg.lstsq(np.column_stack([X[:, :2], np.ones(200)]), Y.reshape(200, -1))[0]
    assert_allclose(maps.effect[[2, 0]], fitted[:2], atol=0.03)
    assert_allclose(found.mean, Y.mean(axis=0).ravel(), rtol=1e-6)


def test_gaps_blank_voxels_and_a_null_from_fewer_samples_change_little(monkeypatch):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(300, 2))
    Y = smooth(rng, 300, 1) + 0.5 * X[:, :1, None] * SQUARE
    Y[:, -1], Y[:, -2] = 0.1, np.nan
    Y[rng.random(Y.shape) < 0.2] = np.nan
    sides = {"groups": np.arange(300) // 2}
    whole = clusters_in(X, Y, **sides)
    monkeypatch.setattr(images, "_NULL_SAMPLES", 100)
    part = clusters_in(X, Y, **sides)
    assert_allclose(part.maps.z, whole.maps.z, atol=1e-3)
    for found in (whole, part):
        assert_array_equal(found.regions.predictor, [0])
        assert 25 <= found.regions.size[0] < 35 and not found.maps.z[0, -32:].any()
        assert found.maps.effect[0, SQUARE.ravel() > 0].mean() == pytest.approx(0.5, abs=0.08)


def test_one_odd_image_is_no_cluster_of_an_allele_that_only_it_carries():
    rng = np.random.default_rng(0)
    X = np.hstack([rng.binomial(2, 0.3, (30, 40)), np.eye(30, 1)])
    Y = smooth(rng, 30, 1)
    Y[0] += 20 * SQUARE
    regions = clusters_in(X, Y, leads=[40]).regions
    assert 40 not in regions.predictor and not (regions.p_fwe <= 0.05).any()
