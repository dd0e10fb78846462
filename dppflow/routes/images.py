"""Images and predictors as the search for clusters sees them: whitened, and free of covariates."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dppflow.core.arrays import Floats, Indices, as_floats, observed_mean
from dppflow.core.clusters import neighbours
from dppflow.core.clusters.enhancement import FLOORS, Field
from dppflow.core.clusters.null import can_reach, effective_count
from dppflow.core.clusters.record import LEVEL, Singles
from dppflow.core.clusters.samples import COMPARED, Bands, Design, sample_weights
from dppflow.core.linalg import squares, without
from dppflow.io.space import Space
from dppflow.routes.pairs.kinships import typical_responses
from dppflow.routes.pairs.opening import Study
from dppflow.runners.totals import Parts, Rows

MOST_CELLS = 2**25  # of a batch of images: 128 MB
_NULL_SAMPLES = 1000  # the null needs only the images' covariance, which so many give to 3%
_TYPICAL = 128  # predictors whose values the null permutes
_WINDOW = 128  # earlier predictors among which the most alike is sought
_STRETCH = 16  # neighbouring predictors, of which only the best is proposed at each scale


def field_of(space: Space) -> tuple[Field, Floats]:
    """The neighbours, and each column's volume or area. Without a mesh, no vertices touch."""
    extents = np.full(len(space.voxels), abs(np.linalg.det(space.affine[:3, :3])))
    first, on_surface = space.starts[len(space.surfaces)], space.on_surface
    edges = neighbours.grid_edges(space.shape, space.voxels[~on_surface] - first) + first
    if space.mesh is not None:
        edges = np.vstack([edges, neighbours.mesh_edges(space.mesh.faces)])
        extents[on_surface] = space.mesh.areas[space.voxels[on_surface]]
    graph = neighbours.adjacency(edges, space.voxels)
    if space.has_volume or space.mesh is None:  # vertices are then counted as voxels are
        return Field(graph, np.ones(len(extents)), 0.5), extents
    return Field(graph, extents / extents.mean(), 1.0), extents


class Images:
    """Y, whitened at its typical heritability, and with a weight for each sample.

    The kinship lacks the genome's ``part``, whose markers then show how any marker follows it.
    ``held`` has the residual images along the eigenvectors ``bands.rows``: all, unless n is large.
    """

    def __init__(self, study: Study) -> None:
        self.runner, self.Y = study.runner, study.problem.Y
        parts, counts = np.unique(study.left_out[study.tested], return_counts=True)
        self.part = int(parts[np.argmax(counts)])
        kinship, (n, m) = study.kinship(self.part), self.Y.shape
        heritability = 0.0
        if not kinship.trivial and (some := typical_responses(self.runner, self.Y, study.Z)).size:
            each = kinship.heritabilities(kinship.rotate(some), kinship.rotate(study.Z))
            heritability = float(each.mean())
        self.plain = Design.of(kinship, heritability, np.ones(n), study.Z)
        found = self._sweep("Weighing images", _spread, self.runner.share(self.plain))
        weights = sample_weights(self.plain.basis, **found)
        self.design = Design.of(kinship, heritability, weights, study.Z)
        self._handle = self.runner.share(self.design)
        count = int(np.clip(self.runner.here().memory / (32 * m), 100, _NULL_SAMPLES))
        self.bands = Bands.of(kinship, count + 2 * study.Z.shape[1])
        found = self._sweep("Reading images", _survey, self._handle, self.bands.rows)
        self.held: Singles = found.pop("held").joined().T
        self.mean, self.lengths, self.observed = (
            found[key].joined() for key in ("mean", "lengths", "observed")
        )

    def _sweep(self, label: str, step: Callable[..., Parts], *args: Any) -> dict[str, Any]:
        return self.runner.sweep_columns(label, self.Y.values, step, self.Y.missing, *args)

    def scores(self, directions: Floats) -> Singles:
        """Directions × voxels: the products with the residual images, whose lengths are 1."""
        if len(self.held) == len(directions):
            return self.design.kinship.rotate(directions).T.astype(np.float32) @ self.held
        job = (self._handle, self.runner.share(directions))
        return self._sweep("Testing clusters", _scores, *job)["scores"].joined().T

    def parcel_sums(self, members: sparse.csc_array) -> Singles:
        """Samples × parcels."""
        job = (self._handle, self.runner.share(members))
        return self._sweep("Adding up parcels", _parcel_sums, *job)["sums"].T


def _spread(block: NDArray[Any], columns: slice, missing: int | None, design: Design) -> Parts:
    values, lengths = design.residuals(block, missing)
    yield "sums", squares(values.T)
    yield "seen", np.count_nonzero(~np.isnan(as_floats(block[:, lengths > 0], missing)), axis=1)
    yield "products", values[:COMPARED] @ values[:COMPARED].T


def _survey(
    block: NDArray[Any], columns: slice, missing: int | None, design: Design, rows: Indices
) -> Parts:
    raw = as_floats(block, missing)
    yield "mean", Rows([observed_mean(raw).astype(np.float32)])
    yield "observed", Rows([1 - np.isnan(raw).mean(axis=0)])
    values, lengths = design.residuals(block, missing)
    yield "lengths", Rows([lengths])
    yield "held", Rows([design.kinship.rotate(values.astype(np.float32))[rows].T])


