"""A recipe's fit to all the samples, and what it selects in any fold."""

from collections.abc import Sequence

import numpy as np

from dppflow.core import spectrum
from dppflow.core.arrays import Floats
from dppflow.core.estimate import Estimate
from dppflow.core.forward import ShortFit
from dppflow.core.products import Selection
from dppflow.core.reduction import LassoFit
from dppflow.methods.auto.fitter import Fitter
from dppflow.methods.auto.recipe import LOCI, Recipe
from dppflow.routes.data import FoldedData, Support


def estimate(fitter: Fitter, recipe: Recipe, sigma: float) -> Estimate:
    """The fit to all the samples; and again, if its predictors can help to impute Y.

    ``sigma`` is the noise level to report.
    """
    first = _estimate(fitter, recipe, sigma)
    if (imputed := fitter.data.imputed_from(first)) is None:
        return first
    again = Fitter(imputed, fitter.options, fitter.request)
    again.settle(recipe)
    second = _estimate(again, recipe, sigma)
    fitter.converged &= again.converged
    too_many = np.count_nonzero(second.B.any(axis=1)) > (fitter.request.max_predictors or np.inf)
    return first if too_many else second


def empty_estimate(data: FoldedData) -> Estimate:
    """With nothing explained, the typical response is all noise."""
    moments = data.Y.survey.moments
    sigma = np.sqrt(np.median(moments.squares[moments.varying]) / data.folds[-1].n_free)
    return data.empty_estimate(float(sigma), np.nan)


def supports(fitter: Fitter, recipe: Recipe, folds: Sequence[int]) -> list[Support]:
    """What a candidate that is no sum, and no ridge regression, selects in these folds."""
    data, recipe = fitter.data, recipe if recipe.size else recipe.whole
    if recipe == LOCI:
        return [fitter.loci.fit(f).support for f in folds]
    if recipe.refit:
        return [
            data.support(f, each.solution, np.sort(each.responses[each.fit.V.any(axis=1)]))
            for f, each in zip(folds, fitter.refits(recipe, folds), strict=True)
        ]
    fits: list[ShortFit | LassoFit] = []
    fits += fitter.shorts(recipe, folds) if recipe.size else fitter.lassos(recipe, folds)
    loadings = fitter.loadings(
        recipe, {f: a.prediction.C for f, a in zip(folds, fits, strict=True)}
    )
    return [
        data.support(f, fit.solution, fitter.selection(recipe, f).columns[loadings[f].any(axis=1)])
        for f, fit in zip(folds, fits, strict=True)
    ]


def count_responses(fitter: Fitter, recipe: Recipe) -> int:
    """The most that it can select on all the samples."""
    if not recipe.is_sparse:
        return len(fitter.selection(recipe, fitter.data.full).columns)
    return len(supports(fitter, recipe if recipe.refit else LOCI, [fitter.data.full])[0][1])


def _estimate(fitter: Fitter, recipe: Recipe, sigma: float) -> Estimate:
    data, full = fitter.data, fitter.data.full
    if recipe.refit:
        (found,), (start,) = (
            fitter.refits(recipe.whole, [full]),
            fitter.lassos(recipe.start, [full]),
        )
        B, scores, V, lam = data.weights(found.solution), found.scores, found.fit.V, start.lam
        selection = Selection(found.responses, 1 / found.scale)
    else:
        selection = fitter.selection(recipe, full)
        B, scores, V, lam = _factors(fitter, recipe)
    moments = data.Y.survey.moments
    scale = np.ones(len(moments.squares)) if selection.weights is None else moments.sd
    if selection is not data.Y.unit and selection.weights is not None:
        scale /= sigma or 1.0
        scale[selection.columns] = selection.scale
    order = np.argsort(selection.columns)
    return data.estimate(
        B,
        scores,
        V[order],
        sigma=sigma,
        lam=lam,
        response_scale=scale,
        responses=selection.columns[order],
        rank=recipe.kept,
    )


def _factors(fitter: Fitter, recipe: Recipe) -> tuple[Floats, Floats, Floats, float]:
    """B, X B, V and the first lasso's λ, for the sum of a recipe's parts."""
    data, full = fitter.data, fitter.data.full
    factors, sums, lams = [], [], []
    for weight, part in recipe.terms:
        if part == LOCI:
            loci = fitter.loci.fit(full)
            sums.append((loci.B, loci.scores, weight * loci.V))
            continue
        if part.size:
            (fit,) = fitter.shorts(part, [full])
            B, (scores,) = data.weights(fit.solution), fitter.scores({full: fit.solution})
            C = fit.prediction.C
        elif part.lam_ratio:
            (lasso,) = fitter.solve(part, [full], final=True)
            B, (scores,) = data.weights(lasso.solution), fitter.scores({full: lasso.solution})
            C = lasso.prediction.C
            lams.append(lasso.lam)
        else:
            (ridge,) = fitter.ridges(part, [full])
            assert ridge.dual is not None
            B, scores, C = data.X.ridge_weights(ridge.dual), ridge.scores, ridge.prediction.C
        factors.append((B, scores, weight * C))
    if factors:
        B, scores, C = map(np.hstack, zip(*factors, strict=True))
        axes = spectrum.basis(C)[0]
        V = fitter.loadings(recipe, {full: axes})[full]
        sums.append((B @ (C.T @ axes), scores @ (C.T @ axes), V))
    B, scores, V = map(np.hstack, zip(*sums, strict=True))
    return B, scores, V, next(iter(lams), np.nan)
