"""A study's kinships: from its markers, less those under test, and from its groups."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices, as_floats, observed_mean
from dppflow.core.columns import check_finite
from dppflow.core.linalg import orthonormal, squares, without
from dppflow.core.mixed.kinship import Kinship
from dppflow.core.mixed.null import ROUNDING
from dppflow.core.mixed.relatedness import (
    families,
    learn_shares,
    membership,
    mixed,
    resemble_beyond,
)
from dppflow.io.table import Table
from dppflow.routes.pairs.coding import Coding
from dppflow.routes.pairs.columns import fetch
from dppflow.routes.pairs.moments import products_by_part
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Parts

KEPT_BYTES = 2**30  # of n × n matrices that are remembered
_MOST_PARTS = 40  # dogs have 39 chromosomes; more are scaffolds, and are left out in batches
_SEGMENTS = 10  # without chromosomes. Seven tenths of the markers then make each kinship.
_RESPONSES = 128  # from which the shares of groups and markers are learnt


@dataclass(frozen=True)
class Division:
    """The genome in parts, each of which is tested with the kinship of the rest.

    LOCO (Yang and others 2014): a kinship that held the tested markers would absorb their QTL.
    """

    parts: Indices  # of each marker; −1 if its chromosome alone is unknown
    segments: bool  # the parts are runs of columns, in LD with their neighbours, which also go

    @classmethod
    def of(cls, chromosomes: Indices, coordinates: Indices, width: int) -> "Division":
        """Every ``width`` columns are one marker."""
        sizes = np.bincount(chromosomes[chromosomes >= 0])
        if len(sizes) < 2:
            ranks = np.argsort(np.argsort(coordinates[::width], kind="stable"))
            return cls(np.repeat(ranks * min(_SEGMENTS, len(ranks)) // len(ranks), width), True)
        if len(sizes) <= _MOST_PARTS:
            return cls(chromosomes, False)
        batches = (np.cumsum(sizes) - sizes) * _MOST_PARTS // sizes.sum()
        return cls(np.where(chromosomes >= 0, batches[chromosomes], -1), False)

    def left_with(self, part: int) -> Sequence[int]:
        return range(max(part - 1, 0), part + 2) if self.segments else [part]


@dataclass
class Products:
    """Σ x xᵀ over standardised markers. A part that was not kept is read again."""

    runner: Runner
    X: Table
    coding: Coding
    weights: Floats  # one over the standard deviation, or zero
    division: Division
    kept: dict[int, NDArray[np.float32]]
    whole: Floats

    def rest(self, part: int) -> Floats | None:
        """Of the markers that remain when a part is tested, if any do."""
        gone = np.isin(self.division.parts, self.division.left_with(part))
        if not self.weights[~gone].any():
            return None
        if not self.kept:
            return self.whole - sum_products(self.runner, self.X, self.coding, self.weights * gone)
        return self.whole - sum(self.kept.get(each, 0) for each in self.division.left_with(part))


def sum_products(runner: Runner, X: Table, coding: Coding, weights: Floats) -> Floats:
    job = (runner.share(coding), runner.share(weights))
    found = runner.sweep_columns("Kinship", X.values, _products, *job, only=weights > 0)
    return found[0].astype(float) if found else np.zeros((X.shape[0],) * 2)


def _products(block: NDArray[Any], columns: slice, coding: Coding, weights: Floats) -> Parts:
    centred = coding.centred(block, columns, np.float32)
    yield from products_by_part(centred, weights[columns], np.zeros(block.shape[1], dtype=np.intp))


@dataclass
class Kinships:
    """The mix of the markers' products, if any, with matrices that no part changes."""

    n: int
    products: Products | None
    fixed: list[Any]
    shares: list[float]  # of the products, and then of the others
    _made: dict[int | None, Kinship] = field(default_factory=dict)

    @property
    def dense(self) -> bool:
        return self.products is not None or self().vectors.dense

    def __call__(self, left_out: int | None = None) -> Kinship:
        if self.products is None or (left_out is not None and left_out < 0):
            left_out = None
        if left_out not in self._made:
            if 8 * self.n**2 * len(self._made) > KEPT_BYTES:
                self._made.popitem()  # the latest, so that a cycle still meets the earlier ones
            self._made[left_out] = self._make(left_out)
        return self._made[left_out]

    def _make(self, left_out: int | None) -> Kinship:
        sources = self.fixed
        if self.products is not None:
            own = self.products.whole if left_out is None else self.products.rest(left_out)
            sources = sources if own is None else [own, *sources]
        if not sources:
            return Kinship.identity(self.n)
        return Kinship.of(mixed(sources, self.shares[-len(sources) :]))


def with_families(kinships: Kinships, Y: Table, Z: Floats) -> Kinships:
    """Close relatives are a further random effect, where the responses show that they need one."""
    products = kinships.products
    if products is None or kinships.fixed:
        return kinships
    if (labels := families(products.whole)) is None:
        return kinships
    responses = typical_responses(products.runner, Y, Z)
    if not resemble_beyond(kinships(), products.whole, labels, responses, Z):
        return kinships
    shares = learn_shares([products.whole, fixed := membership(labels)], responses, Z)
    return Kinships(kinships.n, products, [fixed], shares)


def typical_responses(runner: Runner, Y: Table, Z: Floats) -> Floats:
    """A few runs of responses, less Z. Missing values are at their mean."""
    m = Y.shape[1]
    starts = np.linspace(0, max(m - _RESPONSES // 8, 0), 8).astype(int)
    columns = np.unique(np.minimum(starts[:, None] + np.arange(_RESPONSES // 8), m - 1))
    values = as_floats(fetch(runner, "Reading Y", Y, columns), Y.missing)
    check_finite(values, 0, columns, "Y")
    gaps, basis = np.isnan(values), orthonormal(Z)
    centred = np.where(gaps, 0.0, values - observed_mean(values))
    left = without(basis, centred)
    return (left * ~gaps)[:, squares(left) > ROUNDING * squares(centred)]
