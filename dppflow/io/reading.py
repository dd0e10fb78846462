"""The one way in: any array, table or file to a ``Table``."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np

from dppflow.errors import DataError
from dppflow.io.files import read_file
from dppflow.io.labels import listing
from dppflow.io.lazy import BLOCK_CELLS
from dppflow.io.memory import from_object
from dppflow.io.options import Options, locate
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
) -> Table:
    """Read a matrix, to pass to ``fit`` or ``predict``.

    Those take paths and arrays themselves; call this to settle what a file leaves open.

    Parameters
    ----------
    source
        A path or URL, or a NumPy, pandas, SciPy sparse, Dask, xarray, Zarr or AnnData object.
    name
        What messages call the data.
    variable
        The array to take from a file that holds several.
    samples_in
        ``"rows"``, ``"columns"`` (the last axis) or the name of a dimension. By default rows,
        unless the labels show otherwise.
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

    Returns
    -------
    Table
        With ``values`` (samples × columns; a Dask array for stores and large binary files),
        ``samples`` and ``columns``.
    """
    if isinstance(source, Table):
        if samples_in is not None and source.origin is not None:
            return _orient(source.origin, source.name, samples_in)
        if name != "data" and source.name.partition(" (")[0] == "data":
            return replace(source, name=name + source.name.removeprefix("data"))
        return source
    options = Options(variable, sep, decimal, encoding, header, ids, sheet, skip)
    cube, name = read_cube(source, name, options)
    table = _orient(cube, name, samples_in)
    _check_values(table)
    return replace(table, samples=None, numbered=False, origin=None) if ids is False else table


def read_cube(source: Any, name: str, options: Options) -> tuple[Cube, str]:
    """An array as it is stored, and what messages call it."""
    if isinstance(source, str | os.PathLike):
        name = file_name(name, source)
        return read_file(locate(source), name, options), name
    return from_object(source, name, options), name


def file_name(name: str, path: str | os.PathLike[str]) -> str:
    """What messages call a file: ``X (geno.csv)``."""
    return f"{name} ({locate(path).rpartition('/')[2]})"


def _orient(cube: Cube, name: str, samples_in: str | None) -> Table:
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
        return cube.likely_axis if cube.sample_axis is None else cube.sample_axis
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
