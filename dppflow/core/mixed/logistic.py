"""The logistic mixed model, by penalised quasi-likelihood (Breslow and Clayton 1993).

logit μ = Zα + b, with b ~ N(0, τK). The working response η + (y − μ) / w, where w = μ(1 − μ), then
follows a linear mixed model with V = diag(1 / w) + τK, and τ is its REML estimate.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from dppflow.core.arrays import Floats
from dppflow.core.linalg import orthonormal, squares, without
from dppflow.core.mixed.blockwise import Blockwise

_ROUNDS = 100
_TOLERANCE = 1e-3  # of a fitted chance; a score is then within 0.002 of its limit
_LARGEST_LOGIT = 15.0  # where a covariate separates cases from controls, η would grow for ever
_VARIANCES = 1e-4, 100.0  # τ; the largest is a heritability of 0.97 on the scale of liability
_LOGISTIC_VARIANCE = np.pi**2 / 3


@dataclass(frozen=True)
class Logistic:
    chances: Floats  # μ
    working: Floats
    whitening: Blockwise  # R, with R Rᵀ = V⁻¹
    heritability: float  # of the liability
    converged: bool


def fit_logistic(cases: Floats, terms: Floats, kinship: Blockwise | None) -> Logistic:
    """Fit zeros and ones. Without a kinship this is logistic regression."""
    eta = np.full(len(cases), logit(cases.mean()))
    K, tau = (Blockwise(np.zeros(len(cases))), 0.0) if kinship is None else (kinship, 0.3)
    pace, last, converged = 1.0, 0.0, False
    for _ in range(_ROUNDS):
        chances = expit(eta)
        noise = 1 / (chances * (1 - chances))
        working = eta + (cases - chances) * noise
        R = K.whitening(tau, noise)
        basis = orthonormal(R.times(terms, transposed=True))
        projected = R.times(without(basis, R.times(working, transposed=True)))  # P z
        step = np.clip(working - noise * projected, -_LARGEST_LOGIT, _LARGEST_LOGIT) - eta
        change = _variance_step(K, tau, noise, R, basis, projected) if tau else 0.0
        moved = np.abs(expit(eta + step) - chances).max()
        if converged := moved < _TOLERANCE and abs(change) < 10 * _TOLERANCE * (1 + tau):
            break
        pace = (
            pace / 2 if change * last < 0 else min(1.2 * pace, 1.0)
        )  # τ and η can chase each other
        eta, tau, last = eta + step.clip(-2, 2), tau + pace * change, change
    return Logistic(chances, working, R, tau / (tau + _LOGISTIC_VARIANCE), bool(converged))


def _variance_step(
    K: Blockwise, tau: float, noise: Floats, R: Blockwise, basis: Floats, projected: Floats
) -> float:
    """Newton's step for τ with the average information, (zᵀPKPz − tr PK) / zᵀPKPKPz."""
    # tr PV = n − q, which gives tr PK from the diagonal of P.
    diagonal = R.row_squares() - squares(R.times(basis).T)
    trace = (len(noise) - basis.shape[1] - diagonal @ noise) / tau
    spread = K.times(projected)
    information = np.square(without(basis, R.times(spread, transposed=True))).sum()
    proposed = tau + (projected @ spread - trace) / max(information, 1e-12)
    return float(np.clip(np.clip(proposed, tau / 10, 2 * tau + 0.1), *_VARIANCES) - tau)
