"""MATLAB's files from before version 7.3, which is still how it saves them."""

from collections.abc import Iterator, Mapping
from typing import Any

from scipy import sparse
from scipy.io import loadmat

from dppflow.io.memory.arrays import from_array, from_sparse
from dppflow.io.memory.variables import choose_variable
from dppflow.io.options import Options, open_binary
from dppflow.io.table import Cube


def read_matlab(location: str, name: str, options: Options) -> Cube:
    with open_binary(location) as file:
        arrays = dict(_numeric(loadmat(file), ""))
    shapes = {path: each.shape for path, each in arrays.items()}
    if options.variable is None:  # to MATLAB, vectors and single numbers are matrices too
        shapes = {path: shape for path, shape in shapes.items() if min(shape[:2]) > 1} or shapes
    asked = options.variable and options.variable.replace(".", "/")
    found = arrays[choose_variable(shapes, asked, name)]
    if sparse.issparse(found):
        return Cube(from_sparse(found, name), (None, None))
    return from_array(found, name)


def _numeric(variables: Mapping[str, Any], path: str) -> Iterator[tuple[str, Any]]:
    """The arrays, those in structs too, as ``study/x``."""
    for key, each in variables.items():
        if key.startswith("__") or not hasattr(each, "dtype"):
            continue
        if each.dtype.names and each.size == 1:
            yield from _numeric({at: each[at].item() for at in each.dtype.names}, f"{path}{key}/")
        elif each.dtype.kind in "biufc":
            yield path + key, each