def _scores(
    block: NDArray[Any], columns: slice, missing: int | None, design: Design, directions: Floats
) -> Parts:
    yield "scores", Rows([(design.residuals(block, missing)[0].T @ directions).astype(np.float32)])


def _parcel_sums(
    block: NDArray[Any], columns: slice, missing: int | None, design: Design, members: Any
) -> Parts:
    yield "sums", members[:, columns] @ design.residuals(block, missing)[0].T.astype(np.float32)


class Predictors:
    """X, read once for each predictor's carriers, kurtosis and linkage with those before it."""

    def __init__(self, study: Study, images: Images) -> None:
        self.study, self.images, self.design = study, images, images.design
        self.runner, self.X = study.runner, study.problem.X
        job = (self.X.missing, self.runner.share(images.plain))
        found = self.runner.sweep_columns("Linking predictors", self.X.values, _shapes, *job)
        self._kurtosis = found["kurtosis"].joined()
        varies, linkage = study.tested & (self._kurtosis > 0), found["linkage"].joined()
        self.usable = np.flatnonzero(varies)
        if len(self.usable):
            tests = len(FLOORS) * effective_count(linkage[varies], images.Y.shape[1], LEVEL)
            common = can_reach(found["carriers"].joined(), len(study.Z), LEVEL / tests)
            self.usable = np.flatnonzero(varies & common)
        self.linkage: Floats = linkage[self.usable]

    def residuals(self, columns: Indices) -> Floats:
        """Samples × columns, in the units of X."""
        values, lengths = self.design.residuals(self.study.centred(columns), None)
        return values * lengths

    def typical(self) -> tuple[Floats, Floats]:
        """Some predictors in rows, each with the heaviest tails of those that it stands for: their
        sorted values, and how much of each lies in each band of the kinship."""

        def chosen(columns: Indices) -> Floats:
            order = columns[np.argsort(self._kurtosis[columns], kind="stable")]
            last = [each[-1] for each in np.array_split(order, min(_TYPICAL, len(order)))]
            return self.images.plain.residuals(self.study.centred(np.array(last)), None)[0]

        values, bands = chosen(self.usable), self.images.bands
        apart = self.usable[self.study.left_out[self.usable] == self.images.part]
        if 0 < len(apart) < len(self.usable):  # the others are in the kinship, and would follow it
            shares = np.tile(bands.shares(chosen(apart)).mean(axis=0), (values.shape[1], 1))
        else:
            shares = bands.shares(values)
        return np.sort(values.T), shares

    def screen(self, scales: list[sparse.csr_array], basis: Floats, count: int) -> Indices:
        """At each scale, the ``count`` predictors that best fit a parcel, beyond ``basis``."""
        parcels: Any = self.images.parcel_sums(sparse.vstack(scales, format="csc"))
        starts = np.cumsum([0, *(each.shape[0] for each in scales[:-1])])
        parcels = without(basis.astype(np.float32), parcels)
        parcels /= np.maximum(np.linalg.norm(parcels, axis=0), 1e-2)
        job = [self.runner.share(each) for each in (replace(self.design, basis=basis), parcels)]
        found = self.runner.sweep_columns(
            "Screening parcels", self.X.values, _screen, self.X.missing, *job, starts
        )
        chosen = []
        for fits in found["fits"].joined()[self.usable].T:
            order = self.usable[np.argsort(-fits, kind="stable")]
            chosen.append(
                order[np.sort(np.unique(order // _STRETCH, return_index=True)[1])[:count]]
            )
        return np.unique(np.concatenate(chosen))


def _shapes(block: NDArray[Any], columns: slice, missing: int | None, design: Design) -> Parts:
    values = design.residuals(block, missing)[0].astype(np.float32)
    raw = as_floats(block, missing)
    ends = (np.count_nonzero(end.reduce(raw, axis=0) == raw, axis=0) for end in (np.fmin, np.fmax))
    yield "carriers", Rows([np.count_nonzero(~np.isnan(raw), axis=0) - np.maximum(*ends)])
    yield "kurtosis", Rows([np.square(np.square(values)).sum(axis=0)])
    for start in range(0, values.shape[1], _WINDOW):
        first, stop = max(start - _WINDOW, 0), start + _WINDOW
        r = values[:, start:stop].T @ values[:, first:stop]
        yield "linkage", Rows([np.abs(np.tril(r, start - first - 1)).max(axis=1).astype(float)])


def _screen(
    block: NDArray[Any],
    columns: slice,
    missing: int | None,
    design: Design,
    parcels: Singles,
    scales: Indices,
) -> Parts:
    values = design.residuals(block, missing)[0].T.astype(np.float32)
    for start in range(0, len(values), 256):
        r = values[start : start + 256] @ parcels
        yield "fits", Rows([np.maximum.reduceat(np.abs(r, out=r), scales, axis=1)])
