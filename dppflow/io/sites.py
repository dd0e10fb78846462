"""Where each column lies on the genome, and which allele a variant's column counts."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices
from dppflow.io.labels import label_text

UNKNOWN = -1
_HEADINGS = {
    "chromosome": r"chr(om(osome)?)?(_?name)?|contig|seq_?names?",
    "position": r"pos(ition)?|bp|tss",
    "start": r"(chrom_?)?start(_?pos(ition)?)?|s1|left",
    "end": r"(chrom_?)?(end|stop)(_?pos(ition)?)?|s2|right",
    "strand": r"strand",
}


@dataclass(frozen=True, eq=False)
class Sites:
    """One entry a column. Text is held in arrays of ``str`` objects, as alleles can be long.

    ``chromosome`` has no prefix "chr", and is "" if unknown. ``position`` counts from 1, and is −1
    if unknown. A value counts copies of ``effect_allele``; genes and the like have no alleles.
    Alleles are ``presumed`` if only a name such as ``1:12345:A:G`` suggests which is counted.
    """

    chromosome: np.ndarray
    position: np.ndarray
    effect_allele: np.ndarray | None = None
    other_allele: np.ndarray | None = None
    presumed: bool = False

    @classmethod
    def of(
        cls, chromosome: Any, position: Any, effect_allele: Any = None, other_allele: Any = None
    ) -> Sites:
        """Sites from sequences as a file spells them."""
        numbers = pd.to_numeric(np.asarray(position), errors="coerce")
        known = np.isfinite(numbers) & (numbers > 0)
        positions = np.where(known, numbers, UNKNOWN).astype(np.int64)
        if effect_allele is None or other_allele is None:
            return cls(_respelled(chromosome, _chromosome), positions)
        alleles = (_respelled(each, _allele) for each in (effect_allele, other_allele))
        return cls(_respelled(chromosome, _chromosome), positions, *alleles)

    def __len__(self) -> int:
        return len(self.position)

    def take(self, columns: Indices | slice) -> Sites:
        """Select sites by position."""
        arrays = {key: each for key, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **{key: each[columns] for key, each in arrays.items()})


def _respelled(values: Any, spell: Callable[[str], str]) -> np.ndarray:
    codes, distinct = pd.factorize(np.asarray(values, dtype=object))  # a missing value gets −1
    return np.array([*(spell(label_text(each)) for each in distinct), ""], dtype=object)[codes]


def _chromosome(text: str) -> str:
    bare = re.sub(r"(?i)^(chromosome|chrom|chr)[_ ]?|^(?=0)", "", text.strip())
    if bare.isdigit():
        return bare.lstrip("0")  # PLINK's 0 is an unknown chromosome
    if bare.upper() in ("X", "Y", "XY", "M", "MT", "W", "Z"):
        return "MT" if bare.upper() == "M" else bare.upper()
    return "" if bare in (".", "NA") else bare


def _allele(text: str) -> str:
    return "" if text in (".", "0") else text.upper()


def site_field(heading: object) -> str | None:
    """What a column with this heading says of a site, if anything."""
    bare = str(heading).strip().lstrip("#").lower()
    return next((field for field, names in _HEADINGS.items() if re.fullmatch(names, bare)), None)


def from_fields(fields: Mapping[str, Any], *, zero_based: bool = False) -> Sites | None:
    """Sites from annotations, keyed by ``site_field``. An interval lies where its gene starts."""
    if "chromosome" not in fields or not {"position", "start"} & set(fields):
        return None
    if "position" in fields:
        return Sites.of(fields["chromosome"], fields["position"])
    position = pd.to_numeric(np.asarray(fields["start"]), errors="coerce") + zero_based
    if "strand" in fields and "end" in fields:
        end = pd.to_numeric(np.asarray(fields["end"]), errors="coerce")
        position = np.where(np.asarray(fields["strand"]) == "-", end, position)
    return Sites.of(fields["chromosome"], position)
