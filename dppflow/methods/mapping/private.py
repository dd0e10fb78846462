"""The search for private effects, among the responses that the scan singles out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices
from dppflow.core.loci import distance, private
from dppflow.core.loci.components import by_locus
from dppflow.core.loci.noise import unit, without
from dppflow.core.loci.placement import Placement
from dppflow.core.loci.private import Background, Effect, LeftOut, Region, Solved, Whiteners
from dppflow.core.loci.scan import NEAR, Side, Tally
from dppflow.methods.mapping.state import State
from dppflow.routes.pairs.markers import Coding
from dppflow.routes.pairs.scanning import PANEL_CELLS
from dppflow.routes.pairs.study import PairStudy

T = TypeVar("T")

_MARKERS = 256  # that one screening brings to a response
_SCREENINGS = 3  # a marker that another one masks appears only in the residuals
_TASK = 32  # responses
_FETCHED_BYTES = 2**26
_LEAST_SHARE = 0.01  # of the kinship, below which leaving a chromosome out changes nothing


@dataclass(frozen=True)
class PrivateLocus:
    response: int
    effect: Effect
    placement: Placement
    probability: float
    evidence: float
    shrinkage: float

    @property
    def fitted(self) -> int:
        """The position of the marker on which the others were conditioned."""
        return int(self.effect.markers.searchsorted(self.effect.lead))


@dataclass(frozen=True)
class _Job:
    """One response's part of a task."""

    response: int
    y: Floats
    shared: Indices  # the loci that are terms
    weak: Floats  # the effects of the others, which are too doubtful for that
    coordinate: int
    heritability: float
    markers: Indices
    solved: Solved | None = None
    effect: int = 0  # of ``solved``, to be estimated without its chromosome


@dataclass(frozen=True)
class _Rules:
    background: Background
    loci: Floats  # the shared ones, centred
    least: Floats  # z², anywhere and near
    bonus: float

    def region(self, job: _Job, coding: Coding, markers: Indices, stored: NDArray[Any]) -> Region:
        near = np.abs(coding.coordinates[job.markers] - job.coordinate) <= NEAR
        X = coding.centred(stored[:, markers.searchsorted(job.markers)], job.markers)
        least = self.least[near.astype(int)]
        shared = self.loci[:, job.shared], self.loci @ job.weak
        bonus = np.where(near, self.bonus, 0.0)
        return Region(job.y, *shared, job.markers, X, bonus, least, job.heritability)


def find_private(study: PairStudy, state: State, tally: Tally) -> tuple[list[PrivateLocus], int]:
    """Also gives the number of responses that have as many effects as are looked for."""
    search = _Search(study, state, tally)
    jobs = [job for batch in search.batches() for job in search.solve(batch)]
    found = [(job.response, effect) for job in jobs if job.solved for effect in job.solved.effects]
    odds = private.odds_of_leaving_out(list(search.left_out.values()))
    for at, (response, effect) in enumerate(found):
        if alone := search.left_out.get((response, effect.lead)):
            found[at] = response, private.averaged(effect, alone, odds)
    found.sort(key=lambda each: (each[0], each[1].lead))
    at_X, at_Y = study.X.coding.coordinates, study.Y.reader.coordinates
    weighed = distance.weigh(
        [effect.squares for _, effect in found],
        [np.abs(at_X[effect.markers] - at_Y[response]) for response, effect in found],
        search.pairs,
        search.rules.least / state.noise.inflation,
        search.tested,
    )
    loci = [
        PrivateLocus(
            response,
            effect,
            Placement(effect.markers, each.pips, effect.correlations, effect.sizes, effect.squares),
            each.probability,
            each.evidence,
            each.shrinkage,
        )
        for (response, effect), each in zip(found, weighed, strict=True)
    ]
    full = sum(len(job.solved.effects) == private.MOST_EFFECTS for job in jobs if job.solved)
    return loci, full


