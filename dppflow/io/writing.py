"""Write tables and arrays as CSV or Zarr, whole or not at all."""

import gzip
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import as_floats
from dppflow.errors import DataError
from dppflow.io.atomic import Location, atomic_output, check_output
from dppflow.io.images.writing import ENDINGS, write_images
from dppflow.io.labels import is_default, label_text
from dppflow.io.layouts.objects import from_object
from dppflow.io.lazy import BLOCK_CELLS
from dppflow.io.missing import WORDS
from dppflow.io.options import Options, locate
from dppflow.io.table import Table
from dppflow.io.text.cells import NUMBER, escape

_TEXT = re.compile(r"\.(csv|tsv|txt)(\.gz)?$", re.IGNORECASE)
_STRIP_CELLS = 8 * BLOCK_CELLS  # of a lazy array, computed at a time for a text file


def check_array_output(path: Location, *, overwrite: bool) -> None:
    """Refuse, before any work starts, an output that ``write_array`` could not write."""
    location = locate(path)
    if not (_TEXT.search(location) or location.lower().endswith((".zarr", *ENDINGS))):
        raise DataError(
            f"Cannot tell the format of {path}. End it in .csv, .tsv, .csv.gz, .zarr or .nii.gz."
        )
    check_output(path, overwrite=overwrite)


def write_csv(frame: pd.DataFrame, path: Location, *, overwrite: bool) -> None:
    """Write a table, with its index unless that is the default one. ``.tsv`` gets tabs."""
    _write_text(csv_lines(frame, _separator(path)), path, overwrite)


def csv_lines(frame: pd.DataFrame, sep: str = ",") -> Iterator[str]:
    """The lines of a table in which no text is a formula to a spreadsheet."""
    if not is_default(frame.index):
        names = ["" if name is None else name for name in frame.index.names]
        ids = frame.index.to_frame(index=False).map(label_text).set_axis(names, axis=1)
        frame = pd.concat([ids, frame.reset_index(drop=True)], axis=1)
    yield sep.join(_quote(label) for label in frame.columns) + "\n"
    step = max(BLOCK_CELLS // 16 // max(frame.shape[1], 1), 1)
    for start in range(0, len(frame), step):
        for row in frame.iloc[start : start + step].astype(object).to_numpy().tolist():
            yield (sep.join(_cell(value) for value in row) or "NA") + "\n"


def write_array(array: Any, path: Location, *, overwrite: bool) -> None:
    """Write samples × columns, or samples × a grid, as text or Zarr. Lazy input is streamed."""
    check_array_output(path, overwrite=overwrite)
    if isinstance(array, Table):
        table = array
    else:
        cube = from_object(array, "The output", Options(ids=False))
        table = cube.table(0, "The output", settled=False)
    if _TEXT.search(locate(path)):
        _write_text(_matrix_lines(table, _separator(path)), path, overwrite)
        return
    if locate(path).lower().endswith(ENDINGS):
        if table.space is None:
            raise DataError(
                f"{path} would be an image, but these are not voxels. End it in .csv or .zarr."
            )
        write_images(table.space, np.asarray(table.values).T, path, overwrite=overwrite)
        return
    from dppflow.io.stores.matrix import store_table

    variable = array.name if hasattr(array, "dims") and array.name else "values"
    with atomic_output(path, overwrite=overwrite, shared=True) as place:
        store_table(table, place, str(variable))


def _separator(path: Location) -> str:
    return "\t" if re.search(r"\.(tsv|txt)(\.gz)?$", locate(path).lower()) else ","


def _write_text(lines: Iterable[str], path: Location, overwrite: bool) -> None:
    with atomic_output(path, overwrite=overwrite) as place:
        if place.lower().endswith(".gz"):
            with gzip.open(place, "wt", 4, encoding="utf-8", newline="") as packed:
                packed.writelines(lines)
        else:
            with Path(place).open("w", encoding="utf-8", newline="") as file:
                file.writelines(lines)


def _quote(label: Any) -> str:
    """Text as a cell. Quotes also tell our reader that a label such as 7 is not a value."""
    text = escape(label_text(label))
    if text and (re.search(r'[",;|#\s]', text) or text in WORDS or NUMBER.fullmatch(text)):
        return '"' + text.replace('"', '""') + '"'
    return text


def _cell(value: Any) -> str:
    if pd.isna(value) is True:
        return ""
    return str(value) if isinstance(value, int | float | np.number) else _quote(value)


def _column_names(table: Table) -> Iterable[Any]:
    if table.columns is not None:
        return table.columns
    if table.grid is None:
        return range(table.shape[1])
    dims = table.grid.dims
    return ("_".join(map("{}{}".format, dims, place)) for place in np.ndindex(table.grid.shape))


def _matrix_lines(table: Table, sep: str) -> Iterator[str]:
    samples = table.samples
    corner = [] if samples is None else [samples.name or "sample"]
    yield sep.join(_quote(label) for label in (*corner, *_column_names(table))) + "\n"
    step = max(_STRIP_CELLS // table.shape[1], 1)
    for start in range(0, table.shape[0], step):
        for row, values in enumerate(np.asarray(table.values[start : start + step]), start):
            if table.missing is not None or values.dtype.kind == "b":
                values = as_floats(values, table.missing)
            line = sep.join(map(str, values.tolist())).replace("nan", "NA")
            yield f"{line}\n" if samples is None else f"{_quote(samples[row])}{sep}{line}\n"
