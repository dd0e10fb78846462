"""The posterior of B in T = X B + unit noise under the refit's prior, by expectation propagation.

Each row's prior is stood in for by a Gaussian *site* N(μ_j, t_j I). As the sites are isotropic,
one matrix K = (I + X diag(t) Xᵀ)⁻¹ serves every component. What the data and the other sites say
of row j, its *cavity*, is N(μ_j + x_jᵀ K (T − X μ) / s_j, 1/s_j − t_j) with s_j = x_jᵀ K x_j.
A step moves each site towards the one that gives the mean and variance of cavity × true prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import logit

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.refit.ep_sweep import sweep_sites
from dppflow.core.refit.gibbs import sample_supports
from dppflow.core.refit.prior import Prior, learn_inclusion

_DAMPING = 0.6  # the share of the way that a step moves the sites
_LARGEST_SLAB = 10.0  # the most that the prior may expect of ‖X B‖², over ‖T‖²
_FEWEST, _MOST = 100, 1000  # rows in the working set
_TIED = 1e-9  # closer scores than this are treated alike, so that column order has no say


@dataclass(frozen=True)
class Regression:
    """The posterior of B on a working set of ``rows``."""

    rows: Indices
    root: Floats  # has the Gram matrix of X[:, rows]
    mean: Floats
    inclusion: Floats
    support: Mask  # a plausible set of non-zero rows
    slab_variance: float
    fitted: Floats  # E[X B]
    freedom: float  # the posterior variance of each column of X B, summed over the samples

    def select(self) -> tuple[Indices, Floats]:
        """The rows to report, and the values on them that best stand for the posterior mean.

        A row is kept if it is more likely non-zero than not. Among correlated predictors none may
        be, though one of them surely is. So further rows come in, the most useful first, while
        they restore more of the fit than a false row would spoil (a unit for each component) times
        the chance that they are false.
        """
        X, mean, inclusion = self.root, self.mean, self.inclusion
        slack = max(self.slab_variance, 1e-300)
        kept: Mask = inclusion > 0.5
        lower = np.linalg.cholesky(np.eye(len(X)) + slack * X[:, kept] @ X[:, kept].T)
        white = lapack.dtrtri(lower, lower=True)[0] @ X
        gram = white.T @ white
        gradient = gram[:, ~kept] @ mean[~kept]
        price = mean.shape[1] * np.maximum(1 - inclusion, 0.5)
        while not kept.all():
            worth = np.square(gradient).sum(axis=1) / (np.diag(gram) + 1 / slack) / price
            worth[kept] = 0.0
            if worth.max() <= 1:
                break
            for row in np.flatnonzero(worth >= worth.max() * (1 - _TIED)):
                column = gram[row] / (gram[row, row] + 1 / slack)
                gradient += np.outer(column, -gradient[row] - mean[row] / slack)
                gram -= np.outer(column, gram[row])
                kept[row] = True
        return self.rows[kept], mean[kept] + slack * gradient[kept]


class WeightPosterior:
    """The sites and the learnt prior. Rows outside the working set are held at zero."""

    def __init__(self, X: Floats, rows: Indices, B: Floats, n_predictors: int) -> None:
        self._X, self._n_predictors = X, n_predictors
        sizes = np.square(B).mean(axis=1)
        self._site_variance = np.full(X.shape[1], 0.01 * sizes.mean())
        self._site_variance[rows] += sizes
        self._site_mean = np.zeros((X.shape[1], B.shape[1]))
        self._expected = float(len(rows))
        self._left_out = 0.0  # the expected number of non-zero rows outside the working set
        resolution = np.eye(B.shape[1]) / np.square(X[:, rows]).sum(axis=0).mean()
        share = min(learn_inclusion(len(rows), n_predictors), 0.5)
        self.prior = Prior.of(share, B.T @ B / len(rows) + resolution)
        self._work_on(rows if X.shape[1] > _FEWEST else np.arange(X.shape[1]))

    def _work_on(self, rows: Indices) -> None:
        self._rows, self._columns = rows, self._X[:, rows]
        self._basis, self._root = None, self._columns
        if len(self._X) > len(rows):
            self._basis, self._root = np.linalg.qr(self._columns)

    def _reach(self) -> float:
        """What the prior expects of a column of X B's sum of squares, per unit of slab variance."""
        return max(self._expected, 1.0) * float(np.square(self._root).sum()) / len(self._rows)

    def _inside(self, M: Floats) -> Floats:
        return M if self._basis is None else self._basis.T @ M

    def _whitener(self) -> Floats:
        """L with Lᵀ L = K, within the span of the working set."""
        scaled = self._root * np.sqrt(self._site_variance[self._rows])
        lower = np.linalg.cholesky(np.eye(len(scaled)) + scaled @ scaled.T)
        return lapack.dtrtri(lower, lower=True)[0]

    def review(self, T: Floats) -> bool:
        """Put the likeliest of all rows in the working set. Did a plausible one come in?"""
        X, rows = self._X, self._rows
        if len(rows) == X.shape[1]:
            return False
        whitener, inside = self._whitener(), self._inside(X)
        residual = T - self._columns @ self._site_mean[rows]
        white = whitener @ inside
        precision = np.einsum("ij,ij->j", white, white)
        gradient = white.T @ (whitener @ self._inside(residual))
        if self._basis is not None:
            beyond = np.einsum("ij,ij->j", X, X) - np.einsum("ij,ij->j", inside, inside)
            beyond[rows] = 0.0
            precision += np.maximum(beyond, 0.0)
            gradient += X.T @ (residual - self._basis @ self._inside(residual))
        outside = np.ones(X.shape[1], dtype=bool)
        outside[rows] = False
        cavity_mean = gradient / precision[:, None] + self._site_mean * ~outside[:, None]
        noise = _cavity_variance(precision, self._site_variance * ~outside)
        posterior = self.prior.observe(cavity_mean, noise)
        size = min(int(np.clip(4 * self._expected, _FEWEST, _MOST)), X.shape[1])
        cut = np.sort(posterior.log_odds)[-size]
        chosen = posterior.log_odds >= cut - _TIED * (1 + abs(cut))
        self._site_mean[outside] = 0.0
        self._site_variance[outside] = 0.01 * self.prior.variances.mean()
        # Rows outside do not compete with each other, so each could claim the same signal.
        self._left_out = float(np.minimum(posterior.inclusion[~chosen], self.prior.inclusion).sum())
        self._work_on(np.flatnonzero(chosen))
        return bool((posterior.inclusion[chosen & outside] > 0.5).any())

    def step(self, T: Floats) -> Regression:
        """Update the sites and the prior."""
        rows, root, axes = self._rows, self._root, self.prior.axes
        site_mean, site_variance = self._site_mean[rows] @ axes, self._site_variance[rows]
        whitener = self._whitener()
        K = whitener.T @ whitener
        dual = (self._inside(T) @ axes - root @ site_mean).T @ K
        cavity_mean, noise = np.empty_like(site_mean), np.empty_like(site_variance)
        prior = (self.prior.variances, logit(self.prior.inclusion))
        sweep_sites(
            root.T.copy(), K, dual, site_mean, site_variance, *prior, _DAMPING, cavity_mean, noise
        )
        self._site_mean[rows], self._site_variance[rows], cavity_mean = (
            site_mean @ axes.T,
            site_variance,
            cavity_mean @ axes.T,
        )
        estimate = (site_mean + site_variance[:, None] * (dual @ root).T) @ axes.T

        for _ in range(2):
            axes, posterior = self.prior.axes, self.prior.observe(cavity_mean, noise)
            count = float(posterior.inclusion.sum())
            self._expected = count + self._left_out
            moment = axes @ posterior.second_moment() @ axes.T / max(count, 1e-12)
            moment /= max(
                np.trace(moment) * self._reach() / (_LARGEST_SLAB * np.square(T).sum()), 1.0
            )
            self.prior = Prior.of(learn_inclusion(self._expected, self._n_predictors), moment)

        slab = float(self.prior.variances.mean())
        fitted, freedom = self._columns @ estimate, float(len(K) - np.trace(K))
        return Regression(
            rows,
            self._root,
            estimate,
            posterior.inclusion,
            posterior.inclusion > 0.5,
            slab,
            fitted,
            freedom,
        )

    def sample(self, T: Floats, before: Regression, seed: Sequence[int]) -> Regression | None:
        """Go on from a fit by sampling. None where that is too costly."""
        rows, root, axes = self._rows, self._root, self.prior.axes
        start = np.isin(rows, before.rows[before.support])
        gradient = root.T @ self._inside(T) @ axes
        found = sample_supports(
            root.T @ root, gradient, self.prior.variances, start, self._n_predictors, seed
        )
        if found is None:
            return None
        if found.inclusion.any():
            moment = axes @ found.moment @ axes.T / found.inclusion.sum()
            self.prior = Prior.of(self.prior.inclusion, moment)
        mean, slab = found.mean @ axes.T, float(self.prior.variances.mean())
        fitted = self._columns @ mean
        return Regression(
            rows, root, mean, found.inclusion, found.last, slab, fitted, found.freedom
        )

    def turn(self, rotation: Floats) -> None:
        """Follow the targets from T to T ``rotation``, which may have fewer columns."""
        self._site_mean = self._site_mean @ rotation
        self.prior = Prior.of(self.prior.inclusion, rotation.T @ self.prior.covariance() @ rotation)

    def widen(self, energies: Floats) -> None:
        """Make room for further components, whose fitted values have these sums of squares."""
        extra = (0, len(energies))
        covariance = np.pad(self.prior.covariance(), extra)
        covariance[-len(energies) :, -len(energies) :] = np.diag(energies / self._reach())
        self._site_mean = np.pad(self._site_mean, ((0, 0), extra))
        self.prior = Prior.of(self.prior.inclusion, covariance)


def _cavity_variance(precision: Floats, site_variance: Floats) -> Floats:
    return np.maximum(1 - site_variance * precision, 1e-12) / precision
