"""The pictures of the report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy import sparse

from dppflow.calcium.movies.frame_lists import stretches
from dppflow.calcium.record import Record
from dppflow.calcium.scoring import outlined
from dppflow.core.arrays import Floats

FOUND, GIVEN, BACKGROUND = "#ff7f2a", "#35c4f0", "#b49be0"
BAD = "#f6d98a"
_WIDTH, _ROW = 9.2, 0.85  # inches
_MOST_NUMBERED = 200


def _borders(masks: sparse.csr_array, shape: tuple[int, ...]) -> list[Any]:
    """The pixel edges around each mask, as segments in (x, y)."""
    segments: list[Any] = []
    for row in range(masks.shape[0]):
        y, x = np.unravel_index(masks[[row]].indices, shape)
        if not len(y):
            continue
        inside = np.zeros((np.ptp(y) + 3, np.ptp(x) + 3), bool)
        inside[y - y.min() + 1, x - x.min() + 1] = True
        for axis, along in ((0, [0.5, 0]), (1, [0, 0.5])):
            middles = np.argwhere(np.diff(inside, axis=axis))[:, ::-1] + np.flip(along)
            middles += [x.min() - 1, y.min() - 1]
            segments.extend(np.stack([middles - along, middles + along], axis=1))
    return segments


def _outline(
    axes: Axes, masks: sparse.csr_array, shape: tuple[int, ...], colour: str, width: float
) -> None:
    lines = LineCollection(_borders(masks, shape), colors=colour, lw=width, capstyle="projecting")
    axes.add_collection(lines, autolim=False)


def _centre(cells: Record, cell: int) -> tuple[float, float]:
    footprint = cells.sparse_footprints[[cell]]
    pixels = np.unravel_index(footprint.indices, cells.mean_image.shape)
    y, x = np.average(pixels, axis=1, weights=footprint.data)
    return y, x


def field(cells: Record, given: sparse.csr_array | None) -> Figure:
    """Every outline on the correlation image, and the cells on the mean image."""
    shape = height, width = cells.mean_image.shape
    # Side by side, unless that would leave cells too small to see.
    grid = (1, 2) if width <= min(1.5 * height, 30 * cells.diameter) else (2, 1)
    scale = (_WIDTH - 1) / max(grid[1] * width, height)
    size = np.maximum(scale * np.multiply(grid, shape), 2)[::-1] + np.array([1, 0.8 * grid[0]])
    figure = Figure(figsize=tuple(size), layout="compressed")
    activity, anatomy = figure.subplots(*grid, sharex=True, sharey=True)
    brightest = max(float(np.quantile(cells.correlation_image, 0.995)), 0.1)
    activity.imshow(cells.correlation_image, cmap="gray", vmin=0, vmax=brightest)
    low, high = np.nanquantile(cells.mean_image, [0.005, 0.99])
    anatomy.imshow(cells.mean_image, cmap="gray", vmin=low, vmax=high)
    activity.set_title(f"Correlation with neighbours, 0 to {brightest:.2f}", size=10)
    anatomy.set_title("Mean", size=10)
    line = 0.9 if max(shape) <= 300 else 0.6
    _outline(activity, outlined(cells.sparse_background), shape, BACKGROUND, line / 3)
    for axes in (activity, anatomy):
        axes.set(xlabel="x (pixels)", ylabel="y (pixels)")
        axes.label_outer()
        if given is not None:
            _outline(axes, given, shape, GIVEN, 0.7 * line)
        _outline(axes, outlined(cells.sparse_footprints), shape, FOUND, line)
    margin = 0.14 / scale  # a number's room, in pixels
    for cell in range(min(len(cells), _MOST_NUMBERED)):
        corner = _centre(cells, cell) - np.array([0.5, -0.4]) * cells.diameter
        y, x = np.clip(corner, [margin, 0], [height, width - 1.5 * margin])
        activity.text(x, y, str(cell), color="#ffe680", size=4 + 4 * line)
    return figure


def motion(cells: Record, shifts: Floats) -> Figure:
    """Every frame's shift, with the bad frames shaded."""
    figure = Figure(figsize=(_WIDTH, 2.1), layout="constrained")
    axes, time = figure.subplots(), _times(cells)
    for along, name, colour in zip(shifts.T, "yx", ("#1f62a5", "#c9490b"), strict=True):
        axes.plot(time, along, color=colour, lw=0.7, label=name)
    _shade_bad(axes, cells)
    reach = max(1.1 * np.abs(shifts).max(), 1)
    axes.set(xlim=(time[0], time[-1]), ylim=(-reach, reach), ylabel="Shift (pixels)")
    axes.set_xlabel(_time_label(cells))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _times(cells: Record) -> Floats:
    return np.arange(cells.traces.shape[1]) / (cells.frame_rate or 1)


