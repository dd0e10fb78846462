"""AnnData: objects, .h5ad files and Zarr stores, dense or sparse. Observations are the samples."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from dppflow.io.annotations import site_field, sites_from
from dppflow.io.labels import as_text
from dppflow.io.lazy import BLOCK_CELLS, Stored, check_shape, check_type, lazy_array
from dppflow.io.memory.variables import choose_variable
from dppflow.io.options import Options, locate, require, version_of
from dppflow.io.samples import id_columns, people_of
from dppflow.io.sites import Sites
from dppflow.io.table import Cube

Opener = Callable[[str], AbstractContextManager[Any]]
SPARSE = ("csr_matrix", "csc_matrix")


class Elements(Protocol):
    """The parts of a stored AnnData, by their paths."""

    where: str
    version: str
    notes: list[str]

    def node(self, path: str) -> Any:
        """An array or a group, for its attributes, shape and type. None if there is none."""

    def names_in(self, path: str) -> list[str]: ...

    def array(self, path: str, *, may_be_blank: bool = False) -> Any:
        """Something to index for an array's values, in any process."""


class Hdf5Elements:
    """The parts of an open file, which ``opener`` opens again in a task."""

    def __init__(self, file: Any, opener: Opener, location: str) -> None:
        self.node, self.opener = file.get, opener
        self.where, self.version, self.notes = location, version_of(location), list[str]()

    def names_in(self, path: str) -> list[str]:
        return list(self.node(path) or ())

    def array(self, path: str, *, may_be_blank: bool = False) -> Any:
        return _Dataset(self.opener, self.where, path)


@dataclass(frozen=True)
class _Dataset:
    opener: Opener
    location: str
    path: str

    def __getitem__(self, key: Any) -> np.ndarray:
        with self.opener(self.location) as file:
            return file[self.path][key]


def from_anndata(
    data: Any, name: str, options: Options, read: Callable[[Any, str, Options], Cube]
) -> Cube:
    """An object as it is in memory. Of a backed one, only X and raw.X are in the file."""
    shapes = {"raw/X": data.raw.shape} if data.raw is not None else {}
    if "X" in data.file if data.isbacked else data.X is not None:
        shapes = {"X": data.shape} | shapes
    for group in ("layers", "obsm"):
        shapes |= {
            f"{group}/{key}": each.shape for key, each in getattr(data, group).items() if key
        }
    chosen = _choose(shapes, options, name)
    group, _, key = chosen.partition("/")
    owner = data.raw if group == "raw" else data
    matrix = getattr(data, group)[key] if group in ("layers", "obsm") else owner.X
    node = getattr(matrix, "group", matrix)  # a sparse matrix on disk has one
    if type(node).__module__.startswith("h5py"):
        cube = Cube(_backed(node, name), (None,) * len(matrix.shape))
    elif node is not matrix:
        cube = read(node, name, Options())
    else:
        cube = read(matrix, name, Options(ids=False))
    columns, sites = cube.labels[1:], None
    if group != "obsm":
        columns, sites = (owner.var_names,), _sites(owner.var.columns, owner.var.__getitem__)
    labels = (data.obs_names, *columns)
    people = _people(list(data.obs.columns), data.obs.__getitem__)
    return replace(cube, labels=labels, sample_axis=0, numbered=False, sites=sites, people=people)


def _backed(node: Any, name: str) -> Any:
    import h5py

    if node.file.mode != "r":
        node.file.flush()
    elements = Hdf5Elements(node.file, h5py.File, locate(node.file.filename))
    return stored_matrix(elements, node.name, name)


def _choose(shapes: dict[str, tuple[int, ...]], options: Options, name: str) -> str:
    return choose_variable(shapes, options.variable or ("X" if "X" in shapes else None), name)


def _sites(headings: Iterable[str], column: Callable[[str], Any]) -> Sites | None:
    fields = {field: heading for heading in headings if (field := site_field(heading))}
    if "chromosome" not in fields:
        return None
    return sites_from({field: np.asarray(column(each)) for field, each in fields.items()})


def _people(headings: list[str], column: Callable[[str], Any]) -> pd.MultiIndex | None:
    places = id_columns(headings)
    if "FID" not in places:
        return None
    return people_of(*(np.asarray(column(headings[places[key]])) for key in ("FID", "IID")))


