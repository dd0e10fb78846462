"""Genotypes as lines of text beside a list of people: .ped, .tped, and Oxford's .gen and .haps."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.io.genotypes.doses import expected
from dppflow.io.genotypes.listings import (
    People,
    Variants,
    beside,
    chromosome_in,
    find_beside,
    genotypes,
    read_legend,
    read_map,
    read_people,
    stem_of,
)
from dppflow.io.labels import listing
from dppflow.io.missing import NO_ALLELE
from dppflow.io.options import Options
from dppflow.io.spool import spooled
from dppflow.io.table import Cube
from dppflow.io.text.decoding import open_lines


class Alleles:
    """The two alleles of each variant, in the order in which they turn up."""

    def __init__(self, count: int) -> None:
        self.counted, self.other = np.full((2, count), "", dtype=object)
        self.letters, self.halves = set[str](), 0

    def notes(self, name: str) -> list[str]:
        """Once all calls are counted. To PLINK, 0 is no allele, yet --recode 01 writes it."""
        if "0" in self.letters and self.letters - {*NO_ALLELE, "9"} == {"1"}:
            raise DataError(
                f"{name} has the alleles 0 and 1, but 0 marks a missing call in this format. Write "
                "it with --recode 12, or as a .bed."
            )
        told = (
            f"{name} has {self.halves:,} calls with one allele missing, which were read as missing."
        )
        return [told] if self.halves else []

    def count(self, calls: np.ndarray, name: str, labels: Any) -> Floats:
        """Copies of the first allele in ``calls``, which is (samples ×) 2 × variants."""
        codes, letters = pd.factorize(calls.ravel())
        codes = codes.reshape(-1, calls.shape[-1])
        unknown = np.isin(letters, NO_ALLELE)[codes]
        left, columns = ~unknown, np.arange(codes.shape[1])
        copies = []
        for alleles in (self.counted, self.other):
            new = left.any(axis=0) & (alleles == "")
            alleles[new] = letters[codes[left.argmax(axis=0), columns]][new]
            copies.append(left & (codes == pd.Index(letters).get_indexer(alleles)))
            left = left & ~copies[-1]
        if left.any():
            row, at = np.argwhere(left)[0]
            raise DataError(
                f"{name} has more than two alleles at {str(labels[at])!r}: "
                f"{listing([self.counted[at], self.other[at], letters[codes[row, at]]])}. Split "
                "such variants, or leave them out."
            )
        counts = copies[0].reshape(calls.shape).sum(axis=-2)
        absent = unknown.reshape(calls.shape).sum(axis=-2)
        self.letters.update(letters)
        self.halves += int((absent == 1).sum())
        return np.where(absent, np.nan, counts)


def _lines(
    location: str, name: str, notes: list[str], widths: tuple[int, ...], reason: str
) -> Iterator[list[str]]:
    """The fields of each line. The first line settles which of ``widths`` all have."""
    empty = True
    with open_lines(location, name, None, notes) as lines:
        for number, fields in enumerate(map(str.split, lines), 1):
            if not fields or fields[0].startswith("#"):
                continue
            if len(fields) not in widths:
                raise DataError(
                    f"Line {number:,} of {name} has {len(fields):,} fields, but {reason} need "
                    f"{widths[0]:,}. It is cut short, or the files beside it belong to another."
                )
            widths, empty = (len(fields),), False
            yield fields
    if empty:
        raise DataError(f"{name} is empty. Check that the file was written in full.")


def read_ped(location: str, name: str, options: Options) -> Cube:
    stem, notes = stem_of(location, "ped"), list[str]()
    markers, chromosome, position = read_map(beside(stem, name, "map"), notes)
    count, ids = len(markers), []
    alleles = Alleles(count)

    def rows() -> Iterator[Floats]:
        for fields in _lines(
            location, name, notes, (6 + 2 * count, 6 + count), f"{count:,} variants"
        ):
            ids.append((fields[0], fields[1], fields[4]))
            calls = fields[6:] if len(fields) > 6 + count else list("".join(fields[6:]))
            yield alleles.count(np.array(calls, dtype=object).reshape(count, 2).T, name, markers)

    values, missing = spooled(rows(), count, name, options.scratch)
    variants = Variants.of(markers, chromosome, position, alleles.counted, alleles.other)
    notes += alleles.notes(name)
    return genotypes(values, missing, People.of(*zip(*ids, strict=True)), variants, notes)


def read_tped(location: str, name: str, options: Options) -> Cube:
    notes: list[str] = []
    people = read_people(beside(stem_of(location, "tped"), name, "tfam", "fam"), notes)
    count, records, alleles = len(people), [], Alleles(1)

    def rows() -> Iterator[Floats]:
        for fields in _lines(location, name, notes, (4 + 2 * count,), f"{count:,} samples"):
            alleles.counted[0] = alleles.other[0] = ""
            calls = np.array(fields[4:], dtype=object).reshape(count, 2, 1)
            yield alleles.count(calls, name, fields[1:2])[:, 0]
            records.append((fields[1], fields[0], fields[3], alleles.counted[0], alleles.other[0]))

    values, missing = spooled(rows(), count, name, options.scratch)
    notes += alleles.notes(name)
    return genotypes(values.T, missing, people, Variants.of(*zip(*records, strict=True)), notes)


def read_gen(location: str, name: str, options: Options) -> Cube:
    """Three probabilities a sample. They are equal if it is missing, or bcftools' 0.5 0.0 0.5."""
    notes: list[str] = []
    people = read_people(beside(stem_of(location, "gen"), name, "sample", "samples"), notes)
    cells, records = 3 * len(people), []

    def rows() -> Iterator[Floats]:
        for fields in _lines(
            location, name, notes, (5 + cells, 6 + cells), f"{len(people):,} samples"
        ):
            records.append(_oxford_variant(fields[:-cells]))
            texts = np.array(fields[-cells:], dtype=object).reshape(-1, 3)
            absent = (texts == texts[:, :1]).all(1) | (texts == ("0.5", "0.0", "0.5")).all(1)
            yield np.where(absent, np.nan, expected(texts.astype(float)))

    values, missing = spooled(rows(), len(people), name, options.scratch)
    return genotypes(values.T, missing, people, Variants.of(*zip(*records, strict=True)), notes)


