"""The Dask runner on threads, against NumPy."""

import gc
import pickle
import subprocess
import sys
import weakref
from collections import Counter, namedtuple
from contextlib import closing
from unittest.mock import patch

import dask
import dask.array as da
import numpy as np
import pytest
from dask.base import tokenize
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

from dppflow import DataError
from dppflow.core.columns import BadCellError
from dppflow.io.selection import take_rows
from dppflow.io.table import Table
from dppflow.runners import progress
from dppflow.runners import serial as runner
from dppflow.runners.dask import runner as dask_runner
from dppflow.runners.dask import scratch
from dppflow.runners.dask import sweeps as dask_sweeps
from dppflow.runners.dask import threads as dask_threads
from dppflow.runners.dask.runner import DaskRunner
from dppflow.runners.dask.tasks import task
from dppflow.runners.dask.threads import Threads
from dppflow.runners.serial import Runner
from dppflow.runners.session import open_runner
from tests.runners import steps

MATRIX = np.random.default_rng(0).normal(size=(12, 400))


@pytest.fixture(autouse=True, scope="module")
def small_blocks(tmp_path_factory):
    folder = str(tmp_path_factory.mktemp("scratch"))
    with patch.object(runner, "BLOCK_CELLS", 24), dask.config.set({"temporary-directory": folder}):
        yield


def threads(count=2):
    return closing(DaskRunner(Threads(count)))


def counted(matrix, chunks):
    """A lazy matrix, and how often each of its chunks has been read."""
    reads = []

    def read(block, block_id=None):
        reads.append(block_id)
        return block

    lazy = da.from_array(matrix, chunks, name=False)
    return lazy.map_blocks(read, meta=lazy._meta), reads


def chunks_of(length):
    edges = st.sets(st.integers(1, length), max_size=12) | st.just(set(range(1, length)))
    return edges.map(lambda found: tuple(np.diff(sorted({0, length, *found})).tolist()))


@st.composite
def chunked(draw, n):
    width = draw(st.integers(1, 30))
    dtype = draw(st.sampled_from(["i1", "<f4", ">f8", "?"]))
    matrix = np.random.default_rng(width).integers(0, 100, (n, width)).astype(dtype)
    return matrix, (draw(chunks_of(n)), draw(chunks_of(width)))


@given(st.data(), st.integers(1, 9), st.integers(1, 5), st.sampled_from([0, 2**29]))
def test_any_chunking_gives_numpys_sums_and_reads_each_chunk_once(data, n, count, strip):
    matrix, chunks = data.draw(chunked(n))
    lazy, reads = counted(matrix, chunks)
    with threads(count) as running, patch.object(dask_runner, "LARGEST_STRIP", strip):
        totals = running.sweep_columns("", lazy, steps.by_columns, running.share(2.0))
    steps.check_columns(totals, matrix, 2.0)
    assert sorted(reads) == list(np.ndindex(lazy.numblocks))


@given(st.data(), st.integers(1, 150), st.integers(1, 3), st.sampled_from([0, 2**29]))
def test_rows_pair_up_across_different_chunkings_and_are_read_once(data, n, count, strip):
    (X, x_chunks), (Y, y_chunks) = data.draw(chunked(n)), data.draw(chunked(n))
    lazy = [counted(X, (x_chunks[0], 11)), counted(Y, (y_chunks[0], -1))]
    with threads(count) as running, patch.object(dask_runner, "LARGEST_STRIP", strip):
        totals = running.sweep_rows("", [matrix for matrix, _ in lazy], steps.by_rows)
    np.testing.assert_allclose(totals["cross"], X.T.astype(float) @ Y)
    np.testing.assert_array_equal(totals["rows"].joined(), np.arange(n))
    for matrix, reads in lazy:
        assert sorted(reads) == list(np.ndindex(matrix.numblocks))


ORDER = np.random.default_rng(1).permutation(12)


