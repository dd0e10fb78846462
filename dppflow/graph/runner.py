"""The few operations in which every fit is written, done here in the calling thread.

``DaskRunner`` does the same on a scheduler. Functions given to a runner are pure, and defined at
the top level of a module. A handle stands for a value that lives where the tasks run. It may be
passed as an argument, alone or inside a list, and the function then receives the value.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from dppflow.core.arrays import Mask
from dppflow.errors import DataError
from dppflow.graph.totals import Parts, Totals, accumulate

T = TypeVar("T")
Handle = Any

BLOCK_CELLS = 2**21  # 16 MB as float64


def cuts(length: int, across: int) -> Iterator[slice]:
    """Cut an axis into blocks of about ``BLOCK_CELLS``, the other axis having ``across`` cells."""
    step = max(BLOCK_CELLS // max(across, 1), 1)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def size_text(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


class Runner:
    """Runs everything at once on NumPy arrays, with no scheduler."""

    memory: float = np.inf  # bytes that one task may use

    def require(self, size: float, what: str) -> None:
        """Refuse ``what``, which needs ``size`` bytes in one task, if no task can have them."""
        if size > self.memory:
            raise DataError(
                f"{what} needs {size_text(size)} of memory, and a task can have "
                f"{size_text(self.memory)}. Give each worker more memory, or fit a part of the data."
            )

    def share(self, value: Any) -> Handle:
        """Send a value to the workers once, for many tasks to use."""
        return value

    def keep(self, function: Callable[..., Any], *args: Any) -> Handle:
        """Compute a value once, when a task first needs it, and leave it on the workers."""
        return function(*args)

    def whole(self, matrix: Any) -> Handle:
        """Assemble a matrix on a worker, in its stored type."""
        return matrix

    def map(
        self, label: str, function: Callable[..., T], calls: Sequence[tuple[Any, ...]]
    ) -> list[T]:
        """Make independent calls, and bring their results back."""
        return [function(*args) for args in calls]

    def sweep_columns(
        self,
        label: str,
        matrix: Any,
        step: Callable[..., Parts],
        *args: Any,
        only: Mask | None = None,
    ) -> Totals:
        """Read a matrix once, adding up ``step(block, columns, *args)`` over blocks of columns.

        A block has every row, and is the slice ``columns`` of the matrix in its stored type;
        ``step`` must not change it. Blocks with no column in ``only`` are not read.
        """
        totals: Totals = {}
        for columns in cuts(matrix.shape[1], matrix.shape[0]):
            if only is None or only[columns].any():
                accumulate(totals, step(matrix[:, columns], columns, *args))
        return totals

    def sweep_rows(
        self, label: str, matrices: Sequence[Any], step: Callable[..., Parts], *args: Any
    ) -> Totals:
        """Read matrices once, adding up ``step(blocks, rows, *args)`` over blocks of rows."""
        totals: Totals = {}
        width = sum(matrix.shape[1] for matrix in matrices)
        for rows in cuts(matrices[0].shape[0], width // 4):
            accumulate(totals, step([matrix[rows] for matrix in matrices], rows, *args))
        return totals
