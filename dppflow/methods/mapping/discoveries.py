"""From posteriors to the tables of loci, credible sets and pairs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.core.loci.findings import PRIVATE, CredibleSets, Loci, Pairs
from dppflow.core.loci.placement import Placement
from dppflow.methods.mapping.private import PrivateLocus
from dppflow.methods.mapping.state import State

_SUREST = 1e-12  # the least q; below it there is only rounding
_WORST = 0.5  # however sure the others are, no pair is reported that is more likely false than true


@dataclass(frozen=True)
class Reported:
    """A locus and its pairs."""

    placement: Placement
    component: int
    evidence: float
    responses: Indices
    effects: Floats
    errors: Floats
    false: Floats  # the chance of a wrong sign or a wrong locus; q once the pairs are ranked

    def only(self, kept: np.ndarray) -> "Reported":
        parts = (self.responses, self.effects, self.errors, self.false)
        return Reported(self.placement, self.component, self.evidence, *(a[kept] for a in parts))


def discoveries(
    state: State, columns: Indices, private: Sequence[PrivateLocus], fdr: float
) -> list[Reported]:
    """The loci with a discovery, strongest first. ``columns`` gives each component's place in B.

    Shared and private pairs are held to the rate apart, so that thousands of sure pairs of one
    kind do not pay for doubtful ones of the other.
    """
    found = _at_rate(_shared(state, columns), fdr) + _at_rate([*map(_private, private)], fdr)
    return sorted(found, key=lambda each: (-round(each.evidence, 6), each.placement.lead))


def tables(found: Sequence[Reported]) -> tuple[Loci, CredibleSets, Pairs]:
    def whole(parts: Sequence[np.ndarray]) -> Indices:
        return np.concatenate([np.arange(0), *parts])

    def real(parts: Sequence[Floats]) -> Floats:
        return np.concatenate([np.zeros(0), *parts])

    numbers, places = np.arange(len(found)), [each.placement for each in found]
    loci = Loci(
        np.array([each.lead for each in places], dtype=np.intp),
        np.array([each.component for each in found], dtype=np.intp),
        np.array([each.evidence for each in found]) / np.log(10),
    )
    members = [each.members for each in places]
    sets = CredibleSets(
        numbers.repeat(np.fromiter(map(len, members), np.intp)),
        whole([each.markers[chosen] for each, chosen in zip(places, members, strict=True)]),
        real([each.pips[chosen] for each, chosen in zip(places, members, strict=True)]),
    )
    locus = numbers.repeat(np.array([len(each.responses) for each in found], np.intp))
    responses, q = whole([each.responses for each in found]), real([each.false for each in found])
    effects, errors = real([each.effects for each in found]), real([each.errors for each in found])
    order = np.lexsort((responses, locus, -np.abs(effects / errors).round(3), q))
    locus, responses = locus[order], responses[order]
    shared = loci.component[locus] != PRIVATE
    return loci, sets, Pairs(locus, responses, effects[order], errors[order], q[order], shared)


def _shared(state: State, columns: Indices) -> list[Reported]:
    found = []
    for component, column in zip(state.effects.total, columns, strict=True):
        effects, errors = component.estimates
        errors /= state.scores.widening(component)
        rights = component.right_sign(state.scores.membership(component))
        for row, (index, right) in enumerate(zip(component.loci, rights, strict=True)):
            locus = state.loci[index]
            place = locus.placement
            assert place is not None
            false = 1 - right * locus.probability * place.tagged
            kept = np.flatnonzero(false <= _WORST)
            units = state.survey.noise[kept] / place.sizes[place.top]
            signed = effects[row, kept] * units * np.sign(place.correlations[place.top])
            pairs = (kept, signed, errors[row, kept] * units, false[kept])
            found.append(Reported(place, int(column), locus.evidence, *pairs))
    return found


def _private(locus: PrivateLocus) -> Reported:
    place, effect = locus.placement, locus.effect
    false = np.array([1 - locus.probability * place.tagged])
    pair = (
        np.array([locus.response]),
        effect.slopes[[place.top]],
        effect.errors[[place.top]],
        false,
    )
    return Reported(place, PRIVATE, locus.evidence, *pair).only(false <= _WORST)


def _at_rate(found: Sequence[Reported], fdr: float) -> list[Reported]:
    """A pair's q is the mean chance of being false among those at least as sure."""
    ordered = np.sort(np.maximum(np.concatenate([np.zeros(0), *(a.false for a in found)]), _SUREST))
    means = _SUREST + np.cumsum(ordered - _SUREST) / np.arange(1, len(ordered) + 1)
    ranked = (
        replace(
            each, false=means[ordered.searchsorted(np.maximum(each.false, _SUREST), "right") - 1]
        )
        for each in found
    )
    return [each for each in (each.only(each.false <= fdr) for each in ranked) if len(each.false)]
