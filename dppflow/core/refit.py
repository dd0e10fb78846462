"""The empirical-Bayes refit: Y = X B Vᵀ + noise, with spike-and-slab priors on both factors' rows.

The posterior is taken to factor into one for B and one for V, which are updated in turn, as in
the double projection. Given V, B is a sparse regression of the targets T = Y E[V] E[VᵀV]^(−1/2).
Given F = X B, each response is seen through Y_jᵀ E[F] E[FᵀF]^(−1/2), and its row of V follows in
closed form. Both priors and the noise are learnt on the way, so there is nothing to tune.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from dppflow.core.arrays import Floats, Indices
from dppflow.core.refit_predictors import Predictors, Regression
from dppflow.core.refit_prior import inverse_root
from dppflow.core.refit_responses import Responses
from dppflow.core.spectrum import basis

_ROUNDS, _STEPS = 8, 10  # the working set and the rank are reviewed between rounds
_GROWING_ROUNDS = 4

_TOLERANCE = 1e-3  # for a step's change in the fit, as a share of the fit's posterior variance


@dataclass(frozen=True)
class Refit:
    """The estimate B Vᵀ. B has only the selected ``rows``; V is zero for unselected responses."""

    rows: Indices
    B: Floats
    V: Floats
    converged: bool


def refit(
    X: Floats,
    Y: Floats,
    rows: Indices,
    B: Floats,
    V: Floats,
    *,
    n_free: int,
    n_responses: int,
    n_predictors: int,
    sigma: float,
    max_rank: int | None = None,
) -> Refit:
    """Refit from the start X[:, rows] B Vᵀ, in which V has orthonormal columns.

    X and Y are centred, with ``n_free`` degrees of freedom, and may hold only the plausible ones
    of ``n_predictors`` and ``n_responses``. ``sigma`` is a first guess at the noise's deviation.
    Components are dropped and added as the data ask, but not added beyond ``max_rank``.
    """
    empty = Refit(np.zeros(0, dtype=np.intp), np.zeros((0, 0)), np.zeros((Y.shape[1], 0)), True)
    distinct, copies = _distinct_columns(X)
    B, V = copies[rows].T @ B[:, V.any(axis=0)], V[:, V.any(axis=0)]
    if not (B.any() and Y.any() and n_free > 0):
        return empty
    n_predictors = max(n_predictors - copies.nnz, 0) + len(distinct)
    X, rows = X[:, distinct], np.flatnonzero(B.any(axis=1))
    responses = Responses(Y, V, sigma, n_free, n_responses)
    state = _Alternation(X, rows, B[rows], responses, n_free, n_predictors)

    grown_from = 0  # growing stops once what it added has been dropped again
    for index in range(_ROUNDS):
        if 0 < index <= _GROWING_ROUNDS and state.rank > grown_from:
            grown_from = state.rank
            state.grow(min(state.rank + 1, (max_rank or n_free) - state.rank))
        if not state.review() and state.settled:
            break
        for _ in range(_STEPS):
            state.step()
            if not state.rank:
                return empty
            if state.settled:
                break

    rows, B = state.fit.select()
    V = responses.V * (responses.inclusion > 0.5)[:, None]
    if not (len(rows) and V.any()):
        return empty
    axes = basis(V.T)[0]
    copies = copies[:, rows]
    B = copies @ (B @ state.whitening @ axes / abs(copies).sum(axis=0)[:, None])
    rows = np.flatnonzero(B.any(axis=1))
    return Refit(rows, B[rows], V @ axes, state.settled)


def _distinct_columns(X: Floats) -> tuple[Indices, csr_array]:
    """Non-zero columns that differ in more than sign, and C of ±1 with X = X[:, distinct] Cᵀ.

    Markers in full linkage are one hypothesis. They are fitted as one, and share the effect.
    """
    norms = np.sqrt(np.einsum("ij,ij->j", X, X))
    marks = np.random.default_rng(0).standard_normal((2, len(X))) @ X
    signs = np.sign(marks[0])
    order = np.flatnonzero(norms)
    order = order[np.argsort(np.abs(marks[0, order]))]
    steps = np.diff((marks * signs)[:, order], prepend=np.inf)
    first = np.abs(steps).max(axis=0) > 1e-10 * norms[order]
    distinct, kinds = order[first], np.cumsum(first) - 1
    entries = signs[order] * signs[distinct[kinds]], (order, kinds)
    return distinct, csr_array(entries, shape=(X.shape[1], len(distinct)))


class _Alternation:
    """The two halves of the posterior, and what passes between them."""

    fit: Regression
    whitening: Floats  # E[FᵀF]^(−1/2)

    def __init__(
        self, X: Floats, rows: Indices, B: Floats, responses: Responses, n_free: int, p: int
    ) -> None:
        self._X, self._responses, self._n_free = X, responses, n_free
        B = B / np.sqrt(responses.noise)
        # The targets' noise covariance starts high, at all that the start leaves unexplained:
        # from too low a level, many predictors would fit the noise and hide it for good.
        self._noise = np.eye(B.shape[1])
        self._noise = self._target_noise(responses.targets() - X[:, rows] @ B, 0.0)
        self._predictors = Predictors(X, rows, B @ inverse_root(self._noise), p)
        self._fitted = B[:0]
        self.settled = False

    @property
    def rank(self) -> int:
        return len(self._noise)

    def step(self) -> None:
        T, quiet = self._responses.targets(), inverse_root(self._noise)
        self.fit = fit = self._predictors.step(T @ quiet)
        if self._fitted.shape == T.shape:
            change = np.square(fit.fitted - self._fitted).sum()
            self.settled = bool(change <= _TOLERANCE * max(fit.freedom, 1.0) * self.rank)
        self.whitening = inverse_root(fit.fitted.T @ fit.fitted + fit.freedom * np.eye(self.rank))
        unit = self._responses.noise
        rotation = self._responses.step(fit.fitted @ self.whitening)
        self._predictors.turn(rotation)
        shrink = unit / self._responses.noise
        residual = (T - fit.fitted @ self._noise @ quiet) * np.sqrt(shrink)
        self._noise *= shrink
        self._noise = rotation.T @ self._target_noise(residual, fit.freedom) @ rotation
        self._fitted = fit.fitted @ rotation

    def _target_noise(self, residual: Floats, freedom: float) -> Floats:
        """The identity, but in directions with more noise than sampling error can explain.

        Noise that the responses share does not average out in the targets, and would otherwise
        pass for signal. The allowance rises steeply but continuously from the edge of what
        independent noise gives, so that the iteration can settle.
        """
        covariance = (residual.T @ residual + freedom * self._noise) / self._n_free
        values, vectors = np.linalg.eigh(covariance)
        edge = (1 + (np.sqrt(self.rank) + 1) / np.sqrt(self._n_free)) ** 2
        values = np.maximum(np.minimum(1 + 2 * (values - edge), values), 1.0)
        return (vectors * values) @ vectors.T

    def grow(self, room: int) -> None:
        likely = self._X[:, self.fit.rows[self.fit.inclusion > 0.5]]
        if 2 * likely.shape[1] > self._n_free:  # so many would explain any shared noise too
            return
        energies = self._responses.grow(likely, self._fitted, room)
        if len(energies):
            self._predictors.widen(energies)
            self._noise = block_diag(self._noise, np.eye(len(energies)))
            self.settled = False

    def review(self) -> bool:
        return self._predictors.review(self._responses.targets() @ inverse_root(self._noise))
