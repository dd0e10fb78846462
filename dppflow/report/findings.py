"""What a model found: its components, its strongest coefficients, and how stable they are."""

from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dppflow.core.arrays import Floats, Indices
from dppflow.errors import DataError
from dppflow.io.table import Grid
from dppflow.model import ranking, tables
from dppflow.model.fitted import Fitted, Model
from dppflow.model.names import grid_ticks, response_names
from dppflow.report.leaders import Leaders, component_leaders, pooled_names, stability_leaders
from dppflow.report.page import literal
from dppflow.report.style import BLUE, DIVERGING, GREY, INK, RED, bars, canvas, finish

_MOST_PIXELS = 240  # along an image's side


def plot_component(
    model: Model, component: int = 1, *, top: int = 10, figure: Figure | None = None
) -> Figure:
    """A component's ``top`` predictors and responses. A grid of responses is drawn as an image.

    Components are numbered from 1, strongest first.
    """
    fitted = _with_components(model)
    _check_counts(component=component, top=top)
    if component > fitted.rank:
        raise DataError(f"There is no component {component}. Choose from 1 to {fitted.rank}.")
    predictors, responses = component_leaders(fitted, component - 1, top)
    slots = max(len(predictors.names), len(responses.names), 3)
    figure = canvas(figure, 0.85 + 0.19 * slots if fitted.grid is None else 3.1)
    left, right = figure.subplots(1, 2, gridspec_kw={"wspace": 0.06})
    _signed_bars(left, predictors, slots)
    finish(left, "Predictors", "standardized weight")
    if fitted.grid is None:
        _signed_bars(right, responses, slots)
        finish(right, "Responses", "standardized loading")
    else:
        _draw_grid(
            right, fitted.grid, ranking.standardized_loadings(fitted, ranking.ALL, component - 1)
        )
    return figure


def plot_coefficients(
    model: Model,
    *,
    predictors: int = 30,
    responses: int = 50,
    figure: Figure | None = None,
) -> Figure:
    """A heat map of the strongest selected predictors and responses, grouped by component."""
    fitted = _with_components(model)
    _check_counts(predictors=predictors, responses=responses)
    rows = ranking.largest(ranking.predictor_sizes(fitted), predictors)
    columns = ranking.largest(ranking.response_sizes(fitted), responses)
    rows = rows[_by_component(ranking.standardized_weights(fitted, rows))]
    columns = columns[_by_component(ranking.standardized_loadings(fitted, columns))]
    weights = ranking.standardized_weights(fitted, rows) * ranking.pooling(fitted)[rows, None]
    block = weights @ ranking.standardized_loadings(fitted, columns).T
    row_names = [literal(name) for name in pooled_names(fitted, rows)]
    column_names = [literal(name) for name in response_names(fitted, columns)]
    figure = canvas(figure, 0.8 + 0.15 * max(len(rows), 10) + 0.065 * max(map(len, column_names)))
    axes = figure.subplots()
    _draw_signed(axes, block, "standardized coefficient", "auto")
    axes.set_yticks(range(len(rows)), row_names)
    axes.set_xticks(range(len(columns)), column_names, rotation=90)
    finish(axes, "", "responses", "predictors")
    axes.tick_params(length=0, labelsize=8)
    return figure


def plot_stability(model: Model, *, top: int = 15, figure: Figure | None = None) -> Figure:
    """How often the ``top`` of each kind were selected, and how many reach each share."""
    fitted = model._fitted
    stability = tables.stability_of(fitted)
    _check_counts(top=top)
    sides = stability_leaders(fitted, top)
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


def _with_components(model: Model) -> Fitted:
    if model._fitted.rank == 0:
        raise DataError("The model is empty, so there is nothing to draw. Its warnings_ say why.")
    return model._fitted


def _check_counts(**counts: object) -> None:
    for name, count in counts.items():
        if not isinstance(count, Integral) or int(count) < 1:
            raise DataError(f"{name} must be a whole number from 1 up, not {count!r}.")


def _signed_bars(axes: Axes, leaders: Leaders, slots: int) -> None:
    colors = [RED if value > 0 else BLUE for value in leaders.values]
    bars(axes, leaders.names, leaders.values, colors, slots)


def _by_component(values: Floats) -> Indices:
    """Order rows by the component in which each is largest, and by its value there."""
    component = np.argmax(np.abs(values), axis=1)
    return np.lexsort((-values[np.arange(len(values)), component], component))


def _draw_signed(
    axes: Axes, values: Floats, label: str, aspect: Any, shape: tuple[int, ...] | None = None
) -> None:
    height, width = shape or values.shape
    limit = np.abs(values).max()
    image = axes.imshow(
        values,
        cmap=DIVERGING,
        vmin=-limit,
        vmax=limit,
        aspect=aspect,
        interpolation="nearest",
        extent=(-0.5, width - 0.5, height - 0.5, -0.5),
    )
    bar = axes.figure.colorbar(image, ax=axes, pad=0.02, aspect=28)
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(labelsize=8.5, color=GREY)
    bar.ax.spines[:].set_visible(False)


def _draw_grid(axes: Axes, grid: Grid, loadings: Floats) -> None:
    """The grid's two longest axes, each pixel showing the largest loading that it covers."""
    down, across = sorted(np.argsort(grid.shape, kind="stable")[-2:])
    shape = (grid.shape[down], grid.shape[across])
    volume = np.moveaxis(loadings.reshape(grid.shape), (down, across), (0, 1)).reshape(*shape, -1)
    high, low = volume.max(axis=2), volume.min(axis=2)
    for axis, size in enumerate(shape):
        starts = np.linspace(0, size, min(size, _MOST_PIXELS), endpoint=False).astype(int)
        high, low = np.maximum.reduceat(high, starts, axis), np.minimum.reduceat(low, starts, axis)
    aspect = "equal" if max(shape) <= 4 * min(shape) else "auto"
    _draw_signed(axes, np.where(high >= -low, high, low), "standardized loading", aspect, shape)
    for ruler, axis in ((axes.yaxis, down), (axes.xaxis, across)):
        size = grid.shape[axis]
        ticks = np.unique(MaxNLocator(5, integer=True).tick_values(0, size - 1)).astype(int)
        ticks = ticks[(ticks >= 0) & (ticks < size)]
        names = grid_ticks(grid, axis, ticks)
        ruler.set_ticks(ticks, [literal(name, 12) for name in names])
    title = "Responses" if volume.shape[2] == 1 else "Responses (largest in depth)"
    finish(axes, title, literal(grid.dims[across]), literal(grid.dims[down]))
