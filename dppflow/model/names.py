"""What predictors and responses are called, in sentences and in the columns of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats, Indices
from dppflow.io.labels import label_text
from dppflow.io.sites import UNKNOWN, Sites
from dppflow.io.space import Space
from dppflow.io.table import Grid
from dppflow.model.fitted import Fitted

Columns = dict[str, Any]


def predictor_names(fitted: Fitted, rows: Indices) -> list[str]:
    """Names for people to read."""
    return _names(fitted.predictors, fitted.predictor_grid, rows, "predictor")


def marker_names(fitted: Fitted, rows: Indices) -> list[str]:
    """As ``predictor_names``, for the markers whose first founders' columns these are."""
    return list(marker_labels(fitted, rows)) if fitted.founders else predictor_names(fitted, rows)


def marker_labels(fitted: Fitted, rows: Indices) -> Any:
    """The labels of the markers that begin at these predictors."""
    labels = labels_at(fitted.predictors, rows)
    if not (fitted.founders and len(rows)):
        return labels
    return labels.str.removesuffix(f":{fitted.founders[0]}")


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
    return rows if labels is None else labels.to_flat_index()[rows].infer_objects()


def _grid_columns(grid: Grid | None, rows: Indices) -> dict[str, Any]:
    if grid is None:
        return {}
    axes = zip(grid.dims, grid.coords, np.unravel_index(rows, grid.shape), strict=True)
    return {dim: labels_at(coords, place) for dim, coords, place in axes}


def with_response(fitted: Fitted, rows: Indices, before: Columns, after: Columns) -> Columns:
    """The columns of a table, with those that name its responses between the two parts."""
    layout = fitted.responses, fitted.grid, fitted.response_space
    return {**before, **response_columns(*layout, rows, {*before, *after}), **after}


def response_columns(
    labels: pd.Index | None, grid: Grid | None, space: Space | None, rows: Indices, taken: set[str]
) -> Columns:
    """The responses' labels and places, under names that are not ``taken``."""
    places = _grid_columns(grid, rows) if space is None else place_columns(space, rows)
    taken = {"response", *taken}
    places = {f"grid_{dim}" if dim in taken else dim: values for dim, values in places.items()}
    return {"response": labels_at(labels, rows), **places}


def place_columns(space: Space, rows: Indices) -> Columns:
    """Where in an image these columns are. A vertex has coordinates only on a mesh."""
    space, columns = space.take(rows), {}
    if space.structures:
        names = np.array([each.name for each in space.structures], dtype=object)
        columns["structure"] = names[space.structure]
        columns["vertex"] = optional_integers(space.within, space.on_surface)
    if space.format in ("nifti", "mgh") and len(space.structures) < 2:
        columns |= dict(zip("ijk", space.indices.T, strict=True))
    elif space.has_volume:
        indices = (optional_integers(each, ~space.on_surface) for each in space.indices.T)
        columns |= dict(zip("ijk", indices, strict=True))
    if space.has_volume or space.mesh is not None:
        columns |= dict(zip("xyz", space.coordinates.T, strict=True))
    return columns


def site_columns(sites: Sites | None, rows: Indices, prefix: str = "") -> Columns:
    """Chromosome, position and alleles, as far as they are known. An unknown one is missing."""
    if sites is None:
        return {}
    sites = sites.take(rows)
    columns = {
        "chromosome": _optional_text(sites.chromosome),
        "position": optional_integers(sites.position, sites.position != UNKNOWN),
    }
    if sites.effect_allele is not None and not sites.presumed:
        columns["effect_allele"] = _optional_text(sites.effect_allele)
        columns["other_allele"] = _optional_text(sites.other_allele)
    return {prefix + name: values for name, values in columns.items()}


def level_columns(labels: Sequence[str], effects: Floats, errors: Floats) -> Columns:
    """Each founder's or context's effect and standard error, from arrays of rows × labels."""
    columns: Columns = {}
    for label, effect, error in zip(labels, effects.T, errors.T, strict=True):
        name = f"{label}_" if label == "allele" else label  # effect_allele is taken
        columns |= {f"effect_{name}": effect, f"se_{name}": error}
    return columns


def _optional_text(values: Any) -> Any:
    return np.where(values == "", np.array(None), values)


def optional_integers(values: Any, known: Any) -> pd.arrays.IntegerArray:
    """A column of whole numbers, missing where they are not ``known``."""
    return pd.arrays.IntegerArray(np.asarray(values, dtype=np.int64), ~known)
