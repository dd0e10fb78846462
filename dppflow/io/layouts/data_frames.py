"""Data frames: their ids, and the columns that annotate their rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dppflow.errors import DataError
from dppflow.io.labels import (
    as_text,
    is_default,
    listing,
    names_features,
    names_ids,
    names_only_ids,
)
from dppflow.io.layouts.annotations import Annotations, find_annotations
from dppflow.io.layouts.letters import WIDE, are_letters, from_letters
from dppflow.io.lazy import check_type
from dppflow.io.memory.arrays import as_numbers
from dppflow.io.missing import Codes, masked_frame
from dppflow.io.options import Options
from dppflow.io.samples import (
    PEDIGREE,
    are_people,
    has_pedigree,
    heads_row_numbers,
    id_columns,
    only_count,
    people_of,
    shown,
)
from dppflow.io.sites import from_counted_names
from dppflow.io.table import Cube


def _labels(index: pd.Index) -> pd.Index | None:
    return None if is_default(index) else index


def _unlabelled(frame: pd.DataFrame) -> bool:
    return frame.index.name is None and frame.index.dtype.kind == "i"


def with_ids(frame: pd.DataFrame, name: str, ids: bool | str | None) -> pd.DataFrame:
    """Move the ids to the index: FID and IID, the column named, or a first one headed as ids."""
    if ids is False or frame.shape[1] == 0:
        return frame
    if ids is not True and ids != str(frame.columns[0]) and _starts_with_row_numbers(frame):
        frame = frame.iloc[:, 1:]
    if ids in (None, True, "IID") and (people := _with_people(frame)) is not None:
        return people
    if isinstance(ids, str):
        if ids not in frame.columns:
            raise DataError(f"{name} has no column {ids!r}. It has {listing(frame.columns)}.")
        return frame.set_index(ids)
    if ids is None:
        if not _unlabelled(frame) or frame.shape[1] == 1 or not names_ids(frame.columns[0]):
            return frame
        first = frame.iloc[:, 0]
        if first.dtype.kind in "fb" or not first.is_unique:
            return frame
        if first.dtype.kind != "O" and names_features(frame.columns[0]):
            return frame
    return frame.iloc[:, 1:].set_axis(pd.Index(frame.iloc[:, 0]))


def _starts_with_row_numbers(frame: pd.DataFrame) -> bool:
    """Whether a saved index has come back as a column, before the ids."""
    if frame.shape[1] < 3 or not heads_row_numbers(frame.columns[0]):
        return False
    first, has_ids = frame.iloc[:, 0], names_only_ids(frame.columns[1]) or id_columns(frame.columns)
    return bool(has_ids) and first.dtype.kind == "i" and first.is_unique


def _with_people(frame: pd.DataFrame) -> pd.DataFrame | None:
    """PLINK's ids, in columns or half in the index, as the index."""
    if str(frame.index.name).lstrip("#").upper() in PEDIGREE[:2]:
        rest = {str(each).lstrip("#").upper() for each in frame.columns[:1]}
        frame = frame.reset_index() if rest & set(PEDIGREE[:2]) else frame
    places = id_columns(frame.columns)
    if not places and _spelled_as_people(frame.index):
        return frame.rename_axis(PEDIGREE[:2])
    if not places or len(places) == frame.shape[1]:
        return None
    own = frame.iloc[:, places["IID"]]
    families, sids = (
        frame.iloc[:, places[key]] if key in places else None for key in ("FID", "SID")
    )
    if families is None and sids is not None and not own.is_unique:
        families = ["0"] * len(own)
    index = pd.Index(own) if families is None else people_of(families, own, sids)
    return _without(frame, list(places.values())).set_axis(index)


def _spelled_as_people(index: pd.Index) -> bool:
    """Whether an index of two levels is FID and IID by other names, as ``#FID`` or ``fid``."""
    return not are_people(index) and id_columns(index.names) == {"FID": 0, "IID": 1}


def _without(frame: pd.DataFrame, columns: list[int]) -> pd.DataFrame:
    return frame.iloc[:, np.setdiff1d(np.arange(frame.shape[1]), columns)]


