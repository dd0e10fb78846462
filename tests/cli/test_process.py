"""What only a real process shows: imports, signals and the terminal."""

import os
import pty
import signal
import subprocess
import sys
import termios
import time

import pytest
import xarray as xr

from dppflow import load

COMMAND = [sys.executable, "-m", "dppflow"]


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"numpy", "pandas", "dask", "fsspec", "matplotlib"}
    assert "--search" in done.stdout


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_in_the_middle_of_writing_leaves_nothing(stop, status, tmp_path):
    with subprocess.Popen(
        [*COMMAND, "simulate", "-o", ".", "-n", "20000", "-m", "20000", "--rho", "0"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not any(tmp_path.glob(".Y.zarr*/Y.zarr/Y/c/*/*")):
            time.sleep(0.05)
        process.send_signal(stop)
        (line,) = process.communicate(timeout=120)[1].splitlines()
    assert process.returncode == status
    assert line.startswith("dppflow: error: ")
    assert list(tmp_path.iterdir()) == []


def test_progress_bars_are_drawn_on_a_terminal_only(cli, monkeypatch):
    monkeypatch.setattr("dppflow.runners.progress._DELAY", 0)
    assert cli("simulate -o s").err == ""
    line = "fit s/X.zarr s/Y.zarr -o m.zarr --search paper --json --overwrite"
    assert cli(line).err == ""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    os.set_blocking(ours, False)
    with (
        os.fdopen(theirs, "w") as terminal,
        os.fdopen(ours, "rb") as screen,
        monkeypatch.context() as patch,
    ):
        patch.setattr(sys, "stderr", terminal)
        assert cli(line).json["rank"] > 0
        assert b"0%" in screen.read()


def test_a_small_fit_loads_no_dask_and_saves_the_same_model(cli):
    line = "fit X.csv Y.csv --search none -o"
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *line.split(), "alone.zarr"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "xarray" in imported
    assert not imported & {"dask.base", "distributed", "matplotlib", "scipy.stats.distributions"}
    cli(line, "here.zarr")
    xr.testing.assert_allclose(load("alone.zarr").to_xarray(), load("here.zarr").to_xarray())


def test_a_fit_is_saved_when_a_reader_has_loaded_xarray(cli):
    script = "import sys, xarray, dppflow.cli; sys.exit(dppflow.cli.main())"  # as rdata does
    line = "fit X.csv Y.csv --search none -o"
    subprocess.run([sys.executable, "-c", script, *line.split(), "alone.zarr"], check=True)
    cli(line, "here.zarr")
    xr.testing.assert_allclose(load("alone.zarr").to_xarray(), load("here.zarr").to_xarray())


def test_a_deferred_module_loads_when_it_is_used():
    script = """
import sys
from dppflow.cli.startup import defer
defer("scipy.stats")
import scipy.stats, sklearn.base
assert "scipy.stats.distributions" not in sys.modules
from scipy.stats.mstats import gmean
from scipy.stats import norm
assert scipy.stats.norm is norm and norm.cdf(0) == 0.5
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(("stop", "status"), [("SIGINT", 130), ("SIGTERM", 143)])
def test_a_signal_that_arrives_in_a_finaliser_is_not_lost(stop, status):
    script = f"""
import signal, sys, time
from dppflow import cli
from dppflow.cli import doctor

class Released:
    def __del__(self):
        signal.raise_signal(signal.{stop})

def run(args):
    Released()
    time.sleep(20)
    return 0

signal.signal(signal.SIGINT, signal.default_int_handler)
doctor.run = run
sys.exit(cli.main(["doctor"]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == status
    assert len(done.stderr.splitlines()) == 1
