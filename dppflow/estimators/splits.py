"""The ``cv`` option, turned into training and held-out rows."""

from typing import Any

import numpy as np

from dppflow.core.arrays import Indices
from dppflow.errors import DataError
from dppflow.estimators import options
from dppflow.io.problem import Problem
from dppflow.routes.splits import Split, Splits


def make_splits(cv: Any, problem: Problem, seed: int) -> Splits:
    n, groups = problem.X.shape[0], problem.groups
    if options.is_count(cv):
        return Splits.shuffled(options.whole("cv", cv, 2), problem, seed)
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
    return Splits(splits)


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
