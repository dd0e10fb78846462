"""PLINK 1 genotypes: counts of the first allele of the .bim file, as int8."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dppflow.errors import DataError
from dppflow.io.genotypes.listings import beside, genotypes, read_people, read_variants, stem_of
from dppflow.io.lazy import BLOCK_CELLS, Stored, lazy_array
from dppflow.io.options import Options, filesystem, is_remote, open_binary, require, version_of
from dppflow.io.table import Cube

MISSING = -127
_BY_VARIANT, _BY_SAMPLE = b"\x6c\x1b\x01", b"\x6c\x1b\x00"


@dataclass(frozen=True)
class _Bed:
    """Columns are what the file holds one after another."""

    location: str
    shape: tuple[int, int]
    as_stored: bool  # a local file of variants, which the library can open itself

    def __call__(self, key: tuple[slice, ...]) -> np.ndarray:
        rows, columns = key
        if self.as_stored:
            return self._read(Path(self.location), self.shape[1], key)
        system, path = filesystem(self.location)
        start, stop = (_offset(self.shape[0], each) for each in (columns.start, columns.stop))
        with tempfile.TemporaryDirectory() as folder:
            part = Path(folder, "part.bed")
            part.write_bytes(_BY_VARIANT + system.cat_file(path, start=start, end=stop))
            return self._read(part, columns.stop - columns.start, (rows, slice(None)))

    def _read(self, file: Path, n_columns: int, key: tuple[slice, ...]) -> np.ndarray:
        library = require("bed_reader", "plink", self.location)
        lengths = (self.shape[0], n_columns)
        index = tuple(np.arange(*part.indices(n)) for part, n in zip(key, lengths, strict=True))
        with library.open_bed(file, *lengths, num_threads=1) as bed:
            return bed.read(index, dtype="int8")


def _offset(n_rows: int, column: int) -> int:
    return len(_BY_VARIANT) + column * -(-n_rows // 4)


def read_plink(location: str, name: str, options: Options) -> Cube:
    require("bed_reader", "plink", name)
    stem, notes = stem_of(location, "bed", "bim", "fam"), list[str]()
    bed = beside(stem, name, "bed")
    people = read_people(beside(stem, name, "fam", "psam"), notes)
    variants = read_variants(beside(stem, name, "bim", "pvar"), notes)
    with open_binary(bed) as file:
        order = file.read(len(_BY_VARIANT))
    if order not in (_BY_VARIANT, _BY_SAMPLE):
        raise DataError(f"{name} is not a PLINK 1 file. Write it with plink2 --make-bed.")
    turned = order == _BY_SAMPLE
    shape = (len(variants), len(people)) if turned else (len(people), len(variants))
    system, path = filesystem(bed)
    if (size := system.size(path)) != _offset(*shape):
        raise DataError(
            f"{name} has {size:,} bytes, but {len(people):,} samples and {len(variants):,} "
            f"variants need {_offset(*shape):,}. It is truncated, or the .bim or .fam file "
            "belongs to another."
        )
    stored = Stored(_Bed(bed, shape, not (turned or is_remote(bed))), shape, np.dtype(np.int8), bed)
    values = lazy_array(stored, (shape[0], max(BLOCK_CELLS // shape[0], 1)), version_of(bed))
    return genotypes(values.T if turned else values, MISSING, people, variants, notes)
