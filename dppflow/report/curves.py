"""The cross-validation, drawn as held-out R²."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from dppflow.model.cross_validation import candidates, ranks_table, sizes_table
from dppflow.model.fitted import Fitted, Model
from dppflow.report.style import BLUE, INK, RED, SLATE, canvas, finish, say

_FAMILY = ["ridge", "screening", "refit"]
_MOST_LABELS = 8
_MOST_EVEN = 20  # ranks on an even axis
_FAINT: dict[str, Any] = {"linewidth": 0.9, "linestyle": ":", "alpha": 0.6, "markersize": 4}


def plot_cv(model: Model, *, figure: Figure | None = None) -> Figure:
    """Held-out R² against the penalty and, if several ranks were tried, the best at each.

    Each curve is one rank. It is solid if its ridge term and screening are the chosen ones.
    """
    figure, table = canvas(figure, 3.5), candidates(model._fitted)
    if table["rank"][table["rank"] > 0].nunique() > 1 or not model._fitted.rank:
        by_penalty, by_rank = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
        _draw_ranks(by_rank, model._fitted)
    else:
        by_penalty = figure.subplots()
    _draw_penalties(by_penalty, table)
    return figure


def plot_penalties(model: Model) -> Figure:
    """The first panel of ``plot_cv``, for a page that shows the ranks elsewhere."""
    figure = canvas(None, 3.2)
    _draw_penalties(figure.subplots(), candidates(model._fitted))
    return figure


def plot_trade_off(model: Model, *, figure: Figure | None = None) -> Figure:
    """Held-out R² against the number of predictors and against the rank, with standard errors.

    These are the tables ``sizes`` and ``ranks``.
    """
    sizes, figure = sizes_table(model._fitted), canvas(figure, 3.5)
    by_size, by_rank = figure.subplots(1, 2, sharey=True)
    finish(by_size, "Best at each number of predictors", "predictors", "held-out R²")
    if len(sizes := sizes[sizes.n_predictors > 0]):
        _draw_curve(by_size, sizes.n_predictors, sizes)
        _mark(by_size, sizes.n_predictors[sizes.chosen], sizes.r2[sizes.chosen])
        _log_axis(by_size, sizes.n_predictors)
    _draw_ranks(by_rank, model._fitted)
    return figure


def _draw_penalties(axes: Axes, table: pd.DataFrame) -> None:
    chosen, table = table[table.chosen].iloc[0], table[np.isfinite(table.r2)]
    _draw_paths(axes, table[~(table.truncated | table.short)], chosen)
    if len(table):
        # Hopeless candidates run off the bottom, so that they do not flatten the rest.
        reach = 1.5 * np.nan_to_num(chosen.r2_se)
        top = table.r2.max() + reach
        floor = -top / 2 if chosen.r2 > 0 else -0.025
        bottom = min(max(table.r2.min(), floor), chosen.r2 - reach)
        margin = 0.06 * (top - bottom) or 1e-3
        axes.set_ylim(bottom - margin, top + margin)


def _draw_paths(axes: Axes, whole: pd.DataFrame, chosen: pd.Series) -> None:
    paths = whole[(whole["rank"] > 0) & (whole.lam > 0) & (whole.lam < np.inf)]
    finish(axes, "By penalty", "penalty λ", "held-out R²")
    if paths.empty:
        say(axes, "No penalty was tried.")
        return
    plain = paths[paths.ridge == paths.ridge.min()]  # an average lies on no path
    leader = chosen if chosen.name in plain.index else plain.loc[plain.r2.idxmax()]
    ranks = np.unique(paths["rank"])
    shades = colormaps["viridis"](np.linspace(0.78, 0, len(ranks))) if len(ranks) > 1 else [BLUE]
    colors = dict(zip(ranks, shades, strict=True))
    for (rank, *family), path in paths.sort_values("lam").groupby(["rank", *_FAMILY]):
        alike = family[:2] == [leader.ridge, leader.screening]
        leading = alike and rank == leader["rank"]
        style = {"linewidth": 1.2 + leading} if alike else _FAINT
        axes.plot(path.lam, path.r2, marker=".", color=colors[rank], **style)
        if leading:
            low, high = path.r2 - path.r2_se, path.r2 + path.r2_se
            axes.fill_between(path.lam, low, high, color=colors[rank], alpha=0.15, linewidth=0)
    for rank in sorted({*ranks[:: -(-len(ranks) // _MOST_LABELS)], leader["rank"]}):
        axes.plot([], [], ".-", color=colors[rank], label=f"rank {rank}")
    if len(paths[_FAMILY[:2]].drop_duplicates()) > 1:
        axes.plot([], [], color=INK, label="other settings", **_FAINT)
    for rows, color, label in (
        (whole.is_ridge, SLATE, "ridge regression"),
        (whole.screening == "loci", RED, "a map's shared loci"),
    ):
        if rows.any():
            axes.axhline(whole.r2[rows].max(), color=color, linestyle="--", label=label)
    if chosen["rank"] and chosen.lam > 0:
        _mark(axes, chosen.lam, chosen.r2)
    elif chosen.short:
        axes.axhline(chosen.r2, color=RED, label="the chosen short model")
    _log_axis(axes, paths.lam)
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.legend(fontsize=8.5, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _draw_ranks(axes: Axes, fitted: Fitted) -> None:
    best, table = ranks_table(fitted), candidates(fitted)
    _draw_curve(axes, best["rank"], best)
    _mark(axes, table["rank"][table.chosen], table.r2[table.chosen])
    if best["rank"].min() > 0 and best["rank"].max() > _MOST_EVEN:
        _log_axis(axes, best["rank"])
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    finish(axes, "Best at each rank", "rank")
    axes.tick_params(labelleft=True)


def _draw_curve(axes: Axes, x: pd.Series, table: pd.DataFrame) -> None:
    errors = np.nan_to_num(table.r2_se)
    axes.errorbar(x, table.r2, errors, fmt="o-", color=BLUE, markersize=3.5, lw=1, elinewidth=0.7)


def _log_axis(axes: Axes, values: pd.Series) -> None:
    axes.set_xscale("log")
    if values.max() < 300 * values.min():
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def _mark(axes: Axes, x: Any, y: Any) -> None:
    axes.plot(
        x, y, "o", color=RED, fillstyle="none", markersize=11, mew=2, label="chosen", zorder=5
    )
