"""The paper's Algorithms 1 and 2, for many folds, ranks and penalties at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dppflow.core import screening, spectrum
from dppflow.core.arrays import Floats, Mask
from dppflow.core.products import Selection
from dppflow.core.projection import Directions, carry_over
from dppflow.core.regression import Path, PathFit
from dppflow.core.solver.solve import Solution
from dppflow.methods.common import Options
from dppflow.routes.data import FoldedData
from dppflow.routes.responses import Projected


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


def estimate_noise(data: FoldedData, sigma: float | None) -> list[float]:
    """σ in every fold: as given, or by the paper's rule."""
    return data.Y.noise_levels() if sigma is None else [sigma] * len(data.folds)


def estimate_ranks(data: FoldedData, sigmas: Sequence[float]) -> list[int]:
    """Algorithm 2 in every fold."""
    projected = data.Y.projected_values(data.X.spans(data.Y))
    return [
        spectrum.count_rank(values, sigma, fold.n, data.p, data.m)
        for values, sigma, fold in zip(projected, sigmas, data.folds, strict=True)
    ]


def screen_by_norm(data: FoldedData, plans: Sequence[Plan], options: Options) -> dict[int, Start]:
    """Step 1, for the largest rank that each fold's plans have."""
    strong, requests = {}, {}
    for plan in sorted(plans, key=lambda plan: plan.rank):
        fold, squares = data.folds[plan.fold], data.Y.squares(plan.fold)
        threshold = screening.norm_threshold(plan.sigma, fold.n, data.p, data.m, options.alpha)
        strong[plan.fold] = kept = (squares >= threshold) & (squares > 0)
        selection = data.Y.given if kept.all() else Selection(np.flatnonzero(kept))
        requests[plan.fold] = selection, plan.rank
    scores = data.Y.leading_scores(requests)
    return {fold: Start(strong[fold], scores[fold]) for fold in scores}


def double_projection(
    data: FoldedData,
    plans: Sequence[Plan],
    starts: Mapping[int, Start],
    options: Options,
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
    fits = data.X.solve("First regression", paths, options.solver)
    converged = [fit.converged for fit in fits]
    for _ in range(options.n_rounds):
        projected = _project(data, plans, starts, fits, options, loadings)
        paths = [
            _next_path(path, fit, each.targets)
            for path, fit, each in zip(paths, fits, projected, strict=True)
        ]
        previous, fits = fits, data.X.solve("Second regression", paths, options.solver)
        converged = [was and fit.converged for was, fit in zip(converged, fits, strict=True)]
        if options.n_rounds > 1 and all(map(_settled, previous, fits)):
            break
    return [
        Outcome(path.targets[: len(fit.solutions)], fit, each.V, done)
        for path, fit, each, done in zip(paths, fits, projected, converged, strict=True)
    ]


def padded(scores: Floats, rank: int) -> Floats:
    """Exactly ``rank`` columns. Columns of zeros change nothing in a row-wise penalised fit."""
    return scores @ np.eye(scores.shape[1], rank)


def _project(
    data: FoldedData,
    plans: Sequence[Plan],
    starts: Mapping[int, Start],
    fits: Sequence[PathFit],
    options: Options,
    loadings: bool,
) -> list[Projected]:
    """Step 3: Y V1 for every penalty of every plan, and perhaps V1."""
    directions: dict[int, list[Directions]] = {}
    places = []
    for plan, fit in zip(plans, fits, strict=True):
        threshold = screening.projection_threshold(
            plan.sigma, plan.rank, data.p, data.m, options.beta
        )
        mine = directions.setdefault(plan.fold, [])
        places.append(len(mine))
        mine.append(
            Directions.of(data.folds[plan.fold], fit.fitted, threshold, starts[plan.fold].strong)
        )
    found = data.Y.project(directions, loadings)
    return [found[plan.fold][place] for plan, place in zip(plans, places, strict=True)]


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
