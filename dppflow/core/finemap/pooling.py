"""A component's effect on each response, with the factors taken off by what the others say."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.core.finemap.fit import Fit
from dppflow.core.finemap.objective import Component
from dppflow.core.finemap.tuning import DRIVEN
from dppflow.core.finemap.updates import marginal_variances


@dataclass(frozen=True)
class Pooled:
    """A component's effect on each response, unshrunk, in units of the response's noise."""

    effects: Floats
    errors: Floats
    z: Floats  # with the tail of a normal score
    driven: bool

    @cached_property
    def stretch(self) -> Floats:
        """From t to z."""
        ratio = np.abs(self.z) * self.errors / np.maximum(np.abs(self.effects), 1e-300)
        return np.maximum(ratio, 1e-6)


def pooled(fit: Fit, component: Component, freedom: Indices, free: int) -> Pooled:
    """``freedom`` is each response's, and ``free`` that of the samples before the factors."""
    scores, noise, pattern = fit.left, fit.left.noise, component.pattern
    columns, count, k = scores.ld.columns(component.variants), noise.count, len(noise.W)
    z = component.weights @ scores.z[columns] + pattern.mean
    along = component.weights @ scores.along[columns] + noise.W @ pattern.mean
    driven, taken = bool((pattern.nonzero[count:] >= DRIVEN).any()), np.zeros(count)
    if driven:
        effects, variances = z[:count], marginal_variances(noise)[:count]
    else:
        W, active = noise.W[:, :count], pattern.nonzero[:count]
        covariance = np.linalg.inv(np.eye(k) - (W * active) @ W.T)
        chance = covariance @ (along - W @ (active * z[:count]))
        leverage = np.einsum("kj,kj->j", covariance @ W, W)
        left = np.maximum(1 - leverage * (1 - active), 1e-6)
        effects, variances = (z[:count] - chance @ W) / left, 1 + leverage / left
        # The loadings were fitted along this direction too, and took this share of it.
        taken += min(np.square(chance * noise.W[:, count:].diagonal()).sum() / free, 0.5)
    specific = fit.model.specific
    r = (component.weights @ scores.ld.rows(columns)).reshape(-1, scores.ld.width)
    np.add.at(taken, specific.responses, np.square(r[specific.variants]).sum(axis=1))
    left, known = np.maximum(1 - taken, 0.05), (0.0 if driven else pattern.mean[:count])
    effects, variances = known + (effects - known) / left, variances / left * free / (free - k)
    # The noise was measured with just the posterior mean taken off.
    freedom = np.maximum(freedom, 3)
    surplus = np.square(effects - known) / variances * (not driven)
    variances = variances * np.maximum(freedom - surplus, 0.1 * freedom) / (freedom - 1)
    squares = (freedom - 1.5) * np.log1p(effects**2 / variances / (freedom - 1))
    return Pooled(effects, np.sqrt(variances), np.sign(effects) * np.sqrt(squares), driven)
