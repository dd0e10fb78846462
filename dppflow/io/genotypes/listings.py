"""The people and the variants of a genotype file, and the small files beside it that list them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dppflow.errors import DataError
from dppflow.io.labels import listing
from dppflow.io.options import filesystem
from dppflow.io.samples import people_of, shown, split_joined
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

    @classmethod
    def of(cls, families: Any, individuals: Any) -> People:
        pairs = people_of(*(list(map(as_label, each)) for each in (families, individuals)))
        return cls(shown(pairs), pairs)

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


def _fields(location: str, notes: list[str], least: int, most: int) -> pd.DataFrame:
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
    """From PLINK's .fam, .tfam or .psam, or Oxford's .sample."""
    if stem_of(location, "sample") != location:
        frame = _fields(location, notes, 1, 2)
        body = frame[2:]  # below the names of the columns and their types
        if frame.shape[1] == 2 and frame.iloc[1, 1] == "0" and frame.iloc[0, 1] != "missing":
            return People.of(body[0], body[1])
        return People.named(body[0])
    frame = _fields(location, notes, 1, 4)
    if "IID" in frame:
        return People.of(frame.get("FID", ["0"] * len(frame)), frame["IID"])
    if frame.shape[1] < 4:
        raise DataError(
            f"Line 1 of {location.rpartition('/')[2]} is cut short. It needs six fields."
        )
    return People.of(frame[0], frame[1])


def read_variants(location: str, notes: list[str]) -> Variants:
    """From PLINK's .bim or .pvar. The first allele of the one is the ALT of the other."""
    frame = _fields(location, notes, 5, 6)
    if "CHROM" not in frame:
        return Variants.of(*(frame.iloc[:, at].to_numpy() for at in (1, 0, -3, -2, -1)))
    needed = ("ID", "CHROM", "POS", "ALT", "REF")
    if not set(needed) <= set(frame):
        raise DataError(f"{location} has the columns {listing(frame)}. It needs {listing(needed)}.")
    return Variants.of(*(frame[key].to_numpy() for key in needed))


def read_map(location: str, notes: list[str]) -> list[np.ndarray]:
    """The ids, chromosomes and positions in PLINK's .map."""
    frame = _fields(location, notes, 3, 4)
    return [frame.iloc[:, at].to_numpy() for at in (1, 0, -1)]


def read_legend(location: str, notes: list[str]) -> Variants:
    """From Oxford's .legend, which names no chromosome."""
    ids, position, other, counted = _fields(location, notes, 4, 4)[1:].to_numpy().T
    return Variants(
        pd.Index(ids, name="variant"), Sites.of([""] * len(ids), position, counted, other)
    )
