"""Follows recipes, in any of the folds, and keeps the steps that they share."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import log2

import numpy as np

from dppflow.core import reduction, spectrum
from dppflow.core.arrays import Floats
from dppflow.core.estimate import Estimate
from dppflow.core.noise import Noise
from dppflow.core.products import Selection
from dppflow.core.reduction import LassoFit, Outline, Reduced, RidgeFit
from dppflow.core.regression import FoldDesign
from dppflow.core.solver.solve import Solution
from dppflow.methods.auto import screens, tuning
from dppflow.methods.auto.loci import Loci
from dppflow.methods.auto.recipe import LOCI, Recipe
from dppflow.methods.auto.refit import Refitted, Start, refit_folds
from dppflow.methods.common import Options
from dppflow.routes.data import FoldedData, Support
from dppflow.runners.serial import Handle


@dataclass(frozen=True)
class _Screened:
    """One screening in every fold."""

    selections: Sequence[Selection]
    reduced: Sequence[Handle]  # each a ``Reduced``
    outline: Outline  # on all the samples


class Fitter:
    """``max_rank`` bounds the components that a refit may add."""

    def __init__(self, data: FoldedData, options: Options, max_rank: int | None = None) -> None:
        self.data, self._options, self._max_rank = data, options, max_rank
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
            self._noise[pilot] = screens.find_noise(self.data, self._scores(pilot, self._folds))
        return self._noise[pilot]

    def lassos(self, recipe: Recipe, folds: Sequence[int]) -> list[LassoFit]:
        """Fits to the tolerance of a comparison, on the designs as they are."""
        if new := [f for f in folds if (recipe, f) not in self._lassos]:
            for f, fit in zip(new, self._solve(recipe, new, final=False), strict=True):
                self._lassos[recipe, f], self._starts[f][recipe] = fit, fit.first
        return [self._lassos[recipe, f] for f in folds]

    def grow(self, recipes: Sequence[Recipe]) -> bool:
        """Give the designs what these lassos need of X. If they lacked any, all fits are void."""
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

    def inner_products(self, recipes: Sequence[Recipe], f: int) -> Floats:
        """The Gram matrix of one fold's held-out predictions. Only the last may be ``LOCI``."""
        predictions, other = [], None
        for recipe in (each for each in recipes if each != LOCI):
            (fit,) = (self._ridges if recipe.step is None else self.lassos)(recipe, [f])
            predictions.append(fit.prediction)
        if LOCI in recipes:
            loci = self.loci.fit(f)
            other = loci.scores[self.data.folds[f].test], loci.targets, loci.V.T @ loci.V
        call = self._screened["none"].reduced[f], predictions, other
        return self.data.runner.map("Searching", reduction.inner_products, [call])[0]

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
            for f, found in refit_folds(self.data, starts, noise, self._max_rank).items():
                self._refits[recipe, f] = found
        return [self._refits[recipe, f] for f in folds]

    def settle(self, recipe: Recipe) -> None:
        """Grow the designs until they hold all that a recipe needs, with no search."""
        for each in (recipe.pilot, *(part for _, part in recipe.parts)):
            if each is not None:
                self.settle(each)
        if recipe.step is not None:
            lasso = recipe.start if recipe.refit else recipe
            self.prepare(lasso)
            while self.grow([lasso]):
                pass

    def prepare(self, recipe: Recipe) -> None:
        self.data.X.prepare(self._first_targets(recipe))

    def supports(self, recipe: Recipe) -> list[Support]:
        """What a sparse candidate selects in each validation fold."""
        data, folds = self.data, self.data.validation
        if recipe == LOCI:
            return [self.loci.fit(f).support for f in folds]
        if recipe.refit:
            return [
                data.support(f, each.solution, np.sort(each.responses[each.fit.V.any(axis=1)]))
                for f, each in enumerate(self.refits(recipe, folds))
            ]
        fits, screened = self.lassos(recipe, folds), self._screening(recipe)
        duals = self._duals(recipe, {f: fits[f].prediction.C for f in folds})
        loadings = data.Y.loadings({f: (screened.selections[f], duals[f]) for f in folds})
        return [
            data.support(f, fits[f].solution, screened.selections[f].columns[V.any(axis=1)])
            for f, V in loadings.items()
        ]

    def estimate(self, recipe: Recipe, sigma: float) -> Estimate:
        """The fit to all the samples. ``sigma`` is the noise level to report."""
        data, full = self.data, self.data.full
        if recipe.refit:
            (found,) = self.refits(recipe, [full])
            B, scores, lam = data.weights(found.solution), found.scores, self.penalty(recipe.start)
            selection, V = Selection(found.responses, 1 / found.scale), found.fit.V
        else:
            selection = self._screening(recipe).selections[full]
            B, scores, V, lam = self._final_factors(recipe)
        moments = data.Y.survey.moments
        scale = np.ones(len(moments.squares)) if selection.weights is None else moments.sd
        if selection is not data.Y.unit and selection.weights is not None:
            scale /= sigma or 1.0
            scale[selection.columns] = selection.scale
        order = np.argsort(selection.columns)
        return data.estimate(
            B,
            scores,
            V[order],
            sigma=sigma,
            lam=lam,
            response_scale=scale,
            responses=selection.columns[order],
        )

    def penalty(self, lasso: Recipe) -> float:
        """Its λ on all the samples."""
        return self.lassos(lasso, [self.data.full])[0].lam

    def _final_factors(self, recipe: Recipe) -> tuple[Floats, Floats, Floats, float]:
        """B, X B, V and the first lasso's λ, for the sum of a recipe's parts."""
        full, factors, lams = self.data.full, [], []
        screened, sums = self._screening(recipe), []
        for weight, part in recipe.parts or [(1.0, recipe)]:
            if part == LOCI:
                loci = self.loci.fit(full)
                sums.append((loci.B, loci.scores, weight * loci.V))
            elif part.step is None:
                (ridge,) = self._ridges(part, [full])
                assert ridge.dual is not None
                B, scores = self.data.X.ridge_weights(ridge.dual), ridge.scores
                factors.append((B, scores, weight * ridge.prediction.C))
            else:
                (fit,) = self._solve(part, [full], final=True)
                call = self.data.X.design(full), fit.solution
                (scores,) = self.data.runner.map("Predicting", FoldDesign.times, [call])
                factors.append((self.data.weights(fit.solution), scores, weight * fit.prediction.C))
                lams.append(fit.lam)
        if factors:
            B, scores, C = map(np.hstack, zip(*factors, strict=True))
            axes = spectrum.basis(C)[0]
            wanted = screened.selections[full], self._duals(recipe, {full: axes})[full]
            V = self.data.Y.loadings({full: wanted})[full]
            sums.append((B @ (C.T @ axes), scores @ (C.T @ axes), V))
        B, scores, V = map(np.hstack, zip(*sums, strict=True))
        return B, scores, V, next(iter(lams), np.nan)

    def _screening(self, recipe: Recipe) -> _Screened:
        name = "none" if recipe == LOCI else recipe.screening
        if name not in self._screened:
            if name == "projection":
                assert recipe.pilot is not None
                self.screen(projection=screens.by_projection(self.noise(recipe.pilot)))
            elif name == "norm":
                self.screen(norm=screens.by_norm(self.data, self._options.alpha))
            else:
                self.screen(none=[self.data.Y.unit] * len(self._folds))
        return self._screened[name]

    def _solve(self, recipe: Recipe, folds: Sequence[int], *, final: bool) -> list[LassoFit]:
        solver, reduced = self._options.solver, self._screening(recipe).reduced
        if not final:
            solver = solver.for_validation(recipe.lam_ratio)
        how = recipe.rank, recipe.lam_ratio, solver, self._options.n_rounds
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

    def _ridges(self, recipe: Recipe, folds: Sequence[int]) -> list[RidgeFit]:
        reduced = self._screening(recipe).reduced
        calls = [
            (self._components[f], reduced[f], self.data.folds[f], recipe.rank, recipe.ridge)
            for f in folds
        ]
        return self.data.runner.map("Searching", reduction.fit_ridge, calls)

    def _scores(self, lasso: Recipe, folds: Sequence[int]) -> list[Floats]:
        fits = zip(folds, self.lassos(lasso, folds), strict=True)
        calls = [(self.data.X.design(f), fit.solution) for f, fit in fits]
        return self.data.runner.map("Predicting", FoldDesign.times, calls)

    def _duals(self, recipe: Recipe, combinations: Mapping[int, Floats]) -> dict[int, Floats]:
        calls = [(self._screening(recipe).reduced[f], C) for f, C in combinations.items()]
        found = self.data.runner.map("Searching", Reduced.dual_of, calls)
        return dict(zip(combinations, found, strict=True))

    def _first_targets(self, recipe: Recipe) -> Iterator[tuple[int, Floats]]:
        """Fetched only for a route that asks."""
        calls = [(each, recipe.rank) for each in self._screening(recipe).reduced]
        yield from enumerate(self.data.runner.map("Searching", Reduced.leading, calls))

    def _residuals(self, lasso: Recipe) -> Iterator[tuple[int, list[Floats]]]:
        reduced = self._screening(lasso).reduced
        calls = [
            (self.data.X.design(f), reduced[f], fit, lasso.lam_ratio)
            for f, fit in enumerate(self.lassos(lasso, self._folds))
        ]
        return enumerate(self.data.runner.map("Checking", reduction.lasso_residuals, calls))
