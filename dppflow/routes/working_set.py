"""Regressions on an X too large to hold.

Each fold solves on a working set of columns. One pass over X then checks the optimality
conditions of every fold and penalty, and brings back the columns that break them most.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core import products, spectrum
from dppflow.core.arrays import Floats, Indices, Mask, as_floats
from dppflow.core.columns import Cleaner, standardized
from dppflow.core.folds import Fold, FoldSums
from dppflow.core.regression import (
    FoldDesign,
    Path,
    PathFit,
    Solving,
    fold_design,
    held_out_gains,
    solve_path,
)
from dppflow.core.solver.solve import Solution
from dppflow.io.table import Table
from dppflow.routes.predictors import NEARLY, design_span, survey_predictors
from dppflow.runners.serial import Handle, Runner
from dppflow.runners.totals import Best, Parts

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
    streamed = True

    def __init__(self, runner: Runner, X: Table, folds: Sequence[Fold], standardize: bool) -> None:
        self._runner, self._X, self._folds, self._standardize = runner, X, folds, standardize
        self._n = X.shape[0]
        self._batch = int(np.clip(_BATCH_CELLS // self._n, *_BATCH_LIMITS))
        small = self._n <= products.LARGEST_GRAM
        self.moments, self._gram = survey_predictors(runner, X, folds[-1], gram=small)
        self.spans_need_widening = not small and len(self.moments.varying) < folds[-1].n_free
        self._columns = [np.zeros(0, dtype=np.intp) for _ in folds]
        self._pieces: list[list[Handle]] = [[] for _ in folds]
        self._designs: dict[int, Handle] = {}

    def design(self, fold: int) -> Handle:
        if fold not in self._designs:
            self._designs[fold] = self._runner.keep(fold_design, *self._recipe(fold))
        return self._designs[fold]

    def columns(self, fold: int, rows: Indices) -> Indices:
        return self._columns[fold][rows]

    def span(self, fold: int) -> Handle:
        """Without X Xᵀ, the working set stands in for an X that has fewer columns than rows."""
        if self._gram is not None:
            return self._runner.keep(_gram_span, self._runner.share(self._gram), self._folds[fold])
        if not self.spans_need_widening:
            return None
        return self._runner.keep(design_span, self.design(fold))

    def widen(self, residuals: Mapping[int, Floats], least: float, growth: int = 1) -> None:
        if given := {fold: [R] for fold, R in residuals.items() if R.any()}:
            batch = int(np.clip(growth * _WIDENING_CELLS // self._n, *_BATCH_LIMITS))
            self._extend(self._check(given, least, max(batch, growth * _BATCH_LIMITS[0])))

    def solve(self, label: str, paths: Sequence[Path], solving: Solving) -> list[PathFit]:
        paths = list(paths)
        fits: dict[int, PathFit] = {}
        waiting = list(range(len(paths)))
        while waiting:
            calls = [(*self._recipe(paths[i].fold), paths[i], solving) for i in waiting]
            fits.update(zip(waiting, self._runner.map(label, _solve, calls), strict=True))
            scaled: dict[int, list[Floats]] = {}
            for i in waiting:
                lams = np.maximum(paths[i].lams, np.finfo(np.float32).tiny)
                residuals = (paths[i].targets - fits[i].fitted) / lams[:, None, None]
                scaled.setdefault(paths[i].fold, []).extend(residuals)
            totals = self._check(scaled, NEARLY, self._batch)
            counts = {fold: iter(totals[fold, "violators"]) for fold in scaled}
            violators = {
                i: np.array([next(counts[paths[i].fold]) for _ in paths[i].lams]) for i in waiting
            }
            for i, count in self._worthwhile(paths, fits, violators).items():
                paths[i] = replace(paths[i].first(count), starts=fits[i].solutions)
                fits[i] = fits[i].first(count)
            waiting = [i for i in waiting if violators[i][: len(paths[i].lams)].any()]
            unfinished = {paths[i].fold for i in waiting}
            self._extend({key: total for key, total in totals.items() if key[0] in unfinished})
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

    def _recipe(self, fold: int) -> tuple[Any, ...]:
        return list(self._pieces[fold]), self._X.missing, self._folds[fold], self._standardize

    def _check(
        self, residuals: Mapping[int, Sequence[Floats]], least: float, batch: int
    ) -> dict[Any, Any]:
        checks = {}
        for index, matrices in residuals.items():
            fold = self._folds[index]
            held = np.zeros(self._X.shape[1], dtype=bool)
            held[self._columns[index]] = True
            stack = fold.embed(fold.on_train(np.hstack(matrices))).T
            starts = np.cumsum([0, *(R.shape[1] for R in matrices[:-1])])
            checks[index] = _Check(fold, np.ascontiguousarray(stack), starts, held, least)
        sums = FoldSums([check.fold for check in checks.values()])
        cleaner = Cleaner("X", self._folds[-1], self._X.missing)
        shared = [self._runner.share(value) for value in (cleaner, sums, checks)]
        return self._runner.sweep_columns(
            "Checking X", self._X.values, _check_block, *shared, self._standardize, batch
        )

    def _extend(self, totals: Mapping[Any, Any]) -> None:
        for (fold, name), best in totals.items():
            if name == "best" and len(best.columns):
                order = np.argsort(best.columns)
                self._columns[fold] = np.concatenate([self._columns[fold], best.columns[order]])
                width = len(self._columns[fold])
                self._runner.require(
                    12 * self._n * width,
                    f"A regression on {width:,} of the predictors (a larger penalty needs fewer)",
                )
                self._pieces[fold].append(self._runner.share(best.values[order].T))
                self._designs.pop(fold, None)


def _gram_span(gram: Floats, fold: Fold) -> Floats | None:
    return spectrum.span(fold.on_train(fold.on_train(gram).T), fold.n_free)


def _solve(
    pieces: Sequence[NDArray[Any]],
    missing: int | None,
    fold: Fold,
    standardize: bool,
    path: Path,
    solving: Solving,
) -> PathFit:
    if pieces:
        design: FoldDesign = fold_design(pieces, missing, fold, standardize)
        return solve_path(design, path, solving)
    empty = Solution(np.zeros(0, dtype=np.intp), np.zeros((0, path.targets.shape[2])))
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
    gappy = as_floats(block[:, clean.incomplete], cleaner.missing)
    for (index, check), squares in zip(checks.items(), sums(clean.values)[0], strict=True):
        slopes = check.residuals @ clean.values
        scale = np.where(squares > 0, squares / check.fold.n_train if standardize else 1.0, np.inf)
        if len(clean.incomplete):  # each fold fills gaps with its own means
            filled = standardized(gappy, None, check.fold, standardize)
            slopes[:, clean.incomplete], scale[clean.incomplete] = check.residuals @ filled, 1.0
        pulls = np.add.reduceat(np.square(slopes, out=slopes), check.starts) / scale
        pulls[:, check.held[columns]] = 0.0
        yield (index, "violators"), (pulls > 1).sum(axis=1)
        scores = pulls.max(axis=0)
        found = np.flatnonzero(scores > check.least**2)
        found = found[np.argsort(-scores[found], kind="stable")[:batch]]
        yield (index, "best"), Best(batch, scores[found], numbers[found], block[:, found].T)
