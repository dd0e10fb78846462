"""The winner, among the search's candidates and their forms with fewer predictors or components."""

from dataclasses import dataclass, replace

from scipy.special import stdtrit

from dppflow.core.candidates import Candidate, NullErrors
from dppflow.methods.auto import final, rivals, tuning
from dppflow.methods.auto.fitter import Fitter
from dppflow.methods.auto.recipe import Recipe, Scores, best_of
from dppflow.methods.auto.search import Found
from dppflow.methods.auto.short import short_models


@dataclass(frozen=True)
class Contest:
    winner: Recipe
    trusted: bool
    entrants: Scores  # all that are within the user's limit on predictors


def hold_contest(fitter: Fitter, found: Found) -> Contest:
    """Under a limit on predictors, lassos do not enter: a λ that keeps so few would shrink them.

    Without one, short models are scored for comparison, unless a sparse refit settled the matter.
    """
    limit, whole, shorts = fitter.request.max_predictors, found.scores, {}
    if limit:
        whole = {a: whole[a] for a in whole if a.is_sparse and _count(fitter, a, whole[a]) <= limit}
        shorts = short_models(fitter, found.scores, found.pilot, limit)
    finalists = whole | _best_shorts(fitter, found, shorts)
    choice = replace(found.choice, trusted=found.choice.trusted and any(a.refit for a in whole))
    preferred = choice.preferred(finalists.values())
    winner = next(each for each in finalists if finalists[each] is preferred)

    cuts = _truncations(fitter, whole, winner)
    if not (winner.is_sparse or winner.size):
        if fitter.request.lists_ranks:
            winner = best_of({winner: preferred} | cuts)
        elif not fitter.request.ranks:
            winner = _without_idle_components(fitter, winner, preferred, cuts)
    sparse = found.settled and preferred.n_predictors < tuning.MOST * fitter.data.p
    if not (limit or sparse) and preferred.gain > 0:
        size = max(min(tuning.SHORT_SIZE, round(preferred.n_predictors)), 1)
        shorts = short_models(fitter, found.scores, found.pilot, size)
    return Contest(winner, choice.trusted, whole | cuts | shorts)


def least_gain(errors: NullErrors, best: Candidate) -> float:
    """Of the one-standard-error rule, but no lower than the 95% interval of the best R² reaches.

    The error's standard error counts folds that are hard for every model, as with grouped samples.
    It can then be as large as all that a component explains.
    """
    r2, folds = best.gain / errors.null.sum(), len(best.gains)
    reach = stdtrit(max(folds - 1, 1), 1 - tuning.LEVEL) * errors.margin(
        best.gains - r2 * errors.null
    )
    return max(errors.one_se_below(best), best.gain - reach)


def within_one_se(fitter: Fitter, contest: Contest) -> Scores:
    """All that are no larger than the winner and nearly as good, the simplest first.

    That is the one of lowest rank, and then with fewest predictors. Any that keeps all comes last.
    """
    best, entrants = contest.entrants[contest.winner], contest.entrants
    least = least_gain(fitter.errors, best)
    most, close = final.count_responses(fitter, contest.winner), {}
    for recipe, each in entrants.items():
        if final.count_responses(fitter, recipe) <= most and each.n_predictors <= best.n_predictors:
            close[recipe] = each
            if recipe.kept is None and each.gain >= least:
                close |= rivals.truncations(fitter, recipe, each)
    close = _at_given_rank(fitter, close, best.rank)

    def simplicity(recipe: Recipe) -> tuple[float, ...]:
        each = close[recipe]
        return each.n_predictors >= fitter.data.p, each.rank, each.n_predictors, -each.gain

    kept = (each for each in close if close[each].gain >= least and close[each].is_within(best))
    return {each: close[each] for each in sorted(kept, key=simplicity)}


def frontier(scores: Scores) -> Scores:
    """The best at each rank, and the best short model of each size."""
    ordered = sorted(scores, key=lambda each: scores[each].gain)
    by_rank = {scores[each].rank: each for each in ordered}
    by_size = {each.size: each for each in ordered if each.size}
    return {each: scores[each] for each in (*by_rank.values(), *by_size.values())}


def _without_idle_components(
    fitter: Fitter, winner: Recipe, whole: Candidate, cuts: Scores
) -> Recipe:
    """Its last components go for as long as they make no difference, for better or worse.

    Cutting at the best rank instead follows the folds' noise: it lost 0.004 of R² on a real set.
    """
    own = sorted((a for a in cuts if a.whole == winner), key=lambda each: -cuts[each].rank)
    for cut in own:
        if abs(cuts[cut].gain - whole.gain) > tuning.FINE * fitter.errors.stake(whole.gain):
            break
        winner = cut
    return winner


def _count(fitter: Fitter, sparse: Recipe, candidate: Candidate) -> float:
    """Its predictors on all the samples, or in a typical fold if they are more there."""
    ((predictors, _),) = final.supports(fitter, sparse, [fitter.data.full])
    return max(len(predictors), candidate.n_predictors)


def _best_shorts(fitter: Fitter, found: Found, shorts: Scores) -> Scores:
    """The best from the loci, and the best of the others, which selects responses if it can."""
    leaders: Scores = {}
    for screening in dict.fromkeys(each.screening for each in shorts):
        alike = {each: shorts[each] for each in shorts if each.screening == screening}
        alike = _at_given_rank(fitter, alike, max(each.rank for each in alike.values()))
        leaders[best_of(alike)] = alike[best_of(alike)]
    if not (plain := [leaders[each] for each in leaders if not each.is_sparse]):
        return leaders
    best = found.choice.favouring([each for each in plain if each.screening != "none"], plain)
    return {a: leaders[a] for a in leaders if a.is_sparse or leaders[a] is best}


def _at_given_rank(fitter: Fitter, scores: Scores, rank: int) -> Scores:
    """If the user fixed the rank, lower ones are only shown. It came out as ``rank``."""
    fixed = fitter.request.ranks and not fitter.request.lists_ranks
    return {each: scores[each] for each in scores if not fixed or scores[each].rank == rank}


def _truncations(fitter: Fitter, whole: Scores, winner: Recipe) -> Scores:
    """Each rank, from the winner or else from the best candidate that has so many components.

    Beyond a sparse winner, ridge regression would show the price of its predictors, not of a rank.
    """
    cuts: Scores = {}
    reached = 0
    for recipe in sorted(whole, key=lambda each: (each != winner, -whole[each].gain)):
        if whole[recipe].rank > reached and (recipe == winner or not recipe.ridge):
            cuts |= rivals.truncations(fitter, recipe, whole[recipe], above=reached)
            reached = whole[recipe].rank
    return cuts
