"""PLINK 1 genotypes: counts of the first allele of the .bim file, as int8."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dppflow.errors import DataError
from dppflow.io.lazy import BLOCK_CELLS, Stored, lazy_array
from dppflow.io.options import Options, filesystem, is_remote, open_binary, require, version_of
from dppflow.io.sites import Sites
from dppflow.io.table import Cube
from dppflow.io.text.decoding import open_lines
from dppflow.io.text.layout import as_label

MISSING = -127
_MAGIC = b"\x6c\x1b\x01"


@dataclass(frozen=True)
class _Bed:
    location: str
    shape: tuple[int, int]

    def __call__(self, key: tuple[slice, ...]) -> np.ndarray:
        samples, variants = key
        if not is_remote(self.location):
            return self._read(Path(self.location), self.shape[1], key)
        system, path = filesystem(self.location)
        start, stop = (_offset(self.shape[0], each) for each in (variants.start, variants.stop))
        with tempfile.TemporaryDirectory() as folder:
            part = Path(folder, "part.bed")
            part.write_bytes(_MAGIC + system.cat_file(path, start=start, end=stop))
            return self._read(part, variants.stop - variants.start, (samples, slice(None)))

    def _read(self, file: Path, n_variants: int, key: tuple[slice, ...]) -> np.ndarray:
        library = require("bed_reader", "plink", self.location)
        lengths = (self.shape[0], n_variants)
        index = tuple(np.arange(*part.indices(n)) for part, n in zip(key, lengths, strict=True))
        with library.open_bed(file, *lengths, num_threads=1) as bed:
            return bed.read(index, dtype="int8")


def _offset(n_samples: int, variant: int) -> int:
    return len(_MAGIC) + variant * -(-n_samples // 4)


def read_plink(location: str, name: str, options: Options) -> Cube:
    require("bed_reader", "plink", name)
    stem, _, suffix = location.rpartition(".")
    if suffix.lower() not in ("bed", "bim", "fam"):
        stem, suffix = location, "bed"
    bed, bim, fam = (
        f"{stem}.{each.upper() if suffix.isupper() else each}" for each in ("bed", "bim", "fam")
    )
    system = filesystem(location)[0]
    for part in (bed, bim, fam):
        if not system.isfile(filesystem(part)[1]):
            raise DataError(f"{name} needs {part}. Keep the .bed, .bim and .fam files together.")
    notes: list[str] = []
    samples, (variants, sites) = _samples(fam, notes), _variants(bim, notes)
    shape = (len(samples), len(variants))
    with open_binary(bed) as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise DataError(
                f"{name} is not a variant-major PLINK 1 file. Write it with plink --make-bed."
            )
    size = system.size(filesystem(bed)[1])
    if size != _offset(*shape):
        raise DataError(
            f"{name} has {size:,} bytes, but {shape[0]:,} samples and {shape[1]:,} variants need "
            f"{_offset(*shape):,}. It is truncated, or the .bim or .fam file belongs to another."
        )
    stored = Stored(_Bed(bed, shape), shape, np.dtype(np.int8), bed)
    chunks = (shape[0], max(BLOCK_CELLS // shape[0], 1))  # the file holds one variant after another
    values = lazy_array(stored, chunks, version_of(bed))
    dims = ("sample", "variant")
    labels = (samples, variants)
    return Cube(values, labels, dims, MISSING, sample_axis=0, notes=tuple(notes), sites=sites)


def _entries(location: str, notes: list[str]) -> Iterator[list[str]]:
    name = location.rpartition("/")[2]
    with open_lines(location, name, None, notes) as lines:
        for number, fields in enumerate(map(str.split, lines), 1):
            if 0 < len(fields) < 4:
                raise DataError(f"Line {number:,} of {name} is cut short. It needs six fields.")
            if fields:
                yield fields


def _samples(fam: str, notes: list[str]) -> pd.Index:
    """Individual ids, with the family's before them if that is what tells them apart."""
    pairs = [fields[:2] for fields in _entries(fam, notes)]
    ids = pd.Index([as_label(own) for _, own in pairs], dtype=object, name="sample")
    return ids if ids.is_unique else pd.Index(map("_".join, pairs), dtype=object, name="sample")


def _variants(bim: str, notes: list[str]) -> tuple[pd.Index, Sites]:
    """Variant ids, or chromosome:position for those that have none."""
    entries = list(_entries(bim, notes))
    ids = [each[1] if each[1] != "." else f"{each[0]}:{each[3]}" for each in entries]
    sites = Sites.of(*([each[field] for each in entries] for field in (0, -3, -2, -1)))
    return pd.Index(ids, dtype=object, name="variant"), sites
