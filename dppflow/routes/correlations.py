"""Passes that correlate X with Y: under permutations of the samples, and pair by pair."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats
from dppflow.core.columns import Cleaner
from dppflow.core.folds import Fold, make_fold
from dppflow.core.imputation import Imputation
from dppflow.core.permutations import Flips, Permutations, Singles, component_statistics
from dppflow.io.problem import Problem
from dppflow.routes.preprocessing import naming_bad_cells, unpenalised_terms
from dppflow.routes.survey import inverse_sd
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Parts, Rows

CLIP = 3.0  # standard deviations, so that a few samples cannot make a correlation
_HELD_CELLS = 2**25  # of the smaller table, in single precision
_TILE_CELLS = 2**20


def permuted_statistics(
    runner: Runner,
    problem: Problem,
    full: Fold,
    permutations: Permutations | Flips,
    components: Floats,
    responses: Floats | None,
) -> Floats:
    """Permutations × statistics of X's correlations with Y's components, which have norm one.

    With ``responses``, also of norm one, the last is the largest correlation of a single pair.
    """
    # A mean in the place of a missing value would leave a trace of the covariates in X.
    cleaner = Cleaner("X", full, problem.X.missing, Imputation.from_terms(full))
    singles = (None if M is None else M.astype(np.float32) for M in (components, responses))
    shared = [runner.share(each) for each in (cleaner, permutations, *singles)]
    with naming_bad_cells(problem):
        totals = runner.sweep_columns("Permuting", problem.X.values, _correlate, *shared)
    return np.hstack([totals["sums"], totals["maxima"].joined().max(axis=0)])


def _correlate(
    block: NDArray[Any],
    columns: slice,
    cleaner: Cleaner,
    permutations: Permutations | Flips,
    components: Singles,
    responses: Singles | None,
) -> Parts:
    clean = cleaner(block, np.arange(columns.start, columns.stop))
    X = (clean.values * inverse_sd(clean.squares, 1)).astype(np.float32)
    batches = map(component_statistics, permutations.correlations(components, X))
    sums, maxima = (np.vstack(part) for part in zip(*batches, strict=True))
    if responses is not None:
        pairs = permutations.correlations(responses, X)
        largest = np.concatenate([np.abs(batch).max(axis=0).max(axis=1) for batch in pairs])
        maxima = np.column_stack([maxima, largest])
    yield "sums", sums
    yield "maxima", Rows([maxima[None]])


def largest_correlations(
    runner: Runner, problem: Problem, scores: Floats | None = None
) -> Floats | None:
    """Each response's largest absolute correlation with a predictor, given Z and ``scores``.

    Columns are clipped. The smaller table is held while the other streams; None if it is too large.
    """
    tables, n = {"X": problem.X, "Y": problem.Y}, problem.X.shape[0]
    small, large = sorted(tables, key=lambda name: tables[name].shape[1])
    if n * tables[small].shape[1] > min(_HELD_CELLS, runner.memory / 16):
        return None
    terms = np.hstack([unpenalised_terms(problem), np.zeros((n, 0)) if scores is None else scores])
    fold = make_fold(terms, True, np.arange(n), np.arange(0))
    first, second = (
        runner.share(Cleaner(name, fold, tables[name].missing, Imputation.from_terms(fold)))
        for name in (small, large)
    )
    held = runner.sweep_columns("Checking pairs", tables[small].values, _hold, first)["held"]
    job = second, runner.share(held.joined())
    found = runner.sweep_columns("Checking pairs", tables[large].values, _largest, *job)["largest"]
    return (found.joined() if large == "Y" else found.joined().max(axis=0)).astype(float) / n


def _clipped(block: NDArray[Any], columns: slice, cleaner: Cleaner) -> Singles:
    clean = cleaner(block, np.arange(columns.start, columns.stop))
    values = clean.values.T * inverse_sd(clean.squares, len(block))[:, None]
    singles, basis = np.clip(values, -CLIP, CLIP, dtype=np.float32), cleaner.fold.basis
    singles -= singles @ basis.astype(np.float32) @ basis.T.astype(np.float32)
    return singles


def _hold(block: NDArray[Any], columns: slice, cleaner: Cleaner) -> Parts:
    yield "held", Rows([_clipped(block, columns, cleaner)])


def _largest(block: NDArray[Any], columns: slice, cleaner: Cleaner, held: Singles) -> Parts:
    values, step = _clipped(block, columns, cleaner), max(_TILE_CELLS // len(held), 64)
    tiles = (np.abs(held @ values[at : at + step].T) for at in range(0, len(values), step))
    if cleaner.name == "Y":
        yield "largest", Rows([tile.max(axis=0) for tile in tiles])
    else:
        yield "largest", Rows([np.max([tile.max(axis=1) for tile in tiles], axis=0)[None]])