@pytest.mark.parametrize(
    "change",
    [
        lambda M: M - M.mean(axis=1, keepdims=True),
        lambda M: M.cumsum(axis=1),
        lambda M: take_rows(M, ORDER),
        lambda M: M[:, 5:-5:2],
        lambda M: M if isinstance(M, np.ndarray) else M.rechunk((12, 7)),
    ],
    ids=["centred", "cumulative", "shuffled", "sliced", "rechunked"],
)
def test_work_that_chunks_share_is_done_once_a_sweep(change):
    lazy, reads = counted(MATRIX, (5, 40))
    lazy, expected = change(lazy), change(MATRIX)
    with threads() as running:
        gram = running.sweep_columns("", lazy, steps.by_columns)["gram"]
        assert set(Counter(reads).values()) == {1}
        cross = running.sweep_rows("", [lazy, expected], steps.by_rows)["cross"]
        assert set(Counter(reads).values()) == {2}
        (found,) = running.map("", np.copy, [(running.whole(lazy),)])
    np.testing.assert_allclose(gram, expected @ expected.T)
    np.testing.assert_allclose(cross, expected.T @ expected, atol=1e-9)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_only_the_wanted_chunks_are_read():
    lazy, reads = counted(MATRIX, (6, 10))
    only = np.isin(np.arange(400), [3, 250, 399])
    with threads() as running:
        seen = running.sweep_columns("", lazy, steps.by_columns, only=only)["columns"].joined()
        assert running.sweep_columns("", lazy, steps.by_columns, only=only & False) == {}
    assert seen.tolist() == [2, 3, 250, 251, 398, 399]
    assert sorted(reads) == [(i, j) for i in (0, 1) for j in (0, 25, 39)]


def test_a_store_chunked_by_rows_is_copied_once_and_the_copy_is_removed(tmp_path):
    lazy, reads = counted(MATRIX, (1, 400))
    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        patch.object(dask_runner, "LARGEST_STRIP", 1000),
        threads() as running,
    ):
        for _ in range(2):
            steps.check_columns(running.sweep_columns("", lazy, steps.by_columns), MATRIX)
        assert sum(path.stat().st_size for path in tmp_path.glob("*/tiles-*/*")) == MATRIX.nbytes
    assert len(reads) == 12
    assert not list(tmp_path.glob("*/tiles-*"))


def test_a_copy_that_the_disk_has_no_room_for_is_refused_before_any_read():
    lazy, reads = counted(MATRIX, (1, 400))
    with (
        patch.object(dask_runner, "LARGEST_STRIP", 1000),
        patch.object(scratch.shutil, "disk_usage", return_value=namedtuple("Disk", "free")(10)),
        threads() as running,
        pytest.raises(OSError, match=r"temporary copy.*dppflow convert"),
    ):
        running.sweep_columns("", lazy, steps.by_columns)
    assert not reads


def test_partial_totals_do_not_pile_up():
    """However many blocks there are, each of the four lanes leaves one total in memory."""

    made, alive = [], []

    def step(block, columns):
        alive.append(sum(ref() is not None for ref in made))
        yield "sum", np.ones(5)

    def run(*args):
        totals = original(*args)
        made.append(weakref.ref(totals["sum"]))
        return totals

    original = dask_sweeps._Span.run
    with threads() as running, patch.object(dask_sweeps._Span, "run", run):
        totals = running.sweep_columns("", da.ones((12, 1600), chunks=(12, 2)), step)
    assert (totals["sum"] == 800).all()
    assert len(made) >= 50
    assert max(alive) <= 4 + 2  # Dask may still hold the input of each thread's last task


def test_the_graph_grows_linearly_with_sixteen_blocks_a_task():
    sizes = []
    for count in (320, 3200):
        with (
            threads() as running,
            patch.object(Threads, "run", autospec=True, side_effect=Threads.run) as run,
        ):
            lazy = da.ones((12, 2 * count), chunks=(12, 2))
            running.sweep_columns("", lazy, steps.by_columns)
        graph = run.call_args.args[2].graph
        assert len(graph) == count / 16
        sizes.append(len(pickle.dumps(graph)))
    assert sizes[1] < 11 * sizes[0]


def test_a_kept_value_is_computed_once_when_needed_and_freed_with_its_handle():
    made = []

    def make(parts):
        value = np.full(3, steps.total(parts))
        made.append(weakref.ref(value))
        return value

    with threads() as running:
        handle = running.keep(make, [running.share(np.ones(2)), 5.0])
        assert not made
        for _ in range(2):
            assert running.map("", steps.total, [([handle], k) for k in range(2)]) == [21, 22]
        assert len(made) == 1
        del handle
        gc.collect()
        assert made[0]() is None


@pytest.mark.parametrize("count", [1, 2, 5])
def test_totals_that_are_left_reach_later_tasks(count):
    leave = ["gram", "best", "never yielded"]
    with threads(count) as running:
        totals = running.sweep_columns("", da.from_array(MATRIX, 7), steps.by_columns, leave=leave)
        assert not isinstance(totals["gram"], np.ndarray)
        left = running.map_and_leave("", steps.same, [(totals[key],) for key in leave])
        fetched = running.map("", steps.same, [(each,) for each in left])
    steps.check_columns(totals | dict(zip(leave, fetched, strict=True)), MATRIX)
    assert fetched[-1] is None


