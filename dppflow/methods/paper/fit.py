"""The paper's estimators: one fit, and its cross-validation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dppflow.core import screening
from dppflow.core.arrays import Floats
from dppflow.core.candidates import Candidate
from dppflow.core.regression import held_out_gains
from dppflow.methods import diagnosis
from dppflow.methods.common import Options, Result
from dppflow.methods.paper.algorithm import (
    Outcome,
    Plan,
    Start,
    double_projection,
    estimate_noise,
    estimate_ranks,
    screen_by_norm,
)
from dppflow.methods.paper.copies import on_independent_copies
from dppflow.routes.data import FoldedData, Support

MULTIPLIERS = 2.0 ** (np.arange(4, -6, -1) / 2)  # of the universal penalty


def fit_once(
    data: FoldedData, options: Options, rank: int | None, lam: float | None, sigma: float | None
) -> Result:
    """Algorithm 1 on every sample. What is None follows the paper's rule."""
    sigmas = estimate_noise(data, sigma)
    rank = estimate_ranks(data, sigmas)[0] if rank is None else rank
    plan, notes = (
        _plan(data, data.full, sigmas[0], rank, np.ones(1)),
        diagnosis.rank_notes(data, rank),
    )
    if lam is not None:
        plan = replace(plan, lams=np.array([lam]))
    elif options.independent_copies:
        standardize = data.preprocessing.standardize
        norm = np.sqrt(data.folds[-1].n_train if standardize else data.X.moments.squares.max())
        theorem = screening.theorem_penalty(plan.sigma, norm, data.p, data.m, plan.rank)
        plan = replace(plan, lams=np.array([theorem]))
    else:
        notes += diagnosis.scale_notes(data)
    result = _fit_full(data, plan, options, judge=sigma is None and lam is None)
    return replace(result, notes=notes + result.notes)


def cross_validate(
    data: FoldedData, options: Options, ranks: Sequence[int] | None, one_se: bool
) -> Result:
    """DPP.cv. Without ``ranks``, each training set has its own by Algorithm 2."""
    sigmas = estimate_noise(data, None)
    choices = [[rank] * len(sigmas) for rank in ranks] if ranks else [estimate_ranks(data, sigmas)]
    grid = [
        [_plan(data, f, sigmas[f], rank, MULTIPLIERS) for f, rank in enumerate(each)]
        for each in choices
    ]
    starts = screen_by_norm(data, [plan for plans in grid for plan in plans], options)
    live = [
        plan
        for plans in grid
        for plan in plans[:-1]
        if starts[plan.fold].scores[:, : plan.rank].size
    ]
    quick = replace(options, solver=options.solver.for_validation())
    outcomes = dict(zip(map(id, live), double_projection(data, live, starts, quick), strict=True))
    candidates = [
        candidate
        for plans in grid
        for candidate in _candidates(data, plans, [outcomes.get(id(plan)) for plan in plans[:-1]])
    ]
    errors = data.null_errors(standardised=False)
    best = max(candidates, key=lambda each: (each.gain, -each.rank, -abs(np.log(each.lam_ratio))))
    least = errors.one_se_below(best)
    close = [a for a in candidates if a.gain >= least and a.is_within(best)] if one_se else [best]
    chosen = min(close, key=lambda each: (each.rank, each.n_predictors, -each.gain))

    notes = diagnosis.rank_notes(data, choices[-1][-1]) + diagnosis.scale_notes(data)
    if not all(outcome.converged for outcome in outcomes.values()):
        notes.append(diagnosis.NOT_CONVERGED)
    if best.gain < 0:
        notes.append(f"Every candidate predicts worse than the mean. {diagnosis.USE_DEFAULT}")
    elif best.lam_ratio == MULTIPLIERS[0]:
        notes.append(
            "Cross-validation chose the largest penalty of the paper's grid, so a larger one may "
            f"predict better. {diagnosis.USE_DEFAULT}"
        )
    plan = Plan(data.full, chosen.rank, sigmas[-1], np.array([chosen.lam]))
    result = _fit_full(data, plan, options, judge=True, starts=starts)
    return Result(result.estimate, notes + result.notes, errors.table(candidates, chosen))


