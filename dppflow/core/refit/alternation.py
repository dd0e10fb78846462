"""The refit's steps: B given V, then V and the noise given B."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from dppflow.core.arrays import Floats, Indices
from dppflow.core.refit.ep import Regression, WeightPosterior
from dppflow.core.refit.loadings import LoadingPosterior
from dppflow.core.refit.prior import inverse_root

_DOUBT = 0.03  # the inclusions' variance over their sum, below which sampling adds nothing
_TOLERANCE = 1e-3  # for a step's change in the fit, as a share of the fit's posterior variance


class Alternation:
    """The two halves of the posterior, and what passes between them."""

    fit: Regression
    whitening: Floats  # E[FᵀF]^(−1/2)

    def __init__(
        self,
        X: Floats,
        rows: Indices,
        B: Floats,
        responses: LoadingPosterior,
        n_free: int,
        p: int,
        *,
        wary: bool,
    ) -> None:
        """A ``wary`` start takes all that B leaves of the targets for noise; another, none."""
        self._X, self._responses, self._n_free = X, responses, n_free
        B = B / np.sqrt(responses.noise)
        self._noise = np.eye(B.shape[1])
        if wary:
            self._noise = self._target_noise(responses.targets() - X[:, rows] @ B, 0.0)
        self._predictors = WeightPosterior(X, rows, B @ inverse_root(self._noise), p)
        self._fitted = B[:0]
        self.settled = False

    @property
    def rank(self) -> int:
        return len(self._noise)

    @property
    def shares_noise(self) -> bool:
        return not np.allclose(self._noise, np.eye(self.rank))

    def step(self) -> None:
        T, quiet = self._responses.targets(), inverse_root(self._noise)
        fit = self._predictors.step(T @ quiet)
        if self._fitted.shape == T.shape:
            change = np.square(fit.fitted - self._fitted).sum()
            self.settled = bool(change <= _TOLERANCE * max(fit.freedom, 1.0) * self.rank)
        self._follow(fit, T, quiet)

    def in_doubt(self) -> bool:
        """Whether the fit could be one of several that explain the data."""
        inclusion = self.fit.inclusion
        return bool(inclusion @ (1 - inclusion) > _DOUBT * inclusion.sum())

    def sample(self, seed: Sequence[int]) -> bool:
        """A step with B's posterior found by sampling. Could it be afforded?"""
        T, quiet = self._responses.targets(), inverse_root(self._noise)
        if (fit := self._predictors.sample(T @ quiet, self.fit, seed)) is not None:
            self._follow(fit, T, quiet)
        return fit is not None

    def _follow(self, fit: Regression, T: Floats, quiet: Floats) -> None:
        """Update V and the noise, given B."""
        self.fit = fit
        self.whitening = inverse_root(fit.fitted.T @ fit.fitted + fit.freedom * np.eye(self.rank))
        unit = self._responses.noise
        rotation = self._responses.step(fit.fitted @ self.whitening)
        self._predictors.turn(rotation)
        shrink = unit / self._responses.noise
        residual = (T - fit.fitted @ self._noise @ quiet) * np.sqrt(shrink)
        self._noise *= shrink
        self._noise = rotation.T @ self._target_noise(residual, fit.freedom) @ rotation
        self._fitted = fit.fitted @ rotation

    def _target_noise(self, residual: Floats, freedom: float) -> Floats:
        """The identity, but in directions with more noise than sampling error can explain.

        Noise that the responses share does not average out in the targets, and would otherwise
        pass for signal. The allowance rises steeply but continuously from the edge of what
        independent noise gives, so that the iteration can settle.
        """
        covariance = (residual.T @ residual + freedom * self._noise) / self._n_free
        values, vectors = np.linalg.eigh(covariance)
        edge = (1 + (np.sqrt(self.rank) + 1) / np.sqrt(self._n_free)) ** 2
        values = np.maximum(np.minimum(1 + 2 * (values - edge), values), 1.0)
        return (vectors * values) @ vectors.T

    def grow(self, room: int) -> None:
        likely = self._X[:, self.fit.rows[self.fit.inclusion > 0.5]]
        if 2 * likely.shape[1] > self._n_free:  # so many would explain any shared noise too
            return
        energies = self._responses.grow(likely, self._fitted, room)
        if len(energies):
            self._predictors.widen(energies)
            self._noise = block_diag(self._noise, np.eye(len(energies)))
            self.settled = False

    def review(self) -> bool:
        return self._predictors.review(self._responses.targets() @ inverse_root(self._noise))
