"""Gaps in Y, filled from the covariates and from the same sample's other responses."""

from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats, observed_mean
from dppflow.core.folds import Fold

MOST_SCORES = 20
_SCORE_RIDGE = 0.02  # beside scores of unit norm; steadies responses with few observations
_TERM_RIDGE = 1e-9


def reweighed(residual: Floats, observed: Floats) -> tuple[Floats, Floats]:
    """Residuals of a filling (NaN at gaps) over the share observed, and the squares this adds.

    A filling cannot know the part of a response that only X explains. This makes up for that, so
    that coefficients are not biased towards zero when values are missing at random.
    """
    residual = np.nan_to_num(residual)
    weight = 1 / np.where(observed > 0, observed, 1.0)
    return residual * weight, np.square(residual).sum(axis=0) * weight * (weight - 1)


@dataclass(frozen=True)
class Completion:
    """Regresses each response, on its observed rows, on Z and on Y's leading sample scores.

    ``scores`` and ``values`` are the leading singular vectors and values of Y, with its gaps
    filled by means, Z taken off, and unit variances.
    """

    everyone: Fold
    scores: Floats
    values: Floats

    def fill(self, Y: Floats) -> tuple[Floats, Floats]:
        """Y without gaps, and the sum of squares that reweighing added to each column."""
        step = max(2**20 // max(self.scores.size + self.everyone.basis.size, 1), 1)
        fitted = np.hstack([self._fit(Y[:, j : j + step]) for j in range(0, Y.shape[1], step)])
        residual, added = reweighed(Y - fitted, 1 - np.isnan(Y).mean(axis=0))
        return fitted + residual, added

    def _regressors(self, Y: Floats) -> Floats:
        """For each response, Z and the scores without its own share, which would echo its gaps."""
        own = self.everyone.adjust(np.where(np.isnan(Y), observed_mean(Y), Y)).T
        deviation = np.sqrt(np.square(own).mean(axis=1, keepdims=True))
        own = np.divide(own, deviation, out=np.zeros_like(own), where=deviation > 0)
        scores = self.scores - own[:, :, None] * (own @ self.scores / self.values**2)[:, None, :]
        terms = np.broadcast_to(self.everyone.basis, (len(own), *self.everyone.basis.shape))
        return np.concatenate([terms, scores], axis=2)

    def _fit(self, Y: Floats) -> Floats:
        regressors, seen = self._regressors(Y), ~np.isnan(Y).T[:, :, None]
        counts = self.everyone.basis.shape[1], len(self.values)
        on_seen = (regressors * seen).swapaxes(1, 2)
        ridge = np.diag(np.repeat([_TERM_RIDGE, _SCORE_RIDGE], counts))
        inverse = np.linalg.inv(on_seen @ regressors + ridge)
        shrinking = np.repeat([0.0, _SCORE_RIDGE], counts)[:, None]
        known = np.nan_to_num(Y.T)[:, :, None]
        coefficients = np.zeros((Y.shape[1], sum(counts), 1))
        # Refinement undoes the tiny ridge on Z, which a large offset would magnify.
        for _ in range(3):
            slope = on_seen @ (known - regressors @ coefficients) - coefficients * shrinking
            coefficients += inverse @ slope
        return (regressors @ coefficients)[:, :, 0].T
