"""Who a sample is: PLINK's family and individual ids, a file's name, or a mere row number.

People are a ``MultiIndex`` of FID and IID. Tables show them by IID where that tells them apart.
"""

import os
import re
import string
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from dppflow.io.labels import EDGE, as_text, comparable

PEDIGREE = ("FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE")  # how plink --export A starts
FILE = "file"  # the name of ids that are the names of files
_ROWS_PER_KEPT_ROW = 100  # above this many times their count, numbers are ids and not rows


def people_of(families: Any, individuals: Any, sids: Any = None) -> pd.MultiIndex:
    """Where a person has several samples, PLINK 2's SID joins the IID, as in its VCF files."""
    people = pd.MultiIndex.from_arrays(
        [as_text(families), as_text(individuals)], names=PEDIGREE[:2]
    )
    if sids is None or people.is_unique:
        return people
    return people_of(families, zip(individuals, sids, strict=True))


def are_people(labels: pd.Index | None) -> bool:
    return isinstance(labels, pd.MultiIndex) and tuple(labels.names) == PEDIGREE[:2]


def shown(people: pd.MultiIndex, name: str = "sample") -> pd.Index:
    """Individual ids, with the family's before them if that is what tells them apart."""
    own = people.get_level_values(1)
    return (own if own.is_unique else as_text(people)).rename(name)


