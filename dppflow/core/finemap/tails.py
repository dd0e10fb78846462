"""The normal law of a score fails where a rare marker meets a skewed response. Two remedies."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, chdtri

from dppflow.core.arrays import Floats
from dppflow.core.compiled import kernel, subroutine
from dppflow.core.linalg import unit

T = TypeVar("T", float, Floats)
_SURE = 36.0  # z², which is significant in any genome


def likelihood_stretch(
    squares: NDArray[Any], degrees: int, freedom: int, fitted: bool = False
) -> NDArray[Any]:
    """What turns scores into the root of their likelihood ratio, with Bartlett's correction.

    Among few samples a score is too small while its noise includes the effect, and too large once
    that is ``fitted``. Scores beyond doubt are all treated alike, and so stay in proportion to LD.
    """
    share = np.clip(squares / freedom, 1e-6, min((degrees + 1) * _SURE / 2 / freedom, 0.9))
    share *= 1 if fitted else -1
    return np.sqrt(np.log1p(share) / share * max(1 - (degrees + 1) / 2 / freedom, 0.5))


def on_one_degree(squares: NDArray[Any], degrees: NDArray[Any]) -> NDArray[Any]:
    """The z² that is as rare as each χ². Where P would underflow, they hardly differ."""
    if degrees.max(initial=0) <= 1:
        return squares
    return np.where(squares < 1000, chdtri(1, chdtrc(degrees, squares.astype(float))), squares)


@kernel
def skewness(rows: NDArray[Any]) -> Floats:
    """Of each centred row. That of a score is the marker's times the response's, over √n."""
    found = np.empty(len(rows))
    for j in range(len(rows)):
        squares = cubes = rows.dtype.type(0)
        for i in range(rows.shape[1]):
            squares += rows[j, i] * rows[j, i]
            cubes += rows[j, i] * rows[j, i] * rows[j, i]
        found[j] = np.sqrt(rows.shape[1]) * cubes / squares**1.5 if squares > 1e-25 else 0.0
    return found


@subroutine
def skew_inflation(u: T) -> T:
    """By what factor z² overstates a score with a Poisson tail, where u is z times its skewness.

    It is quick enough for every pair. ``tail_inflation`` has the last word.
    """
    u = np.maximum(u, 1e-4)
    return u * u / 2 / ((1 + u) * np.log1p(u) - u)


def tail_inflation(x: Floats, residuals: Floats) -> float:
    """By what factor z² overstates a score xᵀ r, were the residuals dealt to the samples at random.

    This is the saddlepoint approximation, which needs no law for the residuals.
    """
    x, r = (unit((each - each.mean())[:, None])[0][:, 0] for each in (x, residuals))
    r = r * np.sqrt(len(r)) * np.sign(x @ r)
    z = x @ r
    skew, kurtosis = (x**3).sum() * (r**3).mean(), (x**4).sum() * ((r**4).mean() - 3)
    if abs(skew) * z / 3 + max(kurtosis, 0.0) * z**2 / 12 < 0.02:  # Edgeworth's first terms
        return 1.0
    (x, x_counts), (r, r_counts) = _binned(x), _binned(r)
    exponents, tilt = np.outer(x, r), 0.0
    for _ in range(50):
        top = (tilt * exponents).max(axis=1)
        chances = r_counts / r_counts.sum() * np.exp(tilt * exponents - top[:, None])
        totals = chances.sum(axis=1)
        rate = tilt * z - x_counts @ (top + np.log(totals))
        means = (chances * exponents).sum(axis=1) / totals
        variance = x_counts @ ((chances * exponents**2).sum(axis=1) / totals - means**2)
        step = np.clip((z - x_counts @ means) / max(variance, 1e-12), -tilt / 2, 1 + tilt / 2)
        if abs(step) < 1e-3 or 2 * rate > z**2:
            break
        tilt += step
    return max(z**2 / max(2 * rate, 1e-12), 1.0)


def _binned(values: Floats, bins: int = 64) -> tuple[Floats, Floats]:
    place = ((values - values.min()) / np.ptp(values) * (bins - 1) + 0.5).astype(int)
    counts = np.bincount(place).astype(float)
    return np.bincount(place, values)[counts > 0] / counts[counts > 0], counts[counts > 0]
