"""R CMD check, which runs the package's examples, vignette and testthat tests."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dppflow
from r_bridge import remedies


@pytest.mark.slow
def test_r_cmd_check_is_clean(need_r, tmp_path):
    need_r("reticulate", "knitr", "rmarkdown", "testthat", "tibble", "qtl", "SummarizedExperiment")
    # With an empty repository, the check does not ask CRAN for its index.
    (tmp_path / "src" / "contrib").mkdir(parents=True)
    (tmp_path / "src" / "contrib" / "PACKAGES").touch()
    (tmp_path / "profile").write_text(f'options(repos = c(CRAN = "{tmp_path.as_uri()}"))\n')
    env = {name: value for name, value in os.environ.items() if "_SESSION_" not in name}
    env |= {"RETICULATE_PYTHON": sys.executable, "R_PROFILE_USER": str(tmp_path / "profile")}
    archive = f"dppflow_{dppflow.__version__}.tar.gz"  # so the two versions must be the same
    # The build has run the vignette already.
    for arguments in (
        ["build", remedies.PACKAGE],
        ["check", "--no-manual", "--no-vignettes", archive],
    ):
        command = [Path(remedies.rscript()).with_name("R"), "CMD", *arguments]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
    assert "Status: OK" in done.stdout, done.stdout
    printed = (tmp_path / "dppflow.Rcheck" / "tests" / "testthat.Rout").read_text()
    assert re.search(r"FAIL 0 \| WARN 0 \| SKIP 0 \| PASS [1-9]", printed), printed
