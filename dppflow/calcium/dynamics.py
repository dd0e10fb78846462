"""Calcium follows c(t) = γ c(t − 1) + spike(t), so c = G⁻¹ s. Here G⁻¹ is a filter."""

import numpy as np

from dppflow.core.arrays import Floats, Mask
from dppflow.core.compiled import kernel


def retention(decay_frames: float) -> float:
    """γ, the share of calcium that is left after one frame."""
    return max(1 - 1 / decay_frames, 0.0)


def column_norm(gamma: float) -> float:
    """The norm of a column of G⁻¹: the size of the transient after a unit spike."""
    return float(1 / np.sqrt(1 - gamma**2))


@kernel
def convolve(spikes: Floats, gamma: float) -> Floats:
    """G⁻¹ times a matrix with time in rows."""
    calcium = spikes.copy()
    for t in range(1, len(calcium)):
        for k in range(calcium.shape[1]):
            calcium[t, k] += gamma * calcium[t - 1, k]
    return calcium


@kernel
def correlate(signals: Floats, gamma: float) -> Floats:
    """The transpose of G⁻¹ times a matrix with time in rows."""
    matched = signals.copy()
    for t in range(len(matched) - 2, -1, -1):
        for k in range(matched.shape[1]):
            matched[t, k] += gamma * matched[t + 1, k]
    return matched


@kernel
def deconvolve(trace: Floats, gamma: float, lam: float, allowed: Mask) -> tuple[Floats, Floats]:
    """Minimise ½ ‖trace − G⁻¹ s‖² + λ Σ s over s ≥ 0, with s zero outside ``allowed``.

    Returns the calcium and the spikes. The solution is exact, in linear time: neighbouring
    stretches of free decay are pooled wherever the later one would need a negative spike
    (OASIS: Friedrich, Zhou and Paninski, 2017).
    """
    n = len(trace)
    start = np.empty(n + 1, np.intp)
    # Of each stretch: its products with its decay curve, that curve's squared norm, and its end.
    product, weight, left = np.empty(n), np.empty(n), np.empty(n)
    last = -1
    for t in range(n):
        if last < 0 and not allowed[t]:
            continue
        last += 1
        start[last], weight[last], left[last] = t, 1.0, gamma
        product[last] = trace[t] - lam * (1 - gamma if t < n - 1 else 1.0)
        whole = t == n - 1 or allowed[t + 1]  # a stretch is judged once it has all its frames
        while last > 0:
            falls = (
                product[last] * weight[last - 1] < left[last - 1] * product[last - 1] * weight[last]
            )
            if allowed[start[last]] and not (whole and falls):
                break
            last -= 1
            product[last] += left[last] * product[last + 1]
            weight[last] += left[last] ** 2 * weight[last + 1]
            left[last] *= left[last + 1]
    start[last + 1] = n
    calcium, spikes = np.zeros(n), np.zeros(n)
    carried = 0.0
    for stretch in range(last + 1):
        level = max(product[stretch] / weight[stretch], carried)
        spikes[start[stretch]] = level - carried
        for t in range(start[stretch], start[stretch + 1]):
            calcium[t] = level
            level *= gamma
        carried = level
    return calcium, spikes
