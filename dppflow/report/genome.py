"""A map along the genome, or along the order of the columns where positions are not known."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dppflow.core.arrays import Floats, Indices
from dppflow.core.loci.findings import PRIVATE
from dppflow.errors import DataError
from dppflow.io.sites import UNKNOWN, Sites, comparable_sites
from dppflow.model.fitted import Fitted, Model
from dppflow.model.mapping import findings_of, per_locus
from dppflow.model.names import marker_names, response_names
from dppflow.report.page import literal
from dppflow.report.style import (
    BLUE,
    GREY,
    INK,
    RED,
    SLATE,
    canvas,
    finish,
    legend_above,
    log_above,
    visible,
)

_SPACING = 0.006  # of the genome, between chromosomes
_UNPLACED = 0.03  # of the genome, for the columns without a position
_SPECIFIC = "trait-specific"
_NAMED, _ALL_NAMED = 6, 30  # loci, and responses
_LINEAR_EVIDENCE, _LINEAR_COUNT = 20, 5  # above these, an axis is logarithmic


@dataclass(frozen=True)
class Ruler:
    """Chromosomes laid end to end, each from its first known position to its last.

    With no chromosomes, a column's place is its number.
    """

    chromosomes: pd.DataFrame  # first, last and start; the unplaced ones come last, as ""

    @classmethod
    def over(cls, *sides: Sites | None) -> Self:
        frames = [
            pd.DataFrame({"name": _chromosomes(sites), "position": sites.position})
            for sites in sides
            if sites is not None and is_placed(sites)
        ]
        if not frames:
            return cls(pd.DataFrame())
        spans = pd.concat(frames).groupby("name").position.agg(first="min", last="max")
        spans = spans.loc[sorted(spans.index, key=_natural)].astype(float)
        total = max((spans["last"] - spans["first"]).drop("", errors="ignore").sum(), 1)
        if "" in spans.index:
            spans.loc[""] = 0, _UNPLACED * total
        widths = spans["last"] - spans["first"] + total * min(_SPACING, 0.3 / len(spans))
        start = spans["first"] if len(spans) == 1 else widths.cumsum() - widths
        return cls(spans.assign(start=start))

    def places(self, sites: Sites | None, count: int) -> tuple[Floats, Indices]:
        """Each column's place, and the number of its chromosome."""
        if sites is None or self.chromosomes.empty:
            return np.arange(count, dtype=float), np.zeros(count, dtype=np.intp)
        names = _chromosomes(sites)
        which = self.chromosomes.index.get_indexer(names)
        first, last, start = self.chromosomes[["first", "last", "start"]].to_numpy()[which].T
        position, unplaced = sites.position.astype(float), names == ""
        position[unplaced] = last[unplaced] * np.linspace(0, 1, unplaced.sum())
        return start + position - first, which

    def frame(self, axes: Axes, places: Floats, *, upright: bool = False) -> None:
        """Limit the x axis, or the y axis, to these places, with a line between chromosomes."""
        limit, rule = (axes.set_ylim, axes.axhline) if upright else (axes.set_xlim, axes.axvline)
        margin = 0.01 * np.ptp(places) or 0.5
        limit(places.min() - margin, places.max() + margin)
        if 1 < len(self.chromosomes) <= 40:
            for start in self.chromosomes.start.iloc[1:]:
                rule(start, color="#edf0f3", linewidth=0.8, zorder=0)

    def mark(self, axis: Axis, what: str, crowding: float = 1.0) -> str:
        """Put ticks on an axis that is ``crowding`` times shorter than the page; give its label."""
        spans = self.chromosomes
        if spans.empty:
            axis.set_major_locator(MaxNLocator(integer=True))
            axis.set_major_formatter("{x:,.0f}")
            return f"{what}, in the order of the columns"
        if len(spans) == 1:
            unit = in_base_pairs(axis, spans["last"].iloc[0])
            return f"{what}: chromosome {literal(spans.index[0])}, {unit}"
        middles = (spans.start + (spans["last"] - spans["first"]) / 2).to_numpy()
        names = [literal(name or "?", 8) for name in spans.index]
        room = middles[-1] * (0.009 * max(map(len, names)) + 0.003) * crowding
        shown = _spread(middles, np.argsort(spans["first"].to_numpy() - spans["last"]), room)
        axis.set_ticks(middles[shown], [names[each] for each in shown])
        return f"{what}, by chromosome"


def is_placed(sites: Sites | None) -> bool:
    """Whether any column has both a chromosome and a position."""
    return sites is not None and bool((_chromosomes(sites) != "").any())


def in_base_pairs(axis: Axis, largest: float) -> str:
    """Show positions in a unit that suits them, and name it."""
    unit, size = ("Mb", 1e6) if largest >= 2e6 else ("kb", 1e3) if largest >= 2e3 else ("bp", 1)
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value / size:.9g}"))
    return unit


