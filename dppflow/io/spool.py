"""Collect a matrix that arrives a few rows at a time, in memory or in a scratch file."""

import uuid
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dppflow.core.arrays import Floats, as_floats
from dppflow.errors import DataError
from dppflow.io.lazy import BLOCK_CELLS

MISSING = -128
SMALL_CELLS = BLOCK_CELLS  # beyond this, small whole numbers such as genotypes are kept as int8


class Spool:
    """With a ``scratch`` folder, the result is lazy and lasts as long as that folder."""

    def __init__(self, width: int, name: str, scratch: Path | None, narrow: bool = True) -> None:
        self.width, self.name, self.narrow = width, name, narrow
        self.file = None if scratch is None else scratch / f"rows-{uuid.uuid4().hex}"
        self.batches: list[np.ndarray] = []
        self.extents: list[tuple[int, int, np.dtype]] = []  # offset, rows, type
        self.size = 0
        self.incomplete = False

    def append(self, rows: Floats) -> None:
        absent = np.isnan(rows)
        self.incomplete |= bool(absent.any())
        batch = narrowed(rows, absent) if self.narrow else np.ascontiguousarray(rows)
        self.extents.append((self.size, len(batch), batch.dtype))
        self.size += batch.nbytes
        if self.file is None:
            self.batches.append(batch)
            if self.size >> 28 != (self.size - batch.nbytes) >> 28:
                check_room(self.size, self.name)
        else:
            with self.file.open("ab") as file:
                file.write(batch.data)

    def finish(self) -> tuple[Any, int | None]:
        """The matrix, and its code for missing values if it is of integers."""
        heights = tuple(height for _, height, _ in self.extents)
        narrow = all(dtype == np.int8 for *_, dtype in self.extents)
        narrow = narrow and sum(heights) * self.width > SMALL_CELLS
        dtype = np.dtype(np.int8 if narrow else np.float64)
        missing = MISSING if narrow and self.incomplete else None
        if self.file is not None:
            import dask.array as da

            graph = {
                (self.file.name, number, 0): (_load, self.file, *extent, self.width, dtype)
                for number, extent in enumerate(self.extents)
            }
            return da.Array(graph, self.file.name, (heights, (self.width,)), dtype), missing
        values = np.empty((sum(heights), self.width), dtype)
        stop = len(values)
        while self.batches:  # each is freed as it is copied
            batch = self.batches.pop()
            values[stop - len(batch) : stop] = _as_type(batch, dtype)
            stop -= len(batch)
        return values, missing


def spooled(
    rows: Iterable[Floats], width: int, name: str, scratch: Path | None, *, narrow: bool = True
) -> tuple[Any, int | None]:
    """Collect single rows."""
    spool, rows = Spool(width, name, scratch, narrow), iter(rows)
    while batch := list(islice(rows, max(BLOCK_CELLS // 4 // width, 1))):
        spool.append(np.array(batch, np.float64))
    return spool.finish()


def check_room(size: int, name: str) -> None:
    """Refuse to hold more bytes than the machine can spare."""
    if size < 2**28:
        return
    import psutil
    from distributed.system import MEMORY_LIMIT

    if size > min(MEMORY_LIMIT / 2, psutil.virtual_memory().available):
        raise DataError(
            f"{name} needs more than {size / 1e9:.1f} GB, which is too much for this machine's "
            "memory. Turn it into Zarr with dppflow convert, and use that."
        )


def narrowed(rows: Floats, absent: np.ndarray) -> np.ndarray:
    """As int8 with ``MISSING``, if that loses nothing."""
    for part, empty in ((rows[:1, :100], absent[:1, :100]), (rows, absent)):
        if not (empty | ((np.abs(part) <= 127) & (part == np.rint(part)))).all():
            return np.ascontiguousarray(rows)
    return np.where(absent, MISSING, rows).astype(np.int8, order="C")


def _as_type(batch: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return batch if batch.dtype == dtype else as_floats(batch, MISSING)


def _load(
    file: Path, offset: int, height: int, stored: np.dtype, width: int, dtype: np.dtype
) -> np.ndarray:
    batch = np.fromfile(file, stored, height * width, offset=offset)
    return _as_type(batch.reshape(height, width), dtype)
