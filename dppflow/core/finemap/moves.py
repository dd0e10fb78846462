"""The search's moves. Each only proposes the variants of a few components.

``settle`` then fits their patterns, and the trait-specific loci in LD with them compete for each
response.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices
from dppflow.core.compiled import kernel
from dppflow.core.finemap.fit import Fit, Move
from dppflow.core.finemap.ld import LD, block_squares
from dppflow.core.finemap.objective import (
    Component,
    Model,
    locus_price,
)
from dppflow.core.finemap.prior import posterior
from dppflow.core.finemap.trait import Trait
from dppflow.core.finemap.tuning import (
    HIT,
    LINKED,
    NEIGHBOURS,
    OCCAM,
    SAME,
    TAGS,
)
from dppflow.core.finemap.updates import (
    Draft,
    driving_rates,
    marginal_variances,
)


def promising(fit: Fit) -> Indices:
    """Variants with many large scores, or one with a factor, counting trait-specific loci."""
    scores = fit.left.less(restored=Model((), fit.model.specific))
    noise, ld, count = scores.noise, scores.ld, scores.noise.count
    least = HIT**2 + 2.5 * (ld.ranks - 1)  # each degree of freedom adds so much
    cleaned, most = scores.cleaned(), OCCAM - noise.prior.log_odds.min()
    own = _excess(cleaned, 1 / noise.precision[:count], least, 2 * most)
    raw = _excess(scores.z, 1 / marginal_variances(noise)[:count], least, 2 * most)
    driven = block_squares(cleaned[:, count:], ld.width) / noise.precision[count:]
    driven = (driven - least[:, None] - most).clip(0).sum(axis=1)
    ranks = [np.argsort(np.argsort(-each, kind="stable")) for each in (own + 4 * driven, raw)]
    order = np.argsort(np.minimum(ranks[0], 2 * ranks[1] + 1), kind="stable")
    return order[(own + raw + driven)[order] > 0]


def born(fit: Fit, variant: int) -> Iterator[Move]:
    """A new locus. Where a component has one, it takes that one's place."""
    r2, new = fit.left.ld.r2([variant])[0], Draft(np.array([variant]))
    for each in fit.model.components:
        if (taken := r2[each.variants] >= TAGS).any() and not taken.all():
            yield Move([each], [Draft(each.variants[~taken], each.pattern.mean), new])
    near = [a for a in fit.model.components if len(a.variants) == 1 and r2[a.variants[0]] >= LINKED]
    if fit.left.ld.width > 1 or all(r2[each.variants[0]] < SAME for each in near):
        drafts = [Draft(each.variants, each.pattern.mean * each.weights[0]) for each in near[:1]]
        yield Move(near[:1], [*drafts, new])
    if fit.left.ld.width == 1 and not near:
        yield from _masked(fit, variant)


def _masked(fit: Fit, variant: int) -> Iterator[Move]:
    """Two causes in LD whose effects cancel, so that their difference shows more than either."""
    ld, noise = fit.left.ld, fit.left.noise
    places = np.r_[variant, ld.region([variant], NEIGHBOURS)]
    r = ld.rows(places[:1])[0, places, None]
    z, most = fit.left.cleaned(places), 2 * (OCCAM - noise.prior.log_odds.min())
    z[1:] = ((z[0] - np.sign(r) * z) * (r * r < SAME) / np.sqrt(2.0001 - 2 * np.abs(r)))[1:]
    excess = _excess(z, 1 / noise.precision[: noise.count], np.full(len(z), HIT**2), most)
    if excess[best := int(excess.argmax())] > excess[0] + 2 * locus_price(noise.p, 2):
        yield Move([], [Draft(places[[0, best]])])


@kernel
def _excess(z: NDArray[Any], weights: Floats, least: Floats, most: float) -> Floats:
    """Each variant's sum of χ² beyond ``least``, less the largest.

    None counts for more than ``most``, which a trait-specific locus would take.
    """
    found, width = np.empty(len(least)), len(z) // len(least)
    for variant in range(len(least)):
        total = largest = 0.0
        for j in range(len(weights)):
            square = 0.0
            for column in range(variant * width, (variant + 1) * width):
                square += z[column, j] * z[column, j]
            beyond = min(max(square * weights[j] - least[variant], 0.0), most)
            total, largest = total + beyond, max(largest, beyond)
        found[variant] = total - largest
    return found


