"""The one prior on effects: zero, or normal with one of the ``SLABS`` (Stephens 2017).

Effects are in standard errors, so a score is z = effect + N(0, 1). What is learnt are the rates:
for a pattern, the share of the responses in each slab; for trait-specific loci, the chance that a
variant is a cause, by its distance from the response.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, expit, logsumexp

from dppflow.core.arrays import Floats, Indices
from dppflow.core.compiled import kernel
from dppflow.core.finemap.tuning import DISTANCES, SLABS

# Before any data, each slab is half as likely as the one before it.
SHARES = 0.5 ** np.arange(len(SLABS)) / (0.5 ** np.arange(len(SLABS))).sum()
_STEP = 1 / 32  # of |z|, over which a log ratio is linear to within 0.0005
_KNOTS = np.arange(0, 6, _STEP)
FAR = len(DISTANCES)  # the class of pairs that are distant, or have no positions


def slab_factors(squares: ArrayLike, ranks: ArrayLike = 1.0) -> Floats:
    """log BF of each slab (a new last axis), given χ² on ``ranks`` degrees of freedom.

    A variant's columns share the slab's variance, so that an effect has one size in all designs.
    """
    variances = SLABS**2 / np.asarray(ranks, dtype=float)[..., None]
    fit = np.asarray(squares)[..., None] * (variances / (1 + variances))
    return (fit - np.asarray(ranks)[..., None] * np.log1p(variances)) / 2


def log_bayes_factors(
    squares: ArrayLike, shares: Floats = SHARES, ranks: ArrayLike = 1.0
) -> Floats:
    logs = slab_factors(squares, ranks) + np.log(shares)
    top = logs.max(axis=-1)
    return top + np.log(np.exp(logs - top[..., None]).sum(axis=-1))


@dataclass(frozen=True)
class Posterior:
    """Of each score's effect."""

    mean: Floats
    variance: Floats
    nonzero: Floats
    log_ratios: Floats  # the score's likelihood under the prior, over that under no effect
    counts: Floats  # the expected number of effects in each slab


def posterior(z: Floats, rates: Floats) -> Posterior:
    """``rates`` are the slabs' prior probabilities; zero has the rest."""
    if len(z) < 2 * len(_KNOTS):
        (mean, variance, nonzero, log_ratios), chances = _posterior(z, rates)
        return Posterior(mean, variance, nonzero, log_ratios, chances.sum(axis=1))
    far = np.flatnonzero(np.abs(z) >= _KNOTS[-1])
    known, chances = _posterior(np.concatenate([_KNOTS, z[far]]), rates)
    found, weights = _interpolated(z, np.ascontiguousarray(known[:, : len(_KNOTS)].T))
    found[:, far] = known[:, len(_KNOTS) :]
    counts = chances[:, : len(_KNOTS)] @ weights + chances[:, len(_KNOTS) :].sum(axis=1)
    mean, variance, nonzero, log_ratios = found
    return Posterior(mean, variance, nonzero, log_ratios, counts)


def learn_rates(counts: Floats, m: int) -> Floats:
    """The mode given ``counts`` among m responses, one imagined effect and one imagined zero."""
    return (counts + SHARES) / (m + 2)


@kernel
def _posterior(z: Floats, rates: Floats) -> tuple[Floats, Floats]:
    shrink = SLABS**2 / (1 + SLABS**2)
    base, null = rates * np.sqrt(1 - shrink), 1 - rates.sum()
    out, counts, chances = (
        np.empty((4, len(z))),
        np.empty((len(SLABS), len(z))),
        np.empty(len(SLABS)),
    )
    for j in range(len(z)):
        half = z[j] * z[j] / 2
        top = shrink[-1] * half
        zero = null * np.exp(-top)
        total, first, second = zero, 0.0, 0.0
        for s in range(len(SLABS)):
            chances[s] = base[s] * np.exp(shrink[s] * half - top)
            total += chances[s]
            first += chances[s] * shrink[s]
            second += chances[s] * shrink[s] * (1 + 2 * shrink[s] * half)
        for s in range(len(SLABS)):
            counts[s, j] = chances[s] / total
        out[0, j] = z[j] * first / total
        out[1, j] = max(second / total - out[0, j] ** 2, 0.0)
        out[2, j] = 1 - zero / total
        out[3, j] = top + np.log(total)
    return out, counts


