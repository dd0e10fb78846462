"""P values: of F and t, and by saddlepoint where few samples carry a score."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln, fdtrc, log_ndtr

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.compiled import bare_kernel, subroutine
from dppflow.core.mixed.tuning import FEWEST_CARRIERS

_BINS = 32  # of a response's residuals, of a binary one's fitted chances, and of a marker's values
_NEGLIGIBLE = 0.01  # in log P
_MATERIAL = 0.5  # for a common marker, whose P otherwise stays that of every other program
_RARE = 0.1  # the effective share of carriers, (Σx²)² / n Σx⁴, at a frequency of about 5%
_REACH = 0.98  # of the largest possible score: beyond it, the estimate of the effect is infinite


def log_tail(ratio: Floats, above: Floats, below: Floats) -> Floats:
    """log P of an F ratio with these degrees of freedom, also where P itself underflows."""
    with np.errstate(divide="ignore"):
        logs = np.log(fdtrc(above, below, ratio))
    if (far := logs < -650).any():  # the first term of the beta function's continued fraction
        a, b = below[far] / 2, above[far] / 2
        odds = ratio[far] * b / a
        front = b * np.log(odds) - (a + b) * np.log1p(odds) - betaln(a, b)
        logs[far] = front - np.log(a + 1 - (a + b) / (1 + odds)) + np.log1p(1 / a)
    return logs


@dataclass(frozen=True)
class Laws:
    """The residuals of some responses under the null. A sample draws from its stratum's values."""

    strata: NDArray[np.int8]  # responses × samples; −1 where it is missing
    values: Floats  # responses × strata × values, with a mean of zero in each stratum
    chances: Floats

    @classmethod
    def of_cases(cls, chances: Floats) -> "Laws":
        """For binary responses, from their fitted chances: responses × samples, or NaN."""
        strata = _binned(np.log(chances / (1 - chances)))
        mean = _means(strata, chances)[0]
        return cls(strata, np.stack([1 - mean, -mean], -1), np.stack([mean, 1 - mean], -1))

    @classmethod
    def of_residuals(cls, residuals: Floats) -> "Laws":
        """For residuals that are dealt to the samples at random."""
        residuals = residuals - np.nanmean(residuals, axis=1, keepdims=True)
        bins = _binned(residuals)
        mean, counts = _means(bins, residuals)
        # No score is then beyond what its own residuals can reach.
        for end, extreme in ((0, np.fmin), (-1, np.fmax)):
            few = counts[:, end] <= FEWEST_CARRIERS
            mean[few, end] = extreme.reduce(residuals[few], axis=1)
        mean -= (mean * counts).sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
        chances = counts / counts.sum(axis=1, keepdims=True)
        return cls(np.minimum(bins, 0), mean[:, None], chances[:, None])

    @cached_property
    def _observed(self) -> Indices:
        return np.count_nonzero(self.strata >= 0, axis=1)

    def may_matter(self, laws: Indices, z: Floats, leverage: Floats) -> Mask:
        """For residuals, given the largest share of a marker's variance that one sample has."""
        second, third, fourth = (
            (self.chances * self.values**k).sum(axis=(1, 2)) for k in (2, 3, 4)
        )
        count = self._observed[laws]
        leverage = leverage * self.strata.shape[1] / count
        skew, kurtosis = (third / second**1.5)[laws], (fourth / second**2 - 3)[laws]
        departure = _departure(np.sqrt(leverage) * skew, leverage * kurtosis, z)
        return departure > np.where(leverage * count * _RARE > 1, _NEGLIGIBLE, _MATERIAL)

    def tails(
        self,
        columns: NDArray[np.float32],
        markers: Indices,
        weights: Floats,
        laws: Indices,
        z: Floats,
    ) -> tuple[Floats, Floats]:
        """Two-sided log P of standardised scores, and each likeliest effect over the linear one.

        A score's marker is ``weights[pair] @ columns[:, marker]``. Only the shape of its law is
        taken from here, as the mixed model has given its variance (Zhou and others 2018). Where
        the shape is nearly normal, log P is −∞: the usual test stands.
        """
        found = np.tile([np.inf, np.inf, 1.0], (len(z), 1))
        size, weights = self.values.shape[1] * _BINS, (weights.T * np.sign(z)).T
        x, bins = np.empty(columns.shape[2], np.float32), np.empty((2, size))
        cells = np.empty((size, 2 + 2 * self.values.shape[2]))
        pairs = markers, np.ascontiguousarray(weights, np.float32), laws, np.abs(z)
        law = self.strata.copy(), self.values.copy(), self.chances.copy()  # in C order
        _saddlepoints(np.ascontiguousarray(columns), *pairs, *law, x, bins, cells, found)
        near, far, gains = found.T
        return np.minimum(np.logaddexp(log_ndtr(-near), log_ndtr(-far)), 0.0), gains


