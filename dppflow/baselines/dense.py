"""The frame round a method that needs X and Y whole, centred and complete."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from dppflow.core.arrays import Floats
from dppflow.core.columns import standardized
from dppflow.core.estimate import Estimate
from dppflow.core.spectrum import noise_and_rank
from dppflow.errors import DataError
from dppflow.estimators import options
from dppflow.estimators.base import FactoredRegressor
from dppflow.io.problem import Problem, read_problem
from dppflow.methods import diagnosis
from dppflow.routes.data import FoldedData, Preprocessing, open_data
from dppflow.routes.splits import Splits
from dppflow.runners.resources import size_text
from dppflow.runners.serial import Runner

Factorization = tuple[Floats, Floats, Sequence[str]]

_ROUNDING = 1e-11  # a sum this much smaller than its terms is zero
_WORKING_COPIES = 6  # of X and Y, counting those that an SVD makes


class DenseRegressor(FactoredRegressor):
    """Base of the rival methods. A subclass supplies ``_factorize``.

    The data are preprocessed as for ``DPP``: missing values are imputed, and the intercept and the
    covariates are regressed out of X and Y before the method sees them.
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
            options.whole("rank", self.rank)

    def fit(self, X: Any, y: Any, *, covariates: Any = None, join: str = "exact") -> Self:
        """Fit the model. X, y, ``covariates`` and ``join`` are as in ``DPP.fit``."""
        self._check_options()
        problem = read_problem(X, y, covariates=covariates, join=join)
        runner = Runner()
        if shortage := memory_shortage(problem, type(self).__name__, runner.memory):
            raise DataError(shortage)
        X, Y = (replace(each, values=np.asarray(each.values)) for each in (problem.X, problem.Y))
        how = Preprocessing(bool(self.fit_intercept), bool(self.standardize), 0, (), False)
        data = open_data(runner, replace(problem, X=X, Y=Y), Splits(), how)
        if empty := diagnosis.unfitted(data):
            estimate, notes = replace(empty.estimate, sigma=np.nan, lam=np.nan), empty.notes
        else:
            estimate, notes = self._fit(data)
            if imputed := data.imputed_from(estimate):
                estimate, notes = self._fit(imputed)
        return self._adopt(problem, estimate, notes=data.notes() + notes)

    @property
    def coef_(self) -> Floats:
        """The m × p coefficients, with exact zeros wherever the method's layers have them."""
        coef = super().coef_
        B, V = self.predictor_weights_, self.response_loadings_
        terms = np.outer(np.linalg.norm(V, axis=1), np.linalg.norm(B, axis=1))
        return np.where(np.abs(coef) > _ROUNDING * terms.reshape(coef.shape), coef, 0.0)

    def _own_rank(self, X: Floats, Y: Floats) -> tuple[int, str] | None:
        """The rank by the method's own rule, and that rule's name, if it has one."""
        return None

    def _fit(self, data: FoldedData) -> tuple[Estimate, list[str]]:
        table, fold, varying = data.problem.X, data.folds[-1], data.X.moments.varying
        X = standardized(table.values[:, varying], table.missing, fold, self.standardize)
        Y = data.Y.values(data.Y.given)
        sigma, rank = noise_and_rank(X, Y, fold.n_free)
        rule = "the paper's rule for the rank"
        if self.rank is not None:
            rank = int(self.rank)
        elif own := self._own_rank(X, Y):
            rank, rule = own
        notes = diagnosis.rank_notes(data, rank)
        if not rank:
            notes.append(
                f"The model is empty: no component rises above the noise by {rule}. Give a rank to "
                "fit one all the same."
            )
            return data.empty_estimate(sigma, np.nan), notes
        weights, V, remarks = self._factorize(X, Y, min(rank, data.rank_limit(data.full)))
        B = np.zeros((table.shape[1], weights.shape[1]))
        B[varying] = weights / (data.X.moments.sd[varying, None] if self.standardize else 1.0)
        estimate = data.estimate(B, X @ weights, V, sigma=sigma, lam=np.nan)
        if not estimate.B.shape[1]:
            notes.append(f"The model is empty: {type(self).__name__} kept none of its layers.")
        return estimate, [*notes, *remarks]


def memory_shortage(problem: Problem, what: str, allowed: float) -> str | None:
    """Why ``what`` cannot hold the data in ``allowed`` bytes, if it cannot. Nothing is read."""
    (n, p), m = problem.X.shape, problem.Y.shape[1]
    if (needed := 8 * _WORKING_COPIES * n * (p + m)) <= allowed:
        return None
    return (
        f"{what} works in memory, and needs about {size_text(needed)} for {n:,} samples, {p:,} "
        f"predictors and {m:,} responses; it can have {size_text(allowed)}. Use part of the data, "
        "or fit DPPCV, which streams."
    )
