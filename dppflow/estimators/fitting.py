"""What ``DPP`` and ``DPPCV`` share: from a problem to folded data, and from a result to a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dppflow.core import screening
from dppflow.core.arrays import Indices
from dppflow.core.regression import Solver
from dppflow.core.solver.solve import KINDS
from dppflow.estimators import options
from dppflow.estimators.base import FactoredRegressor
from dppflow.io.problem import Problem
from dppflow.methods import diagnosis
from dppflow.methods.common import Options, Result
from dppflow.routes.data import FoldedData, Preprocessing, Support, open_data
from dppflow.routes.splits import Splits
from dppflow.runners.serial import Runner
from dppflow.runners.session import open_runner

_SUBSET_CELLS = 2**23  # bounds the sums that one batch of subsets keeps


class DoubleProjection(FactoredRegressor):
    """The options and steps common to both estimators, which supply ``_search`` and ``_select``."""

    penalty: str
    fit_intercept: bool
    standardize: bool
    screen_alpha: float
    screen_beta: float | None
    n_rounds: int
    random_state: Any
    tol: float
    max_iter: int

    @property
    def n_iter_(self) -> int:
        """How many candidates were tried. scikit-learn asks for this name."""
        table = self.cv_results_
        return 1 if table is None else len(table["rank"])

    def _search(self, data: FoldedData) -> Result:
        """Fit data in which X and Y both vary."""
        raise NotImplementedError

    def _select(self, data: FoldedData) -> list[Support]:
        """What the fitted settings select in each validation fold."""
        raise NotImplementedError

    def _options(self) -> Options:
        solver = Solver(
            options.choice("penalty", self.penalty, KINDS),
            options.number("tol", self.tol, positive=True),
            options.whole("max_iter", self.max_iter),
        )
        beta = screening.BETA if self.screen_beta is None else self.screen_beta
        return Options(
            solver,
            options.number("screen_alpha", self.screen_alpha),
            options.number("screen_beta", beta),
            options.whole("n_rounds", self.n_rounds),
        )

    def _preprocessing(self) -> Preprocessing:
        return Preprocessing(
            options.flag("fit_intercept", self.fit_intercept),
            options.flag("standardize", self.standardize),
            options.seed(self.random_state),
        )

    def _run(self, problem: Problem, how: Preprocessing, splits: Splits, checkpoint: Any) -> Result:
        """The result, with all that the user should be told."""
        (n, p), m = problem.X.shape, problem.Y.shape[1]
        work = n * (2.0 * min(n, m) * m + (len(splits.pairs) + 1) * 2000.0 * p)
        identity = {} if checkpoint is None else self._identity(problem, how, splits)
        tables = [problem.X, problem.Y]
        with open_runner(tables, work=work, checkpoint=checkpoint, identity=identity) as runner:
            data = open_data(runner, problem, splits, how)
            result = diagnosis.unfitted(data) or self._search(data)
            return replace(result, notes=data.notes() + result.notes)

    def _identity(self, problem: Problem, how: Preprocessing, splits: Splits) -> dict[str, Any]:
        """Everything besides X and Y that a checkpoint must have been made with."""
        sides = (np.append(side, -1) for split in splits.pairs for side in split)
        return self.get_params(deep=False) | {
            "estimator": type(self).__name__,
            "random_state": how.seed,
            "cv": np.concatenate([[-1], *sides]),
            "covariates": problem.covariates,
        }

    def _supports(
        self, runner: Runner, problem: Problem, subsets: Sequence[Indices]
    ) -> list[Support]:
        """The predictors and responses that the fitted settings select on each subset of rows."""
        nothing = np.arange(0)
        if not self.rank_:
            return [(nothing, nothing)] * len(subsets)
        (n, p), m = problem.X.shape, problem.Y.shape[1]
        batch = max(_SUBSET_CELLS // (n * min(p, 4096) + m * self.rank_ + min(n, m) ** 2), 2)
        found: list[Support] = []
        for start in range(0, len(subsets), batch):
            splits = Splits([(np.sort(rows), nothing) for rows in subsets[start : start + batch]])
            found += self._select(open_data(runner, problem, splits, self._preprocessing()))
        return found
