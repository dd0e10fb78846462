"""A map's findings as tidy tables, at any rate. Loci and components are numbered from 1."""

from dataclasses import replace
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices, Mask
from dppflow.core.loci.findings import PRIVATE, TERMS, UNTESTED, Findings
from dppflow.errors import DataError
from dppflow.io.sites import UNKNOWN, comparable_sites
from dppflow.model.fitted import Fitted
from dppflow.model.names import (
    Columns,
    level_columns,
    marker_labels,
    optional_integers,
    site_columns,
    with_response,
)

NEAR = 1_000_000  # base pairs: the customary window within which an effect is called cis
_Rows = TypeVar("_Rows")


def findings_of(fitted: Fitted) -> Findings:
    """The model's findings, which it must have."""
    if fitted.findings is None:
        raise DataError(
            f"This model was fitted by {fitted.method.short_name}, so it has no loci, sets or "
            "pairs. Fit a map with DPPMap or `dppflow map`."
        )
    return fitted.findings


def at_rate(fitted: Fitted, fdr: Any) -> Fitted:
    """The map with the pairs of another false discovery rate, for its tables and its summary.

    Loci keep their numbers, so some may be left without a pair: see ``listed_loci``.
    """
    if fdr is None:
        return fitted
    findings = findings_of(fitted)
    if not (isinstance(fdr, Real) and 0 < float(fdr) < 1):
        raise DataError(f"fdr is {fdr!r}. Give a share between 0 and 1, such as 0.05 for 5%.")
    if float(fdr) > findings.fdr:
        if findings.looser_pairs is None:
            raise DataError(
                f"This map is from before dppflow 0.3.0. It kept only its pairs at {findings.fdr:g}"
                f", and cannot be read at {fdr:g}. Give a stricter rate, or map the data again."
            )
        findings = replace(
            findings,
            loci=_joined(findings.loci, findings.looser_loci),
            sets=_joined(findings.sets, findings.looser_sets),
            pairs=_joined(findings.pairs, findings.looser_pairs),
        )
    findings = with_pairs(findings, np.flatnonzero(findings.pairs.q <= float(fdr)))
    return replace(fitted, findings=replace(findings, fdr=float(fdr)))


def with_pairs(findings: Findings, rows: Indices) -> Findings:
    """Only these pairs, which are in their order, and none that are looser."""
    levels = findings.levels
    if levels is not None:
        levels = _taken(levels, np.isin(levels.pair, rows))
        levels = replace(levels, pair=rows.searchsorted(levels.pair))
    return replace(findings, pairs=_taken(findings.pairs, rows), levels=levels, looser_pairs=None)


def _taken(table: _Rows, rows: Indices | Mask) -> _Rows:
    return type(table)(**{name: column[rows] for name, column in _known(vars(table)).items()})


def _joined(first: _Rows, second: _Rows | None) -> _Rows:
    parts = [_known(vars(each)) for each in (first, second) if each is not None]
    names = [name for name in parts[0] if name in parts[-1]]
    return type(first)(**{name: np.concatenate([each[name] for each in parts]) for name in names})


def listed_loci(findings: Findings) -> Indices:
    """The loci that have a pair."""
    return np.unique(findings.pairs.locus)


def per_locus(findings: Findings, locus: Indices) -> Indices:
    """How many of a table's rows belong to each locus."""
    return np.bincount(locus, minlength=len(findings.loci.lead))


def terms_of(findings: Findings) -> Any:
    """The name of each locus's term."""
    term = findings.loci.term
    return np.array(TERMS, dtype=object)[0 * findings.loci.lead if term is None else term]


def distances(fitted: Fitted) -> tuple[Indices, Mask] | None:
    """Each pair's lead's position less its response's, and whether they share a chromosome."""
    if fitted.predictor_sites is None or fitted.response_sites is None:
        return None
    findings = findings_of(fitted)
    markers, genes = comparable_sites(fitted.predictor_sites, fitted.response_sites)
    lead = markers.take(findings.loci.lead[findings.pairs.locus])
    response = genes.take(findings.pairs.response)
    placed = (lead.position != UNKNOWN) & (response.position != UNKNOWN) & (lead.chromosome != "")
    return lead.position - response.position, placed & (lead.chromosome == response.chromosome)


