"""Give results back in the kind of container that X came in."""

import sys
from typing import Any

import numpy as np
import pandas as pd

from dppflow.io.table import Grid, Table
from dppflow.model.fitted import Fitted


def response_axes(fitted: Fitted) -> Grid:
    """The dimensions of one sample's predictions."""
    if fitted.grid is not None:
        return fitted.grid
    if fitted.one_dimensional:
        return Grid((), (), (fitted.responses,))  # with no axis, the one label is a name
    return Grid(
        (_axis_name(fitted.responses, "response"),), (fitted.n_responses,), (fitted.responses,)
    )


def component_axes(fitted: Fitted) -> Grid:
    """The dimension of one sample's scores. Components are numbered from 1."""
    return Grid(
        ("component",), (fitted.rank,), (pd.RangeIndex(1, fitted.rank + 1, name="component"),)
    )


def labelled_like(source: Any, X: Table, values: Any, axes: Grid) -> Any:
    """Label ``values`` if ``source``, which was read as X, has labels.

    The result is a pandas object where one can hold it, and a DataArray if the source was one,
    or the values are lazy or have more than two dimensions.
    """
    xarray = sys.modules.get("xarray")
    from_xarray = xarray is not None and isinstance(source, xarray.DataArray | xarray.Dataset)
    from_pandas = isinstance(source, pd.DataFrame | pd.Series)
    if not (from_xarray or from_pandas or X.samples is not None or X.columns is not None):
        return values
    samples = X.samples
    if from_pandas and samples is None and len(source) == len(values):
        samples = source.index
    if isinstance(values, np.ndarray) and values.ndim <= 2 and not from_xarray:
        if values.ndim == 1:
            name = None if axes.coords[0] is None else axes.coords[0][0]
            return pd.Series(values, index=samples, name=name, copy=False)
        return pd.DataFrame(values, index=samples, columns=axes.coords[0], copy=False)

    import xarray as xr

    sample_dim = _axis_name(samples, "sample")
    if samples is None and isinstance(source, xr.DataArray):
        fitting = (str(dim) for dim, size in source.sizes.items() if size == len(values))
        sample_dim = next(fitting, sample_dim)
    if sample_dim in axes.dims:
        sample_dim = "sample" if "sample" not in axes.dims else "new_sample"
    dims = (sample_dim, *axes.dims)
    coords = {
        dim: (dim, labels.to_flat_index().to_numpy())
        for dim, labels in zip(dims, (samples, *axes.coords), strict=False)
        if labels is not None
    }
    return xr.DataArray(values, dims=dims, coords=coords).rename(None)  # not the Dask graph's name


def _axis_name(labels: pd.Index | None, default: str) -> str:
    return (
        labels.name
        if labels is not None and isinstance(labels.name, str) and labels.name
        else default
    )
