"""Which predictors have a cluster, allowing for the search over voxels and over predictors.

The P of an enhancement is the chance that one permuted predictor reaches it anywhere in the image,
times the effective number of predictors and the number of floors. That bounds the error of a search
of all the predictors, so it holds for whichever are tested, however they were chosen: the map's
leads first, and then those that best fit the means of parcels.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.clusters import neighbours
from dppflow.core.clusters.enhancement import FLOORS, Field
from dppflow.core.clusters.null import Statistic, Tail, effective_count
from dppflow.core.clusters.record import LEVEL, Singles
from dppflow.core.linalg import orthonormal, squares, without
from dppflow.routes.images import MOST_CELLS, Images, Predictors

_PROPOSED = 64  # predictors at each scale of parcels. With under four times that, all are tested.
_APART = 0.1  # the r² below which predictors are accepted in one step


@dataclass(frozen=True)
class Image:
    """One predictor's correlations with the voxels, given the others that have clusters."""

    r: Floats
    freedom: int
    effect: Floats


class Null:
    """The null of each floor, in the images less the effects of the predictors ``given``."""

    def __init__(self, search: "Search", given: Floats) -> None:
        images, self.field, self.shares = search.images, search.field, search.shares
        self.held, self.bands, self.weights = images.held, images.bands, images.design.weights
        terms = np.hstack([images.design.basis, given])
        self.basis = orthonormal(self.bands.kinship.rotate(terms)[self.bands.rows])
        self.freedom = len(self.basis) - self.basis.shape[1] - 1
        explained = np.square(self.basis.T.astype(np.float32) @ self.held).sum(axis=0)
        self.scale = _inverse_root(np.einsum("ij,ij->j", self.held, self.held), explained)
        self.tests = len(FLOORS) * search.n_effective
        self.tails = [
            Tail(self._statistic(floor), search.typical, LEVEL / self.tests, search.rng)
            for floor in FLOORS
        ]

    def _statistic(self, floor: float) -> Statistic:
        def largest(permuted: Floats, chosen: Indices) -> Floats:
            x = self.bands.coloured(permuted.T, self.shares[chosen]) * self.weights[:, None]
            x = unit_residuals(self.bands.reduced(x), self.basis)
            r = x.T.astype(np.float32) @ self.held
            r *= self.scale
            return self.field.largest(r, self.freedom, floor)

        return largest

    def p(self, enhanced: Floats, least: float) -> Floats:
        """The family-wise P, down to ``least``, of each column of floors × anything."""
        pairs = zip(self.tails, enhanced, strict=True)
        chances = [tail.chance(each, least / self.tests) for tail, each in pairs]
        return np.clip(np.min(chances, axis=0) * self.tests, least, 1.0)

    def decide(self, enhanced: Floats) -> tuple[Floats, Mask]:
        """P, and which are surely significant. If none is, the best gets more simulation."""
        sure = LEVEL / max(tail.margin for tail in self.tails)
        p = self.p(enhanced, sure / 2)
        if p.min() <= sure:
            return p, p <= sure
        for tail, each in zip(self.tails, enhanced, strict=True):
            tail.sharpen(each.max())
        p = self.p(enhanced, sure / 2)
        return p, p <= LEVEL


def unit_residuals(x: Floats, basis: Floats) -> Floats:
    residuals = without(basis, x)
    return residuals * _inverse_root(squares(x), squares(x - residuals))


def _inverse_root(whole: np.ndarray, explained: np.ndarray) -> np.ndarray:
    """Of what is left of a sum of squares; 0 if that is lost in single precision's rounding."""
    left = whole - explained
    return np.where(left > 1e-5 * whole, left, np.inf) ** -0.5


class Search:
    """Forward selection of the predictors that have a cluster, each given those before it."""

    def __init__(self, images: Images, X: Predictors, field: Field, seed: int) -> None:
        self.images, self.X, self.field = images, X, field
        self.rng = np.random.default_rng(seed)
        self.n_effective = effective_count(X.linkage, images.Y.shape[1], LEVEL)
        self.typical, self.shares = X.typical()
        self.kept: dict[int, Null] = {}  # with the null that each has passed
        self.given = np.empty((images.Y.shape[0], 0))  # their residuals
        self.explained = np.zeros(images.Y.shape[1], np.float32)  # the share of each voxel
        self.null = Null(self, self.given)

    @property
    def freedom(self) -> int:
        return self.images.design.freedom - len(self.kept)

    def select(self, candidates: Indices) -> None:
        residuals = self.X.residuals(candidates)
        while len(candidates) and self._has_room():
            largest = np.array([self._largest(each) for each in self.tested(residuals)]).T
            p, passed = self.null.decide(largest)
            if not passed.any():
                return
            order = np.lexsort((-largest[0], p))[: np.count_nonzero(p < 1)]
            directions = unit_residuals(residuals, orthonormal(self.given))
            taken: list[int] = []
            for at in order[passed[order]]:
                apart = np.square(directions[:, at] @ directions[:, taken]).sum() < _APART
                if apart and self._has_room():
                    taken.append(at)
                    self.kept[int(candidates[at])] = self.null
            self._add(residuals[:, taken])
            rest = order[~np.isin(order, taken)]
            candidates, residuals = candidates[rest], residuals[:, rest]

    def _has_room(self) -> bool:
        spare = len(self.images.held) - self.images.design.basis.shape[1]
        return len(self.kept) < spare // 2

    def _add(self, residuals: Floats) -> None:
        for scores in self._scores(orthonormal(unit_residuals(residuals, orthonormal(self.given)))):
            self.explained += np.square(scores)
        self.given = np.hstack([self.given, residuals / np.linalg.norm(residuals, axis=0)])

    def _scores(self, directions: Floats) -> Iterator[Singles]:
        step = max(MOST_CELLS // len(self.explained), 1)
        for start in range(0, directions.shape[1], step):
            yield from self.images.scores(directions[:, start : start + step])

    def tested(self, residuals: Floats, *, kept: bool = False) -> Iterator[Image]:
        """The images of new predictors given those kept, or of the ``kept`` given each other."""
        if kept:
            duals = np.linalg.pinv(self.given).T
            directions = duals / np.linalg.norm(duals, axis=0)
        else:
            directions = unit_residuals(residuals, orthonormal(self.given))
        lengths = np.einsum("ij,ij->j", directions, residuals)
        units = self.images.lengths / np.maximum(self.images.observed, 1e-12)
        for length, scores in zip(lengths, self._scores(directions), strict=True):
            scale = _inverse_root(np.ones(1), self.explained - kept * np.square(scores))
            yield Image(
                scores * scale, self.freedom - (not kept), scores * units / (length or np.inf)
            )

    def _largest(self, image: Image) -> list[float]:
        return [self.field.largest(image.r[None], image.freedom, floor)[0] for floor in FLOORS]

    def proposals(self) -> Indices:
        """All the other predictors if they are few, or else those that best fit a parcel's mean.

        The finest parcels cost about an eighth of XᵀY.
        """
        found, (n, m) = self.X.usable, self.images.Y.shape
        if len(found) > 4 * _PROPOSED:
            scales = neighbours.parcels(self.field.graph, min(m // 2, 2 * MOST_CELLS // n))
            basis = np.hstack([self.images.design.basis, orthonormal(self.given)])
            found = self.X.screen(scales, basis, _PROPOSED) if scales else found[:0]
        return np.setdiff1d(found, list(self.kept))
