"""The frame round a method that needs X and Y whole, centred and without gaps."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy.linalg import pinv

from dppflow.core.arrays import Floats, as_floats
from dppflow.core.estimate import Estimate
from dppflow.core.factors import canonical_factors
from dppflow.core.spectrum import noise_and_rank
from dppflow.errors import DataError
from dppflow.estimators.base import FactoredRegressor
from dppflow.io.problem import Problem, read_problem
from dppflow.io.table import Table

Factorization = tuple[Floats, Floats, Sequence[str]]

_ROUNDING = 1e-11  # a sum this much smaller than its terms is zero
_WORKING_COPIES = 6  # of X and Y, counting those that an SVD makes


class DenseRegressor(FactoredRegressor):
    """Base of the rival methods. A subclass supplies ``_factorize``.

    Gaps are filled with column means. The intercept and the covariates are regressed out of X
    and Y before the method sees them, and so are not penalised.
    """

    def __init__(
        self, rank: int | None = None, *, fit_intercept: bool = True, standardize: bool = True
    ) -> None:
        self.rank = rank
        self.fit_intercept = fit_intercept
        self.standardize = standardize

    def _factorize(self, X: Floats, Y: Floats, rank: int) -> Factorization:
        """Return B and V with ``Y ≈ X @ B @ V.T``, and any warnings for the user.

        X has no column of zeros, Y is not all zero, and ``rank`` is from 1 to the most that the
        shapes allow. B and V may have fewer columns than that.
        """
        raise NotImplementedError

    def _check_options(self) -> None:
        """Refuse bad options before any data are read. Subclasses add their own."""
        if self.rank is not None:
            check_count("rank", self.rank)

    def fit(self, X: Any, y: Any, *, covariates: Any = None, join: str = "exact") -> Self:
        """Fit the model. X, y, ``covariates`` and ``join`` are as in ``DPP.fit``."""
        self._check_options()
        problem = read_problem(X, y, covariates=covariates, join=join)
        check_memory(problem, type(self).__name__)
        estimate, notes = self._estimate_from(problem)
        return self._adopt(problem, estimate, notes=notes)

    @property
    def coef_(self) -> Floats:
        """The m × p coefficients, with exact zeros wherever the method's layers have them."""
        coef = super().coef_
        B, V = self.predictor_weights_, self.response_loadings_
        terms = np.outer(np.linalg.norm(V, axis=1), np.linalg.norm(B, axis=1))
        return np.where(np.abs(coef) > _ROUNDING * terms.reshape(coef.shape), coef, 0.0)

    def _estimate_from(self, problem: Problem) -> tuple[Estimate, list[str]]:
        X, Y, covariates, notes = _complete_samples(problem)
        n = len(X)
        nuisance = _Nuisance.of(covariates, self.fit_intercept)
        if n <= nuisance.rank:
            raise DataError(
                f"{n} sample(s) leave nothing to fit: the intercept and covariates take up "
                f"{nuisance.rank}. Give more samples."
            )
        X_free, Y_free = nuisance.residuals(X), nuisance.residuals(Y)
        varying = X_free.any(axis=0)
        deviations = np.where(varying, np.linalg.norm(X_free, axis=0) / np.sqrt(n), 1.0)
        scale = deviations if self.standardize else np.ones_like(deviations)
        X_free = (X_free / scale)[:, varying]

        sigma, rank = self._noise_and_rank(X_free, Y_free, n - nuisance.rank, notes)
        weights, V = np.zeros((X_free.shape[1], 0)), np.zeros((Y.shape[1], 0))
        if rank:
            weights, V, remarks = self._factorize(X_free, Y_free, rank)
            notes += remarks
        weights, V, norms = canonical_factors(weights, V, X_free @ weights)
        if rank and not len(norms):
            notes.append(f"The model is empty: {type(self).__name__} kept none of its layers.")

        B = np.zeros((X.shape[1], len(norms)))
        B[varying] = weights / scale[varying, None]
        intercept, covariate_coef = nuisance.coefficients(Y - X @ B @ V.T)
        estimate = Estimate(
            B=B,
            V=V,
            strength=norms / np.sqrt(n),
            intercept=intercept,
            covariate_coef=covariate_coef,
            predictor_mean=X.mean(axis=0),
            predictor_scale=deviations,
            response_scale=np.ones(Y.shape[1]),
            n_samples=n,
            sigma=sigma,
            lam=np.nan,
        )
        return estimate, notes

    def _noise_and_rank(
        self, X: Floats, Y: Floats, n_free: int, notes: list[str]
    ) -> tuple[float, int]:
        if not (X.any() and Y.any()):
            notes.append(f"The model is empty: nothing in {'Y' if X.any() else 'X'} varies.")
            return np.nan, 0
        sigma, rank = noise_and_rank(X, Y, n_free)
        most = min(n_free, X.shape[1], Y.shape[1])
        if self.rank is None:
            if not rank:
                notes.append(
                    "The model is empty: no component rises above the noise by the paper's rule "
                    "for the rank. Give a rank to fit one all the same."
                )
            return sigma, min(rank, most)
        if self.rank > most:
            notes.append(f"The rank was lowered from {self.rank} to {most}, the most possible.")
        return sigma, min(int(self.rank), most)


