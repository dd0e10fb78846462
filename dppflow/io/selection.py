"""Select and reorder rows. A lazy matrix keeps its column chunks, and its graph stays linear."""

from typing import Any

import numpy as np

from dppflow.core.arrays import Indices

FAN_IN = 8  # the most blocks that one task of a shuffle reads


def take_rows(values: Any, rows: Indices) -> Any:
    """Return ``values[rows]``, or ``values`` itself if that selects every row in order."""
    if len(rows) == values.shape[0] and np.array_equal(rows, np.arange(len(rows))):
        return values
    if isinstance(values, np.ndarray) or len(rows) == 0:
        return values[rows]
    if values.numblocks[0] == 1:
        chunks = ((len(rows),), values.chunks[1])
        return values.map_blocks(np.take, indices=rows, axis=0, chunks=chunks, meta=values._meta)
    source = _block_of(values, rows)
    if np.all(np.diff(source) >= 0):
        return _regroup(values, rows, source)
    return _shuffle(values, rows, source)


def _block_of(values: Any, rows: Indices) -> Indices:
    return np.searchsorted(np.cumsum(values.chunks[0]), rows, side="right")


def _shuffle(values: Any, rows: Indices, block: Indices) -> Any:
    """Move each row to its block one base-``FAN_IN`` digit at a time.

    Dask's own indexing would make a task for every pair of blocks.
    """
    count = values.numblocks[0]
    target = np.arange(len(rows)) * count // len(rows)
    settled = FAN_IN
    while settled < count:
        block = block - block % settled + target % settled
        order = np.argsort(block, kind="stable")
        values = _regroup(values, rows[order], block[order])
        rows = np.argsort(order)
        settled *= FAN_IN
    return _regroup(values, rows, target)


def _regroup(values: Any, rows: Indices, target: Indices) -> Any:
    """Select rows, with one block of the result for each run of equal ``target``."""
    import dask.array as da
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import DataNode, Task, TaskRef

    name = f"take-rows-{tokenize(values, rows, target)}"
    starts = np.cumsum((0, *values.chunks[0]))
    groups = np.split(rows, np.flatnonzero(np.diff(target)) + 1)
    layer: dict[Any, Any] = {}
    for number, group in enumerate(groups):
        source = np.searchsorted(starts, group, side="right") - 1
        used = np.unique(source).tolist()
        picks = [group[source == block] - starts[block] for block in used]
        order = np.argsort(np.argsort(source, kind="stable"))
        plan = [(f"{name}-{part}", number) for part in ("picks", "order")]
        layer[plan[0]], layer[plan[1]] = DataNode(plan[0], picks), DataNode(plan[1], order)
        for column in range(values.numblocks[1]):
            key = (name, number, column)
            inputs = [*plan, *((values.name, block, column) for block in used)]
            layer[key] = Task(key, _merge, *map(TaskRef, inputs))
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[values])
    chunks = (tuple(len(group) for group in groups), values.chunks[1])
    return da.Array(graph, name, chunks, meta=values._meta)


def _merge(picks: list[Indices], order: Indices, *blocks: np.ndarray) -> np.ndarray:
    return np.concatenate([block[pick] for block, pick in zip(blocks, picks, strict=True)])[order]
