"""The empirical-Bayes refit in every fold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.core.noise import Noise
from dppflow.core.products import Product, Selection
from dppflow.core.refit.fit import Refit, refit
from dppflow.core.regression import FoldDesign
from dppflow.core.solver.solve import Solution
from dppflow.core.truncation import LoadingSums
from dppflow.routes.data import FoldedData
from dppflow.routes.responses import adjusted


@dataclass(frozen=True)
class Start:
    """A lasso's fit in one fold, and the places in the design of the predictors worth refitting."""

    solution: Solution
    dual: Floats  # V is Yᵀ dual
    predictors: Indices


@dataclass(frozen=True)
class Refitted:
    fit: Refit  # its rows are places in the design, and its V is in units of ``scale``
    responses: Indices
    scale: Floats
    scores: Floats  # X B on all rows
    sums: LoadingSums

    @property
    def solution(self) -> Solution:
        return Solution(self.fit.rows, self.fit.B, self.fit.converged)


@dataclass(frozen=True)
class _Job:
    start: Start
    responses: Indices
    scale: Floats
    to_error: Floats  # from the units of the fit to those of the error
    sigma: float
    sizes: tuple[int, int]
    max_rank: int | None
    seed: int


def refit_folds(
    data: FoldedData, starts: Mapping[int, Start], noise: Sequence[Noise], max_rank: int | None
) -> dict[int, Refitted]:
    """Refit on as many of the likeliest responses as a task can hold, in one pass over Y.

    If more are likely than that, a second pass gives them their rows of V, given B.
    """
    assert data.Y.unit.weights is not None
    to_error, seed = data.Y.unit.weights, data.preprocessing.seed
    held = {f: noise[f].selection(slice(data.Y.capacity(f))) for f in starts}
    calls = []
    for f, source in data.Y.columns(held).items():
        columns, scale = held[f].columns, held[f].scale
        sizes = data.p, data.m
        job = _Job(
            starts[f],
            columns,
            scale,
            scale * to_error[columns],
            noise[f].sigma,
            sizes,
            max_rank,
            seed,
        )
        calls.append((*source, data.X.design(f), job))
    found = dict(zip(starts, data.runner.map("Refitting", _refit, calls), strict=True))

    wanted = {}
    for f, each in found.items():
        fold, rest = data.folds[f], noise[f].selection(slice(data.Y.capacity(f), None))
        if len(rest.columns) and each.scores.size:
            sides = np.zeros((2, *each.scores.shape))
            sides[0, fold.train], sides[1, fold.test] = (
                each.scores[fold.train],
                each.scores[fold.test],
            )
            wanted[f] = rest, fold.adjoint(np.hstack(list(sides)))
    for f, products in data.Y.loadings(wanted).items():
        each, rest, (train, test) = found[f], wanted[f][0], np.hsplit(products, 2)
        V = each.fit.further_loadings(train, data.m)
        found[f] = Refitted(
            replace(each.fit, V=np.vstack([each.fit.V, V])),
            np.concatenate([each.responses, rest.columns]),
            np.concatenate([each.scale, rest.scale]),
            each.scores,
            each.sums + LoadingSums.of(V, test, rest.scale * to_error[rest.columns]),
        )
    return found


def _refit(product: Product, part: Selection | None, design: FoldDesign, job: _Job) -> Refitted:
    fold, start = design.fold, job.start
    Y = adjusted(product, part, fold)
    places = np.union1d(start.predictors, start.solution.rows)
    X = np.zeros((len(fold.train), len(places)))
    X[fold.train.searchsorted(design.rows)] = design.train.X[:, places]
    V, triangle = np.linalg.qr(Y.T @ start.dual)
    Y, held_out = Y[fold.train], Y[fold.test]
    found = refit(
        X,
        Y,
        places.searchsorted(start.solution.rows),
        start.solution.values @ triangle.T,
        V,
        n_free=fold.n_free,
        n_predictors=job.sizes[0],
        n_responses=job.sizes[1],
        sigma=job.sigma,
        seed=None if len(fold.test) else job.seed,  # a fit that is only compared is not sampled
        max_rank=job.max_rank,
    )
    found = replace(found, rows=places[found.rows])
    scores = design.times(Solution(found.rows, found.B))
    sums = LoadingSums.of(found.V, held_out.T @ scores[fold.test], job.to_error)
    return Refitted(found, job.responses, job.scale, scores, sums)
