"""The loci of one response, in its own mixed model and on its own samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices
from dppflow.core.association.tails import Laws
from dppflow.core.finemap.ld import LD, orthonormalised
from dppflow.core.finemap.placement import Region
from dppflow.core.finemap.tails import tail_inflation
from dppflow.core.finemap.trait import Trait
from dppflow.core.finemap.tuning import HIT, MARGIN, NEGLIGIBLE, NEIGHBOURS, OCCAM, SAME, TAGS
from dppflow.core.linalg import extended, orthonormal, squares, without
from dppflow.core.mixed.kinship import Kinship
from dppflow.core.mixed.null import Null, fit_null, is_binary
from dppflow.core.mixed.robust import is_discrete, working_responses


@dataclass(frozen=True)
class Response:
    y: Floats  # NaN where missing
    offset: Floats  # what its shared loci add to it
    terms: Floats  # the covariates, its loci on other chromosomes, and any factors
    kinship: Kinship
    scale: Floats | None  # of the samples
    robust: bool = True
    factors: int = 0  # the last of the terms


@dataclass(frozen=True)
class Candidates:
    X: NDArray[Any]  # samples × (variants × width)
    width: int
    ranks: Indices  # their places along the genome
    prices: Floats
    known: Sequence[int] = ()  # shared loci that the response follows
    start: Sequence[int] = ()
    decisive: Sequence[int] = ()  # peaks that the plain scan puts beyond doubt

    def columns(self, variants: Sequence[int] | Indices) -> Floats:
        blocks = self.X.reshape(len(self.X), -1, self.width)[:, np.asarray(variants, dtype=np.intp)]
        return blocks.reshape(len(self.X), -1).astype(float)


@dataclass(frozen=True)
class Signal:
    """A possible locus. Effects are in the user's units, given the response's other loci."""

    region: Region
    degrees: Floats  # of freedom, of each variant
    effects: Floats  # variants × width
    errors: Floats
    explained: float = 0.0  # the share of its χ² that the known loci account for


class _Model:
    """A response's whitened regression, with the noise learnt given some variants."""

    def __init__(self, response: Response, candidates: Candidates, null: Null) -> None:
        self.response, self.candidates, self.null = response, candidates, null
        self.y, white = null.residual, null.whiten(candidates.X)
        least = squares(candidates.X) * np.mean(null.observed) * (1e-3 if null.binary else 1.0)
        self.X = orthonormalised(white, candidates.width, least)[0]
        deviation = 1.0 if null.binary else np.sqrt(self.y @ self.y / null.freedom)
        z = (self.y / deviation).astype(self.X.dtype) @ self.X
        ld = LD((self.X.T @ self.X,), candidates.width)
        prices = candidates.prices + OCCAM * ld.ranks
        self.trait = Trait(z.astype(float), ld, prices, np.inf if null.binary else null.freedom)

    def signal(self, locus: list[int], causes: list[int]) -> Signal:
        trait, ranks, ld = self.trait, self.candidates.ranks, self.trait.ld
        others = [each for each in causes if each not in locus]
        linked, own = trait.place(locus, causes)
        shown = np.union1d(linked, np.flatnonzero(np.abs(ranks - ranks[locus[0]]) <= NEIGHBOURS))
        every = trait.given(others).each()
        every[linked] = own
        basis = orthonormal(self.X[:, ld.columns(others)].astype(float))
        y = without(basis, self.y)
        every = trait.deflated(every, self._inflation(locus, basis, y) / self._uncollided(locus))
        region = Region.of(ld, shown, every[shown], np.isin(shown, linked), trait.prices[shown])
        likely = region.linked & (
            region.squares >= region.squares[region.linked].max() - 2 * MARGIN
        )
        likely[region.likely[np.argmax((every / 2 - trait.prices)[shown[region.likely]])]] = True
        effects, errors = np.zeros((2, len(shown), ld.width))
        effects[likely], errors[likely] = self._estimates(shown[likely], others)
        return Signal(region, ld.ranks[shown], effects, errors)

    def _uncollided(self, locus: list[int]) -> float:
        """The share of a locus's χ² that is left if its score with the factors is only chance's.

        A variant that moves other responses moves their factors. Taking those off would give this
        response the opposite effect.
        """
        null, terms, count = self.null, self.response.terms, self.response.factors
        if not count or null.binary:
            return 1.0
        plain = null.with_terms(terms[:, :-count])
        X, fitted = plain.whiten(self.candidates.columns(locus)), plain.residual - self.y
        x = X @ np.linalg.lstsq(null.whiten(self.candidates.columns(locus)), self.y, 1e-6)[0]
        chance = HIT * np.linalg.norm(x) * np.linalg.norm(fitted) / np.sqrt(null.freedom)
        lent = max(-x @ fitted - chance, 0.0)
        return float(np.clip(1 - lent / max(x @ self.y, 1e-300), 1e-3, 1.0) ** 2)

    def _inflation(self, locus: list[int], basis: Floats, y: Floats) -> float:
        """Rotated noise is near normal whatever its law, so the samples judge the tail."""
        null, X = self.null, self.candidates.columns(locus)
        slopes = np.linalg.lstsq(white := without(basis, null.whiten(X)), y, 1e-6)[0]
        if not (z := float(np.linalg.norm(white @ slopes))):
            return 1.0
        if null.logistic is not None:
            law = Laws.of_cases(null.logistic.chances[None])
            return tail_inflation((X @ slopes)[null.observed], z, law)
        frame = replace(null.frame, scale=None)
        x, r = (frame.back(each)[null.observed] for each in (white @ slopes, y))
        z = np.corrcoef(x, r)[0, 1] * np.sqrt(len(r))
        return tail_inflation(x, z, Laws.of_residuals(r[None]))

    def _estimates(self, variants: Indices, others: list[int]) -> tuple[Floats, Floats]:
        """By least squares, so that a binary response's effects are in its own units too."""
        null, response, width = self.null, self.response, self.candidates.width
        if null.binary:
            null = fit_null(
                response.y - response.offset, response.terms, response.kinship, binary=False
            )
        basis = orthonormal(null.whiten(self.candidates.columns(others)))
        y = without(basis, null.residual)
        X = without(basis, null.whiten(self.candidates.columns(variants)))
        X = X.reshape(len(X), -1, width).transpose(1, 2, 0)
        inverses = np.linalg.pinv(X @ X.transpose(0, 2, 1), 1e-8, hermitian=True)
        effects = np.einsum("vab,vb->va", inverses, scores := X @ y)
        left = np.maximum(y @ y - (effects * scores).sum(axis=1), 1e-24 * (y @ y))
        freedom = np.maximum(null.freedom - basis.shape[1] - self.trait.ld.ranks[variants], 1)
        return effects, np.sqrt((left / freedom)[:, None] * inverses.diagonal(axis1=1, axis2=2))


