"""All that a fitted model holds: the estimate, its labels, and what was learnt about it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from dppflow.core.arrays import Floats, Mask
from dppflow.core.clusters.record import Clusters
from dppflow.core.estimate import Estimate
from dppflow.core.loci.findings import Findings, TermEffects
from dppflow.io.sites import Sites
from dppflow.io.space import Space
from dppflow.io.table import Grid, Levels
from dppflow.model.method import Method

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
_UNKNOWN = Method("", {})
_NO_TERMS = TermEffects(np.arange(0), np.arange(0), np.arange(0), np.zeros(0), np.zeros(0))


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
    """One fit's result: all that predictions, tables, stores and reports are made from.

    Pickles hold it by the names of its fields, so a new field needs a default.
    """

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
    method: Method = _UNKNOWN
    predictor_sites: Sites | None = None
    response_sites: Sites | None = None
    predictor_space: Space | None = None
    response_space: Space | None = None
    predictor_levels: Levels = ()
    findings: Findings | None = None  # of a map, whose coefficients are B Vᵀ + S
    clusters: Clusters | None = None  # of a map of images
    sample_scores: Floats | None = None  # of some samples, unnamed, on the leading components
    founders: tuple[str, ...] = ()  # each marker has a predictor for each of them, side by side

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
    def private_effects(self) -> sparse.coo_array:
        """Sᵀ, which is m × p as ``coef_`` is. Only a map has any."""
        shape = (self.n_responses, self.n_predictors)
        if self.findings is None:
            return sparse.coo_array(shape)
        S = self.findings.sparse
        kept = np.flatnonzero(S.value)
        return sparse.coo_array((S.value[kept], (S.response[kept], S.predictor[kept])), shape)

    @property
    def term_effects(self) -> TermEffects:
        """Of dominance and interactions. Only a map that tested those has any."""
        return getattr(self.findings, "term_effects", None) or _NO_TERMS

    @property
    def selected_predictors(self) -> Mask:
        selected = np.asarray(self.estimate.B.any(axis=1))
        selected[self.private_effects.col] = True
        selected[self.term_effects.predictor[:, None] + np.arange(len(self.founders) or 1)] = True
        return selected

    @property
    def selected_responses(self) -> Mask:
        selected = np.asarray(self.estimate.V.any(axis=1))
        selected[self.private_effects.row] = True
        selected[self.term_effects.response] = True
        return selected

    def coefficients(self) -> Floats:
        """The whole m × p matrix."""
        coef, private = self.estimate.V @ self.estimate.B.T, self.private_effects
        np.add.at(coef, (private.row, private.col), private.data)
        return coef

    @property
    def covariate_names(self) -> list[str]:
        return [] if self.coding is None else [str(name) for name in self.coding.names]

    @property
    def response_shape(self) -> tuple[int, ...]:
        """The shape of one sample's responses, as the user gave them."""
        if self.grid is not None:
            return tuple(self.grid.shape)
        return () if self.one_dimensional else (self.n_responses,)


class Model(Protocol):
    """A fitted estimator, as the layers under the estimators see it."""

    @property
    def _fitted(self) -> Fitted: ...
