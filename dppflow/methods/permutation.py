"""A permutation test of "X explains nothing". Y is reduced to its leading components first."""

from dataclasses import replace

import numpy as np

from dppflow.core.loci.noise import most_factors
from dppflow.core.permutations import BUNDLES, Flips, Permutations, combine
from dppflow.core.products import SKETCH_WIDTH
from dppflow.io.problem import Problem
from dppflow.methods.single_pairs import find_pairs
from dppflow.routes.correlations import permuted_statistics
from dppflow.routes.data import Preprocessing, open_responses
from dppflow.routes.splits import Splits, sampling_units
from dppflow.runners.serial import Runner

MOST_PERMUTED = 8192  # samples; beyond this, signs are flipped
FEWEST_COMPONENTS = 8
_FEWEST_FLIPPED = 20  # groups
# Multiplications for a permutation, which make a second or two for 999. They decide how many
# components are looked at beyond the fewest, and whether every single pair is too.
_EFFORT = 2**25


def permute(
    runner: Runner, problem: Problem, count: int, seed: int, *, pairs: bool = True
) -> tuple[float, float]:
    """The statistic and its p-value, from ``count`` permutations.

    With ``pairs``, a plainly significant pair or locus lowers the p-value too.
    """
    how = Preprocessing(intercept=True, standardize=True, seed=seed, products=("unit",))
    problem, Y = open_responses(runner, _exchangeable(problem), Splits(), how)
    (n, p), m, (full,) = problem.X.shape, problem.Y.shape[1], Y.folds
    affordable = _EFFORT // (p * (n if n <= MOST_PERMUTED else BUNDLES))
    width = max(min(affordable, full.n_free // 4, SKETCH_WIDTH), FEWEST_COMPONENTS)
    components = Y.components(0, Y.unit)[0][:, :width]
    if not components.size:
        return 0.0, 1.0
    responses = None
    if m <= min(affordable, Y.capacity(0)):
        responses = Y.values(Y.unit) / np.sqrt(n)
    rng, groups = np.random.default_rng(seed), sampling_units(problem)
    permutations = (
        Permutations.draw(groups, full.basis, count, rng)
        if n <= MOST_PERMUTED
        else Flips.draw(groups, count, rng)
    )
    statistic, p_value = combine(
        permuted_statistics(runner, problem, full, permutations, components, responses)
    )
    least = 1 / (count + 1)
    if pairs and p_value > least and (responses is None or most_factors(full.n_free, m)):
        found = find_pairs(runner, problem, Y.survey.moments.sd**2, seed)
        if found is not None and found.plain:
            p_value = min(p_value, max(found.p_value, least))
    return statistic, p_value


def _exchangeable(problem: Problem) -> Problem:
    """Groups too few to be flipped whole become covariates, and the test is within them."""
    groups = sampling_units(problem)
    if len(groups) <= MOST_PERMUTED or groups.max() + 1 >= _FEWEST_FLIPPED:
        return problem
    levels = np.eye(groups.max() + 1)[groups, 1:]
    return replace(problem, covariates=np.hstack([problem.covariates, levels]), groups=None)
