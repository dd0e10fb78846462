"""Classic NetCDF, which xarray writes where it has no HDF5 library."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.io import netcdf_file

from dppflow.io.labels import stored_labels
from dppflow.io.lazy import Stored, lazy_array
from dppflow.io.memory.coordinates import with_coordinates
from dppflow.io.memory.variables import choose_variable
from dppflow.io.options import Options, is_remote, open_binary, version_of
from dppflow.io.packing import unpack
from dppflow.io.table import Cube

T = TypeVar("T")


def _using(location: str, use: Callable[[dict[str, Any]], T]) -> T:
    """Call ``use`` on the variables. The file's map can close only once nothing refers to them."""
    with open_binary(location) as stream, netcdf_file(stream, mmap=not is_remote(location)) as file:
        return use(file.variables)


@dataclass(frozen=True)
class _Variable:
    location: str
    name: str

    def __call__(self, key: tuple[slice, ...]) -> np.ndarray:
        return _using(self.location, lambda variables: variables[self.name].data[key].copy())


def read_netcdf3(location: str, name: str, options: Options) -> Cube:
    chosen = choose_variable(_using(location, _shapes), options.variable, name)
    return _using(location, partial(_cube, location, chosen))


def _shapes(variables: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {
        key: each.shape
        for key, each in variables.items()
        if each.data.dtype.kind in "iuf" and each.dimensions not in ((), (key,))
    }


def _cube(location: str, chosen: str, variables: dict[str, Any]) -> Cube:
    variable = variables[chosen]
    stored = Stored(_Variable(location, chosen), variable.shape, variable.data.dtype, location)
    if is_remote(location):  # SciPy has had to fetch all of it
        values = variable.data.astype(stored.dtype.newbyteorder("="))
    else:
        values = lazy_array(stored, None, (chosen, version_of(location)))
    values, missing = unpack(values, variable._attributes)
    labels = tuple(_labels(variables.get(dim), dim) for dim in variable.dimensions)

    def beside(key: str) -> xr.Variable | None:
        found = variables.get(key)
        if found is None or len(found.shape) != 1 + (found.data.dtype == "S1"):
            return None
        return xr.Variable(found.dimensions[:1], np.asarray(_labels(found, key)))

    return with_coordinates(Cube(values, labels, variable.dimensions, missing), beside)


def _labels(coordinate: Any, dim: str) -> pd.Index | None:
    if coordinate is None:
        return None
    return stored_labels(coordinate.data.copy(), coordinate._attributes, dim)
