"""The refit's prior on the rows of a factor: zero, or with probability π a draw from N(0, Σ)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from dppflow.core.arrays import Floats


@dataclass(frozen=True)
class Posterior:
    """What is known of each row, in the coordinates of the prior's axes."""

    log_odds: Floats
    inclusion: Floats  # the probability that the row is not zero
    slab_mean: Floats  # the mean and variances of the row, if it is not zero
    slab_variance: Floats

    def mean(self) -> Floats:
        return self.inclusion[:, None] * self.slab_mean

    def second_moment(self) -> Floats:
        """E[Mᵀ M], for M the matrix of all the rows."""
        return self.slab_mean.T @ self.mean() + np.diag(self.inclusion @ self.slab_variance)


@dataclass(frozen=True)
class Prior:
    """π, and Σ by its eigenvectors and eigenvalues."""

    inclusion: float
    axes: Floats
    variances: Floats

    @classmethod
    def of(cls, inclusion: float, covariance: Floats) -> "Prior":
        variances, axes = np.linalg.eigh(covariance)
        return cls(inclusion, axes, np.maximum(variances, 0.0))

    def covariance(self) -> Floats:
        return (self.axes * self.variances) @ self.axes.T

    def observe(self, observed: Floats, noise: Floats) -> Posterior:
        """The posterior of rows ``observed`` through noise, which has a variance for each row."""
        observed, noise = observed @ self.axes, noise[:, None]
        ratio = self.variances / noise
        kept = ratio / (1 + ratio)
        mean = kept * observed
        log_odds = 0.5 * (mean * observed / noise - np.log1p(ratio)).sum(axis=1) + logit(
            self.inclusion
        )
        return Posterior(log_odds, expit(log_odds), mean, kept * noise)


def learn_inclusion(expected: float, total: int) -> float:
    """π by Laplace's rule, from the expected number of non-zero rows among ``total``."""
    return (expected + 1) / (total + 2)


def inverse_root(moment: Floats) -> Floats:
    """The symmetric matrix that whitens a second moment given in units of the noise."""
    values, vectors = np.linalg.eigh(moment)
    return (vectors / np.sqrt(np.maximum(values, 1e-12))) @ vectors.T
