"""What all plots share. Figures are made without pyplot, so they need no display."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dppflow.core.arrays import Floats, Indices
from dppflow.errors import DataError
from dppflow.model.fitted import Fitted
from dppflow.report.page import literal

BLUE, RED, GREY, SLATE, INK = "#2b6cb0", "#c8503c", "#c3cad3", "#7b8794", "#1c2530"
DIVERGING = "RdBu_r"
WIDTH = 9.2  # inches
_PIXELS = (1200, 400)  # of a panel, at most


def canvas(figure: Figure | None, height: float) -> Figure:
    """The user's figure, or a new one of the report's width."""
    if figure is None:
        return Figure(figsize=(WIDTH, height), layout="constrained")
    if isinstance(figure, Figure) and figure.get_layout_engine() is None:
        figure.set_layout_engine("constrained")
    return figure


def finish(axes: Axes, title: str, xlabel: str = "", ylabel: str = "") -> None:
    """Give a panel its words and the common look."""
    axes.set_title(title, loc="left", y=1, fontsize=10.5, fontweight="bold", color=INK)
    axes.set_xlabel(xlabel, fontsize=9.5)
    axes.set_ylabel(ylabel, fontsize=9.5)
    axes.tick_params(which="both", labelsize=9, color=GREY)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)


def bars(
    axes: Axes, names: Sequence[str], values: Floats, colors: Sequence[str], slots: int
) -> None:
    """Named horizontal bars from the top down, with room for ``slots`` of them."""
    axes.barh(range(len(names)), values, height=0.72, color=colors or GREY)
    axes.set_yticks(range(len(names)), [literal(name) for name in names])
    axes.set_ylim(max(slots, 1) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.axvline(0, color=INK, linewidth=0.6)


def color_bar(image: Any, axes: Axes | list[Axes], label: str) -> None:
    """The key to an image's colours, beside its panel or panels."""
    bar = image.axes.figure.colorbar(image, ax=axes, pad=0.02, aspect=22)
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(labelsize=8.5, color=GREY)
    bar.ax.spines[:].set_visible(False)


def draw_signed(
    axes: Axes, values: Floats, label: str, aspect: Any, shape: tuple[int, ...] | None = None
) -> None:
    """An image in which red is positive and blue negative, as it would be with ``shape`` cells."""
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
    color_bar(image, axes, label)


def say(axes: Axes, text: str) -> None:
    """Words in place of a panel's plot."""
    axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes)
    axes.tick_params(bottom=False, left=False, labelbottom=False, labelleft=False)


def log_above(axes: Axes, knee: float, top: float, headroom: float = 0.05) -> None:
    """A y axis from 0 to ``top``, logarithmic above ``knee`` if the top is far above that."""
    if top > 3 * knee:
        axes.set_yscale("symlog", linthresh=knee, linscale=1)
        steps = (1, 2, 5) if top < 100 * knee and knee >= 10 else (1,)
        ticks = [step * 10**power for power in range(10) for step in steps]
        axes.set_yticks([0, *(tick for tick in ticks if tick >= knee / 2)])
        axes.yaxis.set_major_formatter("{x:,.0f}")
    else:
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    scale = axes.yaxis.get_transform()
    axes.set_ylim(0, scale.inverted().transform((1 + headroom) * scale.transform([top]))[0])


def visible(x: Floats, y: Floats) -> Indices:
    """One point for each pixel that has any, so that a million draw as quickly as thousands."""
    cells = [
        ((values - values.min()) / (np.ptp(values) or 1) * pixels).astype(np.int64)
        for values, pixels in zip((x, y), _PIXELS, strict=True)
    ]
    return np.unique(cells[0] * (_PIXELS[1] + 1) + cells[1], return_index=True)[1]


def check_counts(**counts: object) -> None:
    """Refuse a plot's arguments unless they are whole numbers from 1 up."""
    for name, count in counts.items():
        if not isinstance(count, Integral) or int(count) < 1:
            raise DataError(f"{name} must be a whole number from 1 up, not {count!r}.")


def check_component(fitted: Fitted, component: int) -> Fitted:
    """The record, which must have this component, counted from 1."""
    if not fitted.rank:
        if fitted.findings is not None:
            raise DataError("The map has no shared component. Use plot_genome or plot_locus.")
        raise DataError("The model is empty, so there is nothing to draw. Its warnings_ say why.")
    check_counts(component=component)
    if component > fitted.rank:
        raise DataError(f"There is no component {component}. Choose from 1 to {fitted.rank}.")
    return fitted


def legend_above(axes: Axes) -> None:
    """A legend of two entries on the title's line, where it cannot be taken for data."""
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    legend = axes.legend(
        fontsize=8.5, frameon=False, ncols=2, handletextpad=0.1, columnspacing=0.6, **place
    )
    legend.set_in_layout(False)
    handles: list[Any] = legend.legend_handles
    for handle in handles:
        handle.set_sizes([24])
