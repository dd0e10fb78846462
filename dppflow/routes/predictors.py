"""X as the algorithms see it: a design for each fold, and regressions on it."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from dppflow.core import spectrum
from dppflow.core.arrays import Floats, Indices
from dppflow.core.columns import Cleaner
from dppflow.core.folds import Fold
from dppflow.core.regression import FoldDesign, Path, PathFit, Solving, fold_design, solve_path
from dppflow.io.table import Table
from dppflow.routes.survey import Moments
from dppflow.runners.serial import Handle, Runner
from dppflow.runners.totals import Parts, Rows

LARGEST_HELD = 2**23  # cells
NEARLY = 0.8  # a column that pulls with this share of λ is worth fetching


class Predictors(Protocol):
    """Rows of a solution are positions in its fold's design; ``columns`` finds them in X."""

    moments: Moments
    streamed: bool
    spans_need_widening: bool  # ``span`` is that of the working set

    def design(self, fold: int) -> Handle:
        """A ``FoldDesign``."""

    def columns(self, fold: int, rows: Indices) -> Indices: ...

    def span(self, fold: int) -> Handle:
        """An orthonormal basis of X's training rows' columns, or None if they span everything."""

    def widen(self, residuals: Mapping[int, Floats], least: float, growth: int = 1) -> None:
        """Add to a working set the columns with the largest ‖xᵀ R‖, if above ``least``.

        ``growth`` multiplies the number that may be added.
        """

    def solve(self, label: str, paths: Sequence[Path], solving: Solving) -> list[PathFit]:
        """Solve on all of X. A path may come back without its last, hopeless penalties."""


class HeldPredictors:
    """Each fold's design holds every predictor, and stays on a worker."""

    streamed = spans_need_widening = False

    def __init__(self, runner: Runner, moments: Moments, designs: Sequence[Handle]) -> None:
        self._runner, self.moments, self._designs = runner, moments, designs

    @classmethod
    def read(
        cls, runner: Runner, X: Table, folds: Sequence[Fold], standardize: bool
    ) -> "HeldPredictors":
        moments, _ = survey_predictors(runner, X, folds[-1], gram=False)
        whole = runner.whole(X.values)
        designs = [
            runner.keep(fold_design, [whole], X.missing, fold, standardize) for fold in folds
        ]
        return cls(runner, moments, designs)

    def design(self, fold: int) -> Handle:
        return self._designs[fold]

    def columns(self, fold: int, rows: Indices) -> Indices:
        return rows

    def span(self, fold: int) -> Handle:
        return self._runner.keep(design_span, self._designs[fold])

    def widen(self, residuals: Mapping[int, Floats], least: float, growth: int = 1) -> None:
        """Nothing is left to add."""

    def solve(self, label: str, paths: Sequence[Path], solving: Solving) -> list[PathFit]:
        calls = [(self._designs[path.fold], path, solving) for path in paths]
        return self._runner.map(label, solve_path, calls)


def design_span(design: FoldDesign) -> Floats | None:
    fold = design.fold
    basis = spectrum.column_span(design.train.X, fold.n_free)
    if basis is None:
        return None
    whole = np.zeros((len(fold.basis), basis.shape[1]))
    whole[design.rows] = basis
    return whole[fold.train]


def survey_predictors(
    runner: Runner, X: Table, everyone: Fold, *, gram: bool
) -> tuple[Moments, Floats | None]:
    """One pass for X's moments and, on request, for X Xᵀ with columns of norm one."""
    cleaner = runner.share(Cleaner("X", everyone, X.missing))
    totals = runner.sweep_columns("Reading X", X.values, _survey_block, cleaner, gram)
    mean, terms, squares, gaps = (totals[key].joined() for key in range(4))
    return Moments(mean, everyone.to_basis @ terms.T, squares, gaps, X.shape[0]), totals.get("gram")


def _survey_block(block: NDArray[Any], columns: slice, cleaner: Cleaner, gram: bool) -> Parts:
    clean = cleaner(block, np.arange(columns.start, columns.stop))
    for key, values in enumerate(
        (clean.mean, clean.coefficients.T, clean.squares, clean.n_missing)
    ):
        yield key, Rows([values])
    if gram:
        X = clean.values
        X /= np.sqrt(np.where(clean.squares > 0, clean.squares, 1.0))
        yield "gram", X @ X.T