def split_joined(ids: pd.Index) -> pd.MultiIndex | None:
    """The people in ids that may be FID_IID, as PLINK writes them where it has one field."""
    pairs = []
    for text in as_text(ids):
        half = text[: len(text) // 2]
        pair = (half, half) if text == f"{half}_{half}" else text.split("_")
        if pair[0] == "0":
            pair = text.split("_", 1)
        if len(pair) != 2:
            return None
        pairs.append(pair)
    return people_of(*zip(*pairs, strict=True)) if pairs else None


def id_columns(headings: Sequence[object]) -> dict[str, int]:
    """Where a table has PLINK's FID, IID and other ids, near either end. Empty if it has no IID."""
    width = len(headings)
    edges = sorted({*range(min(EDGE, width)), *range(max(width - EDGE, 0), width)}, reverse=True)
    bare = {str(headings[at]).lstrip("#").upper(): at for at in edges}
    if (bare.get("ID_1"), bare.get("ID_2")) == (0, 1) and "ID_3" not in bare:  # Oxford's
        return {"FID": 0, "IID": 1}
    if "IID" not in bare:
        return {}
    ids = {key: bare[key] for key in ("FID", "IID") if key in bare}
    others = ("SID", "PAT", "MAT") if "PAT" in bare else ("SID",)  # MAT alone is a temperature
    return ids | {key: bare[key] for key in others if 0 < bare.get(key, -1) - ids["IID"] <= 3}


def people_in(first: Any, second: Any, known: pd.Index) -> pd.MultiIndex | None:
    """Two columns without headings as FID and IID, if nearly all their rows are ``known`` people.

    Small counts could agree by chance, but not without a row that repeats.
    """
    people = people_of(first, second)
    if len(people) < 10 or not people.is_unique or not are_people(known):
        return None
    ours, theirs = comparable(as_text(people), as_text(known), ids=True)
    return people if ours.isin(theirs).sum() > 0.9 * min(len(ours), max(len(theirs), 10)) else None


def has_pedigree(headings: Sequence[object]) -> bool:
    """Whether these are the headings of a .raw file, whose sex and phenotype are no genotypes."""
    return tuple(str(each).upper() for each in headings[: len(PEDIGREE)]) == PEDIGREE


def file_ids(locations: Sequence[str]) -> pd.Index:
    """Ids for a file a sample: each name without its suffix, or its folder's if names repeat."""
    paths = [re.sub(r"\.\w+(\.gz)?$", "", each).split("/") for each in locations]
    depths = range(1, min(map(len, paths)) + 1)
    ids = ([path[-depth] for path in paths] for depth in depths)
    whole = ["/".join(path) for path in paths]
    return pd.Index(next((each for each in ids if len(set(each)) == len(each)), whole), name=FILE)


def comparable_samples(first: pd.Index, second: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Two sets of samples, each spelled in the way that most of them agree in.

    An IID alone may match a table without families, but never the same IID of another family.
    """
    spellings = _spellings(first, second), _spellings(second, first)
    pairs = list(product(*spellings))
    if are_people(first) and are_people(second):
        pairs.pop()
    best, most = pairs[0], -1
    for pair in pairs:
        ours, theirs = comparable(*pair, ids=True)
        shared = len(ours.unique().intersection(theirs.unique()))
        if shared > most:
            best, most = (ours, theirs), shared
        if most == min(len(first), len(second)):
            break
    return best


def _spellings(labels: pd.Index, others: pd.Index) -> list[pd.Index]:
    """For people, the last is the IID alone."""
    if are_people(labels):
        own, joined = labels.get_level_values(1), as_text(labels)
        if not own.is_unique and not are_people(others):
            return [joined, own]
        return [own.where(_without_family(labels), joined), joined, own]
    if labels.name == FILE and not (others.name is None and are_row_numbers(others)):
        known = others.get_level_values(1) if are_people(others) else as_text(others)
        return [labels, _ids_within(labels, set(known)), *_varying_parts(labels)]
    people = split_joined(labels)
    if people is not None and _without_family(people).all():
        return [labels, people.get_level_values(1)]
    return [labels]


def _without_family(people: pd.Index) -> np.ndarray:
    """PLINK gives such a person the family 0, or one of their own name."""
    family, own = (people.get_level_values(level) for level in (0, 1))
    return (family == "0") | (family == own)


def _ids_within(names: pd.Index, known: set[str]) -> pd.Index:
    """The known id in each name, as S017 in ``smwc1_S017_T1w``, among the words that vary."""
    words = [re.split(r"([-_. ])", name) for name in as_text(names)]
    constant = set.intersection(*(set(_phrases(each)) for each in words)) if len(words) > 1 else ()
    found = []
    for name, each in zip(names, words, strict=True):
        ids = {phrase for phrase in _phrases(each) if phrase in known and phrase not in constant}
        longest = max(ids, key=len, default=name)
        found.append(longest if all(other in longest for other in ids) else name)
    return pd.Index(found, name=FILE)


def _varying_parts(names: pd.Index) -> list[pd.Index]:
    """Names without what all of them start and end with, as 07 and S07 in ``smwc1S07_T1w``."""
    texts = list(as_text(names))
    start, end = (
        os.path.commonprefix(each).rstrip(string.digits)  # noqa: RUF071
        for each in (texts, [text[::-1] for text in texts])
    )
    letters = len(start) - len(start.rstrip(string.ascii_letters))
    return [
        pd.Index([text[len(start) - kept : len(text) - len(end)] for text in texts], name=FILE)
        for kept in range(letters + 1 if len(texts) > 1 else 0)
    ]


def _phrases(words: list[str]) -> list[str]:
    starts = range(0, len(words), 2)  # the separators lie between
    return ["".join(words[start : stop + 1]) for start in starts for stop in starts[start // 2 :]]


def heads_row_numbers(heading: object) -> bool:
    """Whether a heading is what R or pandas gives the numbers of the rows."""
    return str(heading) in ("", "X", "Unnamed: 0", "...1", "index")


def are_row_numbers(labels: pd.Index) -> bool:
    """Whether labels count from 0 or 1, as those that pandas and R write in place of ids."""
    text = as_text(labels[:1])[0]
    return text in ("0", "1") and as_text(labels).equals(
        as_text(range(int(text), int(text) + len(labels)))
    )


def only_count(labels: pd.Index | None) -> bool:
    """Whether labels are absent, or run 1, 2, … or as R's V1, V2, … do."""
    if labels is None or (str(labels[0]), str(labels[-1])) == ("V1", f"V{len(labels)}"):
        return True
    return are_row_numbers(labels)


def made_up(labels: pd.Index) -> bool:
    """Whether labels only number the columns, as pandas-plink's variant0, variant1, … do."""
    if not len(labels):
        return False
    return only_count(labels) or all(re.fullmatch(r"variant\d+", str(each)) for each in labels)


def may_be_row_numbers(labels: pd.Index) -> bool:
    """Whether labels could be what sorting or filtering has left of the numbers of the rows."""
    if labels.name is not None or isinstance(labels, pd.MultiIndex):
        return False
    text = as_text(labels)
    if not text.str.fullmatch(r"0|[1-9][0-9]{0,11}").all():
        return False
    return bool(text.astype(np.int64).max() <= _ROWS_PER_KEPT_ROW * len(labels))


def likeness(first: pd.Index, second: pd.Index) -> str | None:
    """How ids that are not the same nearly are, as words for a message."""
    ours, theirs = (set(as_text(each)[:10_000]) for each in (first, second))
    enough = min(len(ours), len(theirs)) / 2
    folded = ({re.sub(r"[\W_]", "", text.lower()) for text in each} for each in (ours, theirs))
    if len(set.intersection(*folded)) > enough:
        return "They differ only in case, blanks or punctuation."
    for short, long in ((ours, theirs), (theirs, ours)):
        found = {
            phrase: text
            for text in sorted(long, reverse=True)
            for phrase in _phrases(re.split(r"([-_.: ])", text, maxsplit=8))
            if phrase in short and not phrase.isdigit()
        }
        if len(found) > enough:
            phrase = min(found)
            return f"One is part of the other, as {phrase!r} is of {found[phrase]!r}."
    return None
