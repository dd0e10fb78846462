"""The cross-validation, drawn as held-out R²."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from dppflow.model.fitted import Model
from dppflow.model.summary import is_ridge, r2_errors
from dppflow.model.tables import tidy_table
from dppflow.report.style import BLUE, INK, RED, SLATE, canvas, finish, say

_FAMILY = ["ridge", "screening", "refit"]
_MOST_LABELS = 8
_FAINT: dict[str, Any] = {"linewidth": 0.9, "linestyle": ":", "alpha": 0.6, "markersize": 4}


def plot_cv(model: Model, *, figure: Figure | None = None) -> Figure:
    """Held-out R² against the penalty and, if several ranks were tried, the best at each.

    Each curve is one rank. It is solid if its ridge term and screening are the chosen ones.
    """
    fitted = model._fitted
    candidates = tidy_table(fitted, "cv").assign(se=r2_errors(fitted.cv_results or {}))
    chosen = candidates[candidates.chosen].iloc[0]
    candidates = candidates[np.isfinite(candidates.r2)]
    figure = canvas(figure, 3.5)
    if candidates["rank"][candidates["rank"] > 0].nunique() > 1 or chosen["rank"] == 0:
        by_penalty, by_rank = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
        _draw_ranks(by_rank, candidates, chosen)
    else:
        by_penalty = figure.subplots()
    _draw_penalties(by_penalty, candidates, chosen)
    if len(candidates):
        # Hopeless candidates run off the bottom, so that they do not flatten the rest.
        reach = 1.5 * np.nan_to_num(chosen.se)
        top = candidates.r2.max() + reach
        floor = -top / 2 if chosen.r2 > 0 else -0.025
        bottom = min(max(candidates.r2.min(), floor), chosen.r2 - reach)
        margin = 0.06 * (top - bottom) or 1e-3
        by_penalty.set_ylim(bottom - margin, top + margin)
    return figure


def _draw_penalties(axes: Axes, candidates: pd.DataFrame, chosen: pd.Series) -> None:
    paths = candidates[(candidates["rank"] > 0) & (candidates.lam > 0) & (candidates.lam < np.inf)]
    finish(axes, "By penalty", "penalty λ", "held-out R²")
    if paths.empty:
        say(axes, "No penalty was tried.")
        return
    leader = chosen if chosen.name in paths.index else paths.loc[paths.r2.idxmax()]
    ranks = np.unique(paths["rank"])
    shades = colormaps["viridis"](np.linspace(0.78, 0, len(ranks))) if len(ranks) > 1 else [BLUE]
    colors = dict(zip(ranks, shades, strict=True))
    for (rank, *family), path in paths.sort_values("lam").groupby(["rank", *_FAMILY]):
        alike = family[:2] == [leader.ridge, leader.screening]
        leading = alike and rank == leader["rank"]
        style = {"linewidth": 1.2 + leading} if alike else _FAINT
        axes.plot(path.lam, path.r2, marker=".", color=colors[rank], **style)
        if leading:
            low, high = path.r2 - path.se, path.r2 + path.se
            axes.fill_between(path.lam, low, high, color=colors[rank], alpha=0.15, linewidth=0)
    for rank in sorted({*ranks[:: -(-len(ranks) // _MOST_LABELS)], leader["rank"]}):
        axes.plot([], [], ".-", color=colors[rank], label=f"rank {rank}")
    if len(paths[_FAMILY[:2]].drop_duplicates()) > 1:
        axes.plot([], [], color=INK, label="other settings", **_FAINT)
    for each in candidates.itertuples():
        if is_ridge(each.lam, each.ridge):
            axes.axhline(each.r2, color=SLATE, linestyle="--", label="ridge regression")
        elif each.screening == "loci":
            axes.axhline(each.r2, color=RED, linestyle="--", label="a map's shared loci")
    if chosen["rank"] and chosen.lam > 0:
        _mark(axes, chosen.lam, chosen.r2)
    axes.set_xscale("log")
    if paths.lam.max() < 300 * paths.lam.min():
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.legend(fontsize=8.5, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _draw_ranks(axes: Axes, candidates: pd.DataFrame, chosen: pd.Series) -> None:
    best = candidates.loc[candidates.groupby("rank").r2.idxmax()]
    places = np.arange(len(best))
    axes.errorbar(places, best.r2, np.nan_to_num(best.se), fmt="o", color=BLUE, markersize=4)
    axes.plot(places, best.r2.cummax(), color=BLUE, linewidth=1)  # the best up to each rank
    _mark(axes, np.searchsorted(best["rank"], chosen["rank"]), chosen.r2)
    step = len(best) // 12 + 1
    axes.set_xticks(places[::step], [str(rank) for rank in best["rank"][::step]])
    axes.axhline(0, color=INK, linewidth=0.6)
    finish(axes, "Best at each rank", "rank")
    axes.tick_params(labelleft=True)


def _mark(axes: Axes, x: float, y: float) -> None:
    axes.plot(
        x, y, "o", color=RED, fillstyle="none", markersize=11, mew=2, label="chosen", zorder=5
    )