def plot_genome(model: Model, *, figure: Figure | None = None) -> Figure:
    """A map's evidence at every predictor, and under it the number of responses at each locus."""
    fitted = model._fitted
    findings, sites = findings_of(fitted), spaced(fitted.predictor_sites)
    ruler = Ruler.over(sites)
    x, chromosome = ruler.places(sites, fitted.n_predictors)
    y = finite_evidence(findings.evidence)
    figure = canvas(figure, 4.6)
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(5, 2))
    drawn = visible(x, np.log1p(y))
    colors = np.where(chromosome[drawn] % 2, GREY, SLATE)
    size = 5 if len(x) > 500 else 14
    upper.scatter(x[drawn], y[drawn], size, colors, linewidths=0, rasterized=True)
    lead, counts = findings.loci.lead, per_locus(findings, findings.pairs.locus)
    private = findings.loci.component == PRIVATE
    for kind, color, label in (
        (private, BLUE, _SPECIFIC),
        (~private, RED, "shared"),
    ):
        if kind.any():
            at, heights = lead[kind], counts[kind]
            stems = visible(x[at], np.log1p(heights))
            lower.vlines(x[at[stems]], 0, heights[stems], color, linewidth=1.4)
            at = at[visible(x[at], np.log1p(y[at]))]
            upper.scatter(x[at], y[at], 18, color, linewidths=0, label=label, clip_on=False)
    log_above(upper, _LINEAR_EVIDENCE, max(y.max(), 5), headroom=0.16)
    log_above(lower, _LINEAR_COUNT, max(counts.max(initial=0), 2))
    _name_loci(upper, fitted, lead, x, y)
    if len(lead):
        legend_above(upper)
    margin = 0.01 * np.ptp(x) or 0.5
    upper.set_xlim(x.min() - margin, x.max() + margin)
    finish(upper, "Evidence", "", "−log₁₀ P of the best test")
    finish(lower, "Responses at each locus", ruler.mark(lower.xaxis, "predictor"))
    return figure


def plot_positions(model: Model, *, figure: Figure | None = None) -> Figure:
    """Each pair of a map, at the position of its locus and that of its response."""
    fitted = model._fitted
    findings = findings_of(fitted)
    pairs = findings.pairs
    if not len(pairs.locus):
        raise DataError("The map has no pairs, so there is nothing to draw.")
    sides = fitted.predictor_sites, fitted.response_sites
    if sides[0] is not None and sides[1] is not None and all(map(is_placed, sides)):
        sides = comparable_sites(sides[0], sides[1])
        across = down = Ruler.over(*sides)
    else:
        sides = spaced(sides[0]), spaced(sides[1])
        across, down = map(Ruler.over, sides)
    predictors = across.places(sides[0], fitted.n_predictors)[0]
    responses = down.places(sides[1], fitted.n_responses)[0]
    x, y = predictors[findings.loci.lead[pairs.locus]], responses[pairs.response]
    figure = canvas(figure, 6.2 if across is down else 4.4)
    axes = figure.subplots()
    size = float(np.clip(300 / np.sqrt(len(x)), 3, 20))
    for kind, color, label in (
        (pairs.shared, RED, "shared"),
        (~pairs.shared, BLUE, _SPECIFIC),
    ):
        if kind.any():
            drawn = np.flatnonzero(kind)[visible(x[kind], y[kind])]
            axes.scatter(x[drawn], y[drawn], size, color, lw=0, label=label, rasterized=True)
    across.frame(axes, predictors)
    down.frame(axes, responses, upright=True)
    legend_above(axes)
    finish(axes, "Pairs", across.mark(axes.xaxis, "locus"), down.mark(axes.yaxis, "response"))
    if down.chromosomes.empty and fitted.n_responses <= _ALL_NAMED:
        rows = np.arange(fitted.n_responses)
        axes.set_yticks(rows, [literal(name) for name in response_names(fitted, rows)], fontsize=8)
        axes.set(ylim=(len(rows) - 0.5, -0.5), ylabel="")
    return figure


def finite_evidence(evidence: Floats) -> Floats:
    """−log₁₀ P with 0 for an untested predictor, and the largest finite value for a P of 0."""
    return np.nan_to_num(evidence, nan=0, posinf=evidence[np.isfinite(evidence)].max(initial=1))


def _name_loci(axes: Axes, fitted: Fitted, lead: Indices, x: Floats, y: Floats) -> None:
    """Label the highest loci that leave one another room."""
    span = np.ptp(x) or 1
    named = lead[_spread(x[lead], np.argsort(-y[lead], kind="stable"), 0.14 * span, _NAMED)]
    for at, name in zip(named, marker_names(fitted, named), strict=True):
        share = (x[at] - x.min()) / span
        axes.annotate(
            literal(name, 20),
            (x[at], y[at]),
            (0, 5),
            textcoords="offset points",
            ha="left" if share < 0.06 else "right" if share > 0.94 else "center",
            fontsize=8.5,
            color=INK,
        )


def _spread(places: Floats, order: Any, room: float, most: int = 100) -> Sequence[int]:
    """Take places in this order, passing over any within ``room`` of one already taken."""
    taken: list[int] = []
    for each in order:
        if len(taken) == most:
            break
        if (np.abs(places[taken] - places[each]) >= room).all():
            taken.append(int(each))
    return sorted(taken)


def spaced(sites: Sites | None) -> Sites | None:
    """Columns with several chromosomes and no positions, as in a cross, lie evenly along them."""
    if sites is None or is_placed(sites) or len(set(sites.chromosome) - {""}) < 2:
        return sites
    names = pd.Series(sites.chromosome)
    return Sites(sites.chromosome, names.groupby(names).cumcount().to_numpy() + 1)


def _chromosomes(sites: Sites) -> Any:
    return np.where(sites.position == UNKNOWN, "", sites.chromosome)


def _natural(name: str) -> tuple[Any, ...]:
    """Numbers in their order, then X, Y and other names, then the mitochondrion and the unknown."""
    parts = [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", name))]
    return name == "", name == "MT", parts
