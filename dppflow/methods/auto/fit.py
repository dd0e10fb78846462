"""The default: a pilot, the responses that it finds, their refit, dense fits, and the choice."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dppflow.core.candidates import Candidate
from dppflow.core.estimate import Estimate
from dppflow.core.products import SKETCH_WIDTH
from dppflow.methods import diagnosis
from dppflow.methods.auto import screens, tuning
from dppflow.methods.auto.choice import Choice
from dppflow.methods.auto.fitter import Fitter
from dppflow.methods.auto.recipe import Recipe, selecting_recipe
from dppflow.methods.auto.search import Search
from dppflow.methods.common import Options, Result
from dppflow.routes.data import FoldedData, Support


def cross_validate(
    data: FoldedData, options: Options, ranks: Sequence[int] | None, one_se: bool
) -> Result:
    fitter = Fitter(data, options, max(ranks) if ranks else None)
    search = Search(fitter, ranks)
    pilots = search.lassos(_first_guesses(fitter, options), rough=True)
    pilot, noise = pilots[0], fitter.noise(pilots[0])[-1]
    refit, ridges = search.refit(pilot), search.ridges()
    choice = Choice(data, fitter.loci, refit is not None and _is_trusted(fitter, search, refit))
    preferred = choice.preferred(search.candidates.values())
    settled = refit is not None and preferred.refit and _explains_all(fitter, refit, pilots)
    loci = search.loci() if data.preprocessing.intercept and not settled else None
    leading = loci is not None and search.best(search.candidates) == loci
    if loci is not None and search.candidates[loci].gain > 0:
        choice.test_dense(fitter.loci.fit(data.full).scores if leading else None)
    if not settled and choice.allows_dense:
        members = [next(each for each in pilots if each.screening == "none")]
        if not leading:
            members = _more_lassos(search, pilot, members[0], noise.n_passed > 0, not ranks)
        if not ranks:
            search.average([each for each in dict.fromkeys([*members, *ridges, loci]) if each])

    listed = _listed(fitter, search.candidates)
    candidates = [Candidate.empty(data.full), *listed.values()]
    chosen = choice.make(candidates, one_se, mapped=not settled)
    notes = [*diagnosis.rank_notes(data, max(ranks or [0])), *choice.notes]
    recipe = next((each for each in listed if listed[each] is chosen), None)
    if recipe is None:
        estimate = data.empty_estimate(_total_sd(data), np.nan)
    else:
        estimate = _final_fit(fitter, options, ranks, recipe, noise.sigma)
        notes += _fit_notes(fitter, options, recipe, estimate, searched=not ranks)
    if not (settled and estimate.B.size):
        notes += choice.left_out(estimate)
    weights = {part: weight for weight, part in recipe.parts or [(1.0, recipe)]} if recipe else {}
    table = search.errors.table(candidates, chosen) | {
        "weight": np.array([recipe is None, *(weights.get(each, 0.0) for each in listed)], float),
        "pilot": np.array([False, *(each == pilot for each in listed)]),
    }
    return Result(estimate, notes, table)


def supports(
    data: FoldedData, options: Options, ranks: Sequence[int] | None, table: Mapping[str, Any]
) -> list[Support]:
    """What each training set selects, when it repeats the steps to the table's chosen candidate."""
    fitter, recipe = Fitter(data, options, max(ranks) if ranks else None), selecting_recipe(table)
    fitter.settle(recipe)
    return fitter.supports(recipe)


def _first_guesses(fitter: Fitter, options: Options) -> list[Recipe]:
    """Every response at unit variance; and the paper's step 1, if on all samples it keeps any."""
    data = fitter.data
    selections = {"none": [data.Y.unit] * len(data.folds)}
    if (strong := screens.by_norm(data, options.alpha))[-1] is not data.Y.unit:
        selections["norm"] = strong
    fitter.screen(**selections)
    guesses = [Recipe(name, 1, tuning.FIRST_STEP) for name in selections]
    return [
        replace(each, rank=min(fitter.outline(each).spikes, tuning.REFIT_RANK)) for each in guesses
    ]


def _more_lassos(
    search: Search, pilot: Recipe, unscreened: Recipe, project: bool, widen: bool
) -> list[Recipe]:
    """For signals that the refit does not suit. Returns the unscreened ones."""
    if project:
        search.lassos([replace(pilot, screening="projection", pilot=pilot)])
    found = search.lassos([unscreened])
    best = search.candidates[found[0]]
    if widen and best.gain > 0 and best.n_predictors > best.rank:
        found += search.lassos([replace(found[0], rank=search.dense_rank())])
    return found


