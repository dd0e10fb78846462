"""Effects in the user's units: what outlasts a round's pool and its noise."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dppflow.core.arrays import Floats, Indices
from dppflow.core.finemap.objective import Component, Model, Pattern, Specific
from dppflow.routes.pairs.pool import Known, Pool
from dppflow.routes.pairs.residuals import Offsets
from dppflow.routes.pairs.variants import Variants, spans


@dataclass(frozen=True)
class Programme:
    """A component: its loci's columns times ``weights`` add ``effects`` to the responses."""

    variants: Indices
    weights: Floats
    effects: NDArray[np.float32]
    driven: NDArray[np.float32] | None  # the part of them that passes through factors
    dependence: float

    def without(self, responses: Indices) -> "Programme":
        """With no effect on these responses, but what passes through factors."""
        effects = self.effects.copy()
        effects[responses] = 0.0 if self.driven is None else self.driven[responses]
        return replace(self, effects=effects)


@dataclass(frozen=True)
class Effects:
    programmes: Sequence[Programme] = ()
    specific: Specific = field(default_factory=Specific)

    @classmethod
    def of(cls, model: Model, pool: Pool) -> "Effects":
        inverses, count = np.linalg.pinv(pool.sizes, 1e-6), len(pool.responses)
        units = 1 / np.where(pool.gains > 0, pool.gains, np.inf)

        def raw(variants: Indices, weights: Floats) -> Floats:
            return (inverses[variants] @ weights.reshape(len(variants), inverses.shape[1], 1))[
                ..., 0
            ]

        programmes = []
        for each in model.components:
            through = each.pattern.mean[count:] * (each.pattern.nonzero[count:] > 0.5)
            driven = (pool.loadings @ through * units).astype(np.float32)
            effects = driven.copy()
            own = each.pattern.mean[:count] * units[pool.responses]
            if pool.units.size:
                shares = np.square(each.weights) / np.square(each.weights).sum()
                own *= shares @ pool.units[pool.scores.ld.columns(each.variants)]
            effects[pool.responses] += own
            weights = raw(each.variants, each.weights).ravel()
            parts = weights, effects, driven if through.any() else None, each.dependence
            programmes.append(Programme(pool.variants[each.variants], *parts))
        loci, responses = model.specific.variants, pool.responses[model.specific.responses]
        sizes = raw(loci, model.specific.effects) * units[responses, None]
        return cls(programmes, Specific(pool.variants[loci], responses, sizes))

    @property
    def shared(self) -> Indices:
        """The components' variants."""
        return np.concatenate([np.arange(0), *(each.variants for each in self.programmes)])

    @property
    def variants(self) -> Indices:
        return np.union1d(self.shared, self.specific.variants)

    def known(self, variants: Variants) -> Known:
        width, m = variants.width, variants.study.problem.Y.shape[1]
        rows, count = len(variants.tested) * width, len(self.programmes)
        sizes = [len(each.weights) for each in self.programmes]
        weights = np.concatenate([np.zeros(0), *(each.weights for each in self.programmes)])
        places = spans(self.shared, width), np.arange(count).repeat(np.array(sizes, np.intp))
        V = np.array([each.effects for each in self.programmes], np.float32).reshape(count, m).T
        own = spans(self.specific.variants, width), self.specific.responses.repeat(width)
        S = sparse.csr_array((self.specific.effects.ravel(), own), shape=(rows, m))
        return Known(sparse.csr_array((weights, places), shape=(rows, count)), V, S)

    def offsets(self, variants: Variants) -> Offsets:
        known, loci = self.known(variants), variants.fetch(self.variants)
        T = np.zeros((len(loci.stored), len(self.programmes)))
        for some, design in loci.in_parts(loci.variants.searchsorted(np.unique(self.shared))):
            T += design @ known.A[loci.columns(loci.variants[some])]
        own = loci.take(np.unique(self.specific.variants))
        return Offsets(T, known.V, own, known.S[own.columns(own.variants)].tocsc())

    def components(self, pool: Pool) -> list[Component]:
        """As starts for a search in another pool, with other factors."""
        loadings, components = pool.loadings[pool.responses], []
        for each in self.programmes:
            at = pool.places(each.variants)
            weights = (pool.sizes[at] @ each.weights.reshape(len(at), -1, 1)).ravel()
            through: NDArray[Any] = np.zeros(loadings.shape[1])
            if each.driven is not None and len(through):
                through = np.linalg.lstsq(loadings, (each.driven * pool.gains)[pool.responses])[0]
            own = (each.effects * pool.gains)[pool.responses] - loadings @ through
            columns = pool.scores.ld.columns(at)
            size = np.sqrt(weights @ pool.scores.ld.rows(columns)[:, columns] @ weights + 1e-12)
            components.append(
                Component(at, weights / size, Pattern.guessed(np.r_[own, through] * size))
            )
        return components
