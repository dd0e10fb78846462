"""The rounds: the noise given the effects, and then the effects given the noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.core.finemap.fit import Fit
from dppflow.core.finemap.objective import Model, objective
from dppflow.core.finemap.prior import CisPrior
from dppflow.core.finemap.search import climb, start
from dppflow.core.finemap.tuning import FULL, HIT, PANEL_CELLS, SKETCH, Effort
from dppflow.core.linalg import orthonormal, squares, unit
from dppflow.core.mixed.common import CommonNoise, Whitening
from dppflow.core.mixed.tuning import SAMPLES_PER_TERM, STRATIFIED
from dppflow.io.sex import on_x, x_covariates
from dppflow.methods.mapping.effects import Effects
from dppflow.methods.mapping.jobs import cell_numbers
from dppflow.methods.mapping.propose import (
    Survey,
    Thresholds,
    classes,
    pattern_hits,
    propose,
)
from dppflow.routes.pairs.opening import Study
from dppflow.routes.pairs.pool import Pool, factor_inflation, score_pool
from dppflow.routes.pairs.residuals import (
    Offsets,
    Panel,
    first_noise,
    learn_noise,
    panel_width,
    panels,
)
from dppflow.routes.pairs.screening import Screen
from dppflow.routes.pairs.variants import Genotypes, Variants


class Residuals:
    """The responses less some effects. They are read anew for each use, unless they are few."""

    def __init__(self, study: Study, noise: CommonNoise, offsets: Offsets) -> None:
        self.study, self.noise, self.offsets = study, noise, offsets
        n, m = study.problem.Y.shape
        self._held = list(panels(study, noise, offsets)) if m <= panel_width(n) else None

    def __iter__(self) -> Iterator[Panel]:
        return iter(self._held or panels(self.study, self.noise, self.offsets))

    @cached_property
    def summary(self) -> tuple[Floats, Floats]:
        """Each response's noise level, and each factor's mean share of the variance."""
        levels, shares = [], np.zeros(len(self.noise.strengths))
        for panel in self:
            levels.append(1 / np.where(panel.gains > 0, panel.gains, 1.0))
            squares = np.square(panel.loadings, dtype=float)
            shares += (squares / (1 + squares.sum(axis=1, keepdims=True))).sum(axis=0)
        return (noise := np.concatenate(levels)), shares / len(noise)


@dataclass(frozen=True)
class Round:
    """The end of a round's search."""

    pool: Pool
    fit: Fit
    effects: Effects


@dataclass(frozen=True)
class Shared:
    last: Round | None  # None if there is no shared locus
    effects: Effects
    residuals: Residuals  # of those effects, with the noise that they leave
    screen: Screen
    survey: Survey
    rule: Thresholds
    prior: CisPrior
    typical: Genotypes | None
    settled: bool

    def rescored(self, variants: Variants) -> Round:
        """The loci alone, with as many responses as may follow them, and the final noise."""
        pool = _score(
            variants,
            self.effects.variants,
            self.effects,
            self.residuals,
            self.prior,
            self.typical,
            final=True,
        )
        fit = start(pool.scores, self.effects.components(pool))
        return Round(pool, fit, Effects.of(fit.model, pool))


def covariates(study: Study) -> Floats:
    """The study's, and sex where X is tested."""
    sexes = x_covariates(study.problem.X) if (on_x(study.problem.X) & study.tested).any() else None
    return study.Z if sexes is None else np.hstack([study.Z, sexes])


def _first_residuals(variants: Variants, factors: int | None) -> Residuals:
    """Given the covariates, and any axes of ancestry that the kinship fails to explain."""
    study, offsets = variants.study, Effects().offsets(variants)

    def given(*terms: Floats) -> Residuals:
        whitening = Whitening.plain(np.hstack(terms), study.kinship(None), variants.terms.contexts)
        return Residuals(study, first_noise(study, whitening, offsets, factors), offsets)

    residuals = given(Z := covariates(study))
    if study.problem.Y.shape[1] == 1 or not study.ancestry.size:
        return residuals
    panel, noise = next(iter(residuals)), residuals.noise
    axes = unit(noise.whitening(study.ancestry))[0]
    through = np.sqrt(noise.whitening.freedom) * noise.white_factors.T @ axes
    z = panel.values @ axes + panel.loadings @ through
    excess = np.mean(z * z / (1 + squares(panel.loadings.T))[:, None], axis=0) - 1
    kept = excess > STRATIFIED + HIT * np.sqrt(2 / len(z))
    return given(Z, study.ancestry[:, kept]) if kept.any() else residuals


