"""Rebuild a fitted model from its Dataset or its store, trusting nothing that they hold."""

import json
from importlib import import_module
from math import prod
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dppflow.core.arrays import Floats
from dppflow.core.estimate import Estimate
from dppflow.errors import DataError
from dppflow.estimators.base import FactoredRegressor
from dppflow.estimators.saved import SavedModel
from dppflow.io.covariates import CovariateCoding
from dppflow.io.stores.sealed import check_format, read_store
from dppflow.io.table import Grid
from dppflow.model import export
from dppflow.model.fitted import CV_COLUMNS, Fitted, Significance, Stability

_MAY_BE_UNKNOWN = ("intercept", "covariate_coef")  # of a response that was never observed


def load(path: str | PathLike[str]) -> FactoredRegressor:
    """Read a model that ``save`` or ``dppflow fit`` wrote, from a path or an fsspec URL.

    A store that is damaged, incomplete or of a newer format raises ``DataError``.
    """
    dataset = read_store(path, kind=export.FORMAT, newest=export.FORMAT_VERSION)
    return _model_from(dataset, str(path))


def from_xarray(dataset: xr.Dataset) -> FactoredRegressor:
    """Rebuild the model that gave this Dataset from ``to_xarray``."""
    check_format(dataset.attrs, "The dataset", kind=export.FORMAT, newest=export.FORMAT_VERSION)
    return _model_from(dataset, "The dataset")


def _model_from(dataset: xr.Dataset, name: str) -> FactoredRegressor:
    try:
        model = _estimator(str(dataset.attrs["estimator"]), _json(dataset, "options", dict))
        for key, value in _json(dataset, "details", dict).items():
            if key.endswith("_") and not key.startswith("_") and not hasattr(type(model), key):
                setattr(model, key, value)
        model._result = _fitted(dataset)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DataError(
            f"{name} is not a valid dppflow model: {cause}. Save or fit the model again."
        ) from error
    return model


def _estimator(name: str, options: dict[str, Any]) -> FactoredRegressor:
    package, _, class_name = name.rpartition(".")
    if package in export.PACKAGES:
        kind = getattr(import_module(package), class_name, None)
        if isinstance(kind, type) and issubclass(kind, FactoredRegressor):
            known = kind._get_param_names()
            if all(option in known for option in options):
                return kind(**options)
    return SavedModel(name, options)


def _fitted(dataset: xr.Dataset) -> Fitted:
    fields: dict[str, Any] = {
        field: _floats(dataset, *variable) for field, variable in export.VARIABLES.items()
    }
    for field, values in fields.items():
        if values.ndim == 0:
            fields[field] = float(values)
        elif np.isinf(values).any() or (field not in _MAY_BE_UNKNOWN and np.isnan(values).any()):
            raise ValueError(f"{export.VARIABLES[field][0]} has values that are not finite")
    estimate = Estimate(**fields, n_samples=int(dataset.attrs["n_samples"]))
    if (estimate.strength <= 0).any() or (estimate.response_scale <= 0).any():
        raise ValueError("strength or response_scale has values that are not above 0")
    n_responses = len(estimate.V)
    if not (n_responses and len(estimate.B)):
        raise ValueError("it has no predictors or no responses")
    layout = _json(dataset, "layout", dict)
    if layout["one_dimensional"] and n_responses != 1:
        raise ValueError(f"its layout is for one response, and it has {n_responses}")
    fitted = Fitted(
        estimate=estimate,
        predictors=_labels(dataset, "predictor", layout["predictor_axis"]),
        responses=_labels(dataset, "response", layout["response_axis"]),
        predictor_grid=_grid(dataset, layout, "predictor_grid", "predictor"),
        grid=_grid(dataset, layout, "grid", "response"),
        one_dimensional=bool(layout["one_dimensional"]),
        coding=_coding(dataset),
        cv_results=_cv_results(dataset),
        warnings=tuple(str(note) for note in _json(dataset, "warnings", list)),
        stability=_stability(dataset),
        permutation=_permutation(dataset),
    )
    if len(fitted.covariate_names) != estimate.covariate_coef.shape[1]:
        raise ValueError("covariate_coding does not match covariate_coef")
    return fitted


