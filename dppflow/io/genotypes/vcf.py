"""VCF and BCF: dosages or counts of the alleles other than the reference.

The format has no way to a block of variants but through those before it, so it is read once.
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.io.genotypes import doses
from dppflow.io.genotypes.doses import FIELDS
from dppflow.io.genotypes.listings import People, Variants, genotypes
from dppflow.io.labels import listing
from dppflow.io.options import Options, is_remote, open_binary, option, require
from dppflow.io.spool import spooled
from dppflow.io.table import Cube
from dppflow.io.text.decoding import open_lines

_ERRORS = 1  # htslib would also print a line for each contig that the header does not list
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")


def read_vcf(location: str, name: str, options: Options) -> Cube:
    library = require("cyvcf2", "vcf", name)
    if options.variable not in (None, *FIELDS):
        raise DataError(
            f"{name} cannot be read by its field {options.variable!r}. Choose with "
            f"{option('variable')} from {listing(FIELDS)}."
        )
    library.cyvcf2.set_htslib_log_level(_ERRORS)
    records: list[tuple[Any, ...]] = []
    with _local(location) as path, closing(library.VCF(_whole(path, name))) as reader:
        if not reader.samples:
            raise DataError(f"{name} lists variants, but has no samples.")
        people = People.named(reader.samples)
        fields = (options.variable,) if options.variable else FIELDS
        rows = _rows(reader, path, fields, name, records)
        values, missing = spooled(rows, len(people), name, options.scratch)
    *columns, ploidies, kinds = zip(*records, strict=True)
    variants, notes = Variants.of(*columns), []
    if (variants.sites.chromosome[np.array(kinds) == "DS"] == "X").any():
        notes.append(
            f"{name} has only DS on X, which does not show who is haploid. If males run from 0 to "
            "1 there, their effects count half: export the file with GT too."
        )
    sites = replace(variants.sites, ploidy=max(int(np.median(ploidies)), 2))
    return genotypes(values.T, missing, people, Variants(variants.ids, sites), notes)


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
    """Each variant's values. ``records`` gets its id, site, ploidy and fields."""
    found, n_samples, scale = False, len(reader.samples), None
    try:
        for variant in _variants(reader):
            present = [field for field in fields if field in variant.FORMAT]
            found |= bool(present)
            get = cache(partial(_field, variant))
            calls = get("GT") if "GT" in variant.FORMAT else None
            if scale is None and "GP" in present and (get("GP") > 0).any():
                scale = doses.Scale(doses.are_phred(get("GP")))
            single = "DS" in present and calls is not None and (doses.ploidy_of(calls) == 1).any()
            if single and not (scale and scale.haploid):  # only then is the file read twice
                scale = doses.survey(_with_dosages(type(reader), path), bool(scale and scale.phred))
            row = np.full(n_samples, np.nan)
            if present:
                sites = [variant.CHROM], [1 + len(variant.ALT)]
                (row,) = doses.doses(get, present, calls, sites, scale or doses.Scale())
            site = variant.ID or ".", variant.CHROM, variant.POS, ",".join(variant.ALT), variant.REF
            kind = "DS" if calls is None and present == ["DS"] else ""
            records.append((*site, 2 if calls is None else calls.shape[2], kind))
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


def _variants(reader: Any) -> Iterator[Any]:
    for variant in reader:
        if variant.CHROM:  # a blank line has none, and its alleles would crash the library
            if not variant.FORMAT:
                raise EOFError("a line has no samples")
            yield variant


def _with_dosages(opener: Any, path: str) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    with suppress(Exception), closing(opener(path)) as reader:  # the other pass reports damage
        for variant in _variants(reader):
            if {"GT", "DS"} <= set(variant.FORMAT):
                yield variant.CHROM, _field(variant, "GT"), _field(variant, "DS")


def _field(variant: Any, field: str) -> np.ndarray:
    """1 × samples × values. htslib gives text if the header does not declare a number."""
    if field == "GT":
        return variant.genotype.array()[None, :, :-1]
    found = variant.format(field)
    if found.dtype.kind in "fi":  # the marks among integers are negative
        return found[None]
    cells = pd.Series(found.ravel().astype(str)).str.split(",", expand=True)
    numbers = cells.mask(cells.isin([".", ""])).to_numpy(np.float32, na_value=np.nan)
    numbers[cells.isna().to_numpy()] = doses.END
    return numbers[None]
