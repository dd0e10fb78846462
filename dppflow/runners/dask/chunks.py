"""Rectangles of a chunked matrix, each with the recipe that reads it inside one task.

A task that reads its own chunks holds one at a time, and the scheduler never sees them. That is
possible when no two rectangles need the same work, as with any store. Other arrays (persisted,
shuffled, centred) keep their graph, and the chunks come to our tasks as inputs.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, product
from typing import Any, Protocol

import numpy as np
from dask.task_spec import DataNode, GraphNode
from numpy.typing import NDArray

from dppflow.errors import DataError
from dppflow.runners.dask.internals import graph_of
from dppflow.runners.dask.tasks import Graph, Key, new_name

Region = tuple[slice, slice]  # in cells
Rectangle = tuple[range, range]  # in chunks


class Piece(Protocol):
    """A part of a matrix that a task can read, given the values of the keys ``inputs``."""

    @property
    def region(self) -> Region: ...

    @property
    def inputs(self) -> Sequence[Key]: ...

    def read(self, values: Mapping[Key, Any]) -> NDArray[Any]: ...


@dataclass(frozen=True)
class Reading:
    """Pieces, and the tasks outside them that make their inputs."""

    pieces: Sequence[Piece]
    graph: Graph = field(default_factory=dict)
    streamed: bool = True  # a piece takes no memory until it is read


def shape_of(region: Region) -> tuple[int, int]:
    return region[0].stop - region[0].start, region[1].stop - region[1].start


def within(region: Region, outer: Region) -> Region:
    """A region's place in the array that holds ``outer``."""
    rows, columns = (
        slice(part.start - whole.start, part.stop - whole.start)
        for part, whole in zip(region, outer, strict=True)
    )
    return rows, columns


@dataclass(frozen=True, repr=False)
class _Recipe:
    region: Region
    dtype: np.dtype
    places: dict[Key, Region]  # of the chunks
    nodes: Sequence[tuple[Key, GraphNode]]  # each after those that it needs
    inputs: Sequence[Key]

    def read(self, values: Mapping[Key, Any]) -> NDArray[Any]:
        whole = None
        for key, chunk in self._chunks(values):
            chunk, place = np.asarray(chunk, self.dtype), self.places[key]
            if chunk.shape != shape_of(place):
                raise DataError(
                    f"The Dask array declares the shape {shape_of(place)} for its chunk "
                    f"{key[1:]}, which has {chunk.shape}. Give the array its true chunks."
                )
            if len(self.places) == 1:
                return chunk
            if whole is None:  # in the chunks' own order, as a transposing copy is slow
                whole = np.empty_like(chunk, shape=shape_of(self.region))
            whole[within(place, self.region)] = chunk
        assert whole is not None
        return whole

    def _chunks(self, values: Mapping[Key, Any]) -> Any:
        known = {key: values[key] for key in self.inputs}
        yield from ((key, known[key]) for key in self.inputs if key in self.places)
        uses = Counter(need for _, node in self.nodes for need in node.dependencies)
        for key, node in self.nodes:
            known[key] = node(known)
            if key in self.places:
                yield key, known[key]
            uses.subtract(node.dependencies)
            for done in (key, *node.dependencies):
                if not uses[done]:
                    del known[done]


