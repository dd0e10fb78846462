"""X as a map sees it: read once for its moments and kinship, then screened and fetched."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.columns import Cleaner, check_finite
from dppflow.core.folds import Fold
from dppflow.core.loci.noise import FEWEST_CARRIERS, Design, carriers
from dppflow.core.loci.scan import Hits, Side, screen
from dppflow.io.table import Table
from dppflow.routes.pairs.columns import Samples, fetch, joined
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Parts, Rows

_EXPLAINED = 1e-4  # in single precision, a marker with less left by the design is not tested
# A marker's share of a polygenic background goes as this power of 2 f (1 − f), which is its share
# of carriers in any units (Speed and others 2017, over 42 human traits).
_FREQUENCY_POWER = 0.75


@dataclass(frozen=True)
class Coding:
    """Turns stored markers into centred ones. A missing genotype gets the mean."""

    samples: Samples
    missing: int | None
    mean: Floats
    weight: Floats  # one over the standard deviation; zero if the covariates explain the marker
    coordinates: Indices

    def centred(self, block: NDArray[Any], columns: Indices | slice) -> Floats:
        values = self.samples.read(block, self.missing)
        values -= self.mean[columns]
        values *= self.weight[columns] > 0
        return np.nan_to_num(values, copy=False)

    def standardised(self, block: NDArray[Any], columns: Indices | slice) -> NDArray[np.float32]:
        """With markers in rows, in single precision."""
        weight = self.weight[columns, None]
        if self.samples.individuals is not None or block.dtype.itemsize > 2:
            return (self.centred(block, columns).T * weight).astype(np.float32)
        values = block.T.astype(np.float32)  # genotypes need no detour through double precision
        values -= self.mean[columns, None].astype(np.float32)
        values *= weight.astype(np.float32)
        if self.missing is not None:
            values[self.missing == block.T] = 0.0
        return np.nan_to_num(values, copy=False) if block.dtype.kind == "f" else values

    def side(self, block: NDArray[Any], columns: Indices | slice, design: Design) -> Side:
        """Ready for traits that are orthogonal to the design, which is therefore left in."""
        values, whitening = self.standardised(block, columns), design.whitening
        values *= whitening.scale.astype(np.float32)
        if whitening.matrix is not None:
            values = values @ whitening.matrix.astype(np.float32)
        whole = np.einsum("ij,ij->i", values, values)
        left = whole - np.square(values @ design.whitened.astype(np.float32)).sum(axis=1)
        values *= np.where(left > _EXPLAINED * whole, left, np.inf)[:, None] ** -0.5
        return Side(values, self.coordinates[columns])


class Markers:
    """The predictors, which need not be genotypes."""

    def __init__(
        self,
        runner: Runner,
        X: Table,
        samples: Samples,
        fold: Fold,
        coordinates: Indices,
        *,
        kinship: bool,
    ) -> None:
        self.runner, self.table = runner, X
        cleaner = runner.share(Cleaner("X", fold, None))
        job = (samples, X.missing, cleaner, kinship)
        found = joined(runner.sweep_columns("Reading X", X.values, _survey_block, *job))
        self.coding = Coding(samples, X.missing, found["mean"], found["weight"], coordinates)
        self.handle = runner.share(self.coding)
        self.terms: Floats = fold.to_basis @ found["coefficients"].T  # Z's, for each marker
        self.n_missing: Indices = found["missing"]
        self.shares: Floats = found["shares"]  # of the kinship, up to a factor
        self.common: Mask = self.shares > 0  # carried by enough samples to be a shared locus
        self.count = int(np.count_nonzero(self.coding.weight))
        self.products: Floats | None = found.get("products")  # Σ share x xᵀ

    def stored(self, markers: Indices) -> NDArray[Any]:
        return fetch(self.runner, "Fetching markers", self.table, markers)

    def centred(self, markers: Indices) -> Floats:
        return self.coding.centred(self.stored(markers), markers)

    def products_of(self, chosen: Mask) -> Floats:
        """The part of ``products`` that comes from these markers."""
        only = chosen & self.common
        job = (self.handle, self.runner.share(only * self.shares))
        return self.runner.sweep_columns("Kinship", self.table.values, _products, *job, only=only)[
            "products"
        ]

    def screen(self, design: Design, traits: Side, limit: int, bonus: float = 0.0) -> Hits:
        """For each trait, about ``limit`` markers that fit it best, near ones by ``bonus`` more."""
        floor = float(chdtri(1, min(limit / max(self.count, 1), 1.0)))
        job = [self.runner.share(each) for each in (design, traits)]
        found = joined(
            self.runner.sweep_columns(
                "Screening markers",
                self.table.values,
                _screen,
                self.handle,
                *job,
                floor,
                bonus,
                limit,
            )
        )
        return Hits.best(found["trait"], found["marker"], found["score"], limit)

    def side(self, design: Design, markers: Indices) -> Side:
        return self.coding.side(self.stored(markers), markers, design)


def _survey_block(
    block: NDArray[Any],
    columns: slice,
    samples: Samples,
    missing: int | None,
    cleaner: Cleaner,
    kinship: bool,
) -> Parts:
    numbers = np.arange(columns.start, columns.stop)
    if block.dtype.kind == "f":
        check_finite(block, 0, numbers, "X")
    values = samples.read(block, missing)
    clean = cleaner(values, numbers)
    values -= clean.mean
    values[:, clean.incomplete] = np.nan_to_num(values[:, clean.incomplete])
    squares = np.einsum("ij,ij->j", values, values)
    weight = np.sqrt(len(values) / np.where(clean.squares > 0, squares, np.inf))
    values *= weight
    count = carriers(values)
    common = count >= min(FEWEST_CARRIERS, len(values) / 5)
    shares = common * (count / len(values)) ** _FREQUENCY_POWER
    for name, each in (("mean", clean.mean), ("weight", weight), ("shares", shares)):
        yield name, Rows([each])
    yield "coefficients", Rows([clean.coefficients.T])
    yield "missing", Rows([clean.n_missing])
    if kinship:
        values *= np.sqrt(shares)
        yield "products", values @ values.T


def _products(block: NDArray[Any], columns: slice, coding: Coding, shares: Floats) -> Parts:
    numbers = np.flatnonzero(shares[columns])
    values = coding.centred(block[:, numbers], numbers + columns.start)
    values *= coding.weight[columns][numbers] * np.sqrt(shares[columns][numbers])
    yield "products", values @ values.T


def _screen(
    block: NDArray[Any],
    columns: slice,
    coding: Coding,
    design: Design,
    traits: Side,
    floor: float,
    bonus: float,
    limit: int,
) -> Parts:
    hits = screen(coding.side(block, columns, design), traits, design.freedom, floor, bonus, limit)
    yield "trait", Rows([hits.trait])
    yield "marker", Rows([hits.marker + columns.start])
    yield "score", Rows([hits.score])
