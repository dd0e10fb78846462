"""Rebuild an estimator from its Dataset or its store."""

from importlib import import_module
from os import PathLike

import xarray as xr

from dppflow.errors import DataError
from dppflow.estimators.base import PACKAGES, FactoredRegressor
from dppflow.estimators.saved import SavedModel
from dppflow.io.stores.sealed import check_format, read_store
from dppflow.model.method import Method
from dppflow.model.restore import FAULTS, details_of, from_dataset
from dppflow.model.schema import FORMAT, FORMAT_VERSION


def load(path: str | PathLike[str]) -> FactoredRegressor:
    """Read a model that ``save`` or a command wrote, from a path or an fsspec URL.

    A store that is damaged, incomplete or of a newer format raises ``DataError``.
    """
    dataset = read_store(path, kind=FORMAT, newest=FORMAT_VERSION)
    return _model_from(dataset, str(path))


def from_xarray(dataset: xr.Dataset) -> FactoredRegressor:
    """Rebuild the model that gave this Dataset from ``to_xarray``."""
    check_format(dataset.attrs, "The dataset", kind=FORMAT, newest=FORMAT_VERSION)
    return _model_from(dataset, "The dataset")


def _model_from(dataset: xr.Dataset, name: str) -> FactoredRegressor:
    try:
        fitted = from_dataset(dataset)
        model = _estimator(fitted.method)
        for key, value in details_of(dataset).items():
            if key.endswith("_") and not key.startswith("_") and not hasattr(type(model), key):
                setattr(model, key, value)
        model._result = fitted
    except FAULTS as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DataError(
            f"{name} is not a valid dppflow model: {cause}. Save or fit the model again."
        ) from error
    return model


def _estimator(method: Method) -> FactoredRegressor:
    package = method.name.rpartition(".")[0]
    if package in PACKAGES:
        kind = getattr(import_module(package), method.short_name, None)
        if isinstance(kind, type) and issubclass(kind, FactoredRegressor):
            known = kind._get_param_names()
            if all(option in known for option in method.options):
                return kind(**method.options)
    return SavedModel(method.name, dict(method.options))
