"""A locus as it is reported, and the shared loci of a search."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import expit, logsumexp, ndtr

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.finemap.fit import Fit, Move
from dppflow.core.finemap.following import departures, following
from dppflow.core.finemap.moves import neighbour, paired_evidence, single_evidence
from dppflow.core.finemap.objective import Component, Model
from dppflow.core.finemap.placement import Placement, Region
from dppflow.core.finemap.pooling import Pooled, pooled
from dppflow.core.finemap.prior import log_bayes_factors
from dppflow.core.finemap.response import Signal
from dppflow.core.finemap.trait import Trait
from dppflow.core.finemap.tuning import NEGLIGIBLE, NEIGHBOURS, SPECIFIC_DOUBT, WORST
from dppflow.core.loci.findings import PRIVATE
from dppflow.methods.mapping.effects import Effects, Programme
from dppflow.methods.mapping.jobs import Cell, cell_of
from dppflow.methods.mapping.shared import Round, Shared
from dppflow.routes.pairs.screening import Hits
from dppflow.routes.pairs.variants import Variants, spans


@dataclass(frozen=True)
class Locus:
    placement: Placement
    component: int  # its number among the effects' programmes, or PRIVATE
    evidence: float  # log BF
    responses: Indices
    effects: Floats  # responses × the lead's columns
    errors: Floats
    false: Floats  # each pair's chance of a wrong sign or a wrong place
    least: Floats  # the least q that the model may give it
    floor: Floats  # the plain scan's q, where that is decisive; else one

    def only(self, kept: np.ndarray) -> "Locus":
        names = ("responses", "effects", "errors", "false", "least", "floor")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    @classmethod
    def specific(
        cls,
        place: Placement,
        signal: Signal,
        response: int,
        evidence: float,
        false: float,
        floor: float = 1.0,
    ) -> "Locus":
        sizes = signal.effects[[place.top]], signal.errors[[place.top]]
        chances = np.array([false]), np.array([false / SPECIFIC_DOUBT]), np.array([floor])
        return cls(place, PRIVATE, float(evidence), np.array([response]), *sizes, *chances)


Followed = dict[Cell, list[Placement]]


def followed(variants: Variants, loci: Sequence[Locus]) -> Followed:
    """The loci of each response on each chromosome."""
    found = defaultdict(list)
    for each in loci:
        for response in each.responses:
            found[cell_of(variants, response, each.placement.lead)].append(each.placement)
    return found


def unexplained(variants: Variants, peaks: Hits, loci: Followed) -> Mask:
    """The peaks that are around no locus of their response."""
    free = [
        not any(each.r2_with(peak) for each in loci.get(cell_of(variants, response, peak), ()))
        for response, peak in zip(peaks.traits, peaks.variants, strict=True)
    ]
    return np.array(free, dtype=bool)


@dataclass(frozen=True)
class SharedLoci:
    loci: list[Locus]
    effects: Effects  # at the variants that they were fitted on
    weights: sparse.csr_array  # the components' weights, spread over the credible sets


def shared_loci(variants: Variants, search: Shared) -> SharedLoci:
    """The search's pool places the loci, and the final scores say which responses follow them."""
    count = len(variants.tested) * variants.width
    if (searched := search.last) is None:
        return SharedLoci([], Effects(), sparse.csr_array((count, 0)))
    final, free = search.rescored(variants), search.residuals.noise.whitening.freedom
    fit, pool, components = final.fit, final.pool, final.fit.model.components
    estimates = [pooled(fit, each, pool.freedom[pool.responses], free) for each in components]
    found, programmes, weights = list[Locus](), list[Programme](), [sparse.csr_array((count, 0))]
    for index, component in enumerate(components):
        loci, spread = _loci_of(variants, searched, final, index, estimates)
        listed = np.unique(np.concatenate([each.responses for each in loci]))
        # For one response, the search for trait-specific loci is better placed to judge.
        if len(listed) > 1 or (not len(listed) and component.pattern.nonzero.sum() >= 3):
            found += [replace(each, component=len(programmes)) for each in loci]
            faint = component.pattern.nonzero[: len(pool.responses)] < NEGLIGIBLE
            programmes.append(final.effects.programmes[index].without(pool.responses[faint]))
            weights.append(spread)
    apart = Effects.of(Model((), departures(fit, components)), pool).specific
    apart = apart.take(np.isin(apart.variants, Effects(programmes).shared))
    by_lead = defaultdict(list)
    for each in found:
        by_lead[each.placement.lead].append(each)
    found = [_merged(each) for each in by_lead.values()]
    return SharedLoci(found, Effects(programmes, apart), sparse.hstack(weights, format="csr"))


