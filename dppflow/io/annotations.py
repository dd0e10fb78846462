"""The names under which tables and the coordinates of arrays give a place and alleles."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dppflow.io.labels import (
    as_text,
)
from dppflow.io.sites import Sites, from_megabases

_FIELDS = {
    "chromosome": r"chr(om(osome)?)?(_?name)?|contig|seq_?names?",
    "position": r"pos(ition)?(_?bp)?|bp(_?position)?|tss|coord(inate)?|mapinfo",
    "mb": r"(pos(ition)?[_. ]?)?\(?mbp?\)?",
    "start": r"(chrom|gene|tx)?_?start(_?pos(ition)?)?",
    "end": r"(chrom|gene|tx)?_?(end|stop)(_?pos(ition)?)?",
    "strand": r"strand",
    "counted": r"counted|effect_?allele",
    "other": r"(other|non_?effect)_?allele",
    "ref": r"ref",
    "alt": r"alt",
    "a0": r"a(llele_?)?0",
    "a1": r"a(llele_?)?1",
    "a2": r"a(llele_?)?2",
}
_FIELD = re.compile("|".join(f"(?P<{field}>{names})" for field, names in _FIELDS.items()))
# The counted allele and the other: our own names, PLINK's .traw, VCF, PLINK 1 and pandas-plink.
_ALLELES = (("counted", "other"), ("counted", "alt"), ("alt", "ref"), ("a1", "a2"), ("a1", "a0"))


def bare_heading(heading: object) -> str:
    return str(heading).strip().strip("#").lower()


def site_field(heading: object) -> str | None:
    """What a column with this heading says of a site, if anything."""
    found = _FIELD.fullmatch(bare_heading(heading))
    return found and found.lastgroup


def locates(fields: Collection[str]) -> bool:
    return "chromosome" in fields and any(key in fields for key in ("position", "start", "mb"))


def sites_from(columns: Mapping[Any, Any] | pd.DataFrame, *, bed: bool = False) -> Sites | None:
    """Sites from named columns, if they give a place. An interval lies where its gene starts."""
    fields = {field: columns[key] for key in reversed(list(columns)) if (field := site_field(key))}
    if not locates(fields):
        return None
    if "position" in fields:
        position = _numbers(fields["position"], "min")
    elif "start" in fields:
        position = _numbers(fields["start"], "min") + bed
        if "strand" in fields and "end" in fields:
            reverse = _first(fields["strand"]).isin(["-", "-1"])
            position = np.where(reverse, _numbers(fields["end"], "max"), position)
    else:
        position = from_megabases(fields["mb"])
    pair = next((each for each in _ALLELES if set(each) <= set(fields)), ())
    return Sites.of(_first(fields["chromosome"]), position, *(fields[each] for each in pair))


def _exons(cells: Any) -> pd.Series:
    """featureCounts lists a gene's exons in one cell, in any order, as ``11869;12613``."""
    texts = as_text(np.where(pd.isna(cells), "", np.asarray(cells, object)).tolist())
    return pd.Series(texts).str.split(";")


def _first(cells: Any) -> pd.Series:
    return _exons(cells).str[0]


def _numbers(cells: Any, extreme: str) -> np.ndarray:
    if np.asarray(cells).dtype.kind in "iuf":
        return np.asarray(cells, float)
    texts = _exons(cells).explode().str.replace(r"[, ](?=\d{3}\b)", "", regex=True)
    return pd.to_numeric(texts, errors="coerce").groupby(level=0).agg(extreme).to_numpy(float)
