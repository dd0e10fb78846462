"""Where R is, and the commands that install what the bridges need."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).with_name("rpkg")

INSTALL_TSVD = "R CMD INSTALL tsvd_1.3.tar.gz"
GET_TSVD = (
    f"CRAN does not list it. Install a source archive of it with `{INSTALL_TSVD}`, or pass a "
    "folder of its R files as source=. dppflow.baselines.TSVD is the same method in Python, and "
    "needs no R."
)

_IN_DEBIAN = {"glmnet", "MASS", "reticulate"}
_R_FOR_NEW_RPY2 = (4, 5)  # rpy2 3.6 calls R_getVar, which older R lacks


def rscript() -> str | None:
    """The Rscript of the R that rpy2 would embed: that of R_HOME, or else of the PATH."""
    home = os.environ.get("R_HOME")
    return shutil.which("Rscript", path=str(Path(home, "bin")) if home else None)


def run_r(code: str, *arguments: str, timeout: float | None = 60) -> subprocess.CompletedProcess:
    """Run R code in a process of its own. It finds ``arguments`` in ``commandArgs(TRUE)``."""
    command = [rscript() or "Rscript", "-e", " ".join(code.split()), *arguments]
    return subprocess.run(
        command, capture_output=True, text=True, errors="replace", timeout=timeout, check=False
    )


def r_version() -> tuple[int, ...]:
    """R's version, or () if R does not run."""
    try:
        printed = run_r('cat("R", format(getRversion()))').stdout
    except (OSError, subprocess.TimeoutExpired):
        return ()
    found = re.search(r"R (\d+)\.(\d+)\.(\d+)$", printed)
    return tuple(map(int, found.groups())) if found else ()


def python_command(*arguments: str) -> str:
    """A command for this very Python, quoted for a shell."""
    words = [sys.executable, *arguments]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def install_r() -> str:
    """The command that installs R, with what building rpy2 needs."""
    if shutil.which("apt-get"):
        return _apt("r-base-dev", "libtirpc-dev")
    if shutil.which("dnf"):
        return "sudo dnf install R-devel libtirpc-devel"
    return "winget install RProject.R" if os.name == "nt" else "brew install r"


def install_rpy2(version: tuple[int, ...]) -> str:
    """The command that builds the rpy2 that suits this version of R."""
    wanted = "rpy2>=3.6" if version >= _R_FOR_NEW_RPY2 else "rpy2==3.5.17"
    # A cached wheel may have been built for another R.
    return python_command("-m", "pip", "install", "--force-reinstall", "--no-cache-dir", wanted)


def install_package(name: str) -> str:
    """The command that installs a CRAN package, from Debian if R came from there."""
    from_debian = shutil.which("apt-get") and str(rscript()).startswith(
        ("/bin", "/usr/bin", "/usr/lib")
    )
    if from_debian and name in _IN_DEBIAN:
        return _apt(f"r-cran-{name.lower()}")
    return cran(name)


def cran(name: str) -> str:
    """The command that installs the newest release of a CRAN package."""
    return f"Rscript -e \"install.packages('{name}', repos = 'https://cloud.r-project.org')\""


def _apt(*packages: str) -> str:
    return f"{'sudo ' if os.geteuid() else ''}apt-get install {' '.join(packages)}"
