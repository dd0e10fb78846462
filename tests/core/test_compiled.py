import os
import shutil
import subprocess
import sys
from pathlib import Path

import dppflow

SCRIPT = """
import numpy as np
import dppflow.baselines, dppflow.calcium
from dppflow import DPP, DPPCV
from dppflow.baselines.lasso import dot
print(dppflow.__file__, dot(np.ones(3), np.arange(3.0)), dot.stats.cache_path)
"""


def test_the_package_runs_where_no_cache_can_be_written(tmp_path):
    package = tmp_path / "dppflow"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(dppflow.__file__).parent, package, ignore=ignored)
    # Files in the place of the cache folders stop root too, as permissions would not.
    for module in list(package.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    blocked = str(package / "__pycache__")
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), blocked)
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=tmp_path,
        env=os.environ | places,
        capture_output=True,
        text=True,
    )
    assert result.stdout.split() == [str(package / "__init__.py"), "3.0", "None"], result.stderr


def test_every_kernel_is_compiled_in_one_place():
    root = Path(dppflow.__file__).parent
    direct = [path.name for path in root.rglob("*.py") if "njit" in path.read_text("utf-8")]
    assert direct == ["compiled.py"]
