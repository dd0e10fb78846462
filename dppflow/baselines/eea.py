"""The exclusive extraction algorithm and its iterated form (Chen, Chan and Stenseth 2012)."""

import numpy as np

from dppflow.baselines.dense import DenseRegressor, Factorization
from dppflow.baselines.layer import fit_layer
from dppflow.baselines.reduction import Reduction
from dppflow.core.arrays import Floats
from dppflow.estimators import options

_POWER = 2  # of the adaptive weights


class EEA(DenseRegressor):
    """Sparse layers ``d u v'``, each refitted once to what the other layers leave of Y.

    The start is the SVD of the reduced-rank least-squares coefficients. A layer's penalty is
    ``λ Σ_ij w_ij |d u_i v_j|``, with the inverse squares of the starting layer's entries as
    weights, and λ chosen by BIC.

    Parameters
    ----------
    rank : int, optional
        The number of layers to start with. None takes the rank that ``DPP`` would.
    fit_intercept, standardize : bool
        As in ``DPP``.
    """

    def _factorize(self, X: Floats, Y: Floats, rank: int) -> Factorization:
        return extract(Reduction.of(X, Y), rank, n_rounds=1)


class IEEA(DenseRegressor):
    """The paper's iEEA: ``EEA`` repeated, each round starting from the last one's layers.

    Parameters
    ----------
    rank, fit_intercept, standardize
        As in ``EEA``.
    n_rounds : int
        The number of rounds.
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        n_rounds: int = 3,
        fit_intercept: bool = True,
        standardize: bool = True,
    ) -> None:
        super().__init__(rank, fit_intercept=fit_intercept, standardize=standardize)
        self.n_rounds = n_rounds

    def _check_options(self) -> None:
        super()._check_options()
        options.whole("n_rounds", self.n_rounds)

    def _factorize(self, X: Floats, Y: Floats, rank: int) -> Factorization:
        return extract(Reduction.of(X, Y), rank, int(self.n_rounds))


def extract(data: Reduction, rank: int, n_rounds: int) -> Factorization:
    """Start from reduced-rank least squares, and refit every layer ``n_rounds`` times."""
    leading = np.linalg.svd(data.Y, full_matrices=False)[2][:rank]
    U, d, V = data.layers((data.Y @ leading.T / data.singular[:, None]) @ leading, rank)
    B, converged = U * d[:, None], True
    for _ in range(n_rounds):
        if len(B):
            B, V, converged = _refit_layers(data, B, V)
    note = "A layer of EEA did not converge at its penalty. A lower rank may help."
    return B.T, V.T, () if converged else (note,)


def _refit_layers(data: Reduction, B: Floats, V: Floats) -> tuple[Floats, Floats, bool]:
    """One round. Layers are rows, and those that come out empty are dropped."""
    scores = B @ data.X.T
    residual = data.Y - scores.T @ V
    fits = [
        fit_layer(
            data.X,
            residual + np.outer(score, v),
            np.abs(u / np.linalg.norm(u)) ** _POWER,
            np.abs(v) ** _POWER,
            outside=data.outside,
            cells=data.n_samples * data.Y.shape[1],
        )
        for u, v, score in zip(B, V, scores, strict=True)
    ]
    B, V, converged = (np.array(part) for part in zip(*fits, strict=True))
    kept = B.any(axis=1)
    return B[kept], V[kept], bool(converged.all())
