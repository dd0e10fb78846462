"""The effects of the shared loci on every response, and which loci act as one component.

All is in standard errors. The loci's whitened markers have norm one and correlations R, and
their scores with response j are

    c_j = R b_j + Δ λ_j + noise,

where λ_j holds its loadings on the hidden factors and Δ, the loci's chance correlations with
those factors, is standard normal. As b is sparse, the responses that a locus leaves alone reveal
its row of Δ. The factors can thus be taken off without taking the signal with them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy.special import expit

from dppflow.core.arrays import Floats, Indices
from dppflow.core.loci.driving import Driving
from dppflow.core.loci.mixture import Posterior, posterior

_CLEAR = 7.0  # the z beyond which no test is in doubt
_ALIKE = 16.0  # the z² of one component on another's effects, for which their union is tried
# A component has settled when no effect moves by this many standard errors in a sweep, or all of
# them together by this share of their size.
_SETTLED, _SETTLED_SHARE = 0.05, 0.03
_UNDAMPED = 5  # sweeps, after which steps shorten: a response may waver between a locus and a rival
LEAST_LOG_ODDS = 2.0  # for which a locus, or its place in a component, is kept


@dataclass(frozen=True)
class Rivals:
    """For some responses, the marker that could best explain them as a private effect.

    Without it, neighbouring private effects would pass for one shared locus.
    """

    responses: Indices
    log_odds: Floats  # before its z² is seen
    correlations: Floats  # loci × these responses; zero where the marker is not linked
    leftover: Floats  # its score with what the loci leave

    def handicap(self, loci: Indices, z: Floats) -> Floats:
        """The log evidence that each score loses to the rival."""
        r, handicap = self.correlations[loci], np.zeros_like(z)
        rival = r * z[:, self.responses] + self.leftover
        handicap[:, self.responses] = (r != 0) * np.logaddexp(0.0, self.log_odds + rival**2 / 2)
        return handicap


@dataclass(frozen=True)
class Scores:
    """What the data say of the loci, each response being in units of its own noise."""

    values: Floats  # loci × responses
    variances: Floats  # of their noise, near one
    freedom: Floats  # of each response's noise level
    correlations: Floats  # R
    loadings: Floats  # factors × responses
    factor_variances: Floats  # of Δ, near one
    dependence: Floats  # loci: the factor by which correlated responses inflate the evidence
    rivals: Rivals | None = None

    def errors(self, values: Floats, variances: Floats) -> Floats:
        """Standard errors, widened so that a t statistic has the tail of a normal one."""
        clear = self.freedom * np.expm1(np.minimum(_CLEAR**2 / self.freedom, 100))
        ratio = np.clip(np.square(values).sum(axis=0) / variances, 1e-6, clear) / self.freedom
        return np.sqrt(variances * ratio / np.log1p(ratio) * self.freedom / (self.freedom - 0.5))

    def widening(self, component: "Component") -> Floats:
        """That of the component's errors, which serves tests but is no part of a standard error."""
        squares = np.square(component.scores / component.errors).sum(axis=0)
        logs = np.minimum(squares.clip(1e-6, _CLEAR**2) / self.freedom, 100)
        return np.sqrt(np.expm1(logs) / logs)

    def collinearity(self, chance: Floats, weights: Floats) -> float:
        """The factor by which errors in the loadings inflate the variance of a component's scores.

        It is 1 + |Δ|² / n, of which ``variances`` has the typical part. Markers that were chosen
        for following a factor have far more, and thousands of responses would make it a signal.
        """
        squares = np.square(_patterns(weights) @ chance).sum(axis=1).max()
        return 1 + max(squares - chance.shape[1], 0.0) / self.freedom.max()

    def handicap(self, loci: Indices, z: Floats) -> Floats:
        return np.zeros_like(z) if self.rivals is None else self.rivals.handicap(loci, z)

    @property
    def price(self) -> float:
        """The log odds against a union: of naming the partner, and of fitting one more weight."""
        return float(np.log(max(len(self.values) - 1, 1))) + 1

    def membership(self, component: "Component") -> Floats:
        """The log odds that each locus has a part in its component's own pattern."""
        loci = component.loci
        if len(loci) == 1:
            return np.full(1, np.inf)
        spread = np.linalg.inv(self.correlations[np.ix_(loci, loci)]).diagonal()
        squares = component.weights**2 * component.information / spread
        return squares / self.dependence[loci].max() / 2 - self.price


