"""All that a fitted model holds: the estimate, its labels, and what was learnt about it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from dppflow.core.arrays import Floats, Mask
from dppflow.core.estimate import Estimate
from dppflow.io.table import Grid

if TYPE_CHECKING:
    from dppflow.io.covariates import CovariateCoding

# The columns of cv_results_ that every search gives, and their types.
CV_COLUMNS = {
    "rank": int,
    "lam": float,
    "ridge": float,
    "screening": str,
    "refit": bool,
    "n_predictors": float,
    "mean_error": float,
    "se_error": float,
    "r2": float,
    "chosen": bool,
    "fold_errors": float,
}


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """The share of half-samples that selected each predictor and response, in the model's order.

    Each bound is on the expected number of stable ones that are false.
    """

    predictor_frequency: Floats
    response_frequency: Floats
    threshold: float
    n_subsamples: int
    predictor_bound: float
    response_bound: float

    @property
    def stable_predictors(self) -> Mask:
        return self.predictor_frequency >= self.threshold

    @property
    def stable_responses(self) -> Mask:
        return self.response_frequency >= self.threshold

    def __repr__(self) -> str:
        return (
            f"<Stability: {self.stable_predictors.sum():,} predictors and "
            f"{self.stable_responses.sum():,} responses in at least {self.threshold:.0%} of "
            f"{self.n_subsamples:,} subsamples>"
        )


@dataclass(frozen=True)
class Significance:
    """What a model keeps of a permutation test of "X explains nothing"."""

    p_value: float
    n_permutations: int


@dataclass(frozen=True)
class Fitted:
    """One fit's result. It holds nothing of X or Y but their column labels."""

    estimate: Estimate
    predictors: pd.Index | None
    responses: pd.Index | None
    predictor_grid: Grid | None
    grid: Grid | None  # of the responses
    one_dimensional: bool
    coding: CovariateCoding | None
    cv_results: dict[str, Any] | None
    warnings: tuple[str, ...]
    stability: Stability | None = None
    permutation: Significance | None = None

    @property
    def n_predictors(self) -> int:
        return self.estimate.B.shape[0]

    @property
    def n_responses(self) -> int:
        return self.estimate.V.shape[0]

    @property
    def rank(self) -> int:
        return self.estimate.B.shape[1]

    @property
    def selected_predictors(self) -> Mask:
        return (self.estimate.B != 0).any(axis=1)

    @property
    def selected_responses(self) -> Mask:
        return (self.estimate.V != 0).any(axis=1)

    @property
    def covariate_names(self) -> list[str]:
        return [] if self.coding is None else [str(name) for name in self.coding.names]

    @property
    def response_shape(self) -> tuple[int, ...]:
        """The shape of one sample's responses, as the user gave them."""
        if self.grid is not None:
            return tuple(self.grid.shape)
        return () if self.one_dimensional else (self.n_responses,)
