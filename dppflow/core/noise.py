"""Each response's own noise level, and which responses a pilot fit shows to depend on X.

This is the moderated F test of Smyth (2004), with the variances shrunk on a log scale.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.products import Selection

FALSE_DISCOVERY_RATE = 0.05
_OUTLYING = 4.0  # robust standard deviations; one log variance in 16,000 gets so far by chance
_MAD = 1.4826  # from the median absolute deviation to a normal standard deviation


@dataclass(frozen=True)
class Noise:
    """It lists only the responses likeliest to depend on X, the likeliest first."""

    sigma: float  # the typical standard deviation, in the units of Y
    responses: Indices
    scale: Floats  # their standard deviations over sigma; all ones if these look equal
    n_passed: int  # how many of them are discoveries

    def selection(self, part: slice) -> Selection:
        """Some of the listed responses, each in units of its noise's scale."""
        order = np.argsort(self.responses[part])
        return Selection(self.responses[part][order], 1 / self.scale[part][order])


def moderated_noise(squares: Floats, energy: Floats, rank: int, n_free: int, spare: int) -> Noise:
    """From each response's sum of squares, and the part that ``rank`` directions hold.

    Log residual variances are shrunk to their centre by the share of their spread that sampling
    alone would give. Equal noise thus keeps the given units, and very unequal noise loses them.
    Twice as many responses are listed as are discovered, and at least ``spare``.
    """
    live, freedom = squares > 0, n_free - rank
    if not live.any():
        return Noise(0.0, np.flatnonzero(live), np.zeros(0), 0)
    if not live.all():
        found = moderated_noise(squares[live], energy[live], rank, n_free, spare)
        return replace(found, responses=np.flatnonzero(live)[found.responses])
    # There may be millions of responses, so one array goes from variances to scales in place.
    logs = squares - energy
    np.log(np.maximum(logs, 1e-12 * squares, out=logs), out=logs)
    logs -= np.log(2) + special.digamma(freedom / 2)
    sampling = float(special.polygamma(1, freedom / 2))
    usual = _usual(logs, sampling)
    centre = logs.mean(where=usual)
    kept = 1 - sampling / max(logs.var(where=usual), sampling)
    logs -= centre
    np.multiply(logs, kept, out=logs, where=usual)
    variances = np.exp(logs, out=logs)
    statistic = energy / variances
    statistic /= max(rank, 1) * np.exp(centre)
    passed = _count_discoveries(statistic, max(rank, 1), freedom / max(kept, 1e-4))
    count = min(max(2 * passed, spare, 1), len(statistic))
    listed = np.flatnonzero(statistic >= np.partition(statistic, -count)[-count])
    listed = listed[np.argsort(-statistic[listed], kind="stable")[: max(2 * passed, spare)]]
    return Noise(float(np.exp(centre / 2)), listed, np.sqrt(variances[listed]), passed)


def _usual(logs: Floats, sampling: float) -> Mask:
    apart = logs - np.median(logs)
    np.abs(apart, out=apart)
    spread = max((_MAD * np.median(apart)) ** 2, sampling)
    return apart <= _OUTLYING * np.sqrt(spread)


def _count_discoveries(statistic: Floats, rank: int, freedom: float) -> int:
    """The Benjamini–Hochberg rule on F statistics. Few need a p-value."""
    least = special.fdtri(rank, freedom, 1 - FALSE_DISCOVERY_RATE)
    hopeful = np.sort(statistic[statistic >= least])[::-1]
    levels = FALSE_DISCOVERY_RATE * np.arange(1, len(hopeful) + 1) / len(statistic)
    return int(np.flatnonzero(special.fdtrc(rank, freedom, hopeful) <= levels).max(initial=-1)) + 1
