"""A map's findings as tidy tables. Loci and components are numbered from 1."""

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices, Mask
from dppflow.core.loci.findings import PRIVATE, Findings
from dppflow.errors import DataError
from dppflow.io.sites import UNKNOWN, comparable_sites
from dppflow.model.fitted import Fitted
from dppflow.model.names import labels_at, optional_integers, site_columns, with_response

NEAR = 1_000_000  # base pairs: the customary window within which an effect is called cis


def findings_of(fitted: Fitted) -> Findings:
    """The model's findings, which it must have."""
    if fitted.findings is None:
        raise DataError(
            f"This model was fitted by {fitted.method.short_name}, so it has no loci, sets or "
            "pairs. Fit a map with DPPMap or `dppflow map`."
        )
    return fitted.findings


def per_locus(findings: Findings, locus: Indices) -> Indices:
    """How many of a table's rows belong to each locus."""
    return np.bincount(locus, minlength=len(findings.loci.lead))


def distances(fitted: Fitted, rows: Indices | slice = slice(None)) -> tuple[Indices, Mask] | None:
    """Each pair's lead's position less its response's, and whether they share a chromosome."""
    if fitted.predictor_sites is None or fitted.response_sites is None:
        return None
    findings = findings_of(fitted)
    markers, genes = comparable_sites(fitted.predictor_sites, fitted.response_sites)
    lead = markers.take(findings.loci.lead[findings.pairs.locus[rows]])
    response = genes.take(findings.pairs.response[rows])
    placed = (lead.position != UNKNOWN) & (response.position != UNKNOWN) & (lead.chromosome != "")
    return lead.position - response.position, placed & (lead.chromosome == response.chromosome)


def loci_table(fitted: Fitted) -> pd.DataFrame:
    findings = findings_of(fitted)
    loci = findings.loci
    return pd.DataFrame(
        {
            "locus": np.arange(len(loci.lead)) + 1,
            "predictor": labels_at(fitted.predictors, loci.lead),
            "component": optional_integers(loci.component + 1, loci.component != PRIVATE),
            "n_responses": per_locus(findings, findings.pairs.locus),
            "set_size": per_locus(findings, findings.sets.locus),
            "log10_bf": loci.evidence,
            **site_columns(fitted.predictor_sites, loci.lead),
        }
    )


def sets_table(fitted: Fitted) -> pd.DataFrame:
    sets = findings_of(fitted).sets
    return pd.DataFrame(
        {
            "locus": sets.locus + 1,
            "predictor": labels_at(fitted.predictors, sets.predictor),
            "pip": sets.pip,
            **site_columns(fitted.predictor_sites, sets.predictor),
        }
    )


def pairs_table(fitted: Fitted) -> pd.DataFrame:
    findings = findings_of(fitted)
    pairs = findings.pairs
    lead = findings.loci.lead[pairs.locus]
    before = {"locus": pairs.locus + 1, "predictor": labels_at(fitted.predictors, lead)}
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
    return pd.DataFrame(with_response(fitted, pairs.response, before, after))
