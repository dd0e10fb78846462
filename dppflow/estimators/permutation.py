"""The permutation test of "X explains nothing"."""

from dataclasses import dataclass
from typing import Any

from dppflow.errors import DataError
from dppflow.estimators import options
from dppflow.io.problem import read_problem
from dppflow.methods.permutation import FEWEST_COMPONENTS, permute
from dppflow.runners.session import open_runner

_MOST_PERMUTATIONS = 99_999


@dataclass(frozen=True)
class PermutationTest:
    """``statistic`` is how far the data stand above the permutations, in standard deviations."""

    p_value: float
    statistic: float
    n_permutations: int


def permutation_test(
    X: Any,
    y: Any,
    *,
    covariates: Any = None,
    groups: Any = None,
    join: str = "exact",
    n_permutations: int = 999,
    random_state: int | None = 0,
) -> PermutationTest:
    """Test whether X explains anything of Y beyond the covariates. No model is fitted.

    The predictors' correlations with Y's leading components are compared with those after
    permuting the samples. Responses stay together, so their noise may be correlated.

    Parameters
    ----------
    X, y, covariates, join
        As in ``DPP.fit``. The units of the columns do not matter, and there may be missing values.
    groups
        Each sample's group, such as its family. Samples are exchanged only within a group, and
        whole groups only with others of their size.
    n_permutations : int
        The least p-value is 1 / (n_permutations + 1).
    random_state : int or None
        Seeds the permutations.
    """
    count, seed = options.whole("n_permutations", n_permutations), options.seed(random_state)
    if count > _MOST_PERMUTATIONS:
        raise DataError(f"n_permutations is {count:,}. Use at most {_MOST_PERMUTATIONS:,}.")
    problem = read_problem(X, y, covariates=covariates, groups=groups, join=join)
    (n, p), m, q = problem.X.shape, problem.Y.shape[1], problem.covariates.shape[1]
    if n < q + 3:
        raise DataError(
            f"With {n} samples and {q} coded covariates there is nothing to permute. Use more "
            "samples or fewer covariates."
        )
    work = 2.0 * n * (min(n, m) * m + count * FEWEST_COMPONENTS * p)
    with open_runner([problem.X, problem.Y], work=work) as runner:
        statistic, p_value = permute(runner, problem, count, seed)
    return PermutationTest(p_value, statistic, count)