class _Search:
    def __init__(self, study: PairStudy, state: State, tally: Tally) -> None:
        self._study, self._state, self._tally = study, state, tally
        self._residuals = state.residuals()
        self.left_out: dict[tuple[int, int], LeftOut] = {}  # by response and lead
        self._active = by_locus(state.effects.direct, "active", state.m) > 0.5
        tested = state.survey.noise > 0
        self.tested = max(int(tested.sum()), 1)
        places = study.marker_coordinates, study.Y.reader.coordinates[tested]
        self.pairs = distance.count_pairs(*places)
        tests = np.array([self.pairs.sum(), distance.count_near(*places)])
        noise = state.noise
        self.rules = _Rules(
            Background(
                noise.whitening.scale,
                state.nuisance.scaled,
                noise.relatedness,
                noise.kinship,
                state.heritability_prior,
                noise.inflation,
                2 * float(np.log(2 * study.X.count)),
            ),
            np.column_stack([np.zeros((len(study.Z), 0)), *(each.values for each in state.loci)]),
            distance.thresholds(tally.best[tested], tests),
            2 * float(np.log(max(tests[0], 1.0) / max(tests[1], 1.0))),
        )
        self._handle = study.runner.share(self.rules)

    def batches(self) -> Iterator[Indices]:
        """The responses worth a closer look, those with neighbouring markers together."""
        best, n = self._tally.best, len(self._study.Z)
        chosen = (best >= self.rules.least).any(axis=1)
        if self._state.m <= _TASK:  # the scan assumed one heritability, and so few cost nothing
            chosen = self._state.survey.noise > 0
        responses = np.flatnonzero(chosen)
        responses = responses[np.argsort(self._tally.marker[responses, 0], kind="stable")]
        width = max(PANEL_CELLS // n // 2, 1)
        return (responses[start : start + width] for start in range(0, len(responses), width))

    def solve(self, responses: Indices) -> list[_Job]:
        Y, design = self._study.Y, self._residuals.nuisance
        stored = Y.stored(responses)
        jobs = self._jobs(responses, Y.reader.samples.read(stored, Y.reader.missing))
        traits, waiting = self._residuals.side(Y.reader, stored, responses), np.arange(len(jobs))
        for _ in range(_SCREENINGS):
            waiting = self._widen(jobs, waiting, traits)
            solved = self._run("Fine-mapping", _solve, [jobs[index] for index in waiting])
            for index, each in zip(waiting, solved, strict=True):
                jobs[index] = replace(jobs[index], solved=each, heritability=each.heritability)
            waiting = waiting[[bool(each.effects) for each in solved]]
            if not len(waiting) or len(jobs[waiting[0]].markers) == self._study.X.count:
                break
            residuals = np.column_stack([each.residuals for each in solved if each.effects])
            residuals = unit(without(design.whitened, design.whitening.decorrelate(residuals)))[0]
            coordinates = Y.reader.coordinates[responses[waiting]]
            traits = Side(np.ascontiguousarray(residuals.T, np.float32), coordinates)
        self._leave_chromosomes_out(jobs)
        return [replace(job, y=np.zeros(0), markers=np.arange(0)) for job in jobs]

    def _jobs(self, responses: Indices, Y: Floats) -> list[_Job]:
        state, active = self._state, self._active[:, responses]
        weak = self._residuals.effects[:, responses] * ~active / state.sizes[:, None]
        heritability = np.zeros(state.m) if state.heritability is None else state.heritability
        return [
            _Job(
                int(response),
                Y[:, index].copy(),
                np.flatnonzero(active[:, index]),
                weak[:, index].copy(),
                int(self._study.Y.reader.coordinates[response]),
                private.nearest_heritability(heritability[response]),
                np.arange(0),
            )
            for index, response in enumerate(responses)
        ]

    def _widen(self, jobs: list[_Job], waiting: Indices, traits: Side) -> Indices:
        """Give the waiting jobs their best markers. Return those for which that is news."""
        rules, X = self.rules, self._study.X
        hits = X.screen(self._residuals.nuisance, traits, _MARKERS, rules.bonus)
        changed = []
        for at, index in enumerate(waiting):
            job, markers, scores = jobs[index], hits.marker[hits.of(at)], hits.score[hits.of(at)]
            near = np.abs(X.coding.coordinates[markers] - job.coordinate) <= NEAR
            good = scores - near * rules.bonus >= 0.8 * rules.least[near.astype(int)]
            several = job.solved is not None and len(job.solved.effects) > 1
            if job.solved is None or several or not np.isin(markers[good], job.markers).all():
                wider = np.union1d(job.markers, markers)
                if len(wider) > len(job.markers):
                    jobs[index] = replace(job, markers=wider)
                    changed.append(index)
        return np.array(changed, dtype=np.intp)

    def _leave_chromosomes_out(self, jobs: list[_Job]) -> None:
        study, noise = self._study, self._state.noise
        if not leaves_chromosomes_out(study) or noise.relatedness is None:
            return
        work: dict[int, list[_Job]] = {}
        for job in jobs:
            effects = job.solved.effects if job.solved and job.heritability else []
            for at, effect in enumerate(effects):
                markers = np.union1d(effect.markers, [each.lead for each in effects])
                own = work.setdefault(int(study.chromosomes[effect.lead]), [])
                own.append(replace(job, markers=markers, effect=at))
        total, scale = study.X.shares.sum(), noise.whitening.scale
        for chromosome in sorted(set(work) - {-1}):
            chosen = study.chromosomes == chromosome
            if _LEAST_SHARE < study.X.shares[chosen].sum() / total < 1 - _LEAST_SHARE:
                own_part = study.X.products_of(chosen) * np.outer(scale, scale) / total
                others = study.runner.share(noise.relatedness - noise.marker_share * own_part)
                found = self._run("Leaving a chromosome out", _refine, work[chromosome], others)
                for job, each in zip(work[chromosome], found, strict=True):
                    self.left_out[job.response, each.effect.lead] = each

    def _run(
        self, label: str, function: Callable[..., list[T]], jobs: Sequence[_Job], *args: Any
    ) -> list[T]:
        """Apply a function to tasks of jobs, fetching as many tasks' markers at once as fit."""
        X, results, start = self._study.X, list[T](), 0
        room = _FETCHED_BYTES // (X.table.shape[0] * X.table.values.dtype.itemsize)
        size = int(np.clip(len(jobs) // 8, 1, _TASK))
        tasks = [jobs[at : at + size] for at in range(0, len(jobs), size)]
        needs = [np.unique(np.concatenate([job.markers for job in task])) for task in tasks]
        while start < len(tasks):
            stop = start + max(int(np.cumsum(list(map(len, needs[start:]))).searchsorted(room)), 1)
            markers = np.unique(np.concatenate(needs[start:stop]))
            stored = X.stored(markers)
            calls = [
                (
                    self._handle,
                    X.handle,
                    tuple(task),
                    own,
                    stored[:, markers.searchsorted(own)],
                    *args,
                )
                for task, own in zip(tasks[start:stop], needs[start:stop], strict=True)
            ]
            results += [each for done in X.runner.map(label, function, calls) for each in done]
            start = stop
        return results


def leaves_chromosomes_out(study: PairStudy) -> bool:
    known = study.chromosomes[study.X.common]
    return study.relatedness is not None and len(np.unique(known[known >= 0])) > 1


def _solve(
    rules: _Rules, coding: Coding, jobs: Sequence[_Job], markers: Indices, stored: NDArray[Any]
) -> list[Solved]:
    whiteners = Whiteners(rules.background.relatedness)
    regions = (rules.region(job, coding, markers, stored) for job in jobs)
    return [private.solve(rules.background, whiteners, region) for region in regions]


def _refine(
    rules: _Rules,
    coding: Coding,
    jobs: Sequence[_Job],
    markers: Indices,
    stored: NDArray[Any],
    relatedness: Floats,
) -> list[LeftOut]:
    whole, others, refined = Whiteners(rules.background.relatedness), Whiteners(relatedness), []
    for job in jobs:
        assert job.solved is not None
        effects, region = job.solved.effects, rules.region(job, coding, markers, stored)
        leads = np.array([effect.lead for effect in effects])
        refined.append(
            private.without_own_chromosome(
                rules.background, whole, others, region, effects[job.effect], leads
            )
        )
    return refined
