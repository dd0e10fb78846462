"""One locus of a map: where it is, what it acts on, and what the data look like there."""

from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.loci.findings import Findings, FounderProfile
from dppflow.errors import DataError
from dppflow.io.sites import UNKNOWN
from dppflow.model.fitted import Fitted, Model
from dppflow.model.mapping import findings_of, level_effects, terms_of
from dppflow.model.names import marker_names, response_names, site_columns
from dppflow.report.genome import finite_evidence, in_base_pairs
from dppflow.report.page import literal
from dppflow.report.style import (
    BLUE,
    INK,
    RED,
    SLATE,
    canvas,
    check_counts,
    color_bar,
    finish,
    legend_above,
)

_Z_95 = 1.96
_STRAY = 6  # times the distance from the lead within which most markers in LD lie
_MIXED_UNITS = 3  # the ratio of two responses' scales beyond which effects cannot share an axis


def plot_locus(
    model: Model, locus: int = 1, *, top: int = 12, figure: Figure | None = None
) -> Figure:
    """A locus's credible set among the markers in LD, its ``top`` responses with 95% intervals, and
    the strongest of them by genotype, context or founder. Founders' effects are also drawn along
    the chromosome.

    Loci are numbered from 1. A map keeps LD and genotypes only for its leading loci.
    """
    fitted = model._fitted
    findings = findings_of(fitted)
    check_counts(locus=locus, top=top)
    if locus > (count := len(findings.loci.lead)):
        choice = f"Choose from 1 to {count:,}." if count else "The map found none."
        raise DataError(f"There is no locus {locus}. {choice}")
    index = locus - 1
    rows, profile = strongest_pairs(findings, index, top), findings.founder_profile
    levels = level_effects(findings)[:, rows[0]]
    has_levels = terms_of(findings)[index] != "dominance" and np.isfinite(levels).any()
    count = 2 + bool(has_levels or (findings.by_genotype.locus == index).any())
    heights = [max(2.9, 0.9 + 0.165 * len(rows))]
    heights += [2.4] * bool(profile is not None and (profile.locus == index).any())
    figure = canvas(figure, sum(heights))
    parts: Any = [figure] if len(heights) == 1 else figure.subfigures(2, height_ratios=heights)
    panels = parts[0].subplots(1, count, width_ratios=(5, 3, 3)[:count])
    _draw_markers(panels[0], fitted, findings, index)
    _draw_effects(panels[1], fitted, index, rows)
    strongest = literal(response_names(fitted, findings.pairs.response[rows[:1]])[0])
    if has_levels:
        _draw_levels(panels[2], fitted, findings, levels, strongest)
    elif count == 3:
        _draw_genotypes(panels[2], fitted, findings, index)
    if profile is not None and len(parts) == 2:
        _draw_founders(parts[1].subplots(), fitted, profile, index)
    return figure


def effect_meaning(fitted: Fitted, index: int) -> str:
    """What the effects of a locus are, to follow "effect" on an axis or in a sentence."""
    findings = findings_of(fitted)
    term, counted = terms_of(findings)[index], alleles(fitted, findings.loci.lead[index])
    if fitted.founders:
        return "as the SD among founders" + " and contexts" * (term == "interaction")
    if term == "dominance":
        return "of being heterozygous"
    if term == "additive" or fitted.coding is None or findings.interaction is None:
        return f"per copy of {counted[0][:6]}" if counted else "per unit"
    context = fitted.coding.covariates[findings.interaction]
    if context.levels is None:
        return f"gained per unit of {context.name}"
    if len(context.levels) > 2:
        return "as the SD among contexts"
    return f"in {context.levels[1]} less {context.levels[0]}"


def strongest_pairs(findings: Findings, index: int, top: int) -> Indices:
    """The rows of a locus's pairs with the largest |effect / se|."""
    pairs = findings.pairs
    rows = np.flatnonzero(pairs.locus == index)
    return rows[np.argsort(-np.abs(pairs.effect[rows] / pairs.se[rows]), kind="stable")[:top]]


