"""Measurements of one job on a cluster of its own. Peak memory is read from Linux's /proc."""

import pickle
import re
import time
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dask.array as da
import numpy as np
import zarr
from scale_stores import Shape, distance, factors

import dppflow
from dppflow.core import products
from dppflow.routes import predictors
from dppflow.runners import serial as runner
from dppflow.runners.dask.client import Cluster
from dppflow.runners.dask.cluster import connect
from dppflow.runners.session import open_runner
from dppflow.runners.totals import Parts

Row = dict[str, Any]

_CELLS_READ: Counter[str] = Counter()  # in each worker


def fit(shape: Shape, folder: Path, search: str, workers: int, memory: str, floor: bool) -> Row:
    """Time a cross-validation, after a small one that loads the libraries."""
    warnings.simplefilter("ignore", dppflow.DPPWarning)
    paths = shape.stores(folder)
    with connect(workers=workers, memory_limit=memory) as client:
        small = dppflow.simulate(chunks=(-1, 10))
        dppflow.DPPCV(search=search).fit(small.X, small.Y)
        row = {"floor s": _floor(client, paths[1])} if floor else {}
        before, tasks = client.run(_usage), client.cluster.scheduler.n_tasks
        start = time.perf_counter()
        X, Y = _counted(paths[0], "X"), _counted(paths[1], "Y")
        model = dppflow.DPPCV(search=search).fit(X, Y)
        row["seconds"] = time.perf_counter() - start
        after, tasks = client.run(_usage), client.cluster.scheduler.n_tasks - tasks
    used: Counter[str] = sum((after[w] - before.get(w, Counter()) for w in after), Counter())
    blocks = (used["X"] + used["Y"]) / runner.BLOCK_CELLS
    return (
        row
        | {
            "worker CPU s": used["cpu"],
            "worker MB": round(max(usage["peak"] for usage in after.values()) / 1e6),
            "client MB": round(_peak() / 1e6),
            "all MB": round((_peak() + sum(usage["peak"] for usage in after.values())) / 1e6),
            "restarts": len(set(before) - set(after)),
            "passes X": used["X"] / X.values.size,
            "passes Y": used["Y"] / Y.values.size,
            "blocks read": round(blocks),
            "tasks": tasks,
            "tasks a block": tasks / blocks,
            "MB moved": round(used["sent"] / 1e6),
            "MB a block": used["sent"] / 1e6 / blocks,
        }
        | shape.found(model)
    )


def _counted(path: Path, name: str) -> Any:
    table = dppflow.read(path, name=name)
    values = table.values.map_blocks(_count, name, meta=table.values._meta)
    return replace(table, values=values, origin=None)


def _count(block: Any, name: str) -> Any:
    _CELLS_READ[name] += block.size
    return block


def _usage(dask_worker: Any) -> Any:
    sent = dask_worker.transfer_outgoing_bytes_total
    return Counter({**_CELLS_READ, "sent": sent, "peak": _peak(), "cpu": time.process_time()})


def _peak() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _floor(client: Any, path: Path) -> float:
    """Seconds to read Y once and form Y Y' in float64, with one task a worker and no dppflow."""
    addresses = list(client.nthreads())
    start = time.perf_counter()
    futures = [
        client.submit(_gram, path, index, len(addresses), workers=[address])
        for index, address in enumerate(addresses)
    ]
    sum(client.gather(futures))
    return time.perf_counter() - start


def _gram(path: Path, index: int, count: int) -> Any:
    Y = zarr.open_array(path / "values", mode="r")
    width, gram = Y.chunks[1], np.zeros((Y.shape[0], Y.shape[0]))
    for start in range(index * width, Y.shape[1], count * width):
        block = np.asarray(Y[:, start : start + width], dtype=np.float64)
        gram += block @ block.T
    return gram


def against_exact(shape: Shape, folder: Path, search: str) -> Row:
    """Fit the stores on a cluster, then the same data in memory with every shortcut off."""
    warnings.simplefilter("ignore", dppflow.DPPWarning)
    paths = shape.stores(folder)
    with connect(workers=2, memory_limit="1GB"):
        streamed = dppflow.DPPCV(search=search).fit(*paths)
    with (
        patch.multiple(products, LARGEST_GRAM=2**62, LARGEST_COLUMNS=2**62),
        patch.object(predictors, "LARGEST_HELD", 2**62),
    ):
        exact = dppflow.DPPCV(search=search).fit(*(dppflow.read(p).values.compute() for p in paths))
    return {
        "coefficients differ by": distance(factors(streamed), factors(exact)),
        "σ differs by": abs(streamed.sigma_ / exact.sigma_ - 1),
        "predictors differ": int(
            (streamed.selected_predictors_ ^ exact.selected_predictors_).sum()
        ),
        "responses differ": int((streamed.selected_responses_ ^ exact.selected_responses_).sum()),
        "ranks": f"{streamed.rank_}, {exact.rank_}",
        "error, streamed": shape.found(streamed)["error"],
        "error, exact": shape.found(exact)["error"],
    }


def overhead(chunks: int) -> Row:
    """Sweep chunks that cost nothing to read, each of which counts as a full block."""
    Y = dppflow.read(da.ones((8, 8 * chunks), chunks=8))
    with (
        connect(workers=2, memory_limit="1GB") as client,
        patch.object(runner, "BLOCK_CELLS", 64),
        patch.object(Cluster, "run", autospec=True, side_effect=Cluster.run) as run,
        open_runner([Y], work=0) as running,
    ):
        running.sweep_columns("Warming up", Y.values[:, :64], _total)
        scheduler, seconds = client.cluster.scheduler, []
        for _ in range(2):
            run.reset_mock()
            tasks, start = scheduler.n_tasks, time.process_time()
            totals = running.sweep_columns("Sweeping", Y.values, _total)
            seconds.append(time.process_time() - start)
            assert totals["sum"] == 64 * chunks
        tasks, peak = scheduler.n_tasks - tasks, _peak()
    size = len(pickle.dumps(run.call_args.args[2].graph))
    return {
        "chunks": chunks,
        "tasks": tasks,
        "graph bytes a chunk": round(size / chunks),
        "µs a chunk, first pass": round(1e6 * seconds[0] / chunks),
        "µs a chunk, later passes": round(1e6 * seconds[1] / chunks),
        "client MB": round(peak / 1e6),
    }


def _total(block: Any, columns: slice) -> Parts:
    yield "sum", block.sum()
