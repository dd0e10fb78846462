"""Whether to keep the winner or the empty model, and what the user should be told of the fit."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dppflow.core.candidates import Candidate
from dppflow.core.estimate import Estimate
from dppflow.core.products import SKETCH_WIDTH
from dppflow.core.wording import counted
from dppflow.methods import diagnosis
from dppflow.methods.auto import tuning
from dppflow.methods.auto.fitter import Fitter
from dppflow.methods.auto.recipe import Recipe, best_of
from dppflow.methods.auto.search import Found
from dppflow.methods.permutation import permutation_p_value
from dppflow.methods.single_pairs import PLAIN, correlated_pairs

WITHIN_ONE_SE = (
    "The model is empty: the mean predicts within one standard error of the best candidate."
)


@dataclass(frozen=True)
class Verdict:
    linked: bool  # X and Y, by a test
    doubt: str  # why the winner might be no better than the mean, if it might


def judge(fitter: Fitter, found: Found, winner: Candidate) -> Verdict:
    """The best of many candidates can beat the mean by luck, so X and Y must pass a test too."""
    p = _p_value(fitter, found)
    limit = fitter.request.max_predictors
    kind = f"model of at most {counted(limit, 'predictor')}" if limit else "low-rank candidate"
    worse = f"no {kind} predicts better than the mean in cross-validation"
    if p <= tuning.LEVEL:
        return Verdict(True, f"X and Y are linked (p = {p:.2g}), but {worse}" * (winner.gain <= 0))
    r2 = winner.gain / fitter.errors.null.sum()
    luck = f"the cross-validated R², {r2:.2g}, could be luck" if r2 > 0 else worse
    doubt = f"{luck}, and a permutation test finds no clear link between X and Y (p = {p:.2g})"
    unseen = ". It can miss effects on single responses, for which DPPMap is made"
    return Verdict(False, doubt + unseen * (fitter.loci.pairs is None))


def _p_value(fitter: Fitter, found: Found) -> float:
    """For "X explains nothing". The cheaper evidence is asked first, in case it is plain."""

    def plain_pairs() -> bool:
        return (pairs := fitter.loci.pairs) is not None and pairs.plain

    best = found.scores[best_of(found.scores)]
    error = fitter.errors.margin(best.gains)
    if error > 0 and special.stdtr(len(best.gains) - 1, -best.gain / error) <= PLAIN:
        return PLAIN
    if found.mappable and not found.settled and plain_pairs():
        return PLAIN
    p = permutation_p_value(fitter.data, tuning.PERMUTATIONS)
    return PLAIN if p > tuning.LEVEL and plain_pairs() else p


def left_out(fitter: Fitter, found: Found, estimate: Estimate) -> list[str]:
    """Counts the responses whose strongest predictor explains far more than the fit does."""
    data = fitter.data
    if found.settled and estimate.B.size:
        return []
    if found.mappable:
        pairs = fitter.loci.pairs
    else:
        pairs = correlated_pairs(data.reader, data.problem, data.Y.survey.moments.sd**2)
    if pairs is None or not pairs.plain:
        return []
    fitted = np.square(estimate.V) @ np.square(estimate.strength)
    missed = (pairs.p_values <= tuning.PAIR_LEVEL) & (pairs.explained > tuning.LEFT_OUT * fitted)
    note = (
        "A low-rank model leaves out strong effects of single predictors on "
        f"{counted(int(missed.sum()), 'response')}. DPPMap, or dppflow map, finds and fits them."
    )
    return [note] if missed.any() else []


def fit_notes(fitter: Fitter, recipe: Recipe, estimate: Estimate) -> list[str]:
    data, options, rank, notes = fitter.data, fitter.options, estimate.B.shape[1], []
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
    if recipe.refit and not fitter.refits(recipe.whole, [data.full])[0].fit.converged:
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
    if not fitter.request.ranks and at_limit and rank < data.rank_limit(data.full):
        notes.append(
            f"The search reached rank {rank}, the largest that it can try at this size. A larger "
            "one may predict better."
        )
    if recipe.lam_ratio == tuning.PENALTIES[-1]:
        notes.append("The search reached its smallest penalty: X explains Y almost exactly.")
    return notes
