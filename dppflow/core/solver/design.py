"""The predictors as the solver holds them, with what repeated solves can share."""

from dataclasses import dataclass
from threading import Lock
from typing import Any

import numpy as np

from dppflow.core.arrays import Floats, Indices

_SAME = 1e-12  # columns this close, relative to their norm, differ only by rounding
_SMALL = 2**12
_STREAMS = 16
_IN_PLACE = 10**6  # multiplications up to which OpenBLAS does not repack
_CACHED_VALUES = 2**15  # of X, that a processor's cache holds while they are used


@dataclass(frozen=True)
class Solution:
    """The non-zero rows of B: their sorted positions, and their values."""

    rows: Indices
    values: Floats
    converged: bool = True

    @classmethod
    def empty(cls, rank: int) -> "Solution":
        return cls(np.zeros(0, dtype=np.intp), np.zeros((0, rank)))


class Design:
    """X, which must not change afterwards. Threads may share it; its caches are not pickled.

    The solver sees only ``columns``: one row for each set of ``duplicates``, equal up to sign,
    and none for a column of zeros.
    """

    def __init__(self, X: Floats) -> None:
        self.X = np.asfortranarray(X, dtype=np.float64)
        self.squares = np.vecdot(self.X.T, self.X.T)
        self.finite = bool(np.isfinite(self.squares).all())
        leaders, self._signs = find_duplicates(self.X.T, self.squares)
        duplicates = np.bincount(leaders, minlength=len(leaders)) * (self.squares != 0)
        distinct = duplicates.nonzero()[0]
        self._reduced = len(distinct) < len(duplicates)
        self._places = np.where(self.squares != 0, distinct.searchsorted(leaders), -1)
        self.columns = self.X.T[distinct] if self._reduced else self.X.T
        self.column_squares, self.duplicates = self.squares[distinct], duplicates[distinct]
        # With so few values, a call costs more than any arithmetic that it could save.
        self.small = self.columns.size <= _SMALL
        self.gram = _GramCache(self.columns, self.small)
        self._latest: tuple[Floats, Floats] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Design, (self.X,)

    def largest_penalty(self, Y: Floats) -> float:
        """The smallest λ at which B = 0."""
        products = self.products(np.ascontiguousarray(Y.T, dtype=np.float64))
        return float(np.sqrt(np.vecdot(products, products).max(initial=0.0)))

    def times(self, solution: Solution) -> Floats:
        """X B."""
        return _combine(self.X.T, solution.rows, solution.values).T

    def residual(self, targets: Floats, B: Floats, active: Indices) -> Floats:
        """``targets - B.T @ columns``, where only the active rows of B are not zero."""
        if self.small:
            return targets - B.T.dot(self.columns)
        return targets - _combine(self.columns, active, B.take(active, axis=0))

    def products(self, R: Floats) -> Floats:
        """``columns @ R.T``, not to be changed.

        The latest answer is kept, as a solve on a path starts where the last one ended.
        """
        if self.small:
            return self.columns.dot(R.T)
        latest = self._latest
        if latest is None or latest[0].shape != R.shape or (latest[0] != R).any():
            self._latest = latest = R.copy(), _thin_product(self.columns, R)
        return latest[1]

    def some_products(self, R: Floats, rows: Indices) -> Floats:
        """``columns[rows] @ R.T``."""
        right, pieces = R.T.copy(), (rows[part] for part in _parts(rows, R.shape[1]))
        return np.concatenate([self.columns.take(part, axis=0) @ right for part in pieces])

    def merge(self, solution: Solution) -> tuple[Floats, Indices]:
        """B with a row for each of ``columns``, summed over duplicates; and its non-zero rows."""
        B = np.zeros((len(self.columns), solution.values.shape[1]))
        if not self._reduced:
            B[solution.rows] = solution.values
            return B, solution.rows[np.vecdot(solution.values, solution.values) != 0]
        if B.size:
            places = self._places[solution.rows]
            cells = places[:, None] * B.shape[1] + np.arange(B.shape[1])
            signed = solution.values * (self._signs[solution.rows] * (places >= 0))[:, None]
            np.add.at(B.ravel(), cells.ravel(), signed.ravel())
        return B, np.vecdot(B, B).nonzero()[0]

    def share(self, B: Floats, active: Indices, converged: bool) -> Solution:
        """Split the sorted non-zero rows of B evenly between the duplicates of their columns."""
        if not self._reduced:
            return Solution(active, B.take(active, axis=0), converged)
        chosen = np.zeros(len(B) + 1, dtype=bool)  # the last place is that of zero columns
        chosen[active] = True
        rows = chosen[self._places].nonzero()[0]
        places = self._places[rows]
        shares = self._signs[rows] / self.duplicates[places]
        return Solution(rows, B[places] * shares[:, None], converged)


