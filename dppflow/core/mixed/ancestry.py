"""Axes of ancestry in a large study, from packed genotypes.

Ancestry correlates markers that are not linked, and LD does not. So the axes are the leading
singular vectors of the correlations between the two halves of the genome. LD is first whitened
away in runs of markers, which does what pruning is for and discards no information.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from dppflow.core.arrays import Floats, Indices
from dppflow.core.bits import Bytes
from dppflow.core.linalg import orthonormal, unit
from dppflow.core.mixed.packed import Genotypes, unpack
from dppflow.core.mixed.sharing import unrelated

_MOST_AXES = 20
_WIDTH = 24  # of the subspace in which they are sought
_RUN = 128  # markers that are whitened together
_RIDGE = 0.1  # on their correlations
_LD_SAMPLES = 4096
_SEARCHED = (
    16_384  # samples in which axes are sought and tried; all of them then refine those found
)
_ROUNDS = 5  # of two multiplications each, so an axis at twice the noise gains 1,000-fold on it
_DEVIATIONS = 4.0  # of the halves' correlation in held-out samples
_WEAKEST = 0.1  # such correlation: below it an axis is over four fifths noise
# Where columns are in no order, LD joins the halves, but moves only the markers' mean χ² with an
# axis. So the median's excess over chance must be a share of the mean's, and beyond its own noise.
_SPREAD = 0.25
_LEAST_EXCESS = 0.5  # four standard errors, with 300 independent markers


@dataclass(frozen=True)
class _Half:
    """Z = (G − mean) W, with W block-diagonal."""

    G: Genotypes
    whitening: Floats  # runs × markers × markers

    def scores(self, V: Floats) -> Floats:
        found = self.G.times(self._whitened(self.whitening, V))
        return found - found.mean(axis=0)

    def loadings(self, T: Floats) -> Floats:
        """An orthonormal basis of Zᵀ T, for centred T."""
        return orthonormal(
            self._whitened(self.whitening.swapaxes(1, 2), self.G.transposed_times(T))
        )

    @staticmethod
    def _whitened(W: Floats, V: Floats) -> Floats:
        return (W @ V.reshape(*W.shape[:2], -1)).reshape(V.shape)


def find_axes(codes: Bytes, chromosomes: Indices) -> Floats:
    """Orthonormal, centred axes. Markers are in the genome's order; unknown chromosomes are −1."""
    n, rng = len(codes), np.random.default_rng(0)
    order, parts = rng.permutation(n)[:_SEARCHED], [codes[:, each] for each in _halves(chromosomes)]
    order = order[unrelated(codes[order])]  # or else a large family would be an axis
    held_out, searched = order[::5], np.delete(order, slice(None, None, 5))
    if not all(part.size for part in parts):
        return np.zeros((n, 0))
    whitenings, deviations = zip(
        *(_whitening(part[order[:_LD_SAMPLES]]) for part in parts), strict=True
    )

    def halves(samples: Indices | slice) -> list[_Half]:
        return [_Half(Genotypes(G[samples]), W) for G, W in zip(parts, whitenings, strict=True)]

    start = rng.standard_normal((4 * parts[0].shape[1], _WIDTH))
    loadings = _iterate(halves(searched), start, _ROUNDS)[0]
    tried = halves(held_out)
    first, second = (unit(half.scores(V))[0] for half, V in zip(tried, loadings, strict=True))
    kept = np.sum(first * second, axis=0) > max(_WEAKEST, _DEVIATIONS / len(held_out) ** 0.5)
    for half, other, deviation in zip(tried, (second, first), deviations, strict=True):
        chi = np.square(half.G.transposed_times(other) / deviation[:, None])[deviation < np.inf]
        typical = np.median(chi, axis=0) / chdtri(1, 0.5)
        kept &= typical - 1 > np.maximum(_SPREAD * (chi.mean(axis=0) - 1), _LEAST_EXCESS)
    if not kept.any():
        return np.zeros((n, 0))
    scores = _iterate(halves(slice(None)), loadings[0][:, kept][:, :_MOST_AXES], 1)[1]
    return np.linalg.qr(scores)[0]


def _halves(chromosomes: Indices) -> tuple[slice, slice]:
    """In bytes: cut between chromosomes if that is fair, or else leave a tenth out between."""
    count, ends = len(chromosomes), np.flatnonzero(np.diff(chromosomes)) + 1
    ends = ends[np.abs(ends - count / 2) < count / 4]
    stop, start = count * 9 // 20, count * 11 // 20
    if len(ends):
        stop = start = ends[np.abs(ends - count / 2).argmin()]
    stop, start, run = stop // 4, -(-start // 4), _RUN // 4
    lengths = [
        each - each % (run if each > run else 4) for each in (stop, max(count // 4 - start, 0))
    ]
    return slice(stop - lengths[0], stop), slice(start, start + lengths[1])


def _whitening(codes: Bytes) -> tuple[Floats, Floats]:
    """W for each run, and each marker's standard deviation, which is infinite if it has none."""
    runs, deviations = [], []
    for start in range(0, codes.shape[1], _RUN // 4):
        doses = unpack(codes[:, start : start + _RUN // 4])
        doses -= doses.mean(axis=0)
        covariance = (doses.T @ doses).astype(float) / len(doses)
        deviation = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
        correlation = covariance / np.outer(deviation, deviation) + _RIDGE * np.eye(len(deviation))
        runs.append(np.linalg.inv(np.linalg.cholesky(correlation)).T / deviation[:, None])
        deviations.append(deviation)
    return np.array(runs), np.concatenate(deviations)


def _iterate(halves: list[_Half], V: Floats, rounds: int) -> tuple[list[Floats], Floats]:
    """Subspace iteration from the first half's V. Return both halves' loadings, and the scores."""
    first, second = halves
    scores = first.scores(V)
    for _ in range(rounds):
        U = second.loadings(scores)
        others = second.scores(U)
        V = first.loadings(others)
        scores = first.scores(V)
    left, _, right = np.linalg.svd(scores.T @ others, full_matrices=False)
    return [V @ left, U @ right.T], scores @ left + others @ right.T
