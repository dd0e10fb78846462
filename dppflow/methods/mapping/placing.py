"""The second projection: each locus's responses as one trait, regressed on the markers.

That places the locus, shows how far its responses are correlated, and reveals further loci that
act on the same responses.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logsumexp

from dppflow.core.arrays import Floats, Indices
from dppflow.core.loci.components import LEAST_LOG_ODDS, by_locus
from dppflow.core.loci.noise import extended, unit, without
from dppflow.core.loci.placement import (
    LINKED,
    Placement,
    conditional_scores,
    correlations_with,
    first_largest,
    inclusion,
)
from dppflow.core.loci.scan import traits_side
from dppflow.core.loci.tails import tail_inflation
from dppflow.methods.mapping.state import Locus, State
from dppflow.routes.pairs.study import PairStudy

NEIGHBOURS = 400  # markers among which a locus is placed
_PARTNERS = 16  # of the best markers for a further locus, which are tested exactly
# A locus's evidence is maximised over its prior's weights. This is what that gains by chance.
_FITTED_PRIOR = 1.5
_SLACK = 1.0  # nats between joining a component and leaving it, so that the search ends
_BETTER = 1.4  # the gain in z², or odds of two, for which effects are estimated at another marker


@dataclass(frozen=True)
class Review:
    loci: list[Locus]  # that are kept, at their best markers
    kept: Indices  # their positions among the state's
    moved: bool
    partners: list[Locus]  # that may share their responses


@dataclass(frozen=True)
class _Traits:
    values: Floats  # samples × loci
    explained: Floats  # what was taken off each of them along each of the state's loci
    dependence: Floats  # the factor by which correlated responses inflate the evidence
    unaligned: Floats  # the share of a trait's signal from which the factors were taken
    optimism: Floats  # the factor by which its variance at the locus exceeds that elsewhere


def review(study: PairStudy, state: State) -> Review:
    """One pass over Y, and one over X."""
    effects, price = state.effects, np.log(max(study.X.count, 1)) + _FITTED_PRIOR
    shared = effects.beyond_best + effects.driving.evidence > _FITTED_PRIOR + LEAST_LOG_ODDS
    utmost = np.maximum(effects.direct_evidence, 0.0) + effects.driving.evidence
    hopeful = np.flatnonzero((utmost > price - LEAST_LOG_ODDS) & shared)
    if not len(hopeful):
        return Review([], hopeful, False, [])
    traits = _project(study, state, hopeful)
    inner = extended(state.covariates.whitened, state.directions)
    beyond = without(inner, traits.values)
    hits = study.X.screen(
        state.covariates, traits_side(np.hstack([traits.values, beyond])), NEIGHBOURS
    )
    near = [
        np.union1d(hits.marker[hits.of(at)], state.loci[index].marker)
        for at, index in enumerate(map(int, hopeful))
    ]
    far = [hits.marker[hits.of(len(hopeful) + at)][:_PARTNERS] for at in range(len(hopeful))]
    markers = np.unique(np.concatenate([*near, *far]))
    stored = study.X.stored(markers)

    def centred(chosen: Indices) -> Floats:
        return study.X.coding.centred(stored[:, markers.searchsorted(chosen)], chosen)

    groups = {index: each.loci for each in effects.total for index in each.loci}
    dependence = np.ones(len(state.loci))
    dependence[hopeful] = traits.dependence
    labels = _group_labels(state, dependence)
    loci, kept, partners, moved, absorbed = [], [], [], False, set[int]()
    for at, index in enumerate(map(int, hopeful)):
        if index in absorbed:
            continue
        locus, neighbours = state.loci[index], near[at][study.X.common[near[at]]]
        placement = _place(state, index, groups[index], traits, at, neighbours, centred(neighbours))
        options = far[at][study.X.common[far[at]]]
        partner = _partner(
            state, inner, beyond[:, at], options, centred(options), price * traits.optimism[at]
        )
        own = placement.markers == locus.marker
        # It must beat both private effects and chance, which correlated responses make likelier.
        direct = max(effects.direct_evidence[index], 0.0)
        evidence = min(direct, (direct + effects.conceded[index]) / traits.dependence[at])
        skewed = tail_inflation(state.directions[:, index], traits.values[:, at])
        evidence = min(evidence, placement.squares[own][0] / skewed / 2)
        evidence += effects.driving.evidence[index]
        # Any of the linked markers could be the cause, and each brings its prior chance.
        chances = logsumexp(np.minimum(placement.squares - placement.squares[own], 0.0) / 2)
        log_odds = evidence + chances - price
        if log_odds < LEAST_LOG_ODDS and (partner is None or locus.placement is not None):
            continue
        group = int(labels[index])
        moved |= bool((labels[groups[index]] != group).any())
        if partner is not None:
            values = centred(np.array([partner]))[:, 0]
            partners.append(Locus(partner, values, group, dependence=dependence[index]))
        locus = replace(
            locus,
            group=group,
            placement=placement,
            evidence=float(evidence),
            probability=float(expit(log_odds)),
            dependence=dependence[index],
        )
        marker = _next_marker(locus, placement)
        for other in groups[index]:
            if other > index and index not in absorbed and other not in absorbed:
                single = _for_both(state, traits, at, index, other, placement, centred, price)
                if single is not None and single not in locus.left:
                    marker, moved = single, True
                    absorbed.add(other)
        if marker != locus.marker:
            values, left = centred(np.array([marker]))[:, 0], (*locus.left, locus.marker)
            locus, moved = replace(locus, marker=marker, values=values, left=left), True
        loci.append(locus)
        kept.append(index)
    return Review(loci, np.array(kept, dtype=np.intp), moved, partners)


def _next_marker(locus: Locus, placement: Placement) -> int:
    """Each return to a marker needs four times the gain, so that the search ends."""
    gain = placement.squares.max() - placement.squares[placement.markers == locus.marker][0]
    return (
        placement.lead if gain > _BETTER * 4 ** locus.left.count(placement.lead) else locus.marker
    )


def _for_both(
    state: State,
    traits: _Traits,
    at: int,
    index: int,
    other: int,
    placement: Placement,
    centred: Callable[[Indices], Floats],
    price: float,
) -> int | None:
    """A marker that does the work of two loci, which may lie either side of one cause."""
    X = unit(state.covariates.adjust(centred(placement.markers)))[0]
    between = np.square(state.directions[:, other] @ X) >= LINKED
    if not between.any():
        return None
    trait = traits.values[:, at] + state.directions[:, other] * traits.explained[other, at]
    design, pair = state.covariates.whitened, state.directions[:, [index, other]]
    freedom = state.covariates.freedom
    single = conditional_scores(X[:, between], trait, design, freedom)[0]
    both = conditional_scores(
        pair @ np.linalg.lstsq(pair, trait[:, None])[0], trait, design, freedom
    )
    if (both[0][0] - single.max()) / traits.optimism[at] > 2 * price:
        return None
    return int(placement.markers[between][first_largest(single, placement.markers[between])])


def _group_labels(state: State, dependence: Floats) -> Indices:
    """A marker to name each locus's component. A doubtful member becomes one of its own."""
    scores = replace(state.scores, dependence=dependence)
    labels = np.array([locus.marker for locus in state.loci])
    for each in state.effects.direct:
        sure = each.loci[scores.membership(each) >= LEAST_LOG_ODDS - _SLACK]
        labels[sure] = labels[sure[:1]]
    return labels


