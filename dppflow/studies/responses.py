"""What differs between genes and voxels: where they lie, which act together, and their noise."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from dppflow.core.arrays import Floats, Indices
from dppflow.io.sites import Sites
from dppflow.io.space import Space
from dppflow.io.table import Table

_SHARED_EFFECT = 0.25  # in deviations of the noise, for one deviation of the genotype
_FREEDOM = 5  # of Student's t
_BRAIN = np.array([140.0, 170.0, 120.0])  # mm
_SMOOTHNESS = 1.5  # the Gaussian kernel's deviation, in voxels
_SMOOTH_SHARE = 0.9  # of a voxel's own noise


@dataclass(frozen=True)
class Genes:
    """Genes scattered among the markers, with heavy tails and each in units of its own."""

    sites: Sites

    @classmethod
    def among(cls, markers: Sites, m: int, rng: np.random.Generator) -> "Genes":
        near = markers.take(np.sort(rng.integers(len(markers), size=m)))
        position = near.position + rng.integers(10_000, size=m)
        order = np.lexsort((position, near.chromosome))
        return cls(Sites(near.chromosome[order], position[order]))

    def pattern(self, size: int, rng: np.random.Generator) -> tuple[Indices, Floats]:
        """The responses of a component, and their effects."""
        return rng.choice(len(self.sites), size, replace=False), rng.normal(0, _SHARED_EFFECT, size)

    def noise(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent rows of variance one."""
        return rng.standard_t(_FREEDOM, (count, len(self.sites))) * math.sqrt(1 - 2 / _FREEDOM)

    def units(self, rng: np.random.Generator) -> Floats:
        return rng.lognormal(0, 0.5, len(self.sites))

    def table(self, values: Floats, samples: pd.Index) -> Table:
        names = pd.Index([f"gene{at + 1}" for at in range(len(self.sites))], name="gene")
        return Table(values, "Y", samples, names, sites=self.sites)


@dataclass(frozen=True)
class Voxels:
    """The voxels of an ellipsoid the size of a brain, with smooth noise in one unit."""

    space: Space

    @classmethod
    def of(cls, m: int) -> "Voxels":
        size = round(float(np.prod(_BRAIN) * math.pi / 6 / m) ** (1 / 3), 1)
        shape = tuple(math.ceil(length / size) + 3 for length in _BRAIN)
        affine = np.diag([size, size, size, 1.0])
        affine[:3, 3] = -size * (np.array(shape) - 1) / 2
        grid = Space(shape, affine, np.arange(math.prod(shape)))
        radius = np.linalg.norm(grid.coordinates / _BRAIN, axis=1)
        return cls(grid.take(np.sort(np.argsort(radius, kind="stable")[:m])))

    def pattern(self, size: int, rng: np.random.Generator) -> tuple[Indices, Floats]:
        """A ball of voxels, whose effects halve from its centre to its edge."""
        places = self.space.indices
        distance = np.linalg.norm(places - rng.choice(places), axis=1)
        ball = np.argsort(distance, kind="stable")[:size]
        return ball, _SHARED_EFFECT * np.linspace(4 / 3, 2 / 3, size)

    def noise(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent rows of variance one."""
        white = rng.standard_normal((count, *self.space.shape), np.float32)
        smooth = gaussian_filter(white, _SMOOTHNESS, mode="wrap", axes=(1, 2, 3))
        smooth = smooth.reshape(count, -1)[:, self.space.voxels]
        smooth *= (4 * math.pi * _SMOOTHNESS**2) ** 0.75  # one over the kernel's norm
        rough = rng.standard_normal(smooth.shape)
        return math.sqrt(_SMOOTH_SHARE) * smooth + math.sqrt(1 - _SMOOTH_SHARE) * rough

    def units(self, rng: np.random.Generator) -> Floats:
        return np.ones(len(self.space.voxels))

    def table(self, values: Floats, samples: pd.Index) -> Table:
        names = [f"i{i}_j{j}_k{k}" for i, j, k in self.space.indices.tolist()]
        return Table(values, "Y", samples, pd.Index(names, name="voxel"), space=self.space)
