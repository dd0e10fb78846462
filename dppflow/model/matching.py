"""Find a model's predictors or responses among the columns of new data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats, Indices
from dppflow.errors import DataError
from dppflow.io.alignment import match_columns
from dppflow.io.orientation import orient_new
from dppflow.io.problem import read_new
from dppflow.io.reading import read
from dppflow.io.table import Grid, Table
from dppflow.model.fitted import Fitted


@dataclass(frozen=True)
class NewData:
    """New samples. X keeps its own order of columns, so that reading a few moves no others."""

    X: Table
    columns: Indices  # where in X each of the model's predictors is
    covariates: Floats


def read_new_data(fitted: Fitted, X: Any, covariates: Any = None) -> NewData:
    """Read the inputs of a prediction, refusing those that do not suit the model."""
    table = orient_new(read(X, name="X"), fitted.predictors)
    columns = find_columns(table, fitted.predictors, fitted.predictor_grid, "predictors")
    table, coded = read_new(
        table,
        predictors=None,
        n_predictors=fitted.n_predictors if columns is None else table.shape[1],
        covariates=covariates,
        coding=fitted.coding,
    )
    return NewData(table, np.arange(fitted.n_predictors) if columns is None else columns, coded)


def find_columns(
    table: Table, labels: pd.Index | None, grid: Grid | None, what: str
) -> Indices | None:
    """Where the model's columns are in a table, or None if only their order can tell."""
    if grid is not None and table.grid is not None:
        return _find_in_grid(table.grid, grid, table.name, what)
    if labels is None or table.columns is None or table.one_dimensional:
        return None
    return match_columns(table.columns, labels, table.name, what)


def _find_in_grid(found: Grid, wanted: Grid, name: str, what: str) -> Indices:
    """Match dimensions by name where they have the same names, and each axis by its labels."""
    same_names = set(found.dims) == set(wanted.dims)
    order = [found.dims.index(dim) for dim in wanted.dims] if same_names else range(len(found.dims))
    places = np.arange(np.prod(found.shape)).reshape(found.shape).transpose(order)
    if len(found.dims) == len(wanted.dims):
        for axis, (source, labels) in enumerate(zip(order, wanted.coords, strict=True)):
            present = found.coords[source]
            if labels is not None and present is not None:
                along = f"{what} along {wanted.dims[axis]!r}"
                places = places.take(match_columns(present, labels, name, along), axis=axis)
    if places.shape != tuple(wanted.shape):
        raise DataError(
            f"Each sample of {name} has the shape {_sizes(found)}, and the model's {what} have "
            f"{_sizes(wanted)}. Give it the shape of the fit."
        )
    return places.ravel()


def _sizes(grid: Grid) -> str:
    return " × ".join(f"{dim} {size}" for dim, size in zip(grid.dims, grid.shape, strict=True))
