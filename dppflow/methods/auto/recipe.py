"""A candidate of the default search, as the steps that make it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.core.candidates import Candidate
from dppflow.methods.auto import tuning


@dataclass(frozen=True)
class Recipe:
    """All that the search, the final fit and stability selection need to repeat a candidate.

    ========================  ==================================================================
    with ``parts``            their weighted sum
    with a ``size``           a short model: so many predictors, by forward selection
    ``LOCI``                  the shared loci of a map
    with ``refit``            the empirical-Bayes refit of what the other fields describe
    with a ``lam_ratio``      the group lasso, at that share of the λ at which B = 0
    otherwise                 reduced-rank ridge regression
    ========================  ==================================================================
    """

    screening: str  # of the responses
    rank: int
    lam_ratio: float = 0.0
    ridge: float = 0.0
    refit: bool = False
    pilot: "Recipe | None" = None  # gives the noise levels that "projection" and the refit need
    parts: tuple[tuple[float, "Recipe"], ...] = ()
    size: int = 0
    path_size: int = 0  # of the forward selection whose first predictors these are
    smoothing: float = 0.0  # the ridge of the regression that smooths a short model's responses
    kept: int | None = None  # leading components, if the others are dropped

    @property
    def start(self) -> "Recipe":
        """The lasso from which a refit starts."""
        pilot = self.pilot if self.screening == "projection" else None
        rank = min(self.rank, tuning.REFIT_RANK)
        return Recipe(self.screening, rank, self.lam_ratio, pilot=pilot)

    @property
    def whole(self) -> "Recipe":
        """With every component."""
        return replace(self, kept=None)

    @property
    def terms(self) -> tuple[tuple[float, "Recipe"], ...]:
        """The fits whose weighted sum it is, before any component is dropped."""
        return self.parts or ((1.0, self if self.size else self.whole),)

    @property
    def is_sparse(self) -> bool:
        """Whether a prior on both sides shapes it: it is the refit or the loci, or from them."""
        return self.refit or self.screening == LOCI.screening

    def scored(self, rank: int, n_predictors: float, gains: Floats) -> Candidate:
        """Its candidate. The λ that it has on all the samples is left for the table to add."""
        return Candidate(
            rank,
            np.nan,
            self.lam_ratio,
            self.ridge,
            self.screening,
            self.refit,
            n_predictors,
            gains,
        )


LOCI = Recipe("loci", 0)
Scores = dict[Recipe, Candidate]


def best_of(scores: Scores) -> Recipe:
    return max(scores, key=lambda each: scores[each].gain)


@dataclass(frozen=True)
class Request:
    """What the user asks of the search."""

    ranks: Sequence[int] | None = None  # in order
    one_se: bool = False
    max_predictors: int | None = None

    @property
    def max_rank(self) -> int | None:
        return self.ranks[-1] if self.ranks else None

    @property
    def lists_ranks(self) -> bool:
        """Several given ranks are a list. A single one is a limit too, for a refit or a map."""
        return len(self.ranks or ()) > 1

    def admits(self, rank: int) -> bool:
        """Whether a fit that finds its own rank may have this one."""
        if self.lists_ranks:
            return rank in (self.ranks or ())
        return 0 < rank <= (self.max_rank or rank)

    def shown_ranks(self, most: int) -> Indices:
        """The ranks to score, of a fit that can have ``most``."""
        if self.lists_ranks:
            return np.unique(np.minimum(self.ranks or (), most))
        return ladder(min(self.max_rank or most, most))


def ladder(most: int) -> Indices:
    """The counts up to ``most`` that a curve shows: every small one, then four to a doubling."""
    large = tuning.EVERY_COUNT * 2 ** np.arange(0, np.log2(max(most, 1)), 0.25)
    counts = np.r_[1 : tuning.EVERY_COUNT, large.round().astype(np.intp)]
    return np.append(counts[counts < most], most)
