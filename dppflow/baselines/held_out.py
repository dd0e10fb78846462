"""The sums of squares that score a method on held-out samples, in memory or streamed."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from dppflow.core.arrays import Floats, as_floats, observed_mean
from dppflow.core.columns import check_finite
from dppflow.errors import DataError, DPPWarning
from dppflow.estimators.base import FactoredRegressor
from dppflow.io.problem import Problem
from dppflow.io.table import Table
from dppflow.routes.preprocessing import naming_bad_cells
from dppflow.routes.splits import Split
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Parts, Rows


@dataclass(frozen=True)
class Baseline:
    """What the training means leave unexplained in the held-out samples."""

    errors: Floats  # of each fold
    weights: Floats  # give each response that varies an equal share of 1


@dataclass(frozen=True)
class Outcome:
    """One method on one fold."""

    error: float
    weighted_error: float
    rank: int
    n_predictors: int
    n_responses: int
    seconds: float
    warnings: list[str]


def baseline(problem: Problem, splits: Sequence[Split], runner: Runner) -> Baseline:
    """Score the training means, and refuse infinite values while their rows still have names."""
    X, Y = problem.X, problem.Y
    with naming_bad_cells(problem):
        runner.sweep_columns("Checking X", X.values, _check, X.missing)
        totals = runner.sweep_columns("Checking Y", Y.values, _about_means, Y.missing, splits)
    by_response = totals["responses"].joined()
    varying = by_response > 0
    if not varying.any():
        raise DataError(f"Nothing in {Y.name} varies, so there is nothing to predict. Check it.")
    shares = np.divide(1, by_response, out=np.zeros_like(by_response), where=varying)
    return Baseline(totals["folds"], shares / varying.sum())


def without_values(problem: Problem) -> Problem:
    """The small part of a problem, which travels apart from X and Y."""
    X, Y = (Table(None, table.name, missing=table.missing) for table in (problem.X, problem.Y))
    return Problem(X, Y, problem.covariates, groups=problem.groups)


def try_fold(
    estimator: FactoredRegressor, frame: Problem, X: Any, Y: Any, split: Split, weights: Floats
) -> Outcome | str:
    """Fit on a fold's training samples and score on the others; or say why that failed."""
    problem = replace(frame, X=replace(frame.X, values=X), Y=replace(frame.Y, values=Y))
    try:
        with warnings.catch_warnings(action="ignore", category=DPPWarning):
            train, test = (problem.take(rows) for rows in split)
            return _fit_and_score(clone(estimator), train, test, weights)
    except Exception as error:
        return described(error)


def described(error: Exception) -> str:
    return str(error) if isinstance(error, DataError) else f"{type(error).__name__}: {error}"


def _fit_and_score(model: Any, train: Problem, test: Problem, weights: Floats) -> Outcome:
    adjusted = bool(train.covariates.shape[1])
    extras = {"covariates": train.covariates if adjusted else None}
    if train.groups is not None and has_fit_parameter(model, "groups"):
        extras["groups"] = train.groups
    start = time.perf_counter()
    model.fit(train.X, train.Y, **extras)
    seconds = time.perf_counter() - start

    X = test.X
    if test.Y.lazy and not X.lazy:  # or the predictions, as large as Y, would be made here
        import dask.array as da

        X = replace(X, values=da.from_array(X.values))
    predicted = model.predict(X, covariates=test.covariates if adjusted else None)
    observed = test.Y.values
    if test.Y.missing is not None:
        observed = np.where(observed == test.Y.missing, np.nan, observed)
    errors = np.asarray(np.nansum((observed - predicted) ** 2, axis=0))
    return Outcome(
        error=errors.sum(),
        weighted_error=errors @ weights,
        rank=model.rank_,
        n_predictors=model.selected_predictors_.sum(),
        n_responses=model.selected_responses_.sum(),
        seconds=seconds,
        warnings=model.warnings_,
    )


def _finite(block: Any, columns: slice, name: str, missing: int | None) -> Floats:
    values = as_floats(block, missing)
    check_finite(values, 0, np.arange(columns.start, columns.stop), name)
    return values


def _check(block: Any, columns: slice, missing: int | None) -> Parts:
    yield "columns", _finite(block, columns, "X", missing).shape[1]


def _about_means(block: Any, columns: slice, missing: int | None, splits: Sequence[Split]) -> Parts:
    values = _finite(block, columns, "Y", missing)
    errors = np.empty((len(splits), values.shape[1]))
    for row, (train, test) in zip(errors, splits, strict=True):
        row[:] = np.nansum((values[test] - observed_mean(values[train])) ** 2, axis=0)
    errors[:, ~(np.fmax.reduce(values) > np.fmin.reduce(values))] = 0  # not rounding error
    yield "folds", errors.sum(axis=1)
    yield "responses", Rows([errors.sum(axis=0)])
