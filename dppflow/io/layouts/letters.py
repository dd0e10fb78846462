"""Genotypes written as letters: A, H and B; pairs such as ``AG`` or ``0/1``; single bases."""

import re
from typing import Any

import numpy as np
import pandas as pd

from dppflow.errors import DataError
from dppflow.io.labels import is_default, listing, names_features, names_samples
from dppflow.io.missing import NO_CALL, partial_note
from dppflow.io.sites import UNKNOWN, Sites
from dppflow.io.table import Cube

Scheme = dict[str, tuple[str, str]]  # each call's two alleles; "" is unknown
_PAIR = re.compile(r"([A-Za-z])[/|: ]?([A-Za-z])|([01])[/|]([01])")
_NOT = re.compile(r"not ?([A-Za-z])\1")  # how R/qtl writes a partial genotype
_BASES = {"A": "AA", "C": "CC", "G": "GG", "T": "TT", "N": ("", "")}
_BASES |= {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"}  # IUPAC's
WIDE = 10  # with fewer columns, two letters are more likely a category than two strains


def are_letters(cells: set[Any], *, wide: bool) -> bool:
    """Whether the distinct cells of a table are genotypes. It is ``wide`` from ``WIDE`` columns."""
    return all(isinstance(cell, str) for cell in cells) and _scheme(cells, wide) is not None


def _scheme(cells: set[str], wide: bool) -> Scheme | None:
    calls = cells - NO_CALL
    partial = {call for call in calls if _NOT.fullmatch(call)}
    if partial:
        whole = _scheme(calls - partial, True)
        alleles = {allele for pair in (whole or {}).values() for allele in pair}
        if whole is None or len(alleles) != 2:
            return None
        return whole | {call: (min(alleles - {call[-1]}), "") for call in partial}
    pairs = {call: _PAIR.fullmatch(call) for call in calls}
    if calls and all(pairs.values()):
        scheme = {
            call: (each[1] or each[3], each[2] or each[4]) for call, each in pairs.items() if each
        }
        alleles = {allele for pair in scheme.values() for allele in pair}
        plain = alleles <= set("ACGTID") or alleles <= set("AB") or alleles <= set("01")
        return scheme if plain or (len(alleles) == 2 and (wide or len(calls) == 3)) else None
    if not calls or not all(len(call) == 1 and call.isalpha() for call in calls):
        return None
    single = _of_single_letters({call.upper() for call in calls}, wide)
    if single is None or len({call.upper() for call in calls}) < len(calls):
        return None
    return {call: (single[call.upper()][0], single[call.upper()][1]) for call in calls}


def _of_single_letters(letters: set[str], wide: bool) -> dict[str, Any] | None:
    unknown = dict.fromkeys("UN", ("", ""))
    if "D" in letters and letters <= set("BDHUN"):  # the BXD mice of GeneNetwork
        return {"B": "BB", "H": "BD", "D": "DD"} | unknown
    if letters <= set("AHBCDUN") and (letters & set("HB") or letters == {"A"}):
        return {"A": "AA", "H": "AB", "B": "BB", "C": ("", "B"), "D": ("A", "")} | unknown
    if letters <= set(_BASES) and len(letters & set("ACGT")) > 1:
        return _BASES
    strains = sorted(letters - {"H"})
    if len(strains) != 2 or not wide:
        return None
    return {strain: 2 * strain for strain in strains} | {"H": "".join(strains)}


def from_letters(frame: pd.DataFrame, name: str, *, markers_in_rows: bool | None = None) -> Cube:
    """Counts of each marker's allele that is last in the alphabet, laid out as the frame is."""
    places, cells = pd.factorize(frame.to_numpy(dtype=object).ravel())
    scheme = _scheme(set(cells), True) if all(isinstance(cell, str) for cell in cells) else None
    if scheme is None:
        raise DataError(
            f"{name} has the genotypes {listing(cells, shown=12)}, which follow no known coding. "
            "Name those that are missing with missing= (--missing), or write allele counts."
        )
    pairs = [scheme.get(cell, ("", "")) for cell in cells] + [("", "")]  # −1 is pandas' missing
    letters = np.array(["", *sorted({allele for pair in pairs for allele in pair} - {""})], object)
    codes = np.searchsorted(letters, np.array(pairs, object)).astype(np.int8)
    calls = codes[places.reshape(frame.shape)]  # rows × columns × 2
    two_strains = len(letters) <= 3 and not set(letters[1:]) <= set("ACGT")
    if markers_in_rows is None:
        markers_in_rows = _markers_in_rows(frame, calls, two_strains)
    calls = calls.transpose(1, 0, 2) if markers_in_rows else calls
    labels = tuple(None if is_default(each) else each for each in (frame.index, frame.columns))
    markers = frame.axes[0 if markers_in_rows else 1]
    counted, other = _two_alleles(calls.reshape(-1, 1, 2) if two_strains else calls)
    known = (calls > 0).all(axis=2)
    third = ((calls > 0) & (calls != counted[:, None]) & (calls != other[:, None])).any(axis=(0, 2))
    if third.any():
        raise DataError(
            f"{name} has more than two alleles at {listing(markers[third], third.sum())}. Split "
            "such markers, or leave them out."
        )
    values = np.where(known, (calls == counted[:, None]).sum(axis=2), np.nan)
    alleles = [np.resize(letters[each], len(markers)) for each in (counted, other)]
    nameless = set(letters) <= {"", "0", "1"} or len({each.upper() for each in letters}) < len(
        letters
    )
    if letters[-1] == "0":  # every call is 0/0
        values *= 0
    blank = np.full(len(markers), UNKNOWN)
    sites = None if nameless else Sites.of([""] * len(markers), blank, *alleles)
    notes = partial_note(int(((calls > 0).any(axis=2) & ~known).sum()), name)
    return Cube(
        values.T if markers_in_rows else values,
        labels,
        sample_axis=None if markers_in_rows is None else int(markers_in_rows),
        numbered=labels[0] is None and not markers_in_rows,
        notes=notes,
        sites=sites,
        codes_known=True,
    )


def _two_alleles(calls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each marker's last allele and its first, or 0 where it has no other."""
    last = calls.max(axis=(0, 2))
    first = np.where(calls > 0, calls, last[:, None]).min(axis=(0, 2))
    return last, np.where(first == last, 0, first)


def _markers_in_rows(frame: pd.DataFrame, calls: np.ndarray, two_strains: bool) -> bool | None:
    """By the heading of the ids, or else by the axis along which there are two alleles.

    With two strains it makes no difference to the counts, and the other table's ids may tell.
    """
    if names_features(frame.index.name) or names_samples(frame.index.name):
        return names_features(frame.index.name)
    if two_strains:
        return None
    present = np.array([(calls == code).any(axis=2) for code in range(1, calls.max() + 1)])
    crowded = [(present.any(axis=1 + axis).sum(axis=0) > 2).mean() for axis in (0, 1)]
    return bool(crowded[1] < crowded[0])
