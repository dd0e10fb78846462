"""Separate ``dask scheduler`` and ``dask worker`` processes, over TLS, with a store on S3."""

import os
import socket
from collections import Counter
from contextlib import suppress
from unittest.mock import patch

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Security

import dppflow
from dppflow import DPPCV, DataError
from dppflow.core.columns import BadCellError
from dppflow.io.writing import write_array
from dppflow.runners import serial as runner
from dppflow.runners.dask import runner as dask_runner
from dppflow.runners.dask.client import Cluster
from dppflow.runners.dask.cluster import connect
from dppflow.runners.dask.tasks import Sized
from dppflow.runners.progress import show_progress
from dppflow.runners.session import open_runner
from tests.runners import processes, steps
from tests.runners.processes import LOOPBACK, closed_port, wait_for

pytestmark = pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")

DATA = dppflow.simulate(60, 20, 120, s=5, k=30, rank=2, b=1.0)
S3_PORT = closed_port()
S3 = {
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ENDPOINT_URL": f"http://{LOOPBACK}:{S3_PORT}",
    "AWS_ENDPOINT_URL_S3": f"http://{LOOPBACK}:{S3_PORT}",
}


def certificate(folder):
    """The arguments of ``connect`` for a new self-signed certificate."""
    security = Security.temporary()
    cert, key = folder / "cert.pem", folder / "key.pem"
    cert.write_text(security.tls_client_cert)
    key.write_text(security.tls_client_key)
    return {"tls_ca_file": str(cert), "tls_cert": str(cert), "tls_key": str(key)}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    files = certificate(folder)
    tls = [f"--{name.replace('_', '-')}={path}" for name, path in files.items()]
    flags = ["--nworkers=2", "--memory-limit=1GB"]
    with (
        processes.scheduler(folder, *tls) as (address, _),
        processes.worker(address, folder, *tls, *flags, **S3, OPENBLAS_NUM_THREADS="2"),
    ):
        yield {"scheduler": address, **files}


@pytest.fixture
def client(cluster):
    with connect(**cluster) as client, patch.object(runner, "BLOCK_CELLS", 600):
        client.wait_for_workers(2, timeout=180)
        yield client


@pytest.fixture
def running(client):
    with open_runner([], work=0) as running:
        yield running


def assert_same_model(model, search="paper"):
    with dask.config.set(scheduler="synchronous"):
        expected = DPPCV(search=search, cv=3).fit(DATA.X, DATA.Y)
    assert expected.rank_ > 0
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)


def test_sweeps_of_any_array_agree_with_numpy(running):
    Y = DATA.Y
    lazy = da.from_array(Y, (25, 30))
    shuffled = da.from_array(Y, (20, 120)).rechunk((60, 30), method="p2p")
    for matrix in (Y, lazy, lazy.persist(), shuffled):
        with show_progress():
            totals = running.sweep_columns("Y", matrix, steps.by_columns, running.share(2.0))
        steps.check_columns(totals, Y, 2.0)
    totals = running.sweep_rows("X and Y", [da.from_array(DATA.X, 7), lazy], steps.by_rows)
    np.testing.assert_allclose(totals["cross"], DATA.X.T @ Y)


def test_tasks_that_share_a_value_run_on_all_workers_with_one_blas_thread(running, tmp_path):
    calls = [(str(tmp_path), 2, running.share(np.ones(10**6)))] * 2
    assert len(set(running.map("", steps.meet, calls))) == 2
    assert running.map("", steps.blas_threads, [()]) == [{1}]
    assert running.map("", steps.nested_runner, [()]) == ["Runner"]


def test_an_error_keeps_its_type_and_arguments(running):
    with pytest.raises(BadCellError) as caught:
        running.sweep_columns("", DATA.Y, steps.refuse)
    assert caught.value.args == ("Y", 3, 4)


def test_rows_are_retiled_in_a_shared_folder_and_refused_without_one(client, tmp_path, monkeypatch):
    lazy = da.from_array(DATA.Y, (2, 120))
    with patch.object(dask_runner, "LARGEST_STRIP", 0), open_runner([], work=0) as running:
        with dask.config.set({"temporary-directory": str(tmp_path)}):
            steps.check_columns(running.sweep_columns("", lazy, steps.by_columns), DATA.Y)
        assert list(tmp_path.glob("*/tiles-*/*"))
        monkeypatch.chdir(tmp_path)  # the path below then leads elsewhere in each process
        with (
            dask.config.set({"temporary-directory": "/proc/self/cwd"}),
            pytest.raises(DataError, match=r"needs 4\.0 GB.*share no folder.*dppflow convert"),
        ):
            running.sweep_columns("", da.ones((500, 10**6), chunks=(1, -1)), steps.by_columns)


@pytest.mark.parametrize("search", ["paper", "auto"])
def test_a_fit_reads_on_the_workers_alone_and_leaves_nothing_there(search, client, tmp_path):
    log = str(tmp_path / "reads")
    X = da.from_array(DATA.X, (25, 8)).map_blocks(steps.logged, f"{log} of X", meta=DATA.X[:0])
    Y = da.from_array(DATA.Y, (60, 10)).map_blocks(steps.logged, log, meta=DATA.Y[:0])
    assert_same_model(DPPCV(search=search, cv=3).fit(X, Y), search)
    reads = [line.split(" ", 1) for line in (tmp_path / "reads").read_text().splitlines()]
    readers = {line.split()[0] for path in tmp_path.iterdir() for line in path.open()}
    assert str(os.getpid()) not in readers
    assert max(Counter(chunk for _, chunk in reads).values()) <= (4 if search == "paper" else 12)
    wait_for(lambda: not any(client.has_what().values()), "the workers to be empty")