@dataclass(frozen=True)
class _Nuisance:
    """Least squares on the intercept and the covariates."""

    centred: bool
    means: Floats
    covariates: Floats
    inverse: Floats
    rank: int

    @classmethod
    def of(cls, covariates: Floats, centred: bool) -> "_Nuisance":
        means = covariates.mean(axis=0) * centred
        free = _without_rounding(covariates - means, covariates)
        norms = np.where(free.any(axis=0), np.linalg.norm(free, axis=0), 1.0)
        inverse, rank = pinv(free / norms, rtol=1e-9, return_rank=True)
        return cls(centred, means, free, inverse / norms[:, None], int(rank) + bool(centred))

    def residuals(self, values: Floats) -> Floats:
        free = values - values.mean(axis=0) * self.centred
        return _without_rounding(free - self.covariates @ (self.inverse @ free), values)

    def coefficients(self, values: Floats) -> tuple[Floats, Floats]:
        means = values.mean(axis=0) * self.centred
        slopes = (self.inverse @ (values - means)).T
        return means - slopes @ self.means, slopes


def _without_rounding(residuals: Floats, values: Floats) -> Floats:
    """Zero the columns of which only rounding error is left."""
    left = np.linalg.norm(residuals, axis=0) > 1e-13 * np.linalg.norm(values, axis=0)
    return residuals * left


def check_count(name: str, value: Any) -> None:
    """Refuse an option that is not a whole number from 1."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise DataError(f"{name} must be a whole number, at least 1, not {value!r}.")


def check_memory(problem: Problem, what: str, allowed: float = np.inf) -> None:
    """Refuse data that ``what`` cannot hold on this machine or in ``allowed`` bytes, unread."""
    (n, p), m = problem.X.shape, problem.Y.shape[1]
    needed = 8 * _WORKING_COPIES * n * (p + m)
    if needed > 2**28:  # or else not worth the import
        from distributed.system import memory_limit

        allowed = min(allowed, memory_limit())
    if needed > allowed:
        raise DataError(
            f"{what} works in memory, and needs about {needed / 1e9:,.1f} GB for {n:,} samples, "
            f"{p:,} predictors and {m:,} responses; it can have {allowed / 1e9:,.1f} GB. "
            "Use part of the data, or fit DPPCV, which streams."
        )


def load_values(table: Table) -> Floats:
    """A table in memory as float64, with NaN for its gaps."""
    values = as_floats(np.asarray(table.values), table.missing)
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise DataError(
            f"{table.name} is infinite at {table.describe_cell(row, column)}. "
            "Correct the value, or make it NaN to mark it as missing."
        )
    return values


def _complete_samples(problem: Problem) -> tuple[Floats, Floats, Floats, list[str]]:
    """X, Y and the covariates, without the samples that have no response and without gaps."""
    X, Y, covariates = load_values(problem.X), load_values(problem.Y), problem.covariates
    notes = []
    answered = ~np.isnan(Y).all(axis=1)
    if not answered.any():
        raise DataError(f"{problem.Y.name} has only missing values. Check how it was read.")
    if not answered.all():
        notes.append(f"Dropped {np.sum(~answered):,} sample(s) with no response.")
        X, Y, covariates = X[answered], Y[answered], covariates[answered]
    for table, values in ((problem.X, X), (problem.Y, Y)):
        if count := fill_gaps(values):
            notes.append(f"Filled {count:,} missing value(s) of {table.name} with column means.")
    return X, Y, covariates, notes


def fill_gaps(values: Floats) -> int:
    """Put column means in place of NaN (0 in an empty column), and count the places."""
    gaps = np.isnan(values)
    if gaps.any():
        means = np.nansum(values, axis=0) / np.maximum(np.sum(~gaps, axis=0), 1)
        np.copyto(values, means, where=gaps)
    return int(gaps.sum())
