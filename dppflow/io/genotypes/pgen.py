"""PLINK 2 genotypes: counts or dosages of the alleles other than the reference."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from dppflow.core.arrays import Indices
from dppflow.errors import DataError
from dppflow.io.genotypes.listings import beside, genotypes, read_people, read_variants, stem_of
from dppflow.io.labels import label_text
from dppflow.io.lazy import BLOCK_CELLS, Stored, lazy_array
from dppflow.io.options import Options, check_local, open_binary, require, version_of
from dppflow.io.table import Cube

MISSING = -9


@dataclass(frozen=True)
class _Pgen:
    location: str
    shape: tuple[int, int]
    dosages: bool
    multiallelic: Indices  # a variant's position, once for each allele that it has beyond two

    def open(self) -> Any:
        library = require("pgenlib", "pgen", self.location)
        offsets = None
        if len(self.multiallelic):
            alleles = 2 + np.bincount(self.multiallelic, minlength=self.shape[1])
            offsets = np.concatenate([[0], alleles.cumsum()]).astype(np.uintp)
        return library.PgenReader(os.fsencode(self.location), *self.shape, None, offsets)

    def __call__(self, key: tuple[slice, ...]) -> np.ndarray:
        samples, variants = key
        shape = (variants.stop - variants.start, self.shape[0])
        reference = np.empty(shape, np.float32 if self.dosages else np.int8)
        with self.open() as reader:
            read = reader.read_dosages_range if self.dosages else reader.read_range
            read(variants.start, variants.stop, reference, allele_idx=0)
        counts = 2 - reference
        counts[reference == MISSING] = np.nan if self.dosages else MISSING
        return counts.T[samples]


def read_pgen(location: str, name: str, options: Options) -> Cube:
    require("pgenlib", "pgen", name)
    check_local(location, name)
    stem, notes = stem_of(location, "pgen", "pvar", "bim", "fam"), list[str]()
    pgen = beside(stem, name, "pgen")
    people = read_people(beside(stem, name, "psam", "fam"), notes)
    variants = read_variants(beside(stem, name, "pvar", "bim"), notes)
    shape = (len(people), len(variants))
    commas = [each.count(",") for each in variants.sites.effect_allele]  # type: ignore[union-attr]
    source = _Pgen(pgen, shape, _may_hold_dosages(pgen), np.repeat(np.arange(shape[1]), commas))
    try:
        source((slice(None), slice(shape[1] - 1, shape[1])))
    except RuntimeError as error:
        raise DataError(
            f"{name} does not hold the {shape[0]:,} samples and {shape[1]:,} variants that the "
            f"files beside it list ({label_text(error.args[0]).strip()}). It is truncated, or they "
            "belong to another."
        ) from error
    stored = Stored(source, shape, np.dtype(np.float32 if source.dosages else np.int8), pgen)
    values = lazy_array(stored, (shape[0], max(BLOCK_CELLS // shape[0], 1)), version_of(pgen))
    return genotypes(values, None if source.dosages else MISSING, people, variants, notes)


def _may_hold_dosages(location: str) -> bool:
    """Modes 1 and 2 hold calls alone, as does the usual mode if a record's type has four bits."""
    with open_binary(location) as file:
        header = file.read(12).ljust(12, b"\0")
    return not (header[2] in (1, 2) or (header[2] == 0x10 and header[11] & 0x0F < 4))