def _null(response: Response, loci: Floats, decisive: Floats) -> Null:
    """Outliers are judged given the loci, and heritability given only the decisive ones.

    A kinship that holds those would absorb them. Any other marker that follows families would take
    their heritability, and look the surer for it.
    """
    y, terms, scale = response.y, response.terms, response.scale
    if is_binary(y[:, None])[0]:
        return fit_null(y, np.column_stack([terms, response.offset]), response.kinship)
    discrete, y, seen = is_discrete(y[:, None]), y - response.offset, ~np.isnan(y)
    if response.robust and scale is not None:
        basis = extended(*(orthonormal(each[seen] * scale[seen, None]) for each in (terms, loci)))
        y[seen] = (
            working_responses(y[seen, None], discrete, scale[seen], basis).values[:, 0]
            / scale[seen]
        )
    null = fit_null(y, np.hstack([terms, decisive]), response.kinship, binary=False, scale=scale)
    return null.with_terms(terms) if decisive.size else null


def fine_map(response: Response, candidates: Candidates) -> list[Signal]:
    """The loci that pay their price, and then the best of those that nearly do.

    The latter are not conditioned on: each would take chance variance from the noise, until all
    looked sure.
    """
    known, causes, model = list(candidates.known), list(candidates.start), None
    for _ in range(4):
        null = _null(response, *map(candidates.columns, (known + causes, candidates.decisive)))
        if not null.testable:
            return []
        model, before = _Model(response, candidates, null), set(causes)
        causes = model.trait.select(causes, known)
        # The noise is learnt again only for a new locus, or the loss of one.
        known_before = model.trait.ld.r2(list(before))[:, causes].max(axis=0, initial=0.0) > TAGS
        if null.binary or not causes or (known_before.all() and len(causes) == len(before)):
            break
        # Nor for loci too small to hide an outlier.
        if model.trait.given(known + causes).explained < NEGLIGIBLE * null.freedom:
            break
    assert model is not None
    trait, loci = model.trait, model.trait.loci(causes, candidates.ranks) if causes else []
    signals = [model.signal(locus, known + causes) for locus in loci]
    gains = trait.given(known + causes).each() / 2 - trait.prices
    gains[trait.ld.r2(known + causes).max(axis=0, initial=0.0) > SAME] = -np.inf
    while gains.max() > -3 * OCCAM and len(signals) < len(loci) + 3:
        signals.append(model.signal([best := int(gains.argmax())], [*known, *causes, best]))
        gains[trait.ld.region([best])] = -np.inf
    return signals


def plain_locus(response: Response, candidates: Candidates) -> list[Signal]:
    """The locus at the scan's peak, which is the start, as the scan's own model sees it."""
    null = _null(response, candidates.columns([]), candidates.columns([]))
    if not null.testable:
        return []
    model, peak = _Model(response, candidates, null), list(candidates.start)
    alone, beside = (model.trait.given(each).each()[peak[0]] for each in ([], candidates.known))
    signal = model.signal(peak, peak)
    return [
        Signal(
            signal.region,
            signal.degrees,
            signal.effects,
            signal.errors,
            1 - beside / max(alone, 1e-9),
        )
    ]
