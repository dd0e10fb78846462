"""Steps 2 and 4 for one fold: penalised regressions down a path of penalties."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices
from dppflow.core.columns import standardized
from dppflow.core.folds import Fold
from dppflow.core.solver.solve import Design, Penalty, Solution, solve


@dataclass(frozen=True)
class Solver:
    """How each regression is solved."""

    kind: str
    tol: float
    max_iter: int

    def for_validation(self, lam_ratio: float = 1.0) -> "Solver":
        """A fold's fit is only compared with others, which takes fewer digits.

        The objective falls with λ, so far below the λ at which B = 0 the tolerance does too.
        """
        tol = min(1e4 * self.tol, 1e-4) * min(16 * lam_ratio, 1.0)
        return Solver(self.kind, max(self.tol, tol), self.max_iter)

    def __call__(self, design: Design, Y: Floats, lam: float, start: Solution | None) -> Solution:
        penalty = Penalty(float(lam), kind=self.kind)
        return solve(design, Y, penalty, tol=self.tol, max_iter=self.max_iter, start=start)


@dataclass(frozen=True)
class FoldDesign:
    """Some or all of the predictors, as a fold sees them."""

    fold: Fold
    rows: Indices  # the training rows that ``train`` holds; X is zero on the others
    train: Design
    test: Floats  # predictors × held-out rows

    def times(self, solution: Solution) -> Floats:
        """X B on all rows."""
        return self.times_each([solution])[0]

    def times_each(self, solutions: Sequence[Solution]) -> Floats:
        fitted = np.zeros((len(solutions), len(self.fold.basis), solutions[0].values.shape[1]))
        fitted[:, self.rows] = [self.train.times(each) for each in solutions]
        fitted[:, self.fold.test] = [
            self.test.take(each.rows, axis=0).T.dot(each.values) for each in solutions
        ]
        return fitted


def fold_design(
    pieces: Sequence[NDArray[Any]], missing: int | None, fold: Fold, standardize: bool
) -> FoldDesign:
    """Standardise blocks of stored columns, a few at a time to spare memory."""
    width = sum(piece.shape[1] for piece in pieces)
    train, test = np.empty((width, len(fold.train))), np.empty((width, len(fold.test)))
    step, done = max(2**20 // len(fold.basis), 1), 0
    for piece in pieces:
        for start in range(0, piece.shape[1], step):
            X = standardized(piece[:, start : start + step], missing, fold, standardize)
            here = slice(done, done + X.shape[1])
            train[here], test[here], done = X[fold.train].T, X[fold.test].T, here.stop
    used = train.any(axis=0)
    if used.all() or not used.any():
        return FoldDesign(fold, fold.train, Design(train.T), test)
    return FoldDesign(fold, fold.train[used], Design(train[:, used].T), test)


@dataclass(frozen=True)
class Path:
    """Regressions in one fold, largest penalty first. Each has its own projected responses."""

    fold: int
    targets: Floats  # penalties × all rows × rank; the first axis may have length one
    lams: Floats
    starts: Sequence[Solution] | None = None

    def first(self, count: int) -> "Path":
        return Path(self.fold, self.targets[:count], self.lams[:count], self.starts)


@dataclass(frozen=True)
class PathFit:
    solutions: list[Solution]
    fitted: Floats  # X B: penalties × all rows × rank

    @property
    def converged(self) -> bool:
        return all(solution.converged for solution in self.solutions)

    def first(self, count: int) -> "PathFit":
        return PathFit(self.solutions[:count], self.fitted[:count])


def solve_path(design: FoldDesign, path: Path, solver: Solver) -> PathFit:
    targets = path.targets.take(design.rows, axis=1)
    solutions: list[Solution] = []
    for index, lam in enumerate(path.lams):
        start = solutions[-1] if solutions else None
        if path.starts is not None:
            start = path.starts[index]
        solution = solver(design.train, targets[index % len(targets)], lam, start)
        solutions.append(solution)
    return PathFit(solutions, design.times_each(solutions))


def held_out_gains(fold: Fold, targets: Floats, fitted: Floats) -> Floats:
    """How much each fit takes off the held-out sum of squares, given targets Y V and fits X B.

    V is orthonormal, so ‖Y − X B Vᵀ‖² = ‖Y‖² − 2 ⟨Y V, X B⟩ + ‖X B‖².
    """
    fitted = fitted[:, fold.test]
    return (fitted * (2 * targets[:, fold.test] - fitted)).sum(axis=(1, 2))
