"""A runner whose passes are Dask graphs."""

import hashlib
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import DataNode
from numpy.typing import NDArray

from dppflow.core.arrays import Mask
from dppflow.errors import DataError
from dppflow.runners.dask.chunks import Chunked, Piece, Reading, Region
from dppflow.runners.dask.scratch import ELSEWHERE, Layout, Retiled, Scratch
from dppflow.runners.dask.sweeps import Plan, inputs_of, leaving, plan_sweep, read_piece, split
from dppflow.runners.dask.tasks import Deferred, Graph, Key, Sized, handles_in, new_name, task
from dppflow.runners.dask.threads import Executor
from dppflow.runners.resources import size_text
from dppflow.runners.serial import Handle, Runner, T, block_length, column_height, cuts, row_width
from dppflow.runners.totals import Parts, Totals, accumulate

LARGEST_STRIP = 2**29  # bytes; thicker strips are too few to keep many threads busy
LARGEST_TILE = 2**27  # bytes
_HASHED_CELLS = 2**22  # part of the format of checkpoints
_CHUNK_COPIES = 2.5  # reading holds a chunk as stored, as decoded and as returned
_HEAVY = 2**24  # bytes of a value that tasks should go to
_LIGHT = 10_000  # bytes of an argument that every task may carry
_SOURCES = 6  # matrices whose graphs and temporary copies are remembered


@dataclass(frozen=True, eq=False)
class _Source:
    matrix: Any  # kept, as its id and its futures must stay valid
    parts: Chunked | Retiled
    held: Any = None

    def close(self) -> None:
        if isinstance(self.parts, Retiled):
            self.parts.scratch.close()


