"""The empirical-Bayes refit in every fold, on the responses most likely to depend on X."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.core.moderation import Noise
from dppflow.core.products import Product, Selection
from dppflow.core.refit.fit import refit
from dppflow.core.regression import FoldDesign
from dppflow.core.solver.solve import Solution
from dppflow.core.views import Point
from dppflow.methods.auto.families import Family
from dppflow.routes.study import Study

_FEWEST_RESPONSES = 256
_MOST_CELLS = 2**22  # of Y that one fold refits


@dataclass(frozen=True)
class Refitted:
    solution: Solution
    responses: Indices
    values: Floats  # their rows of V, in units of the noise's scale
    lam: float  # of the start
    gain: float

    def loadings(self, m: int) -> Floats:
        V = np.zeros((m, self.values.shape[1]))
        V[self.responses] = self.values
        return V


@dataclass(frozen=True)
class _Job:
    solution: Solution
    back: Floats  # the start's V is Yᵀ back
    lam: float
    responses: Indices
    to_error: Floats  # from the units of the fit to those of the error
    sigma: float
    sizes: tuple[int, int]
    max_rank: int | None


def refit_folds(
    study: Study, family: Family, point: Point, noise: Sequence[Noise], max_rank: int | None
) -> list[Refitted]:
    """Start from a family's fit at a point. One pass over Y."""
    weights = study.Y.survey.moments.inverse_deviations
    requests = {}
    for f, fit in enumerate(family.fit(point, range(len(study.folds)))):
        most = max(_MOST_CELLS // len(study.folds[f].basis), 64)
        count = min(max(2 * len(noise[f].passed), _FEWEST_RESPONSES), most, study.m)
        chosen = np.sort(np.argsort(-noise[f].statistic, kind="stable")[:count])
        scale = noise[f].scale[chosen]
        back = family.views[f].back @ fit.C
        sizes = study.p, study.m
        job = _Job(
            fit.solution,
            back,
            fit.lam,
            chosen,
            scale * weights[chosen],
            noise[f].sigma,
            sizes,
            max_rank,
        )
        requests[f] = [Selection(chosen, 1 / scale, as_columns=True)], (study.X.design(f), job)
    return list(study.Y.summarise("Refitting", _refit, requests).values())


def _refit(columns: Product, design: FoldDesign, job: _Job) -> Refitted:
    fold, Y = design.fold, design.fold.adjust(columns.values)
    X = design.train.X
    if len(design.rows) < len(fold.train):
        X = np.zeros((len(fold.train), X.shape[1]))
        X[fold.train.searchsorted(design.rows)] = design.train.X
    V, triangle = np.linalg.qr(Y.T @ job.back)
    found = refit(
        X,
        Y[fold.train],
        job.solution.rows,
        job.solution.values @ triangle.T,
        V,
        n_free=fold.n_free,
        n_predictors=job.sizes[0],
        n_responses=job.sizes[1],
        sigma=job.sigma,
        max_rank=job.max_rank,
    )
    predicted = design.test[found.rows].T @ found.B @ found.V.T
    gain = (predicted * (2 * Y[fold.test] - predicted)).sum(axis=0) @ job.to_error**2
    solution = Solution(found.rows, found.B, found.converged)
    return Refitted(solution, job.responses, found.V, job.lam, float(gain))