def supports(
    data: FoldedData, options: Options, rank: int, sigma: float | None, lam: float
) -> list[Support]:
    """What each training set selects, with the same multiple of its own universal penalty."""
    sigmas = estimate_noise(data, sigma)
    (universal,) = _plan(data, data.full, sigmas[-1], rank, np.ones(1)).lams
    ratio = np.array([lam / universal if universal > 0 else 1.0])
    plans = [_plan(data, f, sigmas[f], rank, ratio) for f in data.validation]
    quick = replace(options, solver=options.solver.for_validation())
    if options.independent_copies:
        outcomes = [on_independent_copies(data, plan, quick) for plan in plans]
    else:
        starts = screen_by_norm(data, plans, options)
        outcomes = double_projection(data, plans, starts, quick, loadings=True)
    return [
        data.support(plan.fold, outcome.fit.solutions[0], np.flatnonzero(outcome.V.any(axis=1)))
        for plan, outcome in zip(plans, outcomes, strict=True)
    ]


def _plan(data: FoldedData, fold: int, sigma: float, rank: int, multipliers: Floats) -> Plan:
    rank = min(rank, data.rank_limit(fold))
    universal = screening.universal_penalty(sigma, data.folds[fold].n, data.p, rank)
    return Plan(fold, rank, sigma, universal * multipliers)


def _candidates(
    data: FoldedData, plans: Sequence[Plan], outcomes: Sequence[Outcome | None]
) -> list[Candidate]:
    count = min((len(each.targets) for each in outcomes if each), default=len(MULTIPLIERS))
    gains, rows = np.zeros((2, count, len(outcomes)))
    for f, each in enumerate(outcomes):
        if each is not None:
            gains[:, f] = held_out_gains(data.folds[f], each.targets, each.fit.fitted)[:count]
            rows[:, f] = [len(solution.rows) for solution in each.fit.solutions[:count]]
    final = plans[-1]
    return [
        Candidate(
            final.rank, final.lams[i], MULTIPLIERS[i], 0.0, "paper", False, rows[i].mean(), gains[i]
        )
        for i in range(count)
    ]


def _fit_full(
    data: FoldedData,
    plan: Plan,
    options: Options,
    judge: bool,
    starts: Mapping[int, Start] | None = None,
) -> Result:
    """The fit to all the samples; and again, if its predictors can help to impute Y."""
    result = _fit(data, plan, options, judge, starts)
    if imputed := data.imputed_from(result.estimate):
        return _fit(imputed, replace(plan, fold=imputed.full), options, judge, None)
    return result


def _fit(
    data: FoldedData, plan: Plan, options: Options, judge: bool, starts: Mapping[int, Start] | None
) -> Result:
    sigma, lam, notes = plan.sigma, float(plan.lams[0]), []
    cause, outcome = f"no predictor is strong enough for the penalty of {lam:.3g}", None
    if options.independent_copies and plan.rank:
        outcome = on_independent_copies(data, plan, options)
    else:
        starts = starts or screen_by_norm(data, [plan], options)
        strong, explained = starts[plan.fold].strong, 0.0
        if not plan.rank:
            cause = "no component stands out from the noise, so the estimated rank is 0"
        elif not strong.any():
            cause = f"no response is larger than noise of standard deviation {sigma:.3g} would be"
        else:
            (outcome,) = double_projection(data, [plan], starts, options, loadings=True)
            fitted = outcome.fit.fitted
            explained = float((fitted * (2 * outcome.targets - fitted)).sum())
        if judge:
            notes += diagnosis.assumption_notes(data, sigma, strong, explained)
    if outcome is None:
        estimate = data.empty_estimate(sigma, lam)
    else:
        B, scores = data.weights(outcome.fit.solutions[0]), outcome.fit.fitted[0]
        estimate = data.estimate(B, scores, outcome.V, sigma=sigma, lam=lam)
        notes += [] if outcome.converged else [diagnosis.NOT_CONVERGED]
    if not estimate.B.shape[1]:
        notes.append(
            f"The model is empty: {cause}. The default, DPPCV() or --search auto, can find "
            "weaker signals."
        )
    return Result(estimate, notes)
