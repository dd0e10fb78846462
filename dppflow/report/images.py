"""Loadings as pictures: on a grid of responses, and on slices of an image's mask."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.io.space import Space
from dppflow.io.table import Grid
from dppflow.model import ranking
from dppflow.model.fitted import Model
from dppflow.model.names import grid_ticks
from dppflow.report.page import literal
from dppflow.report.style import (
    SLATE,
    canvas,
    check_component,
    check_counts,
    color_bar,
    draw_signed,
    finish,
)

LOADING = "standardized loading"
_MOST_PIXELS = 240  # along a grid's side
# A loading of 0 has the mask's own grey.
_ON_MASK = LinearSegmentedColormap.from_list(
    "mask", ["#08306b", "#3d8bd4", "#d5dae1", "#e2593c", "#7f0a10"], N=255
)
_IN_A_ROW = 7  # slices


@dataclass(frozen=True)
class _Volume:
    """Values within the mask's bounding box, NaN outside the mask, on the stored axes that come
    nearest to running right, forward and up."""

    values: Any
    affine: Floats
    sided: bool

    @classmethod
    def of(cls, space: Space, values: Floats) -> Self:
        from scipy.optimize import linear_sum_assignment

        steps = space.affine[:3, :3]
        axes = linear_sum_assignment(np.abs(steps) / np.linalg.norm(steps, axis=0), True)[1]
        signs = np.where(steps[range(3), axes] < 0, -1, 1)
        places = space.indices[:, axes] * signs
        corner = places.min(axis=0)
        box = np.full(np.ptp(places, axis=0) + 1, np.nan, np.float32)
        box[tuple((places - corner).T)] = values
        steps = steps[:, axes] * signs
        return cls(
            box, np.column_stack([steps, space.affine[:3, 3] + steps @ corner]), bool(space.code)
        )

    @property
    def peak(self) -> tuple[Any, ...]:
        return np.unravel_index(np.nanargmax(np.abs(self.values)), self.values.shape)

    def size(self, axis: int) -> float:
        return float(self.values.shape[axis] * np.linalg.norm(self.affine[:, axis]))

    def draw(self, axes: Axes, axis: int, at: int) -> Any:
        """The slice across ``axis``, with the subject's left on the left."""
        plane = self.values.take(at, axis).T
        across, up = (other for other in range(3) if other != axis)
        shown: dict[str, Any] = {"origin": "lower", "interpolation": "nearest"}
        shown["extent"] = (0, self.size(across), 0, self.size(up))
        limit = abs(self.values[self.peak])
        image = axes.imshow(plane, _ON_MASK, vmin=-limit, vmax=limit, **shown)
        place = np.array([*self.peak, 1])
        place[axis] = at
        axes.set_title(f"{'xyz'[axis]} = {round(self.affine[axis] @ place, 3):z.3g}", fontsize=9)
        letters = "PA" if not axis else "LR" if self.sided else "??"
        for x, side, letter in zip((0, 1), ("left", "right"), letters, strict=True):
            style: dict[str, Any] = {"ha": side, "va": "top", "fontsize": 8, "color": SLATE}
            axes.text((0.08 + 0.84 * x) * self.size(across), 0, letter, **style)
        axes.set_axis_off()
        return image


def plot_slices(
    model: Model, component: int = 1, *, slices: int = 7, figure: Figure | None = None
) -> Figure:
    """A component's loadings on up to ``slices`` axial slices of the mask, where they are largest.

    The responses must have come from NIfTI images.
    """
    fitted = check_component(model._fitted, component)
    check_counts(slices=slices)
    if fitted.response_space is None or fitted.response_space.surfaces:
        raise DataError("The responses are not NIfTI images. Use plot_component instead.")
    loadings = ranking.standardized_loadings(fitted, ranking.ALL, component - 1)
    volume = _Volume.of(fitted.response_space, loadings)
    energy = np.cumsum(np.nansum(np.square(volume.values, dtype=float), axis=(0, 1)))
    levels = np.unique(np.searchsorted(energy, energy[-1] * (np.arange(slices) + 0.5) / slices))
    columns, rows = min(slices, _IN_A_ROW), -(-len(levels) // _IN_A_ROW)
    tall = min(8 / columns * volume.size(1) / volume.size(0), 3.0)
    figure = canvas(figure, rows * (max(tall, 1.2) + 0.5))
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    images = [volume.draw(axes, 2, at) for axes, at in zip(panels, levels, strict=False)]
    for axes in panels[len(levels) :]:
        axes.set_axis_off()
    color_bar(images[0], list(panels), LOADING.replace(" ", "\n"))
    return figure


def draw_sections(panels: list[Axes], space: Space, loadings: Floats) -> None:
    """The three slices through the voxel with the largest loading."""
    volume = _Volume.of(space, loadings)
    images = [volume.draw(axes, axis, volume.peak[axis]) for axis, axes in enumerate(panels)]
    half = max(map(volume.size, range(3))) / 2
    for axes in panels:  # all on one scale
        x, y = np.mean(axes.get_xlim()), np.mean(axes.get_ylim())
        axes.set(xlim=(x - half, x + half), ylim=(y - half, y + half))
    color_bar(images[0], panels, LOADING)


def draw_grid(axes: Axes, grid: Grid, loadings: Floats) -> None:
    """The grid's two longest axes, each pixel showing the largest loading that it covers."""
    down, across = sorted(np.argsort(grid.shape, kind="stable")[-2:])
    shape = (grid.shape[down], grid.shape[across])
    volume = np.moveaxis(loadings.reshape(grid.shape), (down, across), (0, 1)).reshape(*shape, -1)
    high, low = volume.max(axis=2), volume.min(axis=2)
    for axis, size in enumerate(shape):
        starts = np.linspace(0, size, min(size, _MOST_PIXELS), endpoint=False).astype(int)
        high, low = np.maximum.reduceat(high, starts, axis), np.minimum.reduceat(low, starts, axis)
    aspect = "equal" if max(shape) <= 4 * min(shape) else "auto"
    draw_signed(axes, np.where(high >= -low, high, low), LOADING, aspect, shape)
    for ruler, axis in ((axes.yaxis, down), (axes.xaxis, across)):
        size = grid.shape[axis]
        ticks = np.unique(MaxNLocator(5, integer=True).tick_values(0, size - 1)).astype(int)
        ticks = ticks[(ticks >= 0) & (ticks < size)]
        names = grid_ticks(grid, axis, ticks)
        ruler.set_ticks(ticks, [literal(name, 12) for name in names])
    title = "Responses" if volume.shape[2] == 1 else "Responses (largest in depth)"
    finish(axes, title, literal(grid.dims[across]), literal(grid.dims[down]))
