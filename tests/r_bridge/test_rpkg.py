"""The R package from Rscript, beside Python. Its own tests run in ``test_check.py``."""

import subprocess
import sys
import sysconfig
import zipfile
from io import StringIO
from pathlib import Path

import bed_reader
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import LocalCluster
from numpy.testing import assert_allclose
from sklearn.model_selection import PredefinedSplit

import dppflow
from r_bridge import remedies

ROOT = Path(__file__).resolve().parents[2]

# For the scheduler that R starts: notes the process in which each task has run.
WATCH = """
from distributed import SchedulerPlugin

def dask_setup(scheduler):
    class Watch(SchedulerPlugin):
        def transition(self, key, start, finish, *args, worker=None, **kwargs):
            if (start, finish) == ("processing", "memory"):
                with open("pids", "a") as file:
                    print(scheduler.workers[worker].pid, file=file)

    scheduler.add_plugin(Watch())
"""

pytestmark = pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")


def assert_agree(path, expected):
    """Compare with the doubles that R wrote by ``writeBin``."""
    assert np.abs(expected).max().max() > 0.01
    found = np.fromfile(path).reshape(expected.shape, order="F")
    assert_allclose(found, expected, rtol=0, atol=1e-10)


def test_r_and_python_agree_on_mice(rscript, shared, tmp_path):
    folder = shared / "data" / "mice_spls"
    rscript(
        """
        read <- function(name) read.csv(name, row.names = 1, check.names = FALSE)
        x <- read(commandArgs(TRUE)[1])
        y <- read(commandArgs(TRUE)[2])
        fits <- list(
          plain = dpp(as.matrix(x), as.matrix(y)),
          paper = cv.dpp(x, y, search = "paper", foldid = rep(1:5, 12)),
          auto = cv.dpp(x, y, seed = 0)
        )
        for (name in names(fits)) {
          writeBin(c(coef(fits[[name]])), paste0(name, ".coef"))
          writeBin(c(predict(fits[[name]], x)), paste0(name, ".predicted"))
        }
        """,
        folder / "X.csv.gz",
        folder / "Y.csv.gz",
    )
    X, Y = (pd.read_csv(folder / f"{name}.csv.gz", index_col=0) for name in "XY")
    models = {
        "plain": dppflow.DPP(),
        "paper": dppflow.DPPCV(search="paper", cv=PredefinedSplit(np.arange(60) % 5)),
        "auto": dppflow.DPPCV(),
    }
    for name, model in models.items():
        assert_agree(tmp_path / f"{name}.coef", model.fit(X, Y).coef_.T)
        assert_agree(tmp_path / f"{name}.predicted", model.predict(X))


def test_zarr_is_fitted_on_two_worker_processes_and_read_on_a_scheduler(rscript, planted, tmp_path):
    """A worker dies as it imports ssl, if R's search path gives it another libpython."""
    for name, frame in zip("XY", planted, strict=True):
        array = xr.DataArray(frame, dims=("sample", name.lower())).chunk({name.lower(): 3})
        array.to_dataset(name="values").to_zarr(tmp_path / f"{name}.zarr", zarr_format=2)
    watch = tmp_path / "watch.py"
    watch.write_text(WATCH)
    code = """
        fit <- cv.dpp("X.zarr", "Y.zarr", search = "paper", seed = 0, workers = 2)
        stopifnot(identical(rownames(coef(fit)), paste0("snp", 0:7)), is.character(fit$data$y$path))
        writeBin(c(coef(fit)), "coef")
        writeBin(c(residuals(fit, scheduler = commandArgs(TRUE))), "residuals")
        """
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **loopback) as running:
        rscript(
            code, running.scheduler_address, DASK_DISTRIBUTED__SCHEDULER__PRELOAD=repr([str(watch)])
        )
        assert running.workers[0].state.executed_count > 0
    X, Y = planted
    model = dppflow.DPPCV(search="paper").fit(X, Y)
    assert_agree(tmp_path / "coef", model.coef_.T)
    assert_agree(tmp_path / "residuals", Y - model.predict(X))
    assert len(set((tmp_path / "pids").read_text().split())) == 2


def test_a_model_goes_from_python_through_rds_and_back(rscript, planted, tmp_path):
    X, Y = planted
    X.to_csv(tmp_path / "x.csv")
    Y.columns = pd.date_range("2020-01-01", periods=12)
    model = dppflow.DPPCV(search="paper").fit(X, Y, covariates=["a", "b", "c"] * 20)
    model.save(tmp_path / "python.zarr")
    (tmp_path / "pyproject.toml").touch()  # of which reticulate 1.28 would warn
    assert rscript('saveRDS(read_dpp("python.zarr"), "fit.rds")').stderr == ""
    rscript(
        """
        fit <- readRDS("fit.rds")
        print(summary(fit))
        writeBin(c(coef(fit)), "coef")
        stopifnot(!isNamespaceLoaded("reticulate"), colnames(coef(fit))[1] == "2020-01-01")
        x <- read.csv("x.csv", row.names = 1)
        writeBin(c(predict(fit, x, covariates = rep(c("a", "b", "c"), 20))), "predicted")
        write_dpp(fit, "r.zarr")
        """
    )
    assert_agree(tmp_path / "coef", model.coef_.T)
    assert_agree(tmp_path / "predicted", model.predict(X, covariates=["a", "b", "c"] * 20))
    xr.testing.assert_identical(dppflow.load(tmp_path / "r.zarr").to_xarray(), model.to_xarray())


