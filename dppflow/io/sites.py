"""Where each column lies on the genome, and which allele a variant's column counts."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices
from dppflow.io.labels import label_text, listing

UNKNOWN = -1
_MOST_MEGABASES = 10_000  # no chromosome has so many, nor so many centimorgans
_CHROMOSOME = r"(?i:chr(?:om(?:osome)?)?_?[0-9a-z]{1,5})"
_NAME = re.compile(  # chr5_109310, 1:12345:A:G, and GTEx's chr1_13550_G_A_b38
    rf"({_CHROMOSOME}(?=[:_])|(?:\d{{1,2}}|[XY]|MT?)(?=:|_\d+_[ACGT]+_))[:_](\d+)"
    r"(?:[:_]([ACGT]+)[:_/]([ACGT]+)(?:_b\d\d)?)?"
)
_HUMAN = re.compile(r"NC_0000(0[1-9]|1\d|2[0-4])(\.\d+)?")  # RefSeq's accessions
_ALIASES = {"XY": "X", "PAR1": "X", "PAR2": "X", "MITO": "MT", "MTDNA": "MT", "NC_012920.1": "MT"}
_UNITS = ("", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX")
_ROMAN = {"X" * (number // 10) + _UNITS[number % 10]: str(number) for number in range(1, 40)}
_COMPLEMENT = str.maketrans("ACGT", "TGCA")
_COUNTED = re.compile(r"(.+)_([^_()]+)(?:\(/(.+)\))?")  # rs123_A, or rs123_A(/G)


@dataclass(frozen=True, eq=False)
class Sites:
    """One entry a column. Text is held in arrays of ``str`` objects, as alleles can be long.

    ``chromosome`` has no prefix "chr", and is "" if unknown. ``position`` counts from 1, and is −1
    if unknown. A value counts copies of ``effect_allele``; genes and the like have no alleles.
    Alleles are ``presumed`` if only a name such as ``1:12345:A:G`` suggests which is counted.
    Values run from 0 to ``ploidy``. Positions that were ``fractional`` are not kept.
    """

    chromosome: np.ndarray
    position: np.ndarray
    effect_allele: np.ndarray | None = None
    other_allele: np.ndarray | None = None
    presumed: bool = False
    ploidy: int = 2
    fractional: bool = False

    @classmethod
    def of(
        cls, chromosome: Any, position: Any, effect_allele: Any = None, other_allele: Any = None
    ) -> Sites:
        """Sites from sequences as a file spells them."""
        try:
            numbers = np.asarray(position).astype(np.float64)
        except (TypeError, ValueError):
            numbers = pd.to_numeric(np.asarray(position), errors="coerce").astype(np.float64)
        known = np.isfinite(numbers) & (numbers > 0)
        fractional = bool((numbers[known] % 1).any() and numbers[known].max() < _MOST_MEGABASES)
        positions = np.where(known & (not fractional), np.rint(numbers), UNKNOWN).astype(np.int64)
        effect = other = None
        if effect_allele is not None and other_allele is not None:
            effect, other = (_respelled(each, _allele) for each in (effect_allele, other_allele))
        chromosome = _respelled(chromosome, _chromosome)
        return cls(chromosome, positions, effect, other, fractional=fractional)

    def __len__(self) -> int:
        return len(self.position)

    def take(self, columns: Indices | slice) -> Sites:
        """Select sites by position."""
        effect, other = (
            None if each is None else each[columns]
            for each in (self.effect_allele, self.other_allele)
        )
        place = self.chromosome[columns], self.position[columns]
        return Sites(*place, effect, other, self.presumed, self.ploidy)


def from_megabases(cells: Any) -> np.ndarray:
    """Base pairs, unless they are so large that they must be that already."""
    numbers = np.asarray(pd.to_numeric(np.asarray(cells), errors="coerce"), float)
    large = (numbers > _MOST_MEGABASES).sum() > (numbers <= _MOST_MEGABASES).sum()
    return np.rint(numbers * (1 if large else 1e6))


def _respelled(values: Any, spell: Callable[[str], str]) -> np.ndarray:
    codes, distinct = pd.factorize(np.asarray(values, dtype=object))  # a missing value gets −1
    return np.array([*(spell(label_text(each)) for each in distinct), ""], dtype=object)[codes]


def _chromosome(text: str) -> str:
    bare = re.sub(r"(?i)^(chromosome|chrom|chr)[_ ]?|^(?=0)", "", text.strip()).removesuffix(".0")
    if bare.isdigit():
        return bare.lstrip("0")  # PLINK's 0 is an unknown chromosome
    if bare.upper() in ("X", "Y", "XY", "M", "MT", "W", "Z"):
        return "MT" if bare.upper() == "M" else bare.upper()
    return "" if bare in (".", "NA") else bare


def comparable_sites(one: Sites, other: Sites) -> tuple[Sites, Sites]:
    """Both, with one name for each chromosome. Give whole tables: all names are the evidence."""
    coded = [pd.factorize(each.chromosome) for each in (one, other)]
    names = [[_usual(name) for name in distinct] for _, distinct in coded]
    for rule in (_from_roman, _from_plink):
        for side in (0, 1):
            renamed = rule(set(names[side]), set(names[1 - side]))
            names[side] = [renamed.get(name, name) for name in names[side]]
    first, second = (
        replace(sites, chromosome=np.array(each, dtype=object)[codes])
        for sites, each, (codes, _) in zip((one, other), names, coded, strict=True)
    )
    return first, second


def _usual(name: str) -> str:
    if human := _HUMAN.fullmatch(name):
        return {"23": "X", "24": "Y"}.get(human[1], human[1].lstrip("0"))
    return _ALIASES.get(name.upper(), name.upper())


def _from_roman(ours: set[str], theirs: set[str]) -> dict[str, str]:
    """Yeast's X is its tenth chromosome, and the worm's, which comes after V, is not."""
    roman = ours & set(_ROMAN) - {"X"}
    if not roman or theirs & set(_ROMAN) - {"X"} or not any(map(str.isdigit, theirs)):
        return {}
    tenth = "X" not in theirs and any(int(_ROMAN[name]) > 5 for name in roman)
    return _ROMAN if tenth else {name: _ROMAN[name] for name in roman}


def _from_plink(ours: set[str], theirs: set[str]) -> dict[str, str]:
    """PLINK numbers X, Y, XY and MT on from the last autosome, which is 22 unless it is told.

    Another count needs the other side to list every autosome, and at least the pig's 18.
    """
    numbers, autosomes = ({int(name) for name in each if name.isdigit()} for each in (ours, theirs))
    if not numbers or "X" in ours or not theirs & {"X", "Y", "MT"}:
        return {}
    last = max(autosomes, default=0)
    if last <= 22 < max(numbers):
        last = 22
    elif last < 18 or len(autosomes) < last or max(numbers) == 22:
        return {}
    named = dict(zip(map(str, range(last + 1, last + 5)), ("X", "Y", "X", "MT"), strict=True))
    return named if max(numbers) <= last + 4 else {}


def unmet_notes(markers: Sites | None, genes: Sites | None) -> tuple[str, ...]:
    """Warn if responses seem to be far from all predictors only for how their places are given."""
    if markers is None or genes is None:
        return ()
    markers, genes = (
        each.take(np.flatnonzero((each.chromosome != "") & (each.position != UNKNOWN)))
        for each in comparable_sites(markers, genes)
    )
    ours, theirs = set(markers.chromosome), set(genes.chromosome)
    if ours - theirs and (alone := theirs - ours - {"Y", "MT"}):
        count = pd.Series(genes.chromosome).isin(alone).sum()
        return (
            f"{count:,} of the {len(genes):,} placed responses are on chromosomes without a "
            f"predictor ({listing(sorted(alone))}), so no predictor counts as near them. No "
            f"response is on the predictors' {listing(sorted(ours - theirs))}. If these are the "
            "same chromosomes, give them the same names.",
        )
    short, long = sorted((markers, genes), key=lambda each: each.position.max(initial=0))
    if len(short) >= 20 and short.position.max() < _MOST_MEGABASES < long.position.max() / 100:
        return (
            f"The predictors' positions end at {markers.position.max():,} and the responses' at "
            f"{genes.position.max():,}, so distances may be wrong. Give both in base pairs.",
        )
    return ()


def _allele(text: str) -> str:
    return "" if text in (".", "0") else text.upper()


def other_strand(allele: str) -> str:
    return allele if allele.strip("ACGT") else allele[::-1].translate(_COMPLEMENT)


def variant_labels(ids: Any, chromosome: Any, position: Any) -> pd.Index:
    """Variant ids, or chromosome:position for those that have none."""
    labels = np.array(ids, dtype=object)
    chromosome, position = np.asarray(chromosome), np.asarray(position)
    for at in np.flatnonzero((labels == ".") | (labels == "")).tolist():
        labels[at] = f"{label_text(chromosome[at])}:{label_text(position[at])}"
    return pd.Index(labels, dtype=object, name="variant")


def from_names(names: pd.Index) -> Sites | None:
    """Sites from names that all give one. Of two alleles, the second is presumed to be counted."""
    found = _all_matches(_NAME, names)
    if found is None:
        return None
    chromosome, position, other, effect = zip(*found, strict=True)
    if not any(effect):  # small numbers are times of day, ratios, or the markers' ranks
        return Sites.of(chromosome, position) if max(map(int, position)) >= 1000 else None
    return replace(Sites.of(chromosome, position, effect, other), presumed=True)


def from_counted_names(names: pd.Index) -> Sites | None:
    """Sites from the headings of PLINK's .raw, which end in the allele that is counted."""
    found = _all_matches(_COUNTED, names)
    if found is None:
        return None
    ids, effect, other = zip(*found, strict=True)
    place = from_names(pd.Index(ids)) or Sites.of([""] * len(ids), [UNKNOWN] * len(ids))
    effect = tuple("" if each == "HET" else each for each in effect)  # --export AD
    return Sites.of(place.chromosome, place.position, effect, other)


