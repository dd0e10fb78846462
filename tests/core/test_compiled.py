from pathlib import Path

import dppflow


def test_every_kernel_is_compiled_in_one_place():
    root = Path(dppflow.__file__).parent
    direct = [path.name for path in root.rglob("*.py") if "njit" in path.read_text("utf-8")]
    assert direct == ["compiled.py"]