def _combine(columns: Floats, rows: Indices, values: Floats) -> Floats:
    """``values.T @ columns[rows]``, without a large copy."""
    if len(rows) * columns.shape[1] <= _CACHED_VALUES:
        return values.T @ columns.take(rows, axis=0)
    total = np.zeros((values.shape[1], columns.shape[1]))
    for part in _parts(rows, columns.shape[1]):
        total += values[part].T @ columns.take(rows[part], axis=0)
    return total


def _parts(rows: Indices, length: int) -> list[slice]:
    step = max(_CACHED_VALUES // max(length, 1), _STREAMS)
    return [slice(start, start + step) for start in range(0, len(rows), step)]


def _thin_product(columns: Floats, R: Floats) -> Floats:
    """``columns @ R.T``, up to three times as fast when R has few rows.

    BLAS repacks a large matrix but reads a few rows in place, and distant rows prefetch best.
    """
    (count, n), width, right = columns.shape, len(R), R.T.copy()
    if columns.size * width <= _IN_PLACE or not 1 < width <= _IN_PLACE // (_STREAMS * n):
        return columns @ right
    products, cut = np.empty((count, width)), count - count % _STREAMS
    np.matmul(
        columns[:cut].reshape(_STREAMS, -1, n).swapaxes(0, 1),
        right,
        out=products[:cut].reshape(_STREAMS, -1, width).swapaxes(0, 1),
    )
    products[cut:] = columns[cut:] @ right
    return products


def find_duplicates(columns: Floats, squares: Floats) -> tuple[Indices, Floats]:
    """For each column (a row here), the first that equals it up to sign, and that sign.

    Duplicates have the same projection on any direction, so only neighbours in it are compared.
    """
    leaders, signs = np.arange(len(columns)), np.ones(len(columns))
    direction = np.sin(np.arange(1.0, columns.shape[1] + 1) ** 2)
    projections = columns @ direction
    order = np.argsort(np.abs(projections))
    order = order[squares[order] > 0]
    reach = _SAME * np.sqrt(squares[order[1:]] * (direction @ direction))
    close = np.diff(np.abs(projections[order])) <= reach
    if not close.any():
        return leaders, signs
    runs = np.concatenate([[0], np.cumsum(~close)])
    by_position = np.lexsort((order, runs))
    order, runs = order[by_position], runs[by_position]
    step = max(_CACHED_VALUES // columns.shape[1], 1)
    while len(order):  # one round, unless different columns have the same projection
        firsts = order[np.searchsorted(runs, runs)]
        unmatched = order != firsts
        others = np.flatnonzero(unmatched)
        for start in range(0, len(others), step):
            here = others[start : start + step]
            own, first = columns[order[here]], columns[firsts[here]]
            sign = np.sign(np.vecdot(own, first))
            own -= sign[:, None] * first
            same = np.vecdot(own, own) <= _SAME**2 * squares[order[here]]
            here = here[same]
            leaders[order[here]], signs[order[here]] = firsts[here], sign[same]
            unmatched[here] = False
        order, runs = order[unmatched], runs[unmatched]
    return leaders, signs


class _GramCache:
    """Inner products of the columns asked for so far, in no more memory than X or 128 KB."""

    def __init__(self, columns: Floats, small: bool) -> None:
        self._columns = columns
        self._limit = min(len(columns), int(np.sqrt(columns.size)))
        self._places = np.full(len(columns), -1)
        self._held = np.empty(0, dtype=np.intp)
        self._products = np.empty((0, 0))
        self._lock = Lock()
        self._whole = columns @ columns.T if small and len(columns) <= 128 else None

    def __call__(self, rows: Indices) -> Floats:
        """The inner products of the given columns, of which there are at most n."""
        if self._whole is not None:
            return self._whole.take(rows, axis=0).take(rows, axis=1)
        with self._lock:
            places = self._places[rows]
            if places.min() < 0:
                self._add(rows)
                places = self._places[rows]
            return self._products.take(places, axis=0).take(places, axis=1)

    def _add(self, rows: Indices) -> None:
        new = rows[self._places[rows] < 0]
        if len(self._held) + len(new) > min(self._limit, 4 * len(rows) + 64):
            self._places[self._held] = -1
            self._held, new = self._held[:0], rows
        old, size = len(self._held), len(self._held) + len(new)
        if size > len(self._products):
            grown = np.empty((min(2 * size, self._limit),) * 2)
            grown[:old, :old] = self._products[:old, :old]
            self._products = grown
        added = self._columns[new]
        across = self._columns[self._held] @ added.T
        self._products[:old, old:size], self._products[old:size, :old] = across, across.T
        self._products[old:size, old:size] = added @ added.T
        self._places[new] = np.arange(old, size)
        self._held = np.concatenate([self._held, new])
