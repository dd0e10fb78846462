"""The samples on two components, with the predictors and the responses as arrows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.model import ranking
from dppflow.model.fitted import Model
from dppflow.model.names import response_names
from dppflow.report.leaders import pooled_names
from dppflow.report.page import literal
from dppflow.report.scores import standardized_scores
from dppflow.report.style import (
    BLUE,
    GREY,
    RED,
    canvas,
    check_component,
    check_counts,
    color_bar,
    finish,
)

_REACH = 3.0  # standard deviations of the scores, at which the longest arrow ends
_EDGE = 1.55 * _REACH  # of a panel, with room for the names
_LINE = 0.3  # the height of a name
_MOST_GROUPS = 20


def plot_biplot(
    model: Model,
    X: Any = None,
    *,
    components: Sequence[int] = (1, 2),
    top: int = 10,
    color: Any = None,
    figure: Figure | None = None,
) -> Figure:
    """The samples' scores on two components, under the ``top`` predictors and responses.

    The arrows are standardized weights and loadings, so the inner product of a predictor's and a
    response's is what these components add to its standardized coefficient. Without ``X`` the
    samples are those that a fit keeps. With it, ``color`` may give each row a number or a group.
    """
    fitted = check_component(model._fitted, 1)
    if fitted.rank < 2:
        raise DataError("A biplot needs two components, and the model has one. Use plot_component.")
    if np.shape(components) != (2,) or components[0] == components[1]:
        raise DataError(f"components is {components!r}. Give two different ones, such as (1, 2).")
    check_counts(top=top)
    for each in components:
        check_component(fitted, each)
    pair = [each - 1 for each in components]
    scores = standardized_scores(fitted, X, max(components))[0][:, pair]
    if color is not None and (X is None or np.shape(color) != (len(scores),)):
        raise DataError("color needs X, and one value for each of its rows, in their order.")

    weights = ranking.standardized_weights(fitted, ranking.ALL, slice(max(components)))[:, pair]
    weights *= ranking.pooling(fitted)[:, None]
    loadings = ranking.standardized_loadings(fitted, ranking.ALL, slice(max(components)))[:, pair]
    figure = canvas(figure, 4.8)
    sides = (
        ("Predictors", "weight", weights, pooled_names, BLUE),
        ("Responses", "loading", loadings, response_names, RED),
    )
    for axes, (title, unit, values, names, ink) in zip(figure.subplots(1, 2), sides, strict=True):
        rows = ranking.largest(np.linalg.norm(values, axis=1), top)
        longest = np.linalg.norm(values[rows[0]])
        _draw_samples(axes, scores, color, key=values is loadings)
        _draw_arrows(axes, values[rows] * _REACH / longest, names(fitted, rows), ink)
        finish(axes, title, *(f"component {each}" for each in components))
        note = f"the circle is a {unit} of {longest:.2g}"
        axes.text(1, 1.02, note, ha="right", fontsize=8.5, transform=axes.transAxes)
        edge = max(_EDGE, 1.05 * np.abs(scores).max())
        axes.set(xlim=(-edge, edge), ylim=(-edge, edge), aspect="equal")
    return figure


def _draw_samples(axes: Axes, scores: Floats, color: Any, *, key: bool) -> None:
    style: dict[str, Any] = {"s": np.clip(250 / np.sqrt(len(scores)), 5, 20), "linewidths": 0}
    values = pd.Series(np.zeros(len(scores)) if color is None else np.asarray(color))
    known = values.notna().to_numpy() & (color is not None)
    axes.scatter(*scores[~known].T, color=GREY, **style)
    if not known.any():
        return
    codes, groups = pd.factorize(values, sort=True)
    if values.dtype.kind == "f" or (values.dtype.kind in "iu" and len(groups) > _MOST_GROUPS):
        points = axes.scatter(scores[known, 0], scores[known, 1], c=values[known], **style)
        if key:
            color_bar(points, axes, "")
        return
    if len(groups) > _MOST_GROUPS:
        raise DataError(f"color has {len(groups):,} groups. Pool them into at most {_MOST_GROUPS}.")
    palette = colormaps["tab10" if len(groups) <= 10 else "tab20"]
    marks = [
        axes.scatter(*scores[codes == code].T, color=palette(code), alpha=0.6, **style)
        for code in range(len(groups))
    ]
    if key:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        axes.legend(
            marks, map(literal, groups), fontsize=8.5, frameon=False, markerscale=2, **place
        )


def _draw_arrows(axes: Axes, tips: Floats, names: Sequence[str], ink: str) -> None:
    """Each name stands outside the circle, at the end of a faint line from its arrow."""
    angles = np.linspace(0, 2 * np.pi, 120)
    axes.plot(_REACH * np.cos(angles), _REACH * np.sin(angles), color=GREY, linewidth=0.7)
    arrow = {"arrowstyle": "-|>", "color": ink, "shrinkA": 0, "shrinkB": 0, "linewidth": 1.1}
    for tip, place, name in zip(tips, _name_places(tips), names, strict=True):
        axes.annotate("", tip, (0, 0), arrowprops=arrow)
        axes.plot(*np.transpose([tip, place]), color=ink, linewidth=0.5, linestyle=":")
        side = "left" if place[0] >= 0 else "right"
        axes.text(
            place[0], place[1], literal(name, 16), color=ink, fontsize=8.5, ha=side, va="center"
        )


def _name_places(tips: Floats) -> Floats:
    """Around the circle, moved up or down on each side so that no two names overlap."""
    radius = 1.04 * _REACH
    places = radius * tips / np.linalg.norm(tips, axis=1, keepdims=True)
    for sign, side in ((1, tips[:, 0] >= 0), (-1, tips[:, 0] < 0)):
        rows = np.flatnonzero(side)[np.argsort(places[side, 1])]
        steps = _LINE * np.arange(len(rows))
        slack = places[rows, 1] - steps
        rising, falling = np.maximum.accumulate(slack), np.minimum.accumulate(slack[::-1])[::-1]
        places[rows, 1] = heights = (rising + falling) / 2 + steps
        places[rows, 0] = sign * np.sqrt(np.maximum(radius**2 - heights**2, _LINE**2))
    return places