def _project(study: PairStudy, state: State, chosen: Indices) -> _Traits:
    """Y Σ⁻¹ v for each chosen locus's effects v, less what the other loci add to it."""
    found, loadings = state.effects, state.scores.loadings
    direct = by_locus(found.direct, "effects", state.m)
    effects = direct + found.driving.means @ loadings
    variances = by_locus(found.direct, "errors", state.m) ** 2
    own = direct[chosen] / variances[chosen]
    weights = np.array([_decorrelated(effects[each], variances[each], loadings) for each in chosen])
    values = study.Y.combine(state.design, (weights * state.survey.weights).T)
    explained = effects @ weights.T
    # The effects were fitted to the noise at the present marker, which would favour it. By Stein's
    # lemma, that adds the sum of their posterior variances to the trait there.
    fitted = by_locus(found.direct, "freedom", state.m).sum(axis=1)
    fitted += found.driving.driven.any(axis=1)
    explained[chosen, np.arange(len(chosen))] = fitted[chosen]
    values = without(state.covariates.whitened, values) - state.directions @ explained
    outside = without(extended(state.covariates.whitened, state.directions), values)
    apart = np.square(weights).sum(axis=1)
    expected = np.maximum(apart + np.square(weights @ loadings.T).sum(axis=1), 1e-300)
    unaligned = apart / expected
    freedom = state.design.freedom + (1 - unaligned) * len(loadings)
    variance = np.maximum(np.square(outside).sum(axis=0) / freedom, 1e-300)
    leak = np.zeros(len(chosen))
    if state.held_out is not None:
        taken = state.factors @ (loadings @ (own - weights).T)
        taken *= np.sqrt(freedom + unaligned * len(loadings))
        leak = state.held_out.leak(outside + taken)
    dependence = np.maximum((variance + leak) / expected, 1.0)
    return _Traits(values, explained, dependence, unaligned, 1 + leak / variance)


def _decorrelated(effects: Floats, variances: Floats, loadings: Floats) -> Floats:
    """Σ⁻¹ v, where Σ is ``variances`` on the diagonal plus ΛᵀΛ."""
    scaled = loadings / variances
    precision = np.eye(len(loadings)) + scaled @ loadings.T
    return effects / variances - np.linalg.solve(precision, scaled @ effects) @ scaled


def _place(
    state: State, index: int, group: Indices, traits: _Traits, at: int, markers: Indices, X: Floats
) -> Placement:
    r = correlations_with(X, int(markers.searchsorted(state.loci[index].marker)))
    markers, X, r = markers[r**2 >= LINKED], X[:, r**2 >= LINKED], r[r**2 >= LINKED]
    others = state.scores.correlations[index] ** 2 >= LINKED
    others[group], others[index] = True, False
    design = extended(state.covariates.whitened, state.directions[:, others])
    whitened = state.covariates.adjust(X)
    sizes = np.linalg.norm(whitened, axis=0)
    whitened -= traits.unaligned[at] * state.factors @ (state.factors.T @ whitened)
    freedom = len(X) - design.shape[1] - traits.unaligned[at] * state.factors.shape[1]
    squares = conditional_scores(whitened, traits.values[:, at], design, freedom)[0]
    squares /= traits.optimism[at] * state.noise.inflation
    return Placement(markers, inclusion(squares), r, sizes, squares)


def _partner(
    state: State, inner: Floats, trait: Floats, markers: Indices, X: Floats, price: float
) -> int | None:
    if not len(markers):
        return None
    whitened = unit(state.covariates.adjust(X))[0]
    squares = conditional_scores(whitened, trait, inner, state.design.freedom)[0]
    return int(markers[first_largest(squares, markers)]) if squares.max() > 2 * price else None
