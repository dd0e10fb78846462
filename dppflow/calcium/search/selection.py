"""Which sources are cells, and how large a cell is."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dppflow.calcium.dynamics import convolve, retention
from dppflow.calcium.search.anatomy import CREDIT
from dppflow.calcium.sources import Evidence
from dppflow.core.arrays import Floats, Mask

SMALLEST_DIAMETER = 2.0
_CONTRAST = 8.0
_PROMINENCE, _CLEAR = 1.0, 20.0  # the least that a cell has, and that beyond which more is no proof
_ROUND = 0.5  # of half a disc, and of an ellipse twice as long as it is wide
_FULL = 0.8  # patches of neuropil are ragged; 1 of 72 labelled cells was below this
_SPECK, _SMALL, _LARGE = 0.5, 0.65, 1.6  # diameters, over that of a typical cell
_MANY = 0.1  # of all sources
_LINGERING_IN_BINS, _LINGERING = 2.5, 4.0
_TINY = np.finfo(float).tiny
_BRIEFEST = 1.5  # frames; a faster decay leaves too little past to follow


def stands_out(source: Evidence) -> bool:
    """Whether a source is round and whole, and distinct from the neuropil around it.

    A ring vouches for a cell of which activity shows only an arc.
    """
    return (
        source.contrast >= _CONTRAST * (CREDIT**0.5 if source.ringed else 1)
        and source.prominence >= _PROMINENCE
        and source.roundness >= _ROUND
        and (source.fullness >= _FULL or source.ringed)
        and source.lingering >= _LINGERING_IN_BINS
    )


def typical_diameter(sources: Sequence[Evidence]) -> float:
    """That of the largest kind of source that has a fifth of the evidence.

    Cross-sections of dendrites are round too, and outnumber the cells, but are smaller.
    """
    diameters = np.array([source.diameter for source in sources])
    weights = diameters * [source.contrast * min(source.prominence, _CLEAR) for source in sources]
    kind = diameters >= _SMALL * _quantile(diameters, 0.8, weights)
    return max(round(_quantile(diameters[kind], 0.5, weights[kind]), 1), SMALLEST_DIAMETER)


def _quantile(values: Floats, share: float, weights: Floats) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def look_like_cells(sources: Sequence[Evidence], diameter: float) -> Mask:
    """Specks of neuropil are smaller than cells, and out-of-focus light is broader.

    A source between a speck and a cell in size counts as a speck where there are many of those.
    """
    distinct = np.array([stands_out(source) for source in sources], dtype=bool)
    sizes = np.array([source.diameter for source in sources])
    speckled = np.sum(sizes < _SPECK * diameter) > _MANY * len(sources)
    smallest = (_SMALL if speckled else _SPECK) * diameter
    if diameter <= 1.5 * SMALLEST_DIAMETER:  # a cell may fall in a single pixel
        smallest = 0
    return distinct & (smallest <= sizes) & (sizes <= _LARGE * diameter + 1)


def decays_like_calcium(signal: NDArray[np.floating], decay_frames: float) -> bool:
    """The last test of a cell, on its trace in every frame."""
    return lingering(signal, decay_frames) >= _LINGERING


def lingering(fluorescence: NDArray[np.floating], decay_frames: float) -> float:
    """By how many standard errors a trace follows its last frame, or its decaying past.

    Calcium does. Noise that neighbouring pixels share does not, and nor does a flash.
    """
    if decay_frames < _BRIEFEST:
        return np.inf
    now = fluorescence.astype(float) - fluorescence.mean()
    pasts = now[:-1], convolve(now[:-1, None], retention(decay_frames))[:, 0]
    return max(now[1:] @ past / max(now.std() * np.linalg.norm(past), _TINY) for past in pasts)
