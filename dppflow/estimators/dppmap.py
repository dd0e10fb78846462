"""The estimator that maps loci to responses."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from dppflow.core.arrays import Indices
from dppflow.errors import DataError
from dppflow.estimators import options
from dppflow.estimators.base import FactoredRegressor
from dppflow.io.problem import Problem, read_problem
from dppflow.methods.mapping.fit import fit_map
from dppflow.model.mapping import findings_of
from dppflow.routes.pairs.study import check_shape, open_pairs
from dppflow.routes.preprocessing import (
    find_empty_samples,
    naming_bad_cells,
    open_problem,
    without_empty_samples,
)
from dppflow.runners.serial import Runner


class DPPMap(FactoredRegressor):
    """Which predictors drive which responses, and how surely.

    The coefficients are B Vᵀ + S: components in which a few loci act on the same responses, and
    effects of one locus on one response. The noise may have hidden factors, heavy tails, any
    units and related samples. After ``fit``, ``table("loci")``, ``table("sets")`` and
    ``table("pairs")`` list the loci, their 95% credible sets and the discoveries.

    Parameters
    ----------
    fdr : float
        The false discovery rate of the reported pairs. It does not change the coefficients.
    random_state : int or None
        Seeds the permutations that calibrate the scan.
    """

    def __init__(self, *, fdr: float = 0.05, random_state: int | None = 0) -> None:
        self.fdr = fdr
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        covariates: Any = None,
        groups: Any = None,
        join: str = "exact",
        checkpoint: str | PathLike[str] | None = None,
    ) -> Self:
        """Map the responses ``y`` on the predictors ``X``.

        ``groups`` names each sample's individual, family or cage. Samples of one group are not
        taken to be independent. The other arguments are those of ``DPP.fit``.
        """
        fdr, seed = options.number("fdr", self.fdr, positive=True), options.seed(self.random_state)
        if fdr >= 1:
            raise DataError(f"fdr is {self.fdr!r}. Give a share below 1, such as 0.05 for 5%.")
        problem = read_problem(X, y, covariates=covariates, groups=groups, join=join)
        check_shape(problem)
        (n, p), m = problem.X.shape, problem.Y.shape[1]
        work = 2.0 * n * (p * m + n * (p + 10 * m))
        identity = {"estimator": type(self).__name__, "random_state": seed}
        with open_problem(problem, work=work, checkpoint=checkpoint, identity=identity) as opened:
            runner, problem = opened
            found = fit_map(open_pairs(runner, problem), fdr, seed)
        return self._adopt(problem, found.estimate, findings=found.findings, notes=found.notes)

    def _supports(
        self, runner: Runner, problem: Problem, subsets: Sequence[Indices]
    ) -> list[tuple[Indices, Indices]]:
        """The credible sets' members and the pairs' responses, in a map of each subset of rows."""
        fdr, seed = findings_of(self._fitted).fdr, options.seed(self.random_state)
        supports = []
        for rows in subsets:
            part = problem.take(np.sort(rows))
            part = without_empty_samples(part, find_empty_samples(runner, part.Y))
            with naming_bad_cells(part):
                found = fit_map(open_pairs(runner, part), fdr, seed).findings
            supports.append((np.unique(found.sets.predictor), np.unique(found.pairs.response)))
        return supports

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # it fits only what stands out from chance
        return tags
