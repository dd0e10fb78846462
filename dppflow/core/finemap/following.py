"""Which responses follow a shared locus, and by how much.

That is a second question, after whether the locus exists, and the search's bound answers it too
surely. So each response is scored again, with the factors taken off by what the others say. It may
follow the locus, its partner (the rest of its component, or a locus in LD), both in proportion, or
both freely. The pattern's prior is unimodal, and real effects need not be, so no response is taken
to be surer than the P values alone allow.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, softmax

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.finemap.objective import Component, Model, Specific
from dppflow.core.finemap.prior import SHARES, learn_rates, posterior, slab_factors
from dppflow.core.finemap.search import Fit
from dppflow.core.finemap.tuning import DEPARTURES, DRIVEN, HIT, LINKED, SAME, SLABS, TAGS
from dppflow.core.finemap.updates import marginal_variances


@dataclass(frozen=True)
class Pooled:
    """A component's effect on each response, unshrunk, in units of the response's noise."""

    effects: Floats
    errors: Floats
    z: Floats  # with the tail of a normal score
    driven: bool


@dataclass(frozen=True)
class Following:
    """The responses that may follow a locus, with their effects along its direction."""

    responses: Indices
    right: Floats  # the probability of an effect with the estimate's sign
    adjusted: Floats  # P, by Benjamini and Hochberg
    effects: Floats
    errors: Floats


def pooled(fit: Fit, component: Component, freedom: Indices, free: int) -> Pooled:
    """``freedom`` is each response's, and ``free`` that of the samples before the factors."""
    scores, noise, pattern = fit.left, fit.left.noise, component.pattern
    columns, count, k = scores.ld.columns(component.variants), noise.count, len(noise.W)
    z = component.weights @ scores.z[columns] + pattern.mean
    along = component.weights @ scores.along[columns] + noise.W @ pattern.mean
    driven, taken = bool((pattern.nonzero[count:] >= DRIVEN).any()), np.zeros(count)
    if driven:
        effects, variances = z[:count], marginal_variances(noise)[:count]
    else:
        W, active = noise.W[:, :count], pattern.nonzero[:count]
        covariance = np.linalg.inv(np.eye(k) - (W * active) @ W.T)
        chance = covariance @ (along - W @ (active * z[:count]))
        leverage = np.einsum("kj,kj->j", covariance @ W, W)
        left = np.maximum(1 - leverage * (1 - active), 1e-6)
        effects, variances = (z[:count] - chance @ W) / left, 1 + leverage / left
        # The loadings were fitted along this direction too, and took this share of it.
        taken += min(np.square(chance * noise.W[:, count:].diagonal()).sum() / free, 0.5)
    specific = fit.model.specific
    r = (component.weights @ scores.ld.rows(columns)).reshape(-1, scores.ld.width)
    np.add.at(taken, specific.responses, np.square(r[specific.variants]).sum(axis=1))
    left, known = np.maximum(1 - taken, 0.05), (0.0 if driven else pattern.mean[:count])
    effects, variances = known + (effects - known) / left, variances / left * free / (free - k)
    # The noise was measured with just the posterior mean taken off.
    freedom = np.maximum(freedom, 3)
    surplus = np.square(effects - known) / variances * (not driven)
    variances = variances * np.maximum(freedom - surplus, 0.1 * freedom) / (freedom - 1)
    squares = (freedom - 1.5) * np.log1p(effects**2 / variances / (freedom - 1))
    return Pooled(effects, np.sqrt(variances), np.sign(effects) * np.sqrt(squares), driven)


def local_false_rates(z: Floats, m: int) -> Floats:
    """With no prior: the share of nulls over the slope of the P values' least concave majorant.

    That slope is Grenander's estimate of their density. Responses beyond those of z count as null.
    """
    p = np.r_[0.0, np.sort(own := 2 * ndtr(-np.abs(z)))]
    nulls = m if len(z) < m else min(2 * np.count_nonzero(own > 0.5) + 2, m)  # Storey's
    rates, at = np.ones(len(p)), 0
    while at < len(z):
        slopes = nulls * (p[at + 1 :] - p[at]) / np.arange(1, len(p) - at)
        step = len(slopes) - int(slopes[::-1].argmin())
        if slopes[step - 1] >= 1:
            break
        step = max(step, p.searchsorted(1e-12 / m) - at - 1)  # what is beyond doubt, at once
        rates[at + 1 : at + step + 1], at = slopes[step - 1], at + step
    return rates[p.searchsorted(own, "right") - 1]


def adjusted_p(p: Floats, count: int) -> Floats:
    """Benjamini and Hochberg's, when these are the smallest of so many."""
    order, adjusted = np.argsort(-p, kind="stable"), np.empty(len(p))
    adjusted[order] = np.minimum.accumulate(p[order] * count / np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1.0)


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


