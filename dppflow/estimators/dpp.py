"""The paper's estimator."""

from dataclasses import replace
from os import PathLike
from typing import Any, Self

from sklearn.utils import Tags

from dppflow.core import screening
from dppflow.errors import DataError
from dppflow.estimators import options
from dppflow.estimators.fitting import DoubleProjection
from dppflow.io.problem import read_problem
from dppflow.methods.common import Options, Result
from dppflow.methods.paper import fit as paper_fit
from dppflow.routes.data import FoldedData, Preprocessing, Support
from dppflow.routes.splits import Splits

_THEOREM_BETA = 1.1


class DPP(DoubleProjection):
    """Double Projected Penalization, as Ma, Ma and Sun give it, with no tuning.

    Estimates ``A = B @ V.T`` in ``Y = X A + noise``. Twice over, it screens the responses, takes
    V from their leading singular vectors, and minimises ``½ ‖Y V − X B‖² + λ Σ_j ‖row j of B‖``.
    It assumes independent noise of one variance. For real data, start with ``DPPCV``.

    Parameters
    ----------
    rank : int, optional
        The most components. By default, the paper's Algorithm 2 estimates it.
    lam : float, optional
        λ. By default the universal penalty, ``σ √(2 n log p) √rank / 2``.
    sigma : float, optional
        The noise's standard deviation. By default it is estimated from Y's singular values.
    penalty : {"lasso", "mcp", "scad"}
        The row-wise penalty. MCP (γ = 3) and SCAD (γ = 3.7) shrink large rows less.
    fit_intercept : bool
        Whether each response has an intercept.
    standardize : bool
        Whether to scale the predictors to variance 1. Coefficients come back in their units.
    screen_alpha, screen_beta : float
        The paper's α and β: larger values keep fewer responses. β is 1 by default, and 1.1
        with ``independent_copies``.
    n_rounds : int
        The most times to screen, project and regress after the first regression. Above 1 this
        is the iterated estimator, which stops sooner if the fit settles.
    independent_copies : bool
        Run the variant that the paper's theorems cover, with their far larger default penalty.
    random_state : int or None
        Seeds the copies, and the approximations for data that are large in every direction.
    tol : float
        A regression stops when its duality gap is this share of the objective at B = 0.
    max_iter : int
        The most sweeps of one regression. Reaching it gives a warning.
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        lam: float | None = None,
        sigma: float | None = None,
        penalty: str = "lasso",
        fit_intercept: bool = True,
        standardize: bool = True,
        screen_alpha: float = screening.ALPHA,
        screen_beta: float | None = None,
        n_rounds: int = 1,
        independent_copies: bool = False,
        random_state: int | None = 0,
        tol: float = 1e-8,
        max_iter: int = 100_000,
    ) -> None:
        self.rank = rank
        self.lam = lam
        self.sigma = sigma
        self.penalty = penalty
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.screen_alpha = screen_alpha
        self.screen_beta = screen_beta
        self.n_rounds = n_rounds
        self.independent_copies = independent_copies
        self.random_state = random_state
        self.tol = tol
        self.max_iter = max_iter

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        covariates: Any = None,
        join: str = "exact",
        checkpoint: str | PathLike[str] | None = None,
    ) -> Self:
        """Fit the model, on the current Dask client if there is one.

        Parameters
        ----------
        X, y : array, data frame, sparse matrix, xarray object, Zarr store or path
            Predictors and responses. Samples are matched by label where both have labels.
        covariates : array, data frame or path, optional
            Terms that are fitted without penalty, outside the rank. Text columns are categories.
        join : {"exact", "inner"}
            Whether the tables must have the same samples, or those they share are used.
        checkpoint : path, optional
            A folder that keeps each finished pass, so that the same call can resume.
        """
        self._given()
        self._options()
        how = self._preprocessing()
        problem = read_problem(X, y, covariates=covariates, join=join)
        result = self._run(problem, how, Splits(), checkpoint)
        return self._adopt(problem, result.estimate, notes=result.notes)

    def _given(self) -> tuple[int | None, float | None, float | None]:
        return (
            None if self.rank is None else options.whole("rank", self.rank),
            None if self.lam is None else options.number("lam", self.lam),
            None if self.sigma is None else options.number("sigma", self.sigma),
        )

    def _options(self) -> Options:
        common = super()._options()
        if not options.flag("independent_copies", self.independent_copies):
            return common
        if common.n_rounds > 1:
            raise DataError("independent_copies has copies for one round only. Set n_rounds=1.")
        beta = _THEOREM_BETA if self.screen_beta is None else common.beta
        return replace(common, beta=beta, independent_copies=True)

    def _preprocessing(self) -> Preprocessing:
        return replace(super()._preprocessing(), may_compress=not self.independent_copies)

    def _search(self, data: FoldedData) -> Result:
        return paper_fit.fit_once(data, self._options(), *self._given())

    def _select(self, data: FoldedData) -> list[Support]:
        rank, _, sigma = self._given()
        return paper_fit.supports(data, self._options(), rank or self.rank_, sigma, self.lam_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # a lone response cannot stand out from the noise
        return tags
