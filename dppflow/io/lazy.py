"""Arrays on disk as Dask arrays whose tasks can run in any process."""

import math
import re
import socket
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dppflow.core.arrays import BLOCK_CELLS
from dppflow.errors import DataError

FEW_CHUNKS = 1024  # beyond this many, small chunks are read several to a task
MAX_BLOCKS = 5_000_000
MAX_LENGTH = 500_000_000
MAX_CELLS = 10**13
MAX_CHUNK_BYTES = 2**35
_ONLY_READS = re.compile("(original|array|from-zarr|open_dataset|xarray|transpose|getitem|astype)-")


@dataclass(frozen=True)
class Stored:
    """What Dask sees of a stored array. ``fetch`` takes a tuple of slices, and must pickle."""

    fetch: Callable[[tuple[slice, ...]], Any]
    shape: tuple[int, ...]
    dtype: np.dtype
    where: str
    stamp: tuple[str, int, int] | None = None  # see ``_stamp``

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        key = tuple(slice(*part.indices(n)[:2]) for part, n in zip(key, self.shape, strict=True))
        try:
            block = np.asarray(self.fetch(key), dtype=self.dtype)
        except (DataError, MemoryError):
            raise
        except Exception as raised:  # each codec and file library has errors of its own
            error = raised
            while isinstance(error, ExceptionGroup):  # of Zarr's concurrent reads
                error = error.exceptions[0]
            region = ", ".join(f"{part.start}:{part.stop}" for part in key)
            raise DataError(
                f"Cannot read [{region}] of {self.where} ({type(error).__name__}: {error}). "
                "A chunk is corrupt or truncated, or the data cannot be reached from this "
                "process. Restore it, or write it again."
            ) from raised
        here = self.stamp is not None and self.stamp[0] == socket.gethostname()
        if here and _stamp(self.where) != self.stamp:
            raise changed(self.where)
        return block


def _stamp(where: str) -> tuple[str, int, int] | None:
    """A file's size and time, as this machine sees them. Another may hold a copy of its own."""
    with suppress(OSError, ValueError):
        if Path(where).is_file():
            status = Path(where).stat()
            return socket.gethostname(), status.st_size, status.st_mtime_ns
    return None


def changed(name: str) -> DataError:
    """The error for data that would give one pass other values than another."""
    return DataError(
        f"{name} has changed since it was opened. Let its writing finish, and start again."
    )


def lazy_array(stored: Stored, chunks: Sequence[int] | None, version: object) -> Any:
    """Wrap a stored array. ``chunks`` are those on disk; ``version`` changes with the data."""
    check_shape(stored.shape, stored.dtype, stored.where)
    blocks = _coalesce(stored.shape, chunks) if chunks else block_shape(stored.shape)
    size = math.prod(blocks) * stored.dtype.itemsize
    if size > MAX_CHUNK_BYTES:
        raise DataError(
            f"{stored.where} has chunks of {size / 1e9:,.0f} GB, each of which must be read "
            "whole. Write it with smaller chunks."
        )
    return blocked_array(stored, blocks, version)


def blocked_array(stored: Stored, blocks: Any, version: object) -> Any:
    """Wrap a stored array in exactly these blocks."""
    import dask.array as da
    from dask.base import tokenize

    stored = replace(stored, dtype=stored.dtype.newbyteorder("="), stamp=_stamp(stored.where))
    return da.from_array(
        stored,
        chunks=blocks,
        name=f"read-{tokenize(stored.where, stored.shape, str(stored.dtype), blocks, version)}",
        meta=np.empty((0,) * stored.ndim, stored.dtype),
        getitem=_read_block,
        inline_array=True,
    )


def _read_block(stored: Stored, key: tuple[slice, ...], *_: Any, **__: Any) -> np.ndarray:
    """Unlike Dask's own getter, this is never fused with later indexing."""
    return stored[key]


def some_blocks(values: Any) -> Iterator[np.ndarray]:
    """All of a small matrix, or the first, middle and last blocks of a large one.

    Nothing is given where that may cost much, as a user's own graph can.
    """
    if isinstance(values, np.ndarray):
        yield values
        return
    if math.prod(values.chunksize) > 8 * BLOCK_CELLS:
        return
    parts = [values]
    if values.size > 2 * BLOCK_CELLS or values.npartitions > FEW_CHUNKS:
        places = {tuple((count - 1) * half // 2 for count in values.numblocks) for half in range(3)}
        parts = [values.blocks[place] for place in sorted(places)]
    layers = [str(layer) for layer in values.dask.layers]
    distributed = sys.modules.get("distributed")
    here = not (distributed and distributed.futures_of(values))
    ours = any(layer.startswith("read-") for layer in layers)
    if here and (ours or all(map(_ONLY_READS.match, layers))):
        for part in parts:  # a cluster may still be queued
            yield np.asarray(part.compute(scheduler="synchronous"))
    elif ours or values.dtype.kind in "iu":
        yield np.asarray(values.blocks[0, 0])


def check_type(dtype: np.dtype, name: str) -> None:
    if dtype.kind == "c":
        raise DataError(
            f"Complex data not supported: {name} is {dtype}. Pass its real and imaginary parts."
        )
    if dtype.kind not in "biuf":
        raise DataError(f"{name} holds {dtype} values, not numbers. Convert it to numbers.")


def check_shape(shape: Sequence[int], dtype: np.dtype, where: str) -> None:
    """Refuse a shape that no job could handle, before anything is built for it."""
    cells = math.prod(shape)
    longest = max((*shape, cells // max(shape, default=1) if cells else 0))
    if cells > MAX_CELLS or longest > MAX_LENGTH:
        raise DataError(
            f"{where} declares the shape {' × '.join(f'{length:,}' for length in shape)}, which "
            f"needs {cells * dtype.itemsize / 1e9:,.0f} GB. The limits are {MAX_LENGTH:,} along "
            f"an axis and {MAX_CELLS:.0e} values. Check its metadata, or fit a part of it."
        )


def block_shape(shape: Sequence[int], cells: int = BLOCK_CELLS) -> tuple[int, ...]:
    """Blocks of about ``cells`` that suit the passes of a fit, samples being the first axis.

    Few samples give whole columns, a tall and narrow matrix whole rows, and anything else tiles.
    """
    n_samples, rest = max(shape[0], 1), [max(length, 1) for length in shape[1:]]
    width = math.prod(rest)
    side = math.isqrt(cells)
    if n_samples <= 4 * side and (n_samples <= width or width > 4 * side):
        rows = n_samples
    elif width <= 4 * side:
        rows = min(max(cells // width, 1), n_samples)
    else:
        rows = math.ceil(n_samples / math.ceil(n_samples / side))
    room, block = max(cells // rows, 1), []
    for length in reversed(rest):  # whole trailing axes, so that flattening moves nothing
        block.append(min(length, room))
        room = max(room // length, 1)
    return (rows, *reversed(block))


def _coalesce(shape: Sequence[int], chunks: Sequence[int]) -> tuple[int, ...]:
    block = [max(min(chunk, length), 1) for chunk, length in zip(chunks, shape, strict=True)]

    def crowded() -> bool:
        count = math.prod(-(-length // step) for length, step in zip(shape, block, strict=True))
        return count > MAX_BLOCKS or (count > FEW_CHUNKS and 2 * math.prod(block) <= BLOCK_CELLS)

    while crowded():
        open_axes = [axis for axis, length in enumerate(shape) if block[axis] < length]
        axis = min(open_axes, key=lambda axis: shape[axis] / block[axis])
        block[axis] = min(2 * block[axis], shape[axis])
    return tuple(block)
