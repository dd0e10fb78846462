"""Each response's own noise level, and which responses a pilot fit shows to depend on X.

This is the moderated F test of Smyth (2004), with the variances shrunk on a log scale.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dppflow.core.arrays import Floats, Indices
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
    live, freedom = np.flatnonzero(squares > 0), n_free - rank
    if not len(live):
        return Noise(0.0, live, np.zeros(0), 0)
    squares, energy = squares[live], energy[live]
    logs = np.log(np.maximum(squares - energy, 1e-12 * squares) / 2) - special.digamma(freedom / 2)
    sampling = float(special.polygamma(1, freedom / 2))
    middle = np.median(logs)
    spread = max((_MAD * np.median(np.abs(logs - middle))) ** 2, sampling)
    usual = np.abs(logs - middle) <= _OUTLYING * np.sqrt(spread)
    centre = logs[usual].mean()
    kept = 1 - sampling / max(logs[usual].var(), sampling)
    scale = np.exp(np.where(usual, kept, 1.0) * (logs - centre) / 2)
    statistic = energy / (max(rank, 1) * np.exp(centre) * scale**2)
    order = np.argsort(-statistic, kind="stable")
    passed = _count_discoveries(statistic[order], max(rank, 1), freedom / max(kept, 1e-4))
    order = order[: max(2 * passed, spare)]
    return Noise(float(np.exp(centre / 2)), live[order], scale[order], passed)


def _count_discoveries(statistic: Floats, rank: int, freedom: float) -> int:
    """The Benjamini–Hochberg rule on F statistics, largest first. Few need a p-value."""
    hopeful = statistic[statistic >= special.fdtri(rank, freedom, 1 - FALSE_DISCOVERY_RATE)]
    levels = FALSE_DISCOVERY_RATE * np.arange(1, len(hopeful) + 1) / len(statistic)
    return int(np.flatnonzero(special.fdtrc(rank, freedom, hopeful) <= levels).max(initial=-1)) + 1
