"""A fitted model as plain values for R to hold, and back again."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dppflow.estimators.base import FactoredRegressor
from dppflow.estimators.loading import from_xarray
from dppflow.io.table import Grid
from dppflow.model.cross_validation import r2_errors, ranks_table, shorter_model, sizes_table
from r_bridge.maps import describe_map
from r_bridge.messages import for_r
from r_bridge.names import as_names, r_order


def describe(model: FactoredRegressor) -> dict[str, Any]:
    """What ``rpkg/R/fit.R`` makes a fit from. Its ``store`` is all that ``rebuild`` needs."""
    fitted = model._fitted
    estimate = fitted.estimate
    predictors = r_order(fitted.predictor_grid, fitted.n_predictors)
    responses = r_order(fitted.grid, fitted.n_responses)
    cv = fitted.cv_results and fitted.cv_results | {"r2_se": r2_errors(fitted.cv_results)}
    stability = fitted.stability and {
        "predictors": np.ravel(fitted.stability.predictor_frequency)[predictors],
        "responses": np.ravel(fitted.stability.response_frequency)[responses],
        "threshold": fitted.stability.threshold,
        "n_subsamples": fitted.stability.n_subsamples,
        "predictor_bound": fitted.stability.predictor_bound,
        "response_bound": fitted.stability.response_bound,
    }
    return {
        "method": fitted.method.short_name,
        "nobs": estimate.n_samples,
        "rank": fitted.rank,
        "lambda": model.lam_,
        "sigma": model.sigma_,
        "weights": estimate.B[predictors],
        "loadings": estimate.V[responses],
        "strength": estimate.strength,
        "intercept": estimate.intercept[responses],
        "covariate_coef": estimate.covariate_coef[responses].T,
        "predictor_scale": estimate.predictor_scale[predictors],
        "response_scale": estimate.response_scale[responses],
        "response_dim": np.array(fitted.response_shape, dtype=int),
        "selected_predictors": fitted.selected_predictors[predictors],
        "selected_responses": fitted.selected_responses[responses],
        "map": None if fitted.findings is None else describe_map(fitted),
        "one_se": bool(fitted.method.options.get("one_se")),
        "cv": cv and {key: np.asarray(column) for key, column in cv.items()},
        "ranks": cv and _columns(ranks_table(fitted)),
        "sizes": cv and _columns(sizes_table(fitted)),
        "shorter": shorter_model(fitted),
        "sample_scores": fitted.sample_scores,
        "score_mean": estimate.predictor_mean @ estimate.B,
        "stability": stability,
        "warnings": np.array([for_r(note) for note in fitted.warnings], dtype=object),
        "labels": {
            "predictors": as_names(fitted.predictors),
            "responses": as_names(fitted.responses),
            "covariates": np.array(fitted.covariate_names, dtype=object),
        },
        "store": _store(model.to_xarray()),
    }


def rebuild(store: dict[str, Any]) -> FactoredRegressor:
    """The model that gave this ``store``."""
    variables = {
        name: (
            tuple(held["dims"]),
            np.reshape(held["values"], [int(size) for size in held["shape"]]).astype(held["type"]),
        )
        for name, held in store["variables"].items()
    }
    return from_xarray(xr.Dataset(variables, attrs=store["attrs"]))


def labelled(values: Any, samples: pd.Index | None, axes: Grid) -> dict[str, Any]:
    """An array with one row a sample, and its dimnames."""
    values = np.asarray(values, dtype=np.float64).reshape(len(values), *axes.shape)
    return {"values": values, "labels": [as_names(labels) for labels in (samples, *axes.coords)]}


def _columns(table: pd.DataFrame) -> dict[str, np.ndarray]:
    return {name: table[name].to_numpy() for name in table}


def _store(dataset: xr.Dataset) -> dict[str, Any]:
    variables = {
        name: {
            "dims": list(variable.dims),
            "shape": list(variable.shape),
            "type": variable.dtype.name,
            "values": _exact(variable.values),
        }
        for name, variable in dataset.variables.items()
    }
    return {"variables": variables, "attrs": dataset.attrs}


def _exact(values: np.ndarray) -> np.ndarray:
    """Times, and integers that a double would round, are held as text."""
    long = values.dtype.kind in "iu" and np.abs(values.astype(float)).max(initial=0) >= 2**53
    return values.astype(str) if long or values.dtype.kind == "M" else values
