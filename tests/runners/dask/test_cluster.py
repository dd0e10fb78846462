"""Clusters that we start, clusters that cannot work, and commands that are cut short."""

import os
import resource
import signal
import sysconfig

import dask
import numpy as np
import psutil
import pytest
import zarr

import dppflow
from dppflow import DataError
from dppflow.io.writing import write_array
from dppflow.runners.dask.cluster import connect
from dppflow.runners.dask.worker import ALLOCATOR
from dppflow.runners.session import open_runner
from tests.runners import processes, steps
from tests.runners.processes import LOOPBACK, closed_port, contents, is_alive, wait_for

DATA = dppflow.simulate(60, 20, 120, s=5, k=30, rank=2, b=1.0, chunks=(60, 20))


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    for name in "XY":
        write_array(getattr(DATA, name), folder / f"{name}.zarr", overwrite=False)
    return folder / "X.zarr", folder / "Y.zarr"


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    """The address of a scheduler with no worker, which forgives a task no dead worker."""
    folder = tmp_path_factory.mktemp("scheduler")
    with processes.scheduler(folder, DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="0") as started:
        yield started[0]


def test_our_cluster_listens_on_loopback_and_leaves_nothing_behind(monkeypatch):
    monkeypatch.setenv("LD_LIBRARY_PATH", "/as/set/by/R")
    for name in ("MKL_NUM_THREADS", *ALLOCATOR):  # an earlier test's own cluster leaves them set
        monkeypatch.delenv(name, raising=False)
    us = psutil.Process()
    with connect(workers=1, memory_limit="700MB") as client:
        (worker,) = map(psutil.Process, client.run(os.getpid).values())
        sockets = [each for process in (us, worker) for each in process.net_connections()]
        listening = [each.laddr for each in sockets if each.status == psutil.CONN_LISTEN]
        assert len(listening) >= 5  # the scheduler and the worker, their HTTP, and the nanny
        assert {address.ip for address in listening} == {LOOPBACK}
        path = worker.environ()["LD_LIBRARY_PATH"].split(os.pathsep)
        assert path == [sysconfig.get_config_var("LIBDIR"), "/as/set/by/R"]
        assert worker.environ()["MALLOC_TRIM_THRESHOLD_"] == ALLOCATOR["MALLOC_TRIM_THRESHOLD_"]
        trimming = client.run(
            lambda dask_worker: dask_worker.periodic_callbacks["dppflow-trim"].is_running()
        )
        assert all(trimming.values())
        with open_runner([], work=0) as runner:
            assert 200e6 < runner.memory < 700e6
    assert not is_alive(worker)
    assert not set(listening) & {each.laddr for each in us.net_connections()}
    assert os.environ["LD_LIBRARY_PATH"] == "/as/set/by/R"
    assert "MKL_NUM_THREADS" not in os.environ


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "whole number"),
        ({"workers": 1, "memory_limit": "lots"}, "not a size"),
        ({"workers": 1, "memory_limit": "100MB"}, r"100 MB.*needs at least \d+ MB"),
        ({"memory_limit": "1GB"}, "Add --workers"),
        ({"workers": 1, "scheduler": f"{LOOPBACK}:1"}, "not both"),
        ({"workers": 1, "tls_key": "key.pem"}, "Add --scheduler"),
        ({"scheduler": f"{LOOPBACK}:1", "tls_key": "absent.pem"}, "absent.pem is not a file"),
    ],
)
def test_settings_that_cannot_work_are_refused(options, message):
    with pytest.raises(DataError, match=message), connect(**options):
        pass


@pytest.mark.parametrize("deadline", ["1us", "1ms", "100ms"])  # before, in and between attempts
def test_an_unreachable_scheduler_is_named(deadline):
    address = f"tcp://{LOOPBACK}:{closed_port()}"
    with (
        dask.config.set({"dppflow.connect-timeout": deadline}),
        pytest.raises(DataError, match=f"Cannot reach the scheduler at {address}.*refused"),
        connect(scheduler=address),
    ):
        pass


@pytest.mark.parametrize("estimator", [dppflow.DPP, dppflow.DPPCV, dppflow.DPPMap])
def test_a_scheduler_without_workers_is_not_waited_on_for_ever(estimator, bare, stores):
    with (
        dask.config.set({"dppflow.worker-timeout": "100ms"}),
        connect(scheduler=bare),
        pytest.raises(DataError, match="has had no worker"),
    ):
        estimator().fit(*stores)