@kernel
def _interpolated(z: Floats, table: Floats) -> tuple[Floats, Floats]:
    """The table's columns at each z within the knots, and the weight that each knot has had."""
    found, weights = np.empty((4, len(z))), np.zeros(len(table))
    for j in range(len(z)):
        place = abs(z[j]) / _STEP
        at = int(place)
        if at < len(table) - 1:
            share = place - at
            weights[at] += 1 - share
            weights[at + 1] += share
            for column in range(4):
                found[column, j] = table[at, column] + share * (
                    table[at + 1, column] - table[at, column]
                )
            found[0, j] *= 1.0 if z[j] > 0 else -1.0
    return found, weights


def distance_classes(markers: ArrayLike, responses: ArrayLike) -> Indices:
    return np.asarray(DISTANCES.searchsorted(np.abs(np.subtract(markers, responses))))


def count_pairs(markers: Indices, responses: Indices) -> Floats:
    """How many pairs lie in each class of distance, given the markers' coordinates in order."""
    within = [
        np.sum(markers.searchsorted(responses + at, "right") - markers.searchsorted(responses - at))
        for at in DISTANCES
    ]
    return np.diff([0.0, *within, float(len(markers)) * len(responses)])


@dataclass(frozen=True)
class CisPrior:
    """The prior of trait-specific loci."""

    log_odds: Floats  # that a variant is a cause of a response, in each class of distance
    shares: Floats  # of the slabs

    @classmethod
    def learn(
        cls,
        signals: Indices,
        factors: Floats,
        classes: Indices,
        pairs: Floats,
        seen: Floats,
        m: int,
    ) -> "CisPrior":
        """By EM, from the pairs whose χ² passed a threshold.

        Each has its ``slab_factors`` and a class, and those of one signal have one cause at most.
        ``seen`` is the chance that a cause of each class and slab passes. One imagined response,
        with a locus half of the time, joins the m real ones.
        """
        used = pairs > 0
        imagined = np.sqrt(pairs) * (np.arange(FAR + 1) < FAR)
        imagined = imagined / max(imagined.sum(), 1e-300)  # half is near, if anything is
        imagined[FAR] = used[FAR]
        imagined /= 2 * imagined.sum()
        rates, shares = imagined * m / np.maximum(pairs, 1.0), SHARES
        signals = np.unique(signals, return_inverse=True)[1]
        tops = np.full(signals.max(initial=-1) + 1, -np.inf)
        np.maximum.at(tops, signals, factors.max(axis=1, initial=-np.inf))
        sums = np.zeros((len(tops), FAR + 1, len(SLABS)))
        np.add.at(sums, (signals, classes), np.exp(factors - tops[signals, None]))
        for _ in range(200):
            terms = sums * np.outer(rates, shares)
            totals = terms.sum(axis=(1, 2))
            causes = np.tensordot(expit(np.log(totals) + tops) / totals, terms, 1)
            exposure, before = (pairs * (seen @ shares + 1 / m))[used], rates.copy()
            rates[used] = _falling((causes.sum(axis=1) + imagined)[used], exposure).clip(max=0.5)
            shares = (causes.sum(axis=0) + SHARES) / ((rates * pairs) @ seen + 1)
            shares /= shares.sum()
            if np.allclose(rates, before, rtol=1e-4, atol=0.0):
                break
        return cls(np.log(np.where(used, rates, rates[used].min())), shares)

    def log_weights(self, squares: Floats, classes: Indices, ranks: ArrayLike = 1.0) -> Floats:
        """Each variant's log posterior odds of being a cause."""
        return self.log_odds[classes] + log_bayes_factors(squares, self.shares, ranks)

    def shrinkage(self, square: float, rank: float = 1.0) -> float:
        """The posterior mean of an effect over its estimate."""
        logs = slab_factors(square, rank) + np.log(self.shares)
        return float(np.exp(logs - logsumexp(logs)) @ (SLABS**2 / (rank + SLABS**2)))


def chance_seen(thresholds: Floats) -> Floats:
    """That a cause in each slab passes each threshold on χ²."""
    return chdtrc(1, thresholds[:, None] / (1 + SLABS**2))


def _falling(counts: Floats, exposure: Floats) -> Floats:
    """The likeliest rates that do not rise with distance."""
    if len(counts) == 1:
        return counts / exposure
    from scipy.optimize import isotonic_regression  # slow to import, and seldom needed

    return np.asarray(isotonic_regression(counts / exposure, weights=exposure, increasing=False).x)
