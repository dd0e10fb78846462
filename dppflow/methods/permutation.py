"""A permutation test of "X explains nothing". Y is reduced to its leading components first."""

from dataclasses import replace

import numpy as np

from dppflow.core.arrays import Floats
from dppflow.core.mixed.factors import most_factors
from dppflow.core.permutations import BUNDLES, Flips, Permutations, combine
from dppflow.core.products import SKETCH_WIDTH
from dppflow.io.problem import Problem
from dppflow.methods.single_pairs import find_pairs
from dppflow.routes.correlations import permuted_statistics
from dppflow.routes.data import FoldedData, Preprocessing, open_responses
from dppflow.routes.responses import Responses
from dppflow.routes.splits import Splits, sampling_units
from dppflow.runners.serial import Runner

MOST_PERMUTED = 8192  # samples; beyond this, signs are flipped
FEWEST_COMPONENTS = 8
_FEWEST_FLIPPED = 20  # groups
# Multiplications for a permutation, which make a second or two for 999. They decide how many
# components are looked at beyond the fewest, and whether every single pair is too.
_EFFORT = 2**25


def permute(runner: Runner, problem: Problem, count: int, seed: int) -> tuple[float, float]:
    """The statistic and its p-value, which a plainly significant pair or locus lowers too."""
    problem, Y = _open(runner, problem, seed)
    statistic, p_value, every_pair = _permute(runner, problem, Y, count, seed)
    least, hidden = 1 / (count + 1), most_factors(Y.folds[-1].n_free, problem.Y.shape[1])
    if p_value > least and (hidden or not every_pair):
        found = find_pairs(runner, problem, Y.survey.moments.sd**2, seed)
        if found is not None and found.plain:
            p_value = min(p_value, max(found.p_value, least))
    return statistic, p_value


def permutation_p_value(data: FoldedData, count: int, given: Floats | None = None) -> float:
    """From the permutations alone, with the ``given`` scores as further covariates.

    A fit's own Y serves if it is what the test would read.
    """
    problem, Y, how = data.problem, data.Y, data.preprocessing
    if given is not None:
        problem = replace(problem, covariates=np.hstack([problem.covariates, given]))
    serves = how.intercept and Y.exact_by_sample and problem.X.shape[0] <= MOST_PERMUTED
    if given is not None or not serves:
        problem, Y = _open(data.reader, problem, how.seed)
    return _permute(data.reader, problem, Y, count, how.seed)[1]


def _open(runner: Runner, problem: Problem, seed: int) -> tuple[Problem, Responses]:
    how = Preprocessing(intercept=True, standardize=True, seed=seed, products=("unit",))
    return open_responses(runner, _exchangeable(problem), Splits(), how)


def _permute(
    runner: Runner, problem: Problem, Y: Responses, count: int, seed: int
) -> tuple[float, float, bool]:
    """The statistic, its p-value, and whether they cover every single pair."""
    (n, p), m, last = problem.X.shape, problem.Y.shape[1], len(Y.folds) - 1
    full, affordable = Y.folds[last], _EFFORT // (p * (n if n <= MOST_PERMUTED else BUNDLES))
    width = max(min(affordable, full.n_free // 4, SKETCH_WIDTH), FEWEST_COMPONENTS)
    components = Y.components(last, Y.unit)[0][:, :width]
    if not components.size:
        return 0.0, 1.0, True
    responses = None
    if m <= min(affordable, Y.capacity(last)):
        responses = Y.values(Y.unit) / np.sqrt(n)
    rng, groups = np.random.default_rng(seed), sampling_units(problem)
    permutations = (
        Permutations.draw(groups, full.basis, count, rng)
        if n <= MOST_PERMUTED
        else Flips.draw(groups, count, rng)
    )
    statistics = permuted_statistics(runner, problem, full, permutations, components, responses)
    return *combine(statistics), responses is not None


def _exchangeable(problem: Problem) -> Problem:
    """Groups too few to be flipped whole become covariates, and the test is within them."""
    groups = sampling_units(problem)
    if len(groups) <= MOST_PERMUTED or groups.max() + 1 >= _FEWEST_FLIPPED:
        return problem
    levels = np.eye(groups.max() + 1)[groups, 1:]
    return replace(problem, covariates=np.hstack([problem.covariates, levels]), groups=None)
