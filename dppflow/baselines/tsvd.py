"""Thresholding SVD regression (Ma, Xiao and Wong 2014)."""

from itertools import product

import numpy as np

from dppflow.baselines.dense import DenseRegressor, Factorization
from dppflow.baselines.lasso import lasso_path
from dppflow.baselines.reduction import Reduction
from dppflow.baselines.thresholding import Layers, Run, iterate
from dppflow.core.arrays import Floats
from dppflow.errors import DataError

_THRESHOLDS = np.array(list(product(np.exp(np.linspace(-10, -1, 19)), repeat=2)))
_LASSO_PENALTIES = np.exp(np.linspace(10, -15, 51))
_BATCH_CELLS = 2**18  # runs advance together in batches that stay in the processor's cache


class TSVD(DenseRegressor):
    """Sparse orthogonal layers ``U D V'``, by alternating hard thresholding and Gram–Schmidt.

    The thresholds of U and V are chosen by BIC from a 19 × 19 grid. The search runs twice: from
    a ridge-like start, and then from lassos of the first result's response scores on X.

    Parameters
    ----------
    rank : int, optional
        The number of layers. None takes the rank that ``DPP`` would.
    bic_type : {1, 2}
        1 charges all non-zeros alike. 2, the paper's choice, charges more for those of U.
    fit_intercept, standardize : bool
        As in ``DPP``. The R package does neither.
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        bic_type: int = 2,
        fit_intercept: bool = True,
        standardize: bool = True,
    ) -> None:
        super().__init__(rank, fit_intercept=fit_intercept, standardize=standardize)
        self.bic_type = bic_type

    def _check_options(self) -> None:
        super()._check_options()
        if self.bic_type not in (1, 2):
            raise DataError(f"bic_type must be 1 or 2, not {self.bic_type!r}.")

    def _factorize(self, X: Floats, Y: Floats, rank: int) -> Factorization:
        data = Reduction.of(X, Y)
        first = tune(data, ridge_start(data, rank), self.bic_type)
        if first is None:
            return np.zeros((X.shape[1], 0)), np.zeros((Y.shape[1], 0)), ()
        notes = []
        final = tune(data, lasso_start(X, Y, first.layers), self.bic_type)
        if final is None:
            final = first
            notes.append(
                "TSVD's second run lost a layer at every threshold, so this is the result of its "
                "first. The rank may be too high."
            )
        if not final.converged:
            notes.append(
                "TSVD did not converge at the thresholds that it chose, so this is its last "
                "iterate. A lower rank may help."
            )
        return final.layers.U.T * final.layers.d, final.layers.V.T, notes


def ridge_start(data: Reduction, rank: int) -> Layers:
    """The leading SVD of R diag(1 / (s + τ)) R' X' Y, where X = L diag(s) R'."""
    s, p = data.singular, data.X.shape[1]
    tau = 0.1 * np.sum(s**2) / min(data.n_samples, p) / p
    return Layers(*data.layers(data.Y * (s / (s + tau))[:, None], rank))


def lasso_start(X: Floats, Y: Floats, layers: Layers) -> Layers:
    """Keep V, and take each d_k u_k from a lasso of Y v_k on X, chosen by BIC."""
    n = len(X)
    columns = np.ascontiguousarray((X - X.mean(axis=0)).T)
    coef = np.empty_like(layers.U)
    for k, y in enumerate(layers.V @ Y.T):
        # As in the R package, the lasso has an intercept that its BIC leaves out.
        path = lasso_path(columns, y - y.mean(), n * _LASSO_PENALTIES)
        errors = np.maximum(np.sum((y - path @ X.T) ** 2, axis=1), 1e-14 * (y @ y))
        coef[k] = path[np.argmin(np.log(errors) + np.count_nonzero(path, axis=1) * np.log(n) / n)]
    d = np.linalg.norm(coef, axis=1)
    return Layers(coef / np.where(d > 0, d, 1)[:, None], d, layers.V)


def tune(data: Reduction, start: Layers, bic_type: int) -> Run | None:
    """Choose the thresholds from short runs and make a long one; None if all of them fail."""
    if not start.d.any():
        return None
    size = max(_BATCH_CELLS // (start.U.size + start.V.size), 1)
    bics = np.array(
        [
            np.inf if run is None else _bic(run, data.n_samples, bic_type)
            for first in range(0, len(_THRESHOLDS), size)
            for run in iterate(data, start, _THRESHOLDS[first : first + size], 200, 1e-3)
        ]
    )
    for best in np.argsort(bics, kind="stable")[: np.isfinite(bics).sum()]:
        if run := iterate(data, start, _THRESHOLDS[[best]], 1000, 1e-4)[0]:
            return run
    return None


def _bic(run: Run, n: int, bic_type: int) -> float:
    rank, m = run.layers.V.shape
    constraints = rank * (rank - 1) / 2
    free_U = np.count_nonzero(run.layers.U) - constraints
    free_V = np.count_nonzero(run.layers.V) - constraints
    price = np.log(m * n) / (m * n)
    if bic_type == 2:
        return np.log(run.error) + free_U * np.log(rank * n) / (rank * n) + free_V * price
    return np.log(run.error) + (free_U + free_V - rank) * price