class Chunked:
    """A matrix as a grid of chunks. A key that ``graph`` lacks is already on the cluster."""

    def __init__(
        self, name: str, chunks: Sequence[Sequence[int]], dtype: np.dtype, graph: Graph
    ) -> None:
        self.name, self.dtype, self.graph = name, dtype, graph
        self.edges = [[0, *accumulate(sizes)] for sizes in chunks]
        self.counts = len(chunks[0]), len(chunks[1])
        self.shape = self.edges[0][-1], self.edges[1][-1]
        self.tallest, self.widest = max(chunks[0]), max(chunks[1])

    @classmethod
    def from_dask(cls, matrix: Any) -> Chunked:
        return cls(matrix.name, matrix.chunks, matrix.dtype, graph_of(matrix))

    @classmethod
    def from_numpy(cls, matrix: NDArray[Any], axis: int, parts: Sequence[slice]) -> Chunked:
        """Cut one axis into views."""
        name, graph = new_name("block"), {}
        for index, part in enumerate(parts):
            key = (name, 0, index) if axis else (name, index, 0)
            graph[key] = DataNode(key, matrix[:, part] if axis else matrix[part])
        chunks = [[length] for length in matrix.shape]
        chunks[axis] = [part.stop - part.start for part in parts]
        return cls(name, chunks, matrix.dtype, dict(graph))

    @property
    def chunk_bytes(self) -> int:
        return self.tallest * self.widest * self.dtype.itemsize

    def strip_bytes(self, axis: int) -> int:
        """The most that must be read to have a whole column (``axis`` 1) or row (0)."""
        thickness = self.widest if axis else self.tallest
        return thickness * self.shape[1 - axis] * self.dtype.itemsize

    def runs(self, axis: int, length: int, only: NDArray[np.bool_] | None = None) -> list[range]:
        """Join neighbouring chunks up to ``length``, leaving out those with nothing in ``only``."""
        edges = self.edges[axis]
        runs: list[range] = []
        for index in range(self.counts[axis]):
            if only is not None and not only[edges[index] : edges[index + 1]].any():
                continue
            if (
                runs
                and runs[-1].stop == index
                and edges[index + 1] - edges[runs[-1].start] <= length
            ):
                runs[-1] = range(runs[-1].start, index + 1)
            else:
                runs.append(range(index, index + 1))
        return runs

    def strips(self, axis: int, length: int, only: NDArray[np.bool_] | None = None) -> Reading:
        """Whole columns (``axis`` 1) or rows (0), about ``length`` at a time."""
        across = range(self.counts[1 - axis])
        runs = self.runs(axis, length, only)
        return self.read([(across, run) if axis else (run, across) for run in runs])

    def tiles(self, axis: int, cells: int) -> Reading:
        """Cover the matrix with rectangles of about ``cells``, growing across ``axis`` first."""
        thickness = self.widest if axis else self.tallest
        across = self.runs(1 - axis, cells // thickness)
        along = self.runs(axis, cells // self.shape[1 - axis])
        return self.read([(b, a) if axis else (a, b) for a in along for b in across])

    def read(self, rectangles: Sequence[Rectangle]) -> Reading:
        places = [self._places(rectangle) for rectangle in rectangles]
        regions = [self._region(rectangle) for rectangle in rectangles]
        needed = self._needed_apart(places)
        if needed is None:
            pieces = [
                _Recipe(region, self.dtype, chunks, (), list(chunks))
                for region, chunks in zip(regions, places, strict=True)
            ]
            keys = self._in_order([key for chunks in places for key in chunks])
            graph = {key: self.graph[key] for key in keys if key in self.graph}
            return Reading(pieces, graph, streamed=False)
        uses = Counter(key for keys in needed for key in keys)
        pieces = [
            _Recipe(
                region,
                self.dtype,
                chunks,
                [(key, self.graph[key]) for key in keys if uses[key] == 1],
                [key for key in keys if uses[key] > 1],
            )
            for region, chunks, keys in zip(regions, places, needed, strict=True)
        ]
        return Reading(pieces, {key: self.graph[key] for key, count in uses.items() if count > 1})

    def _region(self, rectangle: Rectangle) -> Region:
        (down, across), (rows, columns) = self.edges, rectangle
        return (
            slice(down[rows.start], down[rows.stop]),
            slice(across[columns.start], across[columns.stop]),
        )

    def _places(self, rectangle: Rectangle) -> dict[Key, Region]:
        down, across = self.edges
        return {
            (self.name, i, j): (slice(down[i], down[i + 1]), slice(across[j], across[j + 1]))
            for i, j in product(*rectangle)
        }

    def _needed_apart(self, groups: Sequence[Mapping[Key, Any]]) -> list[list[Key]] | None:
        """The keys that each group needs, or None unless they share nothing but constants."""
        needed, taken = [], set()
        for group in groups:
            needed.append(self._in_order(list(group)))
            for key in needed[-1]:
                node = self.graph.get(key)
                if node is None or key in taken or type(node).__module__.startswith("distributed"):
                    return None
                if not isinstance(node, DataNode):
                    taken.add(key)
        return needed

    def _in_order(self, keys: Sequence[Key]) -> list[Key]:
        """Keys with all that they need, depth first."""
        ordered, seen = [], set()
        stack = [(key, False) for key in reversed(keys)]
        while stack:
            key, ready = stack.pop()
            if ready:
                ordered.append(key)
            elif key not in seen:
                seen.add(key)
                stack.append((key, True))
                if key in self.graph:
                    stack.extend((need, False) for need in self.graph[key].dependencies)
        return ordered
