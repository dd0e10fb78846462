"""Passes over X that keep the few pairs of a variant and a trait with a large score."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices
from dppflow.core.association.products import Traits, exceeding, products
from dppflow.core.finemap.ld import block_squares, orthonormalised
from dppflow.core.finemap.tails import on_one_degree, skew_inflation, skewness
from dppflow.core.finemap.tuning import CIS, HIT, SKETCH
from dppflow.core.linalg import squares
from dppflow.core.mixed.common import CommonNoise, Whitening
from dppflow.routes.pairs.coding import Coding
from dppflow.routes.pairs.columns import UNPLACED, joined
from dppflow.routes.pairs.residuals import Panel
from dppflow.routes.pairs.variants import Genotypes, Variants
from dppflow.runners.totals import Parts, Rows

LEVELS = np.arange(3.0, 8.5, 0.5)  # of |z|, beyond which pairs are counted
_FEW = 256  # traits, among which half of the markers have no |z| beyond HIT


@dataclass(frozen=True)
class Hits:
    variants: Indices
    traits: Indices
    squares: Floats  # z², tamed for skew; for several columns, the z² that is as rare

    def take(self, kept: NDArray[Any] | slice) -> "Hits":
        return Hits(self.variants[kept], self.traits[kept], self.squares[kept])

    @classmethod
    def joined(cls, parts: list["Hits"]) -> "Hits":
        parts = [cls(np.arange(0), np.arange(0), np.zeros(0)), *parts]
        return cls(*(np.concatenate([vars(a)[name] for a in parts]) for name in vars(parts[0])))

    def near_best(self, cells: Indices, margin: float) -> "Hits":
        """Those within a margin of the best that has the same number in ``cells``."""
        cells = np.unique(cells, return_inverse=True)[1]
        best = np.zeros(cells.max(initial=-1) + 1)
        np.maximum.at(best, cells, self.squares)
        return self.take(self.squares >= best[cells] - margin)


@dataclass(frozen=True)
class Tally:
    """What a screen of all the responses keeps of each variant."""

    excess: Floats  # Σ max(z² − HIT², 0) over the responses
    largest: Floats  # z²
    counts: Floats  # of the pairs beyond each of LEVELS

    def __add__(self, other: "Tally") -> "Tally":
        largest = np.maximum(self.largest, other.largest)
        return Tally(self.excess + other.excess, largest, self.counts + other.counts)


@dataclass(frozen=True)
class _Markers:
    coding: Coding
    sizes: Floats  # the norms of the whitened doses; infinite for those that are not tested
    skews: Floats
    places: Indices
    chromosomes: Indices


@dataclass(frozen=True)
class _Side:
    traits: Traits
    skews: Floats
    places: Indices
    least: tuple[float, float]  # z² anywhere, and in cis
    margin: float  # below a trait's best on a chromosome, beyond which hits may be left out


class Screen:
    """The variants, measured once. Screens only propose, so their scores are approximate."""

    def __init__(self, variants: Variants, whitening: Whitening) -> None:
        self.variants, study = variants, variants.study
        self.runner, self.X = study.runner, study.problem.X
        n, p = self.X.shape
        if not variants.plain:
            sizes, skews = np.ones(len(variants.tested)), np.zeros(len(variants.tested))
        elif min(n, p) <= SKETCH:
            job = map(self.runner.share, (study.coding, whitening))
            found = self.runner.sweep_columns("Measuring markers", self.X.values, _measure, *job)
            sizes, skews = found["sizes"].joined(), found["skews"].joined()
        else:  # among so many samples, whitening changes all markers alike
            some = variants.fetch(np.flatnonzero(variants.tested)[:: variants.count // 32 + 1])
            ratios = np.sqrt(squares(whitening(some.design(np.float32)))) / study.sd[some.variants]
            sizes, f = np.median(ratios) * study.sd, np.nan_to_num(study.frequency, nan=0.5)
            skews = (1 - 2 * f) / np.sqrt(np.maximum(2 * f * (1 - f), 1 / n))
        sizes = np.where(variants.tested & (sizes > 0), sizes, np.inf)
        where = variants.places, variants.chromosomes
        self._markers = _Markers(study.coding, sizes, skews / np.sqrt(n), *where)
        self._handle = self.runner.share(self._markers)

    def responses(
        self, panel: Panel, noise: CommonNoise, least: tuple[float, float], margin: float = np.inf
    ) -> tuple[Hits, Tally]:
        """The pairs whose z² reaches ``least``, anywhere or in cis."""
        places = self.variants.study.response_coordinates[panel.responses]
        hits, tally = self._run(panel.values.T, noise, panel.skews, places, least, margin)
        return replace(hits, traits=panel.responses[hits.traits]), tally

    def traits(self, white: Floats, noise: CommonNoise, least: float) -> Hits:
        """Of whitened traits with variance one."""
        skews = skewness(np.ascontiguousarray(noise.whitening.undo(white).T))
        places = np.full(len(skews), 2 * UNPLACED)
        return self._run(white, noise, skews, places, (least, least), np.inf)[0]

    def _run(self, white: NDArray[Any], noise: CommonNoise, *details: Any) -> tuple[Hits, Tally]:
        runner, variants, whitening = self.runner, self.variants, noise.whitening
        if variants.plain:
            side = runner.share(_Side(Traits(whitening.back(white)), *details))
            found = joined(
                runner.sweep_columns(
                    "Screening", self.X.values, _doses, self._handle, side, wide=True
                )
            )
        else:  # a marker's columns must come together, which a sweep does not promise
            job = (
                self._handle,
                runner.share(_Side(Traits(white), *details)),
                runner.share(whitening),
            )
            step = max(2**20 // len(white) // variants.width, 8)
            lists = np.split(every := np.arange(len(variants.tested)), every[step::step])
            parts = [
                part
                for wave, held in variants.in_waves(lists)
                for part in runner.map(
                    "Screening", _blocks, [(held.take(lists[at]), *job) for at in wave]
                )
            ]
            found = {key: np.concatenate([each[key] for each in parts]) for key in parts[0]}
        hits = Hits(found["variants"], found["traits"], found["squares"])
        return hits, Tally(found["excess"], found["largest"], found["counts"].sum(axis=0))

    def permuted(
        self, panel: Panel, noise: CommonNoise, rng: np.random.Generator
    ) -> tuple[Floats, int]:
        """How many pairs pass each of ``LEVELS``, of how many, when samples are permuted."""
        tested, n = np.flatnonzero(self.variants.tested), panel.values.shape[1]
        count = max(min(2**20 // n, 2**24 // len(panel.values)), 16)
        some, rows = self.variants.fetch(tested[:: len(tested) // count + 1]), rng.permutation(n)
        nowhere = np.full(len(panel.skews), 2 * UNPLACED)
        side = _Side(Traits(panel.values.T), panel.skews, nowhere, (np.inf, np.inf), np.inf)
        found = _blocks(
            replace(some, stored=some.stored[rows]), self._markers, side, noise.whitening
        )
        return found["counts"][0], len(some.variants) * max(int(np.count_nonzero(panel.gains)), 1)


def _measure(block: NDArray[Any], columns: slice, coding: Coding, whitening: Whitening) -> Parts:
    centred = coding.centred(block, columns, np.float32)
    yield "sizes", Rows([np.sqrt(squares(whitening(centred)), dtype=float)])
    yield "skews", Rows([skewness(np.ascontiguousarray(centred.T))])


def _doses(block: NDArray[Any], columns: slice, markers: _Markers, side: _Side) -> Parts:
    sizes, coding, variants = (
        markers.sizes[columns],
        markers.coding,
        np.arange(columns.start, columns.stop),
    )
    job = block, coding.missing, coding.mean[columns], side.traits
    bars = np.sqrt(np.minimum(side.least, HIT**2 if np.isfinite(side.margin) else np.inf))
    surveyed = np.isfinite(side.margin) and len(side.places) < _FEW
    if bars[0] < HIT - 0.5 or surveyed:  # many would pass, or none of a marker's, for its tally
        found = _dense(products(*job) / sizes[:, None], variants, markers, side)
    else:
        ordered = np.sort(markers.places[columns])
        near = ordered.searchsorted(side.places + CIS, "right") > ordered.searchsorted(
            side.places - CIS
        )
        row, trait, z = exceeding(*job, np.outer(sizes, bars), near.astype(np.intp))
        found = _tallied(row, trait, z / sizes[row], np.zeros(len(sizes)), variants, markers, side)
    for name, values in found.items():
        yield name, Rows([values])


def _blocks(
    held: Genotypes, markers: _Markers, side: _Side, whitening: Whitening
) -> dict[str, Any]:
    X = held.design(np.float32)
    white, sizes = orthonormalised(whitening(X), held.width, squares(X))
    z = white.T @ side.traits.values
    if held.width > 1:
        ranks = np.maximum(sizes.any(axis=2).sum(axis=1), 1)[:, None]
        z = np.sqrt(on_one_degree(block_squares(z, held.width), ranks))
    return _dense(z * np.isfinite(markers.sizes[held.variants, None]), held.variants, markers, side)


def _dense(z: NDArray[Any], variants: Indices, markers: _Markers, side: _Side) -> dict[str, Any]:
    row, trait = np.nonzero(z * z >= max(min(*side.least, HIT**2), 1e-12))
    largest = np.square(z).max(axis=1, initial=0.0).astype(float)
    return _tallied(row, trait, z[row, trait].astype(float), largest, variants, markers, side)


def _tallied(
    row: Indices,
    trait: Indices,
    z: Floats,
    largest: Floats,
    variants: Indices,
    markers: _Markers,
    side: _Side,
) -> dict[str, Any]:
    own = variants[row]
    square = z * z / skew_inflation(z * markers.skews[own] * side.skews[trait])
    largest[row] = 0.0
    np.maximum.at(largest, row, square)
    near = np.abs(markers.places[own] - side.places[trait]) <= CIS
    hits = Hits(own, trait, square).take(square >= np.where(near, *side.least[::-1]))
    if np.isfinite(side.margin):
        hits = hits.near_best(hits.traits * 2**20 + markers.chromosomes[hits.variants], side.margin)
    counts = np.count_nonzero(square[square >= HIT**2, None] >= LEVELS**2, axis=0)
    excess = np.bincount(row, np.maximum(square - HIT**2, 0.0), len(variants)).astype(float)
    return vars(hits) | {"largest": largest, "excess": excess, "counts": counts[None].astype(float)}
