"""The default's choice among its candidates, the empty model included."""

from collections.abc import Sequence

from scipy import special

from dppflow.core.validation import Candidate, Scoring
from dppflow.graph.permutation import p_value
from dppflow.graph.study import Study

_CLEAR_LEVEL = 0.005  # of a t test between the folds, which needs no second opinion
_LEVEL = 0.05  # of the permutation test
_SMALL = 2**21  # cells of X and Y, up to which permutations cost little


def choose(
    study: Study, scoring: Scoring, candidates: Sequence[Candidate], one_se: bool
) -> Candidate:
    """The first candidate is the empty model, and only the last may be a refit."""
    empty, last = candidates[0], candidates[-1]
    others = [each for each in candidates if each.rank]
    best = max(others, key=lambda each: each.gain)
    # The refit is one untuned candidate against the best of many, so it wins a close contest.
    if (
        last.refit
        and last.rank
        and last.gain > max(best.gain - scoring.margin(best.gains - last.gains), 0)
    ):
        best = last
    chosen = scoring.within_one_se([empty, *others], best) if one_se else best
    reason = _no_evidence(study, scoring, best)
    if reason is None and chosen is empty:
        reason = "the mean predicts within one standard error of the best candidate"
    if reason is None:
        return chosen
    study.notes.append(f"The model is empty: {reason}.")
    return empty


def _no_evidence(study: Study, scoring: Scoring, best: Candidate) -> str | None:
    """The best of many candidates often beats the mean by luck, so a small gain is not enough."""
    if best.gain <= 0:
        return "in cross-validation, no candidate predicts better than the mean"
    margin, folds = scoring.margin(best.gains), len(best.gains)
    if folds > 1 and best.gain > margin * special.stdtrit(folds - 1, 1 - _CLEAR_LEVEL):
        return None
    luck = f"the best cross-validated R², {best.gain / scoring.null.sum():.2g}, could be luck"
    small = study.folds[-1].n_train * (study.p + study.m) <= _SMALL
    count = 999 if small else 199
    p = p_value(study.problem, study.runner, n_permutations=count, seed=study.preparation.seed)
    # A gain that varies this much between the folds needs stronger support.
    if p <= (_LEVEL if best.gain > margin else _CLEAR_LEVEL):
        return None
    return f"{luck}, and a permutation test finds no clear link between X and Y (p = {p:.2g})"
