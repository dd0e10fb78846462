"""Functions for runners to call, in a module that worker processes can import."""

import os
import signal
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from dppflow.core.columns import BadCellError
from dppflow.io.table import Table
from dppflow.runners.session import open_runner
from dppflow.runners.totals import Best, Rows


def by_columns(block, columns, weight=1.0):
    numbers = np.arange(columns.start, columns.stop)
    values = block.astype(float)
    yield "gram", weight * values @ values.T
    yield "columns", Rows([numbers])
    yield ("values", block.dtype.name), Rows([block.T])
    top = np.argsort(-values[0], kind="stable")[:3]
    yield "best", Best(3, values[0, top], numbers[top], block.T[top])


def by_rows(blocks, rows):
    yield "cross", blocks[0].T.astype(float) @ blocks[1]
    yield "rows", Rows([np.arange(rows.start, rows.stop)])


def check_columns(totals, matrix, weight=1.0):
    values = matrix.astype(float)
    np.testing.assert_allclose(totals["gram"], weight * values @ values.T, atol=1e-9)
    np.testing.assert_array_equal(totals["columns"].joined(), np.arange(matrix.shape[1]))
    np.testing.assert_array_equal(totals["values", matrix.dtype.name].joined(), matrix.T)
    assert set(totals["best"].columns) == set(np.argsort(-values[0], kind="stable")[:3])


def total(parts, extra=0.0):
    return sum(np.sum(part) for part in parts) + extra


def same(value):
    return value


def refuse(block, columns):
    raise BadCellError("Y", 3, 4)


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def nested_runner():
    with open_runner([Table(np.ones((2, 2)), "X")], work=1e15) as runner:
        return type(runner).__name__


def meet(folder, count, _shared):
    """Return only once this many processes have come here."""
    Path(folder, str(os.getpid())).touch()
    deadline = time.monotonic() + 60
    while len(list(Path(folder).iterdir())) < count and time.monotonic() < deadline:
        time.sleep(0.02)
    return os.getpid()


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def logged(block, log, fatal=None, block_id=None):
    """Pass a chunk on, with a line in a file. The process that writes line ``fatal`` is killed."""
    with Path(log).open("a") as file:
        file.write(f"{os.getpid()} {block_id}\n")
    if fatal is not None and len(Path(log).read_text().splitlines()) >= fatal:
        try:
            Path(f"{log}.killed").touch(exist_ok=False)
        except FileExistsError:
            return block
        die()
    return block