def _json(dataset: xr.Dataset, key: str, kind: type = object) -> Any:
    try:
        value = json.loads(dataset.attrs[key])
    except (ValueError, TypeError, RecursionError):
        raise ValueError(f"the attribute {key} is not JSON") from None
    if not isinstance(value, kind):
        raise ValueError(f"the attribute {key} is not a {kind.__name__}")
    return value


def _values(dataset: xr.Dataset, name: str, dims: tuple[str, ...]) -> Any:
    variable = dataset.variables[name]
    if set(variable.dims) != set(dims):
        raise ValueError(f"{name} has the dimensions {variable.dims}, not {dims}")
    return variable.transpose(*dims).values


def _floats(dataset: xr.Dataset, name: str, dims: tuple[str, ...]) -> Floats:
    return np.array(_values(dataset, name, dims), dtype=np.float64, order="C")


def _labels(dataset: xr.Dataset, dim: str, name: str | None) -> pd.Index | None:
    if dim not in dataset.variables:
        return None
    values = _values(dataset, dim, (dim,))
    return pd.Index(values if values.dtype.kind in "iufM" else values.tolist(), name=name)


def _grid(dataset: xr.Dataset, layout: dict[str, Any], key: str, flat: str) -> Grid | None:
    if layout[f"{key}_dims"] is None:
        return None
    dims = tuple(str(dim) for dim in layout[f"{key}_dims"])
    shape = tuple(int(size) for size in layout[f"{key}_shape"])
    coords = tuple(_labels(dataset, f"{key}_{axis}", dim) for axis, dim in enumerate(dims))
    if (
        len(set(dims)) != len(shape)
        or min(shape) < 1
        or prod(shape) != dataset.sizes[flat]
        or any(c is not None and len(c) != size for c, size in zip(coords, shape, strict=True))
    ):
        raise ValueError(f"its grid does not match its {flat}s")
    return Grid(dims, shape, coords)


def _coding(dataset: xr.Dataset) -> CovariateCoding | None:
    if _json(dataset, "covariate_coding") is None:
        return None
    return CovariateCoding.from_json(dataset.attrs["covariate_coding"])


def _permutation(dataset: xr.Dataset) -> Significance | None:
    if "permutation_p_value" not in dataset.variables:
        return None
    count = int(_floats(dataset, "permutation_n_permutations", ()))
    if count < 1:
        raise ValueError("permutation_n_permutations is below 1")
    return Significance(float(_floats(dataset, "permutation_p_value", ())), count)


def _cv_results(dataset: xr.Dataset) -> dict[str, Any] | None:
    stored = [str(name)[3:] for name in dataset.data_vars if str(name).startswith("cv_")]
    if not stored:
        return None
    results = {}
    for key in dict.fromkeys([*CV_COLUMNS, *stored]):
        dims = ("candidate", "fold") if key == "fold_errors" else ("candidate",)
        values = _values(dataset, f"cv_{key}", dims)
        results[key] = np.array(values.tolist(), dtype=CV_COLUMNS.get(key))
    if results["chosen"].sum() != 1:
        raise ValueError("cv_chosen does not mark exactly one candidate")
    return results


def _stability(dataset: xr.Dataset) -> Stability | None:
    if not any(str(name).startswith("stability_") for name in dataset.data_vars):
        return None

    fields: dict[str, Any] = {
        key: float(_floats(dataset, f"stability_{key}", ())) for key in export.STABILITY_NUMBERS
    }
    fields["n_subsamples"] = int(fields["n_subsamples"])
    for axis in ("predictor", "response"):
        fields[f"{axis}_frequency"] = _floats(dataset, f"stability_{axis}_frequency", (axis,))
    return Stability(**fields)
