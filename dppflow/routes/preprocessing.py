"""What happens to the data before any method sees them, on every route.

- A sample with no response at all is left out, with a note.
- A value that is infinite, or too large to square, is an error that names its cell.
- The intercept and the covariates, Z, are fitted without penalty and taken off X and Y.
- A missing value of X gets its column's mean, and one of Y is imputed (``core.imputation``).
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices, Mask, as_floats
from dppflow.core.columns import BadCellError
from dppflow.core.folds import Fold
from dppflow.core.wording import counted
from dppflow.errors import DataError
from dppflow.io.labels import listing_at
from dppflow.io.problem import Problem
from dppflow.io.table import Table
from dppflow.runners.serial import Runner
from dppflow.runners.session import open_runner
from dppflow.runners.totals import Parts


@contextmanager
def open_problem(
    problem: Problem,
    *,
    work: float,
    checkpoint: str | PathLike[str] | None = None,
    identity: Mapping[str, Any] | None = None,
) -> Iterator[tuple[Runner, Problem]]:
    """Give a runner, and the problem without its empty samples. Bad cells are named on the way out.

    The arguments are those of ``open_runner``; the covariates and groups join the identity.
    """
    identity = {**(identity or {}), "covariates": problem.covariates, "groups": problem.groups}
    tables = [problem.X, problem.Y]
    with open_runner(tables, work=work, checkpoint=checkpoint, identity=identity) as runner:
        problem = without_empty_samples(problem, find_empty_samples(runner, problem.Y))
        with naming_bad_cells(problem):
            yield runner, problem


def find_empty_samples(runner: Runner, Y: Table) -> Mask:
    """The samples with no response. The first block of Y nearly always shows that there is none."""
    empty = np.full(Y.shape[0], Y.values.dtype.kind == "f" or Y.missing is not None)
    for only in (np.arange(Y.shape[1]) == 0, None):
        if empty.any():
            totals = runner.sweep_columns("Checking Y", Y.values, _observed, Y.missing, only=only)
            empty = totals["observed"] == 0
    return empty


def _observed(block: NDArray[Any], columns: slice, missing: int | None) -> Parts:
    yield "observed", np.count_nonzero(~np.isnan(as_floats(block, missing)), axis=1)


def without_empty_samples(problem: Problem, empty: Mask) -> Problem:
    """Leave out the samples that have no response, and add a note that names them."""
    if not empty.any():
        return problem
    if empty.all():
        raise DataError(
            f"{problem.Y.name} holds only missing values (NaN). Check that it is the right table."
        )
    # Without labels, later messages must still name rows by their places in the user's table.
    X, Y = (
        replace(table, samples=pd.RangeIndex(len(empty))) if table.samples is None else table
        for table in (problem.X, problem.Y)
    )
    labels = problem.X.samples if problem.Y.samples is None else problem.Y.samples
    which = listing_at(labels, np.flatnonzero(empty))
    note = f"Samples with no response in {Y.name} were left out: {which}."
    return replace(problem, X=X, Y=Y, notes=(*problem.notes, note)).take(~empty)


@contextmanager
def naming_bad_cells(problem: Problem) -> Iterator[None]:
    """Turn the position of a bad cell, which is all that a worker knows, into its labels."""
    try:
        yield
    except BadCellError as error:
        name, row, column = error.args
        table = problem.X if name == "X" else problem.Y
        raise DataError(
            f"{table.name} has a value that is infinite, or too large to square, in "
            f"{table.describe_cell(row, column)}. Correct it, or mark it as missing (NaN)."
        ) from None


def unpenalised_terms(problem: Problem, intercept: bool = True) -> Floats:
    """Z. Beside an intercept, the covariates are centred."""
    Z = problem.covariates
    return np.column_stack([np.ones(len(Z)), Z - Z.mean(axis=0)]) if intercept else Z


def split_terms(problem: Problem, terms: Floats, intercept: bool = True) -> tuple[Floats, Floats]:
    """Coefficients of Z (terms × m) as the m intercepts, and the covariates' effects (m × q)."""
    if not intercept:
        return np.zeros(terms.shape[1]), terms.T
    return terms[0] - problem.covariates.mean(axis=0) @ terms[1:], terms[1:].T


def check_freedom(fold: Fold) -> None:
    if fold.n_free < 1:
        where = " in a training set" if fold.n_test else ""
        raise DataError(
            f"With {counted(fold.n_train, 'sample')}{where}, the intercept and covariates leave "
            "nothing for X to explain. Use more samples or fewer covariates."
        )


def missing_value_notes(
    problem: Problem, in_X: Indices, in_Y: Indices, *, imputed: bool = True
) -> list[str]:
    """What was done about missing values, given their number in each column of X and of Y."""
    notes, n = [], problem.X.shape[0]
    of_Y = "imputed from the observed values" if imputed else "each fitted on its own samples"
    for table, counts, action, fate in (
        (problem.X, in_X, "replaced by column means", "they are left out"),
        (problem.Y, in_Y, of_Y, "their predictions are NaN"),
    ):
        if total := int(counts.sum()):
            notes.append(
                f"{table.name} has {counted(total, 'missing value')} "
                f"({total / (n * len(counts)):.1%}) in "
                f"{counted(int(np.count_nonzero(counts)), 'column')}, {action}."
            )
        if len(empty := np.flatnonzero(counts == n)):
            columns = listing_at(table.columns, empty)
            notes.append(f"{table.name} has no values in the columns {columns}: {fate}.")
    return notes
