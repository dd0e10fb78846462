"""Gaps in Y, filled from the covariates and from the same sample's other responses."""

from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats
from dppflow.core.folds import Fold

_SCORE_RIDGE = 0.02  # beside scores of unit norm; steadies responses with few observations
_TERM_RIDGE = 1e-9


@dataclass(frozen=True)
class Filling:
    """What a ``Completion`` learns about each column."""

    coefficients: Floats  # columns × regressors
    observed: Floats  # the share of the column that is there


@dataclass(frozen=True)
class Completion:
    """Regresses each response, on its observed rows, on Z and on Y's leading sample scores."""

    regressors: Floats
    ridge: Floats

    @classmethod
    def from_scores(cls, everyone: Fold, scores: Floats) -> "Completion":
        ridge = np.repeat([_TERM_RIDGE, _SCORE_RIDGE], [everyone.basis.shape[1], scores.shape[1]])
        return cls(np.hstack([everyone.basis, scores]), ridge)

    def learn(self, Y: Floats) -> Filling:
        seen = ~np.isnan(Y)
        width = len(self.ridge)
        grams = np.empty((Y.shape[1], width, width))
        weights = seen.T.astype(np.float64)
        for k in range(width):
            grams[:, k] = weights @ (self.regressors * self.regressors[:, [k]])
        inverse = np.linalg.inv(grams + np.diag(self.ridge))
        known = np.where(seen, Y, 0.0)
        coefficients = (inverse @ (known.T @ self.regressors)[..., None])[..., 0]
        # One refinement undoes the tiny ridge on Z, which a large offset would magnify.
        residual = np.where(seen, known - self.regressors @ coefficients.T, 0.0)
        slope = residual.T @ self.regressors - coefficients * self.ridge * (self.ridge > _TERM_RIDGE)
        return Filling(coefficients + (inverse @ slope[..., None])[..., 0], seen.mean(axis=0))

    def fill(
        self, Y: Floats, filling: Filling, *, reweigh: bool, rows: slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """Y with its gaps filled, and the sum of squares that reweighing added to each column.

        The filling cannot know the part of a response that only X explains. Dividing the observed
        residuals by the share observed makes up for that, so that coefficients are not biased
        towards zero when values are missing at random.
        """
        fitted = self.regressors[rows] @ filling.coefficients.T
        residual = np.nan_to_num(Y - fitted)
        weight = 1 / np.where(reweigh & (filling.observed > 0), filling.observed, 1.0)
        added = np.square(residual).sum(axis=0) * weight * (weight - 1)
        return fitted + residual * weight, added