@dataclass(frozen=True)
class Component:
    """Loci whose effects are proportional on most responses.

    Its patterns are each locus alone and, if there are several, all of them in the proportions
    ``weights``. So a response that follows only one of the loci is not credited to the others.
    """

    loci: Indices
    weights: Floats
    scores: Floats  # loci × responses, rid of the factors and of the other components
    errors: Floats  # their standard error for each response
    posterior: Posterior

    @property
    def patterns(self) -> Floats:
        return _patterns(self.weights)

    @property
    def means(self) -> Floats:
        """Of the effects, patterns × responses. The last pattern is the component's own."""
        return self.posterior.mean * self.errors

    @property
    def effects(self) -> Floats:
        return self.patterns.T @ self.means

    @property
    def variances(self) -> Floats:
        squares = np.square(self.patterns.T) @ self.posterior.square * self.errors**2
        return np.maximum(squares - self.effects**2, 0.0)

    @property
    def estimates(self) -> tuple[Floats, Floats]:
        """The effects given that they are not zero, and their standard errors."""
        chance = np.maximum(self.nonzero, 1e-300)
        means = self.effects / chance
        variances = (self.variances + self.effects**2) / chance - means**2
        if len(self.loci) > 1:  # the weights are estimates too
            variances += self.means[-1] ** 2 / self.information
        return means, np.sqrt(np.maximum(variances, 1e-12))

    @property
    def information(self) -> float:
        """On a weight, were the loci unlinked and the responses independent."""
        return max(float(np.square(self.posterior.mean[-1]).sum()), 1.0)

    @property
    def freedom(self) -> Floats:
        """How far each effect follows its own score: the degrees of freedom that it takes."""
        return self.variances / self.errors**2

    @property
    def nonzero(self) -> Floats:
        """The probability of an effect of any size."""
        return (self.patterns.T != 0) @ self.posterior.nonzero

    @property
    def active(self) -> Floats:
        """The probability that each locus acts on each response."""
        return (self.patterns.T != 0) @ self.posterior.active

    def right_sign(self, membership: Floats) -> Floats:
        """The probability that it does so with the sign of its estimate."""
        up, down = self.posterior.positive, self.posterior.active - self.posterior.positive
        signs = np.sign(self.patterns.T)
        signs[:, -1] *= expit(membership)
        plus, minus = np.maximum(signs, 0.0), np.maximum(-signs, 0.0)
        return np.where(self.effects > 0, plus @ up + minus @ down, plus @ down + minus @ up)


@dataclass(frozen=True)
class SharedEffects:
    direct: Sequence[Component]  # the effects that bypass the factors
    total: Sequence[Component]  # with those that pass through a factor which a locus drives
    factor_scores: Floats  # R⁻¹ Δ: each factor's coefficients on the loci
    driving: Driving
    direct_evidence: Floats  # each locus's log Bayes factor, were the responses independent
    beyond_best: Floats  # the same without its strongest response, which may be a private effect
    conceded: Floats  # what that has lost to rivals, on the responses that the locus has won


def by_locus(components: Sequence[Component], name: str, m: int) -> Floats:
    """One of the components' loci × responses arrays, for all the loci."""
    values = np.zeros((sum(len(each.loci) for each in components), m))
    for each in components:
        values[each.loci] = getattr(each, name)
    return values


