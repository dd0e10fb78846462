"""A map's components: which loci act through each, and on which responses."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dppflow.core.arrays import Floats, Indices
from dppflow.core.loci.findings import PRIVATE
from dppflow.errors import DataError
from dppflow.model.fitted import Fitted, Model
from dppflow.model.mapping import findings_of
from dppflow.model.names import marker_names, response_names
from dppflow.model.ranking import standardized_loadings
from dppflow.report.genome import Ruler, spaced
from dppflow.report.leaders import Leaders
from dppflow.report.page import literal
from dppflow.report.style import DIVERGING, INK, SLATE, canvas, check_counts, color_bar, finish

_NAMED = 10  # of a component's loci and responses
_ALL_NAMED, _PIXELS = 40, 400  # responses along the plot


@dataclass(frozen=True)
class Members:
    """The listed loci of one component, strongest first, and the responses of their pairs."""

    index: int
    loci: Indices
    responses: Indices  # by falling size of loading
    loadings: Floats  # standardized


def members_of(fitted: Fitted, top: int) -> list[Members]:
    """Of the ``top`` strongest components that have a listed locus."""
    findings, found = findings_of(fitted), []
    component = findings.loci.component
    of_pair = component[findings.pairs.locus]
    for index in np.unique(of_pair[of_pair != PRIVATE])[:top].tolist():
        responses = np.unique(findings.pairs.response[of_pair == index])
        loadings = standardized_loadings(fitted, responses, index)
        order = np.argsort(-np.abs(loadings), kind="stable")
        loci = np.flatnonzero(component == index)
        found.append(Members(index, loci, responses[order], loadings[order]))
    return found


def describe_components(fitted: Fitted, top: int) -> list[dict[str, Any]]:
    """The rows of the page's table of components."""
    leads, squares = findings_of(fitted).loci.lead, fitted.estimate.strength**2
    return [
        {
            "number": each.index + 1,
            "share": squares[each.index] / squares.sum(),
            "n_loci": len(each.loci),
            "n_responses": len(each.responses),
            "loci": marker_names(fitted, leads[each.loci[:_NAMED]]),
            "numbers": each.loci[:_NAMED] + 1,
            "top": Leaders(response_names(fitted, each.responses[:_NAMED]), each.loadings[:_NAMED]),
        }
        for each in members_of(fitted, top)
    ]


def plot_sharing(model: Model, *, top: int = 20, figure: Figure | None = None) -> Figure:
    """A row for each of a map's ``top`` components: its loci along the genome, and the responses
    that they act on, grouped by component."""
    fitted = model._fitted
    check_counts(top=top)
    if not (members := members_of(fitted, top)):
        raise DataError("The map has no shared locus. Use plot_genome or plot_locus.")
    loci, sites = findings_of(fitted).loci, spaced(fitted.predictor_sites)
    responses, loadings = _grouped(members)
    named = len(responses) <= _ALL_NAMED
    figure = canvas(figure, 1.1 + 0.24 * max(len(members), 4) + 0.7 * named)
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=(5, 4))
    ruler = Ruler.over(sites)
    x = ruler.places(sites, fitted.n_predictors)[0]
    for row, each in enumerate(members):
        sizes = 5 * np.log2(2 + np.clip(np.nan_to_num(loci.evidence[each.loci]), 0, 1000))
        at = x[loci.lead[each.loci]]
        left.scatter(at, np.full(len(at), row), sizes, SLATE, edgecolors=INK, lw=0.3, clip_on=False)
    ruler.frame(left, x)
    left.set_yticks(range(len(members)), [str(each.index + 1) for each in members])
    finish(left, "Loci", ruler.mark(left.xaxis, "position", crowding=1.9), "component")

    extent = -0.5, len(responses) - 0.5, len(members) - 0.5, -0.5
    style: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest", "extent": extent}
    image = right.imshow(_shrunk(loadings), cmap=DIVERGING, vmin=-1, vmax=1, **style)
    color_bar(image, right, "relative loading")
    finish(right, "Responses", "" if named else f"{len(responses):,} responses, by component")
    right.tick_params(axis="y", length=0)
    if named:
        names = [literal(name, 14) for name in response_names(fitted, responses)]
        right.set_xticks(range(len(names)), names, rotation=90, fontsize=7)
    else:
        right.set_xticks([])
    return figure


def _grouped(members: list[Members]) -> tuple[Indices, Floats]:
    """The responses, each with the component that it follows most, and components × those."""
    responses = np.unique(np.concatenate([each.responses for each in members]))
    values = np.full((len(members), len(responses)), np.nan, np.float32)
    for row, each in zip(values, members, strict=True):
        row[responses.searchsorted(each.responses)] = each.loadings / (abs(each.loadings[0]) or 1)
    most = np.nanargmax(np.abs(values), axis=0)
    order = np.lexsort((-values[most, np.arange(len(most))], most))
    return responses[order], values[:, order].astype(float)


def _shrunk(values: Floats) -> Floats:
    """A column a pixel, with the loading of largest size, so that no small group vanishes."""
    if values.shape[1] <= _PIXELS:
        return values
    starts = np.arange(_PIXELS) * values.shape[1] // _PIXELS
    high, low = (each.reduceat(values, starts, axis=1) for each in (np.fmax, np.fmin))
    return np.where(high >= -low, high, low)
