"""LD among variants. A variant is ``width`` columns, orthonormal or zero, after whitening."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dppflow.core.arrays import Floats, Indices
from dppflow.core.finemap.tuning import LINKED


@dataclass(frozen=True)
class LD:
    """The columns' correlations, in blocks along the diagonal, such as chromosomes."""

    blocks: tuple[NDArray[Any], ...]
    width: int = 1

    @cached_property
    def starts(self) -> Indices:
        """Each block's first column, and the number of columns."""
        return np.cumsum([0, *map(len, self.blocks)])

    @cached_property
    def ranks(self) -> Floats:
        """Each variant's degrees of freedom."""
        diagonal = np.concatenate([block.diagonal() for block in self.blocks])
        return np.maximum(diagonal.reshape(-1, self.width).sum(axis=1).round(), 1.0)

    def columns(self, variants: ArrayLike) -> Indices:
        first = np.asarray(variants, dtype=np.intp) * self.width
        return first if self.width == 1 else (first[:, None] + np.arange(self.width)).ravel()

    def rows(self, columns: Indices) -> Floats:
        if len(self.blocks) == 1:
            return self.blocks[0][columns].astype(float, copy=False)
        rows = np.zeros((len(columns), self.starts[-1]))
        homes = self.starts.searchsorted(columns, "right") - 1
        for home in np.unique(homes):
            inside, (start, stop) = homes == home, self.starts[home : home + 2]
            rows[inside, start:stop] = self.blocks[home][columns[inside] - start]
        return rows

    def take(self, variants: Indices) -> "LD":
        """That among some variants, which are in order."""
        columns = self.columns(variants)
        parts = np.split(columns, columns.searchsorted(self.starts[1:-1]))
        blocks = (
            block[np.ix_(part - start, part - start)]
            for block, part, start in zip(self.blocks, parts, self.starts, strict=False)
            if len(part)
        )
        return LD(tuple(blocks), self.width)

    def r2(self, variants: ArrayLike) -> Floats:
        """Of these variants with all: the mean squared canonical correlation."""
        squares = np.square(self.rows(self.columns(variants)))
        if self.width == 1:
            return squares
        sums = squares.reshape(-1, self.width, len(self.ranks), self.width).sum(axis=(1, 3))
        return sums / np.minimum.outer(self.ranks[np.asarray(variants, dtype=np.intp)], self.ranks)

    def region(self, variants: ArrayLike, most: int | None = None) -> Indices:
        """The variants in LD with any of these, in order; on request only the closest."""
        r2 = self.r2(variants).max(axis=0, initial=0.0)
        r2[np.asarray(variants, dtype=np.intp)] = np.inf
        linked = np.flatnonzero(r2 >= LINKED)
        return np.sort(linked[np.argsort(-r2[linked], kind="stable")[:most]])


def block_squares(z: NDArray[Any], width: int) -> NDArray[Any]:
    """Each variant's χ², from the scores of its columns (the first axis)."""
    squares = z * z
    return squares if width == 1 else squares.reshape(-1, width, *z.shape[1:]).sum(axis=1)


def orthonormalised(X: NDArray[Any], width: int, before: Floats) -> tuple[NDArray[Any], Floats]:
    """Whitened columns as variants, and for each the matrix that gives its columns back.

    ``before`` are the columns' sums of squares before the covariates came off them.
    """
    least = 1e-6 * before.reshape(-1, width).max(axis=1, keepdims=True)
    if width == 1:
        values, vectors = np.einsum("ij,ij->j", X, X, dtype=float)[:, None], np.ones((1, 1, 1))
    else:
        blocks = X.T.reshape(-1, width, len(X))
        values, vectors = np.linalg.eigh((blocks @ blocks.transpose(0, 2, 1)).astype(float))
    sizes = np.sqrt(np.where(values > least, values, 0.0))
    inverse = (vectors / np.where(sizes > 0, sizes, np.inf)[:, None]).astype(X.dtype)
    X = (
        X * inverse.ravel()
        if width == 1
        else (inverse.transpose(0, 2, 1) @ blocks).reshape(-1, len(X)).T
    )
    return X, sizes[:, :, None] * vectors.transpose(0, 2, 1)
