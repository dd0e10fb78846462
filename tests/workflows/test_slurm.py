"""The SLURM example, with stand-ins for sbatch and scancel that run the job on this machine."""

import os

import numpy as np
import psutil
import pytest

import dppflow
from dppflow.io.writing import write_array
from tests.runners.processes import is_alive, wait_for
from workflows import slurm

STAND_INS = {
    "sbatch": 'cp "$1" job.sh; setsid bash job.sh >job.log 2>&1 & echo $! | tee job.id',
    "scancel": 'kill -KILL -- "-$1"',
}


@pytest.mark.skipif("lo" not in psutil.net_if_addrs(), reason="needs Linux's loopback interface")
def test_the_job_script_starts_workers_that_fit_the_model(tmp_path, monkeypatch):
    for name, script in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    data = dppflow.simulate(60, 20, 40, s=5, k=10, rank=2, b=1.0)
    write_array(data.X, "X.zarr", overwrite=False)
    write_array(data.Y, "Y.zarr", overwrite=False)

    flags = "--interface lo --jobs 1 --workers 1 --memory 1GiB --queue short --search paper"
    slurm.main(["X.zarr", "Y.zarr", "-o", "model.zarr", *flags.split()])

    expected = dppflow.DPPCV(search="paper").fit(data.X, data.Y)
    np.testing.assert_allclose(dppflow.load("model.zarr").coef_, expected.coef_, atol=1e-6)
    script = (tmp_path / "job.sh").read_text()
    assert all(part in script for part in ("#SBATCH -p short", "--mem=1G", "tls://127.0.0.1:"))
    job = int((tmp_path / "job.id").read_text())
    wait_for(
        lambda: not any(p.pid == job and is_alive(p) for p in psutil.process_iter()), "scancel"
    )
