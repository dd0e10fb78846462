"""What the arrays of a Zarr store say about each other: dimensions, sites, and our own format.

Version 1 of our matrix store has every chunk of its values. Version 2 has every chunk of every
array, each with a CRC-32C, and may have sites.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dppflow.errors import DataError
from dppflow.io.sites import Sites
from dppflow.io.table import Cube

MATRIX_KEY = "dppflow_matrix"  # an attribute of the arrays that we write: their format's version
MATRIX_VERSION = 2
SITE_ARRAYS = ("chromosome", "position", "effect_allele", "other_allele")


def dimensions(array: Any) -> tuple[str | None, ...]:
    """The names of the axes of a Zarr or xarray array."""
    if hasattr(array, "dims"):
        return tuple(array.dims)
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names and len(names) == array.ndim else (None,) * array.ndim


def matrix_version(array: Any, name: str) -> int:
    """The version of our format that an array has, or 0 if we did not write it."""
    version = array.attrs.get(MATRIX_KEY, 0)
    if version not in range(MATRIX_VERSION + 1):
        raise DataError(f"{name} was written by a newer dppflow. Upgrade dppflow to read it.")
    return int(version)


def check_against_copy(array: Any, copy: Any, name: str) -> tuple[str, ...]:
    """Compare one of our arrays with the consolidated ``copy`` of its metadata, as JSON has no
    checksum. It may have grown, and gained attributes."""
    found, written = (each.to_dict() for each in (array.metadata, copy))
    grown = len(array.shape) == len(copy.shape) and min(np.subtract(array.shape, copy.shape)) >= 0
    if grown:
        found["shape"] = written["shape"]
    found["attributes"] = {key: array.attrs.get(key) for key in written["attributes"]}
    if json.dumps(found, sort_keys=True) != json.dumps(written, sort_keys=True):
        raise DataError(
            f"{name} is damaged: the two copies of the metadata of {array.basename!r} differ. Copy "
            "or write it again. If you changed it on purpose, run zarr.consolidate_metadata on it."
        )
    if array.shape == copy.shape:
        return ()
    return (f"{name} has grown from {copy.shape} to {array.shape} since dppflow wrote it.",)


def with_sites(cube: Cube, beside: Callable[[str], Any]) -> Cube:
    """Add the chromosomes, positions and alleles that lie beside a matrix, along one axis."""
    if cube.sites is not None or len(cube.dims) != 2:
        return cube
    arrays = [beside(key) for key in SITE_ARRAYS]
    for axis, (dim, length) in enumerate(zip(cube.dims, cube.values.shape, strict=True)):
        along = [
            each is not None and dimensions(each) == (dim,) and each.shape == (length,)
            for each in arrays
        ]
        if dim and all(along[:2]):
            parts = (np.asarray(each[:]) for each in arrays[: 4 if all(along) else 2])
            return replace(cube, sites=Sites.of(*parts), sample_axis=1 - axis)
    return cube
