"""Gaps in Y, filled from the covariates and from the same sample's other responses."""

from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats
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
    """Regresses each response, on its observed rows, on Z and on Y's leading sample scores."""

    regressors: Floats
    ridge: Floats

    @classmethod
    def from_scores(cls, everyone: Fold, scores: Floats) -> "Completion":
        ridge = np.repeat([_TERM_RIDGE, _SCORE_RIDGE], [everyone.basis.shape[1], scores.shape[1]])
        return cls(np.hstack([everyone.basis, scores]), ridge)

    def fill(self, Y: Floats) -> tuple[Floats, Floats]:
        """Y without gaps, and the sum of squares that reweighing added to each column."""
        step = max(2**20 // max(len(self.ridge), 1) ** 2, 1)
        fitted = np.hstack([self._fit(Y[:, j : j + step]) for j in range(0, Y.shape[1], step)])
        residual, added = reweighed(Y - fitted, 1 - np.isnan(Y).mean(axis=0))
        return fitted + residual, added

    def _fit(self, Y: Floats) -> Floats:
        seen = ~np.isnan(Y)
        width = len(self.ridge)
        grams = np.empty((Y.shape[1], width, width))
        weights = seen.T.astype(np.float64)
        for k in range(width):
            grams[:, k] = weights @ (self.regressors * self.regressors[:, [k]])
        inverse = np.linalg.inv(grams + np.diag(self.ridge))
        shrinking = self.ridge * (self.ridge > _TERM_RIDGE)
        coefficients = np.zeros((Y.shape[1], width))
        # Refinement undoes the tiny ridge on Z, which a large offset would magnify.
        for _ in range(3):
            residual = np.where(seen, Y - self.regressors @ coefficients.T, 0.0)
            slope = residual.T @ self.regressors - coefficients * shrinking
            coefficients += (inverse @ slope[..., None])[..., 0]
        return self.regressors @ coefficients.T
