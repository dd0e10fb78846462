"""The pairs that a map's page holds, as the data of its table."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices
from dppflow.core.loci.findings import Findings, Pairs
from dppflow.model.fitted import Fitted
from dppflow.model.mapping import findings_of, pairs_table
from dppflow.model.names import predictor_names, response_names

MOST_PAIRS = 20_000  # about 1.5 MB

# A column of the table of pairs: its heading, and how the page's script shows and sorts it.
_COLUMNS = {
    "locus": ("Locus", "count"),
    "predictor": ("Lead", "text"),
    "chromosome": ("Chr", "text"),
    "position": ("Position", "count"),
    "effect_allele": ("Allele", "text"),
    "response": ("Response", "text"),
    "effect": ("Effect", "number"),
    "se": ("SE", "number"),
    "q": ("q", "q"),
    "shared": ("Kind", "text"),
    "distance": ("Distance", "count"),
}


def listed_pairs(fitted: Fitted) -> dict[str, Any]:
    """``columns``, and ``rows`` of plain values in which None is missing."""
    findings = findings_of(fitted)
    rows = _chosen(findings)
    pairs = Pairs(**{name: column[rows] for name, column in vars(findings.pairs).items()})
    table = pairs_table(replace(fitted, findings=replace(findings, pairs=pairs)))
    table["predictor"] = predictor_names(fitted, findings.loci.lead[pairs.locus])
    table["response"] = response_names(fitted, pairs.response)
    table["shared"] = np.where(pairs.shared, "shared", "private")
    for name in ("effect", "se", "q"):
        rounded = pd.Series([float(f"{value:.4g}") for value in table[name]], dtype=float)
        table[name] = rounded.where(np.isfinite(rounded))
    table = table[[name for name in _COLUMNS if name in table and table[name].notna().any()]]
    return {
        "columns": [_COLUMNS[name] for name in table],
        "rows": table.astype(object).where(table.notna(), None).to_numpy().tolist(),
    }


def _chosen(findings: Findings) -> Indices:
    """Every locus's surest pair, then every locus's second, and so on while there is room."""
    locus = findings.pairs.locus
    turn = pd.Series(locus).groupby(locus).cumcount().to_numpy()
    return np.sort(np.argsort(turn, kind="stable")[:MOST_PAIRS])
