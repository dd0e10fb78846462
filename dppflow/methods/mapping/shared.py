"""The search for shared loci: first among the hidden factors, then in a scan of all pairs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.core.loci.components import by_locus
from dppflow.core.loci.distance import count_near
from dppflow.core.loci.findings import Calibration
from dppflow.core.loci.noise import Design, extended, unit, without
from dppflow.core.loci.null import NullTail, calibration
from dppflow.core.loci.scan import NEAR, STRONG, UNPLACED, Side, Tally, scan, traits_side
from dppflow.methods.mapping.placing import review
from dppflow.methods.mapping.state import (
    Contenders,
    Locus,
    Noise,
    State,
    ancestry_inflation,
    first_noise,
    fit_state,
)
from dppflow.routes.pairs.scanning import scan_markers, scan_pairs, scan_responses
from dppflow.routes.pairs.study import PairStudy

_DECOYS = 2048  # markers with permuted samples, whose top 2% give the tail of the null
_POOL = 2048  # markers that stand out in the scan, and are scanned again as loci are found
_FALSE_STARTS = 3.0  # markers that chance alone may propose; each is tested in full
_COMPONENTS = 48  # leading principal components, in which a broad locus shows
_MIXTURES = 4  # for each factor: responses whose part of the factors is scanned too
_SAME = 0.8  # the r² beyond which two markers are one locus
_APART = 0.2  # the r² below which two markers may be tried in the same round
_MOST_ROUNDS = 25
_MOST_LOCI = 300


@dataclass(frozen=True)
class Shared:
    state: State
    tally: Tally  # of the scan
    calibration: Calibration
    notes: list[str]


def find_shared(study: PairStudy, rng: np.random.Generator) -> Shared:
    search = _Search(study, rng)
    search.grow(search.from_components)
    tally, permuted = search.scan()
    search.grow(search.from_pool)
    return Shared(
        search.state, search.with_dropped(tally), permuted, list(dict.fromkeys(search.notes))
    )


class _Search:
    def __init__(self, study: PairStudy, rng: np.random.Generator) -> None:
        self._study, self._rng = study, rng
        self._contenders: Contenders | None = None
        self._tried: list[Floats] = []
        self._cap = 2 * np.log(max(study.X.count, 1)) + 16  # a z² that is plainly significant
        self.notes: list[str] = []
        self.state = self._fit(first_noise(study), [])
        for _ in range(3):  # the factors and the heritability each depend on the other
            if self.state.learnt.whitening is self.state.noise.whitening:
                break
            self.state = self._fit(self.state.learnt, [])
        usable = np.flatnonzero(study.X.common if study.X.common.any() else study.X.coding.weight)
        sample = study.X.centred(rng.choice(usable, _DECOYS))
        self._decoys = rng.permuted(unit(sample)[0], axis=0)
        self._most = min(self.state.covariates.freedom // 3, _MOST_LOCI) * (self.state.m > 1)

    def grow(self, propose: Callable[[], list[Locus]]) -> None:
        """Add, place and drop loci until nothing changes."""
        loci, partners = list(self.state.loci), list[Locus]()
        searching, settled = True, self._contenders is None or not loci
        self._tried = []
        for _ in range(_MOST_ROUNDS):
            room = self._most - len(loci)
            proposed = propose() if searching and room else []
            new = self._new_loci(loci, [*partners, *proposed], room)
            if settled and not new:
                break
            state = self._fit(self.state.learnt, [*loci, *new])
            found = review(self._study, state)
            accepted = found.kept >= len(loci)
            rejected = np.setdiff1d(np.arange(len(loci), len(state.loci)), found.kept)
            self._tried += [state.loci[index].values for index in rejected]
            searching = bool(accepted.any())
            if settled and not searching:
                break
            loci, partners = self._distinct(state, found.loci), found.partners
            settled = len(loci) == len(state.loci) and not found.moved
            self.state = replace(state, loci=loci) if settled else state
        else:
            if not settled:
                self.state = self._settle_by_force(loci)
        if self._most and len(self.state.loci) == self._most:
            self.notes.append(
                f"The search stopped at {self._most} shared loci, the most that it fits with this "
                "many samples. Weaker ones appear as private effects, or not at all."
            )

    def from_components(self) -> list[Locus]:
        """Markers that follow the leading components of what the loci leave."""
        state, X = self.state, self._study.X
        if state.spectrum is None:
            return []
        count = min(_COMPONENTS, len(state.spectrum.values) // 4, state.m // 2)
        # Where the factors make up most of a response, taking them off would hide its loci.
        loadings, wanted = state.scores.loadings, _MIXTURES * state.factors.shape[1]
        mixtures = state.factors @ loadings[:, np.linspace(0, state.m - 1, wanted).astype(int)]
        values, design = np.hstack([state.spectrum.vectors[:, :count], mixtures]), state.covariates
        traits = traits_side(values)
        # Markers that only follow ancestry would soak up its factor, and then pass for loci.
        scaled = unit(values)[0] * np.sqrt(design.freedom)
        gains = ancestry_inflation(self._study, design, scaled) ** -0.5
        traits.values[:] *= gains[:, None]
        null, found = (
            np.column_stack([tally.excess, tally.largest])
            for tally in (
                scan(self._decoy_side(design), traits, design.freedom, np.inf),
                scan_markers(X, design, traits, np.inf),
            )
        )
        return self._candidates(NullTail.of(null).surprise(found))

    def scan(self) -> tuple[Tally, Calibration]:
        """Test every pair once, and keep what stands out."""
        study, residuals = self._study, self.state.residuals()
        tally = scan_pairs(study.X, study.Y, residuals, self._cap)
        decoys = scan_responses(study.Y, residuals, self._decoy_side(residuals.nuisance), self._cap)
        tested = int(np.count_nonzero(residuals.weights))
        permuted, inflation = calibration(
            tally.counts / max(study.X.count * tested, 1),
            decoys.counts / max(_DECOYS * tested, 1),
            _DECOYS * tested,
            residuals.nuisance.freedom,
        )
        self.state = replace(
            self.state,
            noise=replace(self.state.noise, inflation=inflation),
            learnt=replace(self.state.learnt, inflation=inflation),
        )
        self._null = NullTail.of(decoys.shared(self._cap))
        self._pool = self._candidates(self._null.surprise(tally.shared(self._cap)))
        self._scanned = self.state.loci  # not the state, with its dozens of numbers a response
        direct, m = self.state.effects.direct, self.state.m
        self._scanned_z = by_locus(direct, "scores", m) / by_locus(direct, "errors", m)
        self._contenders = self._find_contenders(tally)
        return tally, permuted

    def from_pool(self) -> list[Locus]:
        """Those of the scan's markers that still stand out."""
        if self.state.loci is self._scanned or not self._pool:
            return self._pool
        residuals = self.state.residuals()
        side = _side(residuals.nuisance, np.column_stack([each.values for each in self._pool]))
        tally = scan_responses(self._study.Y, residuals, side, self._cap)
        order = self._beyond_chance(self._null.surprise(tally.shared(self._cap)))
        return [self._pool[index] for index in order]

    def with_dropped(self, tally: Tally) -> Tally:
        """The scan did not see the effects of loci that have since been dropped. Put them back."""
        best, marker = tally.best.copy(), tally.marker.copy()
        now, before = (
            self._directions([locus.values for locus in loci])
            for loci in (self.state.loci, self._scanned)
        )
        dropped = np.square(now.T @ before).max(axis=0, initial=0.0) < _SAME
        at_X, at_Y = self._study.X.coding.coordinates, self._study.Y.reader.coordinates
        for index in map(int, np.flatnonzero(dropped)):
            lead = self._scanned[index].marker
            kinds = np.column_stack([np.ones(len(at_Y)), np.abs(at_X[lead] - at_Y) <= NEAR])
            squares = np.square(self._scanned_z[index])[:, None] * kinds
            better = squares > np.maximum(best, STRONG)
            best[better], marker[better] = squares[better], lead
        return replace(tally, best=best, marker=marker)

    def _fit(self, noise: Noise, loci: Sequence[Locus]) -> State:
        return fit_state(self._study, noise, loci, self._contenders, self._rng)

    def _directions(self, markers: Sequence[Floats]) -> Floats:
        values = np.column_stack([np.zeros((len(self._study.Z), 0)), *markers])
        return unit(self.state.covariates.adjust(values))[0]

    def _decoy_side(self, design: Design) -> Side:
        return _side(design, self._decoys)

    def _beyond_chance(self, surprise: Floats) -> Indices:
        """Most surprising first. Rounding cannot reorder identical markers."""
        chosen = np.flatnonzero(surprise > max(np.log(self._study.X.count / _FALSE_STARTS), 3.0))
        return chosen[np.argsort(-surprise[chosen], kind="stable")]

    def _candidates(self, surprise: Floats) -> list[Locus]:
        """The best marker of each set of nearly identical ones."""
        markers = self._beyond_chance(surprise * self._study.X.common)[: 4 * _POOL]
        values = self._study.X.centred(markers)
        directions = unit(values)[0]
        left, chosen = np.ones(len(markers), dtype=bool), list[Locus]()
        singles = np.ascontiguousarray(directions.T, np.float32)
        for start in range(0, len(markers), 256):
            squares = np.square(singles[start : start + 256] @ singles[start:].T)
            for index in range(start, min(start + 256, len(markers))):
                if left[index] and len(chosen) < _POOL:
                    rivals = start + np.flatnonzero(squares[index - start] > _SAME)
                    same = rivals[np.abs(directions[:, index] @ directions[:, rivals]) > 1 - 1e-9]
                    first = same[np.argmin(markers[same])]
                    marker = int(markers[first])
                    chosen.append(Locus(marker, values[:, first].copy(), marker))
                    left[rivals] = False
        return chosen

    def _new_loci(self, loci: list[Locus], candidates: list[Locus], room: int) -> list[Locus]:
        """The first candidates that are unlike the loci, one another, and those that failed."""
        if not candidates:
            return []
        covariates, directions = self.state.covariates, self._directions
        X = directions([each.values for each in candidates])
        known = directions([locus.values for locus in loci])
        free = np.square(directions(self._tried).T @ X).max(axis=0, initial=0.0) < 0.5
        free &= np.square(known.T @ X).max(axis=0, initial=0.0) < _SAME
        left, new = without(extended(known[:, :0], known), X), list[Locus]()
        for index, candidate in enumerate(candidates):
            share = left[:, index] @ left[:, index]
            if (
                len(new) < min(room, max(covariates.freedom // 16, 4))
                and free[index]
                and share > 1 - _SAME
            ):
                new.append(candidate)
                free &= np.square(X[:, index] @ X) < _APART
                left = without(left[:, [index]] / np.sqrt(share), left)
        return new

    def _distinct(self, state: State, loci: list[Locus]) -> list[Locus]:
        """Of loci that have moved onto one another, the strongest."""
        if not loci:
            return loci
        X = unit(state.covariates.adjust(np.column_stack([locus.values for locus in loci])))[0]
        kept: list[int] = []
        for index in np.argsort([-locus.evidence for locus in loci], kind="stable"):
            left = without(extended(X[:, :0], X[:, kept]), X[:, index])
            if np.square(X[:, index] @ X[:, kept]).max(initial=0.0) < _SAME and left @ left > 0.05:
                kept.append(index)
        return [loci[index] for index in sorted(kept)]

    def _settle_by_force(self, loci: list[Locus]) -> State:
        self.notes.append(
            f"The shared loci were still moving after {_MOST_ROUNDS} rounds, so their leads and "
            "credible sets are less sure than they look."
        )
        while True:
            state = self._fit(self.state.learnt, loci)
            found = review(self._study, state)
            loci = [
                replace(new, marker=state.loci[index].marker, values=state.loci[index].values)
                for index, new in zip(found.kept, found.loci, strict=True)
            ]
            if len(loci) == len(state.loci):
                return replace(state, loci=loci)

    def _find_contenders(self, tally: Tally) -> Contenders:
        """The share of responses with a significant marker, spread evenly, is each one's prior."""
        study, m = self._study, self.state.m
        near = count_near(study.marker_coordinates, study.Y.reader.coordinates) / m
        sizes = np.maximum([study.X.count, near], 1.0)
        significant = (tally.best > 2 * np.log(sizes) + 4).sum(axis=0)
        # The last term is what a slab of seven standard errors costs.
        log_odds = np.log((significant + 1) / (m + 1) / sizes) - 2
        evidence = np.where(tally.best > 0, log_odds + tally.best / 2, -np.inf)
        responses = np.flatnonzero(evidence.max(axis=1) > -2)
        kinds = evidence[responses].argmax(axis=1)
        values = study.X.centred(tally.marker[responses, kinds])
        return Contenders(responses, values, log_odds[kinds])


def _side(design: Design, centred: Floats) -> Side:
    values = unit(design.adjust(centred))[0]
    return Side(np.ascontiguousarray(values.T, np.float32), np.full(values.shape[1], UNPLACED))
