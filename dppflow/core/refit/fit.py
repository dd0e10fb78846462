"""The empirical-Bayes refit: Y = X B Vᵀ + noise, with spike-and-slab priors on both factors' rows.

The posterior is taken to factor into one for B and one for V, which are updated in turn, as in
the double projection. Given V, B is a sparse regression of the targets T = Y E[V] E[VᵀV]^(−1/2).
Given F = X B, each response is seen through Y_jᵀ E[F] E[FᵀF]^(−1/2), and its row of V follows in
closed form. Both priors and the noise are learnt on the way.

B's posterior is found by expectation propagation, which is quick but follows one mode. Where it
ends in doubt, the last steps sample the support instead.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dppflow.core.arrays import Floats, Indices
from dppflow.core.refit.alternation import Alternation
from dppflow.core.refit.loadings import LoadingPosterior
from dppflow.core.refit.prior import Prior, learn_inclusion
from dppflow.core.refit.support import log_chance
from dppflow.core.solver.design import find_duplicates
from dppflow.core.spectrum import basis

_ROUNDS, _STEPS = 8, 10  # the working set and the rank are reviewed between rounds
_GROWING_ROUNDS = 4
_CHAINS = 2  # eight did no better on the paper's designs
# How many times the predictors a fit may need to do without shared noise. Where that noise was real
# it needed 5 to 8 times as many. Allowing 2 raised the error on the paper's small designs by 6%.
_BOLDEST = 4


@dataclass(frozen=True)
class Refit:
    """The estimate B Vᵀ. B has only the selected ``rows``; V is zero for unselected responses."""

    rows: Indices
    B: Floats
    V: Floats
    converged: bool
    slab: Floats  # the covariance of a non-zero row of V
    sigma: float
    # The log of a bound on the p-value of the rows. Infinite if they leave shared noise or no room.
    log_chance: float = np.inf

    def further_loadings(self, products: Floats, n_responses: int) -> Floats:
        """V for responses that the refit did not see, from their products Yᵀ X B."""
        observed, found = products / self.sigma, np.count_nonzero(self.V.any(axis=1))
        expected = float(found)
        for _ in range(_STEPS):
            prior = Prior.of(learn_inclusion(expected, n_responses), self.slab / self.sigma**2)
            posterior = prior.observe(observed, np.ones(len(observed)))
            expected = found + float(posterior.inclusion.sum())
        return self.sigma * posterior.mean() @ prior.axes.T * (posterior.inclusion > 0.5)[:, None]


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
    seed: int | None,
    max_rank: int | None = None,
) -> Refit:
    """Refit from the start X[:, rows] B Vᵀ, in which V has orthonormal columns.

    X and Y are centred, with ``n_free`` degrees of freedom, and may hold only the plausible ones
    of ``n_predictors`` and ``n_responses``. ``sigma`` is a first guess at the noise's scale.
    Components are dropped and added as the data ask, but not added beyond ``max_rank``. Without a
    ``seed`` nothing is sampled, and there is only one start.
    """
    none = np.zeros((0, 0))
    empty = Refit(np.zeros(0, dtype=np.intp), none, np.zeros((Y.shape[1], 0)), True, none, sigma)
    distinct, duplicates = _distinct_columns(X, Y @ V)
    B, V = duplicates[rows].T @ B[:, V.any(axis=0)], V[:, V.any(axis=0)]
    if not (B.any() and Y.any() and n_free > 0):
        return empty
    n_predictors = max(n_predictors - duplicates.nnz, 0) + len(distinct)
    X, rows = X[:, distinct], np.flatnonzero(B.any(axis=1))

    def alternate(wary: bool) -> Refit:
        responses = LoadingPosterior(Y, V, sigma, n_free, n_responses)
        state = Alternation(X, rows, B[rows], responses, n_free, n_predictors, wary=wary)
        if not _settle(state, max_rank or n_free, seed):
            return empty
        kept, values = state.fit.select()
        loadings = responses.V * (responses.inclusion > 0.5)[:, None]
        if not (len(kept) and loadings.any()):
            return empty
        chance, unit, axes = np.inf, float(responses.unit), basis(loadings.T)[0]
        if not state.shares_noise:
            chance = log_chance(X[:, kept], responses.targets(), n_free, n_predictors)
        copies = duplicates[:, kept]
        values = copies @ (values @ state.whitening @ axes / abs(copies).sum(axis=0)[:, None])
        kept = np.flatnonzero(values.any(axis=1))
        slab = unit**2 * axes.T @ responses.prior.covariance() @ axes
        return Refit(kept, values[kept], loadings @ axes, state.settled, slab, unit, chance)

    found = alternate(wary=True)
    if seed is not None and len(found.rows) and found.log_chance == np.inf:
        # With few samples, the signal that the lasso shrank can pass for shared noise.
        bold = alternate(wary=False)
        if bold.log_chance < np.inf and len(bold.rows) <= _BOLDEST * len(found.rows):
            return bold
    return found


def _settle(state: Alternation, max_rank: int, seed: int | None) -> bool:
    """False if no component is left."""
    grown_from = 0  # growing stops once what it added has been dropped again
    for index in range(_ROUNDS):
        if 0 < index <= _GROWING_ROUNDS and state.rank > grown_from:
            grown_from = state.rank
            state.grow(min(state.rank + 1, max_rank - state.rank))
        if not state.review() and state.settled:
            break
        for _ in range(_STEPS):
            state.step()
            if not state.rank:
                return False
            if state.settled:
                break
    for chain in range(_CHAINS if state.in_doubt() else 0):
        if seed is None or not state.sample((seed, chain)) or not state.rank:
            break
    return state.rank > 0


def _distinct_columns(X: Floats, targets: Floats) -> tuple[Indices, csr_array]:
    """Non-zero columns that differ in more than sign, and C of ±1 with X = X[:, distinct] Cᵀ.

    Markers in full linkage are one hypothesis. They are fitted as one, and share the effect. The
    columns are ordered by their products with the targets, so that their given order has no say.
    """
    squares = np.einsum("ij,ij->j", X, X)
    leaders, signs = find_duplicates(X.T, squares)
    live = np.flatnonzero(squares)
    distinct = np.unique(leaders[live])
    distinct = distinct[np.argsort(-np.square(targets.T @ X).sum(axis=0)[distinct], kind="stable")]
    places = np.zeros(X.shape[1], dtype=np.intp)
    places[distinct] = np.arange(len(distinct))
    entries = signs[live], (live, places[leaders[live]])
    return distinct, csr_array(entries, shape=(X.shape[1], len(distinct)))
