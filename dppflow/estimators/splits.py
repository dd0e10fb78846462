"""The ``cv`` option, turned into training and held-out rows."""

from typing import Any

import numpy as np

from dppflow.core.arrays import Indices, Mask
from dppflow.errors import DataError
from dppflow.estimators import options
from dppflow.io.problem import Problem
from dppflow.routes.study import Split


def make_splits(cv: Any, problem: Problem, seed: int) -> list[Split]:
    n, groups = problem.X.shape[0], problem.groups
    if options.is_count(cv):
        return _shuffled(options.whole("cv", cv, 2), n, groups, seed)
    if hasattr(cv, "split") and not isinstance(cv, str):
        # Only a single response in memory can serve a splitter that stratifies.
        y = problem.Y.values[:, 0] if problem.Y.shape[1] == 1 and not problem.Y.lazy else None
        try:
            cv = list(cv.split(np.zeros((n, 1)), y, groups))
        except (ValueError, TypeError) as error:
            raise DataError(f"{type(cv).__name__} cannot split these samples: {error}") from None
    if isinstance(cv, str) or not np.iterable(cv):
        raise DataError(
            f"cv is {cv!r}. Use a number of folds, a scikit-learn splitter, or a list of "
            "(train, test) positions."
        )
    splits = [_checked(split, n, index) for index, split in enumerate(cv)]
    if not splits:
        raise DataError("cv gave no splits. If it is a generator that was used up, pass a list.")
    return splits


def without_rows(splits: list[Split], dropped: Mask) -> list[Split]:
    """The same splits, once some samples are gone."""
    position = np.cumsum(~dropped) - 1
    moved = [(position[a[~dropped[a]]], position[b[~dropped[b]]]) for a, b in splits]
    moved = [(train, test) for train, test in moved if len(train) and len(test)]
    if not moved:
        raise DataError("No split has samples with a response on both sides. Check cv and Y.")
    return moved


def _shuffled(count: int, n: int, groups: Any, seed: int) -> list[Split]:
    """The folds of scikit-learn's shuffled ``KFold``, over the samples or over whole groups."""
    units = np.arange(n) if groups is None else np.unique(groups, return_inverse=True)[1]
    size = int(units.max()) + 1
    if size < count:
        what = f"n_samples={n}" if groups is None else f"{size} group{'s' * (size != 1)}"
        raise DataError(f"{count} folds cannot be made of {what}. Use fewer folds (cv, --cv).")
    order = np.random.RandomState(seed % 2**32).permutation(size)
    fold_of = np.empty(size, dtype=np.intp)
    for fold, members in enumerate(np.array_split(order, count)):
        fold_of[members] = fold
    folds = fold_of[units]
    return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(count)]


def _checked(split: Any, n: int, index: int) -> Split:
    try:
        train, test = (_positions(side, n) for side in split)
    except (ValueError, TypeError, IndexError):
        raise DataError(
            f"Split {index} of cv is not a pair (train, test) of positions among {n:,} samples."
        ) from None
    if not (len(train) and len(test)):
        raise DataError(f"Split {index} of cv has no training or no held-out samples.")
    if len(np.union1d(train, test)) < len(train) + len(test):
        raise DataError(f"Split {index} of cv uses a sample twice. Each may be on one side, once.")
    return train, test


def _positions(side: Any, n: int) -> Indices:
    return np.sort(np.arange(n)[np.asarray(side)]) if len(side) else np.arange(0)
