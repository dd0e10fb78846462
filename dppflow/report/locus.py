"""One locus of a map: where it is, what it acts on, and what the data look like there."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.loci.findings import Findings
from dppflow.errors import DataError
from dppflow.io.sites import UNKNOWN
from dppflow.model.fitted import Fitted, Model
from dppflow.model.mapping import findings_of
from dppflow.model.names import predictor_names, response_names, site_columns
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
_STRAY = 6  # times the distance from the lead within which most linked markers lie
_MIXED_UNITS = 3  # the ratio of two responses' scales beyond which effects cannot share an axis


def plot_locus(
    model: Model, locus: int = 1, *, top: int = 12, figure: Figure | None = None
) -> Figure:
    """A locus's credible set among its linked markers, its ``top`` responses with 95% intervals,
    and the strongest of them by genotype.

    Loci are numbered from 1. A map keeps linked markers and genotypes only for its leading loci.
    """
    fitted = model._fitted
    findings = findings_of(fitted)
    check_counts(locus=locus, top=top)
    if locus > (count := len(findings.loci.lead)):
        choice = f"Choose from 1 to {count:,}." if count else "The map found none."
        raise DataError(f"There is no locus {locus}. {choice}")
    index = locus - 1
    has_genotypes = bool((findings.by_genotype.locus == index).any())
    figure = canvas(figure, max(2.9, 0.9 + 0.165 * min(top, np.sum(findings.pairs.locus == index))))
    panels = figure.subplots(1, 2 + has_genotypes, width_ratios=(5, 3, 3)[: 2 + has_genotypes])
    _draw_markers(panels[0], fitted, findings, index)
    _draw_effects(panels[1], fitted, findings, index, top)
    if has_genotypes:
        _draw_genotypes(panels[2], fitted, findings, index)
    return figure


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
    lead, sites = findings.loci.lead[index], fitted.predictor_sites
    in_set, near = findings.sets.locus == index, findings.neighbours.locus == index
    members, markers = findings.sets.predictor[in_set], findings.neighbours.predictor[near]
    drawn = markers if near.any() else members
    place, label = np.arange(fitted.n_predictors), "column of X"
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    if sites is not None and sites.position[lead] != UNKNOWN and sites.chromosome[lead]:
        # Markers elsewhere can be linked to the lead too, and are left out.
        here = (sites.chromosome == sites.chromosome[lead]) & (sites.position != UNKNOWN)
        place = np.where(here, sites.position, np.nan)
        unit = in_base_pairs(axes.xaxis, sites.position[lead])
        label = f"chromosome {literal(sites.chromosome[lead])}, {unit}"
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
    finish(axes, "Markers", label, "−log₁₀ P" if near.any() else "inclusion probability")


def _frame(axes: Axes, x: Floats, lead: float, in_set: Mask) -> None:
    """Keep the whole credible set in view, but not a few distant markers linked by chance."""
    distance = np.abs(x - lead)
    if np.isnan(distance).all():
        return
    shown = x[(distance <= _STRAY * np.nanquantile(distance, 0.8)) | (in_set & np.isfinite(x))]
    if margin := 0.06 * np.ptp(shown):
        axes.set_xlim(shown.min() - margin, shown.max() + margin)


def _draw_effects(axes: Axes, fitted: Fitted, findings: Findings, index: int, top: int) -> None:
    pairs, rows = findings.pairs, strongest_pairs(findings, index, top)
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
    counted = alleles(fitted, findings.loci.lead[index])
    each = f"copy of {literal(counted[0], 6)}" if counted else "unit"
    finish(axes, "Responses", f"effect per {each}" + ",\nstandardized" * bool(mixed))
    axes.xaxis.set_major_locator(MaxNLocator(3, steps=(1, 2, 5, 10)))
    axes.tick_params(axis="y", length=0, labelsize=8)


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
        f"{literal(predictor_names(fitted, lead)[0], 16)} (samples)",
        literal(response_names(fitted, table.response[rows[:1]])[0]),
    )
    axes.tick_params(axis="x", labelsize=8.5 if len(rows) <= 3 else 7)
