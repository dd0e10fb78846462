"""A locus as it is reported, and the shared loci of a search."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import expit, logsumexp

from dppflow.core.arrays import Floats, Indices
from dppflow.core.finemap.following import Following, departures, following, pooled
from dppflow.core.finemap.objective import Component, Model
from dppflow.core.finemap.placement import Placement, Region
from dppflow.core.finemap.prior import log_bayes_factors
from dppflow.core.finemap.search import Fit, Move, neighbour, paired_evidence, single_evidence
from dppflow.core.finemap.tuning import NEGLIGIBLE, NEIGHBOURS, WORST
from dppflow.methods.mapping.effects import Effects
from dppflow.methods.mapping.shared import Round, Shared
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
    floor: Floats  # Bonferroni's bound on the plain scan's P, where that is decisive; else one

    def only(self, kept: np.ndarray) -> "Locus":
        names = ("responses", "effects", "errors", "false", "floor")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})


@dataclass(frozen=True)
class SharedLoci:
    loci: list[Locus]
    effects: Effects  # at the variants that they were fitted on
    weights: sparse.csr_array  # the components' weights, spread over the credible sets


def shared_loci(variants: Variants, search: Shared) -> SharedLoci:
    """The search's pool places the loci, and the final scores say which responses follow them."""
    if (searched := search.last) is None:
        return SharedLoci(
            [], Effects(), sparse.csr_array((len(variants.tested) * variants.width, 0))
        )
    final, free = search.rescored(variants), search.residuals.noise.whitening.freedom
    fit, pool, width = final.fit, final.pool, variants.width
    estimates = [
        pooled(fit, each, pool.freedom[pool.responses], free) for each in fit.model.components
    ]
    found, programmes, parts = list[Locus](), [], []
    order = np.argsort(searched.pool.variants)
    for index, component in enumerate(fit.model.components):
        old = searched.fit.model.components[index]
        at = order[searched.pool.variants[order].searchsorted(pool.variants[component.variants])]
        trait, causes = searched.fit.trait(old), at.tolist()
        groups = trait.loci(causes, variants.ranks[searched.pool.variants])
        positions = [np.array([causes.index(each) for each in group]) for group in groups]
        margin = (
            -searched.fit.weigh(Move([old], []))[0] / old.dependence if len(causes) <= 2 else np.inf
        )
        loci, spread = [], []
        for group, own, follows in zip(
            groups, positions, following(fit, index, positions, estimates), strict=True
        ):
            place, odds = _place(searched.fit, old, trait, group, causes, margin)
            columns = trait.ld.columns(group)
            weights = component.weights[spans(own, width)]
            # The locus's direction as each variant sees it, in that variant's own units.
            r = (weights @ trait.ld.rows(columns)).reshape(-1, width)
            size = np.sqrt(max(weights @ r.ravel()[columns], 1e-12))
            members = place.variants[place.members]
            slopes = (np.linalg.pinv(searched.pool.sizes[members], 1e-6) @ r[members, :, None])[
                ..., 0
            ]
            probability = float(expit(odds))
            place = replace(place, variants=searched.pool.variants[place.variants])
            spread.append(
                (place.variants[place.members], slopes * place.shares[:, None] * probability)
            )
            evidence = odds + trait.prices[group[0]]
            locus = _locus(
                place,
                len(programmes),
                evidence,
                probability,
                follows,
                slopes[0] / size,
                final,
                component.variants[own[0]],
            )
            loci.append(locus)
        listed = np.unique(np.concatenate([each.responses for each in loci]))
        if len(listed) == 1 or (not len(listed) and component.pattern.nonzero.sum() < 3):
            continue  # the search for trait-specific loci is better placed to judge it
        programme = final.effects.programmes[index]
        sure = component.pattern.nonzero[: len(pool.responses)] >= NEGLIGIBLE
        faint = np.zeros(len(programme.effects), dtype=bool)
        faint[pool.responses[~sure]] = True
        through = 0.0 if programme.driven is None else programme.driven
        programmes.append(
            replace(
                programme, effects=np.where(faint, through, programme.effects).astype(np.float32)
            )
        )
        found += loci
        parts += [
            (spans(a, width), np.full(b.size, len(programmes) - 1), b.ravel()) for a, b in spread
        ]
    rows, columns, values = (
        np.concatenate([np.arange(0), *(each[at] for each in parts)]) for at in range(3)
    )
    shape = len(variants.tested) * width, len(programmes)
    apart = Effects.of(Model((), departures(fit, fit.model.components)), pool).specific
    apart = apart.take(np.isin(apart.variants, Effects(programmes).shared))
    weights = sparse.csr_array((values.astype(float), (rows, columns)), shape=shape)
    return SharedLoci(found, Effects(programmes, apart), weights)


def _place(
    fit: Fit, component: Component, trait, group: list[int], causes: list[int], margin: float
) -> tuple[Placement, float]:
    """A locus's placement, and the log odds that it is there at all."""
    ld = trait.ld
    places, squares = trait.place(group, causes)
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


def _locus(
    place: Placement,
    component: int,
    evidence: float,
    probability: float,
    follows: Following,
    slopes: Floats,
    final: Round,
    fitted: int,
) -> Locus:
    false, pool = 1 - probability * place.tagged * follows.right, final.pool
    kept = np.flatnonzero(false <= WORST)
    own = follows.responses[kept]
    assert pool.units is not None
    units = (
        pool.units[pool.scores.ld.columns([fitted])][:, own].mean(axis=0)
        / pool.gains[pool.responses[own]]
    )
    effects, errors = (
        np.outer(each[kept] * units, slopes) for each in (follows.effects, follows.errors)
    )
    parts = pool.responses[own], effects, np.abs(errors), false[kept], np.ones(len(kept))
    return Locus(place, component, float(evidence), *parts)