def test_a_copy_lasts_while_a_total_may_have_to_be_made_from_it_again(tmp_path):
    with (
        patch.object(dask_runner, "LARGEST_STRIP", 0),
        dask.config.set({"temporary-directory": str(tmp_path)}),
        threads() as running,
    ):
        running.sweep_columns("", da.from_array(MATRIX, (2, -1)), steps.by_columns, leave=["gram"])
        for other in range(10):
            running.sweep_columns("", MATRIX[:, :5] + other, steps.by_columns)
        assert list(tmp_path.glob("*/tiles-*/*"))
    assert not list(tmp_path.glob("*/tiles-*/*"))


def test_arguments_that_look_like_dask_tasks_or_keys_stay_as_they_are():
    odd = [(len, "abc"), {"a": (1, 2)}, ["x", [(sum, [1])]], None]
    with threads() as running:
        assert running.map("", lambda *args: list(args), [tuple(odd)]) == [odd]
        assert running.map("", len, []) == []


def test_naming_a_graph_does_not_pickle_its_values():
    class Unpicklable:
        def __reduce__(self):
            touched.append(self)
            raise TypeError

    touched = []
    tokenize(task("key", Unpicklable(), Unpicklable()))
    assert not touched


def test_an_error_keeps_its_type_and_arguments():
    with threads() as running, pytest.raises(BadCellError) as caught:
        running.sweep_columns("", MATRIX, steps.refuse)
    assert caught.value.args == ("Y", 3, 4)


def test_a_chunk_of_another_shape_than_declared_is_refused():
    lazy = da.from_array(MATRIX, (6, 400)).map_blocks(lambda block: block[:1], dtype=float)
    with threads() as running, pytest.raises(DataError, match="declares the shape"):
        running.sweep_columns("", lazy, steps.by_columns)


def test_blas_has_one_thread_inside_tasks_and_its_own_number_afterwards():
    with threadpool_limits(2, "blas"), threads() as running:
        before = steps.blas_threads()
        assert running.map("", steps.blas_threads, [()] * 4) == [{1}] * 4
        assert steps.blas_threads() == before


def test_large_tasks_take_turns_and_what_cannot_fit_is_refused():
    executor = Threads(8)
    with patch.object(dask_threads, "machine_memory", return_value=4e9):
        running = DaskRunner(executor)
        running.require(1.5e9, "A job")
        assert executor.threads == 2
        with pytest.raises(DataError, match=r"A job needs 5\.0 GB"):
            running.require(5e9, "A job")
        with pytest.raises(DataError, match=r"Reading a chunk of 50,000 × 50,000 needs 50\.0 GB"):
            running.sweep_columns("", da.ones((50_000, 50_000), chunks=-1), steps.by_columns)
    with pytest.raises(DataError, match=r"needs 1,000,000\.0 GB"):
        Runner().require(1e15, "A job")


def test_a_small_job_in_memory_imports_no_dask():
    script = """if True:
        import sys, numpy
        from dppflow.runners.session import open_runner
        from dppflow.io.table import Table
        with open_runner([Table(numpy.ones((3, 3)), "X")], work=1e6) as runner:
            assert runner.map("", abs, [(-1,)]) == [1]
        assert "dask" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_runner_suits_the_job():
    def chosen(values, work):
        with open_runner([Table(values, "X")], work=work) as running:
            return type(running)

    with dask.config.set(num_workers=2), patch("dppflow.runners.session.blas_threads", lambda: 2):
        assert chosen(da.from_array(MATRIX), 1) is chosen(MATRIX, 1e12) is DaskRunner
        assert chosen(MATRIX, 1) is Runner
        with threads() as running:
            assert running.map("", steps.nested_runner, [()]) == ["Runner"]
    with threadpool_limits(1, "blas"):
        assert chosen(MATRIX, 1e12) is Runner


@pytest.mark.parametrize("running", [Runner(), DaskRunner(Threads(2))], ids=["plain", "dask"])
def test_progress_is_drawn_by_label_and_only_on_request(running, capsys):
    with patch.object(progress, "_DELAY", 0):
        running.sweep_columns("Reading Y", MATRIX, steps.by_columns)
        assert capsys.readouterr() == ("", "")
        with progress.show_progress():
            running.sweep_columns("Reading Y", MATRIX, steps.by_columns)
    out, err = capsys.readouterr()
    assert not out
    assert "Reading Y" in err
