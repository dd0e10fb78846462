"""The SLURM workflow, on a real SLURM."""

import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import dask
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import dppflow
from dppflow.io.writing import write_array
from tests.runners.processes import NEVER_FINISHING, ROOT, wait_for
from tests.workflows import one_node
from workflows import slurm

pytestmark = pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")

DATA = dppflow.simulate(60, 20, 40, s=5, k=10, rank=2, b=1.0)
LINE = "X.zarr Y.zarr -o model.zarr --interface lo --jobs 1 --workers 1 --memory 1GiB"


@pytest.fixture(scope="module", autouse=True)
def cluster():
    if not one_node.installed():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("SLURM is not installed")
    if not one_node.stays_on_loopback():
        pytest.skip("this host's name does not lead to loopback")
    with (
        tempfile.TemporaryDirectory() as folder,  # short, as a socket's path must be
        patch.dict(os.environ, SLURM_CONF=f"{folder}/slurm.conf", PYTHONPATH=str(ROOT)),
        one_node.running(Path(folder)),
    ):
        yield


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_array(DATA.X, "X.zarr", overwrite=False)
    write_array(DATA.Y, "Y.zarr", overwrite=False)
    yield
    wait_for(lambda: not one_node.jobs(), "the workflow's jobs to be cancelled")


def failure(flags, capsys):
    with pytest.raises(SystemExit) as caught:
        slurm.main(f"{LINE} {flags}".split())
    assert caught.value.code == 1
    assert not Path("model.zarr").exists()
    (line,) = capsys.readouterr().err.splitlines()
    return line


def test_ctrl_c_exits_130_and_two_jobs_resume_to_the_model_of_one_machine():
    script = f"{NEVER_FINISHING}\nfrom workflows.slurm import main\nmain()"
    line = f"{LINE} --search paper --queue short".split()
    with subprocess.Popen(
        [sys.executable, "-c", script, *line],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        first = Path("model.work/checkpoint/pass-0001.npz")
        wait_for(lambda: first.exists() or process.poll() is not None, "the first pass")
        process.send_signal(signal.SIGINT)
        try:
            errors = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert errors == "dppflow: error: interrupted before the work was finished.\n"
    assert process.returncode == 130
    assert not Path("model.zarr").exists()
    assert "tls://127.0.0.1:" in next(Path("model.work/logs").glob("*.err")).read_text()

    written = first.stat().st_mtime_ns
    slurm.main([*line, "--jobs", "2"])
    assert first.stat().st_mtime_ns == written
    expected = dppflow.DPPCV(search="paper").fit(DATA.X, DATA.Y)
    np.testing.assert_allclose(dppflow.load("model.zarr").coef_, expected.coef_, atol=1e-6)


def test_a_map_is_that_of_one_machine():
    slurm.main(f"{LINE} --map --fdr 0.1".split())
    found, expected = dppflow.load("model.zarr"), dppflow.DPPMap(fdr=0.1).fit(DATA.X, DATA.Y)
    assert len(expected.table("pairs"))
    assert_frame_equal(found.table("pairs"), expected.table("pairs"), rtol=1e-4)


def test_no_job_is_submitted_for_an_input_that_cannot_be_read(capsys):
    assert "absent.csv" in failure("--covariates absent.csv", capsys)
    assert not Path("model.work").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--queue absent", "invalid partition"),
        ("--memory 1TB", "Memory specification can not be satisfied"),
        ("--walltime 99:00:00", "PENDING (Partition"),
        ("--interface absent", "no network interface 'absent'"),
        ("--workers 8", "a larger --memory,"),
    ],
)
def test_jobs_that_cannot_run_are_not_waited_for(flags, words, capsys):
    assert words in failure(flags, capsys)


@pytest.mark.parametrize(
    ("prologue", "words"),
    [
        ("echo no such module >&2; exit 3", ["FAILED (NonZeroExitCode)", "no such module"]),
        ("scancel $SLURM_JOB_ID; sleep 600", ["have ended", "CANCELLED"]),
    ],
)
def test_jobs_that_have_all_ended_are_reported_with_their_logs(prologue, words, capsys):
    with dask.config.set({"jobqueue.slurm.job-script-prologue": [prologue]}):
        line = failure("", capsys)
    assert all(part in line for part in words), line
