"""The default's families of candidates: one for each way to screen the responses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dppflow.core import screening, spectrum
from dppflow.core.arrays import Floats
from dppflow.core.lattice import Lattice
from dppflow.core.moderation import Noise, moderated_noise
from dppflow.core.products import Selection
from dppflow.core.regression import FoldDesign
from dppflow.core.solver.solve import Solution
from dppflow.core.validation import Candidate
from dppflow.core.views import Point, View, ViewFit, fit_view, largest_penalties, make_view
from dppflow.methods.paper.algorithm import Rules
from dppflow.routes import blocks
from dppflow.routes.predictors import NEARLY
from dppflow.routes.study import Study
from dppflow.runners.serial import Handle


@dataclass(frozen=True)
class Screen:
    """The responses that a fold keeps, and the unit in which each of all m is fitted."""

    selection: Selection
    scale: Floats | None = None


class Family:
    """One screening's view in every fold, and the fits made on those views."""

    def __init__(
        self,
        study: Study,
        rules: Rules,
        name: str,
        screens: Sequence[Screen],
        views: Sequence[View],
    ) -> None:
        self._study, self._rules = study, rules
        self.name, self.screens, self.views = name, screens, views
        self._starts: dict[Point, list[Solution]] = {}
        self.candidates: dict[Point, Candidate] = {}
        self.converged = True

    @cached_property
    def _handles(self) -> list[Handle]:
        """The views on the workers, which have no use for ``back``."""
        return [self._study.runner.share(replace(view, back=view.back[:0])) for view in self.views]

    def release(self) -> None:
        """Free the workers of the views, until they are next needed."""
        vars(self).pop("_handles", None)

    def lattice(self, ranks: Sequence[int] | None) -> Lattice:
        """A fresh search, over these ranks or all that the data allow."""
        self.candidates = {}
        most = min(self.views[-1].scores.shape[1], self._study.p)
        allowed = sorted({min(rank, most) for rank in ranks}) if ranks else range(1, most + 1)
        null = float(self._study.scoring(standardised=True).null.sum())
        return Lattice(self._measure, null, allowed)

    def fit(
        self, point: Point, folds: Sequence[int], near: Point | None = None, *, final: bool = False
    ) -> list[ViewFit]:
        solving = self._rules.solving
        if not final:
            solving = solving.for_validation(point.lam_ratio)
        starts = dict(enumerate(self._starts.get(near or point, [])))
        calls = [
            (
                self._study.X.design(f),
                self._handles[f],
                point,
                solving,
                self._rules.n_rounds,
                starts.get(f),
            )
            for f in folds
        ]
        fits = self._study.runner.map("Searching", fit_view, calls)
        self.converged &= all(fit.converged for fit in fits)
        return fits

    def fit_all(self, point: Point) -> tuple[list[ViewFit], list[Floats]]:
        """The fit and X B in every fold, that of all the samples included."""
        fits = self.fit(point, range(len(self.views)))
        return fits, fitted_values(self._study, dict(enumerate(fit.solution for fit in fits)))

    def widen(self, point: Point | None, growth: int = 1) -> None:
        """Give a streamed X's working sets the columns that this family's fit would take."""
        if point is None:
            rank = max(self.views[-1].spikes, 1)
            self._study.X.widen(
                {f: view.scores[:, :rank] for f, view in enumerate(self.views)}, 0.0
            )
            return
        residuals = {
            f: (view.scores @ fit.C - fitted) / fit.lam
            for f, (view, fit, fitted) in enumerate(
                zip(self.views, *self.fit_all(point), strict=True)
            )
            if fit.lam > 0
        }
        self._study.X.widen(residuals, NEARLY, growth)

    def loadings(self, fits: Mapping[int, ViewFit]) -> dict[int, Floats]:
        """V for all m responses, in the units of the fit: one pass over Y."""
        work = {
            f: (self.screens[f].selection, self.views[f].back @ fit.C) for f, fit in fits.items()
        }
        only = np.zeros(self._study.problem.Y.shape[1], dtype=bool)
        for selection, _ in work.values():
            only[selection.columns] = True
        totals = self._study.Y.sweep("Finding the loadings", blocks.loadings, work, only=only)
        found = {f: np.zeros((len(only), fit.C.shape[1])) for f, fit in fits.items()}
        for f, (selection, _) in work.items():
            found[f][selection.columns] = totals[f].get("V", 0.0)
        return found

    def listed(self) -> list[Candidate]:
        """The candidates in order, each with the λ that it would have on all the samples."""
        call = self._study.X.design(self._study.everyone), self._handles[-1]
        (largest,) = self._study.runner.map("Searching", largest_penalties, [call])
        return [
            replace(candidate, lam=point.lam_ratio * largest[point.rank - 1])
            for point, candidate in sorted(self.candidates.items())
        ]

    def _measure(self, point: Point, near: Point | None) -> float:
        fits = self.fit(point, self._study.validation, near)
        self._starts[point] = [fit.first for fit in fits]
        self.candidates[point] = candidate = Candidate(
            point.rank,
            np.nan,
            point.lam_ratio,
            point.ridge,
            self.name,
            False,
            float(np.mean([len(fit.solution.rows) for fit in fits])),
            np.array([fit.gain for fit in fits]),
        )
        return candidate.gain


