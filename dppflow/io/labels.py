"""Labels of samples and columns: how they compare, and what their names suggest."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

EDGE = 24  # ids and annotations are looked for in this many columns at each end of a table
_SAMPLE = (
    "sample|subject|individual|indiv|ind|patient|participant|donor|animal|mouse|strain|specimen"
    "|cell|cellline|barcode|obs|observation|accession|segregant|person|case|line|ril|plant|rat|proband"
)
_MEASURE = "marker|feature|protein|phenotype|voxel|predictor|response"
_FEATURE = f"gene|snp|probe|probeset|variant|transcript|rs|{_MEASURE}"
_SUFFIX = "s|ids?|names?|no|nr|number|code|symbol"
_SAMPLE_NAME = re.compile(f"({_SAMPLE})({_SUFFIX})?|iid|eid")
_FEATURE_NAME = re.compile(f"({_FEATURE})({_SUFFIX})?|idref|hugosymbol|(entrez|ensembl)geneid")
_ID_NAME = re.compile("ids?|names?|index|rownames?|row|rowid|rn|no|nr|unnamed0|indexlevel0")
_ONLY_ID_NAME = re.compile(f"sample({_SUFFIX})?|({_SAMPLE})ids?|ids?|iid|eid|rownames?")
_ID_SUFFIX = re.compile(r".*([ _.-](id|ID|Id)|[a-z](ID|Id))")


def _bare(name: object) -> str:
    return re.sub("[^a-z0-9]", "", str(name).lower())


def names_samples(name: object) -> bool:
    """Whether a heading or a dimension's name says that it lists samples."""
    return bool(_SAMPLE_NAME.fullmatch(_bare(name)))


def names_features(name: object) -> bool:
    """Whether a heading or a dimension's name says that it lists genes, markers or the like."""
    return bool(_FEATURE_NAME.fullmatch(_bare(name)))


def names_ids(name: object) -> bool:
    """Whether a heading says that its column holds ids of any kind."""
    return (
        names_samples(name)
        or names_features(name)
        or bool(_ID_NAME.fullmatch(_bare(name)) or _ID_SUFFIX.fullmatch(str(name)))
    )


def names_numbered_ids(name: object) -> bool:
    """Whether whole numbers under a heading are ids, as under ``gene`` but not ``protein``."""
    return names_ids(name) and not re.fullmatch(f"({_MEASURE})s?", _bare(name))


def names_only_ids(name: object) -> bool:
    """Whether a heading leaves no doubt of it, whereas ``case`` or ``protein`` may head data."""
    return bool(_ONLY_ID_NAME.fullmatch(_bare(name)))


def is_default(index: pd.Index) -> bool:
    """Whether an index is the numbering that pandas gives when there are no labels."""
    return (
        isinstance(index, pd.RangeIndex)
        and (index.start, index.step) == (0, 1)
        and index.name is None
    )


def label_text(label: Any) -> str:
    """The text by which a label compares, so that 1, 1.0 and "1" are the same."""
    if isinstance(label, str):
        return str(label)  # and not NumPy's
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, tuple):
        return "_".join(map(label_text, label))
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, pd.Timestamp):
        return str(label).removesuffix(" 00:00:00")
    return str(label)


def as_text(labels: Any) -> pd.Index:
    """Labels as an index of ``label_text``."""
    name = getattr(labels, "name", None)
    if isinstance(labels, pd.Index) and labels.inferred_type == "string" and not labels.hasnans:
        return labels
    return pd.Index([label_text(label) for label in labels], dtype=object, name=name)


def natural_order(label: str) -> str:
    """A key that sorts chr2 before chr10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label)


def comparable(
    first: pd.Index, second: pd.Index, *, ids: bool = False
) -> tuple[pd.Index, pd.Index]:
    """Two sets of labels in a form in which equal labels mean the same thing.

    Other tools rewrite labels: pandas reads ``007`` as 7 and may write it as ``7.0``, and R reads
    a heading ``1-A`` as ``X1.A``. Such a rewriting is applied to both sides if it merges no labels
    and matches more. The ``ids`` of samples may have lost their zeros, or BIDS's ``sub-``.
    """
    best = as_text(first), as_text(second)
    shared = best[0].isin(best[1]).sum()
    if shared == min(len(first), len(second)):
        return best
    rewritings = [_as_r_name, _without_point_zero]
    if ids or "i" in (first.dtype.kind, second.dtype.kind):
        rewritings.append(_without_leading_zeros)
    if ids:
        rewritings.append(lambda label: label.removeprefix("sub-"))
    for rewrite in rewritings:
        pair = best[0].map(rewrite), best[1].map(rewrite)
        one_side_has_it = pair[0].equals(best[0]) or pair[1].equals(best[1])
        distinct = all(new.nunique() == old.nunique() for new, old in zip(pair, best, strict=True))
        if one_side_has_it and distinct and pair[0].isin(pair[1]).sum() > shared:
            return pair
    return best


def _as_r_name(label: str) -> str:
    return re.sub(r"[^\w.]", ".", label if re.match(r"[^\W\d_]|\.(?!\d)", label) else f"X{label}")


def _without_point_zero(label: str) -> str:
    return re.sub(r"(?<=\d)\.0+$", "", label)


def _without_leading_zeros(label: str) -> str:
    return re.sub(r"(?<![^_])0+(?=\d+(_|$))", "", label)


def listing(labels: Iterable[Any], count: int | None = None, shown: int = 5) -> str:
    """The first few labels, for a message."""
    if count is None:
        labels = list(labels)
        count = len(labels)
    text = ", ".join(repr(label_text(label)[:60]) for label in islice(labels, shown))
    return text if count <= shown else f"{text} and {count - shown:,} more"


def listing_at(labels: pd.Index | None, positions: np.ndarray, shown: int = 5) -> str:
    """The first few of some rows or columns, for a message: by label, or else by position."""
    if labels is not None:
        return listing(labels[positions[:shown]], len(positions), shown)
    first = listing(positions, len(positions), shown).replace("'", "")
    return f"at position{'s' * (len(positions) > 1)} {first} (counted from 0)"


def storable(labels: pd.Index) -> np.ndarray:
    """Numbers and times stay as they are; all other labels become text."""
    values = labels.to_numpy()
    if values.dtype.kind in "iufM":
        return values.copy()
    return as_text(labels).to_numpy(dtype=object, copy=True)


def stored_labels(values: np.ndarray, attributes: Mapping[str, Any], name: str | None) -> pd.Index:
    """Labels from a coordinate in a file, which may hold bytes, or times as counts of a unit."""
    if values.dtype == "S1" and values.ndim == 2:  # NetCDF's rows of characters
        values = np.ascontiguousarray(values).view(f"S{values.shape[1]}")[:, 0]
    if values.dtype.kind in "OSUT":
        return as_text(values.tolist()).rename(name)
    units, calendar = (label_text(attributes.get(key, "")) for key in ("units", "calendar"))
    if " since " in units:
        from xarray.coding.times import decode_cf_datetime

        with suppress(ValueError, ImportError):
            values = decode_cf_datetime(values, units, calendar or None)
    return pd.Index(values.astype(values.dtype.newbyteorder("=")), name=name)
