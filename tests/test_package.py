"""The package as it is installed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import dppflow

IMPORT_AND_FIT = """
import gc, importlib, os, pkgutil
import numba, numpy as np
import dppflow

assert dppflow.__file__.startswith(os.getcwd())
for module in pkgutil.walk_packages(dppflow.__path__, "dppflow."):
    if module.name != "dppflow.__main__":
        importlib.import_module(module.name)
kernels = [each for each in gc.get_objects() if type(each) is numba.core.registry.CPUDispatcher]
ours = [each for each in kernels if each.__module__.startswith("dppflow")]
assert ours and all(each.stats.cache_path is None for each in ours)

data = dppflow.simulate(60, 10, 20, s=3, k=6, rank=1, b=2.0)
assert dppflow.DPP().fit(data.X, data.Y).score(data.X, data.Y) > 0.1
assert any(each.signatures for each in ours)
"""


def test_it_imports_and_fits_where_numba_can_write_no_cache(tmp_path):
    """Files stand where the caches' folders would go, as permissions do not stop root."""
    for package in ("dppflow", "r_bridge"):
        source = Path(dppflow.__file__).parents[1] / package
        shutil.copytree(source, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    for marker in list(tmp_path.rglob("__init__.py")):
        marker.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    command = [sys.executable, "-c", IMPORT_AND_FIT]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
