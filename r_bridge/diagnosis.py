"""What `dppflow doctor` reports of R. R runs in other processes, so a broken one harms nothing."""

import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Literal

from dppflow import __version__
from r_bridge import remedies
from r_bridge.remedies import install_package, install_r, install_rpy2, python_command

_LEAST_R, _LEAST_RETICULATE = (4, 0), (1, 28)
_PACKAGES = ("reticulate", "dppflow", "tsvd", "rrpack")

_VERSIONS = """
for (name in commandArgs(TRUE)) if (nzchar(system.file(package = name))) writeLines(paste(
  name, packageVersion(name), requireNamespace(name, quietly = TRUE)
))
"""
_DISCOVER = "Sys.setenv(RETICULATE_PYTHON = commandArgs(TRUE)); reticulate::py_discover_config()"
_START = """
from r_bridge.embedded import RError, call
try:
    call("is_installed", package="base")
except RError as error:
    raise SystemExit(str(error).partition(". To mend")[0])
"""


@dataclass(frozen=True)
class Finding:
    """One part's state. ``absent`` is for parts that are optional; ``command`` mends the rest."""

    name: str
    status: Literal["ok", "absent", "problem"]
    detail: str
    command: str | None = None


def examine_r() -> list[Finding]:
    """R, rpy2, and the R packages that either bridge uses."""
    version = remedies.r_version()
    packages = _packages() if version else {}
    ours = python_command("-m", "r_bridge", "install")
    return [
        _r(version),
        _rpy2(version),
        _reticulate(packages),
        _own_package(packages, ours),
        _package(
            "tsvd",
            packages,
            "only r_bridge.tsvd needs it, or its R files as source=",
            remedies.INSTALL_TSVD,
        ),
        _package("rrpack", packages, "only r_bridge.rssvd needs it", install_package("rrpack")),
    ]


def _packages() -> dict[str, tuple[str, bool]]:
    """The version of each installed package, and whether it loads."""
    lines = [line.split() for line in remedies.run_r(_VERSIONS, *_PACKAGES).stdout.splitlines()]
    return {words[0]: (words[1], words[2] == "TRUE") for words in lines if len(words) == 3}


def _r(version: tuple[int, ...]) -> Finding:
    found, text = remedies.rscript(), ".".join(map(str, version))
    if found is None:
        return Finding("R", "absent", "not on the PATH; only the R bridges need it", install_r())
    if not version:
        return Finding("R", "problem", f"{found} does not run", install_r())
    if version < _LEAST_R:
        return Finding("R", "problem", f"{text} is older than 4.0", install_r())
    return Finding("R", "ok", f"{text} ({found})")


def _rpy2(r_version: tuple[int, ...]) -> Finding:
    mend = install_rpy2(r_version)
    try:
        version = metadata.version("rpy2")
    except metadata.PackageNotFoundError:
        return Finding("rpy2", "absent", "only calling R from Python needs it", mend)
    if not r_version:
        return Finding(
            "rpy2", "absent", f"{version} is installed, but has no R to embed", install_r()
        )
    command = [sys.executable, "-c", _START]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    except subprocess.TimeoutExpired:
        return Finding("rpy2", "problem", f"{version} hangs as it starts R", mend)
    if done.returncode:
        cause = (done.stderr.strip().splitlines() or ["it crashes as it starts R"])[-1]
        return Finding("rpy2", "problem", f"{version}: {cause}", mend)
    return Finding("rpy2", "ok", version)


def _package(name: str, packages: dict[str, tuple[str, bool]], use: str, mend: str) -> Finding:
    if name not in packages:
        return Finding(name, "absent", use, mend)
    version, loads = packages[name]
    if not loads:
        return Finding(name, "problem", f"{version} is installed, but does not load", mend)
    return Finding(name, "ok", version)


def _reticulate(packages: dict[str, tuple[str, bool]]) -> Finding:
    name = "reticulate"
    found = _package(name, packages, "only calling dppflow from R needs it", install_package(name))
    if found.status != "ok":
        return found
    if tuple(map(int, found.detail.split("."))) < _LEAST_RETICULATE:
        return Finding(name, "problem", f"{found.detail} is older than 1.28", remedies.cran(name))
    if remedies.run_r(_DISCOVER, sys.executable).returncode:  # as 1.28 does with Python 3.12
        detail = f"{found.detail} cannot start this Python"
        return Finding(name, "problem", detail, remedies.cran(name))
    if not _has_shared_library():
        version = sysconfig.get_python_version()
        return Finding(
            name,
            "problem",
            f"{found.detail} cannot embed this Python, which has no shared library",
            f"PYTHON_CONFIGURE_OPTS=--enable-shared pyenv install --force {version}",
        )
    return found


def _has_shared_library() -> bool:
    folders = [sysconfig.get_config_var(name) for name in ("LIBDIR", "LIBPL")]
    places = [Path(sys.base_prefix, "lib"), *map(Path, filter(None, folders))]
    return sys.platform != "linux" or any(any(p.glob("libpython3*.so*")) for p in places)


def _own_package(packages: dict[str, tuple[str, bool]], mend: str) -> Finding:
    found = _package("dppflow", packages, "only calling dppflow from R needs it", mend)
    if found.status == "ok" and found.detail != __version__:
        return Finding(
            "R package", "problem", f"{found.detail}, and Python has {__version__}", mend
        )
    return Finding("R package", found.status, found.detail, found.command)
