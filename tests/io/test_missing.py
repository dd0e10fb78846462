import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

from dppflow import DataError, read
from dppflow.cli import main
from dppflow.errors import DPPWarning
from dppflow.io.problem import read_problem

RNG = np.random.default_rng(0)
COUNTS = RNG.binomial(2, 0.4, (60, 8)).astype(float)
MEASURED = RNG.normal(5, 1, (60, 8)).round(2)
GAPS = RNG.random((60, 8)) < 0.05


def in_zarr(values, path):
    xr.DataArray(values, name="v").to_zarr(path, zarr_format=2)
    return path


def in_text(values, path):
    pd.DataFrame(values).add_prefix("v").add_prefix("s", axis=0).to_csv(path)
    return path


FORMS = {
    "array": lambda values, _: values,
    "frame": lambda values, _: pd.DataFrame(values),
    "sparse": lambda values, _: scipy.sparse.csr_array(values),
    "dask": lambda values, _: da.from_array(values, chunks=(60, 4)),
    "text": in_text,
    "zarr": in_zarr,
    "xarray": lambda values, path: xr.open_zarr(in_zarr(values, path))["v"],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("values", "code"),
    [(COUNTS, -9), (COUNTS.astype(np.int8), -1), (COUNTS * 0.99, -127), (MEASURED, -999)],
)
def test_a_code_is_warned_of_until_it_is_named(values, code, form, tmp_path, numbers):
    source = FORMS[form](np.where(GAPS, code, values), tmp_path / "t")
    for pair in ((source, MEASURED), (MEASURED, source)):
        (note,) = read_problem(*pair).notes
        assert f"missing={code} (--missing {code})" in note
    named = read(source, missing=code)
    np.testing.assert_array_equal(numbers(named), np.where(GAPS, np.nan, values))
    assert read_problem(named, MEASURED).notes == ()
    assert read_problem(read(source, missing="NA"), MEASURED).notes == ()


@pytest.mark.parametrize(
    "values",
    [
        COUNTS - 1,
        RNG.choice([-1, 1], (60, 8)),
        RNG.normal(0, 5, (60, 8)).round(),
        RNG.poisson(3, (60, 8)),
        RNG.integers(1, 6, (60, 8)),
    ],
    ids=["centred genotypes", "contrasts", "rounded", "counts", "ratings"],
)
def test_ordinary_numbers_are_not_taken_for_codes(values):
    assert read_problem(values, MEASURED).notes == ()


def test_a_graph_that_computes_is_not_run_to_look_for_codes():
    lazy = da.from_array(COUNTS).sum() + da.zeros((60, 8)).map_blocks(pytest.fail, meta=COUNTS[:0])
    assert read_problem(lazy, MEASURED).notes == ()


@pytest.mark.parametrize(("cells", "place"), [(2**21, (25, 2)), (20, (59, 7))])
def test_a_code_is_found_beyond_the_first_block(cells, place, monkeypatch):
    monkeypatch.setattr("dppflow.io.lazy.BLOCK_CELLS", cells)
    values = COUNTS.copy()
    values[place] = -9
    (note,) = read_problem(da.from_array(values, chunks=(20, 2)), MEASURED).notes
    assert "-9" in note


@pytest.mark.parametrize("form", ["text", "frame"])
def test_words_and_numbers_may_be_named_together(form, tmp_path, numbers):
    cells = np.array([[1, "-", 2.5], ["n.d.", -3, -9]], dtype=object)
    table = read(FORMS[form](cells, tmp_path / "t"), missing=["-", "n.d.", -9])
    np.testing.assert_array_equal(numbers(table), [[1, np.nan, 2.5], [np.nan, -3, np.nan]])


def test_a_word_that_is_not_named_gives_the_option(tmp_path):
    cells = np.where(GAPS, "-", MEASURED.astype(object))
    with pytest.raises(DataError, match="--missing '-'"):
        read(in_text(cells, tmp_path / "t"))


def test_minus_nine_is_missing_in_a_table_of_plink_s():
    frame = pd.DataFrame({"FID": 0, "IID": list("abc"), "y": [1.5, -9, 2.5], "z": 1.0})
    table = read(frame)
    np.testing.assert_array_equal(table.values[:, 0], [1.5, np.nan, 2.5])
    assert "read as a missing value" in table.notes[0]
    assert read(frame, missing="NA").values[1, 0] == -9


def test_partial_genotypes_in_a_bare_matrix_are_warned_of():
    codes = COUNTS + 1
    codes[::3, 2] = 5
    assert "--missing 4,5" in read_problem(codes, MEASURED).notes[0]


def test_covariates_are_looked_at_too():
    age = np.where(GAPS.any(axis=1), -9, 30 + np.arange(60))
    (note,) = read_problem(COUNTS, MEASURED, covariates=pd.DataFrame({"age": age})).notes
    assert "Column 'age' of covariates has the value -9" in note


def test_a_prediction_warns_and_takes_the_flag(cohort, cohort_model, tmp_path):
    model, expected = cohort_model
    with pytest.warns(DPPWarning, match="has the value -9"):
        model.predict(cohort.counts.fillna(-9))
    model.save(tmp_path / "m.zarr")
    cohort.counts.fillna(-9).to_csv(tmp_path / "x.csv")
    arguments = [f"{tmp_path}/{name}" for name in ("m.zarr", "x.csv")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DPPWarning)
        assert main(["predict", *arguments, "--missing", "-9", "-o", f"{tmp_path}/p.csv"]) == 0
    np.testing.assert_allclose(read(tmp_path / "p.csv").values, expected)
