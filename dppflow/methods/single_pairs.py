"""Links that Y's leading components do not show: single pairs, and loci under hidden factors."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.io.problem import Problem
from dppflow.methods.mapping.low_rank import LowRankPart, low_rank_part
from dppflow.routes.correlations import CLIP, largest_correlations
from dppflow.routes.pairs.opening import open_study
from dppflow.runners.serial import Runner

# A bound on the p-value counts only below this, so it adds at most this to a test's level.
PLAIN = 0.001
# Beyond both, a map would take minutes where a fit takes seconds.
_MOST_MAPPED = 2048  # samples
_MOST_CELLS = 2**23  # of X and Y


@dataclass(frozen=True)
class Pairs:
    """P-values are Bonferroni's bounds, over every pair."""

    p_value: float  # of the strongest pair or shared locus
    p_values: Floats  # of each response's strongest pair
    explained: Floats  # the variance that this pair explains, in the units of Y
    shared: LowRankPart | None = None

    @property
    def plain(self) -> bool:
        return self.p_value <= PLAIN


def shared_loci(runner: Runner, problem: Problem, seed: int) -> LowRankPart | None:
    """None where a map refuses the data, as with too few individuals."""
    with suppress(DataError):
        return low_rank_part(open_study(runner, problem))
    return None


def find_pairs(runner: Runner, problem: Problem, variances: Floats, seed: int) -> Pairs | None:
    """By a map's scan if that is affordable, or else by plain correlations.

    None if neither can be had. ``variances`` are those of the responses.
    """
    (n, p), m = problem.X.shape, problem.Y.shape[1]
    if n > _MOST_MAPPED and n * (p + m) > _MOST_CELLS:
        return correlated_pairs(runner, problem, variances)
    if (shared := shared_loci(runner, problem, seed)) is None:
        return None
    p_values = p * m * chdtrc(1, shared.squares)
    least = min(float(p_values.min()), p * float(np.exp(-shared.evidence)))
    return Pairs(least, p_values, shared.explained, shared)


def correlated_pairs(runner: Runner, problem: Problem, variances: Floats) -> Pairs | None:
    """None if the samples are in groups, or neither X nor Y can be held."""
    (n, p), m = problem.X.shape, problem.Y.shape[1]
    if problem.groups is not None or (r := largest_correlations(runner, problem)) is None:
        return None
    # Bernstein's inequality holds however skewed the columns are.
    p_values = 2 * p * m * np.exp(-n * r**2 / (2 + 2 * CLIP**2 * r / 3))
    return Pairs(float(p_values.min()), p_values, r**2 * variances)
