"""What a map of images keeps of its clusters. The arrays of one class are a table's columns."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices

LEVEL = 0.05  # the family-wise error at which clusters are cut out
UNLISTED = -1  # the locus of a predictor that only its clusters found

Singles: TypeAlias = NDArray[np.float32]


@dataclass(frozen=True)
class Regions:
    """The clusters, by predictor and then from the surest down."""

    locus: Indices
    predictor: Indices
    size: Indices
    extent: Floats  # a volume or an area, in the image's unit
    p_fwe: Floats
    peak: Indices  # the response with the largest |z|
    z: Floats
    effect: Floats


@dataclass(frozen=True)
class Maps:
    """Images of the leading predictors, a row each."""

    predictor: Indices
    effect: Singles
    z: Singles
    cluster: NDArray[np.int32]  # each voxel's row of ``Regions``, from 1, if that is significant


@dataclass(frozen=True)
class Clusters:
    regions: Regions
    maps: Maps
    mean: Singles  # the mean image
    n_effective: float  # the independent predictors that ``p_fwe`` allows for
