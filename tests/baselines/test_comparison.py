import json
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client, get_task_stream
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import KFold, cross_val_predict

from dppflow import DPP, DataError, simulate
from dppflow.baselines import EEA, compare
from dppflow.cli import main

SCORES = ["r2", "r2_se", "mean_r2", "rank", "n_predictors", "n_responses"]


@pytest.fixture(scope="module")
def data():
    return simulate(60, 10, 20, s=4, k=5, rank=2, b=1)


@pytest.fixture
def files(data, tmp_path):
    for name in "XY":
        table = pd.DataFrame(getattr(data, name)).add_prefix(name).add_prefix("id", axis=0)
        table.to_csv(tmp_path / f"{name}.csv")
    return [str(tmp_path / "X.csv"), str(tmp_path / "Y.csv")]


def test_scores_are_those_of_scikit_learns_cross_validation(data):
    Y = data.Y * np.linspace(1, 3, 20) + 5
    results = compare(data.X, Y, methods=["DPP", "EEA"], rank=2, cv=3, random_state=4)
    folds = KFold(3, shuffle=True, random_state=4)
    null = (Y - cross_val_predict(DummyRegressor(), data.X, Y, cv=folds)) ** 2
    for name, model in {"DPP": DPP(2), "EEA": EEA(2)}.items():
        with warnings.catch_warnings(action="ignore"):
            errors = (Y - cross_val_predict(model, data.X, Y, cv=folds)) ** 2
        assert results.loc[name, "r2"] == pytest.approx(1 - errors.sum() / null.sum())
        assert results.loc[name, "mean_r2"] == pytest.approx(
            1 - np.mean(errors.sum(axis=0) / null.sum(axis=0))
        )


def test_gaps_and_constant_responses_are_not_scored(data):
    Y = np.column_stack([data.Y, np.full(60, 0.1)])
    Y[[3, 50], [0, 1]] = Y[55] = np.nan
    train, test = np.arange(40), np.arange(40, 60)
    row = compare(data.X, Y, methods={"mine": EEA(2)}, cv=[(train, test)]).loc["mine"]
    with warnings.catch_warnings(action="ignore"):
        predicted = EEA(2).fit(data.X[train], Y[train]).predict(data.X[test])
    errors = np.nansum((Y[test] - predicted) ** 2, axis=0)[:-1]
    null = np.nansum((Y[test] - np.nanmean(Y[train], axis=0)) ** 2, axis=0)[:-1]
    assert row["r2"] == pytest.approx(1 - errors.sum() / null.sum())
    assert row["mean_r2"] == pytest.approx(1 - np.mean(errors / null))
    assert "Y has 1 missing value" in row["warnings"][0]


def test_covariates_help_and_groups_stop_a_leak():
    rng = np.random.default_rng(0)
    family = np.repeat(np.arange(10), 4)
    X, Y = rng.normal(size=(10, 12))[family], rng.normal(size=(10, 3))[family]
    options = {"methods": {"EEA": EEA(3)}, "cv": 5}
    assert compare(X, Y, **options)["r2"].item() > 0.5
    assert compare(X, Y, groups=family, **options)["r2"].item() < 0.1
    batch = pd.DataFrame({"batch": np.where(np.arange(40) % 2, "a", "b")})
    shifted = Y + 30 * (np.arange(40) % 2)[:, None]
    assert compare(X, shifted, covariates=batch, groups=family, **options)["r2"].item() > 0.95


def test_a_failed_method_leaves_the_others(data):
    results = compare(data.X, data.Y, methods={"bad": EEA(-1), "good": EEA(2)}, cv=2)
    assert "rank is -1. Use a whole number" in results.loc["bad", "failure"]
    assert results.loc["bad", SCORES].isna().all()
    assert results.loc["good", "failure"] == ""
    assert results.loc["good", "r2"] > 0.3


def test_each_fold_is_a_task_on_the_cluster(data):
    options = {"methods": ["DPP.cv", "iEEA"], "cv": 3}
    expected = compare(data.X, data.Y, **options)
    with (
        Client(
            processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ),
        get_task_stream() as stream,
    ):
        found = compare(data.X, da.from_array(data.Y, chunks=7), **options)
    pd.testing.assert_frame_equal(found[SCORES], expected[SCORES])
    assert sum("ieea" in str(task["key"]).lower() for task in stream.data) == 3


def test_beyond_memory_ours_stream_and_the_rivals_say_so(data, monkeypatch):
    options = {"methods": ["DPP", "TSVD"], "cv": 2}
    expected = compare(data.X, data.Y, **options)
    monkeypatch.setattr("dppflow.baselines.dense._WORKING_COPIES", 10**12)
    found = compare(data.X, da.from_array(data.Y, chunks=10), **options)
    assert "TSVD works in memory, and needs about" in found.loc["TSVD", "failure"]
    pd.testing.assert_frame_equal(found[SCORES][:1], expected[SCORES][:1])


def test_bad_input_is_refused_before_any_fit(data):
    X = data.X.copy()
    X[57, 2] = np.inf
    with pytest.raises(DataError, match="row 57, column 2"):
        compare(da.from_array(X, chunks=8), data.Y, methods=["EEA"])
    with pytest.raises(DataError, match="no method 'lasso'"):
        compare(data.X, data.Y, methods=["lasso"])
    with pytest.raises(DataError, match="Nothing in Y varies"):
        compare(data.X, np.ones((60, 2)), methods=["EEA"])


def test_the_command_runs_every_method_or_says_why_not(files, capsys):
    assert main(["compare", *files, "--cv", "2", "--json"]) == 0
    out, err = capsys.readouterr()
    rows = {row["method"]: row for row in json.loads(out)["methods"]}
    original = rows.pop("tsvd-R")
    assert list(rows) == ["default", "DPP", "DPP.cv", "TSVD", "EEA", "iEEA"]
    assert all(row["failure"] == "" and row["r2"] > 0.3 for row in rows.values()), rows
    assert (original["r2"] is None) == ("tsvd-R has no score" in err)


def test_the_command_prints_the_best_method_first(data, files, capsys):
    assert main(["compare", *files, "--methods", "TSVD,DPP,EEA", "--cv", "2"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()[1:4]]
    scores = compare(data.X, data.Y, methods=["TSVD", "DPP", "EEA"], cv=2)["r2"]
    expected = [[name, f"{r2:.3f}"] for name, r2 in scores.sort_values(ascending=False).items()]
    assert [line[:2] for line in lines] == expected


def test_the_command_fails_if_nothing_can_be_scored(files, monkeypatch, capsys):
    monkeypatch.setattr("dppflow.baselines.dense._WORKING_COPIES", 10**12)
    assert main(["compare", *files, "--methods", "EEA"]) == 1
    assert "none of the methods could be scored" in capsys.readouterr().err
