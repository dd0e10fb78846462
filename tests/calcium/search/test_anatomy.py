import numpy as np
import pytest
from scipy import ndimage

from dppflow import DPPWarning
from dppflow.calcium import find_cells
from dppflow.calcium.search.anatomy import Anatomy

RINGS, VESSEL, BLOB = [(20, 20), (25, 70), (70, 30)], (70, 75), (45, 48)


def distance(centre):
    return np.hypot(*(np.indices((96, 96)) - np.reshape(centre, (2, 1, 1))))


@pytest.fixture(scope="module")
def mean():
    image = 100 + 10 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 1.5)
    for centre in RINGS:
        image += 10 * (distance(centre) < 6) - 15 * (distance(centre) < 3.5)
    return image - 30 * (distance(VESSEL) < 4) + 30 * (distance(BLOB) < 6)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, -3)])
def test_rings_are_marked_and_little_else(mean, scale, offset):
    ringed = Anatomy.of(mean * scale + offset, 12).ringed
    assert all(ringed[centre] for centre in RINGS)
    assert not ringed[BLOB]
    assert ringed.mean() < 0.05


def test_silent_rings_and_vessels_in_active_neuropil_are_no_cells(mean):
    rng = np.random.default_rng(1)
    glow = 1 + 0.05 * ndimage.gaussian_filter1d(rng.exponential(size=200) ** 2, 2)
    movie = np.multiply.outer(glow, mean) + rng.normal(size=(200, 96, 96))
    with pytest.warns(DPPWarning, match="No active cell"):
        find_cells(movie, 7, diameter=12)
