"""The candidates besides the lassos. Each function returns those that it has scored."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import stdtrit

from dppflow.core.arrays import Floats
from dppflow.core.candidates import Candidate
from dppflow.core.truncation import at_ranks
from dppflow.methods.auto import tuning
from dppflow.methods.auto.fitter import Fitter
from dppflow.methods.auto.recipe import LOCI, Recipe, Scores, best_of


def dense_rank(fitter: Fitter) -> int:
    """The largest rank for a candidate whose B and V may have no zeros."""
    return max(tuning.DENSE_CELLS // (fitter.data.p + fitter.data.m), tuning.REFIT_RANK)


def ridges(fitter: Fitter) -> Scores:
    """The best reduced-rank ridge regression, and the best of those with the largest rank."""
    if (gains := fitter.ridge_gains()) is None:
        return {}
    width, found = gains.shape[2], {}
    ranks = np.minimum(fitter.request.ranks or range(1, min(width, dense_rank(fitter)) + 1), width)
    totals = gains.sum(axis=0)[:, ranks - 1]
    for column in (totals.max(axis=0).argmax(), ranks.argmax()):
        row, rank = totals[:, column].argmax(), int(ranks[column])
        recipe = Recipe("none", rank, ridge=float(tuning.RIDGES[row]))
        found[recipe] = recipe.scored(rank, fitter.data.p, gains[:, row, rank - 1])
    return found


def refit(fitter: Fitter, pilot: Recipe) -> Scores:
    """The empirical-Bayes refit, unless it is empty or ends at a rank that was not listed."""
    data, recipe = fitter.data, replace(pilot, refit=True, pilot=pilot)
    if recipe.start.rank != pilot.rank:
        fitter.settle(recipe.start)
    *fits, full = fitter.refits(recipe, range(len(data.folds)))
    if not fitter.request.admits(rank := full.scores.shape[1]):
        return {}
    count = float(np.mean([len(each.fit.rows) for each in fits]))
    gains = [each.sums.gain(each.scores[data.folds[f].test]) for f, each in enumerate(fits)]
    return {recipe: recipe.scored(rank, count, np.array(gains))}


def loci(fitter: Fitter, to_beat: float) -> Scores:
    """A map's shared loci, unless even on their own samples they gain under half of another fit.

    With more than that they may lose alone, and still earn a place in the average.
    """
    full = fitter.loci.fit(fitter.data.full)
    if not fitter.request.admits(rank := full.V.shape[1]) or full.gain <= to_beat / 2:
        return {}
    fits = [fitter.loci.fit(f) for f in fitter.data.validation]
    count = float(np.mean([len(each.support[0]) for each in fits]))
    return {LOCI: LOCI.scored(rank, count, np.array([each.gain for each in fits]))}


def average(fitter: Fitter, members: Scores) -> Scores:
    """A combination of unscreened fits, if it has several parts. Only the last may be ``LOCI``.

    Its weights lie halfway between those with the least held-out error (stacking), which are
    noisy, and equal ones for the members that the folds cannot tell from the best.
    """
    recipes, best = list(members), members[best_of(members)]
    grams = np.array([fitter.inner_products(recipes, f) for f in fitter.data.validation])
    gains = np.column_stack([each.gains for each in members.values()])
    products, gram = (gains + grams.diagonal(axis1=1, axis2=2)) / 2, grams.sum(axis=0)
    errors = stdtrit(max(len(grams) - 1, 1), 1 - tuning.LEVEL)
    close = np.array([fitter.errors.is_close(each, best, errors) for each in members.values()])
    weights = (_non_negative_least_squares(gram, products.sum(axis=0)) + close / close.sum()) / 2
    parts = [(float(weights[i]), recipes[i]) for i in np.argsort(-weights) if weights[i] > 0]
    if len(parts) < 2:
        return {}
    recipe = Recipe("none", max(members[part].rank for _, part in parts), parts=tuple(parts))
    count = max(members[part].n_predictors for _, part in parts)
    return {recipe: recipe.scored(recipe.rank, count, (2 * products - grams @ weights) @ weights)}


def truncations(fitter: Fitter, recipe: Recipe, whole: Candidate, above: int = 0) -> Scores:
    """A candidate's leading components alone, at each rank between ``above`` and its own."""
    ranks = fitter.request.shown_ranks(max(whole.rank, 1))
    if not len(ranks := ranks[(ranks > above) & (ranks < whole.rank)]):
        return {}
    gains = np.column_stack([at_ranks(each, ranks) for each in fitter.gains_by_rank(recipe)])
    return {
        replace(recipe, kept=rank): replace(whole, rank=rank, gains=by_fold)
        for rank, by_fold in zip(ranks.tolist(), gains, strict=True)
    }


def _non_negative_least_squares(gram: Floats, moments: Floats) -> Floats:
    """With so few unknowns, trying every support is quicker than importing SciPy's solver."""
    found = []
    for support in map(np.array, product([False, True], repeat=len(gram))):
        weights = np.zeros(len(gram))
        weights[support] = np.linalg.lstsq(gram[support][:, support], moments[support], 1e-10)[0]
        found.append(weights)
    return max((each for each in found if each.min() >= 0), key=lambda each: each @ moments)
