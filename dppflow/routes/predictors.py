"""X as the methods see it: a design for each fold, and regressions on it."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from dppflow.core import spectrum
from dppflow.core.arrays import Floats, Indices
from dppflow.core.columns import Cleaner, standardized
from dppflow.core.folds import Fold
from dppflow.core.products import Product
from dppflow.core.regression import FoldDesign, Path, PathFit, Solver, fold_design, solve_path
from dppflow.io.table import Table
from dppflow.routes.responses import Responses
from dppflow.routes.survey import Moments, inverse_sd, moment_parts
from dppflow.runners.serial import Handle, Runner
from dppflow.runners.totals import Parts, Rows

LARGEST_HELD = 2**23  # cells


class Predictors(Protocol):
    """A design may lack predictors that no fit has needed. Those that it has keep their places.

    Rows of a solution are places in its fold's design; ``columns`` finds them in X.
    """

    moments: Moments
    exhausted: bool  # a design has been refused a predictor that a fit needed

    def design(self, fold: int) -> Handle:
        """A ``FoldDesign``."""

    def columns(self, fold: int, rows: Indices) -> Indices: ...

    def spans(self, Y: Responses) -> list[Handle]:
        """In each fold, an orthonormal basis of X's training rows, or None if it is everything."""

    def components(self, fold: int) -> Handle:
        """The principal scores of the standardised X, learnt on the training rows; or None."""

    def ridge_weights(self, dual: Floats) -> Floats:
        """B, in the units of X, such that X B = S Sᵀ dual for the standardised X, S."""

    def prepare(self, targets: Iterable[tuple[int, Floats]]) -> None:
        """Give each fold's design the predictors with which to begin regressing these targets."""

    def grow(self, residuals: Iterable[tuple[int, Sequence[Floats]]]) -> bool:
        """Give each fold's design predictors with ‖xᵀ R‖ > 1 that it lacks. Were there any?"""

    def strongest(self, residuals: Mapping[int, Floats], count: int) -> dict[int, Indices]:
        """The places in each fold's design of those predictors of X with the largest ‖xᵀ R‖."""

    def solve(self, label: str, paths: Sequence[Path], solver: Solver) -> list[PathFit]:
        """Solve on all of X. A path may come back without its last, hopeless penalties."""


class HeldPredictors:
    """Each fold's design holds every predictor, and stays on a worker."""

    exhausted = False

    def __init__(
        self,
        runner: Runner,
        moments: Moments,
        folds: Sequence[Fold],
        matrices: Sequence[Handle],
        missing: int | None,
        standardize: bool,
    ) -> None:
        """``matrices`` are X as stored, in each fold's rows."""
        self._runner, self.moments, self._folds = runner, moments, folds
        self._matrices, self._missing, self._standardize = matrices, missing, standardize
        self._designs = [
            runner.keep(fold_design, [X], missing, fold, standardize)
            for X, fold in zip(matrices, folds, strict=True)
        ]

    @classmethod
    def read(
        cls, runner: Runner, X: Table, folds: Sequence[Fold], standardize: bool
    ) -> "HeldPredictors":
        moments, _ = survey_predictors(runner, X, folds[-1], gram=False)
        whole = [runner.whole(X.values)] * len(folds)
        return cls(runner, moments, folds, whole, X.missing, standardize)

    def design(self, fold: int) -> Handle:
        return self._designs[fold]

    def columns(self, fold: int, rows: Indices) -> Indices:
        return rows

    def spans(self, Y: Responses) -> list[Handle]:
        return [self._runner.keep(design_span, design) for design in self._designs]

    def components(self, fold: int) -> Handle:
        shared = self._matrices[fold] is self._matrices[-1]
        product = self._full_product if shared else self._product(fold)
        return self._runner.keep(principal_scores, product, self._folds[fold])

    @cached_property
    def _full_product(self) -> Handle:
        return self._product(-1)

    def _product(self, fold: int) -> Handle:
        given = self._matrices[fold], self._missing, self._folds[fold], self.moments.inverse_sd
        return self._runner.keep(_scaled_product, *given)

    def ridge_weights(self, dual: Floats) -> Floats:
        (products,) = self._runner.map("Weighing", _transpose_times, [(self._designs[-1], dual)])
        return products * self.moments.inverse_sd[:, None] ** (1 if self._standardize else 2)

    def prepare(self, targets: Iterable[tuple[int, Floats]]) -> None:
        """Nothing is lacking."""

    def grow(self, residuals: Iterable[tuple[int, Sequence[Floats]]]) -> bool:
        return False

    def strongest(self, residuals: Mapping[int, Floats], count: int) -> dict[int, Indices]:
        calls = [(self._designs[f], R, count) for f, R in residuals.items()]
        return dict(zip(residuals, self._runner.map("Screening X", _strongest, calls), strict=True))

    def solve(self, label: str, paths: Sequence[Path], solver: Solver) -> list[PathFit]:
        calls = [(self._designs[path.fold], path, solver) for path in paths]
        return self._runner.map(label, solve_path, calls)


def _scaled_product(X: NDArray[Any], missing: int | None, fold: Fold, scale: Floats) -> Product:
    scaled = standardized(X, missing, fold, standardize=False) * scale
    wide = X.shape[1] > X.shape[0]
    return Product(scaled @ scaled.T if wide else scaled, is_gram=wide)


def principal_scores(product: Product, fold: Fold) -> Floats:
    scores = product.leading_scores(fold, fold.n_free)
    sizes = np.linalg.norm(scores[fold.train], axis=0)
    if not len(sizes) or sizes.min() > 1e-3 * sizes[0]:
        return scores
    # The smallest, as those of spectra, are swamped by what rounding leaves of the largest.
    triangle = np.asarray(np.linalg.qr(scores[fold.train], mode="r"))
    return solve_triangular(triangle, scores.T, trans="T").T * triangle.diagonal()


def _transpose_times(design: FoldDesign, M: Floats) -> Floats:
    return design.train.X.T @ M[design.rows]


def _strongest(design: FoldDesign, R: Floats, count: int) -> Indices:
    gradients = np.square(_transpose_times(design, R)).sum(axis=1)
    order = np.argsort(-gradients, kind="stable")[:count]
    return np.sort(order[gradients[order] > 0])


def design_span(design: FoldDesign) -> Floats | None:
    fold = design.fold
    basis = spectrum.column_span(design.train.X, fold.n_free)
    if basis is None:
        return None
    whole = np.zeros((len(fold.basis), basis.shape[1]))
    whole[design.rows] = basis
    return whole[fold.train]


def survey_predictors(
    runner: Runner, X: Table, full: Fold, *, gram: bool
) -> tuple[Moments, Floats | None]:
    """One pass for X's moments and, on request, for S Sᵀ with S the standardised X."""
    cleaner = runner.share(Cleaner("X", full, X.missing))
    totals = runner.sweep_columns("Reading X", X.values, _survey_block, cleaner, gram)
    return Moments.from_totals(totals, full), totals.get("gram")


def _survey_block(block: NDArray[Any], columns: slice, cleaner: Cleaner, gram: bool) -> Parts:
    clean = cleaner(block, np.arange(columns.start, columns.stop))
    yield from moment_parts(clean)
    yield "mean", Rows([clean.mean])
    if gram:
        X = clean.values
        X *= inverse_sd(clean.squares, len(X))
        yield "gram", X @ X.T
