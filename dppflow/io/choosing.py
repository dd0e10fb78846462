"""Columns that the user names."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices
from dppflow.errors import DataError
from dppflow.io.frames import read_frame, transpose
from dppflow.io.labels import as_text, comparable, is_default, listing
from dppflow.io.reading import read
from dppflow.io.table import Table


def chosen_columns(wanted: Any, labels: pd.Index | None, count: int, name: str) -> Indices:
    """Their positions, in order, from labels or a mask. Other whole numbers are positions."""
    if wanted is None:
        return np.arange(count)
    single = isinstance(wanted, str) or not np.iterable(wanted)
    items = pd.Index([wanted] if single else list(wanted))
    if items.empty:
        raise DataError(f"No column of {name} was chosen. Name some, or leave the choice out.")
    if items.dtype == bool:
        if len(items) != count:
            raise DataError(f"A mask of {len(items):,} cannot choose among {name}'s {count:,}.")
        return chosen_columns(np.flatnonzero(items), None, count, name)
    if labels is not None:
        ours, theirs = comparable(labels, items)
        if (found := theirs.isin(ours)).all():
            return np.flatnonzero(ours.isin(theirs))
        if items.dtype.kind not in "iu" or as_text(labels).str.isdecimal().any():
            raise DataError(
                f"{name} has no column {listing(items[~found])}. Its columns are "
                f"{listing(labels, count, 10)}."
            )
    if not (text := as_text(items)).str.isdecimal().all() or text.astype(int).max() >= count:
        raise DataError(
            f"{name} has no column {listing(items)}. Give positions from 0 to {count - 1:,}."
        )
    return np.unique(text.astype(int))


def frame_columns(frame: pd.DataFrame, wanted: list[str]) -> pd.DataFrame:
    """Of what ``read_frame`` gives, in which they may also be the rows."""
    attributes = frame.attrs
    if _in_rows(wanted, frame.index, frame.columns):
        frame = transpose(frame)
    labels = None if is_default(frame.columns) else frame.columns
    frame = frame.iloc[:, chosen_columns(wanted, labels, frame.shape[1], attributes["name"])]
    frame.attrs = attributes
    return frame


def read_columns(source: Any, wanted: list[str], name: str, **settings: Any) -> Table:
    """Read some columns of a table, whose others may hold text."""
    try:
        table = read(source, name=name, **settings).upright()
    except DataError as error:
        try:
            frame = read_frame(source, name=name, **settings)
        except (DataError, TypeError):
            raise error from None
        return replace(read(frame_columns(frame, wanted), name=name), name=frame.attrs["name"])
    if table.origin is not None and _in_rows(wanted, table.samples, table.columns):
        table = read(table, name=name, samples_in="columns")
    return table.take_columns(chosen_columns(wanted, table.columns, table.shape[1], table.name))


def _in_rows(wanted: list[str], rows: pd.Index | None, columns: pd.Index | None) -> bool:
    if rows is None or columns is None or is_default(rows) or is_default(columns):
        return False
    return bool(as_text(rows).isin(wanted).any() and not as_text(columns).isin(wanted).any())
