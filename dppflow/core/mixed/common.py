"""The noise that all responses have in common: the samples' variances, kinship, hidden factors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats
from dppflow.core.linalg import orthonormal, without
from dppflow.core.mixed.kinship import HERITABILITIES, Kinship
from dppflow.core.mixed.tuning import SAMPLES_PER_TERM


@dataclass(frozen=True)
class Whitening:
    """Makes the samples of a typical response independent, and takes the covariates off."""

    Z: Floats
    scale: Floats  # one over each sample's standard deviation
    kinship: Kinship
    heritabilities: Floats  # their distribution among the responses, over ``HERITABILITIES``
    contexts: Floats | None = None  # between which each response's variance may differ

    @classmethod
    def plain(cls, Z: Floats, kinship: Kinship, contexts: Floats | None = None) -> "Whitening":
        return cls(Z, np.ones(len(Z)), kinship, np.eye(len(HERITABILITIES))[0], contexts)

    def is_near(self, other: "Whitening") -> bool:
        """Whether no sample's or direction's weight differs by a fifth."""
        ratios = np.r_[self.scale / other.scale, (self.gains / other.gains).ravel()]
        return bool(np.abs(np.log(ratios)).max() < 0.2)

    def spares(self, observed: int) -> int:
        """How many hidden factors a response with so many samples can be fitted to."""
        return max(observed - self.basis.shape[1], 0) // (
            1 if observed == len(self.Z) else SAMPLES_PER_TERM
        )

    @cached_property
    def gains(self) -> Floats:
        return self.kinship.variances(self.heritabilities @ HERITABILITIES)[:, None] ** -0.5

    @cached_property
    def basis(self) -> Floats:
        """Of the whitened covariates."""
        return orthonormal(self.kinship.rotate(self.Z * self.scale[:, None]) * self.gains)

    @property
    def freedom(self) -> int:
        return len(self.basis) - self.basis.shape[1]

    def __call__(self, M: NDArray[Any]) -> NDArray[Any]:
        return self.of_scaled(M * self.scale[:, None].astype(M.dtype))

    def of_scaled(self, M: NDArray[Any]) -> NDArray[Any]:
        white = self.kinship.rotate(M) * self.gains.astype(M.dtype)
        return without(self.basis.astype(M.dtype), white)

    def undo(self, white: Floats) -> Floats:
        return self.kinship.unrotate(white / self.gains) / self.scale[:, None]

    def back(self, white: NDArray[Any]) -> NDArray[Any]:
        """The transpose: products with raw markers are then those with whitened ones."""
        gains, scale = (each.astype(white.dtype) for each in (self.gains, self.scale[:, None]))
        return self.kinship.unrotate(white * gains) * scale

    def variance_parts(self, squares: NDArray[Any]) -> Floats:
        """Of the scores along whitened directions, at heritabilities of zero and one."""
        ends = self.kinship.variances(np.array([0.0, 1.0])) * self.gains.T**2
        return np.asarray(ends.astype(squares.dtype) @ squares, dtype=float)


@dataclass(frozen=True)
class CommonNoise:
    whitening: Whitening
    factors: Floats  # samples × factors
    strengths: Floats  # their eigenvalues, among responses of variance one

    @cached_property
    def white_factors(self) -> Floats:
        return np.linalg.qr(self.whitening(self.factors))[0]

    @cached_property
    def basis(self) -> Floats:
        """Of the covariates and then the factors, among the scaled samples."""
        scale = self.whitening.scale[:, None]
        covariates = orthonormal(self.whitening.Z * scale)
        return np.hstack([covariates, np.linalg.qr(without(covariates, self.factors * scale))[0]])

    def given(self, Z: Floats) -> "CommonNoise":
        """With other covariates."""
        return replace(self, whitening=replace(self.whitening, Z=Z))

    def factors_without(self, residual: Floats) -> Floats:
        """What the other responses say of the factors, given the one that helped to make them."""
        white = self.whitening(residual[:, None])
        shares = white.T @ self.white_factors / max(np.square(white).sum(), 1e-300) / self.strengths
        return self.whitening.undo(self.white_factors - white @ shares)


def heritability_distribution(log_likelihoods: Floats) -> Floats:
    """By EM from ``HERITABILITIES`` × responses, with room for one exception."""
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=0))
    flat = np.diff(HERITABILITIES, append=1.0) / 2 + (HERITABILITIES == 0) / 2
    shares = flat
    for _ in range(100):
        counts = shares * (likelihoods @ (1 / (shares @ likelihoods)))
        shares = (counts + flat) / (likelihoods.shape[1] + 1)
    return shares