def alleles(fitted: Fitted, predictor: int) -> tuple[str, str] | None:
    """A predictor's effect allele and its other one, if both are known."""
    site = site_columns(fitted.predictor_sites, np.array([predictor]))
    pair = tuple(site[name][0] for name in ("effect_allele", "other_allele") if name in site)
    return (pair[0], pair[1]) if pair and all(pair) else None


def _draw_markers(axes: Axes, fitted: Fitted, findings: Findings, index: int) -> None:
    lead = findings.loci.lead[index]
    in_set, near = findings.sets.locus == index, findings.neighbours.locus == index
    members, markers = findings.sets.predictor[in_set], findings.neighbours.predictor[near]
    drawn = markers if near.any() else members
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    place, label = _places(axes, fitted, lead)
    x = place[drawn]
    if near.any():
        y, r2 = finite_evidence(findings.neighbours.evidence[near]), findings.neighbours.r2[near]
        order = np.argsort(r2)
        dots = axes.scatter(x[order], y[order], 14, r2[order], cmap="viridis_r", vmin=0, vmax=1)
        color_bar(dots, axes, "r² with the lead")
    else:
        y = findings.sets.pip[in_set]
        axes.vlines(x, 0, y, SLATE)
    ringed = np.isin(drawn, members)
    axes.scatter(x[ringed], y[ringed], 55, "none", edgecolors=RED, lw=1, label="credible set")
    axes.scatter(x[drawn == lead], y[drawn == lead], 40, RED, marker="D", label="lead", zorder=4)
    axes.set_ylim(0, 1.08 * (y.max(initial=0) or 1))
    legend_above(axes)
    _frame(axes, x, place[lead], ringed)
    finish(axes, "Markers", label, "−log₁₀ P" if near.any() else "PIP")


def _places(axes: Axes, fitted: Fitted, lead: int) -> tuple[Floats, str]:
    """Each predictor's place on the x axis, and that axis's label."""
    sites, width = fitted.predictor_sites, len(fitted.founders) or 1
    if sites is None or sites.position[lead] == UNKNOWN or not sites.chromosome[lead]:
        label = "marker of X" if fitted.founders else "column of X"
        return np.arange(fitted.n_predictors, dtype=float) // width, label
    # Markers elsewhere can be in LD with the lead too, and are left out.
    here = (sites.chromosome == sites.chromosome[lead]) & (sites.position != UNKNOWN)
    unit = in_base_pairs(axes.xaxis, sites.position[lead])
    label = f"chromosome {literal(sites.chromosome[lead])}, {unit}"
    return np.where(here, sites.position, np.nan), label


def _frame(axes: Axes, x: Floats, lead: float, in_set: Mask) -> None:
    """Keep the whole credible set in view, but not a few distant markers in LD by chance."""
    distance = np.abs(x - lead)
    if np.isnan(distance).all():
        return
    shown = x[(distance <= _STRAY * np.nanquantile(distance, 0.8)) | (in_set & np.isfinite(x))]
    if margin := 0.06 * np.ptp(shown):
        axes.set_xlim(shown.min() - margin, shown.max() + margin)


def _draw_effects(axes: Axes, fitted: Fitted, index: int, rows: Indices) -> None:
    pairs = findings_of(fitted).pairs
    scale = fitted.estimate.response_scale[pairs.response[rows]]
    mixed = len(rows) > 0 and scale.max() > _MIXED_UNITS * scale.min()
    effect, se = (values[rows] / (scale if mixed else 1) for values in (pairs.effect, pairs.se))
    colors, places = [RED if each > 0 else BLUE for each in effect], np.arange(len(rows))
    axes.hlines(places, effect - _Z_95 * se, effect + _Z_95 * se, colors, linewidth=1.4)
    axes.scatter(effect, places, 16, colors)
    names = response_names(fitted, pairs.response[rows])
    axes.set_yticks(places, [literal(name, 20) for name in names])
    axes.set_ylim(max(len(rows), 4) - 0.4, -0.6)
    axes.axvline(0, color=INK, linewidth=0.6)
    label = fill(f"effect {literal(effect_meaning(fitted, index), 40)}", 24)
    finish(axes, "Responses", label + ",\nstandardized" * bool(mixed))
    axes.xaxis.set_major_locator(MaxNLocator(3, steps=(1, 2, 5, 10)))
    axes.tick_params(axis="y", length=0, labelsize=8)


