"""AnnData: objects, .h5ad files and Zarr stores, dense or sparse. Observations are the samples."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.io.files import read_file
from dppflow.io.formats.variables import choose_variable
from dppflow.io.labels import as_text
from dppflow.io.lazy import BLOCK_CELLS, Stored, check_shape, lazy_array
from dppflow.io.memory import check_type, from_object
from dppflow.io.options import Options, locate, require, version_of
from dppflow.io.table import Cube

Opener = Callable[[str], AbstractContextManager[Any]]
_SPARSE = ("csr_matrix", "csc_matrix")


def from_anndata(data: Any, name: str, options: Options) -> Cube:
    if data.isbacked and not data.is_view:
        return read_file(locate(data.filename), name, options)
    matrices = {"X": data.X, "raw/X": None if data.raw is None else data.raw.X}
    for group in ("layers", "obsm"):
        matrices |= {f"{group}/{key}": each for key, each in getattr(data, group).items() if key}
    shapes = {key: each.shape for key, each in matrices.items() if each is not None}
    chosen = _choose(shapes, options, name)
    cube = from_object(matrices[chosen], name, Options(ids=False))
    columns = cube.labels[1:]
    if not chosen.startswith("obsm/"):
        columns = ((data.raw if chosen == "raw/X" else data).var_names,)
    return replace(cube, labels=(data.obs_names, *columns), sample_axis=0, numbered=False)


def _choose(shapes: dict[str, tuple[int, ...]], options: Options, name: str) -> str:
    return choose_variable(shapes, options.variable or ("X" if "X" in shapes else None), name)


def from_anndata_store(
    root: Any, opener: Opener, location: str, name: str, options: Options
) -> Cube:
    """``root`` is an open HDF5 file or Zarr group, and ``opener`` opens it again in a task."""
    library = require("anndata", "anndata", name)
    paths = [path for path in ("X", "raw/X") if path in root]
    paths += [f"{part}/{key}" for part in ("layers", "obsm") if part in root for key in root[part]]
    shapes = {path: shape for path in paths if (shape := _shape(root[path]))}
    path = _choose(shapes, options, name)
    node, shape = root[path], shapes[path]
    layout = node.attrs.get("encoding-type")
    dtype = (node["data"] if layout in _SPARSE else node).dtype
    check_type(dtype, name)
    check_shape(shape, dtype, name)
    if layout == "csr_matrix":
        chunks = (max(BLOCK_CELLS // max(shape[1], 1), 1), shape[1])
    elif layout == "csc_matrix":
        chunks = (shape[0], max(BLOCK_CELLS // max(shape[0], 1), 1))
    else:
        chunks = node.chunks
    stored = Stored(_Element(opener, location, path, layout, shape), shape, dtype, location)
    values = lazy_array(stored, chunks, (path, version_of(location)))
    labels: list[pd.Index | None] = [_names(library, root["obs"]), *[None] * (len(shape) - 1)]
    if not path.startswith("obsm/"):
        labels[1] = _names(library, root["raw/var" if path == "raw/X" else "var"])
    return Cube(values, tuple(labels), sample_axis=0)


def _shape(node: Any) -> tuple[int, ...] | None:
    if node.attrs.get("encoding-type") in _SPARSE:
        return tuple(map(int, node.attrs["shape"]))
    return getattr(node, "shape", None)


def _names(library: Any, frame: Any) -> pd.Index:
    return as_text(list(library.io.read_elem(frame[frame.attrs["_index"]])))


@dataclass(frozen=True)
class _Element:
    opener: Opener
    location: str
    path: str
    layout: str | None
    shape: tuple[int, ...]

    def __call__(self, key: tuple[slice, ...]) -> np.ndarray:
        with self.opener(self.location) as root:
            node = root[self.path]
            if self.layout == "csr_matrix":
                return _dense_rows(node, key[0], self.shape[1])[:, key[1]]
            if self.layout == "csc_matrix":
                return _dense_rows(node, key[1], self.shape[0]).T[key[0]]
            return node[key]


def _dense_rows(node: Any, rows: slice, width: int) -> np.ndarray:
    """Read the stored rows of one block. AnnData's own slicing would not check their indices."""
    from scipy.sparse import csr_array

    pointers = node["indptr"][rows.start : rows.stop + 1]
    span = slice(int(pointers[0]), int(pointers[-1]))
    parts = node["data"][span], node["indices"][span], pointers - pointers[0]
    block = csr_array(parts, shape=(rows.stop - rows.start, width))
    block.check_format(full_check=True)
    return block.toarray()
