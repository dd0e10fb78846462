"""From a map's leads to the table of clusters and the images that a model keeps."""

from itertools import chain
from typing import Any

import numpy as np

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.clusters import neighbours
from dppflow.core.clusters.enhancement import FLOORS, Field, z_scores
from dppflow.core.clusters.record import LEVEL, UNLISTED, Clusters, Maps, Regions
from dppflow.core.linalg import unit
from dppflow.methods.clusters.search import Image, Null, Search
from dppflow.routes.images import Images, Predictors, field_of
from dppflow.routes.pairs.opening import Study

_SMALLEST_P = 1e-4  # as 10,000 permutations give
_TAGS = 0.5  # the r² from which a predictor stands for a locus
_LEAST_FREEDOM = 3
_KEPT_CELLS = 2**23  # of the predictors' images: 100 MB for their effects, z and clusters


def find_clusters(study: Study, leads: Indices, seed: int) -> Clusters | None:
    """The clusters of the loci that ``leads`` lead, and of any other predictor that has one.

    None where Y is no image, or nothing can be tested.
    """
    space = study.problem.Y.space
    if space is None or study.problem.X.founders:
        return None
    field, extents = field_of(space)
    images = Images(study)
    predictors = Predictors(study, images)
    if not len(predictors.usable) or images.design.freedom <= _LEAST_FREEDOM:
        return None
    search = Search(images, predictors, field, seed)
    search.select(tested := np.intersect1d(leads, predictors.usable))
    proposals = search.proposals()
    search.select(proposals)
    if search.kept and len(search.kept) < len(predictors.usable):
        search.null = Null(search, search.given)  # their effects had widened it
        for candidates in (tested, proposals):
            search.select(np.setdiff1d(candidates, list(search.kept)))
    return Clusters(*_report(search, leads, extents), images.mean, search.n_effective)


def _report(search: Search, leads: Indices, extents: Floats) -> tuple[Regions, Maps]:
    """The significant clusters, and the best one of each locus that has none."""
    kept, m = np.array(list(search.kept), dtype=np.intp), len(extents)
    locus = _loci(search, leads, kept)
    covered = {locus[each] for each in kept}
    tested = leads[np.isin(leads, search.X.usable)]
    others = np.array([a for a in dict.fromkeys(tested) if locus[a] not in covered], dtype=np.intp)
    images = chain(
        search.tested(search.X.residuals(kept), kept=True),
        search.tested(search.X.residuals(others)),
    )
    rows, maps = {}, dict[int, tuple[Floats, Floats, Indices]]()
    for column, image in zip([*kept.tolist(), *others.tolist()], images, strict=True):
        own, numbers = _cut(search.field, search.kept.get(column, search.null), image, extents)
        if len(own["peak"]) and (numbers.any() or locus[column] != UNLISTED):
            rows[column] = own
            if len(maps) * m < _KEPT_CELLS:
                maps[column] = image.effect, z_scores(image.r, image.freedom), numbers
    order = sorted(rows, key=lambda each: (locus[each] == UNLISTED, locus[each]))
    counts = np.array([len(rows[each]["peak"]) for each in order], dtype=np.intp)
    whole, real = np.empty(0, np.intp), np.empty(0)
    empty: dict[str, Any] = {
        "size": whole,
        "extent": real,
        "p_fwe": real,
        "peak": whole,
        "z": real,
        "effect": real,
    }
    regions = Regions(
        np.repeat([locus[each] for each in order], counts).astype(np.intp),
        np.repeat(order, counts).astype(np.intp),
        **{
            key: np.concatenate([empty[key], *(rows[each][key] for each in order)]) for key in empty
        },
    )
    drawn = [each for each in order if each in maps]
    effect, z = np.empty((2, len(drawn), m), np.float32)
    cluster = np.empty((len(drawn), m), np.int32)
    for at, column in enumerate(drawn):
        effect[at], z[at], cluster[at] = maps[column]
        cluster[at, cluster[at] > 0] += counts[: order.index(column)].sum()
    return regions, Maps(np.array(drawn, dtype=np.intp), effect, z, cluster)


def _loci(search: Search, leads: Indices, kept: Indices) -> dict[int, int]:
    """Each predictor's locus. One that is no lead may stand for a lead that has no cluster."""
    locus = {int(lead): at for at, lead in reversed(list(enumerate(leads)))}
    free = np.setdiff1d(leads, kept)
    directions = unit(search.X.residuals(free))[0]
    for column, r in zip(kept.tolist(), search.given.T @ directions, strict=True):
        tags = len(free) and np.square(r).max() >= _TAGS
        locus.setdefault(column, locus[free[np.argmax(abs(r))]] if tags else UNLISTED)
    return locus


def _own_evidence(field: Field, null: Null, image: Image) -> tuple[Floats, Mask]:
    """Each voxel's P, and whether it is significant without the help of a surer cluster.

    Enhancement lends a cluster's extent to every peak that is joined to it above the floor. So only
    the surest cluster of each such island is accepted at a time, and then taken out of the image.
    """
    r, p, accepted = image.r.copy(), np.ones(len(image.r)), np.zeros(len(image.r), dtype=bool)
    floors = np.array(FLOORS)[:, None]
    while True:
        enhanced = np.array([field.enhanced(r, image.freedom, floor) for floor in FLOORS])
        p[~accepted] = null.p(np.where(enhanced > 0, enhanced, -floors), _SMALLEST_P)[~accepted]
        passed = np.flatnonzero((p <= LEVEL) & ~accepted)
        if not len(passed):
            return p, accepted
        clusters = neighbours.regions(field.graph, np.sign(r) * (p <= LEVEL))
        islands = neighbours.regions(field.graph, np.sign(r) * enhanced.any(axis=0))
        passed = passed[np.lexsort((-enhanced.sum(axis=0)[passed], p[passed]))]
        surest = passed[np.unique(islands[passed], return_index=True)[1]]
        accepted |= np.isin(clusters, clusters[surest])
        r[accepted] = 0


def _cut(field: Field, null: Null, image: Image, extents: Floats) -> tuple[dict[str, Any], Indices]:
    """The columns of ``Regions``, and each significant voxel's row among them, from 1.

    If no voxel is significant, the one cluster is the surest, cut at the higher floor.
    """
    z = z_scores(image.r, image.freedom)
    p, significant = _own_evidence(field, null, image)
    inside = significant
    if not significant.any():
        best = np.lexsort((-np.abs(z), p))[0]
        inside = np.abs(z) >= min(max(FLOORS), abs(z[best]))
    labels = neighbours.regions(field.graph, np.sign(z) * inside)
    members = np.flatnonzero(labels >= 0)
    members = members[np.argsort(-np.abs(z[members]), kind="stable")]
    _, firsts, sizes = np.unique(labels[members], return_index=True, return_counts=True)
    peaks, least = members[firsts], np.ones(len(sizes))
    np.minimum.at(least, labels[members], p[members])
    order = np.lexsort((-np.abs(z[peaks]), -sizes, least))
    numbers = np.r_[np.argsort(order) + 1, 0][labels] * significant
    order = order if significant.any() else order[:1]
    columns = {
        "size": sizes,
        "extent": np.bincount(labels[members], extents[members]),
        "p_fwe": least,
        "peak": peaks,
        "z": z[peaks],
        "effect": image.effect[peaks],
    }
    return {key: each[order] for key, each in columns.items()}, numbers
