"""The pass of the permutation test: each block of X meets every permutation while in memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats
from dppflow.core.columns import Cleaner
from dppflow.core.folds import Fold
from dppflow.core.imputation import Imputation
from dppflow.core.permutations import Flips, Permutations, Singles, component_statistics
from dppflow.io.problem import Problem
from dppflow.routes.preprocessing import naming_bad_cells
from dppflow.routes.survey import inverse_sd
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Parts, Rows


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
