"""What starting costs, from Python, the command line and R: whole processes, by the wall clock."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import dppflow

_PYTHON_FIT = "import dppflow; d = dppflow.simulate(); dppflow.DPPCV().fit(d.X, d.Y)"
_R_FIT = """
library(dppflow); read <- function(f) as.matrix(read.csv(f, header = FALSE));
fit <- cv.dpp(read("X.csv"), read("Y.csv"))
""".replace("\n", " ")


def startup_rows(folder: Path) -> Iterator[tuple[str, str]]:
    """Each fit is the default search on 100 × 25 → 50. Only the first finds no compiled kernels."""
    data = dppflow.simulate()
    for name, matrix in (("X", data.X), ("Y", data.Y)):
        np.savetxt(folder / f"{name}.csv", matrix, delimiter=",")
    library = folder / "library"
    libraries = os.pathsep.join(filter(None, [str(library), os.environ.get("R_LIBS")]))
    variables = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels"), "R_LIBS": libraries}

    def run(*command: str) -> str:
        start = time.perf_counter()
        done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
        if done.returncode:
            print(done.stderr, file=sys.stderr)
        return "failed" if done.returncode else f"{time.perf_counter() - start:.2f}"

    python, command = (sys.executable, "-c"), (sys.executable, "-m", "dppflow")
    yield "Python: `import dppflow`", run(*python, "import dppflow")
    yield "Python: `from dppflow import DPPCV`", run(*python, "from dppflow import DPPCV")
    yield "Python: the first fit after installing, which compiles", run(*python, _PYTHON_FIT)
    yield "Python: a later fit", run(*python, _PYTHON_FIT)
    yield "`dppflow --help`", run(*command, "--help")
    yield "`dppflow fit`", run(*command, "fit", "X.csv", "Y.csv", "-o", "model.zarr")
    install = (sys.executable, "-m", "r_bridge", "install", "--library", str(library))
    if not shutil.which("Rscript") or run(*install) == "failed":
        yield "R", "not installed"
        return
    yield "R: `library(dppflow)`", run("Rscript", "-e", "library(dppflow)")
    yield "R: `cv.dpp`", run("Rscript", "-e", _R_FIT)
