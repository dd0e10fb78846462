"""The prior of private effects: their rate by distance from the response, and their sizes.

Each pair of a marker and a response is a cause with a small probability that depends on their
distance. Without positions there is one such rate.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri, expit

from dppflow.core.arrays import Floats, Indices
from dppflow.core.loci.mixture import log_bayes_factors
from dppflow.core.loci.scan import NEAR, STRONG

EDGES = np.array([3_000, 10_000, 30_000, 100_000, 300_000, NEAR, 3_000_000, 10_000_000])
_SLABS = np.array([3.0, 6.0, 12.0, 24.0, 48.0])  # in standard errors; smaller ones are never seen
# The data are joined by one imagined response, which has an effect with probability one half.
_IMAGINED = 0.5


def count_pairs(markers: Indices, responses: Indices) -> Floats:
    """How many pairs lie in each class of distance, given the markers' coordinates in order."""
    within = [
        (
            markers.searchsorted(responses + edge, "right") - markers.searchsorted(responses - edge)
        ).sum()
        for edge in EDGES
    ]
    return np.diff([0.0, *within, float(len(markers)) * len(responses)])


def count_near(markers: Indices, responses: Indices) -> float:
    return float(count_pairs(markers, responses)[: np.count_nonzero(EDGES <= NEAR)].sum())


def thresholds(best: Floats, pairs: Floats) -> Floats:
    """The z², anywhere and near, from which a response's best marker is worth a closer look.

    They are where about two thirds of the responses that pass would pass by chance, well beyond
    any rate that a user would accept. ``pairs`` counts the tests of each kind.
    """
    m, median = len(best), np.median(best[:, 0])
    independent = 1.0  # linkage leaves this share of the tests, as the typical best z² shows
    if m >= 100 and median > STRONG:
        independent = min(np.log(2) / chdtrc(1, median) / (pairs[0] / m), 1.0)
    found = np.empty(2)
    for kind, tests in enumerate(np.maximum(pairs * independent, 1.0)):
        ordered = -np.sort(-best[:, kind])
        allowed = 20 + np.arange(m + 1) * 2 / 3
        limits = chdtri(1, np.minimum(allowed / tests, 1.0))
        found[kind] = limits[np.flatnonzero(np.r_[np.inf, ordered] >= limits).max()]
    found[1] = found.min()
    return np.maximum(found, STRONG)


@dataclass(frozen=True)
class Weighed:
    """One private effect under the learnt prior."""

    pips: Floats
    probability: float
    evidence: float  # log Bayes factor against the average prior of a response's markers
    shrinkage: float


def weigh(
    squares: Sequence[Floats], distances: Sequence[Indices], pairs: Floats, least: Floats, m: int
) -> list[Weighed]:
    """Learn the prior by EM from each effect's z² and distances over its markers, and apply it.

    Only effects whose z² reached ``least`` (anywhere, near) are given. The likelihood allows for
    those that did not.
    """
    if not squares:
        return []
    starts = np.cumsum([0, *map(len, squares)])[:-1]
    effect = np.repeat(np.arange(len(squares)), [len(each) for each in squares])
    square, kind = np.concatenate(squares), EDGES.searchsorted(np.concatenate(distances))
    limits = np.where(np.r_[EDGES <= NEAR, False], least[1], least[0])
    seen = chdtrc(1, limits[:, None] / (1 + _SLABS**2))  # classes × slabs
    logs = log_bayes_factors(square, _SLABS)
    tops = np.maximum.reduceat(logs.max(axis=1), starts)
    factors, counted = np.exp(logs - tops[effect, None]), square >= limits[kind]

    used = pairs > 0
    imagined = np.sqrt(pairs) * np.r_[np.ones(len(EDGES)), 0.0]
    imagined = imagined / max(imagined.sum(), 1e-300)  # half of it is near, if anything is
    imagined[-1] = used[-1]
    imagined *= _IMAGINED / imagined.sum()
    rates, sizes = imagined * m / np.maximum(pairs, 1.0), np.full(len(_SLABS), 1 / len(_SLABS))
    for _ in range(500):
        terms = factors * sizes * rates[kind, None]
        totals = np.add.reduceat(terms.sum(axis=1), starts)
        log_odds = np.log(totals) + tops
        shares = terms * ((expit(log_odds) / totals)[effect] * counted)[:, None]
        exposure = (pairs * (seen @ sizes + 1 / m))[used]
        counts = (np.bincount(kind, shares.sum(axis=1), len(pairs)) + imagined)[used]
        before = rates.copy()
        from scipy.optimize import isotonic_regression  # slow to import, and seldom needed

        falling = isotonic_regression(counts / exposure, weights=exposure, increasing=False).x
        rates[used] = np.minimum(falling, 0.5)
        sizes = (shares.sum(axis=0) + 1) / ((rates * pairs) @ seen + len(_SLABS))
        sizes /= sizes.sum()
        if np.allclose(rates, before, rtol=1e-4, atol=0.0):
            break
    shrinkage = np.add.reduceat(terms @ (_SLABS**2 / (1 + _SLABS**2)), starts) / totals
    pips = np.split(terms.sum(axis=1) / totals[effect], starts[1:])
    evidence = log_odds - np.log(rates @ pairs / m)
    return [Weighed(*each) for each in zip(pips, expit(log_odds), evidence, shrinkage, strict=True)]