def test_a_python_without_dppflow_is_refused_and_another_is_set_up(rscript, tmp_path):
    """The wheel is a stand-in that points at this environment, so nothing is downloaded."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare"], check=True)
    with zipfile.ZipFile(tmp_path / "stand_in-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("stand_in.pth", f"{ROOT}\n{sysconfig.get_path('purelib')}\nimport ssl\n")
        wheel.writestr(
            "stand_in-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: stand_in\nVersion: 1\n"
        )
        wheel.writestr("stand_in-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr("stand_in-1.dist-info/RECORD", "")
    done = rscript(
        """
        writeLines(tryCatch(dpp_python("bare"), dppflow_error = conditionMessage))
        writeLines(dpp_python("bare", install = "stand_in-1-py3-none-any.whl"))
        writeLines(tryCatch(dpp_python("bare"), dppflow_error = conditionMessage))
        """,
        PIP_NO_INDEX=1,
        PYTHONPATH="",
    )
    refusal, python, too_late = done.stdout.splitlines()
    assert "bare/bin/python does not have dppflow" in refusal
    assert Path(python).is_relative_to(tmp_path / "user")
    assert "Restart R" in too_late
    assert "ssl" not in done.stderr


def test_a_python_that_reticulate_cannot_start_gets_the_way_out(rscript, too_new_python):
    code = """
        failure <- tryCatch(dpp_python(commandArgs(TRUE)), dppflow_error = conditionMessage)
        stopifnot(grepl('cannot start this Python.*install.packages[(]"reticulate', failure))
        """
    rscript(code, too_new_python)


def test_the_study_in_workflows_runs(rscript, need_r, planted, tmp_path):
    need_r("glmnet")
    for name, frame in zip("XY", planted, strict=True):
        frame.to_csv(tmp_path / f"{name}.csv")
    rscript(ROOT / "workflows" / "study.R", "X.csv", "Y.csv", "out")
    scores = pd.read_csv(tmp_path / "out" / "scores.csv", index_col="method")
    assert (scores["r2"] > 0.3).all() and len(scores) == 2
    stable = pd.read_csv(tmp_path / "out" / "stable_predictors.csv")
    assert {"snp2", "snp3", "snp4"} <= set(stable["predictor"])
    assert dppflow.load(tmp_path / "out" / "model.zarr").stability_ is not None


def test_a_map_has_pythons_pairs_and_survives_rds(rscript, tmp_path):
    rng = np.random.default_rng(0)
    genotypes, Y = rng.binomial(2, 0.4, (120, 40)), rng.normal(size=(120, 30))
    Y[:, :8] += genotypes[:, [5]]
    Y[:, 20] -= 1.5 * genotypes[:, 30]
    samples = [f"s{i}" for i in range(120)]
    places = {"chromosome": ["1"] * 20 + ["X"] * 20, "bp_position": np.arange(1, 41) * 1000}
    for name, values, alleles in (("x", genotypes, "AG"), ("swapped", 2 - genotypes, "GA")):
        about = {"iid": samples, "allele_1": [alleles[0]] * 40, "allele_2": [alleles[1]] * 40}
        bed_reader.to_bed(tmp_path / f"{name}.bed", values.astype("i1"), places | about)
    pd.DataFrame(Y, samples).add_prefix("gene").to_csv(tmp_path / "y.csv")
    rscript(
        """
        fit <- dpp.map("x.bed", read.csv("y.csv", row.names = 1), seed = 0)
        saveRDS(fit, "fit.rds")
        """
    )
    done = rscript(
        """
        fit <- readRDS("fit.rds")
        for (name in c("loci", "sets", "pairs")) write.csv(fit[[name]], name, row.names = FALSE)
        print(summary(fit))
        plot(fit)
        stopifnot(!isNamespaceLoaded("reticulate"))
        writeBin(c(predict(fit, newdata = "swapped.bed")), "predicted")
        """
    )
    model = dppflow.DPPMap().fit(tmp_path / "x.bed", tmp_path / "y.csv")
    assert len(model.table("pairs")) >= 9
    for name in ("loci", "sets", "pairs"):
        found = pd.read_csv(tmp_path / name)
        expected = pd.read_csv(StringIO(model.table(name).to_csv(index=False)))
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-8)
    assert_agree(tmp_path / "predicted", model.predict(tmp_path / "x.bed"))
    assert "allele" in done.stderr


def test_installing_from_a_checkout_brings_the_python_package_along(need_r, tmp_path):
    need_r("reticulate")
    install = "a <- commandArgs(TRUE); install.packages(a[1], a[2], repos = NULL, type = 'source')"
    done = remedies.run_r(install, str(remedies.PACKAGE), str(tmp_path))
    source = tmp_path / "dppflow" / "python-source"
    assert (source / "pyproject.toml").is_file(), done.stderr
    code = "import r_bridge.service as service; print(service.__file__, service.dppflow.__file__)"
    found = subprocess.check_output([sys.executable, "-c", code], cwd=source, text=True).split()
    assert all(Path(file).is_relative_to(source) for file in found)
