"""Missing values of Y, imputed by regressing each response on its observed samples.

The regressors are Z, the leading components of the other responses and, once a fit has found them,
the predictors that matter. The observed residuals are divided by the share observed. This is
augmented inverse probability weighting: it leaves coefficients unbiased if values are missing
completely at random, or at random given the regressors.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, hstack

from dppflow.core.arrays import Floats, Mask, observed_mean
from dppflow.core.estimate import Estimate
from dppflow.core.folds import Fold
from dppflow.core.spectrum import count_spikes

_MOST_COMPONENTS = 20  # a response's regression costs the square of this
_MOST_PREDICTORS = 32
_MOST_SCORES = 8
_SAMPLES_EACH = 8  # for a predictor, so that imputed values are not mostly fitted noise
_TERM_RIDGE = 1e-10  # for a level of a covariate in which a response is never observed
_GRAM_CELLS = 2**21


def count_components(values: Floats, n_free: int, m: int, sigma: float | None = None) -> int:
    """How many components to impute from, given the singular values of the standardised Y."""
    return min(count_spikes(values, n_free, m, sigma), min(n_free, m) // 3, _MOST_COMPONENTS)


@dataclass(frozen=True)
class Auxiliaries:
    """Combinations of the predictors to impute from, each of norm one once Z is taken off."""

    weights: csr_array  # p × combinations

    @classmethod
    def of(cls, estimate: Estimate, n_free: int) -> "Auxiliaries":
        """The strongest predictors of a fit and, if it has others too, its leading scores."""
        B, scale, root = estimate.B, estimate.predictor_scale, np.sqrt(estimate.n_samples)
        sizes = np.linalg.norm(B, axis=1) * scale
        count = min(int(np.count_nonzero(sizes)), n_free // _SAMPLES_EACH, _MOST_PREDICTORS)
        rows = np.argsort(-sizes, kind="stable")[:count]
        weights = csr_array((1 / scale[rows], (rows, np.arange(count))), shape=(len(B), count))
        if count < np.count_nonzero(sizes):
            scores = csr_array(B[:, :_MOST_SCORES] / estimate.strength[:_MOST_SCORES])
            weights = hstack([weights, scores], format="csr")
        return cls(weights / root)

    def __call__(self, X: Floats, columns: slice) -> Floats:
        """The part that these columns of X have in each combination."""
        return X @ self.weights[columns]


@dataclass(frozen=True)
class Regressions:
    """Some rows of the regressions of some responses. Sums over sets of rows add up.

    ``Y`` had means in the place of its missing values, and was then adjusted for Z and scaled to
    variance one. A response's own part in the components is left out of its regressors.
    """

    regressors: Floats  # Z's basis first; each has norm one over all the samples
    shares: Floats  # the weight of each response in each of the last regressors, its components
    Y: Floats
    observed: Mask

    def normal_equations(self) -> Floats:
        """For each response, its Gram matrix on the observed rows beside the right-hand side."""
        R, weights = self.regressors, self.observed.T.astype(float)
        shares = np.pad(self.shares, ((0, 0), (R.shape[1] - self.shares.shape[1], 0)))
        system = np.empty((len(weights), R.shape[1], R.shape[1] + 1))
        for index, regressor in enumerate(R.T):
            system[:, index, :-1] = weights @ (R * regressor[:, None])
        known = weights * self.Y.T
        cross = known @ R
        system[:, :, -1] = moment = cross - np.vecdot(known, known)[:, None] * shares
        system[:, :, :-1] -= (
            moment[:, :, None] * shares[:, None] + shares[:, :, None] * cross[:, None]
        )
        return system

    def imputed(self, coefficients: Floats, share_observed: Floats) -> tuple[Floats, Floats]:
        """The completed Y, and the sum of squares that weighting added to each column."""
        own = np.vecdot(
            self.shares, coefficients[:, coefficients.shape[1] - self.shares.shape[1] :]
        )
        fitted = self.regressors @ coefficients.T - self.Y * own
        residual = np.where(self.observed, self.Y - fitted, 0.0)
        weight = 1 / np.where(share_observed > 0, share_observed, 1.0)
        return fitted + residual * weight, np.square(residual).sum(axis=0) * weight * (weight - 1)


def solve_regressions(system: Floats, n_terms: int, n: int) -> Floats:
    """Coefficients, responses × regressors. All but Z's have a prior worth one of the n samples."""
    ridge = np.where(np.arange(system.shape[1]) < n_terms, _TERM_RIDGE, 1 / n)
    return np.linalg.solve(system[:, :, :-1] + np.diag(ridge), system[:, :, -1:])[:, :, 0]


@dataclass(frozen=True)
class Imputation:
    """Completes whole columns of Y.

    ``scores`` and ``values`` are the leading singular vectors and values of the standardised Y.
    ``predictors`` are adjusted for Z, and have norm one.
    """

    full: Fold
    predictors: Floats
    scores: Floats
    values: Floats

    @classmethod
    def from_terms(cls, full: Fold) -> "Imputation":
        """Missing values get the fit to Z alone."""
        none = np.zeros((len(full.basis), 0))
        return cls(full, none, none, np.zeros(0))

    def __call__(self, Y: Floats) -> tuple[Floats, Floats]:
        """The completed columns, and the sum of squares that weighting added to each."""
        regressors = np.hstack([self.full.basis, self.predictors, self.scores])
        step = max(_GRAM_CELLS // max(regressors.shape[1], 1) ** 2, 1)
        parts = [self._complete(regressors, Y[:, j : j + step]) for j in range(0, Y.shape[1], step)]
        completed, added = zip(*parts, strict=True)
        return np.hstack(completed), np.concatenate(added)

    def _complete(self, regressors: Floats, Y: Floats) -> tuple[Floats, Floats]:
        observed = ~np.isnan(Y)
        Y = np.where(observed, Y, observed_mean(Y))
        adjusted = self.full.adjust(Y)
        sd = np.sqrt(np.square(adjusted).mean(axis=0))
        unit = np.divide(adjusted, sd, out=np.zeros_like(adjusted), where=sd > 0)
        shares = unit.T @ self.scores / self.values**2
        rows = Regressions(regressors, shares, unit, observed)
        coefficients = solve_regressions(rows.normal_equations(), self.full.basis.shape[1], len(Y))
        completed, added = rows.imputed(coefficients, observed.mean(axis=0))
        return Y + sd * (completed - unit), added * sd**2
