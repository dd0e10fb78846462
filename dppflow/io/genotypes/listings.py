"""The people and the variants of a genotype file, and the small files beside it that list them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.errors import DataError
from dppflow.io.labels import listing
from dppflow.io.options import filesystem
from dppflow.io.samples import people_of, shown, split_joined
from dppflow.io.sex import PLINK, sexes_of
from dppflow.io.sites import Sites, variant_labels
from dppflow.io.table import Cube
from dppflow.io.text.cells import as_label
from dppflow.io.text.decoding import whole_text

_COMPRESSED = r"\.(gz|bgz|zst)$"


@dataclass(frozen=True)
class People:
    """Ids as a table shows them, and their FID and IID where those are known."""

    ids: pd.Index | None
    pairs: pd.MultiIndex | None = None
    sexes: Any = None  # see ``io.sex``

    @classmethod
    def of(cls, families: Any, individuals: Any, sex: Any = None, sids: Any = None) -> People:
        pairs = people_of(list(map(as_label, families)), list(map(as_label, individuals)), sids)
        return cls(shown(pairs), pairs, sexes_of(sex, PLINK))

    @classmethod
    def named(cls, names: Any) -> People:
        """From a format that has one name a sample."""
        ids = pd.Index(list(map(as_label, names)), dtype=object, name="sample")
        return cls(ids, split_joined(ids))

    def __len__(self) -> int:
        return 0 if self.ids is None else len(self.ids)


@dataclass(frozen=True)
class Variants:
    """Ids and sites."""

    ids: pd.Index
    sites: Sites

    @classmethod
    def of(cls, ids: Any, chromosome: Any, position: Any, counted: Any, other: Any) -> Variants:
        sites = Sites.of(chromosome, position, counted, other)
        return cls(variant_labels(ids, chromosome, position), sites)

    def __len__(self) -> int:
        return len(self.ids)


def genotypes(
    values: Any, missing: int | None, people: People, variants: Variants, notes: Sequence[str] = ()
) -> Cube:
    """What every reader of genotypes returns. ``values`` is samples × variants."""
    return Cube(
        values,
        (people.ids, variants.ids),
        ("sample", "variant"),
        missing,
        sample_axis=0,
        notes=tuple(notes),
        sites=variants.sites,
        people=people.pairs,
        sexes=people.sexes,
        codes_known=True,
    )


def stem_of(location: str, *suffixes: str) -> str:
    """A location without the suffix of any file of its set."""
    bare = re.sub(_COMPRESSED, "", location, flags=re.IGNORECASE)
    stem, _, suffix = bare.rpartition(".")
    return stem if suffix.lower() in suffixes else location


def find_beside(stem: str, *suffixes: str) -> str | None:
    """The first file with this stem and one of these suffixes."""
    for suffix in suffixes:
        for ending in (suffix, suffix.upper(), f"{suffix}.gz", f"{suffix}.zst"):
            system, path = filesystem(f"{stem}.{ending}")
            if system.isfile(path):
                return f"{stem}.{ending}"
    return None


def beside(stem: str, name: str, *suffixes: str) -> str:
    """As ``find_beside``, for a file that must be there."""
    found = find_beside(stem, *suffixes)
    if found is None:
        raise DataError(f"{name} needs {stem}.{suffixes[0]}. Keep the files of a set together.")
    return found


def read_fields(location: str, notes: list[str], least: int, most: int) -> pd.DataFrame:
    """The first ``most`` fields of each line, as text. A header that starts with # names them."""
    name = location.rpartition("/")[2]
    text = whole_text(location, name, notes)
    preamble = re.match(r"(?:#.*\n|[ \t]*\n)*", text)
    above = preamble[0].splitlines() if preamble else []
    first = re.compile(r"\S.*").search(text, preamble.end() if preamble else 0)
    if first is None:
        raise DataError(f"{name} lists nothing. Check that it was written in full.")
    body, width = text[first.start() :].rstrip(), len(first[0].split())
    cells = body.split()
    if len(cells) != width * (body.count("\n") + 1) or width < least:
        width, cells = max(min(width, most), least), []
        for number, line in enumerate(body.split("\n"), len(above) + 1):
            fields = line.split(None, width)[:width]
            if 0 < len(fields) < width:
                raise DataError(f"Line {number:,} of {name} is cut short. Correct it.")
            cells += fields
    # Made anew by column, as ids that lay between the other fields would keep all their memory.
    columns = [" ".join(cells[at::width]) for at in range(min(width, most))]
    del cells
    width = len(columns)
    arrays = {at: np.array(column.split(), dtype=object) for at, column in enumerate(columns)}
    frame = pd.DataFrame(arrays, dtype=object, copy=False)
    header = next((line for line in above if re.match("#(CHROM|FID|IID)", line)), None)
    return frame if header is None else frame.set_axis(header[1:].split()[:width], axis=1)


def read_people(location: str, notes: list[str]) -> People:
    """From PLINK's .fam, .tfam or .psam, or Oxford's .sample, which bcftools calls .samples."""
    frame = read_fields(location, notes, 1, 6)
    if stem_of(location, "sample", "samples") != location:
        frame = frame[1:].set_axis(frame.iloc[0].str.upper(), axis=1)
        if frame.columns[0] == "SAMPLE" and "POPULATION" in frame:  # IMPUTE's has no row of types
            return People.named(frame["SAMPLE"])
        paired = frame.shape[1] > 1 and frame.iloc[0, 1] == "0" and frame.columns[1] != "MISSING"
        body = frame[1:]
        if paired:
            return People.of(body.iloc[:, 0], body.iloc[:, 1], body.get("SEX"))
        return replace(People.named(body.iloc[:, 0]), sexes=sexes_of(body.get("SEX"), PLINK))
    if "IID" in frame:
        families = frame.get("FID", ["0"] * len(frame))
        return People.of(families, frame["IID"], frame.get("SEX"), frame.get("SID"))
    if frame.shape[1] < 4:
        raise DataError(
            f"Line 1 of {location.rpartition('/')[2]} is cut short. It needs six fields."
        )
    return People.of(frame[0], frame[1], frame.get(4))


def read_variants(location: str, notes: list[str]) -> Variants:
    """From PLINK's .bim or .pvar. The first allele of the one is the ALT of the other."""
    frame = read_fields(location, notes, 5, 6)
    if "CHROM" not in frame:
        return Variants.of(*(frame.iloc[:, at].to_numpy() for at in (1, 0, -3, -2, -1)))
    needed = ("ID", "CHROM", "POS", "ALT", "REF")
    if not set(needed) <= set(frame):
        raise DataError(f"{location} has the columns {listing(frame)}. It needs {listing(needed)}.")
    return Variants.of(*(frame[key].to_numpy() for key in needed))


def read_map(location: str, notes: list[str]) -> list[np.ndarray]:
    """The ids, chromosomes and positions in PLINK's .map."""
    frame = read_fields(location, notes, 3, 4)
    return [frame.iloc[:, at].to_numpy() for at in (1, 0, -1)]


def read_legend(location: str, notes: list[str]) -> Variants:
    """From Oxford's .legend, in which only the ids may name a chromosome."""
    ids, position, other, counted = read_fields(location, notes, 4, 4)[1:].to_numpy().T
    chromosome = list(map(chromosome_in, ids, position))
    return Variants.of(ids, chromosome, position, counted, other)


def chromosome_in(label: str, position: str) -> str:
    """The chromosome in an id such as ``7:100_A_G``, or ""."""
    found = re.match(rf"([^:]+):{re.escape(position)}(?!\d)", label)
    return found[1] if found else ""
