"""The preprocessing of ``routes.preprocessing``, for X and Y read in blocks of whole rows."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core import spectrum
from dppflow.core.arrays import Floats, Indices, Mask, as_floats
from dppflow.core.columns import check_finite
from dppflow.core.folds import Fold, without_cancelled
from dppflow.core.imputation import Auxiliaries, Regressions, count_components, solve_regressions
from dppflow.io.problem import Problem
from dppflow.routes.survey import inverse_sd
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Parts, Rows, Totals

Pair = Sequence[NDArray[Any]]  # the same rows of X and of Y


@dataclass(frozen=True)
class _RowImputation:
    """What ``core.imputation.Imputation`` learns from whole columns, as maps of single rows."""

    to_basis: Floats
    terms: Floats  # Y's coefficients on Z's basis
    weights: Floats  # scale what they leave to variance one
    shares: Floats  # responses × components
    auxiliaries: Auxiliaries | None
    incomplete: Indices
    share_observed: Floats
    coefficients: Floats | None = None

    def regressions(self, Z: Floats, X: Floats, Y: Floats, observed: Mask) -> Regressions:
        basis = Z @ self.to_basis
        unit = (Y - basis @ self.terms) * self.weights
        known = X[:, :0] if self.auxiliaries is None else self.auxiliaries(X, slice(0, X.shape[1]))
        regressors, own = np.hstack([basis, known, unit @ self.shares]), self.incomplete
        return Regressions(regressors, self.shares[own], unit[:, own], observed[:, own])


@dataclass(frozen=True)
class RowCleaner:
    """Gives rows of [Z X Y] without missing values, and centred if there is an intercept."""

    Z: Floats
    missing: tuple[int | None, int | None]
    mean: Floats
    intercept: bool
    imputation: _RowImputation | None = None

    def __call__(self, pair: Pair, rows: Indices) -> tuple[Floats, Floats]:
        """The rows, and the sum of squares that the imputation's weights added to each response."""
        Z, X, Y, observed = self.with_means(pair, rows)
        added = np.zeros(Y.shape[1])
        if (how := self.imputation) is not None:
            assert how.coefficients is not None
            regressions, sd = how.regressions(Z, X, Y, observed), 1 / how.weights[how.incomplete]
            completed, squares = regressions.imputed(how.coefficients, how.share_observed)
            Y[:, how.incomplete] += sd * (completed - regressions.Y)
            added[how.incomplete] = squares * sd**2
        return np.hstack([Z, X, Y]), added

    def with_means(self, pair: Pair, rows: Indices | slice) -> tuple[Floats, Floats, Floats, Mask]:
        """Z, X and Y with column means for missing values, and where Y was observed."""
        parts = []
        means = np.split(self.mean, [pair[0].shape[1]])
        for block, code, mean in zip(pair, self.missing, means, strict=True):
            values = as_floats(block, code)
            absent = np.isnan(values)
            np.copyto(values, mean, where=absent)
            if self.intercept:
                values -= mean
            parts.append(values)
        return self.Z[rows], parts[0], parts[1], ~absent


class RowSource:
    """Making one takes a pass, for the means of X and Y side by side and their missing values."""

    def __init__(self, runner: Runner, problem: Problem) -> None:
        self.runner, self._matrices = runner, [problem.X.values, problem.Y.values]
        self._missing = problem.X.missing, problem.Y.missing
        self.n, self.p = problem.X.shape
        totals = self.sweep("Reading X and Y", _count, self._missing)
        self.empty_samples: Mask = totals["empty"].joined()
        self.mean: Floats = totals["sums"] / np.maximum(totals["counts"], 1)
        self.n_missing: Indices = self.n - totals["counts"]

    def sweep(
        self, label: str, step: Callable[..., Parts], *args: Any, leave: Collection[Hashable] = ()
    ) -> Totals:
        shared = map(self.runner.share, args)
        return self.runner.sweep_rows(label, self._matrices, step, *shared, leave=leave)

    def cleaner(
        self, Z: Floats, full: Fold, intercept: bool, auxiliaries: Auxiliaries | None
    ) -> RowCleaner:
        """If Y has missing values, learning to impute them takes two passes."""
        cleaner = RowCleaner(Z, self._missing, self.mean, intercept)
        if not (n_missing := self.n_missing[self.p :]).any():
            return cleaner
        totals = self.sweep("Imputing", _multiply_responses, cleaner)
        terms = full.to_basis.T @ totals["terms"]
        gram = totals["gram"] - terms.T @ terms
        squares = without_cancelled(gram.diagonal(), totals["gram"].diagonal())
        weights = inverse_sd(squares, self.n)
        vectors, values = spectrum.gram_basis(gram * weights * weights[:, None])
        count = count_components(values, full.n_free, int(np.count_nonzero(squares)))
        incomplete = np.flatnonzero(n_missing * squares)
        shares, observed = vectors[:, :count] / values[:count], 1 - n_missing[incomplete] / self.n
        how = _RowImputation(
            full.to_basis, terms, weights, shares, auxiliaries, incomplete, observed
        )
        system = self.sweep("Imputing", _normal_equations, cleaner, how)["system"]
        coefficients = solve_regressions(system, Z.shape[1], self.n)
        return replace(cleaner, imputation=replace(how, coefficients=coefficients))


def _count(pair: Pair, rows: slice, missing: tuple[int | None, int | None]) -> Parts:
    sums, counts = [], []
    for block, code, name in zip(pair, missing, "XY", strict=True):
        values = as_floats(block, code)
        check_finite(values, rows.start, np.arange(values.shape[1]), name)
        observed = ~np.isnan(values)
        sums.append(values.sum(axis=0, where=observed))
        counts.append(observed.sum(axis=0))
    yield "sums", np.concatenate(sums)
    yield "counts", np.concatenate(counts)
    yield "empty", Rows([~np.any(observed, axis=1)])


def _multiply_responses(pair: Pair, rows: slice, cleaner: RowCleaner) -> Parts:
    Z, _, Y, _ = cleaner.with_means(pair, rows)
    yield "terms", Z.T @ Y
    yield "gram", Y.T @ Y


def _normal_equations(pair: Pair, rows: slice, cleaner: RowCleaner, how: _RowImputation) -> Parts:
    yield "system", how.regressions(*cleaner.with_means(pair, rows)).normal_equations()