def _draw_levels(
    axes: Axes, fitted: Fitted, findings: Findings, levels: Floats, response: str
) -> None:
    shown = np.flatnonzero(np.isfinite(levels[0]))
    (effect, se), places = levels[:, shown], np.arange(len(shown))
    colors = [f"C{level}" if fitted.founders else SLATE for level in shown]
    axes.vlines(places, effect - _Z_95 * se, effect + _Z_95 * se, colors, linewidth=1.4)
    axes.scatter(places, effect, 20, colors)
    axes.axhline(0, color=INK, linewidth=0.6)
    names = [literal((findings.level_names or ())[level], 10) for level in shown]
    axes.set_xticks(places, names, rotation=90 * (sum(map(len, names)) > 16))
    axes.set_xlim(-0.6, len(shown) - 0.4)
    finish(axes, "By founder" if fitted.founders else "By context", "", f"effect on {response}")


def _draw_founders(axes: Axes, fitted: Fitted, profile: FounderProfile, index: int) -> None:
    lead = findings_of(fitted).loci.lead[index]
    place, label = _places(axes, fitted, lead)
    own = np.flatnonzero(profile.locus == index)
    own = own[np.argsort(place[profile.predictor[own]], kind="stable")]
    for level in range(len(fitted.founders)):
        rows = own[profile.level[own] == level]
        x, style = place[profile.predictor[rows]], ("-", "--")[level // 10 % 2]
        axes.plot(x, profile.effect[rows], style, color=f"C{level}", linewidth=1.2)
    axes.axvline(place[lead], color=INK, linewidth=0.8, linestyle=":")
    # A founder that few samples carry at some marker has a wild estimate there.
    if limit := 1.5 * np.quantile(np.nan_to_num(np.abs(profile.effect[own])), 0.98):
        axes.set_ylim(*np.clip(axes.get_ylim(), -limit, limit))
    beside: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
    founders = axes.lines[: len(fitted.founders)]
    labels = [literal(name, 10) for name in fitted.founders]
    axes.legend(founders, labels, fontsize=8.5, ncols=-(-len(labels) // 10), **beside)
    finish(axes, "Founders' effects along the chromosome", label, "effect per copy")


def _draw_genotypes(axes: Axes, fitted: Fitted, findings: Findings, index: int) -> None:
    table, lead = findings.by_genotype, findings.loci.lead[index : index + 1]
    rows = np.flatnonzero(table.locus == index)
    rows = rows[table.response[rows] == table.response[rows[0]]]
    places, doses = np.arange(len(rows)), table.dose[rows]
    low, lower, median, upper, high = table.quantiles[rows].T
    axes.vlines(places, low, high, SLATE, linewidth=1.2, zorder=1)
    axes.bar(places, upper - lower, 0.55, lower, color="#dbe6f3", edgecolor=SLATE, zorder=2)
    axes.hlines(median, places - 0.275, places + 0.275, INK, linewidth=1.8, zorder=3)
    axes.use_sticky_edges = False
    names, pair = [f"{dose:.2g}" for dose in doses], alleles(fitted, lead[0])
    if pair and max(map(len, pair)) == 1 and list(doses) in ([0, 1, 2], [1, 2]):
        names = [literal(pair[1] * int(2 - dose) + pair[0] * int(dose)) for dose in doses]
    ticks = [f"{name}\n({n:,})" for name, n in zip(names, table.count[rows], strict=True)]
    axes.set_xticks(places, ticks)
    axes.set_xlim(-0.6, len(rows) - 0.4)
    finish(
        axes,
        "By genotype" if len(rows) <= 3 else "By predictor",
        f"{literal(marker_names(fitted, lead)[0], 16)} (samples)",
        literal(response_names(fitted, table.response[rows[:1]])[0]),
    )
    axes.tick_params(axis="x", labelsize=8.5 if len(rows) <= 3 else 7)