@subroutine
def _departure(skew: Any, kurtosis: Any, z: Any) -> Any:
    """About how far a two-sided log P is from the normal one, by Edgeworth's first terms."""
    return (skew * z * z * z / 6) ** 2 + abs(kurtosis) * z * z * z * z / 24


def _binned(values: Floats) -> NDArray[np.int8]:
    low, high = (each.reduce(values, axis=1)[:, None] for each in (np.fmin, np.fmax))
    places = np.rint((values - low) / np.maximum(high - low, 1e-300) * (_BINS - 1))
    return np.nan_to_num(places, nan=-1).astype(np.int8)


def _means(bins: NDArray[np.int8], values: Floats) -> tuple[Floats, Floats]:
    cells, size = (bins + _BINS * np.arange(len(bins))[:, None])[bins >= 0], len(bins) * _BINS
    counts = np.bincount(cells, minlength=size).reshape(-1, _BINS)
    sums = np.bincount(cells, values[bins >= 0], size).reshape(-1, _BINS)
    return sums / np.maximum(counts, 1), counts.astype(float)


@bare_kernel
def _saddlepoints(
    columns: NDArray[np.float32],
    markers: Indices,
    weights: NDArray[np.float32],
    laws: Indices,
    z: Floats,
    strata: NDArray[np.int8],
    values: Floats,
    chances: Floats,
    x: NDArray[np.float32],
    bins: Floats,
    cells: Floats,
    found: Floats,
) -> None:
    """Find each pair's normal deviates for the two tails, and its gain.

    A row of ``cells`` stands for samples that are alike: their count, a spare place, and in turn
    each value that one of them may add to the score, with its chance.
    """
    for pair in range(len(z)):
        law, score = laws[pair], z[pair]
        _count(columns, markers[pair], weights[pair], strata[law], x, bins)
        size, carriers = _fill(cells, bins, values[law], chances[law])
        variance, skew, kurtosis = _cumulants(cells, size)
        least = _MATERIAL if values.shape[1] == 1 and carriers > _RARE else _NEGLIGIBLE
        scale = 1 / math.sqrt(variance)
        if _departure(skew * scale / variance, kurtosis / variance / variance, score) > least:
            deviate, tilt, reached = _deviate(cells, size, scale, score)
            found[pair, 0] = deviate
            found[pair, 2] = tilt / score
            deviate, tilt, reached = _deviate(cells, size, -scale, score)
            if reached:
                found[pair, 1] = deviate


@subroutine
def _count(
    columns: NDArray[np.float32],
    marker: int,
    weights: NDArray[np.float32],
    strata: NDArray[np.int8],
    x: NDArray[np.float32],
    bins: Floats,
) -> None:
    """Bin the samples by stratum and dose: their number, and the sum of their doses."""
    low, high = np.float32(np.inf), np.float32(-np.inf)
    for i in range(len(x)):
        total = np.float32(0)
        for a in range(len(weights)):
            total += weights[a] * columns[a, marker, i]
        x[i] = total
        if total < low:
            low = total
        if total > high:
            high = total
    for at in range(bins.shape[1]):
        bins[0, at] = bins[1, at] = 0.0
    gain = (_BINS - 1) / (high - low + 1e-30)
    for i in range(len(x)):
        if strata[i] >= 0:
            cell = strata[i] * _BINS + int((x[i] - low) * gain + 0.5)
            bins[0, cell] += 1
            bins[1, cell] += x[i]


