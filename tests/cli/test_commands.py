import csv
import io
import tracemalloc
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score

from dppflow import read, simulate
from dppflow.estimators.loading import from_xarray
from tests import models
from tests.models import by_hand, frames


@pytest.mark.parametrize("output", ["p.csv", "p.tsv.gz", "p.zarr"])
def test_predictions_read_back_with_their_labels(cli, output):
    X, Y, covariates = frames()
    models.with_covariates().save("m.zarr")
    expected = models.with_covariates().predict(X, covariates=covariates)
    done = cli(f"predict m.zarr X.csv --covariates C.csv --observed Y.csv --json -o {output}")
    assert done.json["r2"] == pytest.approx(r2_score(Y, expected))
    assert done.json["r2_selected"] == pytest.approx(r2_score(Y.iloc[:, :5], expected.iloc[:, :5]))
    table = read(output)
    assert (list(table.samples), list(table.columns)) == (list(Y.index), list(Y))
    assert_allclose(np.asarray(table.values), expected)


@pytest.mark.parametrize("make", [models.gridded, models.vector, models.empty])
def test_predictions_keep_the_shape_of_y(cli, make):
    make().save("m.zarr")
    expected = make().predict(frames()[0])
    assert cli("predict m.zarr X.csv -o p.zarr").status == 0
    assert cli("predict m.zarr X.csv -o p.csv").status == 0
    stored = xr.open_zarr("p.zarr")["values"]
    assert_allclose(stored, expected)
    assert_allclose(read("p.csv").values, np.asarray(expected).reshape(60, -1))
    if make is models.gridded:
        xr.testing.assert_allclose(stored, expected)


def test_wide_predictions_are_never_held_whole(cli):
    dataset = models.plain().to_xarray().drop_vars("response")
    from_xarray(dataset.isel(response=np.arange(20_000) % 20)).save("m.zarr")
    X = np.tile(frames()[0], (40, 1))
    np.save("X.npy", X)
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=2):
            assert cli("predict m.zarr X.npy -o p.zarr").status == 0
        assert tracemalloc.get_traced_memory()[1] < 2400 * 20_000 * 8 / 2
    finally:
        tracemalloc.stop()
    assert_allclose(xr.open_zarr("p.zarr")["values"][:, -20:], by_hand(models.plain(), X))


def test_show_gives_the_facts_the_warnings_and_strict_json(cli):
    models.plain().save("m.zarr"), models.empty().save("empty.zarr")
    assert "5 of 20 selected" in cli("show m.zarr").out
    assert models.empty().warnings_[-1] in cli("show empty.zarr").out
    assert cli("show empty.zarr --json").json["cv_r2"] is None
    rows = cli("show m.zarr --table responses --json").json
    assert rows == models.plain().table("responses").to_dict("records")
    assert "20 of" in cli("show m.zarr --table coefficients").out


def test_names_cannot_steer_the_terminal(cli):
    dataset = models.plain().to_xarray()
    from_xarray(dataset.assign_coords(predictor=["\x1b[2J\n"] * 12)).save("m.zarr")
    shown = cli("show m.zarr").out + cli("show m.zarr --table predictors").out
    assert "[2J" in shown and "\x1b" not in shown


def test_a_table_is_text_to_a_spreadsheet_and_reads_back(cli):
    models.plain().save("m.zarr")
    assert cli("show m.zarr --csv t.csv").status == 0
    text = Path("t.csv").read_text("utf-8")
    assert cli("show m.zarr --csv").out == text
    names = {row[0] for row in csv.reader(io.StringIO(text))}
    assert "'=1+1" in names and "=1+1" not in names
    table, expected = (
        read("t.csv"),
        models.plain().table("predictors").set_index("predictor"),
    )
    assert list(table.samples) == list(expected.index)
    assert_allclose(table.values, expected)


def test_report_writes_a_page(cli):
    models.empty().save("m.zarr")
    assert cli("report m.zarr -o r.html --json --title Mice").json == {"output": "r.html"}
    assert "<h1>Mice</h1>" in Path("r.html").read_text("utf-8")


@pytest.mark.parametrize("form", ["zarr", "csv"])
def test_simulate_writes_the_librarys_data(cli, form):
    paths = cli(f"simulate -o s -n 9 -p 4 -m 30 --seed 2 --test 3 --json --format {form}").json
    data = simulate(9, 4, 30, s=4, rank=4, random_state=2)
    expected = [data.X, data.Y, *data.sample(3, 2), data.B, data.V[:25]]
    for path, values in zip(paths["output"].values(), expected, strict=True):
        assert_allclose(np.asarray(read(path).values), values)
    assert "already exists" in cli(f"simulate -o s --format {form}").error
    assert len(list(Path("s").iterdir())) == 6


def test_convert_turns_and_chunks_a_table(cli):
    Y = frames()[1]
    Y.T.to_csv("T.csv")
    done = cli("convert T.csv -o Y.zarr --samples-in columns --chunks all,7 --json").json
    assert (done["shape"], done["chunks"]) == ([60, 20], [60, 7])
    stored = xr.open_zarr("Y.zarr")["values"].to_pandas()
    pd.testing.assert_frame_equal(stored, Y, check_names=False)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("predict m.zarr Y.csv -o p.csv", "lacks 7 of the model's 12 predictors"),
        ("predict m.zarr absent.csv -o p.xlsx", ".csv"),
        ("predict m.zarr X.csv -o m.zarr --overwrite", "the input m.zarr"),
        ("show X.csv", "not a dppflow model"),
        ("show m.zarr --table cv", "not cross-validated"),
        ("show m.zarr --csv X.csv", "already exists"),
        ("report absent.zarr -o X.csv", "already exists"),
        ("simulate -o s -p 3 -s 4", "more than p"),
        ("simulate -o s -n 100000000 -m 100000000", "GB"),
        ("fly", "invalid choice"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(cli, line, cause):
    models.plain().save("m.zarr")
    before = set(Path().iterdir())
    assert cause in cli(line).error
    assert set(Path().iterdir()) == before