def loci_table(fitted: Fitted) -> pd.DataFrame:
    findings = findings_of(fitted)
    rows = listed_loci(findings)
    loci = _taken(findings.loci, rows)
    columns = {
        "locus": rows + 1,
        "predictor": marker_labels(fitted, loci.lead),
        "component": optional_integers(loci.component + 1, loci.component != PRIVATE),
        "n_responses": per_locus(findings, findings.pairs.locus)[rows],
        "set_size": per_locus(findings, findings.sets.locus)[rows],
        "log10_bf": loci.evidence,
        **site_columns(fitted.predictor_sites, loci.lead),
        "term": terms_of(findings)[rows],
        "purity": loci.purity,
        "region": None if loci.region is None else loci.region + 1,
    }
    return pd.DataFrame(_known(columns))


def sets_table(fitted: Fitted) -> pd.DataFrame:
    findings = findings_of(fitted)
    sets = _taken(findings.sets, np.isin(findings.sets.locus, listed_loci(findings)))
    return pd.DataFrame(
        {
            "locus": sets.locus + 1,
            "predictor": marker_labels(fitted, sets.predictor),
            "pip": sets.pip,
            **site_columns(fitted.predictor_sites, sets.predictor),
        }
    )


def pairs_table(fitted: Fitted) -> pd.DataFrame:
    findings = findings_of(fitted)
    pairs = findings.pairs
    lead = findings.loci.lead[pairs.locus]
    before = {"locus": pairs.locus + 1, "predictor": marker_labels(fitted, lead)}
    after = {
        "effect": pairs.effect,
        "se": pairs.se,
        "q": pairs.q,
        "shared": pairs.shared,
        **site_columns(fitted.predictor_sites, lead),
        **site_columns(fitted.response_sites, pairs.response, "response_"),
    }
    if apart := distances(fitted):
        after["distance"] = optional_integers(*apart)
    columns = with_response(fitted, pairs.response, before, after)
    more = {
        "term": terms_of(findings)[pairs.locus],
        "marginal_effect": pairs.marginal_effect,
        "marginal_se": pairs.marginal_se,
        "marginal_p": None if pairs.marginal_log_p is None else np.exp(pairs.marginal_log_p),
        "frequency": pairs.frequency,
        **level_columns(findings.level_names or (), *level_effects(findings)),
    }
    # A grid of spectra has a dimension called frequency, and its column keeps that name.
    more = {f"lead_{name}" if name in columns else name: each for name, each in more.items()}
    return pd.DataFrame(columns | _known(more))


def level_effects(findings: Findings) -> Any:
    """Effects and their errors, each pairs × founders or contexts; NaN where there is none."""
    count = len(findings.pairs.locus)
    found = np.full((2, count, len(findings.level_names or ())), np.nan)
    if findings.levels is not None:
        levels = _taken(findings.levels, findings.levels.pair < count)
        found[:, levels.pair, levels.level] = levels.effect, levels.se
    return found


def by_response_table(fitted: Fitted) -> pd.DataFrame:
    findings, rows = findings_of(fitted), np.arange(fitted.n_responses)
    columns = {
        "n_loci": np.bincount(findings.pairs.response, minlength=len(rows)),
        "heritability": findings.heritability,
    }
    if (best := findings.by_response) is not None:
        tested = best.predictor != UNTESTED
        markers = best.predictor[tested]
        named = {"predictor": marker_labels(fitted, markers)}
        sites = site_columns(fitted.predictor_sites, markers)
        columns = {
            "n": best.n,
            **columns,
            **_spread(named, tested),
            "p": np.exp(best.log_p),
            "neg_log10_p": 0.0 - best.log_p / np.log(10),
            "q": best.q,
            **_spread(sites, tested),
        }
    columns |= site_columns(fitted.response_sites, rows, "response_")
    return pd.DataFrame(with_response(fitted, rows, {}, columns))


def _spread(columns: Columns, present: Mask) -> Columns:
    """Columns that have a row for each of those ``present``, with the others missing."""
    table = pd.DataFrame(columns, np.flatnonzero(present))
    table = table.astype(dict.fromkeys(table.select_dtypes("integer"), "Int64"))
    return {str(name): each for name, each in table.reindex(range(len(present))).items()}


def _known(columns: Columns) -> Columns:
    """Without those that a map of an earlier release lacks."""
    return {name: values for name, values in columns.items() if values is not None}
