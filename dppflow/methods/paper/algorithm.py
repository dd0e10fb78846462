"""The paper's Algorithms 1 and 2, for many folds, ranks and penalties at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dppflow.core import screening, spectrum
from dppflow.core.arrays import Floats, Mask
from dppflow.core.folds import Fold
from dppflow.core.products import Product, Selection
from dppflow.core.projection import Directions, carry_over, whitening
from dppflow.core.regression import Path, PathFit, Solving
from dppflow.core.solver.solve import Solution
from dppflow.routes import blocks
from dppflow.routes.study import Study


@dataclass(frozen=True)
class Rules:
    """The options of Algorithm 1."""

    solving: Solving
    alpha: float = screening.ALPHA
    beta: float = screening.BETA
    n_rounds: int = 1


@dataclass(frozen=True)
class Level:
    """σ̂ and Algorithm 2's rank in one fold."""

    sigma: float
    rank: int


@dataclass(frozen=True)
class Plan:
    """Fits that differ only in their penalty."""

    fold: int
    rank: int
    sigma: float
    lams: Floats


@dataclass(frozen=True)
class Start:
    """Step 1 in one fold: J0, and Y V0 on all rows."""

    strong: Mask
    scores: Floats


@dataclass(frozen=True)
class Outcome:
    """Y V1 and the regressions on it, for each penalty of a plan."""

    targets: Floats
    fit: PathFit
    V: Floats  # for the first penalty; without rows unless it was asked for
    converged: bool


def find_levels(study: Study, sigma: float | None, need_rank: bool = True) -> list[Level]:
    """The noise estimate and Algorithm 2 in every fold."""
    if sigma is not None and not need_rank:
        return [Level(sigma, 0)] * len(study.folds)
    indices: Sequence[int] = range(len(study.folds))
    if study.Y.sampled_noise is not None:
        sigma = study.Y.sampled_noise if sigma is None else sigma
        if not need_rank:
            return [Level(sigma, 0)] * len(study.folds)
    if need_rank and study.X.spans_need_widening:
        leading = {f: ([study.Y.given], (study.folds[f], 16)) for f in indices}
        study.X.widen(study.Y.summarise("Finding the rank", Product.leading_scores, leading), 0.0)
    requests = {
        f: (
            [study.Y.given],
            (study.folds[f], study.X.span(f) if need_rank else None, sigma, study.p, study.m),
        )
        for f in indices
    }
    return list(study.Y.summarise("Finding the noise and the rank", _level, requests).values())


def _level(
    product: Product, fold: Fold, span: Floats | None, sigma: float | None, p: int, m: int
) -> Level:
    values = None
    if sigma is None:
        values = product.singular_values(fold)
        sigma = spectrum.noise_level(values, fold.n, m)
    if values is None or span is not None:
        values = product.singular_values(fold, span)
    return Level(sigma, spectrum.count_rank(values, sigma, fold.n, p, m))


def screen_by_norm(study: Study, plans: Sequence[Plan], rules: Rules) -> dict[int, Start]:
    """Step 1, for the largest rank that each fold's plans have."""
    strong, requests = {}, {}
    for plan in sorted(plans, key=lambda plan: plan.rank):
        fold, squares = study.folds[plan.fold], study.Y.survey.squares[plan.fold]
        threshold = screening.norm_threshold(plan.sigma, fold.n, study.p, study.m, rules.alpha)
        strong[plan.fold] = kept = (squares >= threshold) & (squares > 0)
        selection = study.Y.given if kept.all() else Selection(np.flatnonzero(kept))
        requests[plan.fold] = ([selection], (fold, plan.rank))
    scores = study.Y.summarise("Screening", Product.leading_scores, requests)
    return {fold: Start(strong[fold], scores[fold]) for fold in scores}


def double_projection(
    study: Study,
    plans: Sequence[Plan],
    starts: Mapping[int, Start],
    rules: Rules,
    *,
    loadings: bool = False,
) -> list[Outcome]:
    """Steps 2 to 4: regress, screen and project, and regress again."""
    if not plans:
        return []
    paths = [
        Path(plan.fold, padded(starts[plan.fold].scores, plan.rank)[None], plan.lams)
        for plan in plans
    ]
    fits = study.X.solve("First regression", paths, rules.solving)
    converged = [fit.converged for fit in fits]
    for _ in range(rules.n_rounds):
        projected = _project(study, plans, starts, fits, rules, loadings)
        paths = [
            _next_path(path, fit, targets)
            for path, fit, (targets, _) in zip(paths, fits, projected, strict=True)
        ]
        previous, fits = fits, study.X.solve("Second regression", paths, rules.solving)
        converged = [was and fit.converged for was, fit in zip(converged, fits, strict=True)]
        if rules.n_rounds > 1 and all(map(_settled, previous, fits)):
            break
    return [
        Outcome(path.targets[: len(fit.solutions)], fit, V, done)
        for path, fit, (_, V), done in zip(paths, fits, projected, converged, strict=True)
    ]


def padded(scores: Floats, rank: int) -> Floats:
    """Exactly ``rank`` columns. Columns of zeros change nothing in a row-wise penalised fit."""
    return scores @ np.eye(scores.shape[1], rank)


def _project(
    study: Study,
    plans: Sequence[Plan],
    starts: Mapping[int, Start],
    fits: Sequence[PathFit],
    rules: Rules,
    loadings: bool,
) -> list[tuple[Floats, Floats]]:
    """Step 3: Y V1 for every penalty of every plan, and perhaps V1."""
    directions: dict[int, list[Directions]] = {}
    places = []
    for plan, fit in zip(plans, fits, strict=True):
        threshold = screening.projection_threshold(
            plan.sigma, plan.rank, study.p, study.m, rules.beta
        )
        mine = directions.setdefault(plan.fold, [])
        places.append(len(mine))
        mine.append(
            Directions.of(study.folds[plan.fold], fit.fitted, threshold, starts[plan.fold].strong)
        )
    slack = study.Y.slack
    work = {
        fold: blocks.Projecting(
            mine,
            [] if slack is None else [each.shortcut().astype(np.float32) for each in mine],
            loadings,
        )
        for fold, mine in directions.items()
    }
    totals = study.Y.sweep("Projecting", blocks.project, work, slack)
    found: list[tuple[Floats, Floats]] = []
    for plan, fit, place in zip(plans, fits, places, strict=True):
        sums, fold = totals[plan.fold], study.folds[plan.fold]
        targets = np.zeros_like(fit.fitted)
        V = np.zeros((study.problem.Y.shape[1] * loadings, plan.rank))
        if ("S", place) in sums:
            R = whitening(sums["S", place])
            targets = fold.adjust(sums["M", place].swapaxes(1, 2) @ R)
            if loadings:
                V[sums["J", place]] = sums["T", place] @ R[0]
        found.append((targets, V))
    return found


def _next_path(path: Path, fit: PathFit, targets: Floats) -> Path:
    count = len(fit.solutions)
    rotations = carry_over(path.targets[:count], targets)
    starts = [
        Solution(solution.rows, solution.values @ rotation)
        for solution, rotation in zip(fit.solutions, rotations, strict=True)
    ]
    return Path(path.fold, targets, path.lams[:count], starts)


def _settled(old: PathFit, new: PathFit) -> bool:
    """Whether another round would start from the same fits, up to rotation."""
    before, after = old.fitted[: len(new.fitted)], new.fitted
    return bool(
        np.linalg.norm(before @ carry_over(before, after) - after) <= 1e-7 * np.linalg.norm(after)
    )
