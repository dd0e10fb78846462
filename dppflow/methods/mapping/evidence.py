"""What the report shows beyond the tables: evidence by marker, and responses by genotype."""

from collections.abc import Sequence

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.core.loci.findings import ByGenotype, Neighbours
from dppflow.core.loci.noise import FEWEST_CARRIERS
from dppflow.core.loci.placement import Placement, minus_log10_p
from dppflow.methods.mapping.discoveries import Reported
from dppflow.routes.pairs.study import PairStudy

_STRONGEST, _BROADEST = 20, 10  # loci that are described in full
_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_CLASSES = 5


def along_genome(largest: Floats, places: Sequence[Placement]) -> Floats:
    squares = largest.copy()
    for place in places:
        squares[place.markers] = np.maximum(squares[place.markers], place.squares)
    return minus_log10_p(squares)


def neighbours(study: PairStudy, found: Sequence[Reported]) -> Neighbours:
    numbers = _leading(found)
    places = [found[number].placement for number in numbers]
    markers = np.concatenate([np.arange(0), *(each.markers for each in places)])
    locus = np.arange(len(places)).repeat(np.array([len(each.markers) for each in places], int))
    X = study.X.centred(markers) * study.X.coding.weight[markers] / np.sqrt(len(study.Z))
    leads = np.searchsorted(locus, np.arange(len(places))) + np.array([a.top for a in places], int)
    r2 = np.einsum("ij,ij->j", X, X[:, leads[locus]]) ** 2
    squares = np.concatenate([np.zeros(0), *(each.squares for each in places)])
    return Neighbours(numbers[locus], markers, np.minimum(r2, 1.0), minus_log10_p(squares))


def by_genotype(study: PairStudy, found: Sequence[Reported]) -> ByGenotype:
    numbers, X, Y = _leading(found), study.X, study.Y
    found = [found[number] for number in numbers]
    leads = np.array([each.placement.lead for each in found], dtype=np.intp)
    strongest = [each.responses[np.abs(each.effects / each.errors).argmax()] for each in found]
    doses = X.coding.samples.read(X.stored(leads), X.coding.missing)
    values = Y.reader.samples.read(Y.stored(np.array(strongest, dtype=np.intp)), Y.reader.missing)
    rows = []
    for locus, (x, y) in enumerate(zip(doses.T, values.T, strict=True)):
        seen = ~np.isnan(x + y)
        x, y, Z = x[seen], y[seen], study.Z[seen]
        y = y - Z[:, 1:] @ np.linalg.lstsq(np.column_stack([Z, x]), y)[0][1:-1]
        classes = _classes(x)
        for inside in (classes == each for each in np.unique(classes)):
            quantiles = np.quantile(y[inside], _QUANTILES)
            hidden = 0.0 if inside.sum() >= FEWEST_CARRIERS else np.nan
            rows.append(
                [locus, strongest[locus], inside.sum(), x[inside].mean(), *quantiles + hidden]
            )
    table = np.array(rows, dtype=float).reshape(-1, 4 + len(_QUANTILES))
    locus_of, response, count = table[:, :3].astype(np.intp).T
    return ByGenotype(numbers[locus_of], response, table[:, 3], count, table[:, 4:])


def _leading(found: Sequence[Reported]) -> Indices:
    broadest = np.argsort([-len(each.responses) for each in found], kind="stable")[:_BROADEST]
    return np.union1d(np.arange(min(len(found), _STRONGEST)), broadest)


def _classes(x: Floats) -> Indices:
    levels, classes = np.unique(x, return_inverse=True)
    if len(levels) <= _CLASSES:
        return classes
    if x.min() >= 0 and x.max() <= 2 and np.mean(np.abs(x - x.round()) < 0.2) > 0.5:  # dosages
        return x.round().astype(np.intp)
    return np.quantile(x, np.arange(1, _CLASSES) / _CLASSES).searchsorted(x)
