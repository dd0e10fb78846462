"""Real R for the tests. Where a part of it is missing they skip, but fail if CI is set."""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from r_bridge import embedded, remedies

STAND_INS = Path(__file__).with_name("stand_ins")


def _lacking(reason):
    if os.environ.get("CI"):
        pytest.fail(f"An R test cannot run, and CI may skip none: {reason}", pytrace=False)
    pytest.skip(reason)


@cache
def _installed():
    return remedies.run_r("cat(.packages(TRUE))").stdout.split()


def _need(*packages):
    if remedies.rscript() is None:
        _lacking(f"R is not installed: {remedies.install_r()}")
    if absent := [name for name in packages if name not in _installed()]:
        _lacking(f"R lacks the packages {', '.join(absent)}")


@pytest.fixture(scope="session")
def need_r():
    """Call it with the R packages that a test needs."""
    _need()
    return _need


@pytest.fixture(scope="session")
def rpy2(need_r):
    try:
        embedded.call("is_installed", package="base")
    except embedded.RError as error:
        _lacking(str(error))


@pytest.fixture(scope="module")
def stand_ins(rpy2, need_r, tmp_path_factory):
    """An R library with the stand-ins for tsvd and rrpack, first on the embedded R's path."""
    need_r("glmnet", "MASS")
    library = tmp_path_factory.mktemp("stand_ins")
    install = (
        "quit(status = tools::Rcmd(c('INSTALL --no-test-load -l', shQuote(commandArgs(TRUE)))))"
    )
    done = remedies.run_r(install, str(library), str(STAND_INS / "tsvd"), str(STAND_INS / "rrpack"))
    assert done.returncode == 0, done.stderr
    before = embedded.call(".libPaths")["value"]
    embedded.call(".libPaths", new=np.append(str(library), before))
    yield
    # No other test may take them for the real packages.
    for name in ("tsvd", "rrpack"):
        embedded.call("unloadNamespace", ns=name)
    embedded.call(".libPaths", new=before)
    assert str(library) not in embedded.call("system.file", package="tsvd")["value"]


@pytest.fixture(scope="session")
def r_library(need_r, tmp_path_factory):
    """An R library into which the documented command has put the package."""
    need_r("reticulate")
    library = tmp_path_factory.mktemp("r library")
    command = [sys.executable, "-m", "r_bridge", "install", "--library", library]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return library


@pytest.fixture
def rscript(r_library, tmp_path):
    """Run R code, or an R file, in ``tmp_path`` and with no hint of where Python is."""

    def run(code, *arguments, **variables):
        script = code if isinstance(code, Path) else tmp_path / "script.R"
        if script is not code:
            script.write_text(f"library(dppflow)\n{code}", encoding="utf-8")
        hints = ("RETICULATE", "VIRTUAL_ENV", "PYTHON_SESSION", "R_SESSION")
        env = {name: value for name, value in os.environ.items() if not name.startswith(hints)}
        libraries = os.pathsep.join(filter(None, [str(r_library), env.get("R_LIBS")]))
        env |= {"R_LIBS": libraries, "R_USER_DATA_DIR": str(tmp_path / "user")}
        done = subprocess.run(
            [remedies.rscript(), script, *arguments],
            cwd=tmp_path,
            env=env | {name: str(value) for name, value in variables.items()},
            capture_output=True,
            text=True,
            timeout=600,
            check=False,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done

    return run


@pytest.fixture
def planted():
    """Labelled X and Y in which predictors 2 to 4 drive responses 1 to 5, with rank 2."""
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(60, 8)), 0.5 * rng.normal(size=(60, 12))
    Y[:, 1:6] += X[:, 2:5] @ [[2, 1], [-2, 1], [1, 2]] @ [[1, 1, 1, 0, -1], [0, 1, -1, 1, 1]]
    samples = [f"s{i}" for i in range(60)]
    return (
        pd.DataFrame(X, samples, [f"snp{j}" for j in range(8)]),
        pd.DataFrame(Y, samples, [f"gene{j}" for j in range(12)]),
    )


@pytest.fixture
def too_new_python(tmp_path):
    """This Python, but reticulate's script fails on it, as that of 1.28 does on Python 3.12."""
    path = tmp_path / "python"
    path.write_text(
        f'#!/bin/sh\ncase "$1" in *config.py) exit 1;; esac\nexec "{sys.executable}" "$@"\n'
    )
    path.chmod(0o755)
    return str(path)
