"""The map's model of the scan's scores, and the one function that the search raises.

With R the variants' LD, the scores Z of variants with responses are

    Z ~ N(R B, R ⊗ Σ),    Σ = I + Λᵀ Λ,    B = Σ_k a_k v_kᵀ + S.

A component has weights a on a few loci, and a pattern v with the spike-and-slab prior. S holds the
trait-specific loci. Each hidden factor is one more response, whose score is zero and whose loading
is −1: an effect on it is an effect through that factor. Then Σ⁻¹ = I − Wᵀ W, where the rows of W
are orthonormal.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from dppflow.core.arrays import Floats, Indices
from dppflow.core.compiled import kernel
from dppflow.core.finemap.ld import LD
from dppflow.core.finemap.prior import CisPrior, distance_classes, log_bayes_factors
from dppflow.core.finemap.tuning import OCCAM


@dataclass(frozen=True)
class Pattern:
    """The posterior of v, with independent responses. The factors come last."""

    mean: Floats
    nonzero: Floats
    log_odds: Floats  # for an effect on each
    rates: Floats  # of the slabs
    spread: float  # the sum of the variances
    divergence: float  # from the prior, KL

    @classmethod
    def guessed(cls, mean: Floats) -> "Pattern":
        """A start for a fit."""
        return cls(mean, mean[:0], mean[:0], mean[:0], 0.0, 0.0)


@dataclass(frozen=True)
class Component:
    variants: Indices
    weights: Floats  # a, for the variants' columns; aᵀ R a = 1
    pattern: Pattern
    dependence: float = 1.0  # the factor by which correlated responses overstate its evidence
    anchored: float = 0.0  # the chance that its strongest response alone proves its first locus

    @property
    def hurdle(self) -> float:
        """The dependence that counts against its existence."""
        return self.dependence - (self.dependence - 1) * self.anchored


@dataclass(frozen=True)
class Specific:
    """Loci of single responses."""

    variants: Indices = field(default_factory=lambda: np.arange(0))
    responses: Indices = field(default_factory=lambda: np.arange(0))
    effects: Floats = field(default_factory=lambda: np.zeros((0, 1)))  # loci × columns

    def take(self, kept: NDArray[Any]) -> "Specific":
        return Specific(self.variants[kept], self.responses[kept], self.effects[kept])

    @classmethod
    def joined(cls, parts: Sequence["Specific"]) -> "Specific":
        columns = zip(*(vars(each).values() for each in parts if len(each.variants)), strict=True)
        return cls(*map(np.concatenate, columns))


@dataclass(frozen=True)
class Model:
    components: Sequence[Component] = ()
    specific: Specific = field(default_factory=Specific)

    def renumbered(self, numbers: Indices) -> "Model":
        """With variant i called ``numbers[i]``."""
        components = [replace(each, variants=numbers[each.variants]) for each in self.components]
        return Model(components, replace(self.specific, variants=numbers[self.specific.variants]))

    def effects(self, ld: LD, count: int) -> tuple[Indices, Floats]:
        """The rows of B that are not zero, and their columns of X."""
        own = ld.columns(self.specific.variants)
        shared = [ld.columns(each.variants) for each in self.components]
        columns = np.unique(np.concatenate([own, *shared]))
        B = np.zeros((len(columns), count))
        for each, at in zip(self.components, shared, strict=True):
            B[columns.searchsorted(at)] += np.outer(each.weights, each.pattern.mean)
        places = columns.searchsorted(own), self.specific.responses.repeat(ld.width)
        np.add.at(B, places, self.specific.effects.ravel())
        return columns, B


NOTHING = Model((), Specific())


@dataclass(frozen=True)
class Noise:
    """How the responses at hand vary together, and what their prior needs to know."""

    W: Floats  # factors × (responses + factors)
    m: int  # of all responses; those that are not at hand have no effects
    p: int  # of all variants
    places: Indices  # the coordinates of the responses at hand
    prior: CisPrior
    sketched: Indices  # among them: all, or as many of the largest scores as memory allows
    sketch: NDArray[np.float32]  # of those residuals, whose Gram matrix is their covariance

    @property
    def count(self) -> int:
        """Of the responses at hand."""
        return len(self.places)

    @property
    def precision(self) -> Floats:
        """The diagonal of Σ⁻¹."""
        return np.maximum(1 - np.square(self.W).sum(axis=0), 1e-3)

    def projected(self, pattern: Floats) -> tuple[NDArray[np.float32], float]:
        """The sketch's projection on a pattern, and the variance that the factors allow it."""
        own = pattern[self.sketched]
        allowed = own @ own - np.square(self.W[:, self.sketched] @ own).sum()
        return self.sketch @ own.astype(np.float32), float(allowed)


