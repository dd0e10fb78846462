"""Each response's own noise level, and which responses a pilot fit shows to depend on X."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dppflow.core.arrays import Floats, Indices

FALSE_DISCOVERY_RATE = 0.05
_OUTLYING = 4.0  # robust deviations of the log variance, beyond which a response keeps its own
_MAD = 1.4826


@dataclass(frozen=True)
class Noise:
    sigma: float  # the typical deviation
    scale: Floats  # each response's deviation over that; all ones if they look equal
    statistic: Floats  # the variance that the pilot's directions hold, over the noise's
    passed: Indices


def moderated_noise(squares: Floats, energy: Floats, rank: int, n_free: int) -> Noise:
    """From each response's sum of squares, and the part that ``rank`` directions hold.

    Log residual variances are shrunk to their centre by the share of their spread that sampling
    alone would give. Equal noise thus keeps the given units, and very unequal noise loses them.
    """
    live, freedom = squares > 0, n_free - rank
    variances = np.maximum(squares - energy, 1e-12 * squares)[live] / freedom
    logs = np.log(variances) - special.digamma(freedom / 2) + np.log(freedom / 2)
    sampling = float(special.polygamma(1, freedom / 2))
    middle = np.median(logs)
    spread = max((_MAD * np.median(np.abs(logs - middle))) ** 2, sampling)
    usual = np.abs(logs - middle) <= _OUTLYING * np.sqrt(spread)
    centre = logs[usual].mean()
    kept = 1 - sampling / max(logs[usual].var(), sampling)
    scale, statistic = np.ones(len(squares)), np.zeros(len(squares))
    scale[live] = np.exp(np.where(usual, kept, 1.0) * (logs - centre) / 2)
    statistic[live] = energy[live] / (rank * np.exp(centre) * scale[live] ** 2)
    passed = _discoveries(statistic, rank, freedom / max(kept, 1e-4), int(live.sum()))
    return Noise(float(np.exp(centre / 2)), scale, statistic, passed)


def _discoveries(statistic: Floats, rank: int, freedom: float, count: int) -> Indices:
    """The Benjamini–Hochberg rule on moderated F statistics."""
    hopeful = np.flatnonzero(statistic >= special.fdtri(rank, freedom, 1 - FALSE_DISCOVERY_RATE))
    hopeful = hopeful[np.argsort(-statistic[hopeful], kind="stable")]
    p_values = special.fdtrc(rank, freedom, statistic[hopeful])
    below = np.flatnonzero(
        p_values <= FALSE_DISCOVERY_RATE * np.arange(1, len(hopeful) + 1) / count
    )
    return np.sort(hopeful[: below.max(initial=-1) + 1])
