"""P values: of F and t, and by saddlepoint where few samples carry a score."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln, fdtrc, log_ndtr

from dppflow.core.arrays import Floats, Indices
from dppflow.core.compiled import kernel, subroutine

_BINS = 32  # of a response's residuals, of a binary one's fitted chances, and of a marker's values
_NEGLIGIBLE = 0.01  # in log P, by Edgeworth's first terms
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
        chances = counts / counts.sum(axis=1, keepdims=True)
        return cls(np.minimum(bins, 0), mean[:, None], chances[:, None])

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
        the shape is normal, log P is −∞: the usual test stands.
        """
        near, far, gains = _saddlepoints(
            columns, markers, weights, self.strata, self.values, self.chances, laws, z
        )
        return np.minimum(np.logaddexp(log_ndtr(-near), log_ndtr(-far)), 0.0), gains


def _binned(values: Floats) -> NDArray[np.int8]:
    low, high = (each.reduce(values, axis=1)[:, None] for each in (np.fmin, np.fmax))
    places = np.rint((values - low) / np.maximum(high - low, 1e-300) * (_BINS - 1))
    return np.nan_to_num(places, nan=-1).astype(np.int8)


def _means(bins: NDArray[np.int8], values: Floats) -> tuple[Floats, Floats]:
    cells, size = (bins + _BINS * np.arange(len(bins))[:, None])[bins >= 0], len(bins) * _BINS
    counts = np.bincount(cells, minlength=size).reshape(-1, _BINS)
    sums = np.bincount(cells, values[bins >= 0], size).reshape(-1, _BINS)
    return sums / np.maximum(counts, 1), counts.astype(float)


@kernel
def _saddlepoints(
    columns: NDArray[np.float32],
    markers: Indices,
    weights: Floats,
    strata: NDArray[np.int8],
    values: Floats,
    chances: Floats,
    laws: Indices,
    z: Floats,
) -> Floats:
    """The normal deviates of the two tails, and the gains."""
    found = np.full((3, len(z)), np.inf)
    found[2] = 1.0
    x = np.empty(columns.shape[2], np.float32)
    for pair in range(len(z)):
        x[:] = 0
        for a in range(len(columns)):
            row, weight = columns[a, markers[pair]], np.float32(weights[pair, a] * np.sign(z[pair]))
            for i in range(len(x)):
                x[i] += weight * row[i]
        law, score = laws[pair], abs(z[pair])
        counts, terms, odds = _cells(x, strata[law], values[law], chances[law])
        skew = kurtosis = 0.0
        for cell in range(len(counts)):
            second = third = fourth = 0.0
            for v in range(terms.shape[1]):
                square = odds[cell, v] * terms[cell, v] ** 2
                second += square
                third += square * terms[cell, v]
                fourth += square * terms[cell, v] ** 2
            skew += counts[cell] * third
            kurtosis += counts[cell] * (fourth - 3 * second**2)
        if (skew * score**3 / 6) ** 2 + abs(kurtosis) * score**4 / 24 > _NEGLIGIBLE:
            found[0, pair], tilt, _ = _deviate(counts, terms, odds, score)
            deviate, _, reached = _deviate(counts, -terms, odds, score)
            found[1, pair], found[2, pair] = deviate if reached else np.inf, tilt / score
    return found


@subroutine
def _cells(
    x: NDArray[np.float32], strata: NDArray[np.int8], values: Floats, chances: Floats
) -> tuple[Floats, Floats, Floats]:
    """Samples that are alike, as a count, what each may add to a score of variance 1, and odds."""
    low, high = x.min(), x.max()
    counts, sums = np.zeros((len(values), _BINS)), np.zeros((len(values), _BINS))
    gain = (_BINS - 1) / max(high - low, 1e-30)
    for i in range(len(x)):
        if strata[i] >= 0:
            at = int((x[i] - low) * gain + 0.5)
            counts[strata[i], at] += 1
            sums[strata[i], at] += x[i]
    variances = (chances * values * values).sum(axis=1)
    centre = (variances * sums.sum(axis=1)).sum() / (variances * counts.sum(axis=1)).sum()
    size, cell, total = np.count_nonzero(counts), 0, 1e-300
    sizes = np.empty(size)
    terms, odds = np.empty((size, values.shape[1])), np.empty((size, values.shape[1]))
    for s in range(len(values)):
        for at in range(_BINS):
            if counts[s, at]:
                dose = sums[s, at] / counts[s, at] - centre
                sizes[cell] = counts[s, at]
                for v in range(values.shape[1]):
                    terms[cell, v], odds[cell, v] = dose * values[s, v], chances[s, v]
                total += counts[s, at] * dose * dose * variances[s]
                cell += 1
    return sizes, terms / np.sqrt(total), odds


@subroutine
def _deviate(
    counts: Floats, terms: Floats, odds: Floats, score: float
) -> tuple[float, float, bool]:
    """Barndorff-Nielsen's r* for an upper tail, the saddlepoint, and if the score is possible."""
    tops = np.full(len(counts), -np.inf)
    for cell in range(len(counts)):
        for v in range(terms.shape[1]):
            if odds[cell, v] > 0:
                tops[cell] = max(tops[cell], terms[cell, v])
    largest = (counts * tops).sum()
    target = min(score, _REACH * largest)
    tilt, below, above, rate, variance = min(target, 1 / tops.max()), 0.0, np.inf, 0.0, 1.0
    for _ in range(100):
        rate, mean, variance = tilt * target, 0.0, 1e-300
        for cell in range(len(counts)):
            total = first = second = 0.0
            for v in range(terms.shape[1]):
                if odds[cell, v] > 0:
                    weight = odds[cell, v] * np.exp(tilt * (terms[cell, v] - tops[cell]))
                    total += weight
                    first += weight * terms[cell, v]
                    second += weight * terms[cell, v] ** 2
            rate -= counts[cell] * (tilt * tops[cell] + np.log(total))
            mean += counts[cell] * first / total
            variance += counts[cell] * (second / total - (first / total) ** 2)
        if abs(target - mean) < 1e-4 * np.sqrt(variance):
            break
        below, above = (tilt, above) if mean < target else (below, tilt)
        step = min(tilt + (target - mean) / variance, 3 * tilt)
        tilt = step if below < step < above else (below + above) / 2
    w = np.sqrt(2 * max(rate, 1e-12))
    corrected = w + np.log(tilt * np.sqrt(variance) / w) / w if w > 0.1 else 0.0
    return corrected, tilt, score <= largest
