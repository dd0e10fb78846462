"""The candidate that a map's shared loci make, which sees through hidden factors in Y."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from dppflow.core import spectrum
from dppflow.core.arrays import Floats
from dppflow.core.columns import standardized
from dppflow.core.folds import Fold, make_fold
from dppflow.core.reduction import Outsider, Reduced
from dppflow.methods.auto import tuning
from dppflow.methods.single_pairs import PLAIN, Pairs, find_pairs, shared_loci
from dppflow.routes.correlations import largest_correlations
from dppflow.routes.data import FoldedData, Support
from dppflow.routes.pairs.columns import fetch


@dataclass(frozen=True)
class LociFit:
    B: Floats  # in the units of X
    V: Floats  # for responses of variance one
    scores: Floats  # X B on all rows
    targets: Floats  # Y V on all rows
    gain: float  # on the held-out rows, or on all if there are none

    @property
    def support(self) -> Support:
        return np.flatnonzero(self.B.any(axis=1)), np.flatnonzero(self.V.any(axis=1))

    @property
    def outsider(self) -> Outsider:
        return Outsider(self.scores, self.targets, self.V.T @ self.V)

    @cached_property
    def axes(self) -> Floats:
        """A such that V A is orthonormal, the strongest component first."""
        vectors, sizes = spectrum.gram_basis(self.V.T @ self.V)
        return vectors / sizes @ spectrum.leading(self.scores @ (vectors * sizes), len(sizes))

    def reduced(self, fold: Fold) -> Reduced:
        """Its own fitted values as the responses, for a short model to approach."""
        rank = self.axes.shape[1]
        fitted, cross = self.scores @ (self.V.T @ self.V @ self.axes), self.targets @ self.axes
        return Reduced(fitted, np.zeros((len(fitted), rank)), cross[fold.test], np.eye(rank), 0)


class Loci:
    """Each fold maps its own training rows, when first asked."""

    def __init__(self, data: FoldedData) -> None:
        self._data = data
        self._fits: dict[int, LociFit] = {}

    @cached_property
    def pairs(self) -> Pairs | None:
        """On all the samples."""
        data = self._data
        variances = data.Y.survey.moments.sd**2
        return find_pairs(data.reader, data.problem, variances, data.preprocessing.seed)

    def fit(self, f: int) -> LociFit:
        if f not in self._fits:
            self._fits[f] = self._fit(f)
        return self._fits[f]

    def leaves_pairs(self, B: Floats) -> bool:
        """Whether some predictor and response are plainly correlated, given X B."""
        data, n = self._data, self._data.problem.X.shape[0]
        if n * data.p * data.m > tuning.CHECK_EFFORT:
            return False
        scores = self._scores(B, make_fold(np.ones((n, 1)), True, np.arange(n), np.arange(0)))
        r = largest_correlations(data.reader, data.problem, scores)
        return r is not None and data.p * data.m * chdtrc(1, n * r.max() ** 2) <= PLAIN

    def _scores(self, B: Floats, fold: Fold) -> Floats:
        rows, X = np.flatnonzero(B.any(axis=1)), self._data.problem.X
        stored = fetch(self._data.reader, "Fetching predictors", X, rows)
        return standardized(stored, X.missing, fold, standardize=False) @ B[rows]

    def _fit(self, f: int) -> LociFit:
        data, fold, X = self._data, self._data.folds[f], self._data.problem.X
        weights = data.Y.survey.moments.inverse_sd
        if f == data.full:
            found = self.pairs.shared if self.pairs else None
        else:
            found = shared_loci(data.reader, data.problem.take(fold.train), data.preprocessing.seed)
        if found is None or not found.B.any():
            B, V, F = (np.zeros((k, 0)) for k in (X.shape[1], len(weights), len(fold.basis)))
            return LociFit(B, V, F, F, 0.0)
        scores, V = self._scores(found.B, fold), found.V * weights[:, None]
        targets = data.Y.scores(f, V * weights[:, None])
        F, T = (M[fold.test if len(fold.test) else fold.train] for M in (scores, targets))
        return LociFit(found.B, V, scores, targets, float(np.sum(F * (2 * T - F @ (V.T @ V)))))
