"""The posterior of V in Y = F Vᵀ + noise under the refit's prior, given that of the scores F."""

import numpy as np

from dppflow.core.arrays import Floats
from dppflow.core.refit.prior import Prior, inverse_root, learn_inclusion
from dppflow.core.spectrum import basis

_QUIETEST = 1e-8  # the least noise variance, as a share of Y's


class LoadingPosterior:
    """The posterior of V, its prior, and the noise variance."""

    prior: Prior  # of V over ``unit``
    unit: float  # the noise's standard deviation, as the last step took it

    def __init__(self, Y: Floats, V: Floats, sigma: float, n_free: int, n_responses: int) -> None:
        self._Y, self._n_free, self._n_responses = Y, n_free, n_responses
        squares = np.einsum("ij,ij->j", Y, Y)
        self._total, self._cells = float(squares.sum()), n_free * np.count_nonzero(squares)
        self._floor = _QUIETEST * self._total / self._cells
        self.noise = max(sigma**2, self._floor)
        self.V = self._weights = V  # E[V], and E[V] E[VᵀV]^(−1/2)
        self.inclusion = V.any(axis=1).astype(float)
        self._prior_inclusion = min(learn_inclusion(self.inclusion.sum(), n_responses), 0.5)

    def targets(self) -> Floats:
        """T, in units of the noise."""
        return self._Y @ self._weights / np.sqrt(self.noise)

    def step(self, scores: Floats) -> Floats:
        """Regress on whitened scores, dropping components that the slab gives no variance.

        Returns the rotation that takes the old targets' coordinates to the new ones'.
        """
        observed = self._Y.T @ scores / np.sqrt(self.noise)
        for _ in range(2):
            moment = (observed.T * self.inclusion) @ observed / max(self.inclusion.sum(), 1e-12)
            prior = Prior.of(self._prior_inclusion, moment - np.eye(len(moment)))
            posterior = prior.observe(observed, np.ones(len(observed)))
            self.inclusion = posterior.inclusion
            self._prior_inclusion = learn_inclusion(self.inclusion.sum(), self._n_responses)
        alive = prior.variances > 0
        mean = posterior.mean()[:, alive]
        second = posterior.second_moment()[np.ix_(alive, alive)]
        self.prior, self.unit = prior, np.sqrt(self.noise)
        self.V = self.unit * mean @ prior.axes[:, alive].T
        explained = 2 * np.sum(observed @ prior.axes[:, alive] * mean) - np.trace(second)
        self.noise = max((self._total - self.noise * explained) / self._cells, self._floor)
        old, self._weights = self._weights, mean @ inverse_root(second)
        left, _, right = np.linalg.svd(old.T @ self._weights, full_matrices=False)
        return left @ right

    def grow(self, X: Floats, fitted: Floats, room: int) -> Floats:
        """Add components that stand clear of the noise in what X could yet explain.

        Only likely responses are looked at. Returns the sums of squares beyond the noise's.
        """
        likely = np.flatnonzero(self.inclusion > 0.5)
        rank = fitted.shape[1]
        if min(X.shape[1], len(likely)) <= rank or room <= 0:
            return np.zeros(0)
        span, used = basis(X)[0], basis(self._weights[likely])[0]
        rest = span.T @ self._Y[:, likely] / np.sqrt(self.noise)
        taken = basis(span.T @ fitted)[0]
        rest -= taken @ (taken.T @ rest)
        rest -= rest @ used @ used.T
        free = np.array([len(rest) - taken.shape[1], len(likely) - used.shape[1]])
        if free.min() <= 0:
            return np.zeros(0)
        directions, values = basis(rest.T)
        count = min(int(np.count_nonzero(values > np.sqrt(free).sum())), room)
        self._weights = np.pad(self._weights, ((0, 0), (0, count)))
        self._weights[likely, self._weights.shape[1] - count :] = directions[:, :count]
        return np.square(values[:count]) - free.sum()