@subroutine
def _fill(cells: Floats, bins: Floats, values: Floats, chances: Floats) -> tuple[int, float]:
    """Gives the number of cells, and the effective share of carriers."""
    weight = centre = 0.0
    for at in range(bins.shape[1]):
        if bins[0, at] > 0:
            for v in range(values.shape[1]):
                variance = chances[at // _BINS, v] * values[at // _BINS, v] * values[at // _BINS, v]
                weight += variance * bins[0, at]
                centre += variance * bins[1, at]
    size, n, second, fourth = 0, 0.0, 0.0, 1e-300
    for at in range(bins.shape[1]):
        if bins[0, at] > 0:
            dose = bins[1, at] / bins[0, at] - centre / weight
            cells[size, 0] = bins[0, at]
            n += bins[0, at]
            second += bins[0, at] * dose * dose
            fourth += bins[0, at] * dose * dose * dose * dose
            for v in range(values.shape[1]):
                cells[size, 2 + 2 * v] = dose * values[at // _BINS, v]
                cells[size, 3 + 2 * v] = chances[at // _BINS, v]
            size += 1
    return size, second * second / fourth / n


@subroutine
def _cumulants(cells: Floats, size: int) -> tuple[float, float, float]:
    variance, third, fourth = 1e-100, 0.0, 0.0
    for cell in range(size):
        own = 0.0
        for v in range(2, cells.shape[1], 2):
            term = cells[cell, v]
            square = cells[cell, v + 1] * term * term
            own += square
            third += cells[cell, 0] * square * term
            fourth += cells[cell, 0] * square * term * term
        variance += cells[cell, 0] * own
        fourth -= 3 * cells[cell, 0] * own * own
    return variance, third, fourth


@subroutine
def _deviate(cells: Floats, size: int, scale: float, score: float) -> tuple[float, float, bool]:
    """Barndorff-Nielsen's r* for an upper tail, the saddlepoint, and if the score is possible."""
    largest, widest = 0.0, 1e-300
    for cell in range(size):
        top = 0.0
        for v in range(2, cells.shape[1], 2):
            if cells[cell, v + 1] > 0:
                top = max(top, scale * cells[cell, v])
        cells[cell, 1] = top
        largest += cells[cell, 0] * top
        widest = max(widest, top)
    target = min(score, _REACH * largest)
    tilt, below, above, rate, variance = min(target, 1 / widest), 0.0, np.inf, 0.0, 1.0
    for _ in range(100):  # Newton's method for the tilt whose mean is the score, within bounds
        value, mean, variance = _generating(cells, size, scale, tilt)
        rate = tilt * target - value
        if (target - mean) * (target - mean) < 1e-8 * variance:
            break
        if mean < target:
            below = tilt
        else:
            above = tilt
        tilt = min(tilt + (target - mean) / variance, 3 * tilt)
        if not below < tilt < above:
            tilt = (below + above) / 2
    w = math.sqrt(2 * max(rate, 0.005))
    return w + math.log(max(tilt * math.sqrt(variance), 1e-3) / w) / w, tilt, score <= largest


@subroutine
def _generating(cells: Floats, size: int, scale: float, tilt: float) -> tuple[float, float, float]:
    """The cumulant generating function, and its first two derivatives."""
    value, mean, variance = 0.0, 0.0, 1e-300
    for cell in range(size):
        total = first = second = 0.0
        for v in range(2, cells.shape[1], 2):
            if cells[cell, v + 1] > 0:
                term = scale * cells[cell, v]
                weight = cells[cell, v + 1] * math.exp(tilt * (term - cells[cell, 1]))
                total += weight
                first += weight * term
                second += weight * term * term
        value += cells[cell, 0] * (tilt * cells[cell, 1] + math.log(total))
        mean += cells[cell, 0] * first / total
        variance += cells[cell, 0] * max(second - first * first / total, 0.0) / total
    return value, mean, variance