class DaskRunner(Runner):
    """Runs on an executor: threads of this process, or a cluster."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._sources: dict[Hashable, _Source] = {}
        self._lasting: set[_Source] = set()
        self._required = 0.0

    @property
    def memory(self) -> float:
        return self._executor.memory

    def require(self, size: float, what: str) -> None:
        self._executor.require(size, what)
        self._required = max(self._required, size)

    def close(self) -> None:
        sources, self._sources, self._lasting = {*self._sources.values(), *self._lasting}, {}, set()
        for source in sources:
            source.close()

    def share(self, value: Any) -> Handle:
        key = new_name("share")
        heavy = self._executor.remote and Sized(value).__sizeof__() > _HEAVY
        return Deferred(key, {key: DataNode(key, Sized(value))}, heavy=heavy)

    def keep(self, function: Callable[..., Any], *args: Any) -> Handle:
        key = new_name(getattr(function, "__name__", "keep"))
        graph = {key: task(key, function, *args, anywhere=True)}
        return Deferred(key, graph, list(handles_in(args)), heavy=True)

    def whole(self, matrix: Any) -> Handle:
        if isinstance(matrix, np.ndarray) or not matrix.size:
            return self.share(np.asarray(matrix))
        rows, columns = matrix.shape
        self.require(matrix.nbytes, f"Holding a matrix of {rows:,} × {columns:,}")
        chunked = self._chunked(matrix)
        reading = chunked.read([(range(chunked.counts[0]), range(chunked.counts[1]))])
        key = new_name("whole")
        read = task(key, read_piece, reading.pieces[0], *inputs_of(reading.pieces), anywhere=True)
        return Deferred(key, reading.graph | {key: read})

    def map(
        self, label: str, function: Callable[..., T], calls: Sequence[tuple[Any, ...]]
    ) -> list[T]:
        graph, handles = _calls(label, function, calls)
        return self._run(label, Plan(graph, list(graph), list(graph)), handles)

    def map_and_leave(
        self, label: str, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]
    ) -> list[Handle]:
        graph, handles = _calls(label, function, calls)
        return self._run(label, Plan(graph, [], list(graph), list(graph)), handles)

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
        if not matrix.shape[1] or (only is not None and not only.any()):
            return self.left({}, leave)
        source, length = (
            self._source(matrix, 1, len(matrix)),
            block_length(column_height(matrix, wide)),
        )
        return self._sweep(label, [source], 1, length, only, (step, *args), leave)

    def sweep_rows(
        self,
        label: str,
        matrices: Sequence[Any],
        step: Callable[..., Parts],
        *args: Any,
        leave: Collection[Hashable] = (),
    ) -> Totals:
        across = row_width(matrices)
        sources = [self._source(matrix, 0, across) for matrix in matrices]
        return self._sweep(label, sources, 0, block_length(across), None, (step, *args), leave)

    def digest(self, label: str, matrix: Any) -> str:
        if isinstance(matrix, np.ndarray):
            return super().digest(label, matrix)
        tiles = self._chunked(matrix).tiles(1, _HASHED_CELLS)
        return hashlib.sha256(b"".join(self._each_tile(label, tiles, _hash_tile))).hexdigest()

    def _sweep(
        self,
        label: str,
        sources: Sequence[_Source],
        axis: int,
        length: int,
        only: Mask | None,
        call: Sequence[Any],
        leave: Collection[Hashable],
    ) -> Totals:
        readings = [source.parts.strips(axis, length, only) for source in sources]
        call = [arg if any(handles_in([arg])) else self._share_large(arg) for arg in call]
        plan = plan_sweep(label, readings, axis, length, only, call, self._lanes())
        if leave:  # a total that is lost with its worker is made again from the same copy
            self._lasting |= {each for each in sources if isinstance(each.parts, Retiled)}
        totals, *others = self._run(label, leaving(label, plan, leave), handles_in(call))
        while len(others) > len(leave):
            accumulate(totals, others.pop(0).items())
        return totals | dict(zip(leave, others, strict=True))

    def _lanes(self) -> int:
        """Two lanes a thread even out the load, but one's totals wait while the other runs."""
        threads = self._executor.threads
        return threads if threads == 1 or self._required > self.memory / 4 else 2 * threads

    def _share_large(self, value: Any) -> Any:
        large = self._executor.remote and Sized(value).__sizeof__() > _LIGHT
        return self.share(value) if large else value

    def _run(self, label: str, plan: Plan, handles: Iterable[Deferred]) -> list[Any]:
        """The values of the outputs, then handles to what is left."""
        if not (plan.outputs or plan.left):
            return []
        graph = plan.graph | self._linked(label, list(handles))
        results, count = self._executor.run(label, replace(plan, graph=graph)), len(plan.outputs)
        left = zip(plan.left, results[count:], strict=True)
        return [
            *(result.value for result in results[:count]),
            *(Deferred(key, {}, heavy=True, held=held) for key, held in left),
        ]

    def _linked(self, label: str, handles: Sequence[Deferred]) -> Graph:
        """Start computing handles that are new, and give what a graph needs to use them all."""
        graph: Graph = {}
        new: dict[Key, Deferred] = {}
        stack = [handle for handle in reversed(handles) if handle.held is None]
        while stack:
            handle = stack.pop()
            if handle.held is not None:
                graph |= self._executor.link(handle.key, handle.held)
            elif handle.key not in new:
                new[handle.key] = handle
                graph |= handle.graph
                stack += handle.needs
        if new:
            held = self._executor.hold(label, graph, list(new))
            for handle, value in zip(new.values(), held, strict=True):
                handle.held, handle.graph, handle.needs = value, {}, []
        return {k: v for h in handles for k, v in self._executor.link(h.key, h.held).items()}

    def _chunked(self, matrix: Any) -> Chunked:
        chunked = self._remembered(matrix.name, lambda: _Source(matrix, Chunked.from_dask(matrix)))
        assert isinstance(chunked.parts, Chunked)
        rows, columns = chunked.parts.tallest, chunked.parts.widest
        self.require(
            _CHUNK_COPIES * chunked.parts.chunk_bytes, f"Reading a chunk of {rows:,} × {columns:,}"
        )
        return chunked.parts

    def _source(self, matrix: Any, axis: int, across: int) -> _Source:
        if isinstance(matrix, np.ndarray) or not matrix.size:
            key = (id(matrix), axis, across)
            return self._remembered(key, lambda: self._cut(matrix, axis, across))
        return self._remembered((matrix.name, axis), lambda: self._arranged(matrix, axis, across))

    def _cut(self, matrix: Any, axis: int, across: int) -> _Source:
        """An array in memory, which is sent to a cluster only once."""
        parts = list(cuts(matrix.shape[axis], across))
        chunked = Chunked.from_numpy(np.asarray(matrix), axis, parts)
        if not self._executor.remote:
            return _Source(matrix, chunked)
        graph, chunked.graph = chunked.graph, {}
        return _Source(matrix, chunked, self._executor.hold("Sending", graph, list(graph)))

    def _arranged(self, matrix: Any, axis: int, across: int) -> _Source:
        """The matrix itself if its strips are thin enough, or else a temporary copy."""
        chunked = self._chunked(matrix)
        strip = chunked.strip_bytes(axis)
        if strip <= max(min(self.memory / 4, LARGEST_STRIP), chunked.chunk_bytes):
            return _Source(matrix, chunked)
        scratch = Scratch()
        try:
            if self._executor.shares(scratch.folder):
                return _Source(matrix, self._retiled(chunked, axis, across, scratch))
        except BaseException:
            scratch.close()
            raise
        scratch.close()
        if strip <= self.memory / 2:
            return _Source(matrix, chunked)
        raise DataError(
            f"The {chunked.shape[0]:,} × {chunked.shape[1]:,} matrix has chunks of "
            f"{chunked.tallest:,} × {chunked.widest:,}, so reading a whole "
            f"{'column' if axis else 'row'} needs {size_text(strip)}, and the workers share no "
            "folder for a temporary copy. Rechunk it with `dppflow convert IN -o OUT.zarr`, or "
            f"{ELSEWHERE}."
        )

    def _retiled(self, chunked: Chunked, axis: int, across: int, scratch: Scratch) -> Retiled:
        itemsize = chunked.dtype.itemsize
        scratch.require(math.prod(chunked.shape) * itemsize)
        if axis and itemsize == 1:  # genotypes: a wide strip can be cut, but thin ones not joined
            across = column_height(chunked, wide=True)
        layout = Layout(scratch.folder, chunked.dtype, axis, block_length(across))
        tiles = chunked.tiles(axis, int(min(self.memory / 8, LARGEST_TILE)) // itemsize)
        self._each_tile("Rechunking", tiles, layout.write)
        return Retiled(scratch, layout, [piece.region for piece in tiles.pieces])

    def _each_tile(
        self, label: str, tiles: Reading, function: Callable[[NDArray[Any], Region], T]
    ) -> list[T]:
        name, graph, keys = new_name(label), dict(tiles.graph), []
        count = len(tiles.pieces)
        for run in split(count, 16 * self._executor.threads if tiles.streamed else count):
            pieces = tiles.pieces[run.start : run.stop]
            keys.append((name, run.start))
            graph[keys[-1]] = task(
                keys[-1], _on_tiles, function, pieces, *inputs_of(pieces), anywhere=tiles.streamed
            )
        return [item for items in self._run(label, Plan(graph, keys, keys), []) for item in items]

    def _remembered(self, key: Hashable, make: Callable[[], _Source]) -> _Source:
        source = self._sources.pop(key, None) or make()
        self._sources[key] = source
        while len(self._sources) > _SOURCES:
            if (oldest := self._sources.pop(next(iter(self._sources)))) not in self._lasting:
                oldest.close()
        return source


def _calls(
    label: str, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]
) -> tuple[Graph, set[Deferred]]:
    """A task for each call, which goes to its own heavy values; and the handles that they need."""
    handles = [set(handles_in(args)) for args in calls]
    common = set.intersection(*handles) if handles else set()
    name, graph = new_name(label), {}
    for index, (args, own) in enumerate(zip(calls, handles, strict=True)):
        anywhere = not any(handle.heavy for handle in own - common)
        graph[name, index] = task((name, index), function, *args, anywhere=anywhere)
    return graph, set().union(*handles)


def _on_tiles(
    function: Callable[[NDArray[Any], Region], T],
    pieces: Sequence[Piece],
    keys: Sequence[Key],
    values: Sequence[Any],
) -> list[T]:
    given = dict(zip(keys, values, strict=True))
    return [function(piece.read(given), piece.region) for piece in pieces]


def _hash_tile(values: NDArray[Any], region: Region) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(values).data).digest()
