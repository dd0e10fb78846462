"""The few operations in which every fit is written, done here in the calling thread.

``DaskRunner`` does the same on a scheduler. Functions given to a runner are pure, and defined at
the top level of a module. A handle stands for a value that lives where the tasks run. It may be
passed as an argument, alone or inside a list, and the function then receives the value.

A pass brings its results back, except those that it is told to ``leave``. Those get handles.
"""

import hashlib
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import Any, TypeVar

from dppflow.core.arrays import BLOCK_CELLS, Mask
from dppflow.errors import DataError
from dppflow.runners.progress import tracked
from dppflow.runners.resources import machine_memory, size_text, usable
from dppflow.runners.totals import Parts, Totals, accumulate

T = TypeVar("T")
Handle = Any

_WIDE = 192  # columns, which repay fetching all the traits from memory for their product
_WIDE_BYTES = 2**26


def block_length(across: int) -> int:
    """The length of a block of about ``BLOCK_CELLS``, the other axis having ``across`` cells."""
    return max(BLOCK_CELLS // max(across, 1), 1)


def cuts(length: int, across: int) -> Iterator[slice]:
    """Cut an axis into blocks of about ``BLOCK_CELLS``, the other axis having ``across`` cells."""
    step = block_length(across)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def column_height(matrix: Any, wide: bool) -> int:
    """The height by which blocks of columns are cut."""
    n = matrix.shape[0]
    least = n * matrix.dtype.itemsize * BLOCK_CELLS // _WIDE_BYTES
    return min(n, max(BLOCK_CELLS // _WIDE, least)) if wide else n


def row_width(matrices: Sequence[Any]) -> int:
    """The width by which blocks of rows are cut. They are larger than others, as sums over rows
    are costly to add up."""
    return sum(matrix.shape[1] for matrix in matrices) // 4


def check_memory(size: float, room: float, what: str) -> None:
    """Refuse ``what`` if it needs more than the ``room`` that this machine has."""
    if size > room:
        raise DataError(
            f"{what} needs {size_text(size)} of memory, and this machine can give it "
            f"{size_text(room)}. Use a larger machine, or fit a part of the data."
        )


class Runner:
    """Runs everything at once on NumPy arrays, with no scheduler."""

    @property
    def memory(self) -> float:
        """The bytes that one task may use, counting its arguments."""
        return usable(machine_memory())

    def require(self, size: float, what: str) -> None:
        """Refuse ``what``, which needs ``size`` bytes in one task, if no task can have them."""
        check_memory(size, self.memory, what)

    def close(self) -> None:
        """Give up what was kept between passes."""

    def here(self) -> "Runner":
        """A runner for work that must stay in this process."""
        return Runner()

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
        return [function(*args) for args in tracked(label, calls)]

    def map_and_leave(
        self, label: str, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]
    ) -> list[Handle]:
        """The same, with the results left on the workers."""
        return [self.share(result) for result in self.map(label, function, calls)]

    def sweep_columns(
        self,
        label: str,
        matrix: Any,
        step: Callable[..., Parts],
        *args: Any,
        only: Mask | None = None,
        wide: bool = False,
        leave: Collection[Hashable] = (),
    ) -> Totals:
        """Read a matrix once, adding up ``step(block, columns, *args)`` over blocks of columns.

        A block has every row, and is the slice ``columns`` of the matrix in its stored type;
        ``step`` must not change it. Blocks with no column in ``only`` are not read. A key in
        ``leave`` that no block yields stands for None. ``wide`` gives a tall matrix larger blocks,
        for a step that makes no copy of them in floating point.
        """
        totals: Totals = {}
        for columns in tracked(label, list(cuts(matrix.shape[1], column_height(matrix, wide)))):
            if only is None or only[columns].any():
                accumulate(totals, step(matrix[:, columns], columns, *args))
        return self.left(totals, leave)

    def sweep_rows(
        self,
        label: str,
        matrices: Sequence[Any],
        step: Callable[..., Parts],
        *args: Any,
        leave: Collection[Hashable] = (),
    ) -> Totals:
        """Read matrices once, adding up ``step(blocks, rows, *args)`` over blocks of rows."""
        totals: Totals = {}
        for rows in tracked(label, list(cuts(matrices[0].shape[0], row_width(matrices)))):
            accumulate(totals, step([matrix[rows] for matrix in matrices], rows, *args))
        return self.left(totals, leave)

    def digest(self, label: str, matrix: Any) -> str:
        """Read a matrix once, for a hash that changes with its values."""
        found = hashlib.sha256()
        for rows in tracked(label, list(cuts(*matrix.shape))):
            found.update(matrix[rows].tobytes())
        return found.hexdigest()

    def left(self, totals: Totals, leave: Collection[Hashable]) -> Totals:
        """Totals that are in this process, as a pass told to ``leave`` some would give them."""
        return totals | {key: self.share(totals.get(key)) for key in leave}