@dataclass(frozen=True)
class Scores:
    """Z for some variants. ``along`` is Z Wᵀ, summed over all responses, at hand or not."""

    z: NDArray[Any]
    along: Floats
    ld: LD
    places: Indices  # the variants' coordinates
    sketch: NDArray[np.float32]  # of their columns, as ``Noise.sketch``
    noise: Noise

    def cleaned(self, columns: Indices | slice = slice(None)) -> Floats:
        """Z Σ⁻¹: the scores less the factors' part."""
        part = self.along[columns].astype(self.z.dtype) @ self.noise.W.astype(self.z.dtype)
        return np.subtract(self.z[columns], part, out=part)

    def project(self, pattern: Floats) -> tuple[Floats, float]:
        """Z Σ⁻¹ v and vᵀ Σ⁻¹ v."""
        through = self.noise.W @ pattern
        scores = self.z @ pattern.astype(self.z.dtype) - self.along @ through
        return scores, float(pattern @ pattern - through @ through)

    def take(self, variants: Indices) -> "Scores":
        at = self.ld.columns(variants)
        z, ld = self.z[at].astype(float, copy=False), self.ld.take(variants)
        return Scores(z, self.along[at], ld, self.places[variants], self.sketch[:, at], self.noise)

    def less(self, model: Model = NOTHING, *, restored: Model = NOTHING) -> "Scores":
        """The scores of what a model leaves, with what another had taken put back."""
        ld, W, count = self.ld, self.noise.W, self.z.shape[1]
        (columns, B), (others, C) = (
            Model(a.components).effects(ld, count) for a in (model, restored)
        )
        rows, B = ld.rows(np.r_[columns, others]).T, np.vstack([-B, C])
        z = rows.astype(self.z.dtype) @ B.astype(self.z.dtype)
        z += self.z
        along = self.along + rows @ (B @ W.T)
        for sign, loci in ((-1.0, model.specific), (1.0, restored.specific)):
            if len(loci.variants):
                change = ld.rows(ld.columns(loci.variants)) * sign * loci.effects.reshape(-1, 1)
                responses = loci.responses.repeat(ld.width)
                _add_columns(z, responses, change)
                along += change.T @ W[:, responses].T
        return replace(self, z=z, along=along)

    def specific_prices(self, variants: Indices, responses: Indices) -> Floats:
        """For effects of a typical size."""
        classes = distance_classes(self.places[variants], self.noise.places[responses])
        return OCCAM * self.ld.ranks[variants] - self.noise.prior.log_odds[classes]

    def prices(self, loci: Specific) -> Floats:
        """For effects of their own size, under the slabs that patterns have."""
        squares, ranks = np.square(loci.effects).sum(axis=1), self.ld.ranks[loci.variants]
        occam = squares / 2 - log_bayes_factors(squares, ranks=ranks) - OCCAM * ranks
        return self.specific_prices(loci.variants, loci.responses) + occam.clip(0.0)


@kernel
def _add_columns(z: NDArray[Any], columns: Indices, rows: Floats) -> None:
    for i in range(len(z)):
        for at in range(len(columns)):
            z[i, columns[at]] += rows[at, i]


def locus_price(p: int, count: int) -> float:
    """Of a component's ``count``th locus, when each further one is half as likely."""
    return float(np.log(2 * max(p / count, 1.0)))


def objective(scores: Scores, model: Model) -> float:
    """A lower bound on the log posterior odds of the model against no effects at all.

        tr(Bᵀ Z Σ⁻¹) − ½ tr(Bᵀ R B Σ⁻¹) − Σ_k (½ Σ_j Var v_kj + KL_k + φ_k price_k) − Σ_S price

    A price is minus a log prior. Multiplying it by the dependence φ is dividing the evidence.
    That is waived for the first locus where one response proves it.
    """
    columns, B = model.effects(scores.ld, scores.z.shape[1])
    R, through = scores.ld.rows(columns)[:, columns], B @ scores.noise.W.T
    value = np.vdot(B, scores.cleaned(columns) - R @ B / 2) + np.vdot(through, R @ through) / 2
    for each in model.components:
        count, ranks = len(each.variants), scores.ld.ranks[each.variants]
        price = count * np.log(2 * scores.noise.p) - gammaln(count + 1)
        price += OCCAM * (1 + (ranks - 1).sum())  # for the rates, and for directions in variants
        first = np.log(2 * scores.noise.p) + OCCAM
        price = each.hurdle * first + each.dependence * (price - first)
        value -= each.pattern.spread / 2 + each.pattern.divergence + price
    return float(value - scores.prices(model.specific).sum())
