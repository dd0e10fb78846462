"""The predictors as the solver holds them, with what repeated solves can share."""

from dataclasses import dataclass
from threading import Lock
from typing import Any

import numpy as np

from dppflow.core.arrays import Floats, Indices

_SAME = 1e-12  # columns this close, relative to their norm, differ only by rounding
_CACHED_VALUES = 2**16  # of X, that a processor's cache holds while they are used


@dataclass(frozen=True)
class Solution:
    """The non-zero rows of B: their sorted positions, and their values."""

    rows: Indices
    values: Floats
    converged: bool = True


class Design:
    """X, which must not change afterwards. Threads may share it; its caches are not pickled.

    Columns that are equal up to sign count as one predictor, which the first of them stands for.
    """

    def __init__(self, X: Floats) -> None:
        self.X = np.require(X, np.float64, ["F_CONTIGUOUS", "ALIGNED"])
        self.squares = np.vecdot(self.X.T, self.X.T)
        self._leaders, self._signs = _find_copies(self.X.T, self.squares)
        self.copies = np.bincount(self._leaders, minlength=len(self.squares)) * (self.squares > 0)
        self.distinct = np.flatnonzero(self.copies)
        self._has_copies = bool(self.copies.max(initial=0) > 1)
        self._gram = _GramCache(self.X.T)
        self._latest: tuple[Floats, Floats] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Design, (self.X,)

    def largest_penalty(self, Y: Floats) -> float:
        """The smallest λ at which B = 0."""
        products = self.products(np.ascontiguousarray(Y.T, dtype=np.float64))
        return float(np.sqrt(np.vecdot(products, products).max(initial=0.0)))

    def times(self, solution: Solution) -> Floats:
        """X B."""
        return self.X[:, solution.rows] @ solution.values

    def products(self, R: Floats, rows: Indices | None = None) -> Floats:
        """x_jᵀ Rᵀ for the given predictors, or for all. R has a row for each response.

        The latest answer for all is kept, as a solve on a path starts where the last one ended.
        """
        if rows is not None:
            return _thin_product(self.X.T, rows, R)
        latest = self._latest
        if latest is None or latest[0].shape != R.shape or (latest[0] != R).any():
            self._latest = latest = R.copy(), _thin_product(self.X.T, None, R)
        return latest[1]

    def gram(self, rows: Indices) -> Floats:
        """The inner products of the given predictors, of which there are at most n."""
        return self._gram.block(rows)

    def merge(self, solution: Solution) -> tuple[Indices, Floats]:
        """Give each distinct predictor the coefficients of all its copies."""
        rows, values = solution.rows, np.ascontiguousarray(solution.values, dtype=np.float64)
        if self._has_copies:
            signed = values * self._signs[rows, None]
            rows, places = np.unique(self._leaders[rows], return_inverse=True)
            values = np.zeros((len(rows), values.shape[1]))
            np.add.at(values, places, signed)
        if len(self.distinct) < len(self.copies):
            kept = self.copies[rows] > 0
            rows, values = rows[kept], values[kept]
        return rows, values

    def share(self, rows: Indices, values: Floats, converged: bool) -> Solution:
        """Split the coefficients of distinct predictors evenly between their copies."""
        if not self._has_copies:
            return Solution(rows, values, converged)
        places = np.full(len(self.copies), -1)
        places[rows] = np.arange(len(rows))
        rows = np.flatnonzero(places[self._leaders] >= 0)
        leaders = self._leaders[rows]
        shares = self._signs[rows] / self.copies[leaders]
        return Solution(rows, values[places[leaders]] * shares[:, None], converged)


def _thin_product(columns: Floats, rows: Indices | None, R: Floats) -> Floats:
    """columns[rows] @ Rᵀ. With few responses BLAS is twice as fast on pieces that stay in cache."""
    count = len(columns if rows is None else rows)
    step = max(_CACHED_VALUES // max(columns.shape[1], 1), 16 * (len(R) // 8 + 1))
    products = np.empty((count, len(R)))
    for start in range(0, count, step):
        piece = slice(start, start + step)
        np.dot(columns[piece if rows is None else rows[piece]], R.T, out=products[piece])
    return products


def _find_copies(columns: Floats, squares: Floats) -> tuple[Indices, Floats]:
    """For each column, the first that equals it up to sign, and that sign.

    Copies have the same projection on any direction, so only neighbours in that order are compared.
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
    """Inner products of the columns asked for so far, in no more memory than X takes."""

    def __init__(self, columns: Floats) -> None:
        self._columns = columns
        self._limit = min(len(columns), int(np.sqrt(columns.size)))
        self._places = np.full(len(columns), -1)
        self._held = np.empty(0, dtype=np.intp)
        self._products = np.empty((0, 0))
        self._lock = Lock()

    def block(self, rows: Indices) -> Floats:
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
