"""How the search for clusters treats samples: unequal in their noise, and perhaps related."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices, as_floats, observed_mean
from dppflow.core.linalg import orthonormal, squares, without
from dppflow.core.mixed.kinship import Kinship

COMPARED = 100  # samples whose products show how far their variances differ by chance
_EXPLAINED = 1e-10  # the share of a column's square below which the covariates leave nothing


@dataclass(frozen=True)
class Design:
    """Generalised least squares with one heritability, and one weight a sample, for all voxels."""

    kinship: Kinship
    heritability: float
    weights: Floats
    basis: Floats  # orthonormal, of the whitened covariates

    @classmethod
    def of(cls, kinship: Kinship, heritability: float, weights: Floats, Z: Floats) -> Self:
        design = cls(kinship, heritability, weights, Z)
        return replace(design, basis=orthonormal(design.whiten(Z)))

    @property
    def freedom(self) -> int:
        return self.basis.shape[0] - self.basis.shape[1]

    def whiten(self, M: Floats) -> Floats:
        """By the symmetric root, so that each row stays near its sample."""
        if self.heritability:
            scale = self.kinship.variances(self.heritability)[:, None] ** -0.5
            M = self.kinship.unrotate(self.kinship.rotate(M) * scale)
        return M * self.weights[:, None]

    def residuals(self, block: NDArray[Any], missing: int | None) -> tuple[Floats, Floats]:
        """Columns of length 1 or 0, and the lengths that they had. A gap gets its column's mean."""
        values = as_floats(block, missing)
        gaps = np.isnan(values)
        means = observed_mean(values) if gaps.any() else values.mean(axis=0)
        values -= means
        values[gaps] = 0.0
        values = self.whiten(values)
        whole = squares(values) + _EXPLAINED * len(values) * means**2
        values = without(self.basis, values)
        left = squares(values)
        lengths = np.sqrt(np.where(left > _EXPLAINED * whole, left, 0))
        return values / np.where(lengths > 0, lengths, np.inf), lengths


def sample_weights(basis: Floats, sums: Floats, seen: Indices, products: Floats) -> Floats:
    """One over each sample's deviation in the typical voxel, from ``sums`` of squared residuals
    over ``seen`` voxels, and the ``products`` of the first samples.

    Variances shrink to their mean by as much as chance explains: a square varies twice as much as
    a product of two samples.
    """
    free, weights = 1 - squares(basis.T), np.ones(len(basis))
    known = (free > 1e-6) & (sums > 0) & (seen > 0)
    if known.sum() < 3:
        return weights
    variances = sums[known] / (free * seen)[known]
    variances /= variances.mean()
    first = basis[:COMPARED]
    products = products * free.sum() / sums.sum() + first @ first.T
    chance = 2 * np.mean(np.square(products[np.triu_indices(len(first), 1)]))
    trust = 1 - chance / max(variances.var(), chance, 1e-12)
    # A blank image, whose residuals are near 0, must not outweigh the others.
    weights[known] = np.maximum(1 + trust * (variances - 1), np.median(variances) / 4) ** -0.5
    return weights


@dataclass(frozen=True)
class Bands:
    """The kinship's eigenvectors, in bands whose eigenvalues are within a factor of two.

    What relatives share may be larger or smoother in some voxels than one heritability allows for,
    so images are exchangeable only within a band: between families, say, or within them. A permuted
    predictor is therefore given the share of each band that the real one has.
    """

    kinship: Kinship
    band: Indices  # of each eigenvector
    rows: Indices  # the eigenvectors that the null uses

    @classmethod
    def of(cls, kinship: Kinship, most: int) -> Self:
        """Up to ``most`` rows, with a small band whole and equally many of each large one."""
        octaves = np.round(np.log2(np.maximum(kinship.values, 1 / 16)))
        band = np.unique(octaves, return_inverse=True)[1]
        order = np.random.default_rng(0).permutation(len(band))
        places = np.empty(len(band), dtype=np.intp)
        for each in range(band.max() + 1):
            members = order[band[order] == each]
            places[members] = np.arange(len(members))
        return cls(kinship, band, np.sort(np.argsort(places, kind="stable")[:most]))

    def shares(self, x: Floats) -> Floats:
        """Columns × bands: a unit vector's sum of squares in each, over that of a random one."""
        members = self.band[:, None] == np.arange(self.band.max() + 1)
        return np.square(self.kinship.rotate(x)).T @ members / members.mean(axis=0)

    def coloured(self, permuted: Floats, shares: Floats) -> Floats:
        """Columns with the ``shares`` of their rows."""
        if not self.band.any():
            return permuted
        return self.kinship.unrotate(self.kinship.rotate(permuted) * np.sqrt(shares.T)[self.band])

    def reduced(self, x: Floats) -> Floats:
        """Columns along ``rows``, each band as long as it was."""
        scale = np.sqrt(np.bincount(self.band)[self.band[self.rows]])
        scale /= np.sqrt(np.bincount(self.band[self.rows])[self.band[self.rows]])
        return self.kinship.rotate(x)[self.rows] * scale[:, None]
