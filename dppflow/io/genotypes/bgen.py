"""BGEN 1.1 to 1.3: the expected count of the alleles other than the first, as float32."""

import struct
import tempfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dppflow.errors import DataError
from dppflow.io.genotypes.doses import expected
from dppflow.io.genotypes.listings import (
    People,
    Variants,
    find_beside,
    genotypes,
    read_people,
    stem_of,
)
from dppflow.io.lazy import BLOCK_CELLS, Stored, blocked_array
from dppflow.io.options import Options, check_local, open_binary, require, version_of
from dppflow.io.table import Cube

_HEADER = struct.Struct("<IIII4sI")  # first variant, own length, variants, samples, magic, flags
_HAS_SAMPLE_IDS = 1 << 31


@dataclass(frozen=True)
class _Bgen:
    """The library cannot seek without reading every variant's name, so it is given one block."""

    location: str
    n_samples: int
    flags: int
    offsets: dict[int, int]  # of the first variant of each block, and of the end

    def __call__(self, key: tuple[slice, ...]) -> np.ndarray:
        samples, variants = key
        first = max(at for at in self.offsets if at <= variants.start)
        last = min(at for at in self.offsets if at >= variants.stop)
        header = _HEADER.pack(20, 20, last - first, self.n_samples, b"bgen", self.flags)
        with open_binary(self.location) as file, tempfile.TemporaryDirectory() as folder:
            file.seek(self.offsets[first])
            part = Path(folder, "part.bgen")
            data = header + file.read(self.offsets[last] - self.offsets[first])
            part.write_bytes(data)
            with require("bgen", "bgen", self.location).BgenReader(part) as reader:
                block = np.array([_dosage(self._checked(v, data)) for v in reader], np.float32)
        return block[variants.start - first : variants.stop - first].T[samples]

    def _checked(self, variant: Any, data: bytes) -> Any:
        """The library does not look at zlib's checksum."""
        if self.flags & 3 == 1:
            texts = variant.varid, variant.rsid, variant.chrom, *variant.alleles
            start = variant.fileoffset + len("".join(texts).encode()) + 4 * len(variant.alleles)
            start += 18 if self.flags >> 2 & 15 == 1 else 20  # the lengths and counts of a layout
            zlib.decompress(data[start : variant.next_variant_offset])
        return variant


def _dosage(variant: Any) -> np.ndarray:
    """On PLINK's scale, on which a haploid sample has 0 or 2."""
    n_alleles, ploidy = len(variant.alleles), variant.ploidy
    if n_alleles == 2 and ploidy.max() <= 2:
        return variant.alt_dosage * np.array([np.nan, 2, 1], np.float32)[ploidy]
    probabilities = variant.probabilities
    if not variant.is_phased:
        return expected(probabilities, ploidy)
    haplotypes = probabilities.reshape(len(ploidy), -1, n_alleles)
    found = np.nansum(haplotypes[..., 1:], axis=(1, 2)) * (1 + (ploidy == 1))
    return np.where(np.isnan(probabilities[:, 0]), np.nan, found)


def read_bgen(location: str, name: str, options: Options) -> Cube:
    library = require("bgen", "bgen", name)
    check_local(location, name)
    notes: list[str] = []
    with library.BgenReader(location) as reader:
        n_samples = reader.header.nsamples
        people = People.named(reader.samples) if reader.header.has_sample_ids else People(None)
        records = [
            (
                v.rsid if v.rsid not in ("", ".") else v.varid,
                v.chrom,
                v.pos,
                ",".join(v.alleles[1:]),
                v.alleles[0],
                v.fileoffset,
                v.next_variant_offset,
            )
            for v in reader
        ]
    if not records or not n_samples:
        raise DataError(f"{name} has no {'samples' if records else 'variants'}.")
    *fields, starts, ends = zip(*records, strict=True)
    if ends[-1] > Path(location).stat().st_size:
        raise DataError(f"{name} ends within its last variant. Copy it again.")
    people = _people(location, name, people, n_samples, notes)
    shape, step = (n_samples, len(starts)), max(BLOCK_CELLS // n_samples, 1)
    offsets = {at: starts[at] for at in range(0, shape[1], step)} | {shape[1]: ends[-1]}
    source = _Bgen(location, n_samples, _flags(location) & ~_HAS_SAMPLE_IDS, offsets)
    stored = Stored(source, shape, np.dtype(np.float32), location)
    values = blocked_array(stored, (n_samples, step), version_of(location))
    return genotypes(values, None, people, Variants.of(*fields), notes)


def _flags(location: str) -> int:
    with open_binary(location) as file:
        file.seek(struct.unpack("<II", file.read(8))[1])  # they end the header
        return struct.unpack("<I", file.read(4))[0]


def _people(location: str, name: str, own: People, count: int, notes: list[str]) -> People:
    """A .sample file has the last word: biobanks keep the real ids there."""
    listed = find_beside(stem_of(location, "bgen"), "sample")
    if listed is None:
        if own.ids is None:
            notes.append(
                f"{name} has no sample ids, and no .sample file of the same name is beside it, so "
                "its samples pair with those of other tables in the order given."
            )
        return own
    people = read_people(listed, notes)
    if len(people) != count:
        raise DataError(
            f"{name} has {count:,} samples, but {listed} lists {len(people):,}. It belongs to "
            "another file."
        )
    return people
