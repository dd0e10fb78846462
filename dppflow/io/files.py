"""Tell what kind of file a path or a handle is, and hand it to its reader."""

import glob
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from pkgutil import resolve_name
from typing import Any

import pandas as pd

from dppflow.errors import DataError
from dppflow.io.formats import foreign
from dppflow.io.layouts.objects import from_object, library_of
from dppflow.io.options import FULL_DISK, Options, filesystem, locate, open_binary
from dppflow.io.stores.archives import holds_zarr
from dppflow.io.table import Cube


@dataclass(frozen=True)
class _Format:
    """Readers are named, not imported, so that only the libraries of the file at hand load."""

    description: str
    reader: str
    suffixes: str = ""
    signatures: tuple[bytes, ...] = ()
    frame_reader: str | None = None  # where columns may hold text


_FORMATS = {
    "text": _Format(
        "a text table", "layouts.delimited:read_text", frame_reader="layouts.delimited:text_frame"
    ),
    "excel": _Format(
        "an Excel workbook",
        "layouts.excel:read_excel",
        ".xlsx .xlsm",
        (),
        "layouts.excel:excel_frame",
    ),
    "parquet": _Format(
        "a Parquet file",
        "layouts.parquet:read_parquet",
        ".parquet .pq",
        (b"PAR1\x15",),
        "layouts.parquet:parquet_frame",
    ),
    "r": _Format(
        "an R data file", "layouts.r_data:read_r", ".rds .rdata .rda", (), "layouts.r_data:r_frame"
    ),
    "zarr": _Format("a Zarr store", "formats.zarr_store:read_zarr"),
    "npy": _Format("a NumPy file", "formats.numpy_files:read_npy", ".npy", (b"\x93NUMPY",)),
    "npz": _Format("a NumPy archive", "formats.numpy_files:read_npz", ".npz"),
    "hdf5": _Format(
        "an HDF5 file",
        "formats.hdf5:read_hdf5",
        ".h5 .hdf5 .h5ad .nc .nc4",
        (b"\x89HDF", b"MATLAB 7.3"),
    ),
    "netcdf3": _Format(
        "a NetCDF file", "formats.netcdf3:read_netcdf3", "", (b"CDF\x01", b"CDF\x02")
    ),
    "matlab": _Format("a MATLAB file", "formats.matlab:read_matlab", ".mat", (b"MATLAB 5.0",)),
    "nifti": _Format("a brain image", "formats.nifti:read_nifti", ".nii .img .hdr .mgh .mgz .gii"),
    "pgen": _Format("PLINK 2 genotypes", "genotypes.pgen:read_pgen", ".pgen .pvar"),
    "plink": _Format(
        "PLINK genotypes",
        "genotypes.plink:read_plink",
        ".bim .fam",
        (b"\x6c\x1b\x01", b"\x6c\x1b\x00"),
    ),
    "vcf": _Format(
        "a VCF or BCF file",
        "genotypes.vcf:read_vcf",
        ".vcf .bcf",
        (b"##fileformat=VCF", b"BCF\x02"),
    ),
    "bgen": _Format("a BGEN file", "genotypes.bgen:read_bgen", ".bgen"),
    "ped": _Format("PLINK's .ped", "genotypes.plain:read_ped", ".ped"),
    "tped": _Format("PLINK's .tped", "genotypes.plain:read_tped", ".tped"),
    "gen": _Format("Oxford genotypes", "genotypes.plain:read_gen", ".gen"),
    "haps": _Format("Oxford haplotypes", "genotypes.plain:read_haps", ".haps .hap"),
    "qtl2": _Format(
        "an R/qtl2 cross",
        "layouts.qtl2:read_qtl2",
        ".yaml .yml .json",
        (),
        "layouts.qtl2:qtl2_frame",
    ),
}
_SUFFIXES = {suffix: kind for kind, each in _FORMATS.items() for suffix in each.suffixes.split()}
_PREFIXED = {".bed": "plink", ".pgen": "pgen"}  # sets of files that PLINK names by their stem


