"""What marks a missing value: the usual words, codes that the user names, and codes left unnamed.

A number is missing only where the user or the format says so. One that merely looks like a code
stays a number and is warned of, so the values never depend on how much of them was looked at.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import as_floats
from dppflow.errors import DataError
from dppflow.io.options import option

WORDS = frozenset(["", ".", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "None"])
WORDS |= {"NaN", "nan", "NAN", "-nan"}
LIKELY_WORDS = frozenset(["-", "--", "?", "unknown", "unk", "missing", "nd", "n.d.", "n.a.", "-9"])
NO_CALL = WORDS | {"-", "--", "?", "??", "./.", ".|.", "-/-", "NN", "N/N", "00", "NC", "NoCall"}
NO_ALLELE = ("", "0", ".", "-", "N")
CROSS_WORDS = WORDS | {"-"}  # R/qtl's, also among phenotypes

# PLINK and pgenlib, tensorQTL and sgkit, bed-reader, surveys, and the limits of integer types.
_CODES = (-9, -1, -127, -128, -99, -999, -9999, -99999, 999, 9999, 99999, -32768, -(2**31))
_GENOTYPE_CODES = (*_CODES, 5, 9, 99, 127, 255)  # as in SNPTEST, EIGENSTRAT and unsigned bytes
_PARTIAL = (4, 5)  # R/qtl's "not BB" and "not AA"
_CELLS = 2**22  # at most, of the columns that are looked at closely


@dataclass(frozen=True)
class Codes:
    """The codes that a user has named."""

    numbers: tuple[float, ...] = ()
    words: tuple[str, ...] = ()

    @classmethod
    def of(cls, missing: Any) -> Codes:
        """From the option ``missing``: nothing, a number, a word, or several."""
        several = isinstance(missing, Iterable) and not isinstance(missing, str)
        numbers, words = [], []
        for code in missing if several else () if missing is None else (missing,):
            if isinstance(code, bool) or not isinstance(code, str | int | float | np.number):
                raise DataError(f"missing is {missing!r}. Give numbers or words, as [-9, '-'].")
            try:
                numbers.append(float(code))
            except ValueError:
                words.append(str(code).strip())
        return cls(tuple(each for each in numbers if not math.isnan(each)), tuple(words))


def masked(values: Any, missing: int | None, codes: tuple[float, ...]) -> tuple[Any, int | None]:
    """Values in which these numbers are missing too, and the one code left if they are integers."""
    if values.dtype.kind == "b":
        values = values.astype(np.int8) if codes else values
    if values.dtype.kind in "iu":
        limits = np.iinfo(values.dtype)
        codes = tuple(int(c) for c in codes if limits.min <= c <= limits.max and c == int(c))
        missing = int(codes[0]) if missing is None and codes else missing
    if set(codes) <= {missing}:
        return values, missing
    if isinstance(values, np.ndarray):
        return _replaced(values, codes, missing), missing
    return values.map_blocks(_replaced, codes, missing, meta=values._meta), missing


def _replaced(block: np.ndarray, codes: tuple[float, ...], missing: int | None) -> np.ndarray:
    found = np.isin(block, np.array(codes, block.dtype))
    return np.where(found, block.dtype.type(np.nan if missing is None else missing), block)


def scaled(values: Any, missing: int | None, factor: float = 1.0) -> Any:
    """A multiple of the values, in memory or lazy, as floats with NaN for a missing one."""
    if not isinstance(values, np.ndarray):
        return values.map_blocks(scaled, missing, factor, dtype=np.float64)
    floats = as_floats(values, missing)
    return floats if factor == 1 else floats * factor


def masked_frame(frame: pd.DataFrame, codes: Codes) -> pd.DataFrame:
    """A frame of numbers and text in which the codes are missing."""
    spelled = [f"{number:.15g}" for number in codes.numbers]
    found = frame.isin([*codes.numbers, *spelled, *codes.words]).to_numpy()
    return frame.mask(found) if found.any() else frame


def suspected_codes(values: np.ndarray, missing: int | None = None) -> list[int]:
    """The numbers in a matrix that look like codes for missing values."""
    if values.dtype.kind == "b" or not values.size:
        return []
    observed = True if missing is None else values != missing
    limits = np.finfo(values.dtype) if values.dtype.kind == "f" else np.iinfo(values.dtype)
    low = np.fmin.reduce(values, axis=0, where=observed, initial=limits.max)
    high = np.fmax.reduce(values, axis=0, where=observed, initial=limits.min)
    extremes = set(np.unique(np.concatenate([low, high])).tolist()) & set(_GENOTYPE_CODES)
    top = as_floats(values[:, : max(_CELLS // len(values), 1)], missing)
    found = [code for code in (-9, -99, -999) if code not in extremes and _is_heaped(code, top)]
    for code in sorted(extremes):
        columns = np.flatnonzero((low == code) | (high == code))[: max(_CELLS // len(values), 1)]
        marked = as_floats(values[:, columns], missing)
        if (
            _among_genotypes(code, top, marked)
            or _stands_apart(code, top, marked)
            or _is_heaped(code, marked)
        ):
            found.append(int(code))
    return found


def _among_genotypes(code: float, *parts: np.ndarray) -> bool:
    """Whether all else counts alleles. Without a count above 1, −1 is a count of another kind."""
    rest = np.concatenate([part[(part != code) & ~np.isnan(part)] for part in parts])
    if code < 0:
        rest = rest[~np.isin(rest, (-9, -127, -128))]
    if not len(rest) or rest.min() < 0 or rest.max() > (2 if code >= -1 else 3):
        return False
    return code < -1 or (rest.max() > 1 and (code < 0 or bool((rest == np.rint(rest)).all())))


def _is_heaped(code: float, values: np.ndarray) -> bool:
    """Whether a code amid measurements is more common than all other values near it together."""
    count = (values == code).sum()
    if count < 5 or code not in (-9, -99, -999):
        return False
    return bool(count > 2 * ((np.abs(values - code) <= 1).sum() - count))


def _stands_apart(code: float, top: np.ndarray, marked: np.ndarray) -> bool:
    """Whether the code lies far outside most columns that have it, and its neighbours are rare.

    Among whole numbers, a true extreme is no more common than the number next to it.
    """
    if code not in _CODES:
        return False
    rest = np.where(marked == code, np.nan, marked)
    low, high = np.fmin.reduce(rest, axis=0), np.fmax.reduce(rest, axis=0)
    apart = np.fmax(low - code, code - high) > (high - low) / 2
    if code == -1:  # as in a contrast of −1 and 1
        apart &= (low >= 0) & (high > np.fmax(low, 2))
    neighbours = max((np.abs(part - code) == 1).sum() for part in (top, marked))
    return bool(2 * apart.sum() > (low == low).sum() and (marked == code).sum() > 2 * neighbours)


def has_partial_codes(values: np.ndarray) -> bool:
    """Whether a matrix looks like an R/qtl intercross: 1, 2 and 3, with 4 or 5 at a few markers."""
    if (
        values.dtype.kind == "b"
        or values.shape[0] < 10
        or not 0 < np.nan_to_num(values[0]).max() < 6
    ):
        return False
    top = values[: max(_CELLS // values.shape[1], 10)]
    if not (np.isin(top, (1, 2, 3, *_PARTIAL)) | np.isnan(top)).all():
        return False
    return bool(0 < np.isin(top, _PARTIAL).any(axis=0).mean() < 0.5)


def code_notes(values: np.ndarray, missing: int | None, name: str) -> tuple[str, ...]:
    """Warnings of the codes that a matrix seems to hold."""
    if has_partial_codes(values):
        return (
            f"{name} has 1, 2 and 3, and in a few columns 4 or 5, which are taken as numbers. In "
            f"R/qtl they are partial genotypes: if so, pass {option('missing', [4, 5])}.",
        )
    return tuple(
        f"{name} has the value {code}, which stands apart from the others but is taken as a "
        f"number. If it marks a missing value, pass {option('missing', code)}; if not, "
        f"{option('missing', 'NA')} says so."
        for code in suspected_codes(values, missing)
    )


def partial_note(count: int, name: str) -> tuple[str, ...]:
    """Tell of the partial genotypes that a reader has made missing."""
    if not count:
        return ()
    return (
        f"{name} has {count:,} partial genotypes (R/qtl's 'not BB' and 'not AA', written 4 and 5 "
        "or D and C). They count no alleles, and were read as missing.",
    )


def many_strains(name: str) -> DataError:
    return DataError(
        f"{name} has the genotype codes of a cross of more than two strains, which run to 5 and "
        "beyond and count no alleles. Pass each founder's probability, from calc.genoprob."
    )


def without_partial(codes: np.ndarray, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """R/qtl's codes of a cross of two strains, as floats, with partial genotypes missing."""
    if np.nan_to_num(codes).max() > max(_PARTIAL):
        raise many_strains(name)
    partial = np.isin(codes, _PARTIAL)
    return np.where(partial, np.nan, codes), partial_note(int(partial.sum()), name)
