"""Which of some variants in LD is the cause: PIPs and credible sets."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.finemap.ld import LD
from dppflow.core.finemap.tuning import COVERAGE, NEIGHBOURS, TAGS

_TIE = 1e-2  # the relative difference that rounding may leave between identical variants' PIPs


@dataclass(frozen=True)
class Region:
    """The variants around a locus, before a prior is put on them."""

    variants: Indices
    squares: Floats  # χ², given the other loci
    linked: Mask  # those that could be the locus
    likely: Indices  # positions of the best of those, in order
    r2: Floats  # likely × variants

    @classmethod
    def of(cls, ld: LD, shown: Indices, squares: Floats, linked: Mask, prices: Floats) -> "Region":
        odds = np.where(linked, squares / 2 - prices, -np.inf).round(2)
        likely = np.sort(np.argsort(-odds, kind="stable")[: min(NEIGHBOURS, linked.sum())])
        return cls(
            shown, squares, linked, likely, ld.r2(shown[likely])[:, shown].astype(np.float32)
        )


@dataclass(frozen=True)
class Placement:
    """A locus's posterior over the variants around it."""

    variants: Indices
    log_factors: Floats  # log BF
    squares: Floats
    pips: Floats
    top: int  # the position of the lead. Of identical variants it is the first.
    r2: Floats  # with the lead
    members: Indices  # the positions of the credible set, likeliest first
    purity: float  # the least |r| within it

    @classmethod
    def of(
        cls, region: Region, log_factors: Floats, log_prior: Floats | float = 0.0
    ) -> "Placement":
        pips = softmax(np.where(region.linked, log_factors + log_prior, -np.inf))
        likely = pips[region.likely]
        best = int(likely.argmax())
        same = (region.r2[best, region.likely] > 1 - 1e-4) & (likely >= likely[best] * (1 - _TIE))
        row = int(same.argmax()) if same.any() else best
        top, order = int(region.likely[row]), np.argsort(-pips, kind="stable")
        last = pips[order[np.cumsum(pips[order])[:-1].searchsorted(COVERAGE)]]
        order = order[pips[order] >= last * (1 - _TIE)]  # ties are in or out together
        members = np.r_[top, order[order != top]]
        within = region.r2[np.isin(region.likely, members)][:, members]
        r2, purity = region.r2[row].astype(float).clip(max=1.0), min(np.sqrt(within.min()), 1.0)
        return cls(
            region.variants, log_factors, region.squares, pips, top, r2, members, float(purity)
        )

    @property
    def lead(self) -> int:
        return int(self.variants[self.top])

    def r2_with(self, variant: int) -> float:
        """The lead's; zero for a variant that is not around it."""
        return float(self.r2[self.variants == variant].sum())

    @property
    def tagged(self) -> float:
        """The probability that the cause is in close LD with the lead."""
        return float(min(self.pips[self.r2 >= TAGS].sum(), 1.0))

    @property
    def shares(self) -> Floats:
        """The members' PIPs, adding up to one."""
        return self.pips[self.members] / self.pips[self.members].sum()
