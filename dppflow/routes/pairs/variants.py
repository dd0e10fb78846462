"""What a map tests. A variant is one term of one marker: its dose or founders, its dominance, or
its interaction. All have as many columns as the widest, and those that they do not need are zero.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dppflow.core.arrays import BLOCK_CELLS, Floats, Indices, Mask
from dppflow.core.association.terms import Terms
from dppflow.core.finemap.tuning import PANEL_CELLS
from dppflow.core.linalg import orthonormal
from dppflow.routes.pairs.coding import Coding
from dppflow.routes.pairs.columns import fetch
from dppflow.routes.pairs.opening import Study


def spans(positions: ArrayLike, width: int) -> Indices:
    """The columns of things that have so many each."""
    return (np.asarray(positions, dtype=np.intp)[:, None] * width + np.arange(width)).ravel()


def width_of(terms: Terms) -> int:
    return max(map(terms.names.count, terms.tests))


@dataclass(frozen=True)
class Genotypes:
    """Some variants, in order, with their markers as they are stored."""

    variants: Indices
    stored: NDArray[Any]
    coding: Coding  # of the stored columns alone
    terms: Terms

    @property
    def width(self) -> int:
        return width_of(self.terms)

    @cached_property
    def markers(self) -> Indices:
        return np.unique(self.variants // len(self.terms.tests))

    def columns(self, positions: ArrayLike) -> Indices:
        return spans(positions, self.width)

    def take(self, variants: Indices) -> "Genotypes":
        count = len(self.terms.tests)
        wanted = variants if count == 1 else np.unique(variants // count)
        at = spans(self.markers.searchsorted(wanted), self.terms.width)
        return Genotypes(variants, self.stored.T[at].T, self.coding.take(at), self.terms)

    def raw(self, dtype: type = np.float64) -> NDArray[Any]:
        """The markers' columns as ``Terms`` has them: markers × columns × samples."""
        centred, coding = self.coding.centred(self.stored, slice(None), dtype), self.coding
        gaps = np.isnan(self.stored) if coding.missing is None else self.stored == coding.missing
        return np.stack([each.T for each in self.terms.columns(centred, coding.mean, gaps)], axis=1)

    def mixing(self, raw: NDArray[Any] | None = None) -> Floats:
        """Variants × raw columns × width. A term is taken less the terms before it."""
        names, (markers, terms) = self.terms.names, np.divmod(self.variants, len(self.terms.tests))
        mixing = np.zeros((len(markers), len(names), self.width))
        for term, name in enumerate(self.terms.tests):
            first, count, own = names.index(name), names.count(name), terms == term
            mixing[own, first : first + count, :count] = np.eye(count)
            if first and own.any():
                raw = self.raw() if raw is None else raw
                X = self._free(raw[np.unique(markers).searchsorted(markers[own]), : first + count])
                gram = (X @ X.transpose(0, 2, 1)).astype(float)
                inverse = np.linalg.pinv(gram[:, :first, :first], 1e-6, hermitian=True)
                mixing[own, :first, :count] = -inverse @ gram[:, :first, first:]
        return mixing

    def _free(self, rows: NDArray[Any]) -> NDArray[Any]:
        contexts = [] if self.terms.contexts is None else [self.terms.contexts]
        basis = orthonormal(np.column_stack([np.ones(rows.shape[-1]), *contexts])).astype(
            rows.dtype
        )
        return np.asarray(rows - rows @ basis @ basis.T)

    def design(self, dtype: type = np.float64) -> NDArray[Any]:
        """The variants' centred columns."""
        if len(self.terms.names) == self.terms.width == 1:
            return self.coding.centred(self.stored, slice(None), dtype)
        raw, markers = self.raw(dtype), self.variants // len(self.terms.tests)
        rows = (
            self.mixing(raw).transpose(0, 2, 1).astype(dtype)
            @ raw[np.unique(markers).searchsorted(markers)]
        )
        rows = rows.reshape(-1, raw.shape[-1])
        return np.asarray(rows - rows.mean(axis=1, keepdims=True)).T

    def in_parts(
        self, positions: Indices | None = None, dtype: type = np.float64
    ) -> Iterator[tuple[Indices, NDArray[Any]]]:
        """The design of some variants, or all, a few megabytes at a time."""
        positions = np.arange(len(self.variants)) if positions is None else positions
        step = max(BLOCK_CELLS // len(self.stored) // len(self.terms.names), 1)
        for start in range(0, len(positions), step):
            some = positions[start : start + step]
            yield some, self.take(self.variants[some]).design(dtype)


@dataclass(frozen=True)
class Variants:
    """All of a study's. Arrays have an entry for each."""

    study: Study
    terms: Terms

    @property
    def width(self) -> int:
        return width_of(self.terms)

    @property
    def plain(self) -> bool:
        """Whether each is just a column of X."""
        return len(self.terms.names) == self.terms.width == 1

    def of_columns(self, values: NDArray[Any]) -> NDArray[Any]:
        return values if self.plain else values[:: self.terms.width].repeat(len(self.terms.tests))

    def predictors(self, variants: ArrayLike) -> Indices:
        """Each one's first column in X."""
        return np.asarray(variants, dtype=np.intp) // len(self.terms.tests) * self.terms.width

    @cached_property
    def tested(self) -> Mask:
        return self.of_columns(
            self.study.tested.reshape(-1, self.terms.width).any(axis=1).repeat(self.terms.width)
        )

    @cached_property
    def count(self) -> int:
        """Of those that are tested."""
        return int(np.count_nonzero(self.tested))

    @cached_property
    def places(self) -> Indices:
        return self.of_columns(self.study.coordinates)

    @cached_property
    def chromosomes(self) -> Indices:
        """Numbers from 0 that variants in LD share."""
        study = self.study
        return self.of_columns((study.regions + 1) * (study.chromosomes.max() > 0))

    @cached_property
    def _order(self) -> Indices:
        tested = np.flatnonzero(self.tested)
        return tested[
            np.lexsort(
                (self.places[tested], self.chromosomes[tested], tested % len(self.terms.tests))
            )
        ]

    @cached_property
    def ranks(self) -> Indices:
        """Along the genome, among those that are tested."""
        ranks = np.zeros(len(self.tested), np.intp)
        ranks[self._order] = np.arange(self.count)
        return ranks

    def around(self, variants: ArrayLike, reach: int) -> Indices:
        """Variants × (2 reach + 1): their neighbours on their chromosomes."""
        variants = np.asarray(variants, dtype=np.intp)[:, None]
        near = self._order[
            (self.ranks[variants] + np.arange(-reach, reach + 1)).clip(0, self.count - 1)
        ]
        return np.where(self.chromosomes[near] == self.chromosomes[variants], near, variants)

    def fetch(self, variants: Indices, step: int = 1) -> Genotypes:
        """These, once each, in every ``step``th sample."""
        study, variants, terms = self.study, np.unique(variants).astype(np.intp), self.terms
        at = spans(np.unique(variants // len(terms.tests)), terms.width)
        stored = fetch(study.runner, "Fetching markers", study.problem.X, at, step)
        if terms.contexts is not None:
            terms = replace(terms, contexts=terms.contexts[::step])
        return Genotypes(variants, stored, study.coding.take(at), terms)

    def in_waves(self, lists: Sequence[Indices]) -> Iterator[tuple[range, Genotypes]]:
        """For runs of the lists, all their variants, as far as one pass may bring them."""
        n, start = self.study.problem.X.shape[0], 0
        while start < len(lists):
            wanted, stop, extra = set[int](), start, 0
            while stop < len(lists) and n * (len(wanted) + extra) * self.width < 32 * PANEL_CELLS:
                wanted.update(lists[stop].tolist())
                stop, extra = stop + 1, extra + 24  # a list comes with three vectors of floats
            yield range(start, stop), self.fetch(np.fromiter(wanted, np.intp))
            start = stop
