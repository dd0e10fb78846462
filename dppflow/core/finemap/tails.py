"""The normal law of a score fails among few samples, and for rare markers with skewed responses."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, chdtri, ndtri_exp

from dppflow.core.arrays import Floats, Indices
from dppflow.core.association.tails import Laws
from dppflow.core.compiled import kernel, subroutine
from dppflow.core.finemap.tuning import SURE

T = TypeVar("T", float, Floats)


def likelihood_stretch(
    squares: NDArray[Any], degrees: int, freedom: int, fitted: bool = False
) -> NDArray[Any]:
    """What turns scores into the root of their likelihood ratio, with Bartlett's correction.

    Among few samples a score is too small while its noise includes the effect, and too large once
    that is ``fitted``. Scores beyond doubt are all treated alike, and so stay in proportion to LD.
    """
    share = np.clip(squares / freedom, 1e-6, min((degrees + 1) * SURE / 2 / freedom, 0.9))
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


def tail_inflation(x: Floats, z: float, law: Laws) -> float:
    """By what factor z² overstates the score of x, by the scan's own saddlepoint tail."""
    return float(tail_inflations(x[None], np.array([z]), law, np.zeros(1, np.intp))[0])


def tail_inflations(rows: NDArray[Any], z: Floats, laws: Laws, which: Indices) -> Floats:
    """For the score of each row, under one of the laws."""
    columns = (rows / np.abs(rows).max(axis=1, keepdims=True)).astype(np.float32, order="C")
    log_p = laws.tails(columns[None], np.arange(len(z)), np.ones((len(z), 1)), which, z)[0]
    return np.maximum(np.square(z / ndtri_exp(np.minimum(log_p, -1e-3) - np.log(2))), 1.0)
