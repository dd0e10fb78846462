"""What all plots share. Figures are made without pyplot, so they need no display."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dppflow.core.arrays import Floats
from dppflow.report.page import literal

BLUE, RED, GREY, INK = "#2b6cb0", "#c8503c", "#c3cad3", "#1c2530"
DIVERGING = "RdBu_r"
WIDTH = 9.2  # inches


def canvas(figure: Figure | None, height: float) -> Figure:
    """The user's figure, or a new one of the report's width."""
    if figure is None:
        return Figure(figsize=(WIDTH, height), layout="constrained")
    if isinstance(figure, Figure) and figure.get_layout_engine() is None:
        figure.set_layout_engine("constrained")
    return figure


def finish(axes: Axes, title: str, xlabel: str = "", ylabel: str = "") -> None:
    """Give a panel its words and the common look."""
    axes.set_title(title, loc="left", fontsize=10.5, fontweight="bold", color=INK)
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
