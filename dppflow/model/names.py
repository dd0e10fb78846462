"""What predictors and responses are called, in sentences and in the columns of a table."""

from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices
from dppflow.io.labels import label_text
from dppflow.io.sites import UNKNOWN, Sites
from dppflow.io.table import Grid
from dppflow.model.fitted import Fitted

Columns = dict[str, Any]


def predictor_names(fitted: Fitted, rows: Indices) -> list[str]:
    """Names for people to read."""
    return _names(fitted.predictors, fitted.predictor_grid, rows, "predictor")


def response_names(fitted: Fitted, rows: Indices) -> list[str]:
    """Names for people to read."""
    return _names(fitted.responses, fitted.grid, rows, "response")


def _names(labels: pd.Index | None, grid: Grid | None, rows: Indices, kind: str) -> list[str]:
    if grid is not None:
        places = _grid_columns(grid, rows).items()
        cells = [[f"{dim}={_short(value)}" for value in values] for dim, values in places]
        return [", ".join(parts) for parts in zip(*cells, strict=True)]
    if labels is None:
        return [f"{kind} {row}" for row in rows]
    return [label_text(label) for label in labels[rows]]


def grid_ticks(grid: Grid, axis: int, places: Indices) -> list[str]:
    """The coordinates of these places along one axis of a grid."""
    return [_short(value) for value in labels_at(grid.coords[axis], places)]


def _short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else label_text(value)


def labels_at(labels: pd.Index | None, rows: Indices) -> Any:
    """The labels of these rows, or their positions where there are none."""
    return rows if labels is None else labels.to_flat_index()[rows]


def _grid_columns(grid: Grid | None, rows: Indices) -> dict[str, Any]:
    if grid is None:
        return {}
    axes = zip(grid.dims, grid.coords, np.unravel_index(rows, grid.shape), strict=True)
    return {dim: labels_at(coords, place) for dim, coords, place in axes}


def with_response(fitted: Fitted, rows: Indices, before: Columns, after: Columns) -> Columns:
    """The columns of a table, with those that name its responses between the two parts."""
    taken = {"response", *before, *after}
    places = {
        f"grid_{dim}" if dim in taken else dim: values
        for dim, values in _grid_columns(fitted.grid, rows).items()
    }
    return {**before, "response": labels_at(fitted.responses, rows), **places, **after}


def site_columns(sites: Sites | None, rows: Indices, prefix: str = "") -> Columns:
    """Chromosome, position and alleles, as far as there are any. An unknown one is missing."""
    if sites is None:
        return {}
    columns = {}
    for field, values in vars(sites.take(rows)).items():
        if field == "position":
            columns[prefix + field] = optional_integers(values, values != UNKNOWN)
        elif values is not None:
            columns[prefix + field] = np.where(values == "", np.array(None), values)
    return columns


def optional_integers(values: Any, known: Any) -> pd.arrays.IntegerArray:
    """A column of whole numbers, missing where they are not ``known``."""
    return pd.arrays.IntegerArray(np.asarray(values, dtype=np.int64), ~known)
