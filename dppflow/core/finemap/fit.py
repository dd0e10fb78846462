"""A model among a pool of variants, and what a move would do to its objective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.core.association.tails import Laws
from dppflow.core.finemap.objective import (
    Component,
    Model,
    Scores,
    Specific,
    locus_price,
    objective,
)
from dppflow.core.finemap.tails import tail_inflation
from dppflow.core.finemap.trait import Trait
from dppflow.core.finemap.tuning import (
    GAIN,
    NEIGHBOURS,
    OCCAM,
)
from dppflow.core.finemap.updates import (
    Draft,
    settle,
)


@dataclass(frozen=True)
class Move:
    old: Sequence[Component]
    new: Sequence[Draft]


@dataclass(frozen=True)
class Fit:
    """A model, and the scores of what it leaves."""

    model: Model
    left: Scores

    def holds(self, *components: Component) -> bool:
        return all(any(each is other for other in self.model.components) for each in components)

    def weigh(self, move: Move) -> tuple[float, Model, Model]:
        """The change of the objective, the part of the model that would go, and what would come."""
        variants = np.concatenate([a.variants for a in move.old] + [a.variants for a in move.new])
        specific, ld = self.model.specific, self.left.ld
        linked = ld.region(variants)
        freed = np.isin(specific.variants, linked)
        region = np.union1d(
            ld.region(variants, NEIGHBOURS + len(variants)), specific.variants[freed]
        )
        numbers = np.zeros(len(ld.ranks), np.intp)
        numbers[region] = np.arange(len(region))
        old = Model(move.old, specific.take(freed))
        scores = self.left.take(region).less(restored=old.renumbered(numbers))
        new = settle(scores, [replace(each, variants=numbers[each.variants]) for each in move.new])
        gain = objective(scores, new) - objective(scores, old.renumbered(numbers))
        return gain, old, new.renumbered(region)

    def after(self, move: Move, least: float = GAIN) -> "Fit":
        """With the move, if it raises the objective by ``least``; else itself."""
        gain, old, new = self.weigh(move)
        if gain <= least:
            return self
        specific = self.model.specific
        kept = specific.take(~np.isin(specific.variants, old.specific.variants))
        rest = [a for a in self.model.components if not any(a is b for b in old.components)]
        model = Model([*rest, *new.components], Specific.joined([kept, new.specific]))
        return Fit(model, self.left.less(new, restored=old))

    def trait(self, component: Component) -> Trait:
        """The responses projected on a component's pattern, with its loci left in."""
        ld, pattern = self.left.ld, component.pattern
        z, size = self.left.project(pattern.mean)
        z = z + size * component.weights @ ld.rows(ld.columns(component.variants))
        price = locus_price(self.left.noise.p, len(component.variants) + 1)
        z /= np.sqrt(max(size + pattern.spread, 1e-12) * component.dependence)
        return Trait(z, ld, price + OCCAM * (ld.ranks - 1))

    def inflation(self, component: Component, locus: Sequence[int]) -> float:
        """Of a further locus's χ². Its few carriers may be outliers along the pattern."""
        scores = self.left
        own = np.isin(component.variants, locus).repeat(scores.ld.width)
        x = scores.sketch[:, scores.ld.columns(component.variants)[own]] @ component.weights[own]
        trait, size = scores.noise.projected(component.pattern.mean)
        trait, x = trait * np.sqrt(len(x)), x - x.mean()
        if not (x.any() and trait.any()):
            return 1.0
        trait = trait + x * (size - x @ trait / (x @ x))  # with the locus's effect, just once
        z = np.corrcoef(x, trait)[0, 1] * np.sqrt(len(x))
        return tail_inflation(x, z, Laws.of_residuals(trait[None]))

    def borrowed(self, component: Component) -> float:
        """The share of a locus's χ² that comes of the pattern's having been fitted to it."""
        mean, spread = component.pattern.mean, component.pattern.spread
        return float(spread / (mean @ mean - np.square(self.left.noise.W @ mean).sum() + spread))

    def relocated(self, components: Sequence[Component], places: Indices) -> Floats:
        """Each response's score at other places, with these loci's own effects left in."""
        ld = self.left.ld
        z = self.left.cleaned(columns := ld.columns(places))
        for each in components:
            r = each.weights @ ld.rows(ld.columns(each.variants))[:, columns]
            z += np.outer(r, each.pattern.mean)
        return z