def _followed(fit: Fit, component: Component) -> Iterator[Move]:
    """The loci that the component's pattern finds."""
    trait, chosen = fit.trait(component), []
    starts = trait.ld.starts // trait.ld.width
    for block, first, last in zip(trait.ld.blocks, starts, starts[1:], strict=False):
        z = trait.z[first * trait.ld.width : last * trait.ld.width]
        part = Trait(z, LD((block,), trait.ld.width), trait.prices[first:last])
        held = component.variants[(component.variants >= first) & (component.variants < last)]
        chosen += [first + each for each in part.select(list(held - first))]
    if chosen and set(chosen) != set(component.variants):
        yield Move([component], [Draft(np.array(chosen), component.pattern.mean)])


def _joined(fit: Fit, component: Component) -> Iterator[Move]:
    """One pattern for two components whose patterns are alike."""
    others = [each for each in fit.model.components if each is not component]
    W, own = fit.left.noise.W, component.pattern.mean
    V = np.array([own, *(each.pattern.mean for each in others)])
    products = V @ own - V @ W.T @ (W @ own)
    sizes = np.maximum(np.square(V).sum(axis=1) - np.square(V @ W.T).sum(axis=1), 1e-12)
    alike = (products**2 / sizes / sizes[0])[1:]
    for at in np.argsort(-alike)[:2]:
        if alike[at] > 2 * LINKED:
            variants = np.union1d(component.variants, others[at].variants)
            yield Move(
                [component, others[at]], [Draft(variants, V[(at + 1) * (sizes[at + 1] > sizes[0])])]
            )


def _claimed(fit: Fit, component: Component) -> Iterator[Move]:
    """A lone locus takes over what it has in another component."""
    if len(component.variants) == 1:
        r2 = fit.left.ld.r2(component.variants)[0]
        for other in fit.model.components:
            if (taken := r2[other.variants] >= TAGS).any() and not taken.all():
                own = fit.relocated([component, other], component.variants)[0]
                rest = Draft(other.variants[~taken], other.pattern.mean)
                yield Move([component, other], [rest, Draft(component.variants, own, True)])


def _unmixed(fit: Fit, component: Component) -> Iterator[Move]:
    """A pattern for each of a few loci, in place of the components that they have together."""
    old = [a for a in fit.model.components if np.isin(a.variants, component.variants).any()]
    variants, B = Model(old).effects(fit.left.ld, len(component.pattern.mean))
    if fit.left.ld.width == 1 and 1 < len(variants) <= 2 * len(old) + 1:
        yield Move(old, [Draft(variants[[at]], row) for at, row in enumerate(B)])


def _dissolved(fit: Fit, component: Component) -> Iterator[Move]:
    """No pattern, but loci of single responses; or one locus of the component on its own."""
    if len(component.variants) <= 2:
        yield Move([component], [])
    if len(component.variants) > 1:
        ld, active = fit.left.ld, component.pattern.nonzero > 0.5
        misfit = block_squares(
            fit.left.cleaned(ld.columns(component.variants))[:, active], ld.width
        )
        worst = np.arange(len(misfit)) == np.argmax(excess := (misfit - ld.width).sum(axis=1))
        if excess.max() > 3 * np.sqrt(2 * ld.width * active.sum()):
            rest = Draft(component.variants[~worst], component.pattern.mean)
            yield Move([component], [rest, Draft(component.variants[worst])])


def single_evidence(fit: Fit, component: Component, places: Indices) -> Floats:
    """log BF of a component's only locus at each place, with a pattern of its own there."""
    noise, width = fit.left.noise, fit.left.ld.width
    z = fit.relocated([component], places)
    if width > 1:  # along the direction that suits the pattern
        z = z.reshape(len(places), width, -1)
        directions = z @ component.pattern.mean
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-12)
        z = np.einsum("vw,vwj->vj", directions, z)
    sides = (
        (z[:, : noise.count], component.pattern.rates),
        (z[:, noise.count :], driving_rates(noise)),
    )
    logs = (posterior(a.ravel(), b).log_ratios.reshape(a.shape).sum(axis=1) for a, b in sides)
    return np.asarray(sum(logs))