def shared_effects(scores: Scores, groups: Sequence[Indices], *, merge: bool) -> SharedEffects:
    """Start from these groups of loci, and on request regroup them by proportional effects."""
    fit = _Sweeps(scores, groups)
    fit.settle()
    while merge and fit.split():
        fit.settle()
    if merge and len(fit.components) > 1 and fit.merge():
        fit.settle()
    evidence, beyond_best, conceded = np.zeros((3, len(scores.values)))
    for each in fit.components:
        evidence[each.loci], beyond_best[each.loci] = _evidence(scores, each)
        handicap = scores.handicap(each.loci, each.scores / each.errors)
        conceded[each.loci] = (handicap * each.active).sum(axis=1)

    inverse = np.linalg.inv(scores.correlations)
    coefficients = inverse @ fit.chance
    variances = inverse.diagonal()[:, None] * scores.factor_variances
    driving = Driving.of(coefficients, variances, scores.loadings)
    driven, unsure = (np.where(driving.driven, each, 0.0) for each in (coefficients, variances))
    total = [_with_driven(scores, each, fit.chance, driven, unsure) for each in fit.components]
    return SharedEffects(
        fit.components, total, coefficients, driving, evidence, beyond_best, conceded
    )


def _patterns(weights: Floats) -> Floats:
    return np.vstack([np.eye(len(weights)), weights]) if len(weights) > 1 else np.ones((1, 1))


def _fit(
    scores: Scores,
    loci: Indices,
    weights: Floats,
    values: Floats,
    errors: Floats,
    steps: int = 1,
) -> Component:
    """Learn a component's prior and weights from its cleaned scores, by EM."""
    R, z = scores.correlations[np.ix_(loci, loci)], values / errors
    handicap = scores.handicap(loci, z)
    if len(loci) > 1:
        handicap = np.vstack([handicap, handicap.max(axis=0)])
    for _ in range(steps if len(loci) > 1 else 1):
        used = weights / np.sqrt(weights @ R @ weights) if len(loci) > 1 else np.ones(1)
        found = posterior(_patterns(used) @ z, handicap)
        if (gradient := z @ found.mean[-1]).any():
            weights = np.linalg.solve(R, gradient / np.abs(gradient).max())
    return Component(loci, used, values, errors, found)


