import numpy as np
import pandas as pd
import pytest

from dppflow import DataError, read
from dppflow.io.problem import read_new_covariates, read_problem

N = 30
X = pd.DataFrame(
    np.random.default_rng(0).normal(size=(N, 2)),
    pd.Index([f"S{row}" for row in range(N)], name="id"),
)
DAYS = pd.date_range("2020-01-01", periods=N)


@pytest.fixture(params=["frame", "file"])
def fit(request, tmp_path):
    def fit(column, name="k"):
        frame = pd.DataFrame({name: column}, X.index)
        frame.to_csv(tmp_path / "c.csv")
        return read_problem(
            X, X, covariates=frame if request.param == "frame" else tmp_path / "c.csv"
        )

    return fit


@pytest.mark.parametrize(
    ("column", "width", "doubt"),
    [
        (["Rome", " Rome ", "New  York", "New York", "Oslo"] * 6, 2, None),
        (["Rome", "ROME", "Oslo"] * 10, 2, "differ only in case or blanks: 'ROME', 'Rome'"),
        (["M", "F", "unknown"] * 10, 2, "may mark a missing value"),
        (list(DAYS.strftime("%Y-%m-%d")), 1, "taken as a number of days"),
        (["2020-01-01", "2021-06-01", "2022-01-01"] * 10, 2, "as batches are"),
        (list(DAYS[:15].strftime("%d/%m/%Y")) * 2, 14, "holds dates"),
        (list(DAYS.strftime("%Y%m%d").astype(int)), 1, "look like dates"),
        (["01", "02", "03"] * 10, 2, "leading zeros"),
        (["01.5", "12.25", "03"] * 10, 1, None),
    ],
)
def test_a_column_is_read_as_meant_or_warned_of(column, width, doubt, fit):
    problem = fit(column)
    assert problem.covariates.shape == (N, width)
    assert [doubt in note for note in problem.notes] == ([True] if doubt else [])


def test_plink_s_unknown_sex_is_warned_of(fit):
    assert "unknown sex" in fit([0, 1, 2] * 10, "SEX").notes[0]


def test_new_dates_and_levels_get_the_coding_of_the_fit(fit):
    new = read(X[:2])
    coding = fit(list(DAYS.strftime("%Y-%m-%d"))).coding
    dates = pd.DataFrame({"k": pd.to_datetime(["1970-01-11", "1971-01-01"])}, X.index[:2])
    assert read_new_covariates(new, dates, coding)[0][:, 0].tolist() == [10, 365]
    coding = fit(["Rome", "New York"] * 15).coding
    sites = pd.DataFrame({"k": ["Rome ", "New  York"]}, X.index[:2])
    assert read_new_covariates(new, sites, coding)[0][:, 0].tolist() == [1, 0]


def test_a_word_among_numbers_is_no_category(fit):
    with pytest.raises(DataError, match=r"holds numbers, but also 'n\.k\.'"):
        fit(["n.k.", *map(str, range(31, 60))])