def kind_of(location: str, name: str) -> str:
    """The kind of a file, by its first bytes and else by its suffix."""
    with failing_clearly(name, "a file"):
        system, path = filesystem(location)
        if holds_zarr(location):
            return "zarr"
        if not system.isfile(path):
            return _kind_of_other(location, name)
        with open_binary(location) as file:
            start = file.read(1024)
    if not start:
        raise DataError(f"{name} is empty. Check that the file was written in full.")
    suffix = PurePosixPath(re.sub(r"\.(gz|bgz|zst)$", "", location.lower())).suffix
    if start.startswith(b"\x1f\x8b"):
        with suppress(zlib.error):
            if zlib.decompressobj(31).decompress(start, 16).startswith(_FORMATS["vcf"].signatures):
                return "vcf"
    for kind, each in _FORMATS.items():
        if start.startswith(each.signatures) and suffix != ".pgen":  # which may be a .bed inside
            return kind
    if suffix == ".mat" and b"\0" not in start:  # FSL's matrices are text
        return "text"
    if suffix in foreign.SUFFIXES:
        raise foreign.refusal(foreign.SUFFIXES[suffix], location, name)
    if suffix == ".zip" and _holds_cross(location):
        return "qtl2"
    if suffix in (".bim", ".fam", ".pvar"):  # either kind of set may have them
        stem = re.sub(r"(?i)\.\w+(\.gz|\.zst)?$", "", path)
        present = [kind for key, kind in _PREFIXED.items() if system.isfile(stem + key)]
        if len(present) == 1:
            return present[0]
    return _SUFFIXES.get(suffix, "text")


def _kind_of_other(location: str, name: str) -> str:
    """The kind of a folder, a pipe, or the stem of a set of files."""
    system, path = filesystem(location)
    for suffix, kind in _PREFIXED.items():
        if system.isfile(f"{path}{suffix}"):
            return kind
    if not system.exists(path):
        raise DataError(f"{name} does not exist: there is nothing at {location}.")
    if not system.isdir(path):
        return "text"  # a pipe, whose first bytes must be left to the reader
    if system.glob(f"{glob.escape(path)}/*.parquet"):
        return "parquet"
    if system.glob(f"{glob.escape(path)}/*matrix.mtx*"):
        raise foreign.refusal("10x folder", location, name)
    raise DataError(
        f"{name} is a folder but no Zarr store, or one whose writing was interrupted: it has no "
        "zarr.json, .zarray or .zgroup. Name a file or a store, or a pattern such as "
        f"'{location}/*.nii.gz'."
    )


def _holds_cross(location: str) -> bool:
    with suppress(zipfile.BadZipFile), open_binary(location) as file:
        names = zipfile.ZipFile(file).namelist()
        return len(names) > 1 and any(
            each.lower().endswith((".yaml", ".yml", ".json")) for each in names
        )
    return False


def read_file(location: str, name: str, options: Options) -> Cube:
    found = _FORMATS[kind_of(location, name)]
    if re.search(r"\.t?fam$", location) and (options.variable or name[:2]) in ("pheno", "Y "):
        found = _Format("PLINK's people", "genotypes.phenotypes:read_fam")
    return _call(found.reader, found.description, location, name, options)


def read_mixed_file(location: str, name: str, options: Options) -> pd.DataFrame | None:
    """A table whose columns may hold text. None for a format that holds only numbers."""
    found = _FORMATS[kind_of(location, name)]
    if found.frame_reader is None:
        return None
    return _call(found.frame_reader, found.description, location, name, options)


def read_images(images: list[Any], name: str, options: Options) -> Cube:
    """Several locations of images, or nibabel's objects."""
    return _call("formats.nifti:from_images", "brain images", images, name, options)


def read_object(source: Any, name: str, options: Options) -> Cube:
    """Anything that is no path. The objects of some libraries stand for a file."""
    library = library_of(source)
    if "nibabel" in library:
        return read_images([source], name, options)
    if isinstance(source, list | tuple) and source and "nibabel" in library_of(source[0]):
        return read_images(list(source), name, options)
    if "zarr" in library:
        from dppflow.io.formats.zarr_store import from_zarr

        return from_zarr(source, name, options)
    if "anndata" in library:
        from dppflow.io.formats.annotated import from_anndata

        return from_anndata(source, name, options, read_object)
    if "h5py" in library:
        from dppflow.io.formats.hdf5 import read_hdf5

        variable = options.variable or source.name.strip("/") or None
        return read_hdf5(locate(source.file.filename), name, replace(options, variable=variable))
    return from_object(source, name, options)


def _call(reader: str, description: str, source: Any, name: str, options: Options) -> Any:
    function = resolve_name(f"dppflow.io.{reader}")
    with failing_clearly(name, description):
        return function(source, name, options)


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
