"""A map's reasons for trust or doubt: its calibration, and the noise that it allowed for."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from dppflow.model.fitted import Model
from dppflow.model.mapping import findings_of
from dppflow.report.style import BLUE, INK, RED, SLATE, canvas, finish, say


def plot_calibration(model: Model, *, figure: Figure | None = None) -> Figure:
    """The share of a map's tests beyond each |z|: in the data, in permuted data, and in theory."""
    table = findings_of(model._fitted).calibration
    figure = canvas(figure, 3.0)
    axes = figure.subplots()
    finish(axes, "Calibration", "|z|", "share of tests beyond |z|")
    if not (table.observed > 0).any():
        say(axes, "Nothing was tested.")
        return figure
    for shares, label, style in (
        (table.observed, "your data", {"color": RED, "marker": "."}),
        (table.permuted, "samples permuted", {"color": BLUE, "marker": "."}),
        (table.expected, "normal theory", {"color": INK, "linestyle": "--", "linewidth": 1}),
    ):
        axes.plot(table.z, np.where(shares > 0, shares, np.nan), label=label, **style)
    axes.set_yscale("log")
    seen = np.r_[table.observed, table.permuted]
    axes.set_ylim(seen[seen > 0].min() / 30, None)
    axes.legend(fontsize=9, frameon=False)
    return figure


def plot_noise(model: Model, *, figure: Figure | None = None) -> Figure:
    """The share of the variance in each of a map's hidden factors, and the heritabilities."""
    findings = findings_of(model._fitted)
    shares, heritability = findings.factor_shares, findings.heritability
    heritability = heritability[np.isfinite(heritability)]
    figure = canvas(figure, 2.5)
    panels = figure.subplots(1, 2 if len(heritability) else 1, squeeze=False)[0]
    finish(panels[0], "Hidden factors", "factor", "share of the variance")
    if len(shares):
        panels[0].bar(np.arange(len(shares)) + 1, shares, color=SLATE)
        panels[0].set_xlim(0.3, max(len(shares), 8) + 0.7)
        panels[0].xaxis.set_major_locator(MaxNLocator(integer=True))
        panels[0].yaxis.set_major_formatter(PercentFormatter(1))
    else:
        say(panels[0], "None stood above the noise.")
    if len(heritability):
        panels[1].hist(heritability, np.linspace(0, 1, 21), color=SLATE, rwidth=0.9)
        panels[1].yaxis.set_major_locator(MaxNLocator(5, integer=True))
        finish(panels[1], "Heritability", "share of the variance, by REML", "responses")
    return figure
