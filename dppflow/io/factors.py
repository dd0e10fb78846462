"""A predictor with two levels, such as sex or diagnosis, as 0 and 1."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from dppflow.errors import DataError
from dppflow.io.frames import read_frame
from dppflow.io.labels import label_text, listing
from dppflow.io.missing import LIKELY_WORDS, WORDS
from dppflow.io.reading import read
from dppflow.io.table import Levels, Table

_LARGEST_FILE = 1 << 25  # bytes that are read again, as a frame, in search of factors


def read_with_factors(source: Any, name: str, known: Levels = (), **options: Any) -> Table:
    """Read predictors, among which may be factors. A model's are coded as ``known`` has them.

    Text means ids, sites or genotypes wherever it can: factors are sought only where that fails.
    """
    if known and (frame := _as_frame(source, name, options)) is not None:
        return _coded(frame, name, known, options)
    try:
        return read(source, name=name, **options)
    except DataError:
        frame = _as_frame(source, name, options)
        if frame is None or not (levels := _learn(frame, name)):
            raise
    table = _coded(frame, name, levels, options)
    ordered = {label_text(key) for key, kind in frame.dtypes.items() if kind == "category"}
    notes = [
        f"Column {column!r} of {name} was coded 0 for {first!r} and 1 for {second!r}. To choose "
        "the order, make it a categorical column or a factor."
        for column, first, second in levels
        if column not in ordered
    ]
    return replace(table, notes=(*table.notes, *notes))


def _as_frame(source: Any, name: str, options: dict[str, Any]) -> pd.DataFrame | None:
    if isinstance(source, pd.DataFrame):
        return source
    with suppress(DataError, OSError):
        if isinstance(source, str | os.PathLike) and os.path.getsize(source) <= _LARGEST_FILE:  # noqa: PTH202
            return read_frame(source, name=name, **options)
    return None


def _text(column: pd.Series) -> pd.Series:
    text = column.astype(object).map(lambda cell: label_text(cell).strip(), na_action="ignore")
    return text.mask(text.isin(WORDS))


def _learn(frame: pd.DataFrame, name: str) -> Levels:
    """The columns of two words. A number beside a word is more likely a slip, and is left."""
    levels = []
    for label, column in frame.select_dtypes(["object", "string", "category"]).items():
        found = pd.Index(sorted(_text(column).dropna().unique()), dtype=object)
        if column.dtype == "category":
            stated = _text(column.cat.categories.to_series())
            found = pd.Index(stated[stated.isin(found)].unique())
        if pd.to_numeric(found, errors="coerce").notna().any():
            continue
        if len(found) == 2 and not found.str.lower().isin(LIKELY_WORDS).any():
            levels.append((label_text(label), found[0], found[1]))
        elif column.dtype == "category" and len(found) > 2:
            raise DataError(
                f"Column {label_text(label)!r} of {name} has the levels {listing(found)}. A "
                "predictor may have two. Pass it as a covariate, or give a 0/1 column for each."
            )
    return tuple(levels)


def _coded(frame: pd.DataFrame, name: str, levels: Levels, options: dict[str, Any]) -> Table:
    codes = {column: {first: 0.0, second: 1.0} for column, first, second in levels}
    if frame.index.name in codes and frame.index.name not in frame.columns:
        frame = frame.reset_index()  # in a few rows, a factor looks like ids
    frame = frame.copy(deep=False)
    for at, label in enumerate(map(label_text, frame.columns)):
        if label in codes and frame.dtypes.iloc[at].kind not in "biuf":
            text = _text(frame.iloc[:, at])
            if len(unseen := text[text.notna() & ~text.isin(codes[label])].unique()):
                raise DataError(
                    f"Column {label!r} of {name} has {listing(unseen)}, and the model knows only "
                    f"{listing(codes[label])}. Use those, or leave the cell empty."
                )
            frame.isetitem(at, text.map(codes[label]).to_numpy(float))
    name = frame.attrs.get("name", name) if frame.attrs.get("read") else name
    return replace(read(frame, name=name, missing=options.get("missing")), levels=levels)
