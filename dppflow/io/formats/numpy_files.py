"""NumPy's .npy, which is mapped, and .npz. Nothing is ever unpickled."""

import math
import shutil
import zipfile
from dataclasses import dataclass
from typing import IO

import numpy as np
from numpy.lib import format as npy

from dppflow.errors import DataError
from dppflow.io.lazy import BLOCK_CELLS, Stored, block_shape, check_shape, check_type, lazy_array
from dppflow.io.memory.arrays import from_array, from_sparse
from dppflow.io.memory.variables import choose_variable
from dppflow.io.options import Options, filesystem, is_remote, open_binary, version_of
from dppflow.io.table import Cube

_MAPPED_BYTES = 2**24  # at a time, as mapped pages count towards a worker's memory


@dataclass(frozen=True)
class _Raw:
    """An array in C order at an offset in a file."""

    location: str
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __call__(self, key: tuple[slice, ...]) -> np.ndarray:
        block = np.empty([part.stop - part.start for part in key], self.dtype)
        step = max(_MAPPED_BYTES // self._row_bytes, 1)
        for top in range(0, len(block), step):
            band = block[top : top + step]
            band[...] = self._rows(key[0].start + top, len(band))[(slice(None), *key[1:])]
        return block

    @property
    def _row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def _rows(self, first: int, count: int) -> np.ndarray:
        start, shape = self.offset + first * self._row_bytes, (count, *self.shape[1:])
        if not is_remote(self.location):
            return np.memmap(self.location, self.dtype, "r", start, shape)
        system, path = filesystem(self.location)
        stored = system.cat_file(path, start=start, end=start + count * self._row_bytes)
        return np.frombuffer(stored, self.dtype).reshape(shape)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)


def _check_plain(dtype: np.dtype, name: str) -> None:
    if dtype.hasobject:
        raise DataError(
            f"{name} holds pickled Python objects, which could run code and are not loaded. Save "
            "it as numbers: numpy.save(path, array.astype(float))."
        )


def read_npy(location: str, name: str, options: Options) -> Cube:
    system, path = filesystem(location)
    with open_binary(location) as file:
        shape, fortran, dtype = _header(file)
        offset = file.tell()
        _check_plain(dtype, name)
        check_shape(shape, dtype, name)
        needed, size = offset + math.prod(shape) * dtype.itemsize, system.size(path)
        if size < needed:
            raise DataError(
                f"{name} is truncated: its shape {shape} needs {needed:,} bytes and it has "
                f"{size:,}. Copy or write it again."
            )
        if math.prod(shape) <= BLOCK_CELLS or dtype.names:
            file.seek(0)
            return from_array(np.load(file, allow_pickle=False), name)
    check_type(dtype, name)
    blocks = block_shape(shape)
    if fortran:
        shape, blocks = shape[::-1], blocks[::-1]
    if is_remote(location):  # only whole rows can be fetched in one request
        blocks = (max(BLOCK_CELLS // math.prod(shape[1:]), 1), *shape[1:])
    stored = Stored(_Raw(location, offset, shape, dtype), shape, dtype, location)
    values = lazy_array(stored, blocks, version_of(location))
    return Cube(values.T if fortran else values, (None,) * len(shape))


def read_npz(location: str, name: str, options: Options) -> Cube:
    with open_binary(location) as file, zipfile.ZipFile(file) as archive:
        headers = {}
        for member in archive.namelist():
            with archive.open(member) as stored:
                headers[member.removesuffix(".npy")] = _header(stored)
        if {"format", "shape", "data"} <= set(headers):
            from scipy.sparse import load_npz

            file.seek(0)
            return Cube(from_sparse(load_npz(file), name), (None, None))
        shapes = {key: each[0] for key, each in headers.items() if each[2].kind in "biufO"}
        chosen = choose_variable(shapes, options.variable, name)
        shape, _, dtype = headers[chosen]
        _check_plain(dtype, name)
        check_shape(shape, dtype, name)
        with archive.open(f"{chosen}.npy") as stored:
            if options.scratch is None:
                return from_array(npy.read_array(stored, allow_pickle=False), name)
            unpacked = options.scratch / "member.npy"
            with unpacked.open("wb") as copy:
                shutil.copyfileobj(stored, copy)
    return read_npy(str(unpacked), name, options)
