"""The cross-validated estimator."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Self

from sklearn.utils import Tags

from dppflow.core import screening
from dppflow.errors import DataError
from dppflow.estimators import options
from dppflow.estimators.fitting import DoubleProjection
from dppflow.estimators.splits import make_splits
from dppflow.io.problem import read_problem
from dppflow.methods.auto import fit as auto_fit
from dppflow.methods.auto.recipe import Request
from dppflow.methods.common import Result
from dppflow.methods.paper import fit as paper_fit
from dppflow.routes.data import FoldedData, Preprocessing, Support

_SEARCHES = ("auto", "paper")


class DPPCV(DoubleProjection):
    """Double Projected Penalization, tuned by cross-validation.

    Estimates a coefficient matrix that has low rank and is sparse in both predictors and
    responses. All folds and candidates share a few passes over the data.

    Parameters
    ----------
    search : {"auto", "paper"}
        ``"auto"`` compares group lassos, an empirical-Bayes refit, ridge regression and averages
        of these. It allows for responses in different units and for shared noise, and can choose
        the empty model.
        ``"paper"`` is the paper's DPP.cv: ten multiples of the universal penalty.
    cv : int, scikit-learn splitter, or list of (train, test) positions
        A number gives shuffled folds, of whole groups if ``fit`` gets ``groups``.
    rank : int or list of int, optional
        The ranks to try. By default ``"auto"`` searches them all, and ``"paper"`` uses the
        paper's Algorithm 2.
    max_predictors : int, optional
        Give the best model with at most so many predictors, with no lasso's shrinkage. Each fold
        selects its own. It needs ``search="auto"``.
    one_se : bool
        Of the candidates whose error is within one standard error of the best, and which are no
        larger, take the one of lowest rank and then of fewest predictors.
    random_state : int or None
        Seeds the folds and every other draw.
    penalty, fit_intercept, standardize, screen_alpha, screen_beta, n_rounds, tol, max_iter
        As in ``DPP``. Fits within folds use a looser tolerance than the final one.
    """

    max_predictors: int | None = None  # for those pickled before there was one

    def __init__(
        self,
        *,
        search: str = "auto",
        cv: Any = 5,
        rank: int | Sequence[int] | None = None,
        max_predictors: int | None = None,
        penalty: str = "lasso",
        one_se: bool = False,
        random_state: int | None = 0,
        fit_intercept: bool = True,
        standardize: bool = True,
        screen_alpha: float = screening.ALPHA,
        screen_beta: float | None = None,
        n_rounds: int = 1,
        tol: float = 1e-8,
        max_iter: int = 100_000,
    ) -> None:
        self.search = search
        self.cv = cv
        self.rank = rank
        self.max_predictors = max_predictors
        self.penalty = penalty
        self.one_se = one_se
        self.random_state = random_state
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.screen_alpha = screen_alpha
        self.screen_beta = screen_beta
        self.n_rounds = n_rounds
        self.tol = tol
        self.max_iter = max_iter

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
        """Cross-validate, then fit the chosen candidate to every sample.

        ``groups`` gives each sample's group, such as its family, to be kept within one fold.
        The other arguments are those of ``DPP.fit``.
        """
        how = self._preprocessing()
        self._options()
        self._request()
        if self.cv is None:
            raise DataError("cv is None. Give a number of folds, or use DPP for a single fit.")
        problem = read_problem(X, y, covariates=covariates, groups=groups, join=join)
        result = self._run(problem, how, make_splits(self.cv, problem, how.seed), checkpoint)
        notes = result.notes
        if self.search == "auto" and self.screen_beta is not None:
            notes.append("screen_beta has no effect on the default search, only on search='paper'.")
        return self._adopt(problem, result.estimate, cv_results=result.cv_results, notes=notes)

    def _preprocessing(self) -> Preprocessing:
        auto = options.choice("search", self.search, _SEARCHES) == "auto"
        return replace(super()._preprocessing(), products=("unit",) if auto else ("given",))

    def _request(self) -> Request:
        limit = self.max_predictors
        if limit is not None:
            limit = options.whole("max_predictors", limit)
            if self.search != "auto":
                raise DataError(
                    "max_predictors needs search='auto': the paper's search tries only its own ten "
                    "penalties. Leave one of the two out."
                )
        return Request(options.ranks(self.rank), options.flag("one_se", self.one_se), limit)

    def _search(self, data: FoldedData) -> Result:
        request = self._request()
        if self.search == "auto":
            return auto_fit.cross_validate(data, self._options(), request)
        return paper_fit.cross_validate(data, self._options(), request.ranks, request.one_se)

    def _select(self, data: FoldedData) -> list[Support]:
        table = self.cv_results_
        assert table is not None
        if self.search == "auto":
            return auto_fit.supports(data, self._options(), self._request(), table)
        rank = int(table["rank"][table["chosen"]][0])
        return paper_fit.supports(data, self._options(), rank, None, self.lam_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = self.search == "paper"
        return tags
