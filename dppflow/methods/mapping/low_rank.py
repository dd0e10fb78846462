"""What a map can tell a low-rank fit: its components, and what they leave out."""

from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats
from dppflow.core.association.terms import Terms
from dppflow.core.finemap.objective import Specific
from dppflow.core.finemap.tuning import QUICK
from dppflow.methods.mapping.coefficients import coefficients
from dppflow.methods.mapping.loci import shared_loci
from dppflow.methods.mapping.shared import find_shared
from dppflow.routes.pairs.opening import Study
from dppflow.routes.pairs.variants import Variants


@dataclass(frozen=True)
class LowRankPart:
    B: Floats  # p × rank, in the units of X
    V: Floats  # m × rank, in the units of Y
    evidence: float  # the strongest shared locus's log Bayes factor; zero if there is none
    squares: Floats  # each response's largest z² with any predictor; zero if it is small
    explained: Floats  # the variance which that predictor explains, in the units of Y


def low_rank_part(study: Study) -> LowRankPart:
    """The shared loci, without the search for trait-specific ones."""
    search = find_shared(variants := Variants(study, Terms()), None, QUICK)
    shared, noise = shared_loci(variants, search), search.residuals.summary[0]
    fitted, peaks = coefficients(variants, shared, Specific(), noise), search.survey.peaks
    squares = np.zeros(len(noise))
    np.maximum.at(squares, peaks.traits, peaks.squares)
    explained = squares * noise**2 / search.residuals.noise.whitening.freedom
    evidence = max((locus.evidence for locus in shared.loci), default=0.0)
    return LowRankPart(fitted.B, fitted.V, evidence, squares, explained)
