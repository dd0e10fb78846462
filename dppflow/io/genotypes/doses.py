"""Calls, dosages and probabilities as doses of the alleles other than the reference.

Arrays are variants × samples × values, with htslib's marks. As in PLINK, haploid is 0 or 2.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations_with_replacement
from math import comb
from typing import Any

import numpy as np

from dppflow.core.arrays import Floats, Mask

FIELDS = ("DS", "HDS", "GP", "GT")  # best first
PADDING = -2  # of a call with fewer alleles than another sample's
END = np.uint32(0x7F800002).view(np.float32)  # the NaN that pads numbers likewise
_MOST_HAPLOID = 1.02  # one copy, as the sum of dosages that were rounded to two places
_LEAST_PHRED = 3  # probabilities add up to 1, and their Phred scores to 6 or more


@dataclass(frozen=True)
class Scale:
    """What a file leaves unsaid, decided once for all of it."""

    phred: bool = False  # before VCF 4.3, GP could be Phred scores
    doubled: bool = False  # some tools give a haploid sample a DS of up to 2
    haploid: dict[Any, Mask] = field(default_factory=dict)  # the samples, by chromosome


def survey(parts: Iterable[tuple[Any, np.ndarray, np.ndarray]], phred: bool) -> Scale:
    """From the chromosome, calls and DS of runs of variants.

    A lone ``.`` may stand for a diploid call, so it has the ploidy of its sample's other calls.
    Without any, it is haploid if the chromosome has haploid calls, or spells others ``./.``.
    """
    doubled, votes, told = False, dict[Any, Any](), set()
    for chromosome, calls, dosages in parts:
        single, called = ploidy_of(calls) == 1, calls[..., 0] >= 0
        doubled |= bool((_total(dosages)[single & called] > _MOST_HAPLOID).any())
        votes[chromosome] = votes.get(chromosome, 0) + (called * (2 * single - 1)).sum(axis=0)
        if (single == called).any():
            told.add(chromosome)
    haploid = {key: (each > 0) | ((each == 0) & (key in told)) for key, each in votes.items()}
    return Scale(phred, doubled, haploid)


def are_phred(probabilities: np.ndarray) -> bool:
    totals = _total(probabilities)
    return bool(2 * (totals > _LEAST_PHRED).sum() > (totals > 0).sum())


def doses(
    get: Callable[[str], np.ndarray],
    fields: Sequence[str],
    calls: np.ndarray | None,
    sites: tuple[Any, Any],
    scale: Scale,
) -> Floats:
    """Each from the first field that has it. ``sites`` are chromosomes and numbers of alleles."""
    values = None
    for key in fields:
        if key == "GT":
            found = count(get(key))
            found = np.where(found < 0, np.nan, found)
        elif key == "DS":
            found = _total(get(key))
            if not scale.doubled:
                found[_haploid(get, fields, calls, sites, scale) & (found <= _MOST_HAPLOID)] *= 2
        elif key == "HDS":  # a dosage for each haplotype
            known = (get(key) >= 0).sum(axis=-1)
            whole = True if calls is None else known >= ploidy_of(calls)
            found = np.where(whole, _total(get(key)) * (1 + (known == 1)), np.nan)
        else:
            found = expected(get(key), _ploidy_by_length(get(key), calls, sites[1]), scale.phred)
        values = found if values is None else np.where(np.isnan(values), found, values)
        if not np.isnan(values).any():
            break
    assert values is not None
    return values


def ploidy_of(calls: np.ndarray) -> np.ndarray:
    return _across(calls != PADDING)


def count(calls: np.ndarray, doubled: bool = True) -> np.ndarray:
    """As int8, with −1 for a call that is empty or has an unknown allele."""
    ploidy = ploidy_of(calls)
    known = (_across(calls >= 0) == ploidy) & (ploidy > 0)
    return np.where(known, _across(calls > 0) << (doubled & (ploidy == 1)), np.int8(-1))


def expected(probabilities: np.ndarray, ploidy: Any = 2, phred: bool = False) -> Floats:
    """From the probabilities of the genotypes. Where they are all 0, the dose is missing."""
    known = np.where(probabilities >= 0, probabilities, 0).astype(float)
    scores = phred | (known.sum(axis=-1, keepdims=True) > _LEAST_PHRED)
    if scores.any():
        known = np.where(scores & (probabilities >= 0), 10 ** (-known / 10), known)
    found = np.full(known.shape[:-1], np.nan)
    for copies in set(np.unique(ploidy).tolist()) - {0}:
        np.copyto(found, known @ _weights(copies, known.shape[-1]), where=ploidy == copies)
    with np.errstate(invalid="ignore"):
        return found / known.sum(axis=-1)


@cache
def _weights(ploidy: int, length: int) -> Floats:
    """VCF and BGEN order genotypes by their last allele first: 0/0, 0/1, 1/1, 0/2, …."""
    alleles = next(each for each in range(1, length + 1) if _genotypes(each, ploidy) >= length)
    calls = sorted(combinations_with_replacement(range(alleles), ploidy), key=lambda c: c[::-1])
    return np.count_nonzero(calls[:length], axis=1) * (2.0 if ploidy == 1 else 1.0)


def _genotypes(n_alleles: int, ploidy: int) -> int:
    return comb(n_alleles + ploidy - 1, ploidy)


def _ploidy_by_length(probabilities: np.ndarray, calls: Any, n_alleles: Any) -> np.ndarray:
    """That of the call if the probabilities suit it, else what their number implies, else 0."""
    with np.errstate(invalid="ignore"):
        bits = probabilities.astype(np.float32, copy=False).view(np.uint32)
    length = ((bits & 0x7FBFFFFF) != END.view(np.uint32)).sum(axis=-1)  # copying may quiet a NaN
    last = ((probabilities >= 0) * np.arange(1, bits.shape[-1] + 1)).max(axis=-1)
    called = np.full(length.shape, 2) if calls is None else ploidy_of(calls)
    implied, suited = np.zeros(length.shape, int), np.zeros(length.shape, bool)
    for ploidy in range(1, bits.shape[-1]):
        needed = np.array([[_genotypes(max(each, 2), ploidy)] for each in n_alleles], float)
        implied[length == needed] = ploidy
        suited |= (called == ploidy) & (last <= needed) & (needed <= length)
    return np.where(suited, called, implied)


def _haploid(get: Any, fields: Sequence[str], calls: Any, sites: Any, scale: Scale) -> Any:
    """The samples whose DS counts one copy. Without calls, another field may show them."""
    if calls is not None:
        nobody = np.zeros(calls.shape[1], bool)
        usually = np.array([scale.haploid.get(each, nobody) for each in sites[0]])
        return (ploidy_of(calls) == 1) & ((calls[..., 0] >= 0) | usually)
    if "HDS" in fields:
        return (get("HDS") >= 0).sum(axis=-1) == 1
    return "GP" in fields and _ploidy_by_length(get("GP"), None, sites[1]) == 1


def _total(numbers: np.ndarray) -> Floats:
    """A merged file has ``.`` for the alleles that a sample's cohort lacked."""
    known = numbers >= 0
    return np.where(known.any(axis=-1), np.where(known, numbers, 0).sum(-1, dtype=float), np.nan)


def _across(marks: Mask) -> np.ndarray:
    """Sums along the last axis, which is too short for NumPy's own to be fast."""
    return sum((marks[..., at] for at in range(marks.shape[-1])), np.zeros(marks.shape[:-1], "i1"))
