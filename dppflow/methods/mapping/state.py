"""One round of the alternation: the noise given the loci, then their effects given the noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.core.loci import noise as model
from dppflow.core.loci.components import Rivals, Scores, SharedEffects, by_locus, shared_effects
from dppflow.core.loci.driving import stratification
from dppflow.core.loci.noise import (
    HERITABILITIES,
    Design,
    HeldOut,
    Heritability,
    Kinship,
    Spectrum,
    Whitening,
    extended,
    unit,
    without,
)
from dppflow.core.loci.placement import LINKED, Placement
from dppflow.core.loci.robust import Directions
from dppflow.core.loci.tails import score_inflation
from dppflow.routes.pairs.responses import Question, Residuals, Survey
from dppflow.routes.pairs.study import PairStudy

_MOST_RESCALINGS, _SAME_SCALE = 4, 0.2  # the latter on the log scale
_LEAST_GAIN = 3.0  # nats for which the whitening is changed: P < 0.01 for one parameter


@dataclass(frozen=True)
class Noise:
    """What is known of the noise before a round."""

    whitening: Whitening
    relatedness: Floats | None  # of the scaled samples, groups included
    marker_share: float  # of it that comes from the markers' kinship
    kinship: Kinship | None
    gram: Floats | None  # of the scaled responses; None if they are too few to show factors
    inflation: float = 1.0  # of z², on permuted data

    def whitened_gram(self) -> Floats | None:
        decorrelate = self.whitening.decorrelate
        return None if self.gram is None else decorrelate(decorrelate(self.gram).T)


@dataclass(frozen=True)
class Locus:
    marker: int  # on which its effects are estimated
    values: Floats  # of that marker, centred
    group: int  # loci of one group form a component
    placement: Placement | None = None
    evidence: float = 0.0  # log Bayes factor
    probability: float = 0.0  # that it is there at all
    dependence: float = 1.0  # the factor by which its correlated responses inflate its evidence
    left: tuple[int, ...] = ()  # the markers that it has moved from


@dataclass(frozen=True)
class Contenders:
    """For some responses, in order, the marker that best explains them alone."""

    responses: Indices
    values: Floats  # of the markers, centred
    log_odds: Floats


@dataclass(frozen=True)
class State:
    """Loci, and all that follows from them. Vectors over the samples are whitened."""

    loci: Sequence[Locus]
    noise: Noise  # that was used
    learnt: Noise  # for the next round
    covariates: Design
    design: Design  # the covariates, the loci and the factors
    directions: Floats  # the loci less the covariates, with norm one
    sizes: Floats  # the norms that they had
    spectrum: Spectrum | None  # of the responses outside the covariates and the loci
    factors: Floats  # its leading vectors
    held_out: HeldOut | None
    survey: Survey
    heritability: Floats | None  # of each response
    heritability_prior: Floats | None
    scores: Scores
    effects: SharedEffects

    @property
    def m(self) -> int:
        return len(self.survey.noise)

    @cached_property
    def nuisance(self) -> Design:
        """The covariates, and the factors with the part that the loci hide put back."""
        whitening = self.noise.whitening
        whole = self.factors * np.sqrt(self.design.freedom + self.factors.shape[1])
        whole = whole + self.directions @ self.effects.factor_scores
        terms = np.hstack(
            [self.covariates.scaled / whitening.scale[:, None], whitening.undo(whole)]
        )
        return Design.of(whitening, terms)

    def residuals(self) -> Residuals:
        effects = by_locus(self.effects.direct, "effects", self.m) * self.survey.noise
        return Residuals(self.design, self.nuisance, self.directions, effects, self.survey.weights)


def first_noise(study: PairStudy) -> Noise:
    """The samples' variances and relatedness, before any locus is known."""
    n, m = len(study.Z), study.Y.table.shape[1]
    plain, none = Design.of(Whitening(np.ones(n)), study.Z), np.zeros((n, 0))
    factors = model.most_factors(plain.freedom, m) > 0
    survey = study.Y.survey(Question(plain, plain, none, none, factors or study.groups is not None))
    scale, gram, relatedness, share = np.ones(n), None, study.relatedness, 1.0
    if study.groups is not None and survey.gram is not None:
        relatedness, share = model.with_groups(relatedness, study.groups, survey.gram)
    if factors and survey.gram is not None and survey.gram.any():
        scale, gram = _sample_scales(study, survey.gram, survey.observed)
    if relatedness is not None:
        relatedness = relatedness * np.outer(scale, scale)
    kinship = None if relatedness is None else Kinship.of(relatedness)
    return Noise(Whitening(scale), relatedness, share, kinship, gram)


def _sample_scales(study: PairStudy, gram: Floats, observed: Floats) -> tuple[Floats, Floats]:
    """Also gives the Gram matrix on those scales.

    The robust fit hides the noise of a sample far out along a factor, as with a large library,
    until that factor is a term. So the scales and the factors are learnt in turn.
    """
    m, scale = study.Y.table.shape[1], np.ones(len(gram))
    for step in range(_MOST_RESCALINGS):
        covariates = Design.of(Whitening(scale), study.Z)
        spectrum = Spectrum.of(gram, covariates.scaled)
        factors = spectrum.vectors[:, : spectrum.count_factors(m)]
        factors = factors[:, model.carriers(factors) >= 2 * model.FEWEST_CARRIERS]
        if step or factors.size:
            design = Design.of(covariates.whitening, np.hstack([study.Z, factors / scale[:, None]]))
            found = study.Y.survey(Question(design, covariates, factors[:, :0], factors, True)).gram
            assert found is not None
            gram = found
        terms = np.hstack([covariates.scaled, factors])
        change = model.sample_scales(gram, terms, observed)
        # None counts for more than two: an imputed sample has little variance, and no information.
        change = np.minimum(change, np.sqrt(2) / scale)
        scale, gram = scale * change, gram * np.outer(change, change)
        if np.abs(np.log(change)).max() < _SAME_SCALE:
            break
    return scale, gram


