"""The pairs that a map's page holds, as the data of its table."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices
from dppflow.core.loci.findings import Findings
from dppflow.model.fitted import Fitted
from dppflow.model.mapping import findings_of, pairs_table, terms_of, with_pairs
from dppflow.model.names import marker_names, response_names

MOST_PAIRS = 20_000  # about 1.5 MB

# A column of the table of pairs: its heading, and how the page's script shows and sorts it.
_COLUMNS = {
    "locus": ("Locus", "count"),
    "predictor": ("Lead", "text"),
    "chromosome": ("Chr", "text"),
    "position": ("Position", "count"),
    "effect_allele": ("Allele", "text"),
    "response": ("Response", "text"),
    "term": ("Term", "text"),
    "effect": ("Effect", "number"),
    "se": ("SE", "number"),
    "q": ("q", "q"),
    "marginal_p": ("Marginal P", "p"),
    "shared": ("Kind", "text"),
    "distance": ("Distance", "count"),
}


def listed_pairs(fitted: Fitted) -> dict[str, Any]:
    """``columns``, and ``rows`` of plain values in which None is missing."""
    findings = findings_of(fitted)
    findings = with_pairs(findings, _chosen(findings))
    pairs = findings.pairs
    table = pairs_table(replace(fitted, findings=findings))
    table["predictor"] = marker_names(fitted, findings.loci.lead[pairs.locus])
    table["response"] = response_names(fitted, pairs.response)
    table["shared"] = np.where(pairs.shared, "shared", "specific")
    terms = terms_of(findings)[pairs.locus]
    table["term"] = terms if (terms != "additive").any() else None
    for name in table.columns.intersection(["effect", "se", "q", "marginal_p"]):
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
