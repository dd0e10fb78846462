"""False discovery rates: from posterior chances, and from P values with no prior."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from dppflow.core.arrays import Floats
from dppflow.core.finemap.tuning import LENT, SUREST, WORST


def q_values(false: Floats) -> Floats:
    """The mean chance of being false among the pairs that are at least as sure."""
    false = np.maximum(false, SUREST)
    ordered = np.sort(false)
    means = SUREST + np.cumsum(ordered - SUREST) / np.arange(1, len(ordered) + 1)
    return np.where(false <= WORST, means[ordered.searchsorted(false, "right") - 1], 1.0)


def lent(pairs: ArrayLike) -> Floats:
    """Of so many shared pairs, how many give their share of errors to the scan's own peaks."""
    return np.minimum(LENT[0] * np.asarray(pairs), LENT[1])


def count_nulls(z: Floats, m: int) -> int:
    """Storey's estimate of how many of m responses have no effect, if all are at hand."""
    return m if len(z) < m else min(2 * int(np.sum(ndtr(-np.abs(z)) > 0.25)) + 2, m)


def local_false_rates(z: Floats, m: int) -> Floats:
    """With no prior: the share of nulls over the slope of the P values' least concave majorant.

    That slope is Grenander's estimate of their density. Responses beyond those of z count as null.
    """
    p = np.r_[0.0, np.sort(own := 2 * ndtr(-np.abs(z)))]
    nulls, rates, at = count_nulls(z, m), np.ones(len(p)), 0
    while at < len(z):
        slopes = nulls * (p[at + 1 :] - p[at]) / np.arange(1, len(p) - at)
        step = len(slopes) - int(slopes[::-1].argmin())
        if slopes[step - 1] >= 1:
            break
        step = max(step, p.searchsorted(1e-12 / m) - at - 1)  # what is beyond doubt, at once
        rates[at + 1 : at + step + 1], at = slopes[step - 1], at + step
    return rates[p.searchsorted(own, "right") - 1]


def adjusted_p(p: Floats, count: int) -> Floats:
    """Benjamini and Hochberg's, when these are the smallest of so many."""
    order, adjusted = np.argsort(-p, kind="stable"), np.empty(len(p))
    adjusted[order] = np.minimum.accumulate(p[order] * count / np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1.0)