def _is_trusted(fitter: Fitter, search: Search, refit: Recipe) -> bool:
    """Whether a minority of the responses stand out, and the refit explains all that they share.

    With few samples to a predictor, such a fit may be right though no fold can repeat it. So it
    must either beat the mean, or have fewer predictors than a fit to shared noise would need.
    """
    (found,) = fitter.refits(refit, [fitter.data.full])
    few = 2 * np.count_nonzero(found.fit.V.any(axis=1)) <= fitter.data.m
    limit = np.inf if search.candidates[refit].gain > 0 else np.log(tuning.LEVEL)
    return bool(refit.screening == "norm" and few and found.fit.log_chance < limit)


def _explains_all(fitter: Fitter, refit: Recipe, pilots: Sequence[Recipe]) -> bool:
    """Whether the refit leaves neither hidden factors nor single pairs for a map to work on."""
    B = fitter.data.weights(fitter.refits(refit, [fitter.data.full])[0].solution)
    spikes = min(fitter.outline(each).spikes for each in pilots)
    # The largest singular value of pure noise often passes the edge, so one more is allowed.
    return spikes <= B.shape[1] + 1 and not fitter.loci.leaves_pairs(B)


def _listed(fitter: Fitter, candidates: Mapping[Recipe, Candidate]) -> dict[Recipe, Candidate]:
    """The candidates in order, each with the λ that it has on all the samples."""
    one_of_each = {each.screening: each for each in candidates if each.step is not None}
    largest = {name: fitter.largest_penalties(each) for name, each in one_of_each.items()}

    def described(recipe: Recipe) -> Candidate:
        parts = [part for _, part in recipe.parts] or [recipe.start if recipe.refit else recipe]
        candidate = replace(candidates[recipe], ridge=max(part.ridge for part in parts))
        lasso = next((part for part in parts if part.step is not None), None)
        if lasso is None:
            return candidate
        lam = lasso.lam_ratio * largest[lasso.screening][: lasso.rank].max(initial=0.0)
        return replace(candidate, lam=lam, lam_ratio=lasso.lam_ratio)

    def place(recipe: Recipe) -> tuple[Any, ...]:
        return (
            recipe.refit,
            len(recipe.parts),
            recipe.ridge,
            recipe.screening,
            recipe.rank,
            recipe.step,
        )

    return {each: described(each) for each in sorted(candidates, key=place)}


def _final_fit(
    fitter: Fitter, options: Options, ranks: Sequence[int] | None, recipe: Recipe, sigma: float
) -> Estimate:
    """The fit to all the samples; and again, if its predictors can help to impute Y."""
    estimate = fitter.estimate(recipe, sigma)
    if (imputed := fitter.data.imputed_from(estimate)) is None:
        return estimate
    again = Fitter(imputed, options, max(ranks) if ranks else None)
    again.settle(recipe)
    estimate = again.estimate(recipe, sigma)
    fitter.converged &= again.converged
    return estimate


def _total_sd(data: FoldedData) -> float:
    """With nothing explained, the typical response is all noise."""
    moments = data.Y.survey.moments
    return float(np.sqrt(np.median(moments.squares[moments.varying]) / data.folds[-1].n_free))


def _fit_notes(
    fitter: Fitter, options: Options, recipe: Recipe, estimate: Estimate, searched: bool
) -> list[str]:
    data, rank, notes = fitter.data, estimate.B.shape[1], []
    if not fitter.converged:
        notes.append(diagnosis.NOT_CONVERGED)
    if not rank:
        notes.append(
            "The model is empty: on all the samples, the chosen candidate selects nothing."
        )
    if data.X.exhausted:
        notes.append(
            "X is too large to hold, and a working set of predictors reached its limit, so the fit "
            "is inexact. Drop unlikely predictors, or try search='paper'."
        )
    if recipe.refit and not fitter.refits(recipe, [data.full])[0].fit.converged:
        notes.append(
            "The empirical-Bayes refit was still moving slightly at its last step, so "
            "weakly supported selections may be unsettled."
        )
    if options.solver.kind != "lasso" and (recipe.refit or np.isnan(estimate.lam)):
        notes.append(
            f"The chosen candidate has no penalty on its rows, so penalty={options.solver.kind!r} "
            "shaped only the search. For a penalised fit, use search='paper' or DPP."
        )
    width = fitter.outline(recipe).width
    at_limit = rank == width and rank in (SKETCH_WIDTH, tuning.LARGEST_RANK)
    if searched and at_limit and rank < data.rank_limit(data.full):
        notes.append(
            f"The search reached rank {rank}, the largest that it can try at this size. A larger "
            "one may predict better."
        )
    if recipe.step == tuning.LAST_STEP:
        notes.append("The search reached its smallest penalty: X explains Y almost exactly.")
    return notes