@pytest.mark.parametrize("version", [None, "0.0.1"])
def test_a_worker_without_this_dppflow_is_named(version, bare, tmp_path):
    if version:
        (tmp_path / "dppflow.py").write_text(f"__version__ = {version!r}")
    libraries = tmp_path / "libraries"  # all that is installed, but for dppflow
    libraries.mkdir()
    for entry in os.scandir(sysconfig.get_path("purelib")):
        if "dppflow" not in entry.name:
            (libraries / entry.name).symlink_to(entry.path)
    fault = "has dppflow 0.0.1" if version else "cannot import dppflow"
    with connect(scheduler=bare) as client:
        with (
            processes.worker(
                bare, tmp_path, "--no-nanny", python=["-S"], PYTHONPATH=str(libraries)
            ),
            pytest.raises(DataError, match=f"The worker tcp://{LOOPBACK}:.* {fault}"),
        ):
            dppflow.DPP().fit(DATA.X, DATA.Y)
        wait_for(lambda: not client.nthreads(), "the worker to go")


def test_a_task_that_kills_its_workers_is_reported(bare, tmp_path):
    with (
        processes.worker(bare, tmp_path, "--no-nanny"),
        connect(scheduler=bare),
        open_runner([], work=0) as runner,
        pytest.raises(DataError, match=r"died on one task \(Solving\).*memory"),
    ):
        runner.map("Solving", steps.die, [()])


def test_a_scheduler_that_dies_is_reported(tmp_path):
    with (
        processes.scheduler(tmp_path) as (address, process),
        processes.worker(address, tmp_path, "--no-nanny"),
        connect(scheduler=address),
        open_runner([], work=0) as runner,
        pytest.raises(DataError, match=f"{address} went away"),
    ):
        runner.map("Solving", os.kill, [(process.pid, signal.SIGKILL)])


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGINT])
def test_a_fit_that_is_cut_short_leaves_no_output_or_worker_and_resumes(blow, stores, tmp_path):
    folder, output = tmp_path / "checkpoint", tmp_path / "model.zarr"
    flags = ("--search", "paper", "--workers", 1, "--checkpoint", folder)
    command = processes.dppflow(
        *("fit", *stores, "-o", output, *flags),
        prelude=processes.NEVER_FINISHING,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # `&` makes it ignored
    )
    first = folder / "pass-0001.npz"
    wait_for(lambda: first.exists() or command.poll() is not None, "the first pass")
    children, written = command.children(recursive=True), first.stat().st_mtime_ns
    (os.killpg if blow == signal.SIGINT else os.kill)(command.pid, blow)  # as a terminal does
    _, errors = command.communicate(timeout=120)
    assert children
    wait_for(lambda: not any(map(is_alive, children)), "the workers to end")
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint"]
    if blow == signal.SIGINT:
        assert command.returncode == 130
        assert errors == "dppflow: error: interrupted before the work was finished.\n"

    resumed = dppflow.DPPCV(search="paper").fit(*stores, checkpoint=folder)
    assert first.stat().st_mtime_ns == written
    expected = dppflow.DPPCV(search="paper").fit(*stores)
    np.testing.assert_allclose(resumed.coef_, expected.coef_, atol=1e-6)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_full_disk_is_one_line_and_spares_the_earlier_model(checkpoint, stores, tmp_path):
    output = tmp_path / "out" / "model.zarr"
    dppflow.DPP(rank=1).fit(*stores).save(output)
    before = contents(output.parent)
    flags = ["--search", "none", "--overwrite", *["--checkpoint", tmp_path / "kept"] * checkpoint]
    command = processes.dppflow(
        *("fit", *stores, "-o", output, *flags),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
    )
    _, errors = command.communicate(timeout=120)
    assert command.returncode == 1
    (line,) = errors.splitlines()
    assert ("pass-0001.npz" if checkpoint else "model.zarr") in line
    assert "Free some space" in line
    assert contents(output.parent) == before


def test_a_store_with_an_absurd_shape_is_refused_with_its_size(stores, tmp_path):
    zarr.create_array(tmp_path / "Y.zarr", shape=(60, 10**14), chunks=(60, 1000), dtype="f4")
    with pytest.raises(DataError, match="needs 24,000,000 GB"):
        dppflow.DPP().fit(stores[0], tmp_path / "Y.zarr")
