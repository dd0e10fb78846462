"""How often subsamples selected each predictor and response."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dppflow.model.fitted import Model
from dppflow.model.tables import stability_of
from dppflow.report.leaders import stability_range
from dppflow.report.style import BLUE, GREY, INK, bars, canvas, check_counts, finish


def plot_stability(model: Model, *, top: int = 15, figure: Figure | None = None) -> Figure:
    """How often ``top`` of each kind were selected, and how many reach each share.

    Where more were selected, the bars span them all, from the most stable to the least.
    """
    fitted = model._fitted
    stability = stability_of(fitted)
    check_counts(top=top)
    sides = stability_range(fitted, top)
    slots = max(*(len(side.names) for side in sides), 3)
    figure = canvas(figure, 2.4 + 0.19 * slots)
    panels = figure.subplots(2, 2, height_ratios=(slots, 6), gridspec_kw={"wspace": 0.06})
    frequencies = (stability.predictor_frequency, stability.response_frequency)
    for (upper, lower), side, frequency, kind in zip(
        panels.T, sides, frequencies, ("predictors", "responses"), strict=True
    ):
        colors = [BLUE if value >= stability.threshold else GREY for value in side.values]
        bars(upper, side.names, side.values, colors, slots)
        upper.set_xlim(0, 1)
        finish(upper, kind.capitalize(), "share of subsamples that selected it")
        levels, counts = np.unique(np.r_[0, frequency, 1], return_counts=True)
        at_least = np.cumsum(counts[::-1])[::-1] - 1 - (levels == 0)
        lower.step(levels, at_least, where="pre", color=BLUE)
        lower.set(xlim=(0, 1), ylim=(0, 1.1 * max(at_least[1], 1)))
        lower.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        finish(lower, "", "selected at least this often (dashed: the threshold)", kind)
        for axes in (upper, lower):
            axes.axvline(stability.threshold, color=INK, linewidth=1, linestyle="--")
    return figure
