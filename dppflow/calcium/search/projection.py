"""Double Projected Penalization on one patch, with X = G⁻¹."""

from dataclasses import dataclass
from math import ceil

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.fft import dct

from dppflow.calcium.dynamics import column_norm, convolve, retention
from dppflow.calcium.search.patch import Patch
from dppflow.calcium.search.regression import regress_on_spikes, without
from dppflow.calcium.search.shapes import blur, smooth, smoothed_noise
from dppflow.core.arrays import Floats
from dppflow.core.screening import norm_threshold, projection_threshold, universal_penalty
from dppflow.core.spectrum import (
    basis,
    count_spikes,
    leading,
    noise_bias,
    noise_level,
    singular_values,
)

_SCREEN_ALPHA = 0.5  # the paper's 2√3 would pass over cells that fire rarely
_BAND = 1.2  # the slowest 1.2 / decay of all frequencies hold 5/6 of a transient's energy
_FEWEST, _MOST_BANDS = 20, 12  # frequencies in a band, and bands in a spectrum
_ROUNDS = 2  # of steps 3 and 4
_SMOOTHING = 1.5  # of V1, relative to that of a footprint
_TOL, _MAX_ITER = 1e-5, 20_000
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Factors:
    """Â = σ B Vᵀ. U is X B with the patch's covariates taken off, and is orthonormal."""

    B: Floats  # frames × rank, with rows of zeros where nothing fires
    V: Floats  # pixels × rank, with rows of zeros where nothing is seen
    U: Floats  # frames × rank
    converged: bool
    sigma: float

    @classmethod
    def empty(cls, patch: Patch, converged: bool = True) -> "Factors":
        nothing = np.zeros((len(patch.Y), 0))
        return cls(nothing, np.zeros((patch.live.size, 0)), nothing, converged, 1.0)


def pooled_scores(patch: Patch) -> tuple[float, Floats]:
    """Step 1: σ̂ and Y V0, from neighbouring pixels pooled.

    Fine pooling tells crowded cells apart, and coarse pooling of slow changes shows dim ones.
    Whichever shows more is taken.
    """
    fine = _pool(patch, max(round(patch.diameter / 4), 1))
    coarse = _pool(patch, max(round(patch.diameter / 2), 1))
    sigma, scores = leading_scores(patch, fine, 1.0)
    _, dim_scores = leading_scores(patch, coarse, _slow_band(patch))
    if dim_scores.shape[1] >= scores.shape[1]:
        scores = dim_scores
    return sigma, np.hstack([scores, _overlooked(patch, scores)])


def double_projection(patch: Patch) -> Factors:
    """Screen, project and regress, and again."""
    n = len(patch.Y)
    sigma, scores = pooled_scores(patch)
    if not scores.size:
        return Factors.empty(patch)

    B, U, converged = _regress(patch, scores / sigma)
    for _ in range(_ROUNDS):
        if not U.size:
            break
        loadings = smooth(_screened_projection(patch, U, sigma), _SMOOTHING * patch.diameter)
        V1 = basis(loadings.reshape(len(loadings), -1).T)[0].astype(np.float32)
        B, U, settled = _regress(patch, (patch.Y.reshape(n, -1) @ V1).astype(float) / sigma)
        converged &= settled
    if not U.size:
        return Factors.empty(patch, converged)
    # V is refitted by least squares, which undoes the penalty's shrinkage.
    V = _screened_projection(patch, U, sigma).reshape(U.shape[1], -1).T
    return Factors(B, V, U, converged, sigma)


def _pool(patch: Patch, side: int) -> Floats:
    """Frames × squares of side × side pixels, scaled so that independent noise stays as it is."""

    def sums(images: NDArray[np.float32]) -> NDArray[np.float32]:
        for axis in (-2, -1):
            images = np.add.reduceat(images, np.arange(0, images.shape[axis], side), axis)
        return images

    counts = sums(patch.live.astype(np.float32))
    return sums(patch.Y)[:, counts > 0] / np.sqrt(counts[counts > 0], dtype=float)


