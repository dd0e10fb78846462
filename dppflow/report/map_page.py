"""What the page of a map says and shows."""

from typing import Any

import numpy as np

from dppflow.core.loci.findings import PRIVATE, Findings
from dppflow.model.fitted import Fitted, Model
from dppflow.model.mapping import findings_of, per_locus
from dppflow.model.names import predictor_names, response_names, site_columns
from dppflow.report.cluster_section import cluster_context
from dppflow.report.genome import is_placed, plot_genome, plot_positions
from dppflow.report.locus import alleles, plot_locus, strongest_pairs
from dppflow.report.page import embedded, script
from dppflow.report.pairs import listed_pairs
from dppflow.report.trust import plot_calibration, plot_noise

_STRONGEST, _BROADEST = 6, 3  # loci with a section
_LISTED, _MEMBERS, _RESPONSES = 15, 10, 12  # rows: of loci, of a set and of a locus's responses


def map_context(model: Model) -> dict[str, Any]:
    """The variables of ``map.html``, besides those that all pages have."""
    fitted = model._fitted
    findings = findings_of(fitted)
    counts = per_locus(findings, findings.pairs.locus)
    broadest = [int(at) for at in np.argsort(-counts, kind="stable")[:_BROADEST] if counts[at] > 1]
    drawn = sorted({*range(min(len(counts), _STRONGEST)), *broadest})
    pictures = {
        "genome": embedded(plot_genome(model), "The evidence at each predictor"),
        "calibration": embedded(plot_calibration(model), "The tests beside permuted data"),
    }
    if len(findings.factor_shares) or np.isfinite(findings.heritability).any():
        pictures["noise"] = embedded(plot_noise(model), "Hidden factors and heritability")
    imaged = fitted.response_space is not None or fitted.grid is not None
    if len(findings.pairs.locus) and fitted.n_responses > 1 and not imaged:
        pictures["positions"] = embedded(plot_positions(model), "Loci against their responses")
    sections = [
        describe_locus(fitted, findings, at)
        | {"picture": embedded(plot_locus(model, at + 1, top=_RESPONSES), f"Locus {at + 1}")}
        for at in drawn
    ]
    return {
        "pictures": pictures,
        "imaged": imaged,
        "clusters": cluster_context(model),
        "loci": leading_loci(fitted, _LISTED),
        "sections": sections,
        "broadest": sections[drawn.index(broadest[0])] if broadest else None,
        "placed": is_placed(fitted.predictor_sites) and is_placed(fitted.response_sites),
        "expected_false": float(findings.pairs.q.max(initial=0)) * len(findings.pairs.q),
        "pairs": listed_pairs(fitted),
        **(script("pairs.js") if len(findings.pairs.locus) else {}),
    }


def leading_loci(fitted: Fitted, count: int) -> list[dict[str, Any]]:
    """The strongest loci, for a table."""
    findings = findings_of(fitted)
    shown = range(min(len(findings.loci.lead), count))
    return [describe_locus(fitted, findings, at) for at in shown]


def describe_locus(fitted: Fitted, findings: Findings, index: int) -> dict[str, Any]:
    """A locus's names and numbers, with the head of its credible set and of its responses."""
    loci, sets, pairs = findings.loci, findings.sets, findings.pairs
    lead = loci.lead[index : index + 1]
    site = {name: column[0] for name, column in site_columns(fitted.predictor_sites, lead).items()}
    in_set, rows = np.flatnonzero(sets.locus == index), strongest_pairs(findings, index, _RESPONSES)
    members = predictor_names(fitted, sets.predictor[in_set[:_MEMBERS]])
    responses = response_names(fitted, pairs.response[rows])
    return {
        "number": index + 1,
        "lead": predictor_names(fitted, lead)[0],
        "place": _place(site.get("chromosome"), site.get("position")),
        "allele": (alleles(fitted, lead[0]) or ("",))[0],
        "component": None if loci.component[index] == PRIVATE else loci.component[index] + 1,
        "evidence": loci.evidence[index],
        "set_size": len(in_set),
        "members": list(zip(members, sets.pip[in_set], strict=False)),
        "n_responses": int(np.sum(pairs.locus == index)),
        "responses": list(
            zip(responses, pairs.effect[rows], pairs.se[rows], pairs.q[rows], strict=True)
        ),
    }


def _place(chromosome: str | None, position: object) -> str:
    if chromosome and isinstance(position, int | np.integer):
        return f"{chromosome}:{position:,}"
    return f"chromosome {chromosome}" if chromosome else ""
