"""What a map can tell a low-rank fit: its components, and what they leave out."""

from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats
from dppflow.core.loci.components import by_locus
from dppflow.methods.mapping.coefficients import NEGLIGIBLE, shared_coefficients
from dppflow.methods.mapping.shared import find_shared
from dppflow.routes.pairs.study import PairStudy


@dataclass(frozen=True)
class LowRankPart:
    B: Floats  # p × rank, in the units of X
    V: Floats  # m × rank, in the units of Y
    evidence: float  # the strongest shared locus's log Bayes factor; zero if there is none
    squares: Floats  # each response's largest z² with any predictor; zero if it is small
    explained: Floats  # the variance which that predictor explains, in the units of Y


def low_rank_part(study: PairStudy, seed: int) -> LowRankPart:
    """The shared loci, without the search for private ones."""
    shared = find_shared(study, np.random.default_rng(seed))
    state = shared.state
    factored = shared_coefficients(state, study.X.table.shape[1])[0]
    # A map keeps the faint effects that correlated noise seems to have on every response.
    active = by_locus(state.effects.total, "active", state.m).max(axis=0, initial=0.0)
    V = factored.V * (active >= NEGLIGIBLE)[:, None]
    squares = shared.tally.best[:, 0] / state.noise.inflation
    explained = squares * state.survey.noise**2 / state.survey.freedom
    evidence = max((locus.evidence for locus in state.loci), default=0.0)
    return LowRankPart(factored.B, V, evidence, squares, explained)
