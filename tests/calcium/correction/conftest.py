import numpy as np
import pytest
from scipy import ndimage

from dppflow.calcium.correction.pipeline import correct
from dppflow.calcium.movies.movie import read_movie
from dppflow.runners.session import open_runner

MARGIN = 12


class Tissue:
    """Cells in textured tissue, filmed through a window that is smaller than it."""

    def __init__(self, make_film):
        centres = [(30, 30), (32, 66), (58, 48), (62, 74)]
        self.film = make_film(centres, shape=(88, 104))
        self.texture = self.textured(1)
        self.light = np.tensordot(self.film.traces.T, self.film.footprints, 1) + self.texture
        self.film.footprints = self.film.footprints[:, MARGIN:-MARGIN, MARGIN:-MARGIN]

    @staticmethod
    def textured(seed):
        return 100 + 8 * ndimage.gaussian_filter(
            np.random.default_rng(seed).normal(size=(88, 104)), 2
        )

    def filmed(self, shifts=None, light=None):
        """Moved by the Fourier shift theorem, which the package does not use for frames."""
        light = self.light if light is None else light
        if shifts is not None:
            moved = map(ndimage.fourier_shift, np.fft.fft2(light), shifts)
            light = np.fft.ifft2(list(moved)).real
        light = light[:, MARGIN:-MARGIN, MARGIN:-MARGIN]
        return light + np.random.default_rng(2).standard_normal(light.shape)


@pytest.fixture(scope="session")
def tissue(make_film):
    return Tissue(make_film)


@pytest.fixture(scope="session")
def shifts():
    """Jitter on a slow wander, of up to 8 pixels."""
    steps = np.random.default_rng(0).normal(size=(300, 2))
    path = steps + 10 * ndimage.gaussian_filter1d(steps, 10, axis=0)
    path -= np.median(path, axis=0)
    return 8 * path / np.abs(path).max()


@pytest.fixture(scope="session")
def corrected():
    def run(frames):
        movie = read_movie(frames)
        none = np.zeros(len(movie), bool)
        with open_runner([movie.table()], work=0) as runner:
            return correct(movie, runner, decay_frames=7, register=True, listed=none, detect=True)

    return run
