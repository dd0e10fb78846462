"""One sweep of expectation propagation over the rows of B. See ``ep``."""

import numpy as np

from dppflow.core.arrays import Floats
from dppflow.core.compiled import kernel
from dppflow.core.vectors import add_multiple, dot

_NEGLIGIBLE = 1e-4  # a relative change of K that is not worth making


@kernel
def sweep_sites(
    columns: Floats,
    K: Floats,
    dual: Floats,
    site_mean: Floats,
    site_variance: Floats,
    slab: Floats,
    prior_log_odds: float,
    damping: float,
    cavity_mean: Floats,
    noise: Floats,
) -> None:
    """Move each site ``damping`` of the way, in turn, so that correlated rows see the moves.

    K and ``dual``, which is (T − X μ)ᵀ K, are kept up to date. Σ is diag(``slab``). Each row's
    cavity is left in ``cavity_mean`` and ``noise``.
    """
    rank, n = dual.shape
    reach, gradient, mean = np.empty(n), np.empty(rank), np.empty(rank)
    for j in range(len(columns)):
        x = columns[j]
        for i in range(n):
            reach[i] = dot(K[i], x)
        precision = max(dot(reach, x), 1e-14 * dot(x, x))
        v = noise[j] = max(1 - site_variance[j] * precision, 1e-12) / precision
        log_odds, inside, energy, widest = prior_log_odds, 0.0, 0.0, 0.0
        for k in range(rank):
            gradient[k] = dot(dual[k], x)
            cavity_mean[j, k] = site_mean[j, k] + gradient[k] / precision
            kept = slab[k] / (slab[k] + v)
            mean[k] = kept * cavity_mean[j, k]
            log_odds += 0.5 * (mean[k] * cavity_mean[j, k] / v - np.log1p(slab[k] / v))
            inside += kept * v / rank
            energy += mean[k] ** 2 / rank
            widest += 2 * slab[k] / rank
        inclusion = 1 / (1 + np.exp(min(-log_odds, 300.0)))

        # A row in doubt can have more variance than its cavity, which no Gaussian site gives.
        widest = max(widest, 2 * v)
        variance = inclusion * (inside + (1 - inclusion) * energy)
        wanted = min(v * variance / max(v - variance, 1e-14 * v), widest)
        new, old = damping / (wanted + v), (1 - damping) / (site_variance[j] + v)
        weight = new / (new + old)
        change = weight * (wanted - site_variance[j])
        if abs(change) * precision < _NEGLIGIBLE:
            wanted, change, weight = site_variance[j], 0.0, damping
        site_variance[j] += change
        gain = change / max(1 + change * precision, 1e-12)
        for k in range(rank):
            target = inclusion * mean[k]
            step = weight * (target + wanted / v * (target - cavity_mean[j, k]) - site_mean[j, k])
            site_mean[j, k] += step
            add_multiple(dual[k], -step - gain * (gradient[k] - precision * step), reach)
        if change != 0:
            for i in range(n):
                add_multiple(K[i], -gain * reach[i], reach)