def from_pandas(source: pd.DataFrame | pd.Series, name: str, options: Options) -> Cube:
    if isinstance(source, pd.Series):
        cube = _matrix(source.to_frame(), name, options)
        people = source.index if are_people(source.index) else None
        axis = None if people is None else 0
        return replace(
            cube,
            values=cube.values[:, 0],
            labels=cube.labels[:1],
            people=people,
            sample_axis=axis,
            title=source.name,
        )
    found = annotations_of(source) if options.ids is not False else None
    if found is not None:
        return from_annotated(source, found, name, options)
    pedigree = has_pedigree(source.columns) and options.ids is not False
    frame = with_ids(_headed(source) if options.ids is None else source, name, options.ids)
    cube = _matrix(frame.iloc[:, 2:] if pedigree else frame, name, options)
    if not are_people(frame.index):
        return cube
    ids = frame.index if frame is source else shown(frame.index, "IID")
    sites = from_counted_names(frame.columns[2:]) if pedigree else cube.sites
    labels = (ids, cube.labels[1])
    return replace(cube, labels=labels, sample_axis=0, people=frame.index, sites=sites)


def _headed(frame: pd.DataFrame) -> pd.DataFrame:
    """Without a header, two columns of ids before the numbers are FID and IID."""
    if frame.shape[1] < 3 or not len(frame) or not only_count(frame.columns):
        return frame
    front, numeric = frame.iloc[:, :2], [kind.kind in "biuf" for kind in frame.dtypes]
    if all(numeric[:2]) or not all(numeric[2:]) or front.duplicated().any():
        return frame
    words = front.apply(pd.to_numeric, errors="coerce").isna().all()
    if not words.iloc[1] and not (words.iloc[0] and front.dtypes.iloc[1].kind == "i"):
        return frame
    return frame.set_axis([*PEDIGREE[:2], *frame.columns[2:]], axis=1)


def annotations_of(frame: pd.DataFrame) -> Annotations | None:
    if frame.shape[1] < 2 or is_default(frame.columns):
        return None
    kinds = frame.dtypes
    return find_annotations(
        frame.columns, lambda at: kinds.iloc[at].kind not in "biuf", rows=frame.index.name
    )


def from_annotated(frame: pd.DataFrame, found: Annotations, name: str, options: Options) -> Cube:
    """A frame whose rows are genes or variants."""
    values = _without(frame, list(found.columns))
    ids = None if _unlabelled(frame) else frame.index
    if isinstance(options.ids, str):
        ids = with_ids(frame, name, options.ids).index
    elif ids is None and found.ids is not None:
        ids = pd.Index(frame.iloc[:, found.ids])
    cube = _matrix(
        values.set_axis(pd.RangeIndex(len(frame)) if ids is None else ids),
        name,
        options,
        found.located or None,
    )
    return found.described(cube, frame.columns, lambda at: frame.iloc[:, at].to_numpy(), name)


def _matrix(
    frame: pd.DataFrame, name: str, options: Options, markers_in_rows: bool | None = None
) -> Cube:
    samples, columns = _labels(frame.index), _labels(frame.columns)
    if isinstance(columns, pd.MultiIndex):
        columns = as_text(columns)
    kinds = set(frame.dtypes)
    if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds):
        values = frame.to_numpy(dtype=np.result_type(*kinds) if kinds else float)
    elif all(kind.kind in "biuf" for kind in kinds):
        values = frame.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        for label, kind in frame.dtypes.items():
            if kind.kind in "cmM":
                check_type(kind, f"column {label!r} of {name}")
        frame = masked_frame(frame.astype(object), Codes.of(options.missing))
        if holds_letters(frame):
            return from_letters(frame, name, markers_in_rows=markers_in_rows)
        values = as_numbers(frame.to_numpy(), name, (samples, columns))
    return Cube(values, (samples, columns), numbered=samples is None)


def holds_letters(frame: pd.DataFrame) -> bool:
    """Whether the top of a frame has genotypes as letters."""
    cells = frame.iloc[:200, :200].to_numpy(dtype=object).ravel()
    cells = cells[~pd.isna(cells)]
    if frame.shape[1] < 2 or not all(isinstance(cell, str) for cell in cells):
        return False
    return are_letters(set(cells), wide=frame.shape[1] >= WIDE)
