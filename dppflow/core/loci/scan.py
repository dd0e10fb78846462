"""Every pair of a tile of predictors and responses, reduced while the tile is in cache."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices
from dppflow.core.compiled import kernel
from dppflow.core.loci.noise import unit
from dppflow.core.loci.tails import skew_inflation, skewness

Singles = NDArray[np.float32]

NEAR = 1_000_000  # bases between a marker and a response: the field's usual cis window
UNPLACED = -(2**60)  # the coordinate of a marker with no position; that of a response is twice it
# A marker's statistics are Σ max(z² − τ, 0) over the responses: τ = 4 finds many weak effects,
# and τ = 9 a few strong ones.
WEAK, STRONG = 4.0, 9.0
LEVELS = np.arange(3.0, 8.5, 0.5)  # of |z|, beyond which pairs are counted
_TILE = (512, 2048)  # 4 MB


@dataclass(frozen=True)
class Side:
    """Columns of norm one, stored as rows, and their coordinates along the genome."""

    values: Singles
    coordinates: Indices


def traits_side(traits: Floats) -> Side:
    """Of columns that have no position."""
    values = np.ascontiguousarray(unit(traits)[0].T, np.float32)
    return Side(values, np.full(len(values), 2 * UNPLACED))


@dataclass(frozen=True)
class Tally:
    """What a scan keeps of its pairs. Each z² is ``freedom`` times r², tamed for skew."""

    excess: Floats  # predictors × (WEAK, STRONG)
    largest: Floats  # each predictor's largest z²
    best: Floats  # responses × (anywhere, near): the largest z², if above STRONG
    marker: Indices  # the predictor that has it
    counts: Floats  # of pairs beyond each of LEVELS

    def shared(self, cap: float) -> Floats:
        """``excess`` without each predictor's strongest response, which may be a private effect."""
        top = np.maximum(np.minimum(self.largest, cap)[:, None] - [WEAK, STRONG], 0.0)
        return np.maximum(self.excess - top, 0.0)


def scan(X: Side, Y: Side, freedom: float, cap: float) -> Tally:
    """No response adds more than z² = ``cap`` to a predictor's statistics."""
    p, m = len(X.values), len(Y.values)
    tally = Tally(
        np.zeros((p, 2)),
        np.zeros(p),
        np.zeros((m, 2)),
        np.zeros((m, 2), dtype=np.intp),
        np.zeros(len(LEVELS)),
    )
    height = max(_TILE[0], _TILE[0] * _TILE[1] // max(m, 1) // 4)
    space = np.empty(height * min(_TILE[1], m), dtype=np.float32)
    x_skew, y_skew = skewness(X.values) / np.sqrt(X.values.shape[1]), skewness(Y.values)
    for top in range(0, p, height):
        for left in range(0, m, _TILE[1]):
            x, y = X.values[top : top + height], Y.values[left : left + _TILE[1]]
            tile = np.matmul(x, y.T, out=space[: len(x) * len(y)].reshape(len(x), len(y)))
            _reduce(
                *(tile, tile.view(np.int32), top, left, freedom, cap, X.coordinates, Y.coordinates),
                x_skew,
                y_skew,
                *(tally.excess, tally.largest, tally.best, tally.marker, tally.counts),
            )
    tally.counts[:] = np.cumsum(tally.counts[::-1])[::-1]
    return tally


@kernel
def _reduce(
    tile: Singles,
    bits: NDArray[np.int32],
    top: int,
    left: int,
    freedom: float,
    cap: float,
    x_at: Indices,
    y_at: Indices,
    x_skew: Floats,
    y_skew: Floats,
    excess: Floats,
    largest: Floats,
    best: Floats,
    marker: Indices,
    counts: Floats,
) -> None:
    weak, strong, zero = np.float32(WEAK / freedom), np.float32(STRONG / freedom), np.float32(0)
    peaks = np.zeros(len(tile), dtype=np.int32)  # integers order as sizes do, and vectorise
    for row in range(len(tile)):
        k, r, total = top + row, tile[row], zero
        for j in range(len(r)):
            over = r[j] * r[j] - weak
            total += over if over > zero else zero
        excess[k, 0] += total * freedom
        peak = np.int32(0)
        for j in range(len(r)):
            peak = max(peak, np.int32(bits[row, j] & 0x7FFFFFFF))
        peaks[row] = peak
        largest[k] = max(largest[k], min(freedom * peaks.view(np.float32)[row] ** 2, STRONG))
        for column in range(len(r)):
            if r[column] * r[column] <= strong:
                continue
            j, z = left + column, np.sqrt(freedom) * r[column]
            square = z * z / skew_inflation(z * x_skew[k] * y_skew[j])
            excess[k, 0] -= z * z - max(min(square, cap), WEAK)
            if square <= STRONG:
                continue
            largest[k] = max(largest[k], square)
            excess[k, 1] += min(square, cap) - STRONG
            counts[min(int(2 * (np.sqrt(square) - 3)), len(counts) - 1)] += 1
            for kind in range(1 + (abs(x_at[k] - y_at[j]) <= NEAR)):
                if square > best[j, kind]:
                    best[j, kind], marker[j, kind] = square, k


@dataclass(frozen=True)
class Hits:
    """For each trait, the predictors with the highest scores; by trait, best first."""

    trait: Indices
    marker: Indices
    score: Floats

    @classmethod
    def best(cls, trait: Indices, marker: Indices, score: Floats, limit: int) -> "Hits":
        order = np.lexsort((marker, -score, trait))
        ranks = np.arange(len(order)) - np.searchsorted(trait[order], trait[order])
        kept = order[ranks < limit]
        return cls(trait[kept], marker[kept], score[kept])

    def of(self, trait: int) -> slice:
        return slice(*np.searchsorted(self.trait, [trait, trait + 1]))


def screen(X: Side, Y: Side, freedom: float, floor: float, bonus: float, limit: int) -> Hits:
    """The pairs whose score reaches ``floor``. It is z², plus ``bonus`` for a near pair."""
    found = []
    for left in range(0, len(Y.values), _TILE[0]):
        part = slice(left, left + _TILE[0])
        tile = Y.values[part] @ X.values.T
        trait, marker, score = _hits(
            tile, freedom, floor, bonus, X.coordinates, Y.coordinates[part], limit
        )
        found.append((trait + left, marker, score))
    return Hits(*map(np.concatenate, zip(*found, strict=True)))


@kernel
def _hits(
    tile: Singles,
    freedom: float,
    floor: float,
    bonus: float,
    x_at: Indices,
    y_at: Indices,
    limit: int,
) -> tuple[Indices, Indices, Floats]:
    size = len(tile) * min(limit, tile.shape[1])
    trait, marker, score = np.empty(size, np.intp), np.empty(size, np.intp), np.empty(size)
    columns, scores, count = np.empty(tile.shape[1], np.intp), np.empty(tile.shape[1]), 0
    for j in range(len(tile)):
        found = 0
        for k in range(tile.shape[1]):
            value = freedom * tile[j, k] * tile[j, k] + bonus * (abs(x_at[k] - y_at[j]) <= NEAR)
            if value >= floor and tile[j, k] != 0:
                columns[found], scores[found] = k, value
                found += 1
        for index in np.argsort(-scores[:found], kind="mergesort")[:limit]:
            trait[count], marker[count], score[count] = j, columns[index], scores[index]
            count += 1
    return trait[:count], marker[:count], score[:count]