def leading_scores(patch: Patch, Y: Floats, band: float) -> tuple[float, Floats]:
    """σ̂ and Y V0, with V0 from the slowest frequencies of Y, a share ``band`` of them all.

    The rank is the number of singular values above the largest that noise gives. Algorithm 2's
    threshold is up to √2 times as high, and drops dim cells. A component too many does no harm
    here, because every source is tested again.
    """
    view = _whitened(_slowest(Y, band))
    n_free, m = max(len(view) - patch.covariates.shape[1], 1), view.shape[1]
    values = singular_values(view)[:n_free]
    sigma = noise_level(values, n_free, m) / noise_bias(n_free, m)
    rank = count_spikes(values, n_free, m, sigma)
    strong = np.sum(view**2, axis=0) >= norm_threshold(sigma, n_free, len(Y), m, _SCREEN_ALPHA)
    if rank == 0 or not strong.any():
        return sigma, Y[:, :0]
    return sigma, Y[:, strong] @ leading(view[:, strong], rank)


def _overlooked(patch: Patch, scores: Floats) -> Floats:
    """Y V for the cell-sized spots that pass step 1's screening once ``scores`` are taken off.

    A lone dim cell is lost among the singular values of a patch long before it is lost here.
    A spot on a ring passes at the milder threshold of the singular vectors.
    """
    n, scale = len(patch.Y), 3 * patch.diameter
    step = max(round(patch.diameter / 4), 1)
    down, across = (blur(length, scale)[::step].astype(np.float32) for length in patch.noise.shape)
    spots = (down @ patch.Y @ across.T).reshape(n, -1).astype(float)
    sizes = np.sqrt(down**2 @ patch.live @ across.T**2).ravel()
    spots /= np.maximum(sizes, _NEGLIGIBLE)
    band = _slow_band(patch)
    view = _whitened(without(basis(_slowest(scores, band))[0], _slowest(spots, band)))
    energy = np.sum(view**2, axis=0).reshape(len(down), len(across))
    n_free = max(len(view) - scores.shape[1], 1)
    sigma = np.sqrt(np.median(energy) / n_free)
    peaks = energy == ndimage.maximum_filter(energy, 5)
    passed = peaks & (energy > norm_threshold(sigma, n_free, n, energy.size))
    rings, count = ndimage.label(patch.ringed[::step, ::step])
    for spot in ndimage.maximum_position(energy, rings, range(1, count + 1)):
        passed[spot] |= energy[spot] > norm_threshold(sigma, n_free, n, 1, _SCREEN_ALPHA)
    return spots[:, passed.ravel()]


def _slow_band(patch: Patch) -> float:
    return min(_BAND / patch.decay_frames, 1.0)


def _slowest(Y: Floats, band: float) -> Floats:
    return dct(Y, axis=0, norm="ortho")[: max(ceil(band * len(Y)), _FEWEST)]


def _whitened(spectra: Floats) -> Floats:
    """Level the typical column's spectrum, so that noise that is smooth in time adds no rank."""
    bands = np.array_split(spectra, max(min(len(spectra) // _FEWEST, _MOST_BANDS), 1))
    levels = np.sqrt([np.median(np.mean(band**2, axis=0)) for band in bands])
    levels = np.maximum(levels / max(levels.mean(), _NEGLIGIBLE), _NEGLIGIBLE)
    return np.vstack([band / level for band, level in zip(bands, levels, strict=True)])


def _regress(patch: Patch, scores: Floats) -> tuple[Floats, Floats, bool]:
    """The group lasso on unit noise. Returns B, turned so that its fit U is orthonormal, and U."""
    n, rank = scores.shape
    if rank == 0:
        return scores, scores, True
    gamma = retention(patch.decay_frames)
    lam = universal_penalty(1.0, 1, n, rank) * column_norm(gamma)
    B, converged = regress_on_spikes(
        scores, gamma, lam, patch.covariates, tol=_TOL, max_iter=_MAX_ITER
    )
    fit = without(patch.covariates, convolve(B, gamma))
    U, norms, turn = np.linalg.svd(fit, full_matrices=False)
    kept = norms > _NEGLIGIBLE * norms[0]
    return B @ (turn[kept].T / norms[kept]), U[:, kept], converged


def _screened_projection(patch: Patch, U: Floats, sigma: float) -> Floats:
    """Uᵀ Y / σ as images, zero except where a pixel is significant alone or with its neighbours."""
    (n, rank), diameter = U.shape, patch.diameter
    images = np.tensordot(U.T.astype(np.float32), patch.Y, 1).astype(float) / sigma
    threshold = projection_threshold(1.0, rank, n, patch.noise.size)
    seen = np.sum(images**2, axis=0) >= threshold
    for scale in (diameter, 3 * diameter):
        energy = np.sum((smooth(images, scale) / smoothed_noise(scale)) ** 2, axis=0)
        seen |= smooth((energy >= threshold).astype(float), scale) > 0.01
    return images * seen