def without_counted(names: pd.Index, sites: Sites) -> pd.Index:
    """The variants' ids in names such as ``rs123_A``. Other names are returned as they are."""
    found = None if sites.effect_allele is None else _all_matches(_COUNTED, names)
    if found is None or sites.effect_allele is None or sites.presumed:
        return names
    counted = zip(found, sites.effect_allele, strict=True)
    if not all(allele.upper() == effect or not effect for (_, allele, _), effect in counted):
        return names
    ids = [name if each[1] == "HET" else each[0] for name, each in zip(names, found, strict=True)]
    return pd.Index(ids, dtype=object)


def _all_matches(pattern: re.Pattern[str], names: pd.Index) -> list[tuple[str, ...]] | None:
    found = []
    for name in names:
        match = pattern.fullmatch(name) if isinstance(name, str) else None
        if match is None:
            return None
        found.append(match.groups(""))
    return found or None


def joined(parts: Sequence[Sites]) -> Sites:
    """The sites of tables that are put side by side."""

    def column(field: str) -> np.ndarray | None:
        arrays = [getattr(part, field) for part in parts]
        return None if any(each is None for each in arrays) else np.concatenate(arrays)

    return Sites(
        np.concatenate([part.chromosome for part in parts]),
        np.concatenate([part.position for part in parts]),
        column("effect_allele"),
        column("other_allele"),
        any(part.presumed for part in parts),
        max(part.ploidy for part in parts),
        any(part.fractional for part in parts),
    )
