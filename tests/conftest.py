import os
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout. CI must have it."""
    if not (SHARED / "data").is_dir():
        reason = f"the reference data are not in {SHARED}"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED


def _program(name, *settings):
    if not shutil.which(name):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")

    def run(folder, arguments):
        command = [name, *settings, *arguments.split()]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    return run


@pytest.fixture(scope="session")
def plink2():
    """Run PLINK 2 in a folder."""
    return _program("plink2", "--threads", "1", "--memory", "640")


@pytest.fixture(scope="session")
def bcftools():
    return _program("bcftools")


@pytest.fixture(scope="session")
def gemma():
    return _program("gemma")


@pytest.fixture(scope="session")
def conda_r():
    """Run R code in a folder, with the packages that only conda-forge has: coloc and qtl2."""
    if not (prefix := os.environ.get("DPPFLOW_TEST_CONDA")):
        pytest.skip("DPPFLOW_TEST_CONDA does not name a conda environment with r-coloc and r-qtl2")
    clean = {name: value for name, value in os.environ.items() if not name.startswith("R_")}
    clean.pop("LD_LIBRARY_PATH", None)

    def run(folder, code):
        command = [Path(prefix, "bin", "Rscript"), "-"]
        subprocess.run(command, input=code, text=True, cwd=folder, check=True, env=clean)

    return run
