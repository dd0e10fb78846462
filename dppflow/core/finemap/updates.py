"""The best patterns, weights and trait-specific loci for given components' variants."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from dppflow.core.arrays import Floats, Indices
from dppflow.core.finemap.ld import block_squares
from dppflow.core.finemap.objective import Component, Model, Noise, Pattern, Scores, Specific
from dppflow.core.finemap.prior import SHARES, learn_rates, posterior
from dppflow.core.finemap.tuning import DRIVING, GAIN, NEGLIGIBLE, OCCAM


@dataclass(frozen=True)
class Draft:
    """A component's variants, and the pattern to start from, if one is known."""

    variants: Indices
    start: Floats | None = None
    afresh: bool = False  # whether other starts are tried as well


def driving_rates(noise: Noise) -> Floats:
    return SHARES * DRIVING / max(len(noise.W), 1)


def fit_pattern(z: Floats, along: Floats, noise: Noise, start: Floats) -> Pattern:
    """Alternate the pattern with δ, the locus's chance correlation with the factors.

    As v is sparse, the responses that the locus leaves alone reveal δ, and the factors come off
    without the signal (Wang, Zhao, Hastie and Owen 2017).
    """
    W, count, outside = noise.W, noise.count, noise.m - noise.count
    chance, through = along - W @ start, driving_rates(noise)
    rates = learn_rates(SHARES * np.count_nonzero(np.abs(start[:count]) > 1), noise.m)
    for step in range(20):
        u = z - chance @ W
        own, factors = posterior(u[:count], rates), posterior(u[count:], through)
        mean = np.concatenate([own.mean, factors.mean])
        variance = np.concatenate([own.variance, factors.variance])
        gradient, learnt = along - W @ mean - chance, learn_rates(own.counts, noise.m)
        # Twice what the next step would add to the objective.
        if (
            step == 19
            or gradient @ gradient + np.sum((learnt - rates) ** 2 / rates) * noise.m < GAIN / 4
        ):
            break
        # Newton's step, as d mean / du is the posterior variance.
        steep = np.flatnonzero(variance > NEGLIGIBLE)
        part = W[:, steep] * np.sqrt(np.minimum(variance[steep], 0.95))
        chance, rates = chance + np.linalg.solve(np.eye(len(W)) - part @ part.T, gradient), learnt
    log_ratios, null = np.concatenate([own.log_ratios, factors.log_ratios]), np.log1p(-rates.sum())
    divergence = u @ mean - (mean @ mean + variance.sum()) / 2 - log_ratios.sum()
    divergence -= (outside + 1) * null + SHARES @ np.log(rates / rates.sum() / SHARES)
    nonzero = np.concatenate([own.nonzero, factors.nonzero])
    return Pattern(
        mean, nonzero, log_ratios - null, rates, float(variance.sum()), float(divergence)
    )


def _evidence(z: Floats, along: Floats, noise: Noise, pattern: Pattern) -> float:
    v, through = pattern.mean, noise.W @ pattern.mean
    fit = v @ (z - v / 2) - through @ (along - through / 2)
    return float(fit - pattern.spread / 2 - pattern.divergence)


def _starts(z: Floats, noise: Noise) -> list[Floats]:
    """No effect, so that the factors take all they can; and all that stands out beside them."""
    marginal = z * (np.abs(z) > 2 * np.sqrt(marginal_variances(noise)))
    return [np.zeros(len(z)), marginal] if len(noise.W) else [marginal]


def marginal_variances(noise: Noise) -> Floats:
    """The diagonal of Σ."""
    return 1 + np.square(noise.W / noise.W[:, noise.count :].diagonal()[:, None]).sum(axis=0)


def fit_component(scores: Scores, draft: Draft) -> Component:
    """The scores are those of what all else leaves."""
    columns, noise = scores.ld.columns(draft.variants), scores.noise
    Z, along, R = scores.z[columns], scores.along[columns], scores.ld.rows(columns)[:, columns]
    cleaned, inverse = Z - along @ noise.W, np.linalg.inv(R + 1e-4 * np.eye(len(R)))
    start = draft.start
    if start is None:  # the direction in which the scores are most beyond chance
        strong = cleaned * (np.square(cleaned).sum(axis=0) > 2 * len(R) + 4)
        weights = np.linalg.eigh(strong @ strong.T + along @ along.T * 1e-6)[1][:, -1]
    for step in range(1 if len(columns) == 1 else 3):
        if start is not None:
            weights = inverse @ (cleaned @ start)
        if not (size := weights @ R @ weights) > 0:
            weights, size = np.eye(len(R))[0], 1.0
        weights = weights / np.sqrt(size)
        z, h = weights @ Z, weights @ along
        starts = [] if start is None else [start]
        starts += _starts(z, noise) if start is None or (draft.afresh and not step) else []
        patterns = (fit_pattern(z, h, noise, each) for each in starts)
        pattern = max(patterns, key=lambda each: _evidence(z, h, noise, each))
        start = pattern.mean
    dependence = _dependence(scores.sketch[:, columns] @ weights, pattern.mean, noise)
    strongest = np.square(pattern.mean[: noise.count]).max() * np.square(weights @ R).max()
    anchored = expit(strongest / 2 - OCCAM - np.log(noise.p * noise.m))
    return Component(draft.variants, weights, pattern, dependence, float(anchored))


