"""VCF and BCF: dosages or counts of the alleles other than the reference.

The format has no way to a block of variants but through those before it, so it is read once.
"""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats, Mask
from dppflow.errors import DataError
from dppflow.io.genotypes.listings import People, Variants, genotypes
from dppflow.io.labels import listing
from dppflow.io.options import Options, is_remote, open_binary, option, require
from dppflow.io.spool import spooled
from dppflow.io.table import Cube
from dppflow.io.text.decoding import open_lines

_FIELDS = ("DS", "GP", "GT")  # best first
_PADDING = -2  # of a call with fewer alleles than another sample's
_ERRORS = 1  # htslib would also print a line for each contig that the header does not list
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")


def read_vcf(location: str, name: str, options: Options) -> Cube:
    library = require("cyvcf2", "vcf", name)
    if options.variable not in (None, *_FIELDS):
        raise DataError(
            f"{name} cannot be read by its field {options.variable!r}. Choose with "
            f"{option('variable')} from {listing(_FIELDS)}."
        )
    library.cyvcf2.set_htslib_log_level(_ERRORS)
    records: list[tuple[Any, ...]] = []
    with _local(location) as path, closing(library.VCF(_whole(path, name))) as reader:
        if not reader.samples:
            raise DataError(f"{name} lists variants, but has no samples.")
        people = People.named(reader.samples)
        fields = (options.variable,) if options.variable else _FIELDS
        rows = _rows(reader, path, fields, name, records)
        values, missing = spooled(rows, len(people), name, options.scratch)
    return genotypes(values.T, missing, people, Variants.of(*zip(*records, strict=True)))


@contextmanager
def _local(location: str) -> Iterator[str]:
    if not is_remote(location):
        yield location
        return
    with tempfile.TemporaryDirectory() as folder:
        with open_binary(location) as source, Path(folder, "copy").open("wb") as copy:
            shutil.copyfileobj(source, copy)
        yield copy.name


def _whole(path: str, name: str) -> str:
    """htslib reads a file that was cut between two blocks as a shorter one."""
    if Path(path).is_file():
        with Path(path).open("rb") as file:
            start = file.read(14)
            file.seek(max(Path(path).stat().st_size - len(_BGZF_END), 0))
            if start[:4] == _BGZF_END[:4] and start[12:] == b"BC" and file.read() != _BGZF_END:
                raise DataError(f"{name} is truncated: it lacks its last block. Copy it again.")
    return path


def _rows(
    reader: Any, path: str, fields: tuple[str, ...], name: str, records: list[tuple[Any, ...]]
) -> Iterator[Floats]:
    """Each variant's values. ``records`` gets its id and site."""
    n_samples, found = len(reader.samples), False
    try:
        for variant in reader:
            if not variant.CHROM:  # a blank line, whose alleles would crash the library
                continue
            if not variant.FORMAT:
                raise EOFError("a line has no samples")
            present = [field for field in fields if field in variant.FORMAT]
            found |= bool(present)
            row = _values(variant, present, n_samples)
            alternatives = ",".join(variant.ALT)
            records.append(
                (variant.ID or ".", variant.CHROM, variant.POS, alternatives, variant.REF)
            )
            yield row
    except Exception as error:  # cyvcf2 raises this very class
        if found and _count_records(path, name) == len(records):
            return  # it has tripped on blank lines at the end
        where = f"after {records[-1][1]}:{records[-1][2]}" if records else "at its first variant"
        raise DataError(f"{name} is damaged or cut short {where} ({error}).") from error
    if not found:
        lacks = f"variant with the field {' or '.join(fields)}" if records else "variants"
        raise DataError(f"{name} has no {lacks}.")


def _count_records(path: str, name: str) -> int | None:
    """Of a file that is text, and whole."""
    with suppress(DataError), open_lines(path, name, None, []) as lines:
        return sum(bool(line.strip()) and not line.startswith("#") for line in lines)
    return None


def _values(variant: Any, fields: list[str], n_samples: int) -> Floats:
    """From the first field that has a value for the sample. As in PLINK, haploid is 0 or 2."""
    values = np.full(n_samples, np.nan)
    calls = variant.genotype.array()[:, :-1].T if "GT" in variant.FORMAT else None
    haploid = np.zeros(n_samples, bool) if calls is None else _haploid(calls)
    for field in fields:
        if field == "GT" and calls is not None:
            found = np.where((calls == -1).any(axis=0), np.nan, (calls > 0).sum(axis=0) << haploid)
        elif field == "DS":
            each = _numbers(variant, field)
            found = np.where(each[:, 0] >= 0, np.nansum(each, axis=1, dtype=float), np.nan)
            if not (found[haploid] > 1).any():  # some tools have doubled their dosages already
                found[haploid] *= 2
        else:
            found = _expected(_numbers(variant, field), 1 + len(variant.ALT))
        np.copyto(values, found, where=np.isnan(values))
        if not np.isnan(values).any():
            break
    return values


def _haploid(calls: np.ndarray) -> Mask:
    """A lone ``.`` is also written for a missing diploid call, so it counts only beside others."""
    single = (calls[1:] == _PADDING).all(axis=0)
    return single & (calls[0, single] >= 0).any()


def _numbers(variant: Any, field: str) -> np.ndarray:
    """Samples × values. htslib gives text if the header does not declare a number."""
    found = variant.format(field)
    if found.dtype.kind == "f":
        return found
    cells = pd.Series(found.ravel().astype(str)).str.split(",", expand=True)
    numbers = cells.mask(cells.isin([".", ""])).to_numpy(float, na_value=np.nan)
    return np.where(numbers < 0, np.nan, numbers)


def _expected(probabilities: np.ndarray, n_alleles: int) -> Floats:
    """GP lists the genotypes 0/0, 0/1, 1/1, 0/2, …, or for a haploid sample the alleles."""
    diploid = [(first > 0) + (last > 0) for last in range(n_alleles) for first in range(last + 1)]
    haploid = (~np.isnan(probabilities)).sum(axis=1) == n_alleles
    weights = np.resize(diploid, probabilities.shape[1])
    if np.nan_to_num(probabilities).max() > 1:  # before version 4.3, they could be Phred scores
        probabilities = 10 ** (-probabilities / 10)
    known = np.nan_to_num(probabilities)
    with np.errstate(invalid="ignore"):
        return np.where(haploid, 2 * known[:, 1:].sum(axis=1), known @ weights) / known.sum(axis=1)