def _merged(parts: Sequence[Locus]) -> Locus:
    """A variant in several components is one locus, of its strongest, with the summed effects."""
    if len(parts) == 1:
        return parts[0]
    responses = np.unique(np.concatenate([each.responses for each in parts]))
    effects, variances = np.zeros((2, len(responses), parts[0].effects.shape[1]))
    false, least = np.ones((2, len(responses)))
    for each in parts:
        at, right = responses.searchsorted(each.responses), 1 - each.false[:, None]
        effects[at] += right * each.effects
        variances[at] += right * (np.square(each.errors) + (1 - right) * np.square(each.effects))
        false[at], least[at] = np.minimum(false[at], each.false), np.minimum(least[at], each.least)
    effects /= 1 - false[:, None]
    cancelled = 2 * ndtr(-np.linalg.norm(effects, axis=1) / np.sqrt(variances.sum(axis=1)))
    columns = effects, np.sqrt(variances), false, np.maximum(least, cancelled), np.ones(len(false))
    best = max(parts, key=lambda each: each.evidence)
    return Locus(best.placement, best.component, best.evidence, responses, *columns)


def _loci_of(
    variants: Variants, searched: Round, final: Round, index: int, estimates: Sequence[Pooled]
) -> tuple[list[Locus], sparse.csr_array]:
    """A component's loci, and its weights as a column, spread over their credible sets."""
    pool, width = searched.pool, variants.width
    component, old = final.fit.model.components[index], searched.fit.model.components[index]
    causes = pool.places(final.pool.variants[component.variants]).tolist()
    trait = searched.fit.trait(old)
    groups = trait.loci(causes, variants.ranks[pool.variants])
    positions = [np.array([causes.index(each) for each in group]) for group in groups]
    margin = np.inf
    if len(causes) <= 2:
        margin = -searched.fit.weigh(Move([old], []))[0] / old.hurdle
    loci, rows, values = [], [], []
    followers = following(final.fit, index, positions, estimates)
    for group, own, follows in zip(groups, positions, followers, strict=True):
        place, odds = _place(searched.fit, old, trait, group, causes, margin)
        columns, weights = trait.ld.columns(group), component.weights[spans(own, width)]
        # The locus's direction as each variant sees it, in that variant's own units.
        r = (weights @ trait.ld.rows(columns)).reshape(-1, width)
        members = place.variants[place.members]
        slopes = (np.linalg.pinv(pool.sizes[members], 1e-6) @ r[members, :, None])[..., 0]
        rows.append(spans(pool.variants[members], width))
        values.append((slopes * place.shares[:, None] * expit(odds) * (odds > 0)).ravel())

        false = 1 - expit(odds) * place.tagged * follows.right
        kept = np.flatnonzero(false <= WORST)
        units = final.pool.user_units(component.variants[own[0]], follows.responses[kept])
        units = np.outer(units, slopes[0] / np.sqrt(weights @ r.ravel()[columns] + 1e-12))
        loci.append(
            Locus(
                replace(place, variants=pool.variants[place.variants]),
                index,
                float(odds + trait.prices[group[0]]),
                final.pool.responses[follows.responses[kept]],
                follows.effects[kept, None] * units,
                follows.errors[kept, None] * np.abs(units),
                false[kept],
                follows.adjusted[kept],
                np.ones(len(kept)),
            )
        )
    at, shape = np.concatenate(rows), (len(variants.tested) * width, 1)
    return loci, sparse.csr_array((np.concatenate(values), (at, 0 * at)), shape=shape)


def _place(
    fit: Fit, component: Component, trait: Trait, group: list[int], causes: list[int], margin: float
) -> tuple[Placement, float]:
    """A locus's placement, and the log odds that it is there at all."""
    ld = trait.ld
    places, squares = trait.place(group, causes)
    squares *= 1 - fit.borrowed(component)
    if len(causes) > len(group):
        squares /= fit.inflation(component, group)
    logs = log_bayes_factors(squares, ranks=ld.ranks[places])
    odds = min(float(logsumexp(logs - trait.prices[places])), margin + np.log(len(places)))
    if len(causes) == 1:  # its pattern was fitted here, so each place is given a pattern of its own
        logs = single_evidence(fit, component, places)
        if ld.width == 1 and (other := neighbour(fit, component)):
            logs = _beside(fit, component, other[0], places, logs)
        logs = (logs - logs[places == group[0]]) / component.dependence
        odds = margin + float(logsumexp(logs))
        logs += margin + trait.prices[group[0]]
    region = Region.of(ld, places, squares, np.ones(len(places), dtype=bool), squares / 2 - logs)
    return Placement.of(region, logs), odds


def _beside(
    fit: Fit, component: Component, other: Component, places: Indices, alone: Floats
) -> Floats:
    """Summed over the place of a locus in LD, as responses may change sides when either moves."""
    ld, pair = fit.left.ld, np.r_[component.variants, other.variants]
    both = np.minimum(component.pattern.nonzero, other.pattern.nonzero).sum()
    if both > 0.25 * min(component.pattern.nonzero.sum(), other.pattern.nonzero.sum()):
        return alone  # many responses follow both
    near = np.union1d(
        ld.region(pair, NEIGHBOURS // 2), places[alone > alone.max() - 5][:NEIGHBOURS]
    )
    evidence, (own, theirs) = (
        paired_evidence(fit, [component, other], near)[0],
        ld.r2(pair)[:, near],
    )
    evidence = evidence / component.dependence
    evidence[(own - theirs)[:, None] < own - theirs] = -np.inf
    logs, inside = np.full(len(places), evidence.diagonal().min() - 100), np.isin(near, places)
    logs[places.searchsorted(near[inside])] = logsumexp(evidence, axis=1)[inside]
    return logs * component.dependence
