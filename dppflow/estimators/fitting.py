"""What ``DPP`` and ``DPPCV`` share: from a problem to a study, and from its result to a model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dppflow.core import screening
from dppflow.core.arrays import Indices
from dppflow.core.regression import Solving
from dppflow.core.solver.solve import KINDS
from dppflow.estimators import options
from dppflow.estimators.base import FactoredRegressor
from dppflow.estimators.splits import make_splits, without_rows
from dppflow.io.problem import Problem
from dppflow.methods import diagnosis
from dppflow.methods.paper.algorithm import Rules
from dppflow.routes.preprocessing import naming_bad_cells, without_empty_samples
from dppflow.routes.study import Preparation, Result, Split, Study, Support, open_study
from dppflow.routes.survey import EmptySamplesError
from dppflow.runners.serial import Runner
from dppflow.runners.session import open_runner

_SUBSET_CELLS = 2**23  # bounds the sums that one batch of subsets keeps


class DoubleProjection(FactoredRegressor):
    """The options and steps common to both estimators."""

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

    def _rules(self, beta: float = screening.BETA) -> Rules:
        solving = Solving(
            options.choice("penalty", self.penalty, KINDS),
            options.number("tol", self.tol, positive=True),
            options.whole("max_iter", self.max_iter),
        )
        return Rules(
            solving,
            options.number("screen_alpha", self.screen_alpha),
            options.number("screen_beta", beta if self.screen_beta is None else self.screen_beta),
            options.whole("n_rounds", self.n_rounds),
        )

    def _preparation(self) -> Preparation:
        return Preparation(
            options.flag("fit_intercept", self.fit_intercept),
            options.flag("standardize", self.standardize),
            options.seed(self.random_state),
        )

    def _run(
        self,
        problem: Problem,
        preparation: Preparation,
        cv: Any,
        checkpoint: Any,
        method: Callable[[Study], Result],
    ) -> tuple[Result, list[str]]:
        """Apply a method to the problem, and gather all that the user should be told."""
        splits = [] if cv is None else make_splits(cv, problem, preparation.seed)
        (n, p), m = problem.X.shape, problem.Y.shape[1]
        work = n * (2.0 * min(n, m) * m + (len(splits) + 1) * 2000.0 * p)
        identity = {} if checkpoint is None else self._identity(problem, preparation, splits)
        tables = [problem.X, problem.Y]
        with open_runner(tables, work=work, checkpoint=checkpoint, identity=identity) as runner:
            try:
                study = _open(runner, problem, splits, preparation)
            except EmptySamplesError as error:
                (empty,) = error.args
                problem = without_empty_samples(problem, empty)
                if options.is_count(cv):
                    splits = make_splits(cv, problem, preparation.seed)
                elif splits:
                    splits = without_rows(splits, empty)
                study = _open(runner, problem, splits, preparation)
                study.notes.append(problem.notes[-1])
            study.notes.extend(diagnosis.data_notes(study))
            if reason := diagnosis.nothing_varies(study):
                return diagnosis.unfitted(study), [*study.notes, reason]
            return method(study), study.notes

    def _identity(
        self, problem: Problem, preparation: Preparation, splits: Sequence[Split]
    ) -> dict[str, Any]:
        """Everything besides X and Y that a checkpoint must have been made with."""
        return self.get_params(deep=False) | {
            "estimator": type(self).__name__,
            "random_state": preparation.seed,
            "cv": np.concatenate(
                [[-1], *(np.append(side, -1) for split in splits for side in split)]
            ),
            "covariates": problem.covariates,
        }

    def _supports(
        self, problem: Problem, subsets: Sequence[Indices], runner: Runner
    ) -> list[Support]:
        """The predictors and responses that the fitted settings select on each subset of rows."""
        nothing = np.arange(0)
        if not self.rank_:
            return [(nothing, nothing)] * len(subsets)
        (n, p), m = problem.X.shape, problem.Y.shape[1]
        batch = max(_SUBSET_CELLS // (n * min(p, 4096) + m * self.rank_ + min(n, m) ** 2), 2)
        splits = [(np.sort(rows), nothing) for rows in subsets]
        found: list[Support] = []
        for start in range(0, len(splits), batch):
            try:
                study = _open(runner, problem, splits[start : start + batch], self._preparation())
            except EmptySamplesError as error:
                kept = ~error.args[0]
                moved = [(np.cumsum(kept) - 1)[rows[kept[rows]]] for rows, _ in splits]
                return self._supports(problem.take(kept), moved, runner)
            found += self._select(study)
        return found

    def _select(self, study: Study) -> list[Support]:
        raise NotImplementedError


def _open(runner: Runner, problem: Problem, splits: Sequence[Split], how: Preparation) -> Study:
    with naming_bad_cells(problem):
        return open_study(runner, problem, splits, how)
