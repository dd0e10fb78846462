"""Regressions on an X too large to hold.

Each fold solves on a working set of columns. One pass over X then checks the optimality
conditions of every fold and penalty, and brings back the columns that break them most.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core import products, spectrum
from dppflow.core.arrays import Floats, Indices, Mask, as_floats
from dppflow.core.columns import Cleaner, standardized
from dppflow.core.folds import Fold, FoldSums
from dppflow.core.products import Product
from dppflow.core.regression import (
    FoldDesign,
    Path,
    PathFit,
    Solver,
    fold_design,
    held_out_gains,
    solve_path,
)
from dppflow.core.solver.solve import Solution
from dppflow.io.table import Table
from dppflow.routes.predictors import design_span, principal_scores, survey_predictors
from dppflow.routes.responses import Responses
from dppflow.runners.serial import Handle, Runner
from dppflow.runners.totals import Best, Parts, Rows, Totals

_NEARLY = 0.8  # a column whose gradient is this share of λ is worth fetching
_GROWTH = 16  # the most that a kept working set may hold, in batches; it doubles on the way
_SPAN_RANK = 16
_BATCH_CELLS = 2**22  # that a pass may add to one working set
_WIDENING_CELLS = 2**20  # the same, where the working set is to stay in memory
_BATCH_LIMITS = (64, 2048)  # columns
_WORTHWHILE_CELLS = 2**23  # the largest design to build for a penalty that is past the best


@dataclass(frozen=True)
class _Check:
    fold: Fold
    residuals: Floats  # (rank of every regression) × all rows, each over its penalty
    starts: Indices  # where each regression's rows begin
    held: Mask
    least: float


class StreamedPredictors:
    """Each fold's design holds its working set."""

    def __init__(self, runner: Runner, X: Table, folds: Sequence[Fold], standardize: bool) -> None:
        self._runner, self._X, self._folds, self._standardize = runner, X, folds, standardize
        self._n = X.shape[0]
        self._batch = int(np.clip(_BATCH_CELLS // self._n, *_BATCH_LIMITS))
        small = self._n <= products.LARGEST_GRAM
        self.moments, gram = survey_predictors(runner, X, folds[-1], gram=small)
        self._gram = None if gram is None else runner.share(Product(gram, is_gram=True))
        self._kept_batch = int(np.clip(_WIDENING_CELLS // self._n, *_BATCH_LIMITS))
        self.exhausted = False
        self._columns = [np.zeros(0, dtype=np.intp) for _ in folds]
        self._pieces: list[list[Handle]] = [[] for _ in folds]
        self._designs: dict[int, Handle] = {}

    def design(self, fold: int) -> Handle:
        if fold not in self._designs:
            self._designs[fold] = self._runner.keep(fold_design, *self._ingredients(fold))
        return self._designs[fold]

    def columns(self, fold: int, rows: Indices) -> Indices:
        return self._columns[fold][rows]

    def spans(self, Y: Responses) -> list[Handle]:
        """Without X Xᵀ, the columns most correlated with Y stand in for an X of fewer than n."""
        folds = range(len(self._folds))
        if self._gram is not None:
            return [self._runner.keep(_gram_span, self._gram, fold) for fold in self._folds]
        if len(self.moments.varying) >= self._folds[-1].n_free:
            return [None] * len(folds)
        self.prepare(Y.leading_scores(dict.fromkeys(folds, (Y.given, _SPAN_RANK))).items())
        return [self._runner.keep(design_span, self.design(f)) for f in folds]

    def components(self, fold: int) -> Handle:
        if self._gram is None:
            return None
        return self._runner.keep(principal_scores, self._gram, self._folds[fold])

    def ridge_weights(self, dual: Floats) -> Floats:
        given = Cleaner("X", self._folds[-1], self._X.missing), self._runner.share(dual)
        totals = self._runner.sweep_columns("Weighing", self._X.values, _transpose_times, *given)
        return totals["products"].joined() * self.moments.inverse_sd[:, None] ** 2

    def prepare(self, targets: Iterable[tuple[int, Floats]]) -> None:
        if all(self._pieces):
            return
        if given := {f: [T] for f, T in targets if T.any() and not self._pieces[f]}:
            totals = self._check(given, 0.0, self._kept_batch)
            self._extend(list(given), totals)

    def grow(self, residuals: Iterable[tuple[int, Sequence[Floats]]]) -> bool:
        given: dict[int, list[Floats]] = {}
        for fold, matrices in residuals:
            given.setdefault(fold, []).extend(R for R in matrices if R.size)
        if not (given := {fold: matrices for fold, matrices in given.items() if matrices}):
            return False
        batch = max(self._kept_batch, *(len(self._columns[fold]) for fold in given))
        totals = self._check(given, _NEARLY, min(batch, _GROWTH // 2 * self._kept_batch))
        lacking = [fold for fold in given if totals[fold, "violators"].any()]
        roomy = [fold for fold in lacking if len(self._columns[fold]) < _GROWTH * self._kept_batch]
        self.exhausted |= len(roomy) < len(lacking)
        if roomy:
            self._extend([fold for fold in given if fold in roomy or fold not in lacking], totals)
        return bool(roomy)

    def strongest(self, residuals: Mapping[int, Floats], count: int) -> dict[int, Indices]:
        found = {fold: np.zeros(0, dtype=np.intp) for fold in residuals}
        if given := {fold: [R] for fold, R in residuals.items() if R.size}:
            totals = self._check(given, 0.0, count, fresh=False)
            for fold, best in zip(given, self._extend(list(given), totals), strict=True):
                found[fold] = np.flatnonzero(np.isin(self._columns[fold], best))
        return found

    def solve(self, label: str, paths: Sequence[Path], solver: Solver) -> list[PathFit]:
        paths, full = list(paths), len(self._folds) - 1
        if not self._pieces[full]:  # it needs much the same columns as a training set did
            self._columns[full], self._pieces[full] = self._columns[0], list(self._pieces[0])
        fits: dict[int, PathFit] = {}
        waiting = list(range(len(paths)))
        while waiting:
            calls = [(*self._ingredients(paths[i].fold), paths[i], solver) for i in waiting]
            fits.update(zip(waiting, self._runner.map(label, _solve, calls), strict=True))
            scaled: dict[int, list[Floats]] = {}
            for i in waiting:
                lams = np.maximum(paths[i].lams, np.finfo(np.float32).tiny)
                residuals = (paths[i].targets - fits[i].fitted) / lams[:, None, None]
                scaled.setdefault(paths[i].fold, []).extend(residuals)
            totals = self._check(scaled, _NEARLY, self._batch)
            counts = {fold: iter(totals[fold, "violators"]) for fold in scaled}
            violators = {
                i: np.array([next(counts[paths[i].fold]) for _ in paths[i].lams]) for i in waiting
            }
            for i, count in self._worthwhile(paths, fits, violators).items():
                paths[i] = replace(paths[i].first(count), starts=fits[i].solutions)
                fits[i] = fits[i].first(count)
            waiting = [i for i in waiting if violators[i][: len(paths[i].lams)].any()]
            self._extend(sorted({paths[i].fold for i in waiting}), totals)
        return [fits[i] for i in range(len(paths))]

    def _worthwhile(
        self, paths: Sequence[Path], fits: Mapping[int, PathFit], violators: Mapping[int, Indices]
    ) -> dict[int, int]:
        """How many penalties of each path to go on with.

        Small penalties can select most of X. Those that would need a large design are given up
        if they already predict worse than a larger one, over the folds with the same rank.
        """
        counts: dict[int, int] = {}
        for rank in {path.targets.shape[2] for path in paths}:
            group = [i for i, path in enumerate(paths) if path.targets.shape[2] == rank]
            count = min(len(paths[i].lams) for i in group)
            gains = sum(
                held_out_gains(self._folds[paths[i].fold], paths[i].targets, fits[i].fitted)[:count]
                for i in group
            )
            best = count - 1 - int(np.argmax(np.asarray(gains)[::-1]))
            for i in set(group) & set(violators):
                needed = violators[i] + [len(solution.rows) for solution in fits[i].solutions]
                costly = np.minimum(needed, self._n * rank) * self._n > _WORTHWHILE_CELLS
                count = min([count, *(int(k) for k in np.flatnonzero(costly) if k > best)])
            counts |= dict.fromkeys(group, count)
        return counts

    def _ingredients(self, fold: int) -> tuple[Any, ...]:
        return list(self._pieces[fold]), self._X.missing, self._folds[fold], self._standardize

    def _check(
        self,
        residuals: Mapping[int, Sequence[Floats]],
        least: float,
        batch: int,
        fresh: bool = True,
    ) -> Totals:
        """One pass for each fold's best columns: of those that it lacks, if ``fresh``."""
        checks = {}
        for index, matrices in residuals.items():
            fold = self._folds[index]
            held = np.zeros(self._X.shape[1], dtype=bool)
            held[self._columns[index]] = fresh
            stack = fold.embed(fold.on_train(np.hstack(matrices))).T
            starts = np.cumsum([0, *(R.shape[1] for R in matrices[:-1])])
            checks[index] = _Check(fold, np.ascontiguousarray(stack), starts, held, least)
        sums = FoldSums([check.fold for check in checks.values()])
        cleaner = Cleaner("X", self._folds[-1], self._X.missing)
        shared = [self._runner.share(value) for value in (cleaner, sums, checks)]
        given, best = (*shared, self._standardize, batch), [(index, "best") for index in checks]
        return self._runner.sweep_columns(
            "Checking X", self._X.values, _check_block, *given, leave=best
        )

    def _extend(self, folds: Sequence[int], totals: Totals) -> list[Indices]:
        """Give these folds the best columns of a check, and say which those were.

        The values go by way of this process, so that losing a worker does not repeat the passes.
        """
        calls = [(totals[fold, "best"], self._columns[fold]) for fold in folds]
        found = self._runner.map("Checking X", _lacking, calls)
        for fold, (_, new, values) in zip(folds, found, strict=True):
            if not len(new):
                continue
            self._columns[fold] = np.concatenate([self._columns[fold], new])
            width = len(self._columns[fold])
            self._runner.require(
                12 * self._n * width,
                f"A regression on {width:,} of the predictors (a larger penalty needs fewer)",
            )
            self._pieces[fold].append(self._runner.share(values))
            self._designs.pop(fold, None)
        return [best for best, _, _ in found]


def _lacking(best: Best, held: Indices) -> tuple[Indices, Indices, NDArray[Any]]:
    """The best columns, those of them that are not held, and the values of these."""
    order = np.argsort(best.columns)
    order = order[~np.isin(best.columns[order], held)]
    return best.columns, best.columns[order], best.values[order].T


def _gram_span(gram: Product, fold: Fold) -> Floats | None:
    return spectrum.span(fold.on_train(fold.on_train(gram.values).T), fold.n_free)


def _transpose_times(block: NDArray[Any], columns: slice, cleaner: Cleaner, M: Floats) -> Parts:
    yield "products", Rows([cleaner(block, np.arange(columns.start, columns.stop)).values.T @ M])


def _solve(
    pieces: Sequence[NDArray[Any]],
    missing: int | None,
    fold: Fold,
    standardize: bool,
    path: Path,
    solver: Solver,
) -> PathFit:
    if pieces:
        design: FoldDesign = fold_design(pieces, missing, fold, standardize)
        return solve_path(design, path, solver)
    empty = Solution.empty(path.targets.shape[2])
    return PathFit([empty] * len(path.lams), np.zeros((len(path.lams), *path.targets.shape[1:])))


def _check_block(
    block: NDArray[Any],
    columns: slice,
    cleaner: Cleaner,
    sums: FoldSums,
    checks: Mapping[int, _Check],
    standardize: bool,
    batch: int,
) -> Parts:
    numbers = np.arange(columns.start, columns.stop)
    clean = cleaner(block, numbers)
    incomplete = as_floats(block[:, clean.incomplete], cleaner.missing)
    for (index, check), squares in zip(checks.items(), sums(clean.values)[0], strict=True):
        slopes = check.residuals @ clean.values
        scale = np.where(squares > 0, squares / check.fold.n_train if standardize else 1.0, np.inf)
        if len(clean.incomplete):  # each fold fills missing values with its own means
            filled = standardized(incomplete, None, check.fold, standardize)
            slopes[:, clean.incomplete], scale[clean.incomplete] = check.residuals @ filled, 1.0
        gradients = np.add.reduceat(np.square(slopes, out=slopes), check.starts) / scale
        gradients[:, check.held[columns]] = 0.0
        yield (index, "violators"), (gradients > 1).sum(axis=1)
        scores = gradients.max(axis=0)
        found = np.flatnonzero(scores > check.least**2)
        found = found[np.argsort(-scores[found], kind="stable")[:batch]]
        yield (index, "best"), Best(batch, scores[found], numbers[found], block[:, found].T)
