"""Cross-validate our estimators beside the rivals, on the same folds."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from dppflow.baselines.dense import DenseRegressor, memory_shortage
from dppflow.baselines.eea import EEA, IEEA
from dppflow.baselines.held_out import (
    Baseline,
    Outcome,
    baseline,
    described,
    try_fold,
    without_values,
)
from dppflow.baselines.tsvd import TSVD
from dppflow.errors import DataError, DPPWarning
from dppflow.estimators import options
from dppflow.estimators.base import FactoredRegressor
from dppflow.estimators.dpp import DPP
from dppflow.estimators.dppcv import DPPCV
from dppflow.estimators.splits import make_splits
from dppflow.io.problem import read_problem
from dppflow.routes.preprocessing import find_empty_samples, without_empty_samples
from dppflow.runners.serial import Runner
from dppflow.runners.session import open_runner

METHODS = ("default", "DPP", "DPP.cv", "TSVD", "EEA", "iEEA", "tsvd-R")
_AVERAGED = ("rank", "n_predictors", "n_responses", "seconds")

Folder = str | PathLike[str] | None


def compare(
    X: Any,
    Y: Any,
    *,
    methods: Sequence[str] | Mapping[str, FactoredRegressor] = METHODS,
    rank: int | None = None,
    cv: Any = 5,
    covariates: Any = None,
    groups: Any = None,
    join: str = "exact",
    random_state: int = 0,
    tsvd_source: Folder = None,
) -> pd.DataFrame:
    """Score methods on held-out samples. Each method's folds run as parallel Dask tasks.

    All tuning happens inside the training samples. If the data do not fit in a task's memory,
    the rivals are left out and our estimators stream one fold at a time.

    Parameters
    ----------
    X, Y, cv, covariates, groups, join, random_state
        As for ``DPPCV``.
    methods : list of str, or dict
        Any of "default" (``DPPCV()``), "DPP", "DPP.cv" (``search="paper"``), "TSVD", "EEA",
        "iEEA" and "tsvd-R" (the original R code); or your own names for dppflow estimators.
    rank : int, optional
        A rank for all of the named methods. None leaves each to its own rule.
    tsvd_source : path, optional
        A folder of tsvd's R files, where the package is not installed. They run as R code.

    Returns
    -------
    pandas.DataFrame
        A row for each method. ``r2`` is 1 − SSE / SST over the observed held-out values, with
        SST about the training means, and ``r2_se`` its standard error over the folds.
        ``mean_r2`` averages that R² over the responses, whatever their units. ``rank``,
        ``n_predictors``, ``n_responses`` and ``seconds`` are means over the folds' fits, and
        ``warnings`` lists what they warned of. Where a method could not run, the numbers are
        NaN and ``failure`` says why; otherwise that is empty.
    """
    if rank is not None:
        rank = options.whole("rank", rank)
    estimators = _estimators(methods, rank, random_state, tsvd_source)
    problem = read_problem(X, Y, covariates=covariates, groups=groups, join=join)
    folds, rows = make_splits(cv, problem, random_state), {}
    with open_runner([problem.X, problem.Y], work=np.inf) as runner, ExitStack() as stack:
        if (empty := find_empty_samples(runner, problem.Y)).any():
            problem = without_empty_samples(problem, empty)
            folds = folds.without(empty, problem)
        for note in problem.notes:
            warnings.warn(note, DPPWarning, stacklevel=2)
        # Tasks silence these too, but threads can undo one another's filters.
        stack.enter_context(warnings.catch_warnings(action="ignore", category=DPPWarning))
        splits, frame = folds.pairs, without_values(problem)
        null = baseline(problem, splits, runner)
        streaming = memory_shortage(problem, "", runner.memory) is not None
        where = Runner() if streaming else runner
        data = where.share(frame), where.whole(problem.X.values), where.whole(problem.Y.values)
        weights = where.share(null.weights)
        for name, estimator in estimators.items():
            outcomes: Sequence[Any]
            if isinstance(estimator, str):
                outcomes = [estimator]
            elif streaming and isinstance(estimator, DenseRegressor):
                outcomes = [memory_shortage(problem, name, runner.memory)]
            else:
                calls = [(estimator, *data, split, weights) for split in splits]
                try:
                    outcomes = where.map(name, try_fold, calls)
                except Exception as error:  # the method took its worker down
                    outcomes = [described(error)]
            rows[name] = _summary(outcomes, null)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def _estimators(
    methods: Any, rank: int | None, random_state: int, source: Folder
) -> dict[str, FactoredRegressor | str]:
    """Each method's estimator, or why there is none."""
    if not len(methods):
        raise DataError(f"methods is empty. Give any of {', '.join(METHODS)}.")
    if isinstance(methods, Mapping):
        for name, estimator in methods.items():
            if not isinstance(estimator, FactoredRegressor):
                raise DataError(f"Method {name!r} must be a dppflow estimator, such as DPP().")
        return dict(methods)
    makers = {
        "default": lambda: DPPCV(rank=rank, random_state=random_state),
        "DPP": lambda: DPP(rank),
        "DPP.cv": lambda: DPPCV(search="paper", rank=rank, random_state=random_state),
        "TSVD": lambda: TSVD(rank),
        "EEA": lambda: EEA(rank),
        "iEEA": lambda: IEEA(rank),
        "tsvd-R": lambda: _original_tsvd(rank, source),
    }
    names = [methods] if isinstance(methods, str) else methods
    for name in names:
        if name not in makers:
            raise DataError(f"There is no method {name!r}. Give any of {', '.join(METHODS)}.")
    return {name: makers[name]() for name in names}


def _original_tsvd(rank: int | None, source: Folder) -> FactoredRegressor | str:
    import r_bridge

    if reason := r_bridge.why_unavailable("tsvd", source):
        return reason.replace("source=", "tsvd_source= (--tsvd-source)")
    return r_bridge.RTSVD(rank, source=source, fit_intercept=True, standardize=True)


def _summary(outcomes: Sequence[Outcome | str], null: Baseline) -> dict[str, Any]:
    fits = [outcome for outcome in outcomes if isinstance(outcome, Outcome)]
    failure = next((outcome for outcome in outcomes if isinstance(outcome, str)), "")
    row: dict[str, Any] = dict.fromkeys(("r2", "r2_se", "mean_r2", *_AVERAGED), np.nan)
    if failure and fits:
        failure = f"In {len(outcomes) - len(fits)} of {len(outcomes)} folds: {failure}"
    if not failure:
        errors = np.array([fit.error for fit in fits])
        ratio = errors.sum() / null.errors.sum()
        row["r2"] = 1 - ratio
        if len(fits) > 1:  # the delta method's error for a ratio of sums
            spread = np.std(errors - ratio * null.errors, ddof=1)
            row["r2_se"] = spread / np.sqrt(len(fits)) / null.errors.mean()
        row["mean_r2"] = 1 - sum(fit.weighted_error for fit in fits)
        row |= {name: np.mean([getattr(fit, name) for fit in fits]) for name in _AVERAGED}
    notes = dict.fromkeys(note for fit in fits for note in fit.warnings)
    return row | {"warnings": list(notes), "failure": failure}
