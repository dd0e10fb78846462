"""Trait-specific loci: each response is fine-mapped in its own mixed model, given the shared."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, expit, logsumexp

from dppflow.core.arrays import Floats, Indices
from dppflow.core.finemap.objective import Specific
from dppflow.core.finemap.placement import Placement
from dppflow.core.finemap.prior import CisPrior, distance_classes, log_bayes_factors
from dppflow.core.finemap.response import Signal
from dppflow.core.finemap.tails import on_one_degree
from dppflow.core.finemap.tuning import (
    CIS,
    DECISIVE,
    DISTANCES,
    HIT,
    LINKED,
    NEGLIGIBLE,
    NEIGHBOURS,
    OCCAM,
    PANEL_CELLS,
)
from dppflow.core.linalg import unit
from dppflow.methods.mapping.effects import Effects
from dppflow.methods.mapping.jobs import Cell, by_cell, cell_numbers, job_for
from dppflow.methods.mapping.loci import Locus, SharedLoci, followed, unexplained
from dppflow.methods.mapping.propose import classes
from dppflow.methods.mapping.shared import Shared
from dppflow.routes.pairs.regions import Job, fine_map_responses
from dppflow.routes.pairs.residuals import panels
from dppflow.routes.pairs.screening import Hits
from dppflow.routes.pairs.variants import Variants

Found = dict[Cell, list[Signal]]
Sure = dict[Cell, tuple[Specific, Floats]]  # with their log odds
_NONE = np.arange(0)


@dataclass(frozen=True)
class SpecificLoci:
    loci: list[Locus]
    effects: Specific  # posterior means, spread over the credible sets


def find_specific(
    variants: Variants, search: Shared, shared: SharedLoci, peaks: Hits
) -> SpecificLoci:
    """``peaks`` are the plain scan's, which may see what the common noise hides."""
    found = _signals(variants, search, shared, peaks)
    signals = [(response, each) for (response, _), own in sorted(found.items()) for each in own]
    prior = _learnt(variants, search, signals)
    expected = logsumexp(prior.log_odds, b=search.rule.pairs / search.rule.m)  # loci a response
    loci, parts = [], []
    for response, signal in signals:
        place, odds = _weighed(variants, response, signal, prior)
        if (probability := float(expit(odds))) >= NEGLIGIBLE:
            top, members = place.top, place.members
            shrinkage = prior.shrinkage(place.squares[top], signal.degrees[top])
            means = probability * shrinkage * place.shares[:, None] * signal.effects[members]
            parts.append(Specific(place.variants[members], np.full(len(members), response), means))
            false = 1 - probability * place.tagged
            loci.append(Locus.specific(place, signal, response, odds - expected, false))
    return SpecificLoci(loci, Specific.joined(parts))


def _signals(variants: Variants, search: Shared, shared: SharedLoci, peaks: Hits) -> Found:
    """A locus hides others, so the responses that gain one are screened again without it."""
    prior, residuals, follows = search.prior, search.residuals, followed(variants, shared.loci)
    responses = np.unique(_worth(variants, Hits.joined([search.survey.peaks, peaks]), prior).traits)
    offsets = shared.effects.offsets(variants)
    free = peaks.take(unexplained(variants, peaks, follows))
    # Without chromosomes, all are one cell, whose kinship leaves nothing out.
    bar = chdtri(1, DECISIVE / variants.count / search.rule.m)
    beyond_doubt = (free.squares > bar) & (variants.chromosomes[free.variants] == 0)
    decisive = dict(by_cell(variants, free.take(beyond_doubt)))
    found, jobs, sure = Found(), dict[Cell, Job](), Sure()
    for step in range(3):
        own = Specific.joined([shared.effects.specific, *(loci for loci, _ in sure.values())])
        hits = _closer_look(variants, search, replace(shared.effects, specific=own), responses)
        seeds = _worth(variants, hits if step else Hits.joined([hits, free]), prior)
        wanted, near = dict(by_cell(variants, seeds)), dict(by_cell(variants, hits))
        if step == 1:  # a response's loci on other chromosomes were part of its noise
            counts = np.bincount([cell[0] for cell in sure], minlength=search.rule.m)
            wanted = {cell: _NONE for cell in found if counts[cell[0]] > 1} | wanted
        others = _others(variants, sure, wanted)
        for cell, best in wanted.items():
            start = sure[cell][0].variants if cell in sure else best[:1]
            held = decisive.get(cell, _NONE)
            more = [held, near.get(cell, _NONE), jobs[cell].variants if cell in jobs else _NONE]
            among = np.concatenate([start, best, *more])
            known = [a.lead for a in follows.get(cell, ()) if np.isin(a.variants, among).any()]
            job = job_for(variants, cell, prior, np.r_[start, best], more, np.array(known, np.intp))
            start = np.setdiff1d(start, known)
            jobs[cell] = replace(job, start=start, decisive=held, others=others.get(cell))
        due = [jobs[cell] for cell in wanted]
        results = fine_map_responses(variants, due, residuals.noise, residuals.offsets, offsets)
        found |= zip(wanted, results, strict=True)
        before, sure = sure, _sure(variants, found, prior)
        gained = _counts(sure, search.rule.m) > _counts(before, search.rule.m)
        if not len(responses := np.flatnonzero(gained)):
            break
    return found


