"""Close relatives as a sparse kinship, in families of bounded size.

A pair's relationship is the correlation of their doses, less the part along the frequencies and
along each axis of ancestry: 1 for twins, a half in the first degree, a quarter in the second.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.special import ndtri

from dppflow.core.arrays import Floats, Indices
from dppflow.core.bits import Bytes, Words
from dppflow.core.linalg import orthonormal
from dppflow.core.mixed import sharing
from dppflow.core.mixed.packed import Genotypes, dots

LARGEST_FAMILY = 128  # so that the blocks never take over 1 kB a sample
# Standard deviations of strangers. Normal noise would need 5.5 to mislink one sample in a hundred
# of 500,000; shared haplotypes make the tail longer.
_DEVIATIONS = 7.0
_GROUPS = 32  # of like ancestry, in each of which an allele may be common
_LEAST_CALLED = 0.25  # a sample with fewer calls is given no relatives


@dataclass(frozen=True)
class Comparison:
    """What it takes to compare any two samples."""

    codes: Bytes
    scores: Floats  # samples × directions among the markers that are left out
    scales: Floats  # one over the norm of what remains
    called: Floats  # the share of markers; the others were filled in at random
    tiles: Words
    ranking: Indices  # the markers, by the highest frequency that any ancestry has

    @classmethod
    def of(cls, codes: Bytes, axes: Floats, called: Floats) -> "Comparison":
        G, n = Genotypes(codes), len(codes)
        basis = np.column_stack([np.full(n, n**-0.5), axes])
        loadings = G.transposed_times(basis)
        scores = G.times(orthonormal(loadings))
        del G
        whole = dots(codes, np.arange(n), np.arange(n))
        left = whole - np.einsum("ij,ij->i", scores, scores)
        usable = (left > 1e-3 * whole) & (called >= _LEAST_CALLED)
        ranking = np.argsort((_centres(basis) @ loadings.T).max(axis=0), kind="stable")
        scales = np.where(usable, left, np.inf) ** -0.5
        tiles = sharing.carriers_by_tile(codes)
        return cls(codes, scores, scales, called, tiles, ranking)

    def correlations(self, first: Indices, second: Indices) -> Floats:
        shared = np.zeros(len(first))
        for column in self.scores.T:
            shared += column[first] * column[second]
        return (dots(self.codes, first, second) - shared) * self.scales[first] * self.scales[second]

    def least(self) -> float:
        """The least relationship that stands out from strangers', and is of the third degree."""
        usable = np.flatnonzero(self.scales)
        if not len(usable):
            return np.inf
        pairs = np.random.default_rng(0).choice(usable, (2, 20_000))
        middle, high = np.quantile(self.correlations(*pairs), [0.5, 0.9])
        return max(sharing.THIRD_DEGREE, float(middle + _DEVIATIONS * (high - middle) / ndtri(0.9)))

    def links(self, samples: slice, least: float) -> Indices:
        """Pairs × 2: one of these samples, and an earlier relative."""
        pairs = sharing.candidates(self.codes, self.tiles, samples, self.ranking)
        return np.column_stack(pairs)[self.correlations(*pairs) >= least]

    def families(self, links: Indices) -> tuple[list[list[int]], int]:
        """Join the closest first. Also count the links that would have made a family too large."""
        joined, cut = DisjointSet(np.unique(links).tolist()), 0
        for one, other in links[np.argsort(-self.correlations(*links.T), kind="stable")].tolist():
            if joined.subset_size(one) + joined.subset_size(other) <= LARGEST_FAMILY:
                joined.merge(one, other)
            cut += not joined.connected(one, other)
        return [sorted(each) for each in joined.subsets() if len(each) > 1], cut

    def kinship(self, families: list[list[int]]) -> sparse.csr_array:
        """Every pair within a family, so that its block is positive semidefinite."""
        n = len(self.codes)
        alone = np.setdiff1d(np.arange(n), [sample for each in families for sample in each])
        entries = [(np.ones(len(alone)), alone, alone)]
        for size in sorted({len(each) for each in families}):
            members = np.array([each for each in families if len(each) == size])
            rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None, :])
            blocks, (i, j) = np.ones(rows.shape), np.triu_indices(size, 1)
            first, second = members[:, i].ravel(), members[:, j].ravel()
            values = self.correlations(first, second) / (self.called[first] * self.called[second])
            blocks[:, i, j] = blocks[:, j, i] = values.reshape(len(members), -1)
            # The allowance for missing calls can take a block just past semidefinite.
            excess = np.maximum(-np.linalg.eigvalsh(blocks)[:, :1, None], 0)
            blocks = (blocks + excess * np.eye(size)) / (1 + excess)
            entries.append((blocks.ravel(), rows.ravel(), columns.ravel()))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(n, n))


def _centres(basis: Floats) -> Floats:
    """Of groups that cover the samples, each begun at the farthest from those before."""
    groups, nearest, at = np.zeros(len(basis), np.intp), np.full(len(basis), np.inf), 0
    for number in range(_GROUPS if basis.shape[1] > 1 else 1):
        distances = np.square(basis - basis[at]).sum(axis=1)
        groups[distances < nearest] = number
        nearest = np.minimum(nearest, distances)
        at = int(nearest.argmax())
    return np.array([basis[groups == each].mean(axis=0) for each in np.unique(groups)])
