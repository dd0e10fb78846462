"""Candidates, their held-out errors, and the choice among them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dppflow.core.arrays import Floats


@dataclass(frozen=True)
class Candidate:
    """``gains`` is what it takes off each fold's held-out sum of squares."""

    rank: int
    lam: float
    lam_ratio: float
    ridge: float
    screening: str
    refit: bool
    n_predictors: float
    gains: Floats

    @classmethod
    def empty(cls, folds: int) -> "Candidate":
        return cls(0, np.nan, 1.0, 0.0, "none", False, 0.0, np.zeros(folds))

    @property
    def gain(self) -> float:
        return float(self.gains.sum())

    def is_within(self, other: "Candidate") -> bool:
        """Whether it has no more components and no more predictors."""
        return self.rank <= other.rank and self.n_predictors <= other.n_predictors


@dataclass(frozen=True)
class NullErrors:
    """The empty model's held-out sum of squares in each fold, and how many cells each has."""

    null: Floats
    cells: Floats

    def margin(self, sums: Floats) -> float:
        """The standard error of a total over the folds, from its spread between them."""
        if len(sums) < 2:
            return 0.0
        deviations = sums - self.cells * sums.sum() / self.cells.sum()
        return float(np.sqrt(np.square(deviations).sum() * len(sums) / (len(sums) - 1)))

    def is_close(self, candidate: Candidate, best: Candidate, errors: float) -> bool:
        """Whether it is behind by at most so many standard errors of the difference."""
        return best.gain - candidate.gain <= errors * self.margin(best.gains - candidate.gains)

    def one_se_below(self, best: Candidate) -> float:
        """The gain at which the error is one standard error above that of ``best``."""
        return best.gain - self.margin(self.null - best.gains)

    def stake(self, gain: float) -> float:
        """The scale of a change in a gain: the gain itself, or the error left if that is less."""
        null = float(self.null.sum())
        return max(min(abs(gain), null - gain), 1e-12 * null)

    def table(self, candidates: Sequence[Candidate], chosen: Candidate) -> dict[str, Any]:
        names = [field.name for field in fields(Candidate) if field.name != "gains"]
        errors = np.maximum(self.null - np.array([each.gains for each in candidates]), 0.0)
        total = self.null.sum()
        return {name: np.array([getattr(each, name) for each in candidates]) for name in names} | {
            "mean_error": errors.sum(axis=1) / self.cells.sum(),
            "se_error": np.array([self.margin(sums) for sums in errors]) / self.cells.sum(),
            "r2": 1 - errors.sum(axis=1) / total if total > 0 else np.zeros(len(errors)),
            "chosen": np.array([each is chosen for each in candidates]),
            "fold_errors": errors / self.cells,
        }
