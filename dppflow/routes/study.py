"""A problem and its folds, on the route that its shape calls for."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dppflow.core import products
from dppflow.core.arrays import Floats, Indices
from dppflow.core.estimate import Estimate
from dppflow.core.factors import canonical_factors
from dppflow.core.folds import Fold, make_fold
from dppflow.core.solver.solve import Solution
from dppflow.core.validation import Scoring
from dppflow.errors import DataError
from dppflow.io.problem import Problem
from dppflow.routes import predictors, tall
from dppflow.routes.predictors import HeldPredictors, Predictors
from dppflow.routes.responses import Responses, StreamedResponses
from dppflow.routes.working_set import StreamedPredictors
from dppflow.runners.serial import Runner

Split = tuple[Indices, Indices]
Support = tuple[Indices, Indices]  # of predictors, and of responses

_ALWAYS_COMPRESSED = 2**14  # samples


@dataclass(frozen=True)
class Preparation:
    """How the data are to be readied."""

    intercept: bool
    standardize: bool
    seed: int
    products: tuple[str, ...] = ("given",)  # which Y Yᵀ the first pass forms
    may_compress: bool = True


@dataclass(frozen=True)
class Result:
    estimate: Estimate
    cv_results: dict[str, Any] | None = None


@dataclass(frozen=True)
class Study:
    """The last fold trains on every sample."""

    reader: Runner  # for passes over the problem's own tables
    runner: Runner  # for work on what X and Y give
    problem: Problem
    preparation: Preparation
    folds: Sequence[Fold]
    X: Predictors
    Y: Responses
    p: int  # constant columns do not count, here and in m
    m: int
    notes: list[str] = field(default_factory=list)

    @property
    def everyone(self) -> int:
        return len(self.folds) - 1

    @property
    def validation(self) -> range:
        return range(self.everyone)

    def rank_limit(self, fold: int) -> int:
        return min(self.folds[fold].n_free, self.p, self.m)

    def scoring(self, standardised: bool) -> Scoring:
        """Held-out errors in the given units, or with every response scaled to variance one."""
        cells = max(self.m, 1) * np.array([float(fold.n_test) for fold in self.folds[:-1]])
        return Scoring(self.Y.survey.null_errors[int(standardised)], cells)

    def support(self, fold: int, solution: Solution, V: Floats) -> Support:
        used = V.any(axis=1) & bool(len(solution.rows))
        return np.sort(self.X.columns(fold, solution.rows)), np.flatnonzero(used)

    def estimate(
        self,
        solution: Solution,
        scores: Floats,
        V: Floats,
        *,
        sigma: float,
        lam: float,
        response_scale: Floats | None = None,
    ) -> Estimate:
        """The fit to every sample, given B, X B and V as they were fitted, in the user's units."""
        of_X, of_Y = self.X.moments, self.Y.survey.moments
        n = self.folds[-1].n_train
        B = np.zeros((len(of_X.mean), V.shape[1]))
        B[self.X.columns(self.everyone, solution.rows)] = solution.values
        B, V, norms = canonical_factors(B, V, scores)
        deviation = of_X.deviations
        if self.preparation.standardize:
            B = B / deviation[:, None]
        if response_scale is None:
            response_scale = np.ones(len(V))
        V = V * response_scale[:, None]
        terms = of_Y.terms - (of_X.terms @ B) @ V.T
        intercept = np.zeros(len(V))
        if self.preparation.intercept:
            intercept, terms = (
                terms[0] - self.problem.covariates.mean(axis=0) @ terms[1:],
                terms[1:],
            )
        intercept[of_Y.gaps == n] = np.nan
        strength = norms / np.sqrt(n)
        return Estimate(
            B, V, strength, intercept, terms.T, of_X.mean, deviation, response_scale, n, sigma, lam
        )

    def empty_estimate(self, sigma: float, lam: float) -> Estimate:
        nothing = Solution(np.zeros(0, dtype=np.intp), np.zeros((0, 0)))
        V = np.zeros((self.problem.Y.shape[1], 0))
        return self.estimate(nothing, V[:0], V, sigma=sigma, lam=lam)


def is_tall(n: int, p: int, m: int, q: int) -> bool:
    """Whether to compress the rows: it is exact, and beats the other routes at these shapes."""
    if q + p + m > tall.WIDEST or n <= products.LARGEST_GRAM:
        return False
    large_X = n * p > predictors.LARGEST_HELD
    return n >= _ALWAYS_COMPRESSED or large_X or products.choose_form(n, m) == "probed"


def open_study(
    runner: Runner, problem: Problem, splits: Sequence[Split], preparation: Preparation
) -> Study:
    """Make the first passes over X and Y."""
    (n, p), m = problem.X.shape, problem.Y.shape[1]
    intercept, standardize = preparation.intercept, preparation.standardize
    Z = problem.covariates
    if intercept:
        Z = np.column_stack([np.ones(n), Z - Z.mean(axis=0)])
    splits = [*splits, (np.arange(n), np.arange(0))]
    X: Predictors
    Y: Responses
    reader = runner
    if preparation.may_compress and is_tall(n, p, m, Z.shape[1]):
        folds, X, Y = tall.compress(runner, problem, Z, splits, intercept, standardize)
        runner = Runner()
        _check_freedom(folds)
    else:
        _require_memory(runner, n, m, len(splits))
        folds = [make_fold(Z, intercept, train, test) for train, test in splits]
        _check_freedom(folds)
        Y = StreamedResponses(runner, problem.Y, folds, preparation.seed, preparation.products)
        if n * p <= predictors.LARGEST_HELD:
            X = HeldPredictors.read(runner, problem.X, folds, standardize)
        else:
            X = StreamedPredictors(runner, problem.X, folds, standardize)
    varying = len(X.moments.varying), len(Y.survey.moments.varying)
    return Study(reader, runner, problem, preparation, folds, X, Y, *varying)


def _require_memory(runner: Runner, n: int, m: int, folds: int) -> None:
    """What a task needs whatever the data hold: sums by response, and directions by sample."""
    runner.require(8 * m * (folds + 4), f"Summing {m:,} responses over {folds} training sets")
    runner.require(
        24 * n * products.PROBE_WIDTH * folds, f"Fitting {n:,} samples in {folds} training sets"
    )


def _check_freedom(folds: Sequence[Fold]) -> None:
    for fold in folds:
        if fold.n_free < 1:
            where = " in a training set" if fold.n_test else ""
            raise DataError(
                f"With {fold.n_train} sample{'s' * (fold.n_train != 1)}{where}, the intercept and "
                "covariates leave nothing for X to explain. Use more samples or fewer covariates."
            )
