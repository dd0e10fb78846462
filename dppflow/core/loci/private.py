"""The effects of loci on one response: stepwise conditional analysis in a mixed model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import log_expit, logit, softmax

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.loci.noise import (
    HERITABILITIES,
    Heritability,
    Kinship,
    extended,
    mean_heritability,
    orthonormal,
    without,
)
from dppflow.core.loci.placement import (
    LINKED,
    conditional_scores,
    correlations_with,
    first_largest,
)
from dppflow.core.loci.robust import working_responses
from dppflow.core.loci.tails import skew_inflation, skewness, tail_inflation

MOST_EFFECTS = 10  # on one response, as in susieR
_IRRELEVANT = 40.0  # z² below the best marker's: odds of 10⁻⁹, which no prior makes up for
_CACHED_CELLS = 2**24


@dataclass(frozen=True)
class Background:
    """What all responses share. Rows are scaled."""

    scale: Floats
    terms: Floats  # an orthonormal basis of the covariates and the factors
    relatedness: Floats | None
    kinship: Kinship | None
    heritability_prior: Floats | None
    inflation: float
    sure: float  # the z² that one response's markers seldom reach by chance


@dataclass(frozen=True)
class Region:
    """One response and the markers that may act on it. Rows are not yet scaled."""

    y: Floats
    shared: Floats  # the shared loci that act on it
    offset: Floats  # what the other shared loci probably add to it
    markers: Indices  # in order
    X: Floats
    bonus: Floats  # what each marker's prior adds to its z²
    least: Floats  # the z² that each needs
    heritability: float


@dataclass(frozen=True)
class Effect:
    """A locus of one response, given its others. Arrays are over the markers that could be it."""

    lead: int
    markers: Indices
    squares: Floats
    slopes: Floats
    errors: Floats
    correlations: Floats  # with the lead
    sizes: Floats  # standard deviations


@dataclass(frozen=True)
class LeftOut:
    """An effect with its chromosome left out of the kinship, and the log odds for doing so."""

    effect: Effect
    odds_without: float  # from the model without the locus
    odds_with: float


@dataclass(frozen=True)
class Solved:
    effects: list[Effect]
    heritability: float
    residuals: Floats  # scaled; zero where the response is missing


@dataclass(frozen=True)
class _Whitener:
    root: Floats | None  # the Cholesky factor of the covariance, if that is not I

    def __call__(self, M: Floats) -> Floats:
        if self.root is None:
            return M
        return solve_triangular(self.root, M, lower=True, check_finite=False)

    @property
    def log_determinant(self) -> float:
        return 0.0 if self.root is None else 2 * float(np.log(self.root.diagonal()).sum())


@dataclass
class Whiteners:
    """Those of h² K + (1 − h²) I. They are kept for the responses that are complete."""

    relatedness: Floats | None
    _kept: dict[float, _Whitener] = field(default_factory=dict)

    def of(self, heritability: float, observed: Mask) -> _Whitener:
        if self.relatedness is None or not heritability:
            return _Whitener(None)
        complete = bool(observed.all())
        if complete and heritability in self._kept:
            return self._kept[heritability]
        V = self.relatedness[np.ix_(observed, observed)]
        V *= heritability / self.relatedness.diagonal().mean()
        V[np.diag_indices(len(V))] += 1 - heritability
        whitener = _Whitener(cholesky(V, lower=True, overwrite_a=True, check_finite=False))
        if complete and len(self._kept) * V.size < _CACHED_CELLS:
            self._kept[heritability] = whitener
        return whitener


class _Response:
    """A region on its observed samples, scaled."""

    def __init__(self, background: Background, region: Region) -> None:
        self.background, self.region = background, region
        self.observed = seen = ~np.isnan(region.y)
        self.scale, self.y = background.scale[seen], region.y[seen]
        terms = background.terms if seen.all() else orthonormal(background.terms[seen])
        self.terms = extended(terms, region.shared[seen] * self.scale[:, None])
        self.X = (region.X if seen.all() else region.X[seen]) * self.scale[:, None]
        self._working: dict[frozenset[int], Floats] = {}

    def working(self, leads: list[int]) -> Floats:
        if (key := frozenset(leads)) not in self._working:
            basis = extended(self.terms, self.X[:, leads])
            # The offset goes after, as it would break the ties by which counts are recognised.
            values = working_responses(self.y[:, None], self.scale, basis).values[:, 0]
            self._working[key] = values - self.region.offset[self.observed] * self.scale
        return self._working[key]

    def heritability(self, leads: list[int]) -> float:
        """With these markers in the model, so that they do not count as background."""
        kinship, prior = self.background.kinship, self.background.heritability_prior
        if kinship is None or prior is None:
            return 0.0
        basis = extended(self.terms, self.X[:, leads])
        learner = Heritability.given(kinship.among(self.observed), 0.0, basis)
        logs = learner.log_likelihoods(without(basis, self.working(leads))[:, None])
        return nearest_heritability(float(mean_heritability(logs * self.observed.mean(), prior)[0]))


class _Model:
    """A response under one covariance."""

    def __init__(self, response: _Response, whiteners: Whiteners, heritability: float) -> None:
        self._response, seen = response, response.observed
        self._whiten = whiteners.of(heritability, seen)
        self.X = self._whiten(response.X)
        self._terms = self._whiten(response.terms)
        self._basis = orthonormal(self._terms) if heritability else response.terms
        self._skews = skewness(np.ascontiguousarray(self.X.T)) / np.sqrt(len(self.X))

    def scores(self, others: list[int]) -> tuple[Floats, Floats]:
        design = extended(self._basis, self.X[:, others])
        y = self._whiten(self._response.working(others))
        return conditional_scores(self.X, y, design, len(y) - design.shape[1])

    def log_likelihood(self, others: list[int]) -> float:
        """The restricted likelihood of the model with only these markers."""
        basis, triangle = np.linalg.qr(np.hstack([self._terms, self.X[:, others]]))
        residuals = without(basis, self._whiten(self._response.working(others)))
        spread = (len(basis) - basis.shape[1]) * np.log(residuals @ residuals + 1e-300)
        return (
            -(self._whiten.log_determinant + spread) / 2 - np.log(np.abs(triangle.diagonal())).sum()
        )

    def select(self) -> list[int]:
        """Add the best marker while one is good enough, and then let each of the others move."""
        leads: list[int] = []
        room = min(MOST_EFFECTS, (len(self.X) - self._basis.shape[1]) // 4)
        for _ in range(2 * room):
            if len(leads) == room or (best := self._best(leads)) is None:
                break
            # A doubtful locus is the last. Beside others, each would be scored as if they were
            # known causes, which leaves so little noise that all look sure.
            doubtful = self.scores(leads)[0][best] < self._response.background.sure
            leads.append(best)
            if doubtful:
                break
            for _ in range(3 * (len(leads) > 1)):
                before = list(leads)
                for lead in before:
                    leads.remove(lead)
                    if (best := self._best(leads)) is not None:
                        leads.append(best)
                if set(leads) == set(before):
                    break
        return leads

    def effect(self, lead: int, leads: list[int], linked: Indices | None = None) -> Effect:
        region, others = self._response.region, [each for each in leads if each != lead]
        squares, slopes = self.scores(others)
        r = correlations_with(region.X, lead)
        if linked is None:
            linked = np.flatnonzero(
                (r**2 >= LINKED) & (squares > max(squares[lead] - _IRRELEVANT, 0))
            )
        design = extended(self._basis, self.X[:, others])
        X = without(design, self.X[:, linked])
        x, y = without(design, self.X[:, lead]), self._whiten(self._response.working(others))
        inflation = max(tail_inflation(x, without(design, y)), self._response.background.inflation)
        # A large effect looks like outliers until it is in the model, so its size is taken after.
        y = without(design, self._whiten(self._response.working(leads)))
        slope = x @ y / (x @ x)
        noise = np.linalg.norm(y - slope * x) / np.sqrt(len(y) - design.shape[1] - 1)
        return Effect(
            int(region.markers[lead]),
            region.markers[linked],
            squares[linked] / inflation,
            slopes[linked] * slope / slopes[lead],
            noise / np.linalg.norm(X, axis=0),
            r[linked],
            region.X[:, linked].std(axis=0),
        )

    def _best(self, others: list[int]) -> int | None:
        region, (squares, slopes) = self._response.region, self.scores(others)
        y = without(self._basis, self._whiten(self._response.working(others)))
        z = np.sign(slopes) * np.sqrt(squares)
        squares = squares / skew_inflation(z * self._skews * skewness(y[None]))
        scores = np.where(squares >= region.least, squares + region.bonus, 0.0)
        return first_largest(scores, region.markers) if scores.any() else None


def nearest_heritability(value: float) -> float:
    return float(HERITABILITIES[np.abs(HERITABILITIES - value).argmin()])


def solve(background: Background, whiteners: Whiteners, region: Region) -> Solved:
    """Find a response's effects against the kinship of the whole genome."""
    response, heritability = _Response(background, region), region.heritability
    residuals = np.zeros(len(region.y))
    if len(response.y) - response.terms.shape[1] < 4 or not len(region.markers):
        return Solved([], heritability, residuals)
    if not response.observed.all():
        heritability = response.heritability([])
    for attempt in range(3):
        model = _Model(response, whiteners, heritability)
        leads = model.select()
        trial = leads or [first_largest(model.scores([])[0], region.markers)]
        learnt = response.heritability(trial) if heritability and attempt < 2 else heritability
        if abs(learnt - heritability) < 0.075:  # a step of the grid changes little
            break
        heritability = learnt
    basis = extended(response.terms, response.X[:, leads])
    residuals[response.observed] = without(basis, response.working(leads))
    return Solved([model.effect(lead, leads) for lead in leads], heritability, residuals)


