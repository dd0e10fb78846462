"""Which responses follow a shared locus, and by how much.

That is a second question, after whether the locus exists, and the search's bound answers it too
surely. So each response is scored again, with the factors taken off by what the others say. It may
follow the locus, its partner (the rest of its component, or a locus in LD), both in proportion, or
both freely. The pattern's prior is unimodal, and real effects need not be, so no response is taken
to be surer than the P values alone allow.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr, softmax

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.finemap.fit import Fit
from dppflow.core.finemap.objective import Component, Model, Specific
from dppflow.core.finemap.pooling import Pooled
from dppflow.core.finemap.prior import SHARES, learn_rates, posterior, slab_factors
from dppflow.core.finemap.rates import adjusted_p, count_nulls, local_false_rates
from dppflow.core.finemap.tuning import DEPARTURES, HIT, LINKED, OCCAM, SAME, SLABS, TAGS


@dataclass(frozen=True)
class Following:
    """The responses that may follow a locus, with their effects along its direction."""

    responses: Indices
    right: Floats  # the probability of an effect with the estimate's sign
    adjusted: Floats  # P, by Benjamini and Hochberg
    effects: Floats
    errors: Floats


def _shrunk(z: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """log BF, and the posterior mean of an effect over its estimate."""
    logs = slab_factors(z * z) + np.log(shares)
    top = logs.max(axis=-1)
    chances = np.exp(logs - top[..., None])
    return top + np.log(total := chances.sum(axis=-1)), chances @ (
        SLABS**2 / (1 + SLABS**2)
    ) / total


def _rates(z: Floats, m: int) -> Floats:
    rates = learn_rates(SHARES * np.count_nonzero(np.abs(z) > HIT), m)
    for _ in range(10):
        rates = learn_rates(posterior(z, rates).counts, m)
    return rates


@dataclass(frozen=True)
class _Scores:
    """Loci × responses: each locus's own score and its partner's, which are correlated by r."""

    own: Floats
    partner: Floats | None = None
    r: Floats = field(default_factory=lambda: np.zeros((1, 1)))

    def of_responses(self, kept: Indices) -> "_Scores":
        partner = None if self.partner is None else self.partner[:, kept]
        return _Scores(self.own[:, kept], partner, self.r)


@dataclass(frozen=True)
class _Way:
    """In which responses may follow. The locus's effect is in units of their errors."""

    prior: float
    log_factors: Floats
    mean: Floats
    variance: Floats
    allowed: Floats | float  # the most that its chance may be, or zero if it is no effect


def following(
    fit: Fit, index: int, loci: Sequence[Indices], estimates: Sequence[Pooled]
) -> list[Following]:
    """For each locus of a component. A locus is some positions among the component's variants."""
    component, m, own = fit.model.components[index], fit.left.noise.m, estimates[index]
    rates, check = _rates(own.z, m), 1 - local_false_rates(own.z, m)
    if several := len(loci) > 1:
        scores, weights, along = _within(fit, component, loci, own)
    else:
        scores = _beside(fit, index, estimates)
        check = np.maximum(check, 1 - local_false_rates(scores.own[0], m))
    near = np.flatnonzero((np.abs(own.z) > HIT / 2) | (np.abs(scores.own).max(axis=0) > HIT))
    scores, z, check = scores.of_responses(near), own.z[near], check[near]

    ways = _free_ways(scores, rates, check)
    if several:
        ways = _with_proportion(ways, scores.own, z, along, weights, rates, component.dependence)
        ways[-1] = replace(ways[-1], allowed=check)
    chances = _chances(ways, m)
    some = np.maximum(chances.sum(axis=0), 1e-300)
    if not several and scores.r.item() ** 2 >= TAGS:
        # Either cause is found by this lead, so the likelier locus takes both chances.
        chances[0] += chances[2] * (chances[0] > chances[2])
    chances *= [np.minimum(way.allowed / some, 1.0) for way in ways]
    M = np.array([way.mean for way in ways]) / own.stretch[near]
    V = np.array([np.broadcast_to(way.variance, some.shape) for way in ways]) + 1e-300
    total = np.maximum(chances.sum(axis=0), 1e-300)
    effects = (chances * M).sum(axis=0) / total
    spread = np.sqrt((chances * (V + np.square(M - effects))).sum(axis=0) / total + 1e-300)
    right = (chances * ndtr(M * np.sign(effects) / np.sqrt(V))).sum(axis=0)
    adjusted = [
        adjusted_p(2 * ndtr(-np.abs(each)), count_nulls(own.z, m)) for each in (z, *scores.own)
    ]
    return [
        Following(near, a, np.minimum(adjusted[0], b), c * own.errors[near], d * own.errors[near])
        for a, b, c, d in zip(right, adjusted[1:], effects, spread, strict=True)
    ]


