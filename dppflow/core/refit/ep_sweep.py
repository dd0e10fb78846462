"""One sweep of expectation propagation over the rows of B. See ``ep``."""

import numpy as np

from dppflow.core.arrays import Floats
from dppflow.core.compiled import kernel, subroutine

_NEGLIGIBLE = 1e-4  # a relative change of K that is not worth making


@kernel
def sweep_sites(
    columns: Floats,
    K: Floats,
    dual: Floats,
    centre: Floats,
    spread: Floats,
    slab: Floats,
    prior_log_odds: float,
    pace: float,
    seen: Floats,
    noise: Floats,
) -> None:
    """Move each site ``pace`` of the way, in turn, so that correlated rows see each other's moves.

    K and ``dual``, which is (T − X μ)ᵀ K, are kept up to date. Σ is diag(``slab``). Each row's
    cavity is left in ``seen`` and ``noise``.
    """
    rank, n = dual.shape
    reach, pull, mean = np.empty(n), np.empty(rank), np.empty(rank)
    for j in range(len(columns)):
        x = columns[j]
        for i in range(n):
            reach[i] = _dot(K[i], x)
        precision = max(_dot(reach, x), 1e-14 * _dot(x, x))
        v = noise[j] = max(1 - spread[j] * precision, 1e-12) / precision
        log_odds, inside, energy, widest = prior_log_odds, 0.0, 0.0, 0.0
        for k in range(rank):
            pull[k] = _dot(dual[k], x)
            seen[j, k] = centre[j, k] + pull[k] / precision
            kept = slab[k] / (slab[k] + v)
            mean[k] = kept * seen[j, k]
            log_odds += 0.5 * (mean[k] * seen[j, k] / v - np.log1p(slab[k] / v))
            inside += kept * v / rank
            energy += mean[k] ** 2 / rank
            widest += 2 * slab[k] / rank
        inclusion = 1 / (1 + np.exp(min(-log_odds, 300.0)))

        # A row in doubt can have more variance than its cavity, which no Gaussian site gives.
        widest = max(widest, 2 * v)
        variance = inclusion * (inside + (1 - inclusion) * energy)
        wanted = min(v * variance / max(v - variance, 1e-14 * v), widest)
        new, old = pace / (wanted + v), (1 - pace) / (spread[j] + v)
        weight = new / (new + old)
        change = weight * (wanted - spread[j])
        if abs(change) * precision < _NEGLIGIBLE:
            wanted, change, weight = spread[j], 0.0, pace
        spread[j] += change
        gain = change / max(1 + change * precision, 1e-12)
        for k in range(rank):
            target = inclusion * mean[k]
            step = weight * (target + wanted / v * (target - seen[j, k]) - centre[j, k])
            centre[j, k] += step
            _subtract(dual[k], step + gain * (pull[k] - precision * step), reach)
        if change != 0:
            for i in range(n):
                _subtract(K[i], gain * reach[i], reach)


@subroutine
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@subroutine
def _subtract(a: Floats, factor: float, b: Floats) -> None:
    for i in range(len(a)):
        a[i] -= factor * b[i]
