"""Which of some linked markers is the cause: conditional scores and credible sets."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, softmax

from dppflow.core.arrays import Floats, Indices
from dppflow.core.loci.noise import unit, without

COVERAGE = 0.95
LINKED = 0.1  # the r² from which two markers may be standing for one cause
TAGS = 0.5  # the r² with the cause from which a lead is taken to have found it
_TIE = 1e-6  # the relative difference that rounding may leave between identical markers
_ROUNDING = 1e-20  # the share of a sum of squares that subtracting an exact fit can leave
_EXPLAINED = 1e-6  # the share of a marker below which the design is taken to contain it


@dataclass(frozen=True)
class Placement:
    """A locus's posterior over the markers that could be its cause."""

    markers: Indices
    pips: Floats
    correlations: Floats  # with the marker on which the effects were estimated
    sizes: Floats  # of the markers' variation, on any common scale
    squares: Floats  # z²

    @property
    def top(self) -> int:
        """The position of the lead. Of identical markers it is the first."""
        return first_largest(self.pips, self.markers)

    @property
    def lead(self) -> int:
        return int(self.markers[self.top])

    @property
    def members(self) -> Indices:
        """The positions of the credible set, likeliest first. Ties are in or out together."""
        order = np.argsort(-self.pips, kind="stable")
        last = np.cumsum(self.pips[order])[:-1].searchsorted(COVERAGE)
        order = order[self.pips[order] >= self.pips[order[last]] * (1 - _TIE)]
        return np.r_[self.top, order[order != self.top]]

    @property
    def tagged(self) -> float:
        """The probability that the cause is in close linkage with the lead."""
        return float(self.pips[self.correlations**2 >= TAGS].sum())

    def spread(self, effect: float) -> tuple[Indices, Floats]:
        """The credible set, and each member's coefficient for an effect of a marker of size one."""
        members = self.members
        shares = self.pips[members] / self.pips[members].sum()
        sign = np.sign(self.correlations[members])
        return self.markers[members], shares * sign * effect / self.sizes[members]


def first_largest(values: Floats, markers: Indices) -> int:
    """The position of the largest value, or of the first marker among those that tie for it."""
    ties = np.flatnonzero(values >= values.max() - _TIE * abs(values.max()))
    return int(ties[np.argmin(markers[ties])])


def conditional_scores(
    X: Floats, y: Floats, design: Floats, freedom: float
) -> tuple[Floats, Floats]:
    """Each marker's likelihood-ratio z² with y beside an orthonormal design, and its slope."""
    y, before = without(design, y), y @ y
    y *= y @ y > _ROUNDING * before
    whole = np.einsum("ij,ij->j", X, X)
    left = whole - np.square(design.T @ X).sum(axis=0)
    slopes = (y @ X) / np.where(left > _EXPLAINED * whole, left, np.inf)
    explained = slopes**2 * left / max(y @ y, 1e-300)
    return -max(freedom - 1.5, 0.0) * np.log1p(-np.minimum(explained, 1 - 1e-12)), slopes


def inclusion(squares: Floats) -> Floats:
    """The posterior of one cause among markers that were equally likely, given their z²."""
    shrinkage = max(1 - 1 / max(squares.max(), 1.0), 0.0)  # under the slab that fits best
    return softmax(shrinkage * squares / 2)


def correlations_with(X: Floats, position: int) -> Floats:
    directions = unit(X - X.mean(axis=0))[0]
    return directions[:, position] @ directions


def minus_log10_p(squares: Floats) -> Floats:
    return -(np.log(2) + log_ndtr(-np.sqrt(np.maximum(squares, 0.0)))) / np.log(10)
