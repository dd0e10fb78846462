"""What a model's components are made of, and its strongest coefficients."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dppflow.core.arrays import Floats, Indices
from dppflow.model import ranking
from dppflow.model.fitted import Fitted, Model
from dppflow.model.names import response_names
from dppflow.report.images import LOADING, draw_grid, draw_sections
from dppflow.report.leaders import Leaders, component_leaders, pooled_names
from dppflow.report.ordering import is_ordered
from dppflow.report.page import literal
from dppflow.report.style import (
    BLUE,
    INK,
    RED,
    bars,
    canvas,
    check_component,
    check_counts,
    draw_signed,
    finish,
)

_TICKS = 30  # names along a series of responses


def plot_component(
    model: Model, component: int = 1, *, top: int = 10, figure: Figure | None = None
) -> Figure:
    """A component's ``top`` predictors and responses. Components are numbered from 1.

    Responses that have an order are all drawn, in it; a grid of them as an image; and voxels on
    the three slices through the largest loading.
    """
    fitted = check_component(model._fitted, component)
    check_counts(top=top)
    predictors, responses = component_leaders(fitted, component - 1, top)
    loadings = ranking.standardized_loadings(fitted, ranking.ALL, component - 1)
    slots = max(len(predictors.names), len(responses.names), 3)
    space, ordered = fitted.response_space, is_ordered(fitted)
    flat = space is not None and bool(space.surfaces)  # vertices are drawn in their order
    space, grid = (None, None) if flat else (space, fitted.grid)
    least = 3.1 if space is None and grid is not None else 2.6 if ordered or space else 0
    figure = canvas(figure, max(0.85 + 0.19 * slots, least))
    widths = (1, 1, 1, 1) if space else (2, 3) if ordered else (1, 1)
    left, *right = figure.subplots(1, len(widths), width_ratios=widths)
    _signed_bars(left, predictors, slots)
    finish(left, "Predictors", "standardized weight")
    if space is not None:
        draw_sections(right, space, loadings)
    elif grid is not None:
        draw_grid(right[0], grid, loadings)
    elif ordered:
        _draw_series(right[0], fitted, loadings)
    else:
        _signed_bars(right[0], responses, slots)
        finish(right[0], "Responses", LOADING)
    return figure


def plot_coefficients(
    model: Model,
    *,
    predictors: int = 30,
    responses: int = 50,
    figure: Figure | None = None,
) -> Figure:
    """A heat map of the strongest selected predictors and responses, grouped by component.

    Responses that have an order keep it.
    """
    fitted = check_component(model._fitted, 1)
    check_counts(predictors=predictors, responses=responses)
    rows = ranking.largest(ranking.predictor_sizes(fitted), predictors)
    columns = ranking.largest(ranking.response_sizes(fitted), responses)
    rows = rows[_by_component(ranking.standardized_weights(fitted, rows))]
    if is_ordered(fitted):
        columns = np.sort(columns)
    else:
        columns = columns[_by_component(ranking.standardized_loadings(fitted, columns))]
    weights = ranking.standardized_weights(fitted, rows) * ranking.pooling(fitted)[rows, None]
    block = weights @ ranking.standardized_loadings(fitted, columns).T
    row_names = [literal(name) for name in pooled_names(fitted, rows)]
    column_names = [literal(name) for name in response_names(fitted, columns)]
    figure = canvas(figure, 0.8 + 0.15 * max(len(rows), 10) + 0.065 * max(map(len, column_names)))
    axes = figure.subplots()
    draw_signed(axes, block, "standardized coefficient", "auto")
    axes.set_yticks(range(len(rows)), row_names)
    axes.set_xticks(range(len(columns)), column_names, rotation=90)
    finish(axes, "", "responses", "predictors")
    axes.tick_params(length=0, labelsize=8)
    return figure


def _signed_bars(axes: Axes, leaders: Leaders, slots: int) -> None:
    colors = [RED if value > 0 else BLUE for value in leaders.values]
    bars(axes, leaders.names, leaders.values, colors, slots)


def _by_component(values: Floats) -> Indices:
    """Order rows by the component in which each is largest, and by its value there."""
    component = np.argmax(np.abs(values), axis=1)
    return np.lexsort((-values[np.arange(len(values)), component], component))


def _draw_series(axes: Axes, fitted: Fitted, loadings: Floats) -> None:
    labels, count = fitted.responses, len(loadings)
    measured = labels is not None and labels.dtype.kind in "fM" and labels.is_monotonic_increasing
    x = np.asarray(labels) if measured else np.arange(count)
    axes.plot(x, loadings, color=BLUE, linewidth=1.3, marker="." if count <= 100 else "")
    axes.axhline(0, color=INK, linewidth=0.6)
    finish(axes, "Responses, in their order", "", LOADING)
    if labels is not None and not measured:
        ticks = np.arange(0, count, -(-count // _TICKS))
        axes.set_xticks(ticks, [literal(name, 14) for name in response_names(fitted, ticks)])
    if labels is not None and labels.dtype.kind != "f":
        axes.tick_params(axis="x", labelsize=8, labelrotation=90)
