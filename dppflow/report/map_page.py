"""What the page of a map says and shows."""

from typing import Any

import numpy as np

from dppflow.core.loci.findings import PRIVATE, Findings
from dppflow.model.fitted import Fitted, Model
from dppflow.model.mapping import findings_of, per_locus, terms_of
from dppflow.model.names import marker_names, response_names, site_columns
from dppflow.report.cluster_section import cluster_context
from dppflow.report.genome import is_placed, plot_genome, plot_positions
from dppflow.report.locus import effect_meaning, plot_locus, strongest_pairs
from dppflow.report.page import embedded, script
from dppflow.report.pairs import listed_pairs
from dppflow.report.sharing import describe_components, plot_sharing
from dppflow.report.trust import plot_calibration, plot_noise

_STRONGEST, _BROADEST = 6, 3  # loci with a section
_LISTED, _MEMBERS, _RESPONSES = 15, 10, 12  # rows: of loci, of a set and of a locus's responses
_COMPONENTS = 20
_KINSHIPS = {
    "other chromosomes": "a GRM from the other chromosomes than the one tested (LOCO)",
    "other segments": "a GRM from other parts of the predictors than the one tested",
    "whole genome": "a GRM from all the predictors",
    "close relatives": "a sparse GRM of the close relatives, and axes of ancestry",
    "supplied": "the kinship that was supplied",
    "groups": "a random effect for each group",
}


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
    if sharing := describe_components(fitted, _COMPONENTS):
        figure = plot_sharing(model, top=_COMPONENTS)
        pictures["sharing"] = embedded(figure, "The loci and the responses of each component")
    imaged = is_imaged(fitted)
    if len(findings.pairs.locus) and fitted.n_responses > 1 and not imaged:
        pictures["positions"] = embedded(plot_positions(model), "Loci against their responses")
    sections = [
        describe_locus(fitted, findings, at)
        | {"picture": embedded(plot_locus(model, at + 1, top=_RESPONSES), f"Locus {at + 1}")}
        for at in drawn
    ]
    return {
        "pictures": pictures,
        "sharing": sharing,
        "kinship": _KINSHIPS.get(findings.kinship, findings.kinship),
        "clusters": cluster_context(model),
        "loci": leading_loci(fitted, _LISTED),
        "sections": sections,
        "broadest": sections[drawn.index(broadest[0])] if broadest else None,
        "placed": is_placed(fitted.predictor_sites) and is_placed(fitted.response_sites),
        "expected_false": float(findings.pairs.q.max(initial=0)) * len(findings.pairs.q),
        "pairs": listed_pairs(fitted),
        **(script("pairs.js") if len(findings.pairs.locus) else {}),
    }


def is_imaged(fitted: Fitted) -> bool:
    """Whether the responses are better drawn than listed."""
    return fitted.response_space is not None or fitted.grid is not None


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
    members = marker_names(fitted, sets.predictor[in_set[:_MEMBERS]])
    responses = response_names(fitted, pairs.response[rows])
    columns = {key: each for key, each in vars(pairs).items() if each is not None}
    return {
        "number": index + 1,
        "lead": marker_names(fitted, lead)[0],
        "place": _place(site.get("chromosome"), site.get("position")),
        "term": terms_of(findings)[index],
        "meaning": effect_meaning(fitted, index),
        "purity": None if loci.purity is None else loci.purity[index],
        "component": None if loci.component[index] == PRIVATE else loci.component[index] + 1,
        "evidence": loci.evidence[index],
        "set_size": len(in_set),
        "members": list(zip(members, sets.pip[in_set], strict=False)),
        "n_responses": int(np.sum(pairs.locus == index)),
        "responses": [
            {"name": name} | {key: each[row] for key, each in columns.items()}
            for name, row in zip(responses, rows, strict=True)
        ],
    }


def _place(chromosome: str | None, position: object) -> str:
    if chromosome and isinstance(position, int | np.integer):
        return f"{chromosome}:{position:,}"
    return f"chromosome {chromosome}" if chromosome else ""
