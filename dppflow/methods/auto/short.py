"""The short models among the candidates: forward selection at every size and rank."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dppflow.core.candidates import Candidate
from dppflow.methods.auto import tuning
from dppflow.methods.auto.fitter import Fitter
from dppflow.methods.auto.recipe import LOCI, Recipe, Scores, best_of, ladder


def short_models(fitter: Fitter, scores: Scores, pilot: Recipe, limit: int) -> Scores:
    """For each screening, size up to ``limit`` and rank, the best ridge and smoothing.

    If the user set the limit, a working set grows until it holds what the best of them needs.
    """
    sources = _sources(fitter, scores, pilot, _affordable(fitter, limit))
    asked = fitter.request.max_predictors
    passes, ridges = (tuning.SHORT_PASSES, tuning.SHORT_RIDGES) if asked else (0, tuning.FEW_RIDGES)
    while True:
        found = dict(pair for source in sources for pair in _scored(fitter, source, ridges))
        if not (passes and fitter.grow([best_of(found)])):
            return found
        passes -= 1


def best_subset_gain(fitter: Fitter, pilot: Recipe, limit: int) -> float:
    """What the best few of the pilot's predictors can gain, with hardly any shrinkage."""
    recipe = Recipe(pilot.screening, pilot.rank, path_size=_affordable(fitter, limit))
    sizes, ranks = ladder(recipe.path_size), np.array([pilot.rank])
    return float(fitter.short_gains(recipe, [tuning.SLIGHT_RIDGE], sizes, ranks).sum(axis=0).max())


def _affordable(fitter: Fitter, limit: int) -> int:
    data = fitter.data
    return min(limit, data.p, max(data.folds[-1].n_free, tuning.DENSE_CELLS // data.p))


def _sources(fitter: Fitter, scores: Scores, pilot: Recipe, limit: int) -> list[list[Recipe]]:
    """What to shorten: all the responses, those that the pilot finds, and the fit of the loci.

    Each comes in the variants among which the folds choose.
    """
    plain = [Recipe("none", pilot.rank, path_size=limit)]
    if 0 < fitter.noise(pilot)[-1].n_passed < fitter.data.m:
        plain.append(replace(plain[0], screening="projection", pilot=pilot))
    ridges = {each: scores[each] for each in scores if each.ridge}
    smoothings = [0.0, best_of(ridges).ridge] if ridges else [0.0]
    sources = [[replace(each, smoothing=ridge) for ridge in smoothings] for each in plain]
    if LOCI in scores:
        sources.append([replace(LOCI, rank=scores[LOCI].rank, path_size=limit)])
    return sources


def _scored(
    fitter: Fitter, variants: Sequence[Recipe], ridges: Sequence[float]
) -> Iterator[tuple[Recipe, Candidate]]:
    first = variants[0]
    width = first.rank if first.is_sparse else max(fitter.outline(first).width, 1)
    sizes, ranks = ladder(first.path_size), fitter.request.shown_ranks(min(width, first.path_size))
    gains = np.hstack([fitter.short_gains(each, ridges, sizes, ranks) for each in variants])
    settings = [replace(each, ridge=ridge) for each in variants for ridge in ridges]
    best = gains.sum(axis=0).argmax(axis=0)
    for i, j in np.argwhere(sizes[:, None] >= ranks):
        size, rank = int(sizes[i]), int(ranks[j])
        recipe = replace(settings[best[i, j]], size=size, kept=rank)
        yield recipe, recipe.scored(rank, size, gains[:, best[i, j], i, j])