def test_compressed_folds_are_made_and_solved_on_the_workers(client):
    data, sizes, run = dppflow.simulate(17_000, 20, 100, s=5, k=30, rank=2), [], Cluster.run

    def measured(*args):
        results = run(*args)
        sizes.extend(each.__sizeof__() for each in results if isinstance(each, Sized))
        return results

    with dask.config.set(scheduler="synchronous"), patch.object(runner, "BLOCK_CELLS", 2**18):
        expected = DPPCV(search="paper").fit(data.X, data.Y)
    with patch.object(Cluster, "run", measured), patch.object(runner, "BLOCK_CELLS", 2**18):
        found = DPPCV(search="paper").fit(data.X, data.Y)
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-6)
    assert expected.rank_ and 0 < max(sizes) < 5 * 8 * 121**2 / 2  # the folds' Gram matrices


def test_a_job_too_large_for_the_workers_is_refused_with_its_size(client, tmp_path):
    log = tmp_path / "reads"
    Y = da.zeros((60, 10**8), chunks=(60, 10**5)).map_blocks(steps.logged, log, meta=DATA.Y[:0])
    with pytest.raises(DataError, match=r"needs [\d.]+ GB.*worker of 1\.0 GB.*at least [\d.]+ GB"):
        DPPCV().fit(DATA.X, Y)
    assert not log.exists()


def test_a_corrupt_chunk_is_named(client, tmp_path):
    write_array(da.from_array(DATA.Y, (60, 40)), tmp_path / "Y.zarr", overwrite=False)
    chunk = tmp_path / "Y.zarr/values/c/0/1"
    chunk.write_bytes(b"\xff" * 64)
    with pytest.raises(DataError, match=r"\[0:60, 40:80\] of .*Y\.zarr.*corrupt"):
        DPPCV(search="paper").fit(DATA.X, tmp_path / "Y.zarr")


def test_stores_on_s3_are_fitted_and_predicted_to(client, tmp_path):
    import s3fs

    def listening():
        with suppress(OSError), socket.create_connection((LOOPBACK, S3_PORT)):
            return True

    server = ("-m", "moto.server", "-H", LOOPBACK, "-p", S3_PORT)
    with patch.dict(os.environ, S3), processes.running(*server, folder=tmp_path):
        wait_for(listening, "the S3 server")
        s3fs.S3FileSystem().mkdir("study")
        write_array(DATA.X, "s3://study/X.zarr", overwrite=False)
        write_array(da.from_array(DATA.Y, (60, 40)), "s3://study/Y.zarr", overwrite=False)
        model = DPPCV(search="paper", cv=3).fit("s3://study/X.zarr", "s3://study/Y.zarr")
        assert_same_model(model)
        model.save("s3://study/model.zarr")
        predictions = dppflow.load("s3://study/model.zarr").predict("s3://study/X.zarr")
        write_array(predictions, "s3://study/fitted.zarr", overwrite=False)
        stored = dppflow.read("s3://study/fitted.zarr").values.compute()
    np.testing.assert_allclose(stored, model.predict(DATA.X), atol=1e-9)


def test_a_client_without_the_clusters_certificate_is_told_so(cluster, tmp_path):
    address = cluster["scheduler"]
    assert address.startswith("tls://")
    with pytest.raises(DataError, match="needs a certificate"), connect(scheduler=address):
        pass
    with (
        pytest.raises(DataError, match=r"Cannot reach.*certificate"),
        connect(scheduler=address, **certificate(tmp_path)),
    ):
        pass


def test_dasks_own_tls_settings_are_used(cluster):
    settings = {"ca-file": "tls_ca_file", "client.cert": "tls_cert", "client.key": "tls_key"}
    config = {f"distributed.comm.tls.{name}": cluster[key] for name, key in settings.items()}
    with dask.config.set(config), connect(scheduler=cluster["scheduler"]) as client:
        assert client.submit(abs, -1).result() == 1


def test_a_worker_killed_in_the_second_pass_changes_nothing(client, tmp_path):
    log = tmp_path / "reads"
    Y = da.from_array(DATA.Y, (60, 10)).map_blocks(steps.logged, log, 14, meta=DATA.Y[:0])
    before = set(client.nthreads())
    assert_same_model(DPPCV(search="paper", cv=3).fit(da.from_array(DATA.X, 10), Y))
    assert len(before - set(client.nthreads())) == 1


def test_handles_outlive_every_worker_that_held_them(client, running):
    kept = running.keep(steps.total, [running.share(DATA.X), running.whole(da.from_array(DATA.Y))])
    lazy = da.from_array(DATA.Y, (60, 10))
    gram = running.sweep_columns("", lazy, steps.by_columns, leave=["gram"])["gram"]
    calls = [([kept], 1.0), (running.map_and_leave("", steps.same, [(gram,)]),)]
    expected = running.map("", steps.total, calls)
    assert expected == pytest.approx([DATA.X.sum() + DATA.Y.sum() + 1, np.sum(DATA.Y @ DATA.Y.T)])
    before = client.run(os.getpid)
    for pid in before.values():
        os.kill(pid, 9)
    wait_for(lambda: not set(before) & set(client.nthreads()), "the workers to be missed")
    assert running.map("", steps.total, calls) == expected
