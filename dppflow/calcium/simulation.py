"""Movies with known cells, for tests and benchmarks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from dppflow.calcium.dynamics import convolve, retention
from dppflow.core.arrays import Floats

_RESTING, _NOISE = 400.0, 40.0


@dataclass(frozen=True)
class Scene:
    """What a simulated movie shows. Brightness is in deviations of the noise."""

    shape: tuple[int, int]
    footprints: sparse.csr_array  # cells × pixels, each with peak 1
    spikes: Floats  # cells × frames
    traces: Floats  # cells × frames
    background_maps: Floats  # components × pixels
    background_traces: Floats  # components × frames

    def frames(self, times: slice = slice(None), seed: int = 0) -> NDArray[np.uint16]:
        """Film some frames, with Gaussian noise, as a camera's 16-bit counts."""
        traces = self.traces[:, times].astype(np.float32)
        rng = np.random.default_rng([seed, times.start or 0])
        light = rng.standard_normal((traces.shape[1], self.footprints.shape[1]), np.float32)
        light += traces.T @ self.footprints.astype(np.float32)
        light += np.matmul(self.background_traces[:, times].T, self.background_maps, dtype="f4")
        light *= _NOISE
        light += _RESTING
        return light.clip(0, 65535, out=light).astype(np.uint16).reshape(-1, *self.shape)


def simulate_scene(
    n_frames: int = 559,
    shape: tuple[int, int] = (135, 131),
    *,
    n_cells: int = 30,
    diameter: float = 12.0,
    snr: float = 1.0,
    decay_frames: float = 8.0,
    spikes_per_decay: float = 0.15,
    overlapping: float = 0.3,
    neuropil: float = 0.0,
    drift: float = 0.0,
    seed: int = 0,
) -> Scene:
    """Place soft-edged elliptical cells, and let them fire at random.

    ``snr`` is the mean height of one spike in a cell's brightest pixel. A share ``overlapping`` of
    the cells lie 0.5 to 0.8 diameters from another. ``neuropil`` is the deviation of a broad,
    fluctuating background, and ``drift`` the amount by which the tissue fades over the movie.
    """
    rng = np.random.default_rng(seed)
    gamma = retention(decay_frames)
    footprints = sparse.lil_array((n_cells, shape[0] * shape[1]))
    for cell, centre in enumerate(_centres(rng, shape, n_cells, diameter, overlapping)):
        pixels, weights = _cell(rng, shape, centre, diameter)
        footprints[cell, pixels] = weights
    fired = rng.random((n_cells, n_frames)) < spikes_per_decay / decay_frames
    spikes = snr * fired * rng.uniform(0.6, 1.4, fired.shape) * rng.uniform(0.7, 1.3, (n_cells, 1))

    def texture(width: float) -> Floats:
        field = ndimage.gaussian_filter(rng.standard_normal(shape), width).ravel()
        return (field - field.mean()) / field.std()

    tissue = 1 + 0.2 * texture(diameter / 4) + 0.5 * footprints.sum(axis=0)
    waves = convolve(rng.standard_normal((n_frames, 4)), gamma).T * np.sqrt(1 - gamma**2)
    fading = 3 + drift * np.exp(-3 * np.arange(n_frames) / n_frames)
    return Scene(
        shape,
        footprints.tocsr(),
        spikes,
        convolve(spikes.T.copy(), gamma).T,
        np.array([tissue, tissue, *(0.3 * texture(2 * diameter) for _ in range(3))]),
        np.vstack([fading, neuropil * waves]),
    )


def _centres(
    rng: np.random.Generator, shape: tuple[int, int], count: int, diameter: float, paired: float
) -> Floats:
    low, high = diameter / 2, np.array(shape) - 1 - diameter / 2
    centres = np.empty((0, 2))
    alone = count - round(paired * count)
    for _ in range(1000 * count):
        if len(centres) == count:
            break
        if len(centres) < alone:
            centre, room = rng.uniform(low, high), 1.2 * diameter
        else:
            angle, room = rng.uniform(0, 2 * np.pi), 0.5 * diameter
            offset = rng.uniform(0.5, 0.8) * diameter * np.array([np.cos(angle), np.sin(angle)])
            centre = (centres[len(centres) - alone] + offset).clip(low, high)
        if np.all(np.linalg.norm(centres - centre, axis=1) >= room):
            centres = np.vstack([centres, centre])
    if len(centres) < count:
        raise ValueError(f"{count} cells of diameter {diameter} do not fit a frame of {shape}.")
    return centres


def _cell(
    rng: np.random.Generator, shape: tuple[int, int], centre: Floats, diameter: float
) -> tuple[NDArray[np.intp], Floats]:
    y, x = np.indices(shape).reshape(2, -1) - centre[:, None]
    near = np.flatnonzero(np.hypot(y, x) <= diameter)
    turned = (y[near] + 1j * x[near]) * np.exp(1j * rng.uniform(0, np.pi))
    axes = diameter / 2 * rng.uniform(0.8, 1.2, 2)
    weights = 0.5 ** (np.hypot(turned.real / axes[0], turned.imag / axes[1]) ** 4)
    weights /= weights.max()
    return near[weights > 0.02], weights[weights > 0.02]
