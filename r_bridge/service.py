"""What the R package calls: a request in bytes, a reply in bytes, and never an exception."""

import os
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
from sklearn.model_selection import LeaveOneGroupOut

import dppflow
from dppflow.core.arrays import as_floats
from dppflow.errors import DataError, DPPWarning
from dppflow.estimators.scan import Asked
from dppflow.io.problem import read_problem
from dppflow.io.writing import check_array_output, write_array
from dppflow.model.labelling import component_axes, response_axes
from dppflow.model.matching import NewData, read_new_data
from dppflow.model.prediction import component_scores, prediction_table, predictions
from dppflow.runners.dask.cluster import connect
from dppflow.runners.progress import show_progress
from r_bridge import wire
from r_bridge.inputs import as_frame, as_kinship, as_options, as_problem, as_table
from r_bridge.maps import describe_clusters, describe_table
from r_bridge.messages import for_r
from r_bridge.remedies import python_command
from r_bridge.results import describe, labelled, rebuild
from r_bridge.scans import describe_scan


def serve(message: bytearray) -> bytearray:
    """Answer one request with its ``value`` or its ``error``, and its ``warnings``."""
    reply: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DPPWarning)
        try:
            reply["value"] = _answer(wire.decode(message))
        except KeyboardInterrupt:
            reply["interrupted"] = True
        except Exception as error:
            if os.environ.get("DPPFLOW_DEBUG"):
                raise
            plain = isinstance(error, DataError | OSError | ImportError)
            reply["error"] = for_r(str(error)) if plain else f"{type(error).__name__}: {error}"
    reply["warnings"] = list(dict.fromkeys(for_r(str(each.message)) for each in caught))
    return wire.encode(reply)


def _answer(request: dict[str, Any]) -> Any:
    if request["version"] != dppflow.__version__:
        raise DataError(
            f"The R package is version {request['version']}, and dppflow in its Python is "
            f"{dppflow.__version__}. Install the R package that matches, and restart R: "
            f"{python_command('-m', 'r_bridge', 'install')}"
        )
    options = as_options(request["options"])
    cluster = {name: options.pop(name) for name in signature(connect).parameters if name in options}
    with (
        connect(**cluster),
        show_progress() if request["progress"] else nullcontext(),
    ):
        return _TASKS[request["task"]](options=options, **request["arguments"])


def _check_known(options: dict[str, Any], function: Callable[..., Any] | None = None) -> None:
    known = signature(function).parameters if function else ()
    if unknown := [name for name in options if name not in known]:
        raise DataError(f"There is no argument {unknown[0]!r}. The help page lists them.")


def _fit(estimator: str, data: Any, options: dict[str, Any], folds: Any = None) -> Any:
    kind = {"DPP": dppflow.DPP, "DPPCV": dppflow.DPPCV, "DPPMap": dppflow.DPPMap}[estimator]
    checkpoint = options.pop("checkpoint", None)
    _check_known(options, kind)
    if folds is not None:
        options["cv"] = LeaveOneGroupOut()
    X, Y, keywords = as_problem(data, folds)
    if data.get("kinship") is not None:
        options["kinship"] = as_kinship(data["kinship"], X)
    return describe(kind(**options).fit(X, Y, checkpoint=checkpoint, **keywords))


def _scan(data: Any, options: dict[str, Any]) -> Any:
    _check_known(options, Asked)
    X, Y, keywords = as_problem(data)
    options["kinship"] = as_kinship(data["kinship"], X)
    return describe_scan(read_problem(X, Y, **keywords), options)


def _stability(store: Any, data: Any, options: dict[str, Any]) -> Any:
    _check_known(options, dppflow.stability_selection)
    model = rebuild(store)
    X, Y, keywords = as_problem(data)
    dppflow.stability_selection(model, X, Y, **keywords, **options)
    return describe(model)


def _predict(store: Any, x: Any, covariates: Any, missing: Any, options: dict[str, Any]) -> Any:
    output, overwrite = options.pop("output", None), options.pop("overwrite")
    scores = options.pop("type") == "scores"
    _check_known(options)
    fitted = rebuild(store)._fitted
    if output is not None:
        check_array_output(output, overwrite=overwrite)
    codes = dict(missing)
    X = as_table(x, "X", codes.get("x"), fitted.predictor_levels)
    if scores:
        new = read_new_data(replace(fitted, coding=None), X)
        return labelled(component_scores(fitted, new), new.X.samples, component_axes(fitted))
    new = read_new_data(fitted, X, as_frame(covariates, "covariates", codes.get("covariates")))
    if output is None:
        return labelled(predictions(fitted, new), new.X.samples, response_axes(fitted))
    as_text = not output.rstrip("/").lower().endswith(".zarr")
    write_array(prediction_table(fitted, new, whole_rows=as_text), output, overwrite=overwrite)
    return None


def _fitted(store: Any, data: Any, residuals: bool, options: dict[str, Any]) -> Any:
    """Fitted values or residuals, for the samples as the fit matched them."""
    _check_known(options)
    fitted = rebuild(store)._fitted
    X, Y, keywords = as_problem(data)
    problem = read_problem(X, Y, **keywords)
    X, Y = problem.X, problem.Y
    if (X.shape[1], Y.shape[1]) != (fitted.n_predictors, fitted.n_responses):
        raise DataError(f"{X.name} or {Y.name} has changed since the fit. Fit the model again.")
    new = NewData(X, np.arange(X.shape[1]), problem.covariates)
    values = np.asarray(predictions(fitted, new)).reshape(Y.shape)
    if residuals:
        values = as_floats(np.asarray(Y.values), Y.missing) - values
    return labelled(values, Y.samples if X.samples is None else X.samples, response_axes(fitted))


def _read(path: str, options: dict[str, Any]) -> Any:
    return describe(dppflow.load(path))


def _write(store: Any, path: str, options: dict[str, Any]) -> None:
    rebuild(store).save(path, **options)


def _table(store: Any, name: str, options: dict[str, Any]) -> Any:
    return describe_table(rebuild(store)._fitted, name, **options)


def _clusters(store: Any, atlas: Any, labels: Any, options: dict[str, Any]) -> Any:
    if isinstance(labels, dict):
        labels = dict(zip(labels["numbers"], labels["names"], strict=True))
    return describe_clusters(rebuild(store)._fitted, atlas, labels)


def _images(store: Any, folder: str, options: dict[str, Any]) -> Any:
    return np.array(rebuild(store).save_images(folder, **options), dtype=object)


_TASKS: dict[str, Callable[..., Any]] = {
    "fit": _fit,
    "scan": _scan,
    "stability": _stability,
    "predict": _predict,
    "fitted": _fitted,
    "read": _read,
    "write": _write,
    "table": _table,
    "clusters": _clusters,
    "images": _images,
}
