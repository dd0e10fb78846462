import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dppflow import DataError, read
from dppflow.io.covariates import CovariateCoding
from dppflow.io.problem import read_new_covariates, read_problem

IDS = [f"S{row}" for row in range(6)]
X = pd.DataFrame(np.arange(18.0).reshape(6, 3) / 2, IDS, ["a", "b", "c"])
Y = pd.DataFrame(np.arange(12.0).reshape(6, 2) * -1.5, IDS, ["u", "v"])
ABOUT = pd.DataFrame({"age": [30, 41, 52, 33, 44, 55], "site": list("bacabc")}, IDS)
CODED = np.column_stack([ABOUT["age"], ABOUT["site"] == "b", ABOUT["site"] == "c"])


@pytest.mark.parametrize("turn_x", [False, True])
@pytest.mark.parametrize("turn_y", [False, True])
@pytest.mark.parametrize("form", ["frame", "file", "lazy"])
def test_samples_are_found_by_label_on_either_axis(turn_x, turn_y, form, tmp_path, same):
    sources = [X.T if turn_x else X, Y[::-1].T if turn_y else Y[::-1]]
    if form == "file":
        for at, name in enumerate("xy"):
            sources[at].to_csv(tmp_path / name)
            sources[at] = tmp_path / name
    elif form == "lazy":
        sources = [xr.DataArray(each).chunk(2) for each in sources]
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("something was computed")):
        problem = read_problem(*sources)
    same(problem.X, X)
    same(problem.Y, Y)


def test_samples_in_settles_an_unlabelled_array():
    with pytest.raises(DataError, match=r"Y has 2 samples and X has 6.*--samples-in columns"):
        read_problem(X, Y.to_numpy().T)
    problem = read_problem(X, read(Y.to_numpy().T, samples_in="columns"))
    np.testing.assert_array_equal(problem.Y.values, Y)


def test_dimension_names_turn_an_unlabelled_array():
    x, y = xr.DataArray(X.values, dims=("t", "p")), xr.DataArray(Y.values.T, dims=("m", "t"))
    np.testing.assert_array_equal(read_problem(x, y).Y.values, Y)


def test_partly_overlapping_samples_need_an_inner_join(same):
    with pytest.raises(DataError, match=r"Missing from Y: 'S0'.*from X: 'S5'.*--join inner.* 4 "):
        read_problem(X[:5], Y[1:])
    problem = read_problem(X[:5], Y[:0:-1], covariates=ABOUT.drop("S2"), join="inner")
    kept = ["S1", "S3", "S4"]
    same(problem.X, X.loc[kept])
    same(problem.Y, Y.loc[kept])
    assert problem.covariates[:, 0].tolist() == [41, 33, 44]
    assert len(problem.notes) == 2


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X, Y.add_prefix("other", axis=0), "no sample in common"),
        (X, Y.rename({"S1": "S0"}), "repeats the sample ids 'S0'"),
        (X.reset_index(drop=True), Y.set_axis([2, 0, 1, 3, 4, 5]), "by index or by position"),
        (X["a"], Y, "Reshape your data"),
        (X, None, "y is None"),
        (X, Y * np.nan, "only missing values"),
    ],
)
def test_what_cannot_be_paired_is_refused(x, y, message):
    with pytest.raises(DataError, match=message):
        read_problem(x, y)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["007", "010", "100"], [7, 10, 100]),
        (["007", "010", "100"], ["7", "10", "100"]),
        (["sub-a", "sub-b", "sub-c"], ["a", "b", "c"]),
        (["1", "2", "5"], ["1.0", "2.0", "5.0"]),
        (["1-A", "2-B", "c"], ["X1.A", "X2.B", "c"]),
    ],
)
def test_ids_that_pandas_or_r_has_rewritten_still_match(ours, theirs):
    problem = read_problem(X[:3].set_axis(ours), Y[:3].set_axis(theirs)[::-1])
    np.testing.assert_array_equal(problem.Y.values, Y[:3])


@pytest.mark.parametrize("join", ["exact", "inner"])
def test_row_numbers_from_pandas_and_from_r_do_not_shift_the_samples(join, tmp_path):
    X.reset_index(drop=True).to_csv(tmp_path / "x")
    Y.set_axis(range(1, 7)).to_csv(tmp_path / "y")
    problem = read_problem(tmp_path / "x", tmp_path / "y", join=join)
    np.testing.assert_array_equal(problem.Y.values, Y)
    assert "paired in the order given" in problem.notes[0]


def test_a_column_of_times_in_both_files_is_not_fitted_unasked(tmp_path):
    times = pd.Index(np.arange(6) / 4, name="time")
    X.set_axis(times).to_csv(tmp_path / "x")
    Y.set_axis(times)[::-1].to_csv(tmp_path / "y")
    with pytest.raises(DataError, match=r"start with the same column.*--ids"):
        read_problem(tmp_path / "x", tmp_path / "y")
    problem = read_problem(*(read(tmp_path / name, ids=True) for name in "xy"))
    np.testing.assert_array_equal(problem.Y.values, Y)


def test_a_dask_frame_is_matched_by_its_index(same):
    lazy = pytest.importorskip("dask.dataframe").from_pandas(Y[::-1], 2, sort=False)
    same(read_problem(X, lazy).Y, Y)


def test_dropping_ids_pairs_rows_by_position():
    np.testing.assert_array_equal(read_problem(X, read(Y[::-1], ids=False)).Y.values, Y[::-1])


@pytest.mark.parametrize("turned", [False, True])
def test_covariates_and_groups_are_matched_and_coded(turned, tmp_path):
    (ABOUT[::-1].T if turned else ABOUT[::-1]).to_csv(tmp_path / "about.csv")
    problem = read_problem(X, Y, covariates=tmp_path / "about.csv", groups=ABOUT["site"][::-1])
    assert problem.coding.names == ("age", "site[b]", "site[c]")
    np.testing.assert_array_equal(problem.covariates, CODED)
    assert list(problem.groups) == list(ABOUT["site"])


def test_new_covariates_get_the_coding_of_the_fit():
    coding = CovariateCoding.from_json(read_problem(X, Y, covariates=ABOUT).coding.to_json())
    coded, notes = read_new_covariates(read(X[:2]), ABOUT.iloc[::-1, ::-1], coding)
    np.testing.assert_array_equal(coded, CODED[:2])
    assert notes == ()
    coded, notes = read_new_covariates(read(X), ABOUT.assign(site="z"), coding)
    np.testing.assert_allclose(coded[:, 1:], 1 / 3)
    assert "categories 'z', which the fit never saw" in notes[0]
    with pytest.raises(DataError, match="--covariates"):
        read_new_covariates(read(X), None, coding)


def test_a_category_in_a_short_file_is_not_taken_for_ids(tmp_path):
    ABOUT.iloc[:2, ::-1].to_csv(tmp_path / "new.csv", index=False)
    coding = read_problem(X, Y, covariates=ABOUT).coding
    coded, _ = read_new_covariates(read(X[:2]), tmp_path / "new.csv", coding)
    np.testing.assert_array_equal(coded, CODED[:2])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([1, 2, None, 4, 5, 6], "no value in the rows 'S2'"),
        ([1, 2, np.inf, 4, 5, 6], "'inf' in row 'S2'"),
        (list("uvwxyz"), "another category for every sample"),
    ],
)
def test_unusable_covariates_are_named(column, message):
    with pytest.raises(DataError, match=f"Column 'k' of covariates.*{message}"):
        read_problem(X, Y, covariates=ABOUT.assign(k=column))
