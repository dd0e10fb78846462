"""A source of light, cell or not."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dppflow.core.arrays import Floats, Indices

OUTLINE = 0.4  # a footprint's outline runs at this share of its peak

Window = tuple[slice, slice]


@dataclass(frozen=True)
class Evidence:
    """What tells a cell from other sources."""

    energy: float  # sum of squares explained, in noise variances
    contrast: float  # in deviations of the fine structure that varies with the same trace
    prominence: float  # its brightness, over that of the broad glow that has the same trace
    diameter: float
    roundness: float  # 1 for a disc
    fullness: float  # 1 for an ellipse
    lingering: float  # standard errors by which its binned trace follows its own past
    ringed: bool  # whether the mean image shows a cell body there


@dataclass(frozen=True)
class Source:
    """A footprint, as its non-zero pixels in the whole frame, and its activity in binned time."""

    y: Indices
    x: Indices
    weights: Floats  # in the movie's units, with peak 1
    trace: Floats  # centred, with norm 1
    evidence: Evidence
    window: Window  # the patch in which it was found
    filter: NDArray[np.float32]  # weights on that patch's pixels that give its brightness

    @property
    def centre(self) -> Floats:
        return np.average([self.y, self.x], axis=1, weights=self.weights)


def footprint_matrix(sources: Sequence[Source], shape: tuple[int, int]) -> sparse.csr_array:
    """Sources × pixels, the pixels in C order."""
    if not sources:
        return sparse.csr_array((0, shape[0] * shape[1]))
    pixels = np.concatenate([source.y * shape[1] + source.x for source in sources])
    weights = np.concatenate([source.weights for source in sources])
    starts = np.cumsum([0, *(len(source.y) for source in sources)])
    return sparse.csr_array((weights, pixels, starts), (len(sources), shape[0] * shape[1]))