def _time_label(cells: Record) -> str:
    return "Time (s)" if cells.frame_rate else "Frame"


def _shade_bad(axes: Axes, cells: Record) -> None:
    if cells.bad_frames is not None and cells.bad_frames.any():
        frames = [(run.start - 0.5, run.stop - run.start) for run in stretches(cells.bad_frames)]
        spans = [
            (start / (cells.frame_rate or 1), n / (cells.frame_rate or 1)) for start, n in frames
        ]
        # The edge keeps one frame of a long movie visible.
        axes.broken_barh(
            spans, (0, 1), transform=axes.get_xaxis_transform(), color=BAD, lw=0.5, zorder=0
        )


def rows(cells: Record, which: Sequence[int], matched: Mapping[int, sparse.csr_array]) -> Figure:
    """One cell a row: its outline and the given one, its footprint, and its traces."""
    height = _ROW * len(which) + 0.7
    figure = Figure(figsize=(_WIDTH, height))
    grid = figure.subplots(len(which), 3, squeeze=False, width_ratios=[1, 1, 8.6])
    figure.subplots_adjust(0.035, 0.45 / height, 0.93, 1 - 0.25 / height, 0.03, 0.1)
    time = _times(cells)
    for cell, (place, footprint, activity) in zip(which, grid, strict=True):
        _close_ups(place, footprint, cells, cell, matched.get(cell))
        _activity(activity, time, cells, cell)
    for axes, title in zip(grid[0], ("Region", "Footprint", "Calcium and spikes"), strict=True):
        axes.set_title(title, size=9, pad=3)
    for axes in grid[:-1, 2]:
        axes.set_xticks([])
    grid[-1, 2].set_xlabel(_time_label(cells), size=9, labelpad=1)
    return figure


def _close_ups(
    place: Axes, footprint: Axes, cells: Record, cell: int, given: sparse.csr_array | None
) -> None:
    shape, weights = cells.mean_image.shape, cells.sparse_footprints[[cell]]
    reach = round(cells.diameter) + 2
    y, x = (round(coordinate) for coordinate in _centre(cells, cell))
    top, left = max(y - reach, 0), max(x - reach, 0)
    for axes, image, colours in (
        (place, cells.correlation_image, "gray"),
        (footprint, weights.toarray().reshape(shape), "magma"),
    ):
        crop = image[top : y + reach + 1, left : x + reach + 1]
        extent = left - 0.5, left + crop.shape[1] - 0.5, top + crop.shape[0] - 0.5, top - 0.5
        axes.imshow(crop, cmap=colours, vmin=0, vmax=max(crop.max(), 0.1), extent=extent)
        axes.set(xticks=[], yticks=[])
    if given is not None:
        _outline(place, given, shape, GIVEN, 0.9)
    _outline(place, outlined(weights), shape, FOUND, 0.9)
    place.set_ylabel(str(cell), rotation=0, ha="right", va="bottom", size=9, labelpad=3)
    contrast = f"{cells.contrast[cell]:.0f}"
    place.text(-0.06, 0.2, contrast, transform=place.transAxes, ha="right", size=7, color="#6b7480")


def _activity(axes: Axes, time: Any, cells: Record, cell: int) -> None:
    measured, spikes = cells.fluorescence[cell], cells.spikes[cell]
    span = np.ptp(measured)
    floor, fired = measured.min() - 0.4 * span, spikes > 0
    axes.plot(time, measured, color="#b4bcc6", lw=0.5)
    axes.plot(time, cells.traces[cell], color="#1f62a5", lw=0.8)
    heights = 0.35 * span * spikes[fired] / spikes.max(initial=1e-300)
    axes.vlines(time[fired], floor, floor + heights, color="#c9490b", lw=0.9)
    axes.set(xlim=(time[0], time[-1]), ylim=(floor, None))
    _shade_bad(axes, cells)
    peak = int(np.argmax(measured))
    label = f"{float(f'{measured[peak]:.2g}'):g}"
    if cells.dff is not None and np.isfinite(cells.dff[cell, peak]):
        label = f"{float(f'{100 * cells.dff[cell, peak]:.2g}'):g}%"
    axes.set_yticks([0, measured[peak]], ["0", label])
    axes.yaxis.tick_right()
    axes.tick_params(labelsize=8)
    axes.spines[["top", "left"]].set_visible(False)
    axes.spines[["bottom", "right"]].set_color("#b4bcc6")