def from_anndata_store(elements: Elements, name: str, options: Options) -> Cube:
    require("anndata", "anndata", name)
    paths = ["X", "raw/X"]
    paths += [f"{part}/{key}" for part in ("layers", "obsm") for key in elements.names_in(part)]
    shapes = {path: shape for path in paths if (shape := _shape(elements.node(path)))}
    path = _choose(shapes, options, name)
    values, sites = stored_matrix(elements, path, name), None
    labels: list[pd.Index | None] = [_names(elements, "obs"), *[None] * (values.ndim - 1)]
    if not path.startswith("obsm/"):
        frame = "raw/var" if path == "raw/X" else "var"
        labels[1] = _names(elements, frame)
        headings = elements.node(frame).attrs.get("column-order", ())
        sites = _sites(headings, lambda heading: _column(elements, f"{frame}/{heading}"))
    headings = list(elements.node("obs").attrs.get("column-order", ()))
    people = _people(headings, lambda heading: _column(elements, f"obs/{heading}"))
    notes = tuple(elements.notes)
    return Cube(values, tuple(labels), sample_axis=0, notes=notes, sites=sites, people=people)


def stored_matrix(elements: Elements, path: str, name: str) -> Any:
    """A dense or sparse matrix as a Dask array."""
    node = elements.node(path)
    shape, layout = _shape(node), node.attrs.get("encoding-type")
    dtype = (elements.node(f"{path}/data") if layout in SPARSE else node).dtype
    check_type(dtype, name)
    check_shape(shape, dtype, name)
    if layout in SPARSE:
        major = SPARSE.index(layout)
        chunks = list(shape)
        chunks[major] = max(BLOCK_CELLS // max(shape[1 - major], 1), 1)
        data, indices, pointers = (
            elements.array(f"{path}/{part}") for part in ("data", "indices", "indptr")
        )
        fetch = _Sparse(data, indices, pointers, major, shape[1 - major]).block
    else:
        chunks, fetch = node.chunks, elements.array(path).__getitem__
    return lazy_array(Stored(fetch, shape, dtype, elements.where), chunks, (path, elements.version))


def _shape(node: Any) -> tuple[int, ...]:
    if node is not None and node.attrs.get("encoding-type") in SPARSE:
        return tuple(map(int, node.attrs["shape"]))
    return getattr(node, "shape", ())


def _names(elements: Elements, frame: str) -> pd.Index:
    index = elements.node(frame).attrs["_index"]
    return as_text(_column(elements, f"{frame}/{index}", may_be_blank=False).tolist())


def _column(elements: Elements, path: str, *, may_be_blank: bool = True) -> np.ndarray:
    """A column of obs or var: plain, categorical, or with a mask of missing values."""
    layout = elements.node(path).attrs.get("encoding-type", "")
    if layout == "categorical":
        levels = _column(elements, f"{path}/categories")
        return np.array([*levels, None], object)[_column(elements, f"{path}/codes")]
    if layout.startswith("nullable"):
        values = _column(elements, f"{path}/values", may_be_blank=may_be_blank).astype(object)
        values[_column(elements, f"{path}/mask")] = None
        return values
    values = np.asarray(elements.array(path, may_be_blank=may_be_blank)[:])
    return as_text(values.tolist()).to_numpy() if values.dtype.kind in "OST" else values


@dataclass(frozen=True)
class _Sparse:
    """Compressed rows (``major`` 0) or columns (1). AnnData's slicing would not check indices."""

    data: Any
    indices: Any
    pointers: Any
    major: int
    width: int

    def block(self, key: tuple[slice, ...]) -> np.ndarray:
        from scipy.sparse import csr_array

        rows = key[self.major]
        pointers = self.pointers[rows.start : rows.stop + 1]
        span = slice(int(pointers[0]), int(pointers[-1]))
        parts = self.data[span], self.indices[span], pointers - pointers[0]
        block = csr_array(parts, shape=(rows.stop - rows.start, self.width))
        block.check_format(full_check=True)
        dense = block.toarray()[:, key[1 - self.major]]
        return dense.T if self.major else dense