def find_shared(variants: Variants, factors: int | None, effort: Effort = FULL) -> Shared:
    study, effects, rule = variants.study, Effects(), Thresholds.of(variants)
    (n, m), residuals = study.problem.Y.shape, _first_residuals(variants, factors)
    screen = Screen(variants, residuals.noise.whitening)
    first = survey = Survey.of(screen, residuals.noise, residuals, rule)
    typical = _typical(variants) if residuals.noise.strengths.size else None
    last, settled, tried, reached = None, True, np.arange(0), 0.0
    prior = _prior(variants, first, rule, None)
    for number in range(effort.rounds if m > 1 else 0):
        hits = pattern_hits(screen, residuals.noise, residuals, effects, residuals.offsets)
        wanted, seeds = propose(variants, effects, survey, hits, tried, effort.pool)
        if not len(wanted):
            break
        pool = _score(variants, wanted, effects, residuals, prior, typical)
        fit = begun = start(pool.scores, effects.components(pool))
        for fit in climb(begun, effort.components):  # noqa: B007
            pass
        before, after = (objective(pool.scores, each.model) for each in (begun, fit))
        same = _counts(begun.model) == _counts(fit.model)
        settled = (
            after - before
            < max(5.0 if same else 0.0, min(0.01 * after, 10.0 * len(fit.model.components))) + 1e-9
        )
        # Loci grow so much while the factors are still giving them back.
        settled &= not number or after < 1.5 * reached + 5.0
        effects, tried = Effects.of(fit.model, pool), np.r_[tried, seeds]
        last = Round(pool, fit, effects) if effects.programmes else None
        if len(effects.variants) or number:
            offsets, noise = effects.offsets(variants), residuals.noise
            if abs(after - reached) > 0.1 * after:  # else the noise is what it was
                noise = _next_noise(variants, noise, effects, offsets, factors)
            residuals = Residuals(study, noise, offsets)
        prior, reached = _prior(variants, first, rule, last), after
        if settled or number + 1 == effort.rounds:
            break
        # Loci that the first ones hid are worth a second screen, where that costs a few seconds.
        if number == 1 and 2 * n * m * variants.count < 2**14 * PANEL_CELLS:
            tally = Survey.of(screen, residuals.noise, residuals, rule).tally
            survey, tried = Survey(first.peaks, tally), tried[:0]
    return Shared(last, effects, residuals, screen, first, rule, prior, typical, settled)


def _next_noise(
    variants: Variants, noise: CommonNoise, effects: Effects, offsets: Offsets, factors: int | None
) -> CommonNoise:
    """Among few samples, factors would take what tells apart loci that seem to share a pattern.

    So they are learnt with those loci as covariates; and with all the loci, if those explain most
    of a factor, which is then only what their patterns have missed.
    """
    Z, several = noise.whitening.Z, [a for a in effects.programmes if len(a.variants) > 1]

    def columns(loci: Indices, samples_each: int) -> Floats:
        few = len(loci) * variants.width * samples_each <= len(Z) <= SKETCH
        return variants.fetch(loci).design() if few and len(loci) else Z[:, :0]

    def given(X: Floats) -> CommonNoise:
        start = noise.given(np.hstack([Z, X])) if X.size else noise
        return learn_noise(variants.study, start, offsets, factors).given(Z)

    found = given(columns(Effects(several).variants, SAMPLES_PER_TERM**2))
    if found.strengths.size and (X := columns(np.unique(effects.shared), SAMPLES_PER_TERM)).size:
        left = 1 - squares(orthonormal(found.whitening(X)).T @ found.white_factors)
        if left.min() < (1 - X.shape[1] / found.whitening.freedom) / 2:
            return given(X)
    return found


def _counts(model: Model) -> list[int]:
    return sorted(len(each.variants) for each in model.components)


def _typical(variants: Variants) -> Genotypes | None:
    """Common markers from all along the genome, if there are enough to have a median."""
    study = variants.study
    common = np.flatnonzero(
        variants.tested & (np.abs(variants.of_columns(study.frequency) - 0.5) < 0.45)
    )
    if study.label in ("none", "groups") or len(common) < 100:
        return None
    return variants.fetch(common[:: len(common) // max(PANEL_CELLS // 8 // len(study.Z), 256) + 1])


def _score(
    variants: Variants,
    wanted: Indices,
    effects: Effects,
    residuals: Residuals,
    prior: CisPrior,
    typical: Genotypes | None,
    final: bool = False,
) -> Pool:
    job = residuals, effects.known(variants), prior, factor_inflation(typical, residuals.noise)
    return score_pool(variants, variants.fetch(wanted), residuals.noise, *job, final=final)


def _prior(variants: Variants, survey: Survey, rule: Thresholds, last: Round | None) -> CisPrior:
    """Of trait-specific loci, from the peaks that no pattern accounts for."""
    peaks = survey.peaks
    if last is not None:
        shared = np.zeros(rule.m)
        for each in last.effects.programmes:
            shared = np.maximum(shared, np.square(each.effects * last.pool.gains))
        best = np.zeros(rule.m)
        np.maximum.at(best, peaks.traits, peaks.squares)
        peaks = peaks.take(best[peaks.traits] > 2 * shared[peaks.traits])
    return rule.prior(cell_numbers(variants, peaks), peaks.squares, classes(variants, peaks))
