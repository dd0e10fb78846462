import json
import shlex
import sys
from importlib import metadata

import pytest

from dppflow.cli import main
from r_bridge import remedies


def doctor(capsys):
    status = main(["doctor", "--json"])
    report = json.loads(capsys.readouterr().out)
    assert status == (0 if report["ok"] else 1)
    return report["ok"], {check["name"]: check for check in report["checks"]}


@pytest.fixture
def no_r(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)


def test_a_working_machine_is_healthy(rpy2, r_library, monkeypatch, capsys):
    monkeypatch.setenv("R_LIBS", str(r_library))
    ok, checks = doctor(capsys)
    assert ok and "tsvd" in checks
    for name in ("Python", "BLAS", "Dask", "R", "rpy2", "reticulate", "R package"):
        assert (checks[name]["status"], checks[name]["command"]) == ("ok", None)


def test_r_is_optional(no_r, capsys):
    assert main(["doctor"]) == 0
    printed = capsys.readouterr().out
    assert "absent   not on the PATH" in printed and f"$ {remedies.install_r()}" in printed


def test_mismatched_libraries_get_their_commands(no_r, monkeypatch, capsys):
    real, old = metadata.version, {"distributed": "2025.1.0", "zarr": "2.18.0"}
    monkeypatch.setattr(metadata, "version", lambda name: old.get(name) or real(name))
    ok, checks = doctor(capsys)
    pip = [sys.executable, "-m", "pip", "install"]
    assert not ok
    assert shlex.split(checks["Dask"]["command"]) == [
        *pip,
        f"dask[array,distributed]=={real('dask')}",
    ]
    assert shlex.split(checks["Libraries"]["command"])[-1].startswith("zarr>=3")


def test_an_rpy2_that_does_not_load_gets_the_release_for_this_r(
    need_r, monkeypatch, tmp_path, capsys
):
    """A stand-in for rpy2 3.6, failing as that does on R before 4.5."""
    (tmp_path / "rpy2.py").write_text("raise ImportError('undefined symbol: R_getVar')")
    (tmp_path / "rpy2-3.6.0.dist-info").mkdir()
    (tmp_path / "rpy2-3.6.0.dist-info" / "METADATA").write_text("Name: rpy2\nVersion: 3.6.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(remedies, "r_version", lambda: (4, 2, 2))
    ok, checks = doctor(capsys)
    assert not ok and "R_getVar" in checks["rpy2"]["detail"]
    assert shlex.split(checks["rpy2"]["command"])[-1] == "rpy2==3.5.17"
    assert shlex.split(remedies.install_rpy2((4, 5, 0)))[-1] == "rpy2>=3.6"


def test_a_reticulate_that_cannot_start_this_python_is_to_be_updated(
    r_library, too_new_python, monkeypatch, capsys
):
    monkeypatch.setattr(sys, "executable", too_new_python)
    ok, checks = doctor(capsys)
    assert not ok and "cannot start this Python" in checks["reticulate"]["detail"]
    assert checks["reticulate"]["command"] == remedies.cran("reticulate")