def _dependence(locus: Floats, pattern: Floats, noise: Noise) -> float:
    """The variance of the responses projected on the pattern, over what the factors allow for."""
    (trait, allowed), driven = noise.projected(pattern), np.square(pattern[noise.count :]).sum()
    actual = trait @ trait - (locus @ trait) ** 2 / (locus @ locus + 1e-12)
    return max(float(actual + driven) / max(float(allowed + driven), 1e-12), 1.0)


def fit_specific(scores: Scores, start: Specific | None = None) -> Specific:
    """Each response's loci, one at a time and for all responses at once."""
    noise, ld, start = scores.noise, scores.ld, start or Specific()
    cleaned = scores.cleaned()[:, : noise.count]
    best = (
        block_squares(cleaned, ld.width).max(axis=0, initial=0.0) / noise.precision[: noise.count]
    )
    responses = np.union1d(np.flatnonzero(best > -2 * noise.prior.log_odds.max()), start.responses)
    if not len(responses):
        return Specific()
    z, W, precision = cleaned[:, responses], noise.W[:, responses], noise.precision[responses]
    prices = scores.specific_prices(np.arange(len(ld.ranks))[:, None], responses)
    inside = np.arange(ld.width)

    def subtract(loci: Specific, sign: float) -> None:
        rows = ld.rows(ld.columns(loci.variants)).reshape(*loci.effects.shape, -1)
        change = sign * np.einsum("lwc,lw->cl", rows, loci.effects)
        z[:, loci.responses] -= change
        z[:] += change @ W[:, loci.responses].T @ W

    def best_loci(among: Indices) -> tuple[Specific, Floats]:
        gains = block_squares(z[:, among], ld.width) / precision[among] / 2 - prices[:, among]
        variants, gain = gains.argmax(axis=0), gains.max(axis=0)
        effects = z[variants[:, None] * ld.width + inside, among[:, None]] / precision[among, None]
        return Specific(variants, among, effects).take(gain > 0), gain[gain > 0]

    layers = [replace(start, responses=responses.searchsorted(start.responses))]
    layers = [each for each in layers if len(each.variants)]
    for each in layers:
        subtract(each, 1.0)
    for _ in range(2):
        for _ in range(len(ld.ranks)):
            loci, gains = best_loci(np.arange(len(responses)))
            if not len(gains):
                break
            # A strong locus leaks into other responses through the factors, so it goes first.
            layers.append(loci.take(gains > gains.max() / 16))
            subtract(layers[-1], 1.0)
        for index, each in enumerate(layers):
            if len(each.variants):
                subtract(each, -1.0)
                layers[index] = best_loci(each.responses)[0]
            if len(layers[index].variants):
                subtract(layers[index], 1.0)
    found = Specific.joined(layers)
    return replace(found, responses=responses[found.responses])


def _rivals(scores: Scores, components: Sequence[Component]) -> Specific:
    """For the responses that a locus of their own explains better than the components do."""
    noise, ld, model = scores.noise, scores.ld, Model(components)
    worth = sum(each.pattern.log_odds[: noise.count] for each in components)
    responses = np.flatnonzero(np.asarray(worth) > 0.5)
    columns, B = model.effects(ld, scores.z.shape[1])
    z = scores.less(model).cleaned()[:, responses] + ld.rows(columns).T @ B[:, responses]
    gains = block_squares(z, ld.width) / 2
    gains -= scores.specific_prices(np.arange(len(gains))[:, None], responses)
    variants = gains.argmax(axis=0)
    effects = z[variants[:, None] * ld.width + np.arange(ld.width), np.arange(z.shape[1])[:, None]]
    loci = Specific(variants, responses, effects)
    gains = np.square(effects).sum(axis=1) / 2 - scores.prices(loci)
    return loci.take(gains > np.asarray(worth)[responses])


def settle(scores: Scores, drafts: Sequence[Draft]) -> Model:
    """The best model with these components, in which each response may have loci of its own."""
    if not drafts:
        return Model((), fit_specific(scores))
    used = np.unique(np.concatenate([each.variants for each in drafts]))
    numbers = np.zeros(len(scores.places), np.intp)
    numbers[used] = np.arange(len(used))

    def refit(specific: Specific, known: Sequence[Component] = ()) -> list[Component]:
        own = scores.less(Model((), specific)).take(used)
        local = [Draft(each.variants, each.pattern.mean) for each in known] or list(drafts)
        local = [replace(each, variants=numbers[each.variants]) for each in local]
        fitted = [_as_drafted(each, own) for each in local]
        for _ in range(1 if len(drafts) == 1 else 2 if known else 4):
            for at, each in enumerate(local):
                rest = [other for other in fitted[:at] + fitted[at + 1 :] if other is not None]
                fitted[at] = found = fit_component(own.less(Model(rest)), each)
                local[at] = Draft(each.variants, found.pattern.mean)
        return list(Model([each for each in fitted if each]).renumbered(used).components)

    components = refit(Specific())
    if len((specific := _rivals(scores, components)).variants):
        components = refit(specific, components)
    specific = fit_specific(scores.less(Model(components)), specific)
    if len(specific.variants):
        components = refit(specific, components)
    return Model(components, specific)


def _as_drafted(draft: Draft, scores: Scores) -> Component | None:
    """What the other drafts should see of this one before it is fitted."""
    if draft.start is None or len(draft.variants) * scores.ld.width > 1:
        return None
    return Component(draft.variants, np.ones(1), Pattern.guessed(draft.start))