def _within(
    fit: Fit, component: Component, loci: Sequence[Indices], own: Pooled
) -> tuple[_Scores, Floats, Floats]:
    """The partner is the rest of the component. Also each locus's weight, and r with the whole."""
    ld, noise, a = fit.left.ld, fit.left.noise, component.weights
    columns = ld.columns(component.variants)
    R = ld.rows(columns)[:, columns]
    D = np.array([np.where(np.isin(np.arange(len(a)), ld.columns(each)), a, 0.0) for each in loci])
    weights = np.sqrt(np.maximum(np.einsum("la,ab,lb->l", D, R, D), 1e-12))[:, None]
    along = (D / weights @ R @ a)[:, None]
    left = fit.left.less(restored=Model((), departures(fit, [component])))
    residuals = left.z[columns] if own.driven else left.cleaned(columns) / noise.precision
    beyond = (D / weights - along * a) @ residuals[:, : noise.count]
    z = along * own.z + beyond / own.errors * own.stretch
    rest = np.sqrt(np.maximum(1 - 2 * weights * along + weights**2, 1e-6))
    return _Scores(z, (own.z - weights * z) / rest, (along - weights) / rest), weights, along


def _beside(fit: Fit, index: int, estimates: Sequence[Pooled]) -> _Scores:
    """The partner of a lone locus is the component that is most in LD with it, if any is."""
    ld, components, own = fit.left.ld, fit.model.components, estimates[index]
    row = components[index].weights @ ld.rows(ld.columns(components[index].variants))
    links = np.array([row[ld.columns(each.variants)] @ each.weights for each in components])
    links[index] = 0.0
    if (r := links[other := int(np.abs(links).argmax())]) ** 2 < LINKED:
        return _Scores(own.z[None])
    ours, theirs = (components[at].pattern.mean[: fit.left.noise.count] for at in (index, other))
    z = np.array([own.effects + r * theirs, estimates[other].effects + r * ours])
    z *= own.stretch / own.errors
    return _Scores(z[:1], z[1:], np.full((1, 1), r))


def _free_ways(scores: _Scores, rates: Floats, check: Floats) -> list[_Way]:
    """The locus alone; and with a partner, both, and the partner alone."""
    shares, rate, z = rates / rates.sum(), rates.sum(), scores.own
    factor, shrink = _shrunk(z, shares)
    ways = [_Way(rate, factor, shrink * z, shrink, check)]
    if scores.partner is not None:
        apart = np.maximum(1 - scores.r**2, 1e-3)
        beside, alone = (z - scores.r * scores.partner) / np.sqrt(apart), scores.partner
        alone, (factor, shrink) = _shrunk(alone, shares)[0], _shrunk(beside, shares)
        mean = shrink * beside / np.sqrt(apart)
        ways.append(_Way(rate * rate, alone + factor, mean, shrink / apart, 1.0))
        ways.append(_Way(rate, alone, 0 * z, 0 * z, 0.0))
    return ways


def _with_proportion(
    free: Sequence[_Way],
    z_own: Floats,
    z: Floats,
    along: Floats,
    weights: Floats,
    rates: Floats,
    dependence: float,
) -> list[_Way]:
    """Among several loci, the usual way is to follow the pattern, and the others are departures."""
    rate, (factor, shrink) = rates.sum(), _shrunk(z, rates / rates.sum())
    active = factor + np.log(rate) > 0
    follows = _by_halves(z_own / np.sqrt(dependence), z, active)
    departs = np.log1p((1 - follows) / DEPARTURES)
    mean, variance = _proportional(z, z_own, along, weights, shrink, active)
    alone, both, partner = (replace(way, prior=rate * DEPARTURES) for way in free)
    return [
        replace(alone, allowed=1.0),
        replace(both, allowed=alone.allowed),
        replace(partner, log_factors=partner.log_factors + departs),
        _Way(rate, factor + np.log(follows), mean, variance, 1.0),
    ]


