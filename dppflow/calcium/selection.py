"""Which sources are cells, and how large a cell is."""

from collections.abc import Sequence

import numpy as np

from dppflow.calcium.dynamics import convolve, retention
from dppflow.calcium.sources import Evidence
from dppflow.core.arrays import Floats

SMALLEST_DIAMETER = 2.0
_CONTRAST = 7.0
_PROMINENCE = 1.0
_ROUND = 0.45  # a cell that the frame's edge cuts in half is still this round
_SMALL, _LARGE = 0.65, 2.0  # the limits of a cell's diameter, over the typical one
_LINGERING = 3.5  # standard errors by which a cell's trace follows its own past
_BRIEFEST = 1.5  # frames; a faster decay leaves too little past to follow


def stands_out(source: Evidence) -> bool:
    """Whether a source is round, and distinct from the neuropil around it."""
    return (
        source.contrast >= _CONTRAST
        and source.prominence >= _PROMINENCE
        and source.roundness >= _ROUND
        and source.lingers
    )


def typical_diameter(sources: Sequence[Evidence]) -> float:
    """That of the largest kind of source that has much of the energy.

    Cross-sections of dendrites are round too, and outnumber the cells, but are smaller.
    """
    diameters = np.array([source.diameter for source in sources])
    weights = diameters * [source.energy for source in sources]
    kind = diameters >= _SMALL * _quantile(diameters, 0.8, weights)
    return max(round(_quantile(diameters[kind], 0.5, np.sqrt(weights[kind])), 1), SMALLEST_DIAMETER)


def _quantile(values: Floats, share: float, weights: Floats) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def has_cell_size(source: Evidence, diameter: float) -> bool:
    """Specks of neuropil are smaller, and out-of-focus light is broader."""
    smallest = _SMALL * diameter if diameter > 1.5 * SMALLEST_DIAMETER else 0
    return smallest <= source.diameter <= _LARGE * diameter + 1


def lingers(fluorescence: Floats, decay_frames: float) -> bool:
    """Whether a trace decays as calcium does. Noise that neighbouring pixels share does not."""
    if decay_frames < _BRIEFEST:
        return True
    now = fluorescence - fluorescence.mean()
    past = convolve(now[:-1, None], retention(decay_frames))[:, 0]
    return bool(now[1:] @ past > _LINGERING * now.std() * np.linalg.norm(past))