def read_haps(location: str, name: str, options: Options) -> Cube:
    """Two haplotypes a sample. A haploid one has ``-`` for the second, and counts twice."""
    stem, notes = stem_of(location, "haps", "hap"), list[str]()
    people = read_people(beside(stem, name, "sample", "samples"), notes)
    legend = find_beside(stem, "legend")
    cells, leads = 2 * len(people), []

    def rows() -> Iterator[Floats]:
        widths = (5 + cells, cells) if legend else (5 + cells,)
        for fields in _lines(location, name, notes, widths, f"{len(people):,} samples"):
            leads.append(fields[:-cells])
            calls = np.char.rstrip(fields[-cells:], "*").reshape(-1, 2)  # which marks unphased
            calls[:, 1] = np.where(calls[:, 1] == "-", calls[:, 0], calls[:, 1])
            known = np.isin(calls, ("0", "1")).all(axis=1)
            yield np.where(known, (calls == "1").sum(axis=1), np.nan)

    values, missing = spooled(rows(), len(people), name, options.scratch)
    if legend and not leads[0]:
        variants = read_legend(legend, notes)
    else:
        variants = Variants.of(*zip(*map(_oxford_variant, leads), strict=True))
    if len(variants) != len(leads):
        raise DataError(
            f"{name} has {len(leads):,} variants, but {legend} lists {len(variants):,}."
        )
    return genotypes(values.T, missing, people, variants, notes)


def _oxford_variant(fields: list[str]) -> tuple[str, ...]:
    """Of five fields, the first is the chromosome if PLINK wrote them, and else a second id."""
    *_, own_id, position, other, counted = fields
    named = (len(fields) == 6 or len(fields[0].removeprefix("chr")) <= 2) and fields[0] != "--"
    chromosome = chromosome_in(fields[0], position) or chromosome_in(own_id, position)
    return own_id, fields[0] if named else chromosome, position, counted, other
