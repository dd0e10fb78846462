"""A scan for R."""

from typing import Any

import numpy as np

from dppflow.errors import DataError
from dppflow.estimators.scan import Asked, Job, tabulated
from dppflow.io.founders import markers_of
from dppflow.io.problem import Problem
from r_bridge.names import r_order
from r_bridge.tables import Columns, as_columns, counted_from_1


def describe_scan(problem: Problem, options: dict[str, Any]) -> dict[str, Any]:
    X, Y = problem.X, problem.Y
    count = X.shape[1] // (len(X.founders) or 1)
    predictors = Columns(markers_of(X)[0], r_order(None if X.founders else X.grid, count))
    responses = Columns(Y.columns, r_order(Y.grid, Y.shape[1]))
    for name, columns in (("predictors", predictors), ("responses", responses)):
        if name in options:
            options[name] = _chosen(np.atleast_1d(options[name]), columns, name)
    table, tests = tabulated(Job.of(problem, Asked(**options)))
    table = counted_from_1(table, Y.grid, Y.space)
    labels = {"predictor": predictors[tests.marker], "response": responses[tests.response]}
    return as_columns(table.assign(**labels))


def _chosen(wanted: np.ndarray, columns: Columns, name: str) -> Any:
    """Names stay. R's numbers and masks become a mask in Python's order."""
    count = len(columns.order)
    if wanted.dtype.kind == "U":
        return wanted.tolist()
    if wanted.dtype == bool and len(wanted) == count:
        return wanted[columns.numbers - 1]
    if wanted.dtype.kind != "i" or not 1 <= wanted.min() <= wanted.max() <= count:
        raise DataError(f"{name} must be names, numbers from 1 to {count:,}, or a flag for each.")
    return np.isin(columns.numbers, wanted)
