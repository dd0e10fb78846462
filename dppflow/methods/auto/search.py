"""The candidates of the default search, and the walk among them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import stdtrit

from dppflow.core.arrays import Floats
from dppflow.core.candidates import Candidate
from dppflow.methods.auto import tuning
from dppflow.methods.auto.fitter import Fitter
from dppflow.methods.auto.recipe import LOCI, Recipe


class Search:
    """Each method adds to ``candidates``. ``ranks`` are the only ones to try, if given."""

    def __init__(self, fitter: Fitter, ranks: Sequence[int] | None) -> None:
        self._fitter, self._data, self._ranks = fitter, fitter.data, ranks
        self.errors = fitter.data.null_errors(standardised=True)
        self.candidates: dict[Recipe, Candidate] = {}
        self._material = tuning.MATERIAL  # of the walk under way

    def best(self, recipes: Iterable[Recipe]) -> Recipe:
        return max(recipes, key=lambda each: self.candidates[each].gain)

    def lassos(self, starts: Sequence[Recipe], *, rough: bool = False) -> list[Recipe]:
        """The best penalty from each start, best first. A ``rough`` walk takes long strides,
        stops sooner, and moves the best in rank too.

        The walk is made again until the designs hold every predictor that its end points and
        their neighbours need, so that it ends as it would on the whole of X.
        """
        starts = [replace(each, rank=self._nearest_rank(each, each.rank)) for each in starts]
        for each in starts:
            self._fitter.prepare(each)
        earlier, stride = dict(self.candidates), 2 if rough else 1
        self._material = tuning.MATERIAL if rough else tuning.FINE
        while True:
            ends = [self._along_penalties(each, stride) for each in starts]
            ends.sort(key=lambda each: -self.candidates[each].gain)
            if rough and (moved := self._along_ranks(ends[0])) != ends[0]:
                ends.insert(0, self._along_penalties(moved, stride))
            near = [self._at_step(ends[0], stride), self._at_rank(ends[0], 1)]
            if not self._fitter.grow([*ends, *(each for each in near if each in self.candidates)]):
                return ends
            self.candidates = dict(earlier)

    def dense_rank(self) -> int:
        """The largest rank for a candidate whose B and V may have no zeros."""
        return max(tuning.DENSE_CELLS // (self._data.p + self._data.m), tuning.REFIT_RANK)

    def ridges(self) -> list[Recipe]:
        """The best reduced-rank ridge regression, and the best of those with the largest rank."""
        if (gains := self._fitter.ridge_gains()) is None:
            return []
        width = gains.shape[2]
        ranks = np.minimum(self._ranks or range(1, min(width, self.dense_rank()) + 1), width)
        totals = gains.sum(axis=0)[:, ranks - 1]
        found = []
        for column in (totals.max(axis=0).argmax(), ranks.argmax()):
            row, rank = totals[:, column].argmax(), int(ranks[column])
            found.append(Recipe("none", rank, ridge=float(tuning.RIDGES[row])))
            self._add(found[-1], rank, self._data.p, gains[:, row, rank - 1])
        return found

    def average(self, members: Sequence[Recipe]) -> None:
        """A combination of unscreened fits. It is added only if it has several parts.

        Its weights lie halfway between those with the least held-out error (stacking), which are
        noisy, and equal ones for the members that the folds cannot tell from the best.
        """
        grams = np.array([self._fitter.inner_products(members, f) for f in self._data.validation])
        gains = np.column_stack([self.candidates[each].gains for each in members])
        products, gram = (gains + grams.diagonal(axis1=1, axis2=2)) / 2, grams.sum(axis=0)
        weights = _non_negative_least_squares(gram, products.sum(axis=0))
        best = self.candidates[self.best(members)]
        errors = stdtrit(max(len(grams) - 1, 1), 1 - tuning.LEVEL)
        close = np.array([self.errors.is_close(self.candidates[a], best, errors) for a in members])
        weights = (weights + close / close.sum()) / 2
        parts = [(float(weights[i]), members[i]) for i in np.argsort(-weights) if weights[i] > 0]
        if len(parts) > 1:
            rank = max(self.candidates[part].rank for _, part in parts)
            recipe = Recipe("none", rank, parts=tuple(parts))
            count = max(self.candidates[part].n_predictors for _, part in parts)
            self._add(recipe, rank, count, (2 * products - grams @ weights) @ weights)

    def refit(self, pilot: Recipe) -> Recipe | None:
        """The empirical-Bayes refit, unless it is empty or ends at a rank that was not listed."""
        recipe = replace(pilot, refit=True, pilot=pilot)
        if recipe.start.rank != pilot.rank:
            self._fitter.settle(recipe.start)
        *folds, full = self._fitter.refits(recipe, range(len(self._data.folds)))
        rank = full.scores.shape[1]
        if not self._may_have(rank):
            return None
        count = float(np.mean([len(each.fit.rows) for each in folds]))
        self._add(recipe, rank, count, np.array([each.gain for each in folds]))
        return recipe

    def loci(self) -> Recipe | None:
        """A map's shared loci, unless even on their own samples they do worse than another fit."""
        loci, best = self._fitter.loci, max(each.gain for each in self.candidates.values())
        full = loci.fit(self._data.full)
        if not self._may_have(rank := full.V.shape[1]) or full.gain <= best:
            return None
        fits = [loci.fit(f) for f in self._data.validation]
        count = float(np.mean([len(each.support[0]) for each in fits]))
        self._add(LOCI, rank, count, np.array([each.gain for each in fits]))
        return LOCI

    def _may_have(self, rank: int) -> bool:
        """A single given rank is a limit, and several are a list."""
        if self._ranks and len(self._ranks) > 1:
            return rank in self._ranks
        return 0 < rank <= max(self._ranks or [rank])

    def _along_penalties(self, recipe: Recipe, stride: int) -> Recipe:
        """Small penalties are slow, so from a fit that is worse than none it tries larger first."""
        hopeful = self._measure(recipe).gain > 0
        for direction in (stride, -stride) if hopeful else (-1, 1):
            start = recipe
            while (ahead := self._at_step(recipe, direction)) and self._is_better(ahead, recipe):
                recipe = ahead
            if recipe != start:
                break
        return recipe

    def _along_ranks(self, recipe: Recipe) -> Recipe:
        for direction in (1, -1):
            start = recipe
            while (ahead := self._at_rank(recipe, direction)) and self._is_better(ahead, recipe):
                recipe = ahead
            if recipe != start:
                break
        return recipe

    def _at_step(self, recipe: Recipe, change: int) -> Recipe | None:
        assert recipe.step is not None
        step = min(max(recipe.step + change, 1), tuning.LAST_STEP)
        return None if step == recipe.step else replace(recipe, step=step)

    def _at_rank(self, recipe: Recipe, direction: int) -> Recipe | None:
        """At about twice or half the rank, or at the next of those listed."""
        beyond = [rank for rank in self._allowed(recipe) if (rank - recipe.rank) * direction > 0]
        aim = recipe.rank * (1 if self._ranks else 2.0**direction)
        return (
            replace(recipe, rank=min(beyond, key=lambda rank: abs(rank - aim))) if beyond else None
        )

    def _allowed(self, recipe: Recipe) -> Sequence[int]:
        most = max(min(self._fitter.outline(recipe).width, self._data.p), 1)
        return (
            sorted({min(rank, most) for rank in self._ranks}) if self._ranks else range(1, most + 1)
        )

    def _nearest_rank(self, recipe: Recipe, rank: int) -> int:
        return min(self._allowed(recipe), key=lambda each: abs(each - rank))

    def _is_better(self, new: Recipe, old: Recipe) -> bool:
        gain, null = self._measure(old).gain, float(self.errors.null.sum())
        margin = self._material * max(min(abs(gain), null - gain), 1e-12 * null)
        return self._measure(new).gain > gain + margin

    def _measure(self, lasso: Recipe) -> Candidate:
        if lasso not in self.candidates:
            fits = self._fitter.lassos(lasso, self._data.validation)
            count = float(np.mean([len(fit.solution.rows) for fit in fits]))
            self._add(lasso, lasso.rank, count, np.array([fit.prediction.gain for fit in fits]))
        return self.candidates[lasso]

    def _add(self, recipe: Recipe, rank: int, n_predictors: float, gains: Floats) -> None:
        self.candidates[recipe] = Candidate(
            rank,
            np.nan,
            recipe.lam_ratio,
            recipe.ridge,
            recipe.screening,
            recipe.refit,
            n_predictors,
            gains,
        )


def _non_negative_least_squares(gram: Floats, moments: Floats) -> Floats:
    """With so few unknowns, trying every support is quicker than importing SciPy's solver."""
    found = []
    for support in map(np.array, product([False, True], repeat=len(gram))):
        weights = np.zeros(len(gram))
        weights[support] = np.linalg.lstsq(gram[support][:, support], moments[support], 1e-10)[0]
        found.append(weights)
    return max((each for each in found if each.min() >= 0), key=lambda each: each @ moments)
