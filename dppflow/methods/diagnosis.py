"""What a user should be told about the data and the fit, in plain words."""

import numpy as np

from dppflow.core import spectrum
from dppflow.core.arrays import Mask
from dppflow.core.validation import Candidate
from dppflow.io.labels import listing
from dppflow.io.table import Table
from dppflow.routes.study import Result, Study

USE_DEFAULT = "The default, DPPCV() or --search auto, is made for such data."

NOT_CONVERGED = (
    "A regression stopped at max_iter before it converged, so the result may be inexact. "
    "Raise max_iter or tol."
)


def _some(table: Table, which: Mask) -> str:
    positions = np.flatnonzero(which)
    labels = positions[:5] if table.columns is None else table.columns[positions[:5]]
    return listing(labels, len(positions))


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def data_notes(study: Study) -> list[str]:
    """Gaps, and columns that cannot take part."""
    notes = []
    n = study.folds[-1].n_train
    tables = (
        (study.problem.X, study.X.moments, "filled with the means of each training set"),
        (study.problem.Y, study.Y.survey.moments, "filled from the observed values and reweighed"),
    )
    for table, moments, action in tables:
        if total := int(moments.gaps.sum()):
            share = total / (n * len(moments.gaps))
            notes.append(
                f"{table.name} has {_count(total, 'missing value')} ({share:.1%}) in "
                f"{_count(int(np.count_nonzero(moments.gaps)), 'column')}, {action}."
            )
        if (empty := moments.gaps == n).any():
            fate = "their predictions are NaN" if table is study.problem.Y else "they are left out"
            notes.append(
                f"{table.name} has no values in the columns {_some(table, empty)}: {fate}."
            )
    return notes


def nothing_varies(study: Study) -> str | None:
    for table, count in ((study.problem.Y, study.m), (study.problem.X, study.p)):
        if not count:
            beyond = " beyond what the covariates explain" * bool(study.problem.covariates.size)
            return f"The model is empty: no column of {table.name} varies{beyond}."
    return None


def unfitted(study: Study) -> Result:
    """The empty model, where there is nothing to search."""
    estimate = study.empty_estimate(0.0, 0.0)
    if not study.validation:
        return Result(estimate)
    empty = Candidate.empty(len(study.validation))
    return Result(estimate, study.scoring(standardised=False).table([empty], empty))


def rank_cut(rank: int, limit: int) -> str:
    return f"These data allow a rank of at most {limit}, so that was used in place of {rank}."


def scale_note(study: Study) -> list[str]:
    """The universal penalty takes X's columns to have norm √n."""
    moments = study.X.moments
    size = np.sqrt(np.median(moments.squares[moments.varying]) / study.folds[-1].n_train)
    if study.preparation.standardize or 0.5 <= size <= 2:
        return []
    return [
        f"The universal penalty assumes predictors with deviations near 1, and X's are about "
        f"{size:.3g}. Pass standardize=True, or set the penalty yourself."
    ]


def assumption_notes(study: Study, sigma: float, strong: Mask, explained: float) -> list[str]:
    """Signs that the noise is not independent with one deviation, as the paper assumes."""
    moments, fold = study.Y.survey.moments, study.folds[-1]
    variances = moments.squares[moments.varying] / fold.n_free
    if fold.n_free < 10 or study.m < 2:
        return []
    sigma = sigma / spectrum.noise_bias(fold.n, study.m)
    left = np.sqrt(max(variances.mean() - explained / (fold.n_free * study.m), 0.0))
    quiet = np.sqrt(np.quantile(variances, 0.1, method="lower"))
    if quiet < 0.4 * sigma:
        spread = np.sqrt(variances.max() / variances.min())
        cause = (
            f"The responses' deviations differ {spread:,.0f}-fold, and the paper's method assumes "
            "one noise level for all."
        )
    elif left > 1.3 * sigma:
        cause = (
            f"The residuals are {left / max(sigma, 1e-300):.2g} times as large as the estimated "
            "noise. The noise looks correlated or unequal, which the paper's method does not allow "
            "for, or the rank is too low."
        )
    elif (
        study.m >= 5
        and np.std(np.log(variances)) < 0.4 * np.sqrt(2 / fold.n_free)
        and strong.sum() < study.m / 2
    ):
        cause = (
            f"The responses look standardised, so screening by their size kept only "
            f"{strong.sum():,} of {study.m:,}."
        )
    elif (
        strong.sum()
        > 2 * np.count_nonzero(variances > (1 + 5 / np.sqrt(fold.n_free)) * sigma**2) + study.m / 4
    ):
        cause = (
            "The paper's noise estimate runs low when there are about as many samples as "
            f"responses, so screening kept {strong.sum():,} of {study.m:,}, most of which "
            "look like noise."
        )
    else:
        return []
    return [f"{cause} {USE_DEFAULT}"]
