"""One piece of the field of view, made ready for DPP: unit noise, no baseline, no neuropil."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.linalg import orth

from dppflow.calcium.search.anatomy import Anatomy
from dppflow.calcium.search.regression import robust_sd, without
from dppflow.calcium.splines import drift_basis, neuropil_basis
from dppflow.core.arrays import Floats, Mask

Images = NDArray[np.float32]  # frames × y × x

_EVEN = 0.15  # a signal is shared if the median pixel has this much of what the brightest have
_LOUDEST = 1.5  # shot noise raises a pixel's deviation this far above the robust one
_QUIETEST = 0.3  # no pixel's noise is taken to be less than this share of the median


@dataclass(frozen=True)
class Patch:
    """Y (frames × y × x), with the bases that were projected out of it."""

    Y: Images
    noise: Floats  # y × x, in the movie's units; infinite at dead pixels, where Y is zero
    excess: Floats  # y × x: the mean image above its smooth part, in units of the noise
    ringed: Mask  # y × x: near the centre of a cell body that the mean image shows
    covariates: Floats  # frames × few, orthonormal: drift, and the signal that all pixels share
    neuropil: Floats  # pixels × few, orthonormal: smooth images
    glow: Floats  # frames × few: how much of each smooth image was taken off
    shared: Floats  # for each pixel, the size of the shared signal, in deviations of its estimate
    diameter: float
    decay_frames: float

    @property
    def live(self) -> Mask:
        return np.isfinite(self.noise)


def pixel_noise(frames: Images) -> Floats:
    """The deviation of frame-to-frame differences over √2; infinite where nothing changes.

    In a bright cell the differences are mostly signal, so their median sets a limit.
    """
    steps = np.diff(frames, axis=0)
    noise = np.sqrt(np.einsum("tyx,tyx->yx", steps, steps, dtype=float) / (2 * len(steps)))
    if not noise.any():
        return np.full(noise.shape, np.inf)
    typical = np.median(noise[noise > 0])
    loud = noise > _LOUDEST * typical
    robust = robust_sd(np.diff(steps[:, loud].T)) / np.sqrt(6)
    noise[loud] = np.minimum(noise[loud], _LOUDEST * np.maximum(robust, typical))
    return np.where(noise > 0, np.maximum(noise, _QUIETEST * typical), np.inf)


def prepare(
    frames: Images, anatomy: Anatomy, noise: Floats, diameter: float, decay_frames: float
) -> Patch:
    """Divide each pixel by its noise, and take off its baseline and the background."""
    Y = np.divide(frames, noise, dtype=np.float32, order="C").reshape(len(frames), -1)
    smooth = np.kron(*(neuropil_basis(length, diameter) for length in noise.shape))
    neuropil = orth(smooth / noise.reshape(-1, 1), rcond=1e-4)
    drift = orth(drift_basis(len(Y), decay_frames).toarray())
    _take_off(drift, Y)
    signal = _shared_signal(Y, np.isfinite(noise).ravel())
    shared = (signal @ Y).astype(float) / max(float(np.linalg.norm(signal)), 1e-12)
    covariates = orth(np.column_stack([drift, signal]))
    _take_off(covariates, Y)
    glow = (Y @ neuropil.astype(np.float32)).astype(float)
    Y -= glow.astype(np.float32) @ neuropil.T.astype(np.float32)
    excess = without(neuropil, np.nan_to_num(anatomy.mean / noise).ravel()).reshape(noise.shape)
    return Patch(
        Y.reshape(frames.shape),
        noise,
        excess,
        anatomy.ringed,
        covariates,
        neuropil,
        glow,
        shared,
        diameter,
        decay_frames,
    )


def _take_off(covariates: Floats, Y: NDArray[np.float32]) -> None:
    """Regress out orthonormal covariates in place: many patches may be in memory at once."""
    single = covariates.astype(np.float32)
    Y -= single @ (single.T @ Y)


def unmixing(patch: Patch, footprints: Floats) -> Floats:
    """Filters (sources × pixels) that regress a frame on the footprints and the background.

    Footprints are in deviations of the noise, and so are the frames that the filters expect.
    """
    design = without(patch.neuropil, np.column_stack([*footprints, patch.shared]))
    gram = design.T @ design
    # The shared signal's map is itself noisy, and is trusted in so far as it exceeds its noise.
    gram[-1, -1] += patch.live.sum()
    return np.linalg.lstsq(gram, design.T, rcond=1e-12)[0][:-1].astype(float)


def _shared_signal(Y: NDArray[np.float32], live: Mask) -> NDArray[np.float32]:
    """The mean of the half of the pixels that have least activity of their own.

    Regressing it out removes background with fine structure, such as the shadows of vessels.
    A mean over all pixels would hold the cells' traces, and would remove those too.
    """
    signal = Y.sum(axis=1) / int(live.sum())
    energy = np.einsum("tp,tp->p", Y, Y)
    for _ in range(2):
        own = energy - 2 * signal @ Y
        quiet = live & (own <= np.median(own[live]))
        signal = Y @ quiet.astype(np.float32) / int(quiet.sum())
    typical, most = np.quantile((signal @ Y)[live], [0.5, 0.99])
    return signal * (typical > _EVEN * most)


def correlation_image(patch: Patch) -> NDArray[np.float32]:
    """Each pixel's mean correlation over time with its four neighbours."""
    Y = patch.Y
    norms = np.where(patch.live, np.sqrt(np.einsum("tyx,tyx->yx", Y, Y)) + 1e-12, np.inf)
    total = np.zeros(norms.shape)
    for near, far in ((np.s_[..., :-1], np.s_[..., 1:]), (np.s_[..., :-1, :], np.s_[..., 1:, :])):
        pairs = np.einsum("tyx,tyx->yx", Y[near], Y[far]) / (norms[near] * norms[far])
        total[near] += pairs
        total[far] += pairs
    cross = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    neighbours = ndimage.convolve(patch.live.astype(int), cross, mode="constant")
    return (total / np.maximum(neighbours, 1)).astype(np.float32)
