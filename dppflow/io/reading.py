"""The one way in: any array, table or file to a ``Table``."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.errors import DataError
from dppflow.io.files import failing_clearly, kind_of, read_file, read_images, read_object
from dppflow.io.filesets import locations_of, side_by_side
from dppflow.io.founders import with_founders
from dppflow.io.genotypes.phenotypes import with_plink_codes
from dppflow.io.images.meshes import with_mesh
from dppflow.io.labels import listing, natural_order
from dppflow.io.lazy import BLOCK_CELLS
from dppflow.io.missing import Codes, masked
from dppflow.io.options import Options, locate, option
from dppflow.io.samples import may_be_row_numbers
from dppflow.io.table import Cube, Table


def read(
    source: Any,
    *,
    name: str = "data",
    variable: str | None = None,
    samples_in: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    ids: bool | str | None = None,
    sheet: str | int | None = None,
    skip: int | None = None,
    missing: Any = None,
    mask: Any = None,
    mesh: Any = None,
) -> Table:
    """Read a matrix, to pass to ``fit`` or ``predict``.

    Those take paths and arrays themselves; call this to settle what a file leaves open.

    Parameters
    ----------
    source
        A path or URL; a list or pattern of them, such as a file a chromosome or an image a sample;
        or a NumPy, pandas, SciPy sparse, Dask, xarray, Zarr, AnnData or nibabel object.
    name
        What messages call the data.
    variable
        The array to take from a file that holds several.
    samples_in
        ``"rows"``, ``"columns"`` (the last axis) or the name of a dimension. By default rows,
        unless the labels show otherwise. A table of genes, such as a phenotype BED, keeps its
        rows until a fit turns it.
    sep, decimal, encoding
        The separator (``" "`` for runs of blanks), decimal mark and encoding of a text file.
    header
        Whether the table starts with a row of column names.
    ids
        Whether the first column holds ids, or the name of the column that does. Where the format
        keeps ids apart from the values, False drops them, so that rows pair by position.
    sheet
        The sheet of a workbook, by name or by position from 0.
    skip
        The number of lines above the table.
    missing
        A number or word that marks a missing value, or a list of them, as ``[-9, "-"]``.
    mask
        For images, the voxels or vertices to keep: an image like them, or a boolean array.
    mesh
        For surfaces, the triangles that clusters follow: a GIFTI or FreeSurfer file a hemisphere.

    Returns
    -------
    Table
        With ``values`` (samples × columns; a Dask array for stores and large binary files),
        ``samples`` and ``columns``.
    """
    if isinstance(source, Table):
        return _read_again(source, name, samples_in, missing)
    options = Options(variable, sep, decimal, encoding, header, ids, sheet, skip, missing, mask)
    cube, name = read_cube(source, name, options)
    table = _orient(cube, name, samples_in)
    _check_values(table)
    if mesh is not None:
        with failing_clearly(f"the mesh of {name}", "a GIFTI or FreeSurfer surface"):
            table = replace(table, space=with_mesh(table.space, mesh, name))
    if ids is False:
        return replace(table.upright(), samples=None, people=None, numbered=False, origin=None)
    return table


def _read_again(table: Table, name: str, samples_in: str | None, missing: Any) -> Table:
    if samples_in is not None and table.origin is not None:
        table = _orient(table.origin, table.name, samples_in)
    elif name != "data" and table.name.partition(" (")[0] == "data":
        table = replace(table, name=name + table.name.removeprefix("data"))
    if missing is None:
        return table
    values, code = masked(table.values, table.missing, Codes.of(missing).numbers)
    origin = table.origin and _with_codes(table.origin, missing, table.name)
    return replace(table.with_values(values), missing=code, codes_known=True, origin=origin)


def read_cube(source: Any, name: str, options: Options) -> tuple[Cube, str]:
    """An array as it is stored, and what messages call it."""
    if isinstance(source, Iterator) and not hasattr(
        source, "read"
    ):  # as Path.glob gives, in no order
        source = list(source)
        if all(isinstance(each, os.PathLike) for each in source):
            source.sort(key=lambda each: natural_order(str(each)))
    locations = locations_of(source, name)
    if locations is None:
        cube = read_object(source, name, options)
    elif len(locations) == 1:
        name = file_name(name, locations[0])
        cube = read_file(locations[0], name, options)
    else:
        cube, name = _read_several(locations, name, options)
        if cube.space is not None and isinstance(source, pd.Series):
            cube = _named_by_index(cube, source.index)
    if options.mask is not None and cube.space is None:
        raise DataError(f"{name} is no brain image, so {option('mask')} does not apply to it.")
    cube = _with_codes(cube, options.missing, name)
    return with_founders(cube, name), name


def _named_by_index(cube: Cube, ids: pd.Index) -> Cube:
    """A column of paths in a table of subjects has their ids as its index."""
    if len(ids) != len(cube.values) or may_be_row_numbers(ids):
        return cube
    return replace(cube, labels=(ids, *cube.labels[1:]))


def _read_several(locations: Sequence[str], role: str, options: Options) -> tuple[Cube, str]:
    names = [file_name(role, location) for location in locations]
    name = f"{names[0][:-1]} and {len(locations) - 1:,} more)"
    images = [
        kind_of(location, own) == "nifti" for location, own in zip(locations, names, strict=True)
    ]
    if all(images):
        if isinstance(options.mask, str | os.PathLike) and locate(options.mask) in locations:
            raise DataError(f"The mask {options.mask} is among the images of {name}. Leave it out.")
        return read_images(list(locations), name, options), name
    if any(images):
        raise DataError(
            f"{name} mixes images with another kind of file: {names[images.index(False)]}."
        )
    cubes = [
        read_file(location, own, options) for location, own in zip(locations, names, strict=True)
    ]
    return side_by_side(cubes, names), name


def _with_codes(cube: Cube, missing: Any, name: str) -> Cube:
    """Apply the user's codes, or else PLINK's in one of its tables."""
    if missing is None:
        return with_plink_codes(cube, name)
    values, code = masked(cube.values, cube.missing, Codes.of(missing).numbers)
    return replace(cube, values=values, missing=code, codes_known=True)


def file_name(name: str, path: str | os.PathLike[str]) -> str:
    """What messages call a file: ``X (geno.csv)``."""
    return f"{name} ({locate(path).rpartition('/')[2]})"


def _orient(cube: Cube, name: str, samples_in: str | None) -> Table:
    if samples_in is None and cube.of_genes and cube.values.size:
        return cube.table(0, name, settled=False)
    settled = samples_in is not None or cube.sample_axis is not None
    return cube.table(sample_axis(cube, name, samples_in), name, settled=settled)


def sample_axis(cube: Cube, name: str, samples_in: str | None) -> int:
    """The axis that holds the samples, as far as one array can tell."""
    shape = cube.values.shape
    if not shape:
        raise DataError(f"{name} is a single number. Pass a matrix.")
    if 0 in shape:
        what = "sample(s)" if shape[0] == 0 else "feature(s)"
        raise DataError(
            f"{name} is empty: it has 0 {what} (shape={shape}) while a minimum of 1 is required."
        )
    if samples_in is None:
        return cube.likely_axis
    axes = {dim: axis for axis, dim in enumerate(cube.dims) if dim}
    axes |= {"rows": 0, "columns": len(shape) - 1}
    if samples_in not in axes:
        raise DataError(f"samples_in is {samples_in!r}. For {name}, use one of {listing(axes)}.")
    return axes[samples_in]


def _check_values(table: Table) -> None:
    """Refuse infinity in memory. Lazy data is checked by the first pass of a fit."""
    values = table.values
    if table.lazy or values.dtype.kind != "f":
        return
    step = max(BLOCK_CELLS // values.shape[1], 1)
    for start in range(0, len(values), step):
        infinite = np.isinf(values[start : start + step])
        if infinite.any():
            row, column = np.argwhere(infinite)[0].tolist()
            raise table.infinite_at(start + row, column)