def following(
    fit: Fit, index: int, loci: Sequence[Indices], estimates: Sequence[Pooled]
) -> list[Following]:
    """For each locus of a component. A locus is some positions among the component's variants."""
    component, noise, ld, own = (
        fit.model.components[index],
        fit.left.noise,
        fit.left.ld,
        estimates[index],
    )
    columns = ld.columns(component.variants)
    rows = ld.rows(columns)
    R, a = rows[:, columns], component.weights
    D = np.array([np.where(np.isin(np.arange(len(a)), ld.columns(each)), a, 0.0) for each in loci])
    sizes = np.sqrt(np.maximum(np.einsum("la,ab,lb->l", D, R, D), 1e-12))  # each locus's weight
    D /= sizes[:, None]
    rates, check = _rates(own.z, noise.m), 1 - local_false_rates(own.z, noise.m)
    shares, rate = rates / rates.sum(), rates.sum()
    stretch = np.abs(own.z) * own.errors / np.maximum(np.abs(own.effects), 1e-300)  # t to z

    # Each locus's own score, and its partner's, as correlated normal scores.
    along = (D @ R @ a)[:, None]
    z_own, partner, close = along * own.z, None, False
    if len(loci) > 1:
        left = fit.left.less(Model((), departures(fit, [component])), -1.0)
        if own.driven:
            residuals = left.z[columns, : noise.count]
        else:
            residuals = (left.cleaned(columns) / noise.precision)[:, : noise.count]
        z_own = z_own + (D - along * a) @ residuals / own.errors * stretch
        rest = np.sqrt(np.maximum(1 - 2 * sizes[:, None] * along + sizes[:, None] ** 2, 1e-6))
        partner, r = (own.z - sizes[:, None] * z_own) / rest, (along - sizes[:, None]) / rest
    elif len(estimates) > 1:
        links = [a @ rows[:, ld.columns(b.variants)] @ b.weights for b in fit.model.components]
        other = int(np.argmax(np.abs(links) * (np.arange(len(links)) != index)))
        if other != index and links[other] ** 2 >= LINKED:
            r, close = np.full((1, 1), links[other]), bool(links[other] ** 2 >= TAGS)
            means = [fit.model.components[at].pattern.mean[: noise.count] for at in (other, index)]
            z_own = z_own + r * means[0] / own.errors * stretch
            partner = (estimates[other].effects + r * means[1]) / own.errors * stretch
            check = 1 - local_false_rates(z_own[0], noise.m)
            check = np.maximum(check, 1 - local_false_rates(own.z, noise.m))

    near = np.flatnonzero((np.abs(own.z) > 1.5) | (np.abs(z_own).max(axis=0) > HIT))
    z_own, z, unit = z_own[:, near], own.z[near], (own.errors / np.maximum(stretch, 1e-6))[near]
    errors, check = own.errors[near], check[near]
    # The ways in which a response may follow: log BF, and the locus's effect with its variance.
    factor, shrink = _shrunk(z_own, shares)
    logs, means, variances = [factor], [shrink * z_own * unit], [shrink * errors**2]
    priors, allowed = [rate], [check if len(loci) == 1 else 1.0]
    if partner is not None:
        partner, apart = partner[:, near], np.maximum(1 - r * r, 1e-3)
        beside = (z_own - r * partner) / np.sqrt(apart)
        alone, (factor, shrink) = _shrunk(partner, shares)[0], _shrunk(beside, shares)
        logs += [alone + factor, alone]
        means += [shrink * beside * unit / np.sqrt(apart), 0 * beside]
        variances += [shrink * errors**2 / apart, 0 * beside]
        priors, allowed = [rate, rate * rate, rate], [allowed[0], 1.0, 0.0]
    if len(loci) > 1:
        factor, shrink = _shrunk(z, shares)
        mean, variance = _proportional(
            z, z_own, along, sizes[:, None], shrink, factor + np.log(rate) > 0
        )
        logs.append(np.broadcast_to(factor, z_own.shape))
        means.append(mean * unit)
        variances.append(variance * errors**2)
        priors, allowed = [*[rate * DEPARTURES] * 3, rate], [1.0, check, 0.0, check]
    chances = _chances(np.array(logs), np.array(priors), noise.m) if partner is not None else None
    if chances is None:
        chances = softmax([logs[0] + np.log(rate / (1 - rate)), 0 * logs[0]], axis=0)[:1]
    some = np.maximum(chances.sum(axis=0), 1e-300)
    if close:  # either cause is found by this lead, so the likelier locus takes both chances
        chances[0] += chances[2] * (chances[0] > chances[2])
    chances = np.array(
        [b * np.minimum(c / some, 1.0) for b, c in zip(chances, allowed, strict=True)]
    )
    total, M, V = (
        np.maximum(chances.sum(axis=0), 1e-300),
        np.array(means),
        np.array(np.broadcast_arrays(*variances)),
    )
    effects = (chances * M).sum(axis=0) / total
    spread = np.sqrt((chances * (V + np.square(M - effects))).sum(axis=0) / total + 1e-300)
    right = (chances * ndtr(M * np.sign(effects) / np.sqrt(V + 1e-300))).sum(axis=0)
    adjusted = [adjusted_p(2 * ndtr(-np.abs(each)), noise.m) for each in (z, *z_own)]
    adjusted = [np.minimum(adjusted[0], each) for each in adjusted[1:]]
    return [Following(near, *each) for each in zip(right, adjusted, effects, spread, strict=True)]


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


def _chances(logs: Floats, priors: Floats, m: int) -> Floats:
    """Of each way of following, whose rates are learnt from all the component's loci by EM."""
    top = np.maximum(logs.max(axis=0), 0.0)
    likelihoods, nothing, count = np.exp(logs - top), np.exp(-top), logs.shape[1] * m
    imagined = priors / priors.sum() * 10  # responses
    rates = priors * min(0.9 / priors.sum(), 1.0)
    for _ in range(30):
        chances = rates[:, None, None] * likelihoods
        chances /= chances.sum(axis=0) + (1 - rates.sum()) * nothing
        counts = chances.sum(axis=(1, 2))
        rates = (counts + imagined) / (counts.sum() + 10) * (counts.sum() + 1) / (count + 2)
    return chances
