"""The graph of a sweep.

A span is a few blocks, which one task reads and adds up in place. A lane is a chain of spans,
each starting from the totals of the one before. The threads decide the number of lanes, and so
of partial totals, whatever the size of the data. A tree adds the lanes in the blocks' order.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from dask.task_spec import List, TaskRef
from numpy.typing import NDArray

from dppflow.core.arrays import Mask
from dppflow.runners.dask.chunks import Piece, Reading, Region
from dppflow.runners.dask.tasks import Graph, Key, new_name, task
from dppflow.runners.totals import Parts, Totals, accumulate

SPAN_BLOCKS = 16
HELD_BLOCKS = 2  # in a span whose chunks are all in memory before it starts
ROOTS = 4  # partial totals that the client adds up itself


@dataclass(frozen=True)
class Plan:
    """A graph, and its keys: to bring back, whose ends measure progress, and to leave in place."""

    graph: Graph
    outputs: list[Key]
    steps: list[Key]
    left: Sequence[Key] = ()


def inputs_of(pieces: Sequence[Piece]) -> tuple[tuple[Key, ...], List]:
    """The keys that pieces need, and the argument that brings a task their values."""
    keys = tuple(dict.fromkeys(key for piece in pieces for key in piece.inputs))
    return keys, List(*map(TaskRef, keys))


def split(count: int, parts: int) -> list[range]:
    """Cut ``range(count)`` into at most ``parts`` nearly equal runs."""
    parts = max(min(parts, count), 1)
    return [range(a, b) for a, b in pairwise(count * i // parts for i in range(parts + 1)) if a < b]


def plan_sweep(
    label: str,
    readings: Sequence[Reading],
    axis: int,
    length: int,
    only: Mask | None,
    call: Sequence[Any],
    width: int,
) -> Plan:
    """Plan ``step(blocks, part, *args)`` over blocks of at most ``length`` along ``axis``.

    ``call`` is the step and its arguments, and ``width`` the number of lanes. Spans end where the
    pieces of the most coarsely cut matrix do.
    """
    name = new_name(label)
    guide = min(readings, key=lambda reading: len(reading.pieces)).pieces
    blocks = [_blocks(piece.region[axis], length, only) for piece in guide]
    lanes = _lanes(blocks, length, all(reading.streamed for reading in readings), width)
    spans = [
        _Slot(
            (name, number, depth),
            (name, number, depth - 1) if depth else None,
            [block for index in span for block in blocks[index]],
        )
        for number, lane in enumerate(lanes)
        for depth, span in enumerate(lane)
    ]
    graph: Graph = {}
    sources = [_assign(reading, spans, axis, graph) for reading in readings]
    for span, *pieces in zip(spans, *sources, strict=True):
        keys, values = inputs_of([piece for each in pieces for piece in each])
        earlier: Any = {} if span.before is None else TaskRef(span.before)
        anywhere = span.before is None and all(reading.streamed for reading in readings)
        work = _Span(axis, span.blocks, pieces, keys)
        graph[span.key] = task(span.key, work.run, earlier, values, *call, anywhere=anywhere)
    ends = [(name, number, len(lane) - 1) for number, lane in enumerate(lanes)]
    return Plan(graph, _tree(ends, graph), [span.key for span in spans])


def leaving(label: str, plan: Plan, leave: Collection[Hashable]) -> Plan:
    """The same sweep, with some of its totals each added up on a worker and left there."""
    if not leave:
        return plan
    graph, left = dict(plan.graph), []

    def added(function: Callable[..., Any], *args: Any) -> Key:
        key = new_name(label)
        graph[key] = task(key, function, *args)
        return key

    roots = [TaskRef(key) for key in plan.outputs]
    for key in leave:  # taken out first, so that no other total travels with it
        parts = [added(_taken, root, [key], True) for root in roots]
        left.append(added(_sum_of, key, *map(TaskRef, parts)))
    return Plan(graph, [added(_taken, root, leave, False) for root in roots], plan.steps, left)


def _taken(totals: Totals, keys: Collection[Hashable], among: bool) -> Totals:
    return {key: total for key, total in totals.items() if (key in keys) == among}


def _sum_of(key: Hashable, *partials: Totals) -> Any:
    return add_up(*partials).get(key)


def add_up(*partials: Totals) -> Totals:
    """The sum of partial totals, which are left as they are."""
    totals: Totals = {}
    for partial in partials:
        accumulate(totals, partial.items())
    return totals


@dataclass(frozen=True)
class _Slot:
    key: Key
    before: Key | None
    blocks: list[slice]


def _blocks(part: slice, length: int, only: Mask | None) -> list[slice]:
    size = part.stop - part.start
    runs = split(size, math.ceil(size / length))
    blocks = [slice(part.start + run.start, part.start + run.stop) for run in runs]
    return [block for block in blocks if only is None or only[block].any()]


def _lanes(
    blocks: Sequence[Sequence[slice]], length: int, streamed: bool, width: int
) -> list[list[range]]:
    """Group pieces into spans, and spans into lanes."""
    work = sum(block.stop - block.start for each in blocks for block in each) / length
    if not streamed:  # Dask orders the work that makes the chunks best when nothing is chained
        return [[span] for span in split(len(blocks), math.ceil(work / HELD_BLOCKS))]
    lanes = split(len(blocks), width)
    depth = math.ceil(work / max(len(lanes), 1) / SPAN_BLOCKS)
    return [[lane[run.start : run.stop] for run in split(len(lane), depth)] for lane in lanes]


def _assign(reading: Reading, spans: Sequence[_Slot], axis: int, graph: Graph) -> list[list[Piece]]:
    """Give each span its pieces. One that lies in several spans is read by a task of its own."""
    graph |= reading.graph
    starts = [span.blocks[0].start for span in spans]
    stops = [span.blocks[-1].stop for span in spans]
    assigned: list[list[Piece]] = [[] for _ in spans]
    name = new_name("read")
    for index, piece in enumerate(reading.pieces):
        part = piece.region[axis]
        users = range(bisect_right(stops, part.start), bisect_left(starts, part.stop))
        if len(users) > 1 and reading.streamed:
            first, last = spans[users[0]], spans[users[-1]]
            # Waiting for its lane keeps the piece out of memory until it is needed.
            before = first.before if first.key[1] == last.key[1] else None
            after = None if before is None else TaskRef(before)
            key = (name, index)
            graph[key] = task(key, read_piece, piece, *inputs_of([piece]), after)
            piece = _Received(piece.region, [key])
        for user in users:
            assigned[user].append(piece)
    return assigned


def _tree(keys: list[Key], graph: Graph) -> list[Key]:
    while len(keys) > ROOTS:
        name = new_name("add")
        pairs = [keys[start : start + 2] for start in range(0, len(keys), 2)]
        keys = [(name, i) if len(pair) == 2 else pair[0] for i, pair in enumerate(pairs)]
        for key, pair in zip(keys, pairs, strict=True):
            if len(pair) == 2:
                graph[key] = task(key, add_up, *map(TaskRef, pair))
    return keys


def read_piece(
    piece: Piece, keys: Sequence[Key], values: Sequence[Any], _after: object = None
) -> NDArray[Any]:
    return piece.read(dict(zip(keys, values, strict=True)))


@dataclass(frozen=True)
class _Received:
    region: Region
    inputs: Sequence[Key]

    def read(self, values: Mapping[Key, Any]) -> NDArray[Any]:
        return values[self.inputs[0]]


class _Stream:
    """Hands out consecutive parts of a matrix, holding one piece at a time."""

    def __init__(self, pieces: Sequence[Piece], axis: int, values: Mapping[Key, Any]) -> None:
        self._pieces, self._axis, self._values = deque(pieces), axis, values
        self._current: NDArray[Any] | None = None

    def take(self, part: slice) -> NDArray[Any]:
        found, position = [], part.start
        while position < part.stop:
            extent = self._pieces[0].region[self._axis]
            if extent.stop <= position:
                self._pieces.popleft()
                self._current = None
                continue
            if self._current is None:
                self._current = self._pieces[0].read(self._values)
            stop = min(part.stop, extent.stop)
            inside = slice(position - extent.start, stop - extent.start)
            found.append(self._current[:, inside] if self._axis else self._current[inside])
            position = stop
        return found[0] if len(found) == 1 else np.concatenate(found, axis=self._axis)


@dataclass(frozen=True, repr=False)
class _Span:
    axis: int
    blocks: Sequence[slice]
    pieces: Sequence[Sequence[Piece]]  # of each matrix
    inputs: Sequence[Key]

    def run(
        self, earlier: Totals, values: Sequence[Any], step: Callable[..., Parts], *args: Any
    ) -> Totals:
        given = dict(zip(self.inputs, values, strict=True))
        streams = [_Stream(pieces, self.axis, given) for pieces in self.pieces]
        totals = add_up(earlier)  # a copy, as Dask may run this task again
        for part in self.blocks:
            blocks = [stream.take(part) for stream in streams]
            accumulate(totals, step(blocks[0] if self.axis else blocks, part, *args))
            del blocks  # views, which would keep this piece in memory beside the next
        return totals
