"""What the scan gives on markers whose samples are permuted."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, chdtri

from dppflow.core.arrays import Floats
from dppflow.core.loci.findings import Calibration
from dppflow.core.loci.scan import LEVELS

_TAIL = 0.02
_ENOUGH = 30  # pairs beyond a level, for their share to be measured


@dataclass(frozen=True)
class NullTail:
    """An exponential tail for each of the markers' statistics."""

    starts: Floats
    scales: Floats

    @classmethod
    def of(cls, statistics: Floats) -> "NullTail":
        top = np.sort(statistics, axis=0)[-int(_TAIL * len(statistics)) :]
        return cls(top[0], np.maximum((top - top[0]).mean(axis=0), 2.0))  # 2 is the scale of one z²

    def surprise(self, statistics: Floats) -> Floats:
        """−log P of each marker's most extreme statistic, or zero below the tail."""
        beyond = ((statistics - self.starts) / self.scales).max(axis=1)
        return np.where(beyond > 0, beyond - np.log(_TAIL), 0.0)


def calibration(
    observed: Floats, permuted: Floats, pairs: int, freedom: int
) -> tuple[Calibration, float]:
    """Compare shares of pairs beyond ``LEVELS`` with the law of a correlation with normal noise.

    Also gives the factor by which z² must be divided for the permuted tail to be no heavier, at
    the furthest level that enough of the ``pairs`` reach.
    """
    expected = betainc((freedom - 1) / 2, 0.5, np.maximum(1 - LEVELS**2 / freedom, 0.0))
    counts, inflation = permuted * pairs, 1.0
    for level in np.flatnonzero((counts >= _ENOUGH) & (expected > 0))[-1:]:
        least = (counts[level] - 2 * np.sqrt(counts[level])) / pairs  # beyond sampling error
        inflation = max(float(chdtri(1, expected[level]) / chdtri(1, least)), 1.0)
    return Calibration(LEVELS, observed, permuted, expected), inflation
