"""A problem and its folds, on the route that its shape calls for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core import products
from dppflow.core.arrays import Floats, Indices
from dppflow.core.candidates import NullErrors
from dppflow.core.columns import Cleaner
from dppflow.core.copies import CopyNoise
from dppflow.core.estimate import Estimate
from dppflow.core.factors import canonical_factors
from dppflow.core.folds import Fold, make_fold
from dppflow.core.imputation import Auxiliaries
from dppflow.core.solver.solve import Solution
from dppflow.io.problem import Problem
from dppflow.routes import predictors, tall
from dppflow.routes.predictors import HeldPredictors, Predictors
from dppflow.routes.preprocessing import (
    check_freedom,
    missing_value_notes,
    naming_bad_cells,
    split_terms,
    unpenalised_terms,
    without_empty_samples,
)
from dppflow.routes.responses import Responses
from dppflow.routes.rows import RowSource
from dppflow.routes.splits import Splits
from dppflow.routes.streamed import StreamedResponses
from dppflow.routes.working_set import StreamedPredictors
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Parts

Support = tuple[Indices, Indices]  # of predictors, and of responses

_ALWAYS_COMPRESSED = 2**14  # samples
_ALL = slice(None)


@dataclass(frozen=True)
class Preprocessing:
    """How the data are to be readied."""

    intercept: bool
    standardize: bool
    seed: int
    products: tuple[str, ...] = ("given",)  # which Y Yᵀ the first pass forms
    may_compress: bool = True  # false for a method that needs the samples themselves
    auxiliaries: Auxiliaries | None = None  # from X, to impute Y with


@dataclass(frozen=True)
class FoldedData:
    """X and Y in every fold. The last fold, ``full``, trains on all the samples."""

    reader: Runner  # for passes over the problem's own tables
    runner: Runner  # for work on what X and Y give
    problem: Problem  # without its empty samples
    preprocessing: Preprocessing
    X: Predictors
    Y: Responses
    p: int  # constant columns do not count, here and in m
    m: int

    @property
    def folds(self) -> Sequence[Fold]:
        return self.Y.folds

    @property
    def full(self) -> int:
        return len(self.folds) - 1

    @property
    def validation(self) -> range:
        return range(self.full)

    def notes(self) -> list[str]:
        """What was left out, and what was imputed."""
        counts = self.X.moments.n_missing, self.Y.survey.moments.n_missing
        return [*self.problem.notes, *missing_value_notes(self.problem, *counts)]

    def rank_limit(self, fold: int) -> int:
        return min(self.folds[fold].n_free, self.p, self.m)

    def null_errors(self, standardised: bool) -> NullErrors:
        """Held-out errors in the given units, or with every response scaled to variance one."""
        cells = max(self.m, 1) * np.array([float(fold.n_test) for fold in self.folds[:-1]])
        return NullErrors(self.Y.survey.null_errors[int(standardised)], cells)

    def independent_copies(self, sigma: float) -> list[Responses]:
        """Four copies of Y, each with noise of standard deviation 2σ."""
        assert isinstance(self.Y, StreamedResponses), "compressed rows cannot be copied"
        return [self.Y.with_noise(CopyNoise(self.preprocessing.seed, sigma, i)) for i in range(4)]

    def imputed_from(self, estimate: Estimate) -> "FoldedData | None":
        """All the samples, with Y imputed from the predictors of a first fit too.

        A fit to these rests on each response's observed samples, so it is not biased where
        missingness depends on X. The folds cannot have them: X would leak into held-out values.
        None if there is nothing to impute, or nothing to impute from.
        """
        moments = self.Y.survey.moments
        if not (estimate.B.size and moments.n_missing[moments.varying].any()):
            return None
        auxiliaries = Auxiliaries.of(estimate, self.folds[-1].n_free)
        how = replace(self.preprocessing, auxiliaries=auxiliaries)
        return open_data(self.reader, self.problem, Splits(), how)

    def support(self, fold: int, solution: Solution, responses: Indices) -> Support:
        if not (len(solution.rows) and len(responses)):
            return responses[:0], responses[:0]
        return np.sort(self.X.columns(fold, solution.rows)), responses

    def weights(self, solution: Solution) -> Floats:
        """B in the units of X, from a solution on all the samples."""
        B = np.zeros((self.problem.X.shape[1], solution.values.shape[1]))
        B[self.X.columns(self.full, solution.rows)] = solution.values
        return B / self.X.moments.sd[:, None] if self.preprocessing.standardize else B

    def estimate(
        self,
        B: Floats,
        scores: Floats,
        V: Floats,
        *,
        sigma: float,
        lam: float,
        response_scale: Floats | None = None,
        responses: Indices | slice = _ALL,
        rank: int | None = None,
    ) -> Estimate:
        """The fit to all the samples, from B, X B, and V in units of ``response_scale``.

        V has a row for each of ``responses``, in order. The others' loadings are zero.
        Components beyond ``rank`` are dropped.
        """
        of_X, of_Y, n = self.X.moments, self.Y.survey.moments, self.folds[-1].n_train
        B, V, norms = (each[..., :rank] for each in canonical_factors(B, V, scores))
        if response_scale is None:
            response_scale = np.ones(len(of_Y.squares))
        V *= response_scale[responses, None]
        intercept, effects = self._offsets(B, V, responses)
        if responses is not _ALL:
            V, some = np.zeros((len(intercept), V.shape[1])), V
            V[responses] = some
        strength = norms / np.sqrt(n)
        return Estimate(
            B, V, strength, intercept, effects, of_X.mean, of_X.sd, response_scale, n, sigma, lam
        )

    def _offsets(self, B: Floats, V: Floats, responses: Indices | slice) -> tuple[Floats, Floats]:
        """The intercepts, and the covariates' effects."""
        of_Y = self.Y.survey.moments
        terms = of_Y.terms.copy()
        terms[:, responses] -= (self.X.moments.terms @ B) @ V.T
        intercept, effects = split_terms(self.problem, terms, self.preprocessing.intercept)
        intercept[of_Y.n_missing == of_Y.n] = np.nan
        return intercept, effects.copy()

    def empty_estimate(self, sigma: float, lam: float) -> Estimate:
        B, V = (np.zeros((table.shape[1], 0)) for table in (self.problem.X, self.problem.Y))
        return self.estimate(B, B[:0], V, sigma=sigma, lam=lam)