def _moved(fit: Fit, component: Component) -> Iterator[Move]:
    """A lone locus at the place that suits a pattern of its own best."""
    if len(component.variants) == 1:
        places = fit.left.ld.region(component.variants, NEIGHBOURS)
        best = places[[np.argmax(single_evidence(fit, component, places))]]
        if best[0] != component.variants[0]:
            yield Move([component], [Draft(best, component.pattern.mean)])


def neighbour(fit: Fit, component: Component) -> list[Component]:
    """The other lone locus that is most in LD with this one, if any is."""
    lone = [a for a in fit.model.components if len(a.variants) == 1 and a is not component]
    r2 = fit.left.ld.r2(component.variants)[0, [each.variants[0] for each in lone]]
    return [lone[int(r2.argmax())]] if r2.max(initial=0.0) >= LINKED else []


def paired_evidence(fit: Fit, old: Sequence[Component], places: Indices) -> tuple[Floats, Floats]:
    """The log Bayes factor of two loci at each pair of places, when a response follows either.

    Also gives the scores that it rests on.
    """
    count, rates = fit.left.noise.count, np.sum([each.pattern.rates for each in old], axis=0)
    z = fit.relocated(old, places)
    active = np.flatnonzero(np.square(z[:, :count]).max(axis=0) > HIT**2)
    active = active[np.argsort(-np.abs(z[:, active]).max(axis=0))[: 10 * NEIGHBOURS]]
    rates = rates * min(0.9 / np.sum(rates), 1.0)
    logs = posterior(z[:, active].ravel(), rates).log_ratios.reshape(len(z), -1)
    top = logs.max(axis=0)
    ratios = np.exp(logs - top).astype(np.float32) + np.float32(1e-30)
    evidence = np.array([np.log((each + ratios) / 2).sum(axis=1, dtype=float) for each in ratios])
    return evidence + top.sum(), z


def _split(fit: Fit, component: Component) -> Iterator[Move]:
    """Two loci in LD, each with its own responses, or one, for all that a region has."""
    ld = fit.left.ld
    if ld.width > 1:
        return
    r2 = ld.r2(component.variants[[np.abs(component.weights).argmax()]])[0]

    def within(other: Component) -> bool:
        """A tag of the haplotype that tells two causes apart is in weak LD with both."""
        shared = np.minimum(other.pattern.nonzero, component.pattern.nonzero).sum()
        least = LINKED / 4 if shared > other.pattern.nonzero.sum() / 2 else LINKED
        return bool(np.square(other.weights[r2[other.variants] < least]).sum() < LINKED)

    if not within(component):
        return
    old = [component, *(a for a in fit.model.components if a is not component and within(a))][:3]
    held = np.concatenate([each.variants[r2[each.variants] >= LINKED / 4] for each in old])
    places = ld.region(held, NEIGHBOURS // 2)
    evidence, z = paired_evidence(fit, old, places)
    first, second = np.unravel_index(evidence.argmax(), evidence.shape)
    needed = component.dependence * locus_price(fit.left.noise.p, 1) * (len(held) == 1)
    new = len(old) != 2 or sorted(places[[first, second]]) != sorted(held)
    if new and evidence.max() > evidence.diagonal().max() + needed:
        strong = np.maximum(np.abs(z[first]), np.abs(z[second])) > HIT
        wins = np.abs(z[first]) > np.abs(z[second])
        starts = (first, strong & wins), (second, strong & ~wins)
        yield Move(old, [Draft(places[[at]], z[at] * own) for at, own in starts])
    if len(held) > 1:
        yield Move(old, [Draft(places[[evidence.diagonal().argmax()]])])


IMPROVEMENTS = _followed, _joined, _claimed, _unmixed, _dissolved, _moved, _split  # of a component
