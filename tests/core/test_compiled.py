import os
import subprocess
import sys
from pathlib import Path

import dppflow


def test_every_kernel_is_compiled_in_one_place():
    root = Path(dppflow.__file__).parent
    direct = [path.name for path in root.rglob("*.py") if "njit" in path.read_text("utf-8")]
    assert direct == ["compiled.py"]


def test_unlike_processors_share_no_cache_file(tmp_path):
    script = "from dppflow.core.doses import *; as_doses(np.zeros((3, 3), 'i1'), None)"
    for target in {}, {"NUMBA_CPU_NAME": "generic"}:
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)} | target
        subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    assert len(list(tmp_path.rglob("*_only_doses*.nbi"))) == 2