def fitted_values(study: Study, solutions: Mapping[int, Solution]) -> list[Floats]:
    calls = [(study.X.design(f), solution) for f, solution in solutions.items()]
    return study.runner.map("Predicting", FoldDesign.times, calls)


def pilot_screens(study: Study, rules: Rules) -> dict[str, list[Screen]]:
    """Every response at unit variance; and the paper's step 1, in the given units."""
    moments = study.Y.survey.moments
    screens = {"none": [Screen(study.Y.unit, moments.deviations)] * len(study.folds)}
    strong = []
    for fold, squares in zip(study.folds, study.Y.survey.squares, strict=True):
        # Most responses are taken to be noise, and more than half may not be.
        variance = np.quantile(squares[moments.varying], 0.25) / fold.n_free
        sigma = np.sqrt(variance / max(1 - 0.95 / np.sqrt(fold.n_free), 0.5))
        threshold = screening.norm_threshold(sigma, fold.n, study.p, study.m, rules.alpha)
        strong.append(Screen(Selection(np.flatnonzero((squares >= threshold) & (squares > 0)))))
    if all(len(screen.selection.columns) for screen in strong):
        screens["norm"] = strong
    return screens


def find_noise(study: Study, fitted: Sequence[Floats]) -> list[Noise] | None:
    """Each fold's noise levels and discoveries, given its pilot's X B: one pass over Y.

    A pilot of high rank gives only its leading directions, to leave residuals for the noise.
    """
    bases = [
        fold.embed(spectrum.basis(F[fold.train])[0][:, : max(fold.n_free // 3, 1)])
        for fold, F in zip(study.folds, fitted, strict=True)
    ]
    if not all(
        0 < U.shape[1] <= fold.n_free - 2 for U, fold in zip(bases, study.folds, strict=True)
    ):
        return None
    totals = study.Y.sweep("Screening", blocks.energies, dict(enumerate(bases)))
    return [
        moderated_noise(
            study.Y.survey.squares[f], totals[f]["energy"], U.shape[1], study.folds[f].n_free
        )
        for f, U in enumerate(bases)
    ]


def projection_screens(noise: Sequence[Noise]) -> list[Screen]:
    return [
        Screen(Selection(each.passed, 1 / each.scale[each.passed]), each.scale) for each in noise
    ]


def make_families(
    study: Study, rules: Rules, screens: Mapping[str, Sequence[Screen]]
) -> list[Family]:
    """The views of some screenings, in one pass over Y."""
    unit = study.Y.unit
    assert unit.weights is not None
    requests = {}
    for f, fold in enumerate(study.folds):
        fitted = [each[f].selection for each in screens.values()]
        scored = [
            each if each is unit else Selection(each.columns, unit.weights[each.columns])
            for each in fitted
        ]
        design = None if study.X.streamed else study.X.design(f)
        requests[f] = [*fitted, *scored], (fold, design, [len(each.columns) for each in fitted])
    views = study.Y.summarise("Reducing the responses", _make_views, requests)
    return [
        Family(study, rules, name, each, [views[f][index] for f in requests])
        for index, (name, each) in enumerate(screens.items())
    ]


def _make_views(*given: Any) -> list[View]:
    *products, fold, design, widths = given
    count = len(widths)
    return [
        make_view(products[i], products[count + i], fold, design, widths[i]) for i in range(count)
    ]