def fit_state(
    study: PairStudy,
    noise: Noise,
    loci: Sequence[Locus],
    contenders: Contenders | None,
    rng: np.random.Generator,
) -> State:
    """One pass over Y."""
    n, m, whitening = len(study.Z), study.Y.table.shape[1], noise.whitening
    values = np.column_stack([np.zeros((n, 0)), *(locus.values for locus in loci)])
    covariates = Design.of(whitening, study.Z)
    directions, sizes = unit(covariates.adjust(values))
    spectrum, factors, held_out = None, np.zeros((n, 0)), None
    if (gram := noise.whitened_gram()) is not None:
        inner = extended(covariates.whitened, directions)
        spectrum = Spectrum.of(gram, inner)
        factors = spectrum.vectors[:, : spectrum.count_factors(m)]
        if loci and factors.size:
            held_out = HeldOut.of(spectrum, factors.shape[1], m, rng)
    widening = noise.inflation * (1.0 if held_out is None else held_out.variance)
    design = Design.of(whitening, np.hstack([study.Z, values, whitening.undo(factors)]))

    scaled = without(covariates.scaled, values * whitening.scale[:, None])
    apart = np.linalg.pinv(scaled).T.astype(float)
    own = Directions(unit(whitening.decorrelate(directions))[0], unit(apart)[0])
    question = Question(design, covariates, directions, factors, gram is not None, own)
    if noise.kinship is not None:
        learner = Heritability.given(noise.kinship, whitening.heritability, design.whitened)
        question = replace(question, heritability=learner)
    if contenders is not None:
        markers = unit(covariates.adjust(contenders.values))[0].T.astype(np.float32)
        question = replace(question, rival_responses=contenders.responses, rivals=markers)
    survey = study.Y.survey(question)

    scores = Scores(
        survey.scores,
        survey.variances * widening,
        survey.freedom,
        directions.T @ directions,
        survey.loadings / np.sqrt(design.freedom + factors.shape[1]),
        np.ones((len(loci), factors.shape[1])),
        np.array([locus.dependence for locus in loci]),
    )
    if contenders is not None:
        r = (markers @ directions).T
        rivals = Rivals(
            contenders.responses,
            contenders.log_odds,
            r * (r**2 >= LINKED),
            survey.rival_scores / np.sqrt(widening),
        )
        scores = replace(scores, rivals=rivals)
    learnt, heritability, prior = replace(noise, gram=survey.gram), None, None
    if question.heritability is not None and survey.log_likelihoods is not None:
        prior = model.heritability_prior(survey.log_likelihoods)
        heritability = model.mean_heritability(survey.log_likelihoods, prior)
        scores = _with_kinship(scores, question.heritability, directions, factors, heritability)
        learnt = _rewhitened(learnt, question.heritability.kinship, survey.log_likelihoods)

    if gram is not None and loci and factors.size:
        scores = _with_ancestry(scores, study, covariates, gram, directions, factors)

    labels = np.array([locus.group for locus in loci], dtype=np.intp)
    groups = [np.flatnonzero(labels == label) for label in dict.fromkeys(labels)]
    return State(
        *(loci, noise, learnt, covariates, design, directions, sizes, spectrum, factors, held_out),
        *(survey, heritability, prior, scores, shared_effects(scores, groups, merge=True)),
    )


def _with_ancestry(
    scores: Scores,
    study: PairStudy,
    covariates: Design,
    gram: Floats,
    directions: Floats,
    factors: Floats,
) -> Scores:
    """Allow for factors that are populations, or that are skewed by a few samples."""
    free = covariates.freedom - directions.shape[1]
    whole = without(covariates.whitened, gram @ factors)  # with the part that the loci hide
    whole *= np.sqrt(free) / (whole * factors).sum(axis=0)
    z, ancestry = directions.T @ whole, ancestry_inflation(study, covariates, whole)
    chance = np.maximum(scores.factor_variances, ancestry * score_inflation(directions, whole, z))
    return replace(scores, factor_variances=chance)


def ancestry_inflation(study: PairStudy, covariates: Design, traits: Floats) -> Floats:
    """How far ancestry inflates the markers' z² with each trait. Few markers cannot show it."""
    if study.relatedness is None:
        return np.ones(traits.shape[1])
    markers = unit(covariates.adjust(study.typical_markers))[0]
    return stratification(markers, traits, covariates.freedom)


def _with_kinship(
    scores: Scores, learner: Heritability, directions: Floats, factors: Floats, heritability: Floats
) -> Scores:
    """Allow for responses and factors that are more or less heritable than was assumed."""
    flat = np.full(len(HERITABILITIES), 1 / len(HERITABILITIES))
    taken = np.square(learner.kinship.vectors.T @ factors).sum(axis=1)
    own = replace(learner, freedom=learner.freedom + taken)
    of_factors = model.mean_heritability(own.log_likelihoods(factors), flat)
    return replace(
        scores,
        variances=scores.variances * learner.score_variances(directions, heritability),
        factor_variances=np.maximum(own.score_variances(directions, of_factors), 1.0),
    )


def _rewhitened(noise: Noise, kinship: Kinship, log_likelihoods: Floats) -> Noise:
    pooled = log_likelihoods.sum(axis=1, dtype=float)
    current = pooled[np.searchsorted(HERITABILITIES, noise.whitening.heritability)]
    if pooled.max() - current < _LEAST_GAIN:
        return noise
    best = float(HERITABILITIES[np.argmax(pooled)])
    return replace(noise, whitening=noise.whitening.at(kinship, best))