def _counts(sure: Sure, m: int) -> Indices:
    return np.bincount(Specific.joined([loci for loci, _ in sure.values()]).responses, minlength=m)


def _worth(variants: Variants, hits: Hits, prior: CisPrior) -> Hits:
    """Those of the cells where a locus is not out of the question."""
    number = np.unique(cell_numbers(variants, hits), return_inverse=True)[1]
    odds = np.exp(np.minimum(prior.log_weights(hits.squares, classes(variants, hits)), 0.0))
    return hits.take((np.bincount(number, odds)[number] > NEGLIGIBLE / 2) & (odds > NEGLIGIBLE**3))


def _closer_look(variants: Variants, search: Shared, effects: Effects, responses: Indices) -> Hits:
    """The variants that could be in a credible set. Chance adds few enough to whiten them all."""
    study, noise = variants.study, search.residuals.noise
    spare = min(4 * NEIGHBOURS, PANEL_CELLS // 4 // len(study.Z)) / variants.count
    least = max(min(chdtri(1, min(spare, 1.0)), HIT**2), chdtri(1, min(8 * spare, 1.0)))
    some = panels(study, noise, effects.offsets(variants), responses) if len(responses) else ()
    bars = least, min(least, HIT**2 / 2)  # in cis, a weak variant may have the better prior
    return Hits.joined([search.screen.responses(each, noise, bars)[0] for each in some])


def _others(variants: Variants, sure: Sure, wanted: Iterable[Cell]) -> dict[Cell, Floats]:
    """The columns of each response's sure loci on other chromosomes.

    Two that are correlated would explain each other away, so the weaker gives way.
    """
    of_response, others = defaultdict[int, list[tuple[Cell, int, float]]](list), {}
    for cell, (loci, logs) in sure.items():
        of_response[cell[0]] += zip([cell] * len(logs), loci.variants, logs, strict=True)
    wanted = [a for a in wanted if any(each[0] != a for each in of_response[a[0]])]
    held = variants.fetch(np.array([b[1] for a in wanted for b in of_response[a[0]]], np.intp))
    for cell in wanted:
        cells, leads, sizes = zip(*sorted(of_response[cell[0]], key=lambda a: a[1]), strict=True)
        X = held.take(np.array(leads)).design(np.float32)
        own, odds = (np.repeat(a, variants.width) for a in ([b == cell for b in cells], sizes))
        r2 = np.square(unit(X)[0].T @ unit(X[:, own])[0]).max(axis=1, initial=0.0)
        others[cell] = X[:, ~own & ((r2 < LINKED) | (odds > odds[own].max(initial=0.0)))]
    return others


def _weighed(
    variants: Variants, response: int, signal: Signal, prior: CisPrior
) -> tuple[Placement, float]:
    """A signal's placement, and the log odds that it is a locus."""
    region, place = signal.region, variants.study.response_coordinates[response]
    log_prior = prior.log_odds[distance_classes(variants.places[region.variants], place)]
    logs = log_bayes_factors(region.squares, prior.shares, signal.degrees)
    odds = logsumexp((logs + log_prior)[region.linked])
    return Placement.of(region, logs, log_prior), float(odds)


def _sure(variants: Variants, found: Found, prior: CisPrior) -> Sure:
    sure = {}
    for cell, signals in found.items():
        weighed = ((each, *_weighed(variants, cell[0], each, prior)) for each in signals)
        if rows := {b.lead: (cell[0], a.effects[b.top], c) for a, b, c in weighed if c > OCCAM}:
            responses, effects, odds = map(np.array, zip(*rows.values(), strict=True))
            sure[cell] = Specific(np.array(list(rows)), responses, effects), odds
    return sure


def _learnt(variants: Variants, search: Shared, signals: Sequence[tuple[int, Signal]]) -> CisPrior:
    """The prior again, from exact scores of which the shared loci have no part.

    Those leave a chromosome out of the kinship, and so see its polygenic background. That must
    not pass for many trans loci, whose rate is at most what the whole genome's kinship left.
    """
    parts = []
    for response, signal in signals:
        region, linked = signal.region, signal.region.linked
        squares = on_one_degree(region.squares[linked], signal.degrees[linked])
        parts.append(Hits(region.variants[linked], np.full(len(squares), response), squares))
    numbers = np.arange(len(parts)).repeat(np.array([len(a.traits) for a in parts], np.intp))
    hits = Hits.joined(parts)
    prior = search.rule.prior(numbers, hits.squares, classes(variants, hits))
    trans = np.r_[DISTANCES > CIS, True]
    most = np.where(trans, search.prior.log_odds, np.inf)
    return replace(prior, log_odds=np.minimum(prior.log_odds, most))
