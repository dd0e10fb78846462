"""Which pairs of a variant and a response are tested, where not all are."""

from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Indices, Mask


def _ranges(starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """Each number in these ranges, and which range it is from."""
    sizes = stops - starts
    owners = np.repeat(np.arange(len(sizes)), sizes)
    return np.arange(len(owners)) + (stops - np.cumsum(sizes))[owners], owners


@dataclass(frozen=True)
class Window:
    """Pairs whose coordinates are at most ``width`` apart."""

    variants: Indices
    responses: Indices
    width: int

    def counts(self, variants: Indices, responses: Indices) -> Indices:
        """How many of these variants each response is paired with."""
        starts, stops = self._bounds(np.sort(self.variants[variants]), responses)
        return stops - starts

    def among(self, variants: Indices, responses: Indices) -> tuple[Indices, Indices]:
        """The pairs, as places in the two arrays."""
        order = np.argsort(self.variants[variants], kind="stable")
        ranks, j = _ranges(*self._bounds(self.variants[variants][order], responses))
        return order[ranks], j

    def paired(self, responses: Indices) -> Mask:
        """The variants that any of these responses is paired with."""
        places = np.sort(self.responses[responses])
        last = places.searchsorted(self.variants + self.width, side="right")
        return last > places.searchsorted(self.variants - self.width)

    def _bounds(self, places: Indices, responses: Indices) -> tuple[Indices, Indices]:
        centres = self.responses[responses]
        return (
            places.searchsorted(centres - self.width),
            places.searchsorted(centres + self.width, side="right"),
        )


@dataclass(frozen=True)
class Listed:
    """Distinct pairs, in order of variant, with the methods of ``Window``. Arguments are sorted."""

    variant: Indices
    response: Indices
    count: int  # of all the variants

    def counts(self, variants: Indices, responses: Indices) -> Indices:
        return np.bincount(self.among(variants, responses)[1], minlength=len(responses))

    def among(self, variants: Indices, responses: Indices) -> tuple[Indices, Indices]:
        rows, i = _ranges(
            self.variant.searchsorted(variants), self.variant.searchsorted(variants, "right")
        )
        j = responses.searchsorted(self.response[rows]).clip(max=len(responses) - 1)
        found = responses[j] == self.response[rows]
        return i[found], j[found]

    def paired(self, responses: Indices) -> Mask:
        chosen = self.variant[np.isin(self.response, responses)]
        return np.bincount(chosen, minlength=self.count) > 0
