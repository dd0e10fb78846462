import dask.array as da
import numpy as np
import pandas as pd
import pytest

from dppflow import DataError
from dppflow.core.columns import check_finite
from dppflow.io.problem import read_problem
from dppflow.routes.preprocessing import open_problem


@pytest.mark.parametrize("wrap", [np.asarray, lambda M: da.from_array(M, (9, 2))])
def test_empty_samples_go_and_later_errors_still_name_the_users_rows(wrap):
    X, Y = np.random.default_rng(0).normal(size=(2, 9, 6))
    Y[2], Y[4, :5], X[7, 1] = np.nan, np.nan, 1e200
    with (
        pytest.raises(DataError, match=r"X has .* row '7', column 1"),
        open_problem(read_problem(X, wrap(Y)), work=0) as (_, problem),
    ):
        assert problem.notes == (
            "Samples with no response in Y were left out: at position 2 (counted from 0).",
        )
        check_finite(problem.X.values, 0, np.arange(6), "X")


def test_empty_samples_of_an_unlabelled_y_go_by_the_names_in_x():
    X, Y = np.random.default_rng(0).normal(size=(2, 9, 6))
    Y[[2, 5]] = np.nan
    with open_problem(read_problem(pd.DataFrame(X, list("abcdefghi")), Y), work=0) as (_, problem):
        assert problem.notes[-1] == "Samples with no response in Y were left out: 'c', 'f'."
