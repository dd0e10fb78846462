"""What a user should be told about the data and the fit, in plain words."""

import numpy as np

from dppflow.core import spectrum
from dppflow.core.arrays import Mask
from dppflow.core.candidates import Candidate
from dppflow.methods.common import Result
from dppflow.routes.data import FoldedData

USE_DEFAULT = "The default, DPPCV() or --search auto, is made for such data."

NOT_CONVERGED = (
    "A regression stopped at max_iter before it converged, so the result may be inexact. "
    "Raise max_iter or tol."
)


def unfitted(data: FoldedData) -> Result | None:
    """The empty model, if X or Y has nothing to fit."""
    if data.p and data.m:
        return None
    table = data.problem.X if data.m else data.problem.Y
    beyond = " beyond what the covariates explain" * bool(data.problem.covariates.size)
    notes = [f"The model is empty: no column of {table.name} varies{beyond}."]
    empty, errors = Candidate.empty(len(data.validation)), data.null_errors(standardised=False)
    results = errors.table([empty], empty) if data.validation else None
    return Result(data.empty_estimate(0.0, 0.0), notes, results)


def rank_notes(data: FoldedData, rank: int) -> list[str]:
    if rank <= (limit := data.rank_limit(data.full)):
        return []
    return [f"These data allow a rank of at most {limit}, so that was used in place of {rank}."]


def scale_notes(data: FoldedData) -> list[str]:
    """The universal penalty takes X's columns to have norm √n."""
    moments = data.X.moments
    size = np.sqrt(np.median(moments.squares[moments.varying]) / data.folds[-1].n_train)
    if data.preprocessing.standardize or 0.5 <= size <= 2:
        return []
    return [
        f"The universal penalty assumes predictors with standard deviations near 1, and X's are "
        f"about {size:.3g}. Pass standardize=True, or set the penalty yourself."
    ]


def assumption_notes(data: FoldedData, sigma: float, strong: Mask, explained: float) -> list[str]:
    """Signs that the noise is not independent and equal, as the paper assumes.

    The cut-offs decide only warnings. They lie well outside what the paper's own model gives.
    """
    moments, fold = data.Y.survey.moments, data.folds[-1]
    variances = moments.squares[moments.varying] / fold.n_free
    if fold.n_free < 10 or data.m < 2:
        return []
    sigma = sigma / spectrum.noise_bias(fold.n, data.m)
    left = np.sqrt(max(variances.mean() - explained / (fold.n_free * data.m), 0.0))
    quiet = np.sqrt(np.quantile(variances, 0.1, method="lower"))
    if quiet < 0.4 * sigma:
        spread = np.sqrt(variances.max() / variances.min())
        cause = (
            f"The responses' standard deviations differ {spread:,.0f}-fold, and the paper's "
            "method assumes one noise level for all."
        )
    elif left > 1.3 * sigma:
        cause = (
            f"The residuals are {left / max(sigma, 1e-300):.2g} times as large as the estimated "
            "noise. The noise looks correlated or unequal, which the paper's method does not allow "
            "for, or the rank is too low."
        )
    elif (
        data.m >= 5
        and np.std(np.log(variances)) < 0.4 * np.sqrt(2 / fold.n_free)
        and strong.sum() < data.m / 2
    ):
        cause = (
            f"The responses look standardised, so screening by their size kept only "
            f"{strong.sum():,} of {data.m:,}."
        )
    elif (
        strong.sum()
        > 2 * np.count_nonzero(variances > (1 + 5 / np.sqrt(fold.n_free)) * sigma**2) + data.m / 4
    ):
        cause = (
            "The paper's noise estimate runs low when there are about as many samples as "
            f"responses, so screening kept {strong.sum():,} of {data.m:,}, most of which "
            "look like noise."
        )
    else:
        return []
    return [f"{cause} {USE_DEFAULT}"]