def _by_halves(z_own: Floats, z: Floats, active: Mask) -> Floats:
    """The chance that each locus follows the half of the pattern that a response is in.

    A locus that shares a few of the strongest responses would otherwise be lent all the others.
    """
    order = np.argsort(-np.abs(z), kind="stable")
    mass = np.square(z * active)[order]
    head = np.empty(len(z), dtype=bool)
    head[order] = mass.cumsum() - mass / 2 <= mass.sum() / 2
    halves = np.array([z * active * head, z * active * ~head])
    sizes = np.linalg.norm(halves, axis=1)
    if not sizes.all():
        return np.ones_like(z_own)
    scores = (z_own @ halves.T / sizes).clip(0.0)
    whole = np.square(scores @ sizes) / (sizes @ sizes) / 2
    logs = np.column_stack([whole, np.square(scores).sum(axis=1) / 2 - OCCAM, *scores.T**2 / 2])
    likelihoods, shares = softmax(logs, axis=1), np.array([0.7, 0.1, 0.1, 0.1])
    imagined = 10 * shares  # loci
    for _ in range(10):
        chances = likelihoods * shares / (likelihoods @ shares)[:, None]
        shares = (chances.sum(axis=0) + imagined) / (len(logs) + imagined.sum())
    return np.maximum(1 - np.where(head, chances[:, [3]], chances[:, [2]]), 1e-12)


def departures(fit: Fit, components: Sequence[Component]) -> Specific:
    """Trait-specific loci at components' own variants."""
    loci = np.concatenate([np.arange(0), *(each.variants for each in components)])
    r2 = fit.left.ld.r2(loci)[:, fit.model.specific.variants]
    return fit.model.specific.take(r2.max(axis=0, initial=0.0) > SAME)


def _proportional(
    z: Floats, z_own: Floats, along: Floats, weights: Floats, shrink: Floats, active: Mask
) -> tuple[Floats, Floats]:
    """A locus's effect when it follows the pattern, roughly: b = a (v + ρ e), e standard normal.

    ρ is learnt from how far the loci's own scores stray, by moments.
    """
    room = np.maximum(1 - along**2, 1e-3)
    strays = (z_own - along * z) / np.sqrt(room)
    excess = (np.minimum(np.square(strays[:, active]), 16.0) - 1).sum(axis=1, keepdims=True)
    reach = weights**2 * room
    rough = weights**2 * max(
        np.sum(reach * excess) / max(np.sum(reach**2) * active.sum(), 1e-12), 0.0
    )
    trust = rough * room / (1 + rough * room)
    mean = weights * shrink * z + trust * strays / np.sqrt(room) * room
    unsure = room * z**2 / max(np.square(z[active]).sum(), 1.0)  # the weight is an estimate too
    return mean, weights**2 * shrink + rough * room * (1 - trust) + unsure * (1 - trust)


def _chances(ways: Sequence[_Way], m: int) -> Floats:
    """Of each way of following, whose rates are learnt from all the component's loci by EM."""
    logs, priors = np.array([a.log_factors for a in ways]), np.array([a.prior for a in ways])
    top = np.maximum(logs.max(axis=0), 0.0)
    likelihoods, nothing, count = np.exp(logs - top), np.exp(-top), logs.shape[1] * m
    imagined = priors / priors.sum() * 10  # responses
    rates = priors * min((1 - 1 / m) / priors.sum(), 1.0)
    for _ in range(30 if len(ways) > 1 else 1):
        chances = rates[:, None, None] * likelihoods
        chances /= chances.sum(axis=0) + (1 - rates.sum()) * nothing
        counts = chances.sum(axis=(1, 2))
        rates = (counts + imagined) / (counts.sum() + 10) * (counts.sum() + 1) / (count + 2)
    return chances
