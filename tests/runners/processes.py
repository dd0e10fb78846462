"""Real schedulers, workers and commands, each in a process of its own on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[2]
LOOPBACK = "127.0.0.1"
# With this, a fit is still under way however late a test's signal comes.
NEVER_FINISHING = """
import time
from dppflow.estimators.base import FactoredRegressor
FactoredRegressor._adopt = lambda *args, **keywords: time.sleep(3600)
"""


def wait_for(condition, what, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return result


def closed_port():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@contextmanager
def running(*args, folder, **environment):
    """Run Python with these arguments, and kill it and its children at the end."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    with (folder / "log").open("ab") as log:
        command = [sys.executable, *map(str, args)]
        process = psutil.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            for each in [process, *process.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
        process.wait()


def _listening():
    return "--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"


@contextmanager
def scheduler(folder, *flags, **environment):
    """Run ``dask scheduler``, and give its address and its process."""
    file = folder / "scheduler.json"

    def address():
        with suppress(OSError, ValueError):
            return json.loads(file.read_text())["address"]

    command = ("-m", "dask", "scheduler", *_listening(), "--port", 0, "--scheduler-file", file)
    with running(*command, *flags, folder=folder, **environment) as process:
        yield wait_for(address, "the scheduler"), process


def worker(address, folder, *flags, python=(), **environment):
    """Run ``dask worker`` with one thread."""
    command = (*python, "-m", "dask", "worker", address, *_listening(), "--nthreads", 1)
    return running(*command, "--local-directory", folder, *flags, folder=folder, **environment)


def dppflow(*args, prelude="", **options):
    """Start the command line, after the Python statements of ``prelude``."""
    script = f"{prelude}\nfrom dppflow.cli import main\nraise SystemExit(main())"
    command = [sys.executable, "-c", script, *map(str, args)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return psutil.Popen(command, **pipes, **options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