class _Sweeps:
    """Updates one component at a time, given the posterior means of the others."""

    def __init__(self, scores: Scores, groups: Sequence[Indices]) -> None:
        self._scores = scores
        self._effects, self._variances = np.zeros((2, *scores.values.shape))
        self.chance = np.zeros((len(scores.values), len(scores.loadings)))  # Δ
        self.components = [self._start(loci) for loci in groups]

    def settle(self) -> None:
        moving = np.ones(len(self.components), dtype=bool)
        step, sweeps = 1.0, 0
        while moving.any():  # it ends, as the steps halve
            for index in np.flatnonzero(moving):
                old = self.components[index]
                before = self._effects[old.loci]
                self.components[index] = self._update(old, step)
                change = self._effects[old.loci] - before
                largest, whole = np.abs(change).max(), np.linalg.norm(change)
                reach = np.abs(self._scores.correlations[old.loci]).max(axis=0)
                sizes = np.sqrt(np.einsum("lj,lj->l", self._effects, self._effects))
                moving[index] = False
                moving |= [
                    step * reach[each.loci].max() * largest > _SETTLED
                    and step * reach[each.loci].max() * whole
                    > _SETTLED_SHARE * np.linalg.norm(sizes[each.loci])
                    for each in self.components
                ]
            sweeps += 1
            step /= 1 + (sweeps >= _UNDAMPED)

    def split(self) -> bool:
        """From each component, free the locus whose scores it fits worst, if it leaves a signal."""
        count = len(self.components)
        for index, each in enumerate(self.components[:count]):
            if len(each.loci) > 1 and (odds := _misfit(self._scores, each)).max() > LEAST_LOG_ODDS:
                worst = np.arange(len(odds)) == np.argmax(odds)
                self.components.append(self._start(each.loci[worst]))
                self.components[index] = self._start(each.loci[~worst])
        return len(self.components) > count

    def merge(self) -> bool:
        """Join components, likeliest first, for as long as the evidence grows."""
        count, refused = len(self.components), set()
        while pairs := [each for each in self._alike() if each[3] not in refused]:
            _, a, b, key = max(pairs, key=lambda each: each[0])
            first, second = self.components[a], self.components[b]
            joined = self._joined(first, second)
            apart = first.posterior.log_evidence + second.posterior.log_evidence
            gain = joined.posterior.log_evidence - apart - self._overlap(first, second)
            odds = gain / self._scores.dependence[joined.loci].max() - self._scores.price
            odds = min(odds, self._scores.membership(joined).min())
            if odds < LEAST_LOG_ODDS or _misfit(self._scores, joined).max() > 0:
                refused |= {key, key[::-1]}
                continue
            self.components[a] = self._record(joined)
            del self.components[b]
        return len(self.components) < count

    def _alike(self) -> list[tuple[float, int, int, tuple[bytes, bytes]]]:
        """Pairs in which the first's effects account for a good part of the second's scores."""
        means = np.array([each.posterior.mean[-1] for each in self.components])
        z = np.array([each.weights @ each.scores / each.errors for each in self.components])
        products, sizes = means @ z.T, np.maximum(np.square(means).sum(axis=1), 1e-300)
        dependence = [self._scores.dependence[each.loci].max() for each in self.components]
        squares = products**2 / (sizes * dependence)[:, None]
        keys = [each.loci.tobytes() for each in self.components]
        return [
            (squares[a, b], a, b, (keys[a], keys[b]))
            for a, b in permutations(range(len(means)), 2)
            if sizes[a] >= max(sizes[b], _ALIKE)
            and squares[a, b] > max(_ALIKE, 0.3 * sizes[b] / dependence[b])
        ]

    def _joined(self, first: Component, second: Component) -> Component:
        loci, size = np.r_[first.loci, second.loci], len(first.loci)
        across = self._scores.correlations[np.ix_(first.loci, second.loci)]
        values = np.vstack(
            [first.scores + across @ second.effects, second.scores + across.T @ first.effects]
        )
        errors = np.sqrt((size * first.errors**2 + len(second.loci) * second.errors**2) / len(loci))
        R = self._scores.correlations[np.ix_(loci, loci)]
        weights = np.linalg.solve(R, values @ first.posterior.mean[-1])
        before = sum(len(each.loci) * self._collinearity(each) for each in (first, second))
        after = self._scores.collinearity(
            self.chance[loci], weights / np.sqrt(weights @ R @ weights)
        )
        errors *= np.sqrt(after * len(loci) / before)
        return _fit(self._scores, loci, weights, values, errors, steps=3)

    def _collinearity(self, component: Component) -> float:
        return self._scores.collinearity(self.chance[component.loci], component.weights)

    def _overlap(self, first: Component, second: Component) -> float:
        """What the evidence of each, given the other, lacks of their evidence together."""
        across = self._scores.correlations[np.ix_(first.loci, second.loci)]
        return float(
            (first.effects / first.errors * (across @ second.effects) / second.errors).sum()
        )

    def _start(self, loci: Indices) -> Component:
        """With the factors left in the noise, so that nothing is lost to them at the outset."""
        values, variances = self._given_others(loci)
        variances += self._scores.factor_variances[loci].max(axis=0) @ self._scores.loadings**2
        errors = self._scores.errors(values, variances)
        z = values / errors
        strong = z[:, np.argsort(-np.square(z).sum(axis=0))[: max(z.shape[1] // 100, 5)]]
        R = self._scores.correlations[np.ix_(loci, loci)]
        weights = np.linalg.solve(R, np.linalg.eigh(strong @ strong.T)[1][:, -1])
        return self._record(_fit(self._scores, loci, weights, values, errors, steps=2))

    def _update(self, old: Component, step: float) -> Component:
        values, variances = self._given_others(old.loci)
        loadings = self._scores.loadings
        if len(loadings):
            unrivalled = np.exp(-self._scores.handicap(old.loci, old.scores / old.errors).max(0))
            trust = unrivalled / old.errors**2 / (1 + old.posterior.square.sum(axis=0))
            prior = np.diag(1 / self._scores.factor_variances[old.loci].max(axis=0))
            covariance = np.linalg.inv(prior + (loadings * trust) @ loadings.T)
            self.chance[old.loci] = (values * trust) @ loadings.T @ covariance
            # Each response is cleaned by what the others say.
            leverage = np.einsum("kj,kj->j", covariance @ loadings, loadings)
            left = np.maximum(1 - leverage * trust, 1e-6)
            values = (values - self.chance[old.loci] @ loadings) / left
            variances = variances * self._collinearity(old) + leverage / left
        if step < 1:
            values = old.scores + step * (values - old.scores)
        errors, weights = self._scores.errors(values, variances), old.weights
        if (gradient := values / errors @ old.posterior.mean[-1]).any():
            R = self._scores.correlations[np.ix_(old.loci, old.loci)]
            weights = np.linalg.solve(R, gradient / np.abs(gradient).max())
        return self._record(_fit(self._scores, old.loci, weights, values, errors))

    def _given_others(self, loci: Indices) -> tuple[Floats, Floats]:
        R = self._scores.correlations[loci]
        R[:, loci] = 0.0
        variances = (
            self._scores.variances[loci].mean(axis=0) + (R**2).mean(axis=0) @ self._variances
        )
        return self._scores.values[loci] - R @ self._effects, variances

    def _record(self, component: Component) -> Component:
        self._effects[component.loci] = component.effects
        self._variances[component.loci] = component.variances
        return component


def _misfit(scores: Scores, component: Component) -> Floats:
    """The log odds that each locus has effects which its component leaves unexplained."""
    loci = component.loci
    left = component.scores - scores.correlations[np.ix_(loci, loci)] @ component.effects
    z = left / component.errors
    handicap = scores.handicap(loci, z)
    evidence = np.array([posterior(z[[at]], handicap[[at]]).log_evidence for at in range(len(z))])
    return evidence / scores.dependence[loci].max() - scores.price


def _evidence(scores: Scores, component: Component) -> tuple[Floats, Floats]:
    """What each locus adds to its component's log evidence, with and without its best response."""
    whole = component.posterior
    evidence = np.full(len(component.loci), whole.log_evidence)
    best = np.full(len(component.loci), whole.log_ratios.max())
    for index in range(len(evidence) if len(evidence) > 1 else 0):
        kept = np.arange(len(evidence)) != index
        parts = component.loci[kept], component.weights[kept], component.scores[kept]
        rest = _fit(scores, *parts, component.errors, steps=2).posterior
        evidence[index] -= rest.log_evidence
        best[index] = (whole.log_ratios - rest.log_ratios).max()
    return evidence, evidence - best


def _with_driven(
    scores: Scores, direct: Component, chance: Floats, driven: Floats, variances: Floats
) -> Component:
    loci = direct.loci
    if not driven[loci].any():
        return direct
    R = scores.correlations[np.ix_(loci, loci)]
    values = direct.scores + R @ driven[loci] @ scores.loadings
    taken, still_taken = (
        scores.collinearity(each, direct.weights)
        for each in (chance[loci], chance[loci] - R @ driven[loci])
    )
    own = direct.errors**2 * min(still_taken / taken, 1.0)
    errors = np.sqrt(own + variances[loci].max(axis=0) @ scores.loadings**2)
    return _fit(scores, loci, direct.weights, values, errors, steps=3)
