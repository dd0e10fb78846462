"""Follows recipes, in any of the folds, and keeps the steps that they share."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import log2
from typing import Any, TypeVar

import numpy as np

from dppflow.core import forward, reduction
from dppflow.core.arrays import Floats, Indices
from dppflow.core.forward import ShortFit
from dppflow.core.noise import Noise
from dppflow.core.products import Selection
from dppflow.core.reduction import LassoFit, Outline, Outsider, Reduced, RidgeFit
from dppflow.core.regression import FoldDesign
from dppflow.core.solver.solve import Solution
from dppflow.core.truncation import truncated_gains
from dppflow.methods.auto import screens, tuning
from dppflow.methods.auto.loci import Loci
from dppflow.methods.auto.recipe import LOCI, Recipe, Request
from dppflow.methods.auto.refit import Refitted, Start, refit_folds
from dppflow.methods.common import Options
from dppflow.routes.data import FoldedData
from dppflow.runners.serial import Handle

T = TypeVar("T")


@dataclass(frozen=True)
class _Screened:
    """One screening in every fold."""

    selections: Sequence[Selection]
    reduced: Sequence[Handle]  # each a ``Reduced``
    outline: Outline  # on all the samples


class Fitter:
    """Its caches change what a call costs. Only ``grow`` changes what one returns."""

    def __init__(self, data: FoldedData, options: Options, request: Request) -> None:
        self.data, self.options, self.request = data, options, request
        self.errors = data.null_errors(standardised=True)
        self._folds = range(len(data.folds))
        self._components = [data.X.components(f) for f in self._folds]
        self._screened: dict[str, _Screened] = {}
        self._noise: dict[Recipe, list[Noise]] = {}
        self._lassos: dict[tuple[Recipe, int], LassoFit] = {}
        self._starts: list[dict[Recipe, Solution]] = [{} for _ in self._folds]
        self._refits: dict[tuple[Recipe, int], Refitted] = {}
        self.loci = Loci(data)
        self.converged = True

    def screen(self, **selections: Sequence[Selection]) -> None:
        """Reduce the responses of some screenings, in one pass over Y."""
        by_fold = list(zip(*selections.values(), strict=True))
        found = self.data.Y.reduce(by_fold, self._components, tuning.LARGEST_RANK)
        outlines = self.data.runner.map("Searching", Reduced.outline, [(a,) for a in found[-1]])
        for name, outline, *reduced in zip(selections, outlines, *found, strict=True):
            self._screened[name] = _Screened(selections[name], reduced, outline)

    def outline(self, recipe: Recipe) -> Outline:
        return self._screening(recipe).outline

    def noise(self, pilot: Recipe) -> list[Noise]:
        if pilot not in self._noise:
            fits = enumerate(self.lassos(pilot, self._folds))
            scores = self.scores({f: fit.solution for f, fit in fits})
            self._noise[pilot] = screens.find_noise(self.data, scores)
        return self._noise[pilot]

    def lassos(self, recipe: Recipe, folds: Sequence[int]) -> list[LassoFit]:
        """Fits to the tolerance of a comparison, on the designs as they are."""
        if new := [f for f in folds if (recipe, f) not in self._lassos]:
            for f, fit in zip(new, self.solve(recipe, new, final=False), strict=True):
                self._lassos[recipe, f], self._starts[f][recipe] = fit, fit.first
        return [self._lassos[recipe, f] for f in folds]

    def grow(self, recipes: Sequence[Recipe]) -> bool:
        """Give the designs what these recipes need of X. If they lacked any, lassos are void."""
        if grown := self.data.X.grow(pair for each in recipes for pair in self._residuals(each)):
            self._lassos.clear()
        return grown

    def largest_penalties(self, recipe: Recipe) -> Floats:
        """On all the samples, the λ at which B = 0 for each rank from 1."""
        call = self.data.X.design(self.data.full), self._screening(recipe).reduced[-1]
        return self.data.runner.map("Searching", reduction.largest_penalties, [call])[0]

    def ridge_gains(self) -> Floats | None:
        """Validation folds × ``tuning.RIDGES`` × ranks. None if X's components are out of reach."""
        if self._components[-1] is None:
            return None
        reduced, folds = self._screened["none"].reduced, self.data.folds
        calls = [
            (self._components[f], reduced[f], folds[f], tuning.RIDGES) for f in self.data.validation
        ]
        gains = self.data.runner.map("Searching", reduction.ridge_gains, calls)
        width = min(each.shape[1] for each in gains)
        return np.array([each[:, :width] for each in gains]) if width else None

    def ridges(self, recipe: Recipe, folds: Sequence[int]) -> list[RidgeFit]:
        reduced = self._screening(recipe).reduced
        calls = [
            (self._components[f], reduced[f], self.data.folds[f], recipe.rank, recipe.ridge)
            for f in folds
        ]
        return self.data.runner.map("Searching", reduction.fit_ridge, calls)

    def shorts(self, recipe: Recipe, folds: Sequence[int]) -> list[ShortFit]:
        how = recipe.rank, recipe.ridge, recipe.path_size, recipe.size, recipe.kept
        return self._on_paths(forward.fit_short, recipe, folds, *how)

    def short_gains(
        self, recipe: Recipe, ridges: Sequence[float], sizes: Indices, ranks: Indices
    ) -> Floats:
        """Validation folds × ridges × sizes × ranks."""
        how = recipe.rank, ridges, sizes, ranks
        return np.array(self._on_paths(forward.score_paths, recipe, self.data.validation, *how))

    def inner_products(self, recipes: Sequence[Recipe], f: int) -> Floats:
        """The Gram matrix of one fold's held-out predictions. Only the last may be ``LOCI``."""
        predictions = [
            (self.lassos if each.lam_ratio else self.ridges)(each, [f])[0].prediction
            for each in recipes
            if each != LOCI
        ]
        other = self.loci.fit(f).outsider if LOCI in recipes else None
        call = self._screened["none"].reduced[f], self.data.folds[f], predictions, other
        return self.data.runner.map("Searching", reduction.inner_products, [call])[0]

    def gains_by_rank(self, recipe: Recipe) -> list[Floats]:
        """In each validation fold, the gains of a candidate's first 1, 2, … components."""
        data, folds = self.data, self.data.validation
        if recipe.refit:
            fits = zip(self.refits(recipe, folds), data.folds, strict=False)
            return [truncated_gains(each.scores, each.sums, fold) for each, fold in fits]
        terms: list[list[tuple[Floats, Floats]]] = [[] for _ in folds]
        others: list[Outsider | None] = [None for _ in folds]
        for weight, part in recipe.terms:
            if part == LOCI:
                others = [self.loci.fit(f).outsider.times(weight) for f in folds]
                continue
            if part.lam_ratio:
                lassos = self.lassos(part, folds)
                scores = self.scores({f: lassos[f].solution for f in folds})
                found = [(F, fit.prediction.C) for F, fit in zip(scores, lassos, strict=True)]
            else:
                found = [(fit.scores, fit.prediction.C) for fit in self.ridges(part, folds)]
            for of_fold, (F, C) in zip(terms, found, strict=True):
                of_fold.append((weight * F, C))
        reduced = self._screening(recipe).reduced
        calls = [(reduced[f], data.folds[f], terms[f], others[f]) for f in folds]
        return data.runner.map("Searching", reduction.gains_by_rank, calls)

    def refits(self, recipe: Recipe, folds: Sequence[int]) -> list[Refitted]:
        if new := [f for f in folds if (recipe, f) not in self._refits]:
            assert recipe.pilot is not None
            noise, start = self.noise(recipe.pilot), recipe.start
            residuals = {f: R[-1] for f, R in self._residuals(start) if R and f in new}
            count = tuning.REFIT_CELLS // self.data.folds[-1].n_train
            strongest = self.data.X.strongest(residuals, min(count, tuning.REFIT_PREDICTORS))
            fits = dict(zip(new, self.lassos(start, new), strict=True))
            duals = self._duals(start, {f: fit.prediction.C for f, fit in fits.items()})
            starts = {
                f: Start(fit.solution, duals[f], strongest.get(f, fit.solution.rows))
                for f, fit in fits.items()
            }
            for f, found in refit_folds(self.data, starts, noise, self.request.max_rank).items():
                self._refits[recipe, f] = found
        return [self._refits[recipe, f] for f in folds]

    def settle(self, recipe: Recipe) -> None:
        """Grow the designs until they hold all that a recipe needs, with no search."""
        for each in (recipe.pilot, *(part for _, part in recipe.parts)):
            if each is not None:
                self.settle(each)
        if recipe.size:
            self.prepare(recipe)
            for _ in range(tuning.SHORT_PASSES):
                if not self.grow([recipe]):
                    break
        elif recipe.lam_ratio:
            lasso = recipe.start if recipe.refit else recipe.whole
            self.prepare(lasso)
            while self.grow([lasso]):
                pass

    def prepare(self, recipe: Recipe) -> None:
        self.data.X.prepare(self._first_targets(recipe))

    def selection(self, recipe: Recipe, f: int) -> Selection:
        """The responses that its screening leaves, and their units."""
        return self._screening(recipe).selections[f]

    def loadings(self, recipe: Recipe, combinations: Mapping[int, Floats]) -> dict[int, Floats]:
        """W C in each fold, with a row for each response of its ``selection``."""
        if recipe.screening == LOCI.screening:
            fits = {f: self.loci.fit(f) for f in combinations}
            return {f: fits[f].V @ (fits[f].axes @ C) for f, C in combinations.items()}
        duals = self._duals(recipe, combinations)
        return self.data.Y.loadings({f: (self.selection(recipe, f), duals[f]) for f in duals})

    def scores(self, solutions: Mapping[int, Solution]) -> list[Floats]:
        """X B on all rows, in each fold."""
        calls = [(self.data.X.design(f), each) for f, each in solutions.items()]
        return self.data.runner.map("Predicting", FoldDesign.times, calls)

    def _screening(self, recipe: Recipe) -> _Screened:
        name = "none" if recipe.screening == LOCI.screening else recipe.screening
        if name not in self._screened:
            if name == "projection":
                assert recipe.pilot is not None
                self.screen(projection=screens.by_projection(self.noise(recipe.pilot)))
            elif name == "norm":
                self.screen(norm=screens.by_norm(self.data, self.options.alpha))
            else:
                self.screen(none=[self.data.Y.unit] * len(self._folds))
        return self._screened[name]

    def solve(self, recipe: Recipe, folds: Sequence[int], *, final: bool) -> list[LassoFit]:
        solver, reduced = self.options.solver, self._screening(recipe).reduced
        if not final:
            solver = solver.for_validation(recipe.lam_ratio)
        how = recipe.rank, recipe.lam_ratio, solver, self.options.n_rounds
        calls = [(self.data.X.design(f), reduced[f], *how, self._warm(recipe, f)) for f in folds]
        fits = self.data.runner.map("Searching", reduction.fit_lasso, calls)
        self.converged &= all(fit.converged for fit in fits)
        return fits

    def _warm(self, recipe: Recipe, fold: int) -> Solution | None:
        """The first regression of the nearest recipe that this fold has been fitted with."""

        def distance(other: Recipe) -> float:
            return abs(log2(other.rank / recipe.rank)) + abs(
                log2(other.lam_ratio / recipe.lam_ratio)
            )

        alike = [each for each in self._starts[fold] if each.screening == recipe.screening]
        return self._starts[fold][min(alike, key=distance)] if alike else None

    def _on_paths(
        self, function: Callable[..., T], recipe: Recipe, folds: Sequence[int], *how: Any
    ) -> list[T]:
        """Call a function of ``core.forward`` on each fold's design and a short model's targets."""
        data, calls = self.data, []
        for f in folds:
            if recipe.screening == LOCI.screening:
                reduced = self.loci.fit(f).reduced(data.folds[f])
            else:
                reduced = self._screening(recipe).reduced[f]
            if recipe.smoothing:
                given = self._components[f], reduced, data.folds[f], recipe.smoothing
                reduced = data.runner.keep(reduction.smoothed, *given)
            calls.append((data.X.design(f), reduced, *how))
        return data.runner.map("Selecting", function, calls)

    def _duals(self, recipe: Recipe, combinations: Mapping[int, Floats]) -> dict[int, Floats]:
        calls = [(self._screening(recipe).reduced[f], C) for f, C in combinations.items()]
        found = self.data.runner.map("Searching", Reduced.dual_of, calls)
        return dict(zip(combinations, found, strict=True))

    def _first_targets(self, recipe: Recipe) -> Iterator[tuple[int, Floats]]:
        """Fetched only for a route that asks."""
        calls = [(each, recipe.rank) for each in self._screening(recipe).reduced]
        yield from enumerate(self.data.runner.map("Searching", Reduced.leading, calls))

    def _residuals(self, recipe: Recipe) -> Iterator[tuple[int, list[Floats]]]:
        """Of a lasso or a short model. Made only for a route that asks."""
        if recipe.size:
            places = np.unique(np.geomspace(1, recipe.size, tuning.SHORT_CHECKS).round())
            how = recipe.rank, recipe.ridge, recipe.path_size, places.astype(np.intp)
            yield from enumerate(self._on_paths(forward.short_residuals, recipe, self._folds, *how))
            return
        reduced = self._screening(recipe).reduced
        calls = [
            (self.data.X.design(f), reduced[f], fit, recipe.lam_ratio)
            for f, fit in enumerate(self.lassos(recipe, self._folds))
        ]
        yield from enumerate(self.data.runner.map("Checking", reduction.lasso_residuals, calls))
