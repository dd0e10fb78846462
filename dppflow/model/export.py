"""A fitted model as an xarray Dataset: version 1 of the schema in docs/results.md."""

from __future__ import annotations

import json
import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dppflow._version import __version__
from dppflow.io.labels import as_text
from dppflow.io.table import Grid
from dppflow.model.fitted import Fitted

if TYPE_CHECKING:
    from dppflow.estimators.base import FactoredRegressor

FORMAT = "dppflow-model"
FORMAT_VERSION = 1

# The only packages that a saved model can make us import.
PACKAGES = ("dppflow", "dppflow.baselines", "r_bridge")

# For each field of an Estimate, its variable and that variable's dimensions.
VARIABLES = {
    "B": ("predictor_weights", ("predictor", "component")),
    "V": ("response_loadings", ("response", "component")),
    "strength": ("strength", ("component",)),
    "intercept": ("intercept", ("response",)),
    "covariate_coef": ("covariate_coef", ("response", "covariate")),
    "predictor_mean": ("predictor_mean", ("predictor",)),
    "predictor_scale": ("predictor_scale", ("predictor",)),
    "response_scale": ("response_scale", ("response",)),
    "sigma": ("sigma", ()),
    "lam": ("lam", ()),
}
STABILITY_NUMBERS = ("threshold", "n_subsamples", "predictor_bound", "response_bound")


def to_dataset(model: FactoredRegressor) -> xr.Dataset:
    """Everything that the model holds, as copies."""
    fitted = model._fitted
    variables: dict[str, Any] = {
        name: (dims, np.array(getattr(fitted.estimate, field), dtype=np.float64))
        for field, (name, dims) in VARIABLES.items()
    }
    variables["selected_predictors"] = ("predictor", fitted.selected_predictors)
    variables["selected_responses"] = ("response", fitted.selected_responses)
    for key, column in (fitted.cv_results or {}).items():
        values = np.array(column)
        values = values.astype(object) if values.dtype.kind == "U" else values
        variables[f"cv_{key}"] = (("candidate", "fold")[: values.ndim], values)
    if fitted.stability is not None:
        for axis in ("predictor", "response"):
            frequency = np.array(getattr(fitted.stability, f"{axis}_frequency"), dtype=np.float64)
            variables[f"stability_{axis}_frequency"] = (axis, frequency)
        for key in STABILITY_NUMBERS:
            variables[f"stability_{key}"] = ((), float(getattr(fitted.stability, key)))
    if fitted.permutation is not None:
        for key, value in vars(fitted.permutation).items():
            variables[f"permutation_{key}"] = ((), float(value))
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "dppflow_version": __version__,
        "estimator": method_name(model),
        "n_samples": int(fitted.estimate.n_samples),
        "options": json.dumps(plain_options(model)),
        "details": json.dumps(_details(model)),
        "warnings": json.dumps(list(fitted.warnings)),
        "layout": json.dumps(_layout(fitted)),
        "covariate_coding": "null" if fitted.coding is None else fitted.coding.to_json(),
    }
    return xr.Dataset(variables, coords=_coordinates(fitted), attrs=attrs)


def method_name(model: FactoredRegressor) -> str:
    """The public name of the model's class, such as ``dppflow.baselines.TSVD``."""
    from dppflow.estimators.saved import SavedModel

    if isinstance(model, SavedModel):
        return model.estimator
    kind = type(model)
    for package in PACKAGES:
        if getattr(sys.modules.get(package), kind.__name__, None) is kind:
            return f"{package}.{kind.__name__}"
    return f"{kind.__module__}.{kind.__name__}"


def plain_options(model: FactoredRegressor) -> dict[str, Any]:
    """The constructor's arguments as JSON values. Objects, such as splitters, are described."""
    from dppflow.estimators.saved import SavedModel

    options = model.options if isinstance(model, SavedModel) else model.get_params(deep=False)
    return {name: _plain(value) for name, value in options.items()}


def _details(model: FactoredRegressor) -> dict[str, Any]:
    """The small fitted attributes that a subclass has added, such as ``n_iter_``."""
    return {
        name: _plain(value)
        for name, value in vars(model).items()
        if name.endswith("_") and not name.startswith("_") and _is_plain(value)
    }


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim):
        return len(value) <= 1000 and all(np.isscalar(item) and _is_plain(item) for item in value)
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    return value is None or isinstance(
        value, str | int | float | np.integer | np.floating | np.bool_
    )


def _plain(value: Any) -> Any:
    if not _is_plain(value):
        if isinstance(value, list | tuple | np.ndarray):
            return f"<{type(value).__name__} of {len(value)}>"
        text = " ".join(repr(value).split())
        return text if len(text) <= 200 and " at 0x" not in text else f"<{type(value).__name__}>"
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _layout(fitted: Fitted) -> dict[str, Any]:
    def axis_name(labels: pd.Index | None) -> str | None:
        return labels.name if labels is not None and isinstance(labels.name, str) else None

    layout: dict[str, Any] = {
        "one_dimensional": bool(fitted.one_dimensional),
        "predictor_axis": axis_name(fitted.predictors),
        "response_axis": axis_name(fitted.responses),
    }
    for key, grid in _grids(fitted).items():
        layout[f"{key}_dims"] = None if grid is None else [str(dim) for dim in grid.dims]
        layout[f"{key}_shape"] = None if grid is None else [int(size) for size in grid.shape]
    return layout


def _grids(fitted: Fitted) -> dict[str, Grid | None]:
    return {"grid": fitted.grid, "predictor_grid": fitted.predictor_grid}


def _coordinates(fitted: Fitted) -> dict[str, NDArray[Any]]:
    labels = {"predictor": fitted.predictors, "response": fitted.responses}
    for key, grid in _grids(fitted).items():
        if grid is not None:
            labels |= {f"{key}_{axis}": index for axis, index in enumerate(grid.coords)}
    coords = {dim: _storable(index) for dim, index in labels.items() if index is not None}
    coords["component"] = np.arange(1, fitted.rank + 1)
    if fitted.covariate_names:
        coords["covariate"] = np.array(fitted.covariate_names, dtype=object)
    return coords


def _storable(labels: pd.Index) -> NDArray[Any]:
    """Numbers and times stay as they are; all other labels become text."""
    values = labels.to_numpy()
    if values.dtype.kind in "iufM":
        return values.copy()
    return as_text(labels).to_numpy(dtype=object, copy=True)
