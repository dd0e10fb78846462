"""Permutations of the samples that change nothing if X explains nothing, and how to score them.

The first permutation is always the data as they are.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices

Singles = NDArray[np.float32]

BUNDLES = 128
_BATCH_CELLS = 2**19
_LEAST_SPREAD = 1e-4  # of a statistic's logarithm; rounding gives about 1e-6
_TIED = 0.01  # in spreads


@dataclass(frozen=True)
class Permutations:
    """Freedman and Lane's scheme: permute what Z leaves, and take the fit to Z off again."""

    orders: NDArray[np.int16]  # permutations × samples
    basis: Singles  # of Z

    @classmethod
    def draw(
        cls, groups: Indices, basis: Floats, count: int, rng: np.random.Generator
    ) -> "Permutations":
        """Shuffle the samples within each group, and whole groups of the same size."""
        orders = np.tile(np.arange(len(groups), dtype=np.int16), (count + 1, 1))
        by_group, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)[groups]
        for size in np.unique(sizes):
            members = by_group[sizes[by_group] == size].astype(np.int16).reshape(-1, size)
            places = rng.permuted(np.tile(np.arange(len(members)), (count, 1)), axis=1)
            orders[1:, members] = rng.permuted(members[places], axis=2)
        return cls(orders, basis.astype(np.float32))

    def correlations(self, S: Singles, X: Singles) -> Iterator[Singles]:
        """Sᵀ X for batches of permutations: columns of S × permutations × columns of X."""
        for orders in _batches(self.orders, S.shape[1] * max(X.shape)):
            moved = S.T.take(orders.ravel(), axis=1).reshape(-1, len(S))
            left = 1 - np.square(moved @ self.basis).sum(axis=1)
            moved /= np.sqrt(np.maximum(left, 1e-3))[:, None]
            yield (moved @ X).reshape(S.shape[1], len(orders), -1)


@dataclass(frozen=True)
class Flips:
    """For many samples: change the sign of Y in bundles of them. X is multiplied only once."""

    bundles: list[Indices]
    signs: Singles  # permutations × bundles

    @classmethod
    def draw(cls, groups: Indices, count: int, rng: np.random.Generator) -> "Flips":
        """Deal whole groups into bundles at random."""
        bundle_of = (rng.permutation(groups.max() + 1) % BUNDLES)[groups]
        bundles = [np.flatnonzero(bundle_of == each) for each in range(bundle_of.max() + 1)]
        signs = rng.choice(np.array([-1, 1], dtype=np.float32), (count + 1, len(bundles)))
        signs[0] = 1
        return cls(bundles, signs)

    def correlations(self, S: Singles, X: Singles) -> Iterator[Singles]:
        parts = np.stack([S[rows].T @ X[rows] for rows in self.bundles], axis=1)
        for signs in _batches(self.signs, S.shape[1] * X.shape[1]):
            yield signs @ parts


def _batches(rows: NDArray[np.generic], cells_each: int) -> Iterator[NDArray]:
    step = max(_BATCH_CELLS // cells_each, 1)
    return (rows[start : start + step] for start in range(0, len(rows), step))


def component_statistics(correlations: Singles) -> tuple[Floats, Floats]:
    """Sums and maxima over predictors, for each permutation, of a predictor's explained share.

    The share is its squared correlations added over the 1, 2, 4, ... leading components. Its sum
    suits a signal spread over all predictors, the sum of its squares one in several, the
    maximum one in very few.
    """
    sums, maxima = [], []
    share = np.zeros_like(correlations[0])
    for width, component in enumerate(correlations, start=1):
        share += np.square(component)
        if width.bit_count() == 1 or width == len(correlations):
            sums += [share.sum(axis=1), np.square(share).sum(axis=1)]
            maxima.append(share.max(axis=1))
    return np.column_stack(sums).astype(float), np.column_stack(maxima).astype(float)


def combine(statistics: Floats) -> tuple[float, float]:
    """The data's most extreme statistic, in spreads above the median, and its p-value.

    All permutations (rows) are treated alike, so trying many statistics costs no validity.
    """
    logs = np.log(np.maximum(statistics, 1e-30))
    middle, high = np.quantile(logs, [0.5, 0.9], axis=0)
    spread = np.maximum(
        (high - middle) / 1.2816, _LEAST_SPREAD
    )  # the standard deviation, were it normal
    extreme = ((logs - middle) / spread).max(axis=1)
    return float(extreme[0]), float(np.mean(extreme >= extreme[0] - _TIED))
