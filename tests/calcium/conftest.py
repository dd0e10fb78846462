import numpy as np
import pytest
from scipy.signal import lfilter

from dppflow.calcium import find_cells

CENTRES = [(10, 11), (12, 38), (29, 24)]


class Film:
    """Gaussian cells in unit noise at 7 Hz, made without the package's own simulation."""

    def __init__(self, centres=CENTRES, *, shape=(40, 52), height=3.0, firing=None, seed=0):
        rng = np.random.default_rng(seed)
        y, x = np.indices(shape)
        self.footprints = np.array(
            [np.exp(-((y - cy) ** 2 + (x - cx) ** 2) / 18) for cy, cx in centres]
        )
        spikes = height * (rng.random((len(centres), 300)) < 0.03)
        self.spikes = spikes if firing is None else spikes[firing]
        self.traces = lfilter([1], [1, -6 / 7], self.spikes)
        self.movie = np.tensordot(self.traces.T, self.footprints, 1)
        self.movie += 100 + rng.standard_normal(self.movie.shape)

    def partners(self, cells):
        """For each true cell, the found cell with its footprint. There must be no others."""
        count = len(self.footprints)
        assert len(cells) == count
        both = np.concatenate([self.footprints, cells.footprints]).reshape(2 * count, -1)
        likeness = np.corrcoef(both)[:count, count:]
        assert likeness.max(axis=1).min() > 0.85
        assert len(set(likeness.argmax(axis=1))) == count
        return likeness.argmax(axis=1)


@pytest.fixture(scope="session")
def make_film():
    return Film


@pytest.fixture(scope="session")
def film():
    return Film()


@pytest.fixture(scope="session")
def cells(film):
    return find_cells(film.movie, 7)