def without_own_chromosome(
    background: Background,
    whole: Whiteners,
    others: Whiteners,
    region: Region,
    effect: Effect,
    leads: Indices,
) -> LeftOut:
    """Estimate an effect again with its chromosome left out of the kinship."""
    response = _Response(background, region)
    lead, linked = (
        int(region.markers.searchsorted(effect.lead)),
        region.markers.searchsorted(effect.markers),
    )
    positions = [int(each) for each in region.markers.searchsorted(leads)]
    rest = [each for each in positions if each != lead]
    models = [_Model(response, each, region.heritability) for each in (others, whole)]
    odds = (
        models[0].log_likelihood(each) - models[1].log_likelihood(each)
        for each in (rest, positions)
    )
    return LeftOut(models[0].effect(lead, positions, linked), *odds)


def odds_of_leaving_out(found: Sequence[LeftOut]) -> float:
    """The log odds that a locus's chromosome has no background, learnt from a uniform prior."""
    shares, logs = (np.arange(100) + 0.5) / 100, np.array([each.odds_with for each in found])
    fits = [np.logaddexp(np.log(share) + logs, np.log1p(-share)).sum() for share in shares]
    return float(logit(shares @ softmax(fits)))


def averaged(whole: Effect, alone: LeftOut, prior_odds: float) -> Effect:
    """The evidence over both kinships, by how well each fits.

    A chromosome that carries its share of the polygenic background would pass for a locus.
    """
    odds, squares = prior_odds + alone.odds_without, alone.effect.squares
    mixed = np.logaddexp(log_expit(odds) + squares / 2, log_expit(-odds) + whole.squares / 2)
    return replace(alone.effect, squares=2 * mixed)
