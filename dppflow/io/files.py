"""Tell what kind of file a path is, and hand it to its reader."""

from __future__ import annotations

import glob
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import PurePosixPath
from typing import Any

import pandas as pd

from dppflow.errors import DataError
from dppflow.io.options import FULL_DISK, Options, filesystem, open_binary
from dppflow.io.stores.archives import holds_zarr
from dppflow.io.table import Cube

# kind: its module, and what a message calls it
_READERS = {
    "text": ("formats.delimited", "a text table"),
    "excel": ("formats.excel", "an Excel workbook"),
    "parquet": ("formats.parquet", "a Parquet file"),
    "zarr": ("formats.zarr_store", "a Zarr store"),
    "npy": ("formats.numpy_files", "a NumPy file"),
    "npz": ("formats.numpy_files", "a NumPy archive"),
    "plink": ("genotypes.plink", "PLINK genotypes"),
    "hdf5": ("formats.hdf5", "an HDF5 file"),
    "netcdf3": ("formats.netcdf3", "a NetCDF file"),
    "r": ("formats.r_data", "an R data file"),
}
_SIGNATURES = {
    b"\x89HDF": "hdf5",
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
    b"\x93NUMPY": "npy",
    b"\x6c\x1b\x01": "plink",
    b"\x6c\x1b\x00": "plink",
    b"PAR1\x15": "parquet",
    b"MATLAB 7.3": "hdf5",
}
_SUFFIXES = {
    **dict.fromkeys((".xlsx", ".xlsm"), "excel"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".h5", ".hdf5", ".h5ad", ".nc", ".nc4"), "hdf5"),
    **dict.fromkeys((".rds", ".rdata", ".rda"), "r"),
    **dict.fromkeys((".bim", ".fam"), "plink"),
    ".npy": "npy",
    ".npz": "npz",
}
_REFUSED = {
    **dict.fromkeys((".xls", ".ods"), "Save it as .xlsx or CSV."),
    ".mat": "Save it from MATLAB with -v7.3.",
    **dict.fromkeys((".pkl", ".pickle"), "Pickles can run code. Save it as Parquet or .npy."),
    **dict.fromkeys((".vcf", ".bcf", ".bgen", ".pgen"), "Convert it with plink2 --make-bed."),
}


def kind_of(location: str, name: str) -> str:
    """The kind of a file, by its first bytes and else by its suffix."""
    with failing_clearly(name, "a file"):
        system, path = filesystem(location)
        if holds_zarr(location):
            return "zarr"
        if not system.isfile(path):
            if system.isfile(f"{path}.bed"):
                return "plink"
            if not system.exists(path):
                raise DataError(f"{name} does not exist: there is nothing at {location}.")
            if system.isdir(path):
                if system.glob(f"{glob.escape(path)}/*.parquet"):
                    return "parquet"
                raise DataError(
                    f"{name} is a folder but no Zarr store, or one whose writing was "
                    "interrupted: it has no zarr.json, .zarray or .zgroup. Name a file or a store."
                )
            return "text"  # a pipe, whose first bytes must be left to the reader
        with open_binary(location) as file:
            start = file.read(10)
    if not start:
        raise DataError(f"{name} is empty. Check that the file was written in full.")
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    suffix = PurePosixPath(location.lower().removesuffix(".gz")).suffix
    if suffix in _REFUSED:
        raise DataError(f"{name} is a {suffix} file, which is not read. {_REFUSED[suffix]}")
    return _SUFFIXES.get(suffix, "text")


def read_file(location: str, name: str, options: Options) -> Cube:
    kind = kind_of(location, name)
    return _call(kind, f"read_{kind}", location, name, options)


def read_mixed_file(location: str, name: str, options: Options) -> pd.DataFrame | None:
    """A table whose columns may hold text. None for a format that holds only numbers."""
    kind = kind_of(location, name)
    if kind not in ("text", "excel", "parquet", "r"):
        return None
    return _call(kind, f"{kind}_frame", location, name, options)


def _call(kind: str, function: str, location: str, name: str, options: Options) -> Any:
    module, description = _READERS[kind]
    reader = getattr(import_module(f"dppflow.io.{module}"), function)
    with failing_clearly(name, description):
        return reader(location, name, options)


@contextmanager
def failing_clearly(name: str, description: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into an error that names it."""
    try:
        yield
    except DataError:
        raise
    except Exception as error:
        if getattr(error, "errno", None) in FULL_DISK:  # of a scratch file: not the input's fault
            raise
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        advice = "Check that it is complete, and of that format."
        if isinstance(error, PermissionError):
            advice = "Check that you may read it."
        raise DataError(f"Cannot read {name} as {description}: {cause}. {advice}") from error
