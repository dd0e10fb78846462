"""``python -m r_bridge install`` installs the R package, set to use this Python."""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from r_bridge.remedies import PACKAGE, install_package, install_r, rscript, run_r

_NO_RETICULATE = 3

# The vignette is built only on request, since that runs its fits.
_INSTALL = f"""
arguments <- commandArgs(TRUE);
place <- if (length(arguments) > 2) arguments[3] else .libPaths()[1];
if (length(arguments) == 2 && file.access(place, 2) != 0)
  place <- strsplit(Sys.getenv("R_LIBS_USER"), .Platform$path.sep)[[1]][1];
dir.create(place, recursive = TRUE, showWarnings = FALSE);
place <- normalizePath(place);
.libPaths(c(place, .libPaths()));
if (!nzchar(system.file(package = "reticulate"))) quit(status = {_NO_RETICULATE});
setwd(arguments[1]);
source <- "dppflow";
if (as.logical(arguments[2])) {{
  if (tools::Rcmd(c("build", source)) != 0) quit(status = 1);
  source <- list.files(pattern = "tar.gz$")
}};
status <- tools::Rcmd(c("INSTALL", "-l", shQuote(place), source));
cat(sep = "", intToUtf8(10), place);
quit(status = status)
"""


def _complain(message: str) -> None:
    print(f"dppflow: error: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="python -m r_bridge", description=__doc__)
    parser.add_argument("command", choices=["install"])
    parser.add_argument("--library", metavar="DIR", help="the R library (default: R's choice)")
    parser.add_argument("--vignette", action="store_true", help="build it too; needs rmarkdown")
    args = parser.parse_args(argv)
    if rscript() is None:
        _complain(f"R is not installed, or not on the PATH. Install it: {install_r()}")
        return 1
    with tempfile.TemporaryDirectory() as scratch:
        inst = shutil.copytree(PACKAGE, Path(scratch, "dppflow")) / "inst"
        inst.mkdir(exist_ok=True)
        (inst / "python-path").write_text(f"{sys.executable}\n", encoding="utf-8")
        library = [] if args.library is None else [args.library]
        done = run_r(_INSTALL, scratch, str(args.vignette), *library, timeout=None)
    if done.returncode == _NO_RETICULATE:
        _complain(f"R lacks reticulate. Install it: {install_package('reticulate')}")
    elif done.returncode:
        print(done.stdout, done.stderr, sep="\n", file=sys.stderr)
        _complain("R could not install the package. Its messages are above.")
    else:
        print(f"Installed the R package in {done.stdout.splitlines()[-1]}. In R: library(dppflow)")
    return int(done.returncode != 0)


if __name__ == "__main__":
    sys.exit(main())
