import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from dppflow import DPP, DPPCV, load, read
from tests import models
from tests.models import frames, quietly


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("", DPPCV()),
        ("--max-predictors 3 --rank 2", DPPCV(max_predictors=3, rank=2)),
        (
            "--search paper --rank 1,2 --cv 3 --one-se --seed 4 --penalty mcp",
            DPPCV(search="paper", rank=[1, 2], cv=3, one_se=True, random_state=4, penalty="mcp"),
        ),
        (
            "--search none --rank 1 --lam 0 --sigma 2 --no-intercept --no-standardize --n-rounds 2",
            DPP(1, lam=0, sigma=2, fit_intercept=False, standardize=False, n_rounds=2),
        ),
    ],
)
def test_the_flags_give_the_model_that_python_does(cli, flags, model):
    summary = cli(f"fit X.csv Y.csv -o m.zarr --json {flags}").json
    saved = load("m.zarr")
    assert saved.get_params() == model.get_params()
    assert_allclose(saved.coef_, quietly(model, *frames()[:2]).coef_, atol=1e-6)
    assert (summary["rank"], summary["warnings"]) == (model.rank_, saved.warnings_)
    assert summary["n_selected_predictors"] == model.selected_predictors_.sum()


def test_the_summary_is_short_and_warnings_go_beside_it(cli):
    frames()[1][3:].to_csv("Y.csv")
    assert "--join inner" in cli("fit X.csv Y.csv -o m.zarr").error
    done = cli("fit X.csv Y.csv -o m.zarr --search paper --join inner")
    lines = dict(map(str.strip, line.split("  ", 1)) for line in done.out.splitlines())
    model = load("m.zarr")
    assert (lines["Rank"], lines["Data"][:10]) == (str(model.rank_), "57 samples")
    assert f"{model.lam_:.4g}" in lines["Penalty"]
    assert lines["Responses"].startswith("5 of 20 selected")
    assert lines["Cross-validated R²"].startswith(f"{model.cv_results_['r2'].max():.3f}")
    assert done.err.splitlines() == [f"dppflow: warning: {note}" for note in model.warnings_] != []


def test_each_input_is_read_with_its_own_flags(cli):
    X, Y, covariates = frames()
    groups = pd.Series(np.arange(60) // 6, X.index, name="family")
    X.to_csv("X.csv", header=False, index=False)
    Y.T.to_csv("Y.csv", sep=";", decimal=",")
    covariates.reset_index().rename(columns={"sample": "who"}).iloc[::-1, ::-1].to_csv(
        "C.csv", index=False
    )
    groups.to_csv("G.csv")
    done = cli(
        "fit X.csv Y.csv -o m.zarr --search paper --covariates C.csv --groups G.csv --x-no-header "
        "--x-no-ids --y-samples-in columns --y-sep ; --y-decimal , --covariates-id-column who"
    )
    assert done.status == 0, done.err
    model = quietly(DPPCV(search="paper"), X, Y, covariates=covariates, groups=groups)
    assert_allclose(load("m.zarr").cv_results_["fold_errors"], model.cv_results_["fold_errors"])


def test_stability_and_the_permutation_test_are_saved_with_the_model(cli):
    fitted = cli(
        "fit X.csv Y.csv -o m.zarr --search paper --rank 1,2,3 --covariates C.csv --json "
        "--subsamples 10 --threshold 0.8 --permutations 19"
    ).json
    assert fitted["permutation_test"] == {"p_value": 0.05, "n_permutations": 19}
    assert cli("show m.zarr --json").json | {"output": "m.zarr"} == fitted
    pd.testing.assert_frame_equal(
        load("m.zarr").table("stability"), models.stable().table("stability")
    )


def test_a_checkpoint_serves_the_same_fit_and_no_other(cli):
    line = "fit X.csv Y.csv -o m.zarr --overwrite --json --search paper --checkpoint saved"
    assert cli(line).json == cli(line).json
    assert "saved" in cli(line, "--cv", 3).error


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("X.csv Y.csv", "--output"),
        ("X.csv absent.csv -o m.zarr", "absent.csv"),
        ("absent.csv Y.csv -o C.csv", "C.csv already exists"),
        ("absent.csv Y.csv -o C.csv/m.zarr", "is a file"),
        ("X.csv Y.csv -o ./Y.csv --overwrite", "the input Y.csv"),
        ("X.csv C.csv -o m.zarr", "'batch'"),
        ("X.csv Y.csv -o m.zarr --rank 2.5", "whole number"),
        ("X.csv Y.csv -o m.zarr --lam 0", "--search none"),
        ("X.csv Y.csv -o m.zarr --search none --one-se", "--one-se needs"),
        ("X.csv Y.csv -o m.zarr --search none --rank 1,2", "one number"),
        ("X.csv Y.csv -o m.zarr --search paper --max-predictors 3", "needs --search auto"),
        ("X.csv Y.csv -o m.zarr --subsamples 5", "even"),
        ("X.csv Y.csv -o m.zarr --threshold 0.3", "above 0.5"),
        ("X.csv Y.csv -o m.zarr --workers 2 --scheduler a", "not allowed"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(cli, line, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in cli(f"fit {line} --json").error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_yeast_cell_cycle_is_predicted_on_held_out_genes(cli, shared):
    X, Y = (pd.read_csv(shared / f"data/yeast_spls/{n}.csv.gz", index_col=0) for n in "XY")
    Y, error, null = Y / Y.std(), 0, 0
    for fold in range(5):
        held = np.arange(len(X)) % 5 == fold
        X[~held].to_csv("X.csv"), Y[~held].to_csv("Y.csv"), X[held].to_csv("new.csv")
        assert cli("fit X.csv Y.csv -o m.zarr --overwrite").status == 0
        assert cli("predict m.zarr new.csv -o p.csv --overwrite").status == 0
        error += np.sum((pd.read_csv("p.csv", index_col=0) - Y[held]).to_numpy() ** 2)
        null += np.sum((Y[held] - Y[~held].mean()).to_numpy() ** 2)
    assert 1 - error / null == pytest.approx(0.214, abs=0.01)


def test_yeast_eqtl_is_fitted_from_zarr_on_two_workers(cli, shared):
    for name in "XY":
        source = shared / f"data/yeast_eqtl_brem/{name}.csv.gz"
        assert cli(f"convert -o {name}.zarr --chunks all,1000", source).status == 0
    line = "-m dppflow fit X.zarr Y.zarr -o m.zarr --search paper --workers 2 --json"
    done = subprocess.run([sys.executable, *line.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert done.stderr.splitlines() == [f"dppflow: warning: {w}" for w in summary["warnings"]]
    assert [summary[f"n_{n}"] for n in ("samples", "predictors", "responses")] == [112, 3244, 6216]
    assert cli("predict m.zarr X.zarr -o p.zarr").status == 0
    X, Y = (np.asarray(read(f"{name}.zarr").values) for name in "XY")
    in_memory = quietly(DPPCV(search="paper"), X, Y)
    assert in_memory.rank_ == summary["rank"] > 0
    assert_allclose(xr.open_zarr("p.zarr")["values"], in_memory.predict(X), atol=1e-3)
