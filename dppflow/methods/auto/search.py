"""Which candidates are tried: a pilot, its refit and ridges; and if those leave room, the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dppflow.methods.auto import rivals, screens, tuning
from dppflow.methods.auto.choice import Choice
from dppflow.methods.auto.fitter import Fitter
from dppflow.methods.auto.recipe import LOCI, Recipe, Scores, best_of
from dppflow.methods.auto.short import best_subset_gain
from dppflow.methods.auto.walk import allowed_ranks, score_lasso, walk
from dppflow.methods.permutation import permutation_p_value


@dataclass(frozen=True)
class Found:
    scores: Scores
    pilot: Recipe
    choice: Choice
    settled: bool  # the refit leaves nothing for others to find, so they were not tried
    mappable: bool  # false if a map could add nothing


def search(fitter: Fitter) -> Found:
    data, request = fitter.data, fitter.request
    pilots, scores = walk(fitter, {}, _first_guesses(fitter), rough=True)
    pilot, ridges = pilots[0], rivals.ridges(fitter)
    dense = _is_dense(fitter, pilot, scores, ridges)
    refits = {} if dense else rivals.refit(fitter, pilot)
    scores |= refits | ridges
    choice = Choice(fitter.errors, any(_is_trusted(fitter, each, scores) for each in refits))
    preferred = choice.preferred(scores.values())
    settled = preferred.refit and _explains_all(fitter, best_of(refits), pilots)
    mappable = not (dense and data.m <= tuning.FEW_RESPONSES)

    if mappable and data.preprocessing.intercept and not settled:
        scores |= rivals.loci(fitter, scores[best_of(scores)].gain)
    leading = best_of(scores) == LOCI
    if LOCI in scores and scores[LOCI].gain > 0:
        choice = replace(choice, allows_dense=_links_components(fitter, beyond_loci=leading))

    if choice.allows_dense and not (settled or request.max_predictors):
        members = [next(each for each in pilots if each.screening == "none")]
        if not leading:
            # Where it selects no response away, the projected lasso only weighs them otherwise.
            if 0 < fitter.noise(pilot)[-1].n_passed < (data.m if dense else np.inf):
                projected = replace(pilot, screening="projection", pilot=pilot)
                _, scores = walk(fitter, scores, [projected])
            members, scores = _unscreened_lassos(fitter, scores, members[0])
        if not request.ranks:
            parts = [*members, *ridges, LOCI]
            scores |= rivals.average(fitter, {a: scores[a] for a in parts if a in scores})
    if request.lists_ranks:  # its truncations score the ranks that the walk did not reach
        widest = replace(pilot, rank=allowed_ranks(fitter, pilot)[-1])
        fitter.settle(widest)
        scores[widest] = score_lasso(fitter, widest)
    return Found(scores, pilot, choice, settled, mappable)


def _first_guesses(fitter: Fitter) -> list[Recipe]:
    """Every response at unit variance; and the paper's step 1, if on all samples it keeps any."""
    data = fitter.data
    selections = {"none": [data.Y.unit] * len(data.folds)}
    if (strong := screens.by_norm(data, fitter.options.alpha))[-1] is not data.Y.unit:
        selections["norm"] = strong
    fitter.screen(**selections)
    guesses = [Recipe(name, 1, tuning.FIRST_PENALTY) for name in selections]
    return [
        replace(each, rank=min(fitter.outline(each).spikes, tuning.REFIT_RANK)) for each in guesses
    ]


def _unscreened_lassos(
    fitter: Fitter, scores: Scores, unscreened: Recipe
) -> tuple[list[Recipe], Scores]:
    """At the pilot's rank and at the largest; and all the scores."""
    found, scores = walk(fitter, scores, [unscreened])
    best = scores[found[0]]
    if not fitter.request.ranks and best.gain > 0 and best.n_predictors > best.rank:
        widest, scores = walk(fitter, scores, [replace(found[0], rank=rivals.dense_rank(fitter))])
        found += widest
    return found, scores


def _is_dense(fitter: Fitter, pilot: Recipe, scores: Scores, ridges: Scores) -> bool:
    """Whether a refit would be slow and would lose, as very many predictors have small effects.

    Then ridge regression on them all beats every subset, and is nearer to the pilot than to those.
    """
    lasso = scores[pilot]
    if lasso.n_predictors <= tuning.QUICK_REFIT or not ridges:
        return False
    ridge = ridges[best_of(ridges)].gain
    lead = ridge - best_subset_gain(fitter, pilot, round(lasso.n_predictors))
    return lead > max(tuning.MATERIAL * fitter.errors.stake(ridge), lasso.gain - ridge)


def _is_trusted(fitter: Fitter, refit: Recipe, scores: Scores) -> bool:
    """Whether a minority of the responses stand out, and the refit explains all that they share.

    With few samples to a predictor, such a fit may be right though no fold can repeat it. So it
    must either beat the mean, or have fewer predictors than a fit to shared noise would need.
    """
    (found,) = fitter.refits(refit, [fitter.data.full])
    few = 2 * np.count_nonzero(found.fit.V.any(axis=1)) <= fitter.data.m
    limit = np.inf if scores[refit].gain > 0 else np.log(tuning.LEVEL)
    return bool(refit.screening == "norm" and few and found.fit.log_chance < limit)


def _explains_all(fitter: Fitter, refit: Recipe, pilots: Sequence[Recipe]) -> bool:
    """Whether the refit leaves neither hidden factors nor single pairs for a map to work on."""
    B = fitter.data.weights(fitter.refits(refit, [fitter.data.full])[0].solution)
    spikes = min(fitter.outline(each).spikes for each in pilots)
    # The largest singular value of pure noise often passes the edge, so one more is allowed.
    return spikes <= B.shape[1] + 1 and not fitter.loci.leaves_pairs(B)


def _links_components(fitter: Fitter, *, beyond_loci: bool) -> bool:
    """Whether Y's leading components show a link with X.

    Under hidden factors, a lasso or a ridge can gain by luck as much as the loci explain.
    """
    given = fitter.loci.fit(fitter.data.full).scores if beyond_loci else None
    return permutation_p_value(fitter.data, tuning.DENSE_PERMUTATIONS, given) <= tuning.LEVEL
