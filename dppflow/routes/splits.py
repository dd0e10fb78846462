"""Training and held-out rows, and what becomes of them when samples are left out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Indices, Mask
from dppflow.core.wording import counted
from dppflow.errors import DataError
from dppflow.io.problem import Problem

Split = tuple[Indices, Indices]


@dataclass(frozen=True)
class Splits:
    """Pairs of training and held-out rows. ``seed`` is set if they are folds that we dealt."""

    pairs: Sequence[Split] = ()
    seed: int | None = None

    @classmethod
    def shuffled(cls, count: int, problem: Problem, seed: int) -> "Splits":
        """The folds of scikit-learn's shuffled ``KFold``, over the samples or over whole groups."""
        units = sampling_units(problem)
        size = int(units.max()) + 1
        if size < count:
            what = f"n_samples={size}" if problem.groups is None else counted(size, "group")
            raise DataError(f"{count} folds cannot be made of {what}. Use fewer folds (cv, --cv).")
        order = np.random.RandomState(seed % 2**32).permutation(size)
        fold_of = np.empty(size, dtype=np.intp)
        for fold, members in enumerate(np.array_split(order, count)):
            fold_of[members] = fold
        inside = fold_of[units] == np.arange(count)[:, None]
        return cls([(np.flatnonzero(~test), np.flatnonzero(test)) for test in inside], seed)

    def without(self, dropped: Mask, remaining: Problem) -> "Splits":
        """The splits of what remains once some samples are gone. Our own folds are dealt anew."""
        if self.seed is not None:
            return Splits.shuffled(len(self.pairs), remaining, self.seed)
        position = np.cumsum(~dropped) - 1
        moved = [(position[a[~dropped[a]]], position[b[~dropped[b]]]) for a, b in self.pairs]
        moved = [(train, test) for train, test in moved if len(train) and len(test)]
        if self.pairs and not moved:
            raise DataError("No split has samples with a response on both sides. Check cv and Y.")
        return Splits(moved)

    def with_full(self, n: int) -> list[Split]:
        """The pairs, and last the one that trains on all n samples."""
        return [*self.pairs, (np.arange(n), np.arange(0))]


def sampling_units(problem: Problem) -> Indices:
    """Each sample's group, numbered from 0. Without groups, each sample is its own."""
    if problem.groups is None:
        return np.arange(problem.X.shape[0])
    return np.unique(problem.groups, return_inverse=True)[1]
