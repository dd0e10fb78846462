"""A block-diagonal matrix over the samples, which is the one form behind every kinship.

Unrelated samples have no block, a family is a small one, and a dense matrix is a single block.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import eigh, lapack
from scipy.sparse.csgraph import connected_components

from dppflow.core.arrays import Floats, Indices, Mask


@dataclass(frozen=True)
class Blockwise:
    """Blocks of one size are stacked: ``rows`` are count × size, ``blocks`` count × size × size."""

    diagonal: Floats  # counts only for the samples in no block
    rows: tuple[Indices, ...] = ()
    blocks: tuple[Floats, ...] = ()

    @classmethod
    def of(cls, matrix: Any) -> "Blockwise":
        """From a symmetric array, dense or sparse."""
        n, diagonal = matrix.shape[0], np.array(matrix.diagonal(), dtype=float)
        if not sparse.issparse(matrix) and np.count_nonzero(matrix[0]) > n / 2:
            return cls(diagonal, (np.arange(n)[None],), (np.asarray(matrix, dtype=float)[None],))
        entries = sparse.coo_array(matrix)
        entries.eliminate_zeros()
        family = connected_components(entries, directed=False)[1]
        sizes, order = np.bincount(family)[family], np.argsort(family, kind="stable")
        rows, blocks, place = [], [], np.zeros(n, dtype=np.intp)
        for size in np.unique(sizes[sizes > 1]):
            members = order[sizes[order] == size]
            place[members] = np.arange(len(members))
            inside = sizes[entries.row] == size
            stack = np.zeros((len(members), size))
            stack[place[entries.row[inside]], place[entries.col[inside]] % size] = entries.data[
                inside
            ]
            rows.append(members.reshape(-1, size))
            blocks.append(stack.reshape(-1, size, size))
        return cls(diagonal, tuple(rows), tuple(blocks))

    def __len__(self) -> int:
        return len(self.diagonal)

    def __iter__(self) -> Iterator[tuple[Indices, Floats]]:
        return zip(self.rows, self.blocks, strict=True)

    @property
    def dense(self) -> bool:
        return bool(self.rows) and self.rows[0].shape[1] == len(self)

    @property
    def related(self) -> Mask:
        """The samples that are in a block."""
        inside = np.zeros(len(self), dtype=bool)
        for rows in self.rows:
            inside[rows] = True
        return inside

    def times(self, M: NDArray[Any], transposed: bool = False) -> NDArray[Any]:
        """The product with columns, in their own precision."""
        dtype = np.float32 if M.dtype == np.float32 else np.float64
        if self.dense:
            block = self.blocks[0][0].astype(dtype, copy=False)
            return (block.T if transposed else block) @ M
        columns = M[:, None] if M.ndim == 1 else M
        product = columns * self.diagonal.astype(dtype)[:, None]
        for rows, blocks in self:
            blocks = blocks.astype(dtype, copy=False)
            product[rows] = (blocks.swapaxes(1, 2) if transposed else blocks) @ columns[rows]
        return product.reshape(M.shape)

    def among(self, kept: Mask) -> "Blockwise":
        """The rows and columns of some samples."""
        number, diagonal = np.cumsum(kept) - 1, self.diagonal.copy()
        new_rows, new_blocks = [], []
        for rows, blocks in self:
            diagonal[rows] = blocks.diagonal(axis1=1, axis2=2)
            counts = kept[rows].sum(axis=1)
            for size in np.unique(counts[counts > 1]):
                which = np.flatnonzero(counts == size)
                at = np.nonzero(kept[rows[which]])[1].reshape(-1, size)
                new_rows.append(number[rows[which[:, None], at]])
                new_blocks.append(blocks[which[:, None, None], at[:, :, None], at[:, None, :]])
        return Blockwise(diagonal[kept], tuple(new_rows), tuple(new_blocks))

    def eigen(self) -> tuple[Floats, "Blockwise"]:
        """The eigenvalues and eigenvectors. Those of a block take the places of its samples."""
        values, vectors = self.diagonal.copy(), []
        for rows, blocks in self:
            if len(blocks) == 1:
                values[rows[0]], found = eigh(blocks[0], driver="evd", check_finite=False)
            else:
                values[rows], found = np.linalg.eigh(blocks)
            vectors.append(found.reshape(blocks.shape))
        return values, Blockwise(np.ones(len(self)), self.rows, tuple(vectors))

    def whitening(self, scale: float, added: Floats) -> "Blockwise":
        """R such that R Rᵀ is the inverse of ``scale`` times this plus a diagonal."""
        factors = []
        for rows, blocks in self:
            total, at = scale * blocks, np.arange(rows.shape[1])
            total[:, at, at] += added[rows]
            lower = np.linalg.cholesky(total)
            if len(lower) == 1:
                factors.append(lapack.dtrtri(lower[0].T, overwrite_c=True)[0][None])
            else:
                factors.append(np.linalg.inv(lower).swapaxes(1, 2))
        return Blockwise((scale * self.diagonal + added) ** -0.5, self.rows, tuple(factors))

    def row_squares(self) -> Floats:
        """Each row's sum of squares."""
        found = np.square(self.diagonal)
        for rows, blocks in self:
            found[rows] = np.einsum("fij,fij->fi", blocks, blocks)
        return found
