"""What the arrays of a Zarr store say about each other: dimensions, annotations, our format.

Version 1 of our matrix store has every chunk of its values. Version 2 has every chunk of every
array, each with a CRC-32C, and may describe its samples and columns.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from dppflow.errors import DataError
from dppflow.io.labels import as_text
from dppflow.io.sites import Sites
from dppflow.io.space import UNSIDED, Space
from dppflow.io.table import Cube, Table

MATRIX_KEY = "dppflow_matrix"  # an attribute of the arrays that we write: their format's version
MATRIX_VERSION = 2
CODES_KEY = "dppflow_codes_known"  # another: no number but ``missing_value`` means missing
_SITES = ("chromosome", "position", "effect_allele", "other_allele")
_PEOPLE = ("FID", "IID")
_SEXES = ("is_male", "reverse_cross")
_FOUNDER = "founder_allele"
_VOXELS = "flat_voxel_index"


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


def side_coordinates(table: Table) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays that describe a table's samples, and its columns, each with its attributes."""
    of_samples: dict[str, Any] = {}
    of_columns: dict[str, Any] = {}
    if table.people is not None:
        levels = (table.people.get_level_values(level) for level in range(2))
        of_samples = {
            key: (each.to_numpy(object), {}) for key, each in zip(_PEOPLE, levels, strict=True)
        }
    if table.sexes is not None:
        of_samples |= {key: (each, {}) for key, each in zip(_SEXES, table.sexes.T, strict=True)}
    if table.founders:
        of_columns[_FOUNDER] = np.resize(np.array(table.founders, object), table.shape[1]), {}
    if (sites := table.sites) is not None:
        arrays = {key: getattr(sites, key) for key in _SITES}
        attributes = {"presumed": 1} if sites.presumed else {}
        attributes |= {"ploidy": sites.ploidy} if sites.ploidy != 2 else {}
        of_columns |= {key: (each, attributes) for key, each in arrays.items() if each is not None}
    if (space := table.space) is not None:
        affine = space.affine.ravel().tolist()
        of_columns[_VOXELS] = space.voxels, space.layout() | {"affine": affine}
    return of_samples, of_columns


def with_sites(cube: Cube, beside: Callable[[str], Any]) -> Cube:
    """Add what ``side_coordinates`` put beside a matrix: sites, voxels, founders and people."""

    def along(axis: int, keys: Sequence[str]) -> list[Any]:
        """The first of these arrays, for as long as they lie along the axis."""
        place = (cube.dims[axis],), (cube.values.shape[axis],)
        arrays = map(beside, keys) if cube.dims[axis] else ()
        return list(
            takewhile(lambda a: a is not None and (dimensions(a), a.shape) == place, arrays)
        )

    for axis in range(len(cube.dims)):
        if len(people := along(axis, _PEOPLE)) == 2 and cube.sample_axis in (None, axis):
            ids = pd.MultiIndex.from_arrays([as_text(_read(each).tolist()) for each in people])
            cube = replace(cube, people=ids.set_names(_PEOPLE), sample_axis=axis)
        if len(sexes := along(axis, _SEXES)) == 2 and cube.sample_axis in (None, axis):
            cube = replace(cube, sexes=np.stack(list(map(_read, sexes)), axis=1), sample_axis=axis)
        if len(cube.dims) != 2 or cube.sample_axis == axis:
            continue
        for names in along(axis, [_FOUNDER]):
            founders = tuple(as_text(_read(names).tolist()).unique())
            cube = replace(cube, founders=founders, sample_axis=1 - axis)
        if cube.sites is None and len(arrays := along(axis, _SITES)) >= 2:
            presumed = bool(arrays[0].attrs.get("presumed"))
            ploidy = int(arrays[0].attrs.get("ploidy", 2))
            sites = replace(Sites.of(*map(_read, arrays)), presumed=presumed, ploidy=ploidy)
            cube = replace(cube, sites=sites, sample_axis=1 - axis)
        for voxels in along(axis, [_VOXELS]):
            affine = np.reshape(voxels.attrs["affine"], (4, 4))
            space = Space.restore(voxels.attrs, affine, _read(voxels))
            notes = cube.notes if space.code else (*cube.notes, UNSIDED)
            cube = replace(cube, space=space, sample_axis=1 - axis, notes=notes)
    return cube


def _read(array: Any) -> np.ndarray:
    return np.asarray(array[:])
