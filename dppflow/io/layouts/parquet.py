"""Parquet files, and the folders of them that Dask and Spark write."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.errors import DataError
from dppflow.io.labels import natural_order
from dppflow.io.layouts.data_frames import from_pandas, with_ids
from dppflow.io.lazy import BLOCK_CELLS, Stored, blocked_array, check_shape
from dppflow.io.memory.arrays import DENSE_CELLS
from dppflow.io.options import Options, filesystem, is_remote, open_binary, require, version_of
from dppflow.io.sites import from_counted_names
from dppflow.io.table import Cube

_NUMERIC = re.compile(r"u?int\d+|halffloat|float|double|bool|null|decimal.*")
_FRONT = 30  # columns that are read at once, in case they are ids or annotations


def parts_of(location: str) -> list[str]:
    """The Parquet files in a folder, in the order of their numbers."""
    system, path = filesystem(location)
    names = [each.rpartition("/")[2] for each in system.ls(path, detail=False)]
    names = [each for each in names if each.endswith((".parquet", ".pq")) and each[0] not in "._"]
    return [f"{location}/{each}" for each in sorted(names, key=natural_order)]


def _files(location: str) -> list[str]:
    system, path = filesystem(location)
    return [location] if system.isfile(path) else parts_of(location)


@contextmanager
def _open(location: str) -> Iterator[Any]:
    parquet = require("pyarrow.parquet", "parquet", location)
    if is_remote(location):
        with open_binary(location) as file:
            yield parquet.ParquetFile(file, page_checksum_verification=True)
    else:
        with parquet.ParquetFile(location, page_checksum_verification=True) as reader:
            yield reader


def _frame(files: list[str], columns: list[str] | None = None) -> pd.DataFrame:
    frames = []
    for file in files:
        with _open(file) as reader:
            frames.append(reader.read(columns, use_pandas_metadata=True).to_pandas())
    if len(frames) == 1:
        return frames[0]
    if any(not frame.columns.equals(frames[0].columns) for frame in frames):
        raise DataError(f"The files beside {files[0]} have different columns. Name one of them.")
    unnamed = frames[0].index.name in (None, "__null_dask_index__")
    return pd.concat(frames, ignore_index=unnamed and frames[0].index.dtype.kind == "i")


def parquet_frame(location: str, name: str, options: Options) -> pd.DataFrame:
    require("pyarrow.parquet", "parquet", name)
    return with_ids(_frame(_files(location)), name, options.ids)


def read_parquet(location: str, name: str, options: Options) -> Cube:
    require("pyarrow.parquet", "parquet", name)
    files, groups = _files(location), []
    for file in files:
        with _open(file) as reader:
            schema, about = reader.schema_arrow, reader.metadata
            sizes = (about.row_group(at).num_rows for at in range(about.num_row_groups))
            groups += [(file, at, size) for at, size in enumerate(sizes) if size]
    heights = tuple(size for *_, size in groups)
    check_shape((sum(heights), len(schema)), np.dtype(float), name)
    if sum(heights) * len(schema) <= (DENSE_CELLS if options.scratch is None else BLOCK_CELLS):
        return from_pandas(_frame(files), name, options)

    index = (schema.pandas_metadata or {}).get("index_columns", [])
    stored = [field for field in schema if field.name not in index]
    few = [
        field.name
        for at, field in enumerate(stored)
        if at < _FRONT or field.name == options.ids or not _NUMERIC.fullmatch(str(field.type))
    ]
    front = from_pandas(_frame(files, few), name, options)  # finds the ids, and refuses text
    ids = set(few) - set(map(str, few if front.labels[1] is None else front.labels[1]))
    kept = [field for field in stored if field.name not in ids]
    narrow = all(str(field.type) in ("float", "int8", "uint8", "int16", "bool") for field in kept)
    dtype = np.dtype(np.float32 if narrow else np.float64)
    names = [field.name for field in kept]
    fetch = _RowGroups(dict(zip(np.cumsum((0, *heights)).tolist(), groups, strict=False)), names)
    blocks = (heights, max(BLOCK_CELLS // max(heights), 1))
    array = Stored(fetch, (sum(heights), len(names)), dtype, location)
    values = blocked_array(array, blocks, [version_of(file) for file in files])
    columns = pd.Index(names, dtype=object)
    if front.sample_axis == 1:  # the rows are genes or variants
        return replace(front, values=values, labels=(front.labels[0], columns), people=None)
    sites = None if front.sites is None else from_counted_names(columns)
    return replace(front, values=values, labels=(front.labels[0], columns), sites=sites)


@dataclass(frozen=True)
class _RowGroups:
    groups: dict[int, tuple[str, int, int]]  # first row: file, row group, rows
    names: list[str]

    def __call__(self, key: tuple[slice, ...]) -> np.ndarray:
        rows, columns = key
        first = max(start for start in self.groups if start <= rows.start)
        file, group, _ = self.groups[first]
        with _open(file) as reader:
            table = reader.read_row_group(group, self.names[columns], use_threads=False)
        table = table.slice(rows.start - first, rows.stop - rows.start)
        return np.array([each.cast("float64", safe=False).to_numpy() for each in table.columns]).T
