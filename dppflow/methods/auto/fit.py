"""The default: the search, the contest among what it finds, the verdict, and the final fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dppflow.core.estimate import Estimate
from dppflow.methods import diagnosis
from dppflow.methods.auto import final, verdict
from dppflow.methods.auto.contest import frontier, hold_contest, least_gain, within_one_se
from dppflow.methods.auto.fitter import Fitter
from dppflow.methods.auto.recipe import Recipe, Request, Scores
from dppflow.methods.auto.search import search
from dppflow.methods.auto.table import as_table, selecting_recipe
from dppflow.methods.common import Options, Result
from dppflow.routes.data import FoldedData, Support


def cross_validate(data: FoldedData, options: Options, request: Request) -> Result:
    if (request.max_predictors or 0) >= data.p:
        request = replace(request, max_predictors=None)
    fitter = Fitter(data, options, request)
    found = search(fitter)
    contest = hold_contest(fitter, found)
    best, sigma = contest.entrants[contest.winner], fitter.noise(found.pilot)[-1].sigma
    judged = verdict.judge(fitter, found, best)
    listed = found.scores | frontier(contest.entrants) | {contest.winner: best}
    chosen, notes = None, diagnosis.rank_notes(data, request.max_rank or 0)

    if judged.doubt and not contest.trusted:
        estimate = final.empty_estimate(data)
        notes.append(f"The model is empty: {judged.doubt}.")
    elif request.one_se and least_gain(fitter.errors, best) <= 0:
        estimate = final.empty_estimate(data)
        notes.append(verdict.WITHIN_ONE_SE)
    else:
        chosen, estimate = contest.winner, final.estimate(fitter, contest.winner, sigma)
        if request.one_se:
            close = within_one_se(fitter, contest)
            chosen, estimate = _first_no_larger(fitter, close, chosen, estimate)
            listed[chosen] = close[chosen]
        notes += [f"The model is in doubt: {judged.doubt}."] if judged.doubt else []
        notes += verdict.fit_notes(fitter, chosen, estimate)
    if judged.linked:
        notes += verdict.left_out(fitter, found, estimate)
    return Result(estimate, notes, as_table(fitter, listed, chosen, found.pilot))


def supports(
    data: FoldedData, options: Options, request: Request, table: Mapping[str, Any]
) -> list[Support]:
    """What each training set selects, when it repeats the steps to the table's chosen candidate."""
    fitter, recipe = Fitter(data, options, request), selecting_recipe(table)
    fitter.settle(recipe)
    return final.supports(fitter, recipe, data.validation)


def _first_no_larger(
    fitter: Fitter, close: Scores, winner: Recipe, estimate: Estimate
) -> tuple[Recipe, Estimate]:
    """A candidate that is smaller than the winner in the folds may not be so on all the samples."""

    def extent(of: Estimate) -> list[int]:
        return [of.B.shape[1], *(int(each.any(axis=1).sum()) for each in (of.B, of.V))]

    for recipe in close:
        if recipe == winner:
            break
        other = final.estimate(fitter, recipe, estimate.sigma)
        if other.B.size and np.less_equal(extent(other), extent(estimate)).all():
            return recipe, other
    return winner, estimate
