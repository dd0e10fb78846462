"""Stability selection over complementary pairs of half-samples."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.core.wording import counted
from dppflow.errors import DataError, DPPWarning
from dppflow.estimators import options
from dppflow.estimators.dppmap import DPPMap
from dppflow.estimators.fitting import DoubleProjection
from dppflow.io.problem import Problem, read_problem
from dppflow.io.table import Table
from dppflow.model.fitted import Stability
from dppflow.model.matching import find_columns
from dppflow.routes.preprocessing import open_problem
from dppflow.routes.splits import sampling_units

_SMALLEST_HALF = 3  # samples, beyond the covariates


def stability_selection(
    model: DoubleProjection | DPPMap,
    X: Any,
    y: Any,
    *,
    covariates: Any = None,
    groups: Any = None,
    interaction: Any = None,
    join: str = "exact",
    n_subsamples: int = 100,
    threshold: float = 0.75,
    random_state: int | None = 0,
) -> Stability:
    """Count how often a model's settings select each predictor and response on half of the data.

    The result is also kept as ``model.stability_``, and saved and reported with the model.

    Parameters
    ----------
    model : DPP, DPPCV or DPPMap
        Fitted or loaded. Its rank and penalty are used as they are, with no new search. A map
        is made anew on each half, and selects its credible sets and the responses of its pairs.
    X, y, covariates, interaction, join
        The data of the fit.
    groups
        Each sample's group, such as its family. A half-sample is then half of the groups.
    n_subsamples : int
        An even number: each random half is paired with the other half.
    threshold : float
        The frequency from which a selection counts as stable; above 0.5 and at most 1.
    random_state : int or None
        Seeds the halves.
    """
    if not isinstance(model, DoubleProjection | DPPMap):
        raise DataError(
            f"Stability selection needs a DPP, DPPCV or DPPMap, not {type(model).__name__}."
        )
    count = options.whole("n_subsamples", n_subsamples, 2)
    if count % 2:
        raise DataError(f"n_subsamples is {count}, but halves come in pairs. Use an even number.")
    if not 0.5 < options.number("threshold", threshold) <= 1:
        raise DataError(f"threshold is {threshold!r}. Use a frequency above 0.5 and at most 1.")
    rng = np.random.default_rng(options.seed(random_state))
    sides = {"covariates": covariates, "groups": groups, "interaction": interaction}
    problem = _as_fitted(model, read_problem(X, y, join=join, **sides))
    (n, p), m = problem.X.shape, problem.Y.shape[1]
    work = count * n * (min(n, m) * m + 1000.0 * p)
    with open_problem(problem, work=work) as (runner, problem):
        supports = model._supports(runner, problem, complementary_halves(problem, count // 2, rng))
    of_X, of_Y = (
        np.bincount(np.concatenate(chosen), minlength=size) / count
        for chosen, size in zip(zip(*supports, strict=True), (p, m), strict=True)
    )
    if model.rank_ and not of_X.any():
        warnings.warn(
            "No half-sample selected anything: the signal is too weak to find in half of the "
            "samples with the model's settings.",
            DPPWarning,
            stacklevel=2,
        )
    bounds = (false_selection_bound(frequency, threshold) for frequency in (of_X, of_Y))
    result = Stability(of_X, of_Y, float(threshold), count, *bounds)
    model._attach_stability(result)
    return result


def complementary_halves(problem: Problem, pairs: int, rng: np.random.Generator) -> list[Indices]:
    """Pairs of disjoint halves of the samples, or of the groups. An odd one sits out."""
    units = sampling_units(problem)
    size = int(units.max()) + 1
    if size < 4 and problem.groups is not None:
        raise DataError(
            f"Halves cannot vary with only {counted(size, 'group')}. Give at least 4, or "
            "pass so few as a covariate instead."
        )
    halves = []
    for _ in range(pairs):
        side = (rng.permutation(size) // max(size // 2, 1))[units]
        halves += [np.flatnonzero(side == 0), np.flatnonzero(side == 1)]
    smallest, needed = min(map(len, halves)), _SMALLEST_HALF + problem.covariates.shape[1]
    if smallest < needed:
        raise DataError(
            f"A half of these data has {smallest} samples, and a fit needs {needed}. Use more "
            "samples or fewer covariates."
        )
    return halves


def false_selection_bound(frequency: Floats, threshold: float) -> float:
    """Meinshausen and Bühlmann's q² / ((2 threshold − 1) p), for q of p selected on average.

    With complementary pairs it holds for any number of them (Shah and Samworth). It is never
    given as more than p.
    """
    selected = float(frequency.sum())
    return min(selected**2 / ((2 * threshold - 1) * len(frequency)), float(len(frequency)))


def _as_fitted(model: DoubleProjection | DPPMap, problem: Problem) -> Problem:
    """The problem with its columns in the model's order."""
    fitted = model._fitted
    given = problem.covariates.shape[1]
    if problem.interaction != (fitted.findings and fitted.findings.interaction):
        raise DataError("Pass the same interaction as in the fit, and none if that had none.")
    if given != len(fitted.covariate_names):
        raise DataError(
            f"The model was fitted with {len(fitted.covariate_names)} coded covariates, and now "
            f"there are {given}. Pass the same covariates as in the fit."
        )
    of_X = find_columns(
        problem.X, fitted.predictors, fitted.predictor_grid, "predictors", fitted.predictor_space
    )
    of_Y = find_columns(
        problem.Y, fitted.responses, fitted.grid, "responses", fitted.response_space
    )
    return replace(
        problem,
        X=_in_order(problem.X, of_X, fitted.n_predictors, "predictors"),
        Y=_in_order(problem.Y, of_Y, fitted.n_responses, "responses"),
    )


def _in_order(table: Table, columns: Indices | None, count: int, kind: str) -> Table:
    if columns is None and table.shape[1] != count:
        raise DataError(
            f"{table.name} has {table.shape[1]:,} columns, and the model {count:,} {kind}. Pass "
            "the data of the fit."
        )
    if columns is None or np.array_equal(columns, np.arange(table.shape[1])):
        return table
    return table.take_columns(columns)
