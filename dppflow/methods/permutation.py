"""A permutation test of "X explains nothing" in one pass over X, and one or two over Y.

Y is reduced to its leading components. Only these are rearranged, so each block of X meets all
the rearrangements while it is in memory.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices
from dppflow.core.columns import Cleaned, Cleaner
from dppflow.core.folds import Fold, make_fold
from dppflow.core.imputation import Imputation
from dppflow.core.products import PROBE_WIDTH, Form, Product, choose_form
from dppflow.core.shuffling import (
    BUNDLES,
    Flips,
    Permutations,
    Singles,
    combine,
    component_statistics,
)
from dppflow.errors import DataError
from dppflow.io.problem import Problem
from dppflow.io.table import Table
from dppflow.routes.blocks import product_part
from dppflow.routes.survey import EmptySamplesError
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Parts, Rows

MOST_PERMUTED = 8192  # samples; beyond this, signs are flipped
FEWEST_COMPONENTS = 8
_FEWEST_FLIPPED = 20  # groups
_LARGEST_EIGENPROBLEM = 512
_LARGEST_HELD = 2**22  # cells of Y, for the correlations of single pairs


@dataclass(frozen=True)
class _Responses:
    components: Singles
    columns: Singles | None


def p_value(problem: Problem, runner: Runner, *, n_permutations: int, seed: int) -> float:
    """The test at its cheapest, as part of a search."""
    return rearrange(problem, runner, n_permutations=n_permutations, seed=seed, effort=2**19)[1]


def rearrange(
    problem: Problem, runner: Runner, *, n_permutations: int, seed: int, effort: int
) -> tuple[float, float]:
    """The statistic and its p-value.

    ``effort`` is the multiplications allowed for a rearrangement. It sets how many components are
    looked at beyond the fewest, and whether every pair of a predictor and a response is too.
    """
    (n, p), m = problem.X.shape, problem.Y.shape[1]
    rng = np.random.default_rng(seed)
    fold, groups = _design(problem)
    affordable = effort // (p * (n if n <= MOST_PERMUTED else BUNDLES))
    width = max(min(affordable, fold.n_free // 4, PROBE_WIDTH), FEWEST_COMPONENTS)
    hold = m <= affordable and n * m <= _LARGEST_HELD
    try:
        responses = _read_responses(runner, problem.Y, fold, width, hold, rng)
    except EmptySamplesError as error:
        if error.args[0].all():
            raise DataError(f"{problem.Y.name} holds only gaps (NaN). Check the table.") from None
        problem = problem.take(~error.args[0])
        return rearrange(problem, runner, n_permutations=n_permutations, seed=seed, effort=effort)
    if not responses.components.size:
        return 0.0, 1.0
    shuffles = (
        Permutations.draw(groups, fold.basis, n_permutations, rng)
        if n <= MOST_PERMUTED
        else Flips.draw(groups, n_permutations, rng)
    )
    shared = [runner.share(each) for each in (_cleaner("X", problem.X, fold), responses, shuffles)]
    totals = runner.sweep_columns("Permuting", problem.X.values, _correlate, *shared)
    return combine(np.hstack([totals["sums"], totals["maxima"].joined().max(axis=0)]))


def _design(problem: Problem) -> tuple[Fold, Indices]:
    """The unpenalised terms, and each sample's group, numbered from 0."""
    n, covariates = problem.X.shape[0], problem.covariates
    Z = np.column_stack([np.ones(n), covariates - covariates.mean(axis=0)])
    alone = np.arange(n)
    groups = alone if problem.groups is None else np.unique(problem.groups, return_inverse=True)[1]
    if n > MOST_PERMUTED and groups.max() + 1 < _FEWEST_FLIPPED:
        # Too few to be flipped whole: their means come off, and the test is within them.
        Z, groups = np.column_stack([Z, np.eye(groups.max() + 1)[groups, 1:]]), alone
    return make_fold(Z, True, alone, alone[:0]), groups


def _cleaner(name: str, table: Table, fold: Fold) -> Cleaner:
    """Gaps get the fit to Z. A mean would leave a trace of the covariates in both X and Y."""
    filling = Imputation.from_terms(fold)
    return Cleaner(name, fold, table.missing, filling)


def _unit_columns(block: NDArray[Any], columns: slice, cleaner: Cleaner) -> Cleaned:
    clean = cleaner(block, columns.start + np.arange(block.shape[1]))
    np.divide(clean.values, np.sqrt(np.where(clean.squares, clean.squares, 1)), out=clean.values)
    return clean


def _read_responses(
    runner: Runner, Y: Table, fold: Fold, width: int, hold: bool, rng: np.random.Generator
) -> _Responses:
    n, m = Y.shape
    form: Form = choose_form(n, m) if min(n, m) <= _LARGEST_EIGENPROBLEM else "probed"
    cleaner = runner.share(_cleaner("Y", Y, fold))

    def multiply(probe: Floats | None) -> Any:
        shared = (cleaner, form, runner.share(probe), hold)
        return runner.sweep_columns("Reading Y for the test", Y.values, _multiply, *shared)

    totals = multiply(rng.standard_normal((n, PROBE_WIDTH)) if form == "probed" else None)
    if (empty := totals["gaps"] == m).any():
        raise EmptySamplesError(empty)
    if form == "probed":
        probe = np.linalg.qr(totals["product"])[0]
        product = Product.from_probe(probe, multiply(probe)["product"])
    elif form == "gram":
        product = Product(totals["product"], is_gram=True)
    else:
        product = Product(totals["product"].joined().T, is_gram=False)
    components = product.basis(fold)[0][:, :width].astype(np.float32)
    return _Responses(components, totals["columns"].joined().T if hold else None)


def _multiply(
    block: NDArray[Any],
    columns: slice,
    cleaner: Cleaner,
    form: Form,
    probe: Floats | None,
    hold: bool,
) -> Parts:
    clean = _unit_columns(block, columns, cleaner)
    yield "gaps", clean.missing.sum(axis=1)
    yield "product", product_part(clean.values, form, probe)
    if hold:
        yield "columns", Rows([clean.values.T.astype(np.float32)])


def _correlate(
    block: NDArray[Any],
    columns: slice,
    cleaner: Cleaner,
    responses: _Responses,
    shuffles: Permutations | Flips,
) -> Parts:
    X = _unit_columns(block, columns, cleaner).values.astype(np.float32)
    batches = map(component_statistics, shuffles.correlations(responses.components, X))
    sums, maxima = (np.vstack(part) for part in zip(*batches, strict=True))
    if responses.columns is not None:
        pairs = shuffles.correlations(responses.columns, X)
        largest = np.concatenate([np.abs(batch).max(axis=0).max(axis=1) for batch in pairs])
        maxima = np.column_stack([maxima, largest])
    yield "sums", sums
    yield "maxima", Rows([maxima[None]])
