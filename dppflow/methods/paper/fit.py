"""The paper's estimators: one fit, and its cross-validation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dppflow.core import screening
from dppflow.core.arrays import Floats
from dppflow.core.regression import held_out_gains
from dppflow.core.validation import Candidate
from dppflow.methods import diagnosis
from dppflow.methods.paper.algorithm import (
    Level,
    Outcome,
    Plan,
    Rules,
    Start,
    double_projection,
    find_levels,
    screen_by_norm,
)
from dppflow.methods.paper.copies import on_independent_copies
from dppflow.routes.study import Result, Study, Support

MULTIPLIERS = 2.0 ** (np.arange(4, -6, -1) / 2)  # of the universal penalty


def fit_once(
    study: Study,
    rules: Rules,
    rank: int | None,
    lam: float | None,
    sigma: float | None,
    copies: bool,
) -> Result:
    """Algorithm 1 on every sample. What is None follows the paper's rule."""
    (level,) = find_levels(study, sigma, need_rank=rank is None)
    rank = level.rank if rank is None else rank
    plan = _plan(study, study.everyone, level, rank, np.ones(1))
    if lam is not None:
        plan = replace(plan, lams=np.array([lam]))
    elif copies:
        standardize = study.preparation.standardize
        norm = np.sqrt(study.folds[-1].n_train if standardize else study.X.moments.squares.max())
        lam = screening.theorem_penalty(level.sigma, norm, study.p, study.m, plan.rank)
        plan = replace(plan, lams=np.array([lam]))
    else:
        study.notes.extend(diagnosis.scale_note(study))
    if copies and plan.rank:
        return _finish(study, plan, None, on_independent_copies(study, plan, rules))
    start = screen_by_norm(study, [plan], rules)[plan.fold]
    return _fit_everyone(study, plan, start, rules, judge=sigma is None and lam is None)


def cross_validate(study: Study, rules: Rules, ranks: Sequence[int] | None, one_se: bool) -> Result:
    """DPP.cv. Without ``ranks``, each training set has its own by Algorithm 2."""
    levels = find_levels(study, None, need_rank=ranks is None)
    grid = [
        [_plan(study, f, level, rank or level.rank, MULTIPLIERS) for f, level in enumerate(levels)]
        for rank in ranks or [0]
    ]
    starts = screen_by_norm(study, [plan for plans in grid for plan in plans], rules)
    # The fit to every sample joins in if that saves it passes over X of its own.
    folds = range(len(study.folds)) if study.X.streamed else study.validation
    live = [plans[f] for plans in grid for f in folds if starts[f].scores[:, : plans[f].rank].size]
    quick = replace(rules, solving=rules.solving.for_validation())
    outcomes = dict(zip(map(id, live), double_projection(study, live, starts, quick), strict=True))
    if not all(outcome.converged for outcome in outcomes.values()):
        study.notes.append(diagnosis.NOT_CONVERGED)
    candidates = [
        candidate
        for plans in grid
        for candidate in _candidates(study, plans, [outcomes.get(id(plan)) for plan in plans[:-1]])
    ]
    scoring = study.scoring(standardised=False)
    best = max(candidates, key=lambda each: (each.gain, -each.rank, -abs(np.log(each.lam_ratio))))
    chosen = scoring.within_one_se(candidates, best) if one_se else best
    study.notes.extend(diagnosis.scale_note(study))
    if best.gain < 0:
        study.notes.append(f"Every candidate predicts worse than the mean. {diagnosis.USE_DEFAULT}")
    elif best.lam_ratio == MULTIPLIERS[0]:
        study.notes.append(
            "Cross-validation chose the largest penalty of the paper's grid, so a larger one may "
            f"predict better. {diagnosis.USE_DEFAULT}"
        )
    plan = Plan(study.everyone, chosen.rank, levels[-1].sigma, np.array([chosen.lam]))
    result = _fit_everyone(study, plan, starts[plan.fold], rules, judge=True)
    return replace(result, cv_results=scoring.table(candidates, chosen))


def supports(
    study: Study, rules: Rules, rank: int, sigma: float | None, lam: float
) -> list[Support]:
    """What each training set selects, with the same multiple of its own universal penalty."""
    levels = find_levels(study, sigma, need_rank=False)
    (universal,) = _plan(study, study.everyone, levels[-1], rank, np.ones(1)).lams
    ratio = np.array([lam / universal if universal > 0 else 1.0])
    plans = [_plan(study, f, levels[f], rank, ratio) for f in study.validation]
    starts = screen_by_norm(study, plans, rules)
    quick = replace(rules, solving=rules.solving.for_validation())
    outcomes = double_projection(study, plans, starts, quick, loadings=True)
    return [
        study.support(plan.fold, outcome.fit.solutions[0], outcome.V)
        for plan, outcome in zip(plans, outcomes, strict=True)
    ]


def _plan(study: Study, index: int, level: Level, rank: int, multipliers: Floats) -> Plan:
    fold = study.folds[index]
    limit = study.rank_limit(index)
    if rank > limit and index == study.everyone:
        study.notes.append(diagnosis.rank_cut(rank, limit))
    rank = min(rank, limit)
    universal = screening.universal_penalty(level.sigma, fold.n, study.p, rank)
    return Plan(index, rank, level.sigma, universal * multipliers)


def _candidates(
    study: Study, plans: Sequence[Plan], outcomes: Sequence[Outcome | None]
) -> list[Candidate]:
    count = min((len(each.targets) for each in outcomes if each), default=len(MULTIPLIERS))
    gains, rows = np.zeros((2, count, len(outcomes)))
    for f, each in enumerate(outcomes):
        if each is not None:
            gains[:, f] = held_out_gains(study.folds[f], each.targets, each.fit.fitted)[:count]
            rows[:, f] = [len(solution.rows) for solution in each.fit.solutions[:count]]
    final = plans[-1]
    return [
        Candidate(
            final.rank, final.lams[i], MULTIPLIERS[i], 0.0, "paper", False, rows[i].mean(), gains[i]
        )
        for i in range(count)
    ]


def _fit_everyone(study: Study, plan: Plan, start: Start, rules: Rules, judge: bool) -> Result:
    outcome = None
    if plan.rank and start.strong.any():
        (outcome,) = double_projection(study, [plan], {plan.fold: start}, rules, loadings=True)
    if judge:
        explained = 0.0
        if outcome is not None:
            fitted = outcome.fit.fitted
            explained = float((fitted * (2 * outcome.targets - fitted)).sum())
        study.notes.extend(diagnosis.assumption_notes(study, plan.sigma, start.strong, explained))
    return _finish(study, plan, start, outcome)


def _finish(study: Study, plan: Plan, start: Start | None, outcome: Outcome | None) -> Result:
    sigma, lam = plan.sigma, float(plan.lams[0])
    if outcome is None:
        estimate = study.empty_estimate(sigma, lam)
    else:
        solution, scores = outcome.fit.solutions[0], outcome.fit.fitted[0]
        estimate = study.estimate(solution, scores, outcome.V, sigma=sigma, lam=lam)
        if not outcome.converged:
            study.notes.append(diagnosis.NOT_CONVERGED)
    if not estimate.B.shape[1]:
        if not plan.rank:
            cause = "no component stands out from the noise, so the estimated rank is 0"
        elif start is not None and not start.strong.any():
            cause = f"no response is larger than noise of deviation {sigma:.3g} would be"
        else:
            cause = f"no predictor is strong enough for the penalty of {lam:.3g}"
        study.notes.append(
            f"The model is empty: {cause}. The default, DPPCV() or --search auto, can find "
            "weaker signals."
        )
    return Result(estimate)
