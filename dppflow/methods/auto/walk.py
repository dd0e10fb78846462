"""The walk among group lassos, along penalties and ranks, for as long as the error falls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dppflow.core.candidates import Candidate
from dppflow.methods.auto import tuning
from dppflow.methods.auto.fitter import Fitter
from dppflow.methods.auto.recipe import Recipe, Scores


def walk(
    fitter: Fitter, known: Scores, starts: Sequence[Recipe], *, rough: bool = False
) -> tuple[list[Recipe], Scores]:
    """The best penalty from each start, best first; and the ``known`` scores with the new ones.

    A ``rough`` walk takes long strides, stops sooner, and moves the best in rank too. The walk is
    made again until the designs hold every predictor that its end points and their neighbours
    need, so that it ends as it would on the whole of X.
    """
    starts = [_at_nearest_rank(fitter, each) for each in starts]
    for each in starts:
        fitter.prepare(each)
    stride, material = (2, tuning.MATERIAL) if rough else (1, tuning.FINE)
    while True:
        steps = _Steps(fitter, stride, material, dict(known))
        ends: list[Recipe] = []
        for start in starts:
            lead = max((steps.gain(each) for each in ends), default=-np.inf)
            ends.append(steps.along_penalties(start, lead))
        ends.sort(key=steps.gain, reverse=True)
        if rough and (moved := steps.along_ranks(ends[0])) != ends[0]:
            ends.insert(0, steps.along_penalties(moved))
        near = [_at_penalty(ends[0], stride), _at_rank(fitter, ends[0], 1)]
        if not fitter.grow([*ends, *(each for each in near if each in steps.scores)]):
            return ends, steps.scores


def score_lasso(fitter: Fitter, lasso: Recipe) -> Candidate:
    fits = fitter.lassos(lasso, fitter.data.validation)
    count = float(np.mean([len(fit.solution.rows) for fit in fits]))
    return lasso.scored(lasso.rank, count, np.array([fit.prediction.gain for fit in fits]))


def allowed_ranks(fitter: Fitter, lasso: Recipe) -> Sequence[int]:
    most, ranks = max(min(fitter.outline(lasso).width, fitter.data.p), 1), fitter.request.ranks
    return sorted({min(rank, most) for rank in ranks}) if ranks else range(1, most + 1)


@dataclass(frozen=True)
class _Steps:
    fitter: Fitter
    stride: int
    material: float  # the share of the gain, or of the error left, that a step must add
    scores: Scores  # each lasso is scored once

    def gain(self, lasso: Recipe) -> float:
        if lasso not in self.scores:
            self.scores[lasso] = score_lasso(self.fitter, lasso)
        return self.scores[lasso].gain

    def along_penalties(self, lasso: Recipe, lead: float = -np.inf) -> Recipe:
        """Small penalties are slow, so from a fit that is worse than none it tries larger first.

        It gives up once its steps are too small to catch up with a gain of ``lead``.
        """
        for direction in (self.stride, -self.stride) if self.gain(lasso) > 0 else (-1, 1):
            start = lasso
            while (ahead := _at_penalty(lasso, direction)) and self._is_better(ahead, lasso):
                step, lasso = self.gain(ahead) - self.gain(lasso), ahead
                if self.gain(lasso) + tuning.CATCHING_UP * step < lead:
                    break
            if lasso != start:
                break
        return lasso

    def along_ranks(self, lasso: Recipe) -> Recipe:
        for direction in (1, -1):
            start = lasso
            while (new := _at_rank(self.fitter, lasso, direction)) and self._is_better(new, lasso):
                lasso = new
            if lasso != start:
                break
        return lasso

    def _is_better(self, new: Recipe, old: Recipe) -> bool:
        gain = self.gain(old)
        return self.gain(new) > gain + self.material * self.fitter.errors.stake(gain)


def _at_penalty(lasso: Recipe, change: int) -> Recipe | None:
    """So many places further down the penalties."""
    place = tuning.PENALTIES.index(lasso.lam_ratio)
    moved = min(max(place + change, 0), len(tuning.PENALTIES) - 1)
    return None if moved == place else replace(lasso, lam_ratio=tuning.PENALTIES[moved])


def _at_rank(fitter: Fitter, lasso: Recipe, direction: int) -> Recipe | None:
    """At about twice or half the rank, or at the next of those listed."""
    beyond = [rank for rank in allowed_ranks(fitter, lasso) if (rank - lasso.rank) * direction > 0]
    aim = lasso.rank * (1 if fitter.request.ranks else 2.0**direction)
    return replace(lasso, rank=min(beyond, key=lambda rank: abs(rank - aim))) if beyond else None


def _at_nearest_rank(fitter: Fitter, lasso: Recipe) -> Recipe:
    ranks = allowed_ranks(fitter, lasso)
    return replace(lasso, rank=min(ranks, key=lambda each: abs(each - lasso.rank)))