def is_tall(n: int, p: int, m: int, q: int) -> bool:
    """Whether to compress the rows: it is exact, and beats the other routes at these shapes."""
    if q + p + m > tall.WIDEST or n <= products.LARGEST_GRAM:
        return False
    large_X = n * p > predictors.LARGEST_HELD
    return n >= _ALWAYS_COMPRESSED or large_X or products.choose_form(n, m) == "nystrom"


def open_data(runner: Runner, problem: Problem, splits: Splits, how: Preprocessing) -> FoldedData:
    """Make the first passes over X and Y. They also find the empty samples, at no further cost."""
    (n, p), m = problem.X.shape, problem.Y.shape[1]
    X: Predictors
    Y: Responses
    if how.may_compress and is_tall(n, p, m, problem.covariates.shape[1] + how.intercept):
        problem, worker, X, Y = _compressed(runner, problem, splits, how)
    else:
        problem, Y = open_responses(runner, problem, splits, how)
        held = problem.X.shape[0] * p <= predictors.LARGEST_HELD
        read = HeldPredictors.read if held else StreamedPredictors
        with naming_bad_cells(problem):
            worker, X = runner, read(runner, problem.X, Y.folds, how.standardize)
    varying = len(X.moments.varying), len(Y.survey.moments.varying)
    return FoldedData(runner, worker, problem, how, X, Y, *varying)


def open_responses(
    runner: Runner, problem: Problem, splits: Splits, how: Preprocessing
) -> tuple[Problem, StreamedResponses]:
    """The problem without its empty samples, and Y with a row for each of the others."""
    (n, m), count = problem.Y.shape, len(splits.pairs) + 1
    # What a task needs whatever the data hold: sums by response, and directions by sample.
    runner.require(8 * m * (count + 4), f"Summing {m:,} responses over {count} training sets")
    runner.require(
        24 * n * products.SKETCH_WIDTH * count, f"Fitting {n:,} samples in {count} training sets"
    )
    Z = unpenalised_terms(problem, how.intercept)
    folds = [make_fold(Z, how.intercept, *split) for split in splits.with_full(n)]
    for fold in folds:
        check_freedom(fold)
    with naming_bad_cells(problem):
        Y = StreamedResponses(runner, problem.Y, folds, how.seed, how.products)
    if Y.empty_samples.any():
        problem = without_empty_samples(problem, Y.empty_samples)
        return open_responses(runner, problem, splits.without(Y.empty_samples, problem), how)
    if Y.survey.moments.n_missing.any():
        known = np.zeros((n, 0))
        if how.auxiliaries is not None:
            given = Cleaner("X", folds[-1], problem.X.missing), runner.share(how.auxiliaries)
            only = np.diff(how.auxiliaries.weights.indptr) > 0
            totals = runner.sweep_columns("Imputing", problem.X.values, _known, *given, only=only)
            known = totals["known"]
        Y.impute(known)
    return problem, Y


def _known(
    block: NDArray[Any], columns: slice, cleaner: Cleaner, auxiliaries: Auxiliaries
) -> Parts:
    yield (
        "known",
        auxiliaries(cleaner(block, np.arange(columns.start, columns.stop)).values, columns),
    )


def _compressed(
    runner: Runner, problem: Problem, splits: Splits, how: Preprocessing
) -> tuple[Problem, Runner, Predictors, Responses]:
    Z, n = unpenalised_terms(problem, how.intercept), problem.X.shape[0]
    pairs = splits.with_full(n)
    tall.require_memory(runner, Z.shape[1] + problem.X.shape[1] + problem.Y.shape[1], n, pairs)
    with naming_bad_cells(problem):
        source = RowSource(runner, problem)
    if source.empty_samples.any():
        problem = without_empty_samples(problem, source.empty_samples)
        return _compressed(runner, problem, splits.without(source.empty_samples, problem), how)
    full = make_fold(Z, how.intercept, *pairs[-1])
    cleaner = source.cleaner(Z, full, how.intercept, how.auxiliaries)
    worker, X, Y = tall.compress(source, cleaner, pairs, how.standardize)
    for fold in Y.folds:
        check_freedom(fold)
    return problem, worker, X, Y
