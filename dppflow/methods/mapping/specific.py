"""Trait-specific loci, each response in its own mixed model, with the plain scan as their floor."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, chdtri, expit, logsumexp

from dppflow.core.arrays import Floats, Indices
from dppflow.core.finemap.objective import Specific
from dppflow.core.finemap.placement import Placement
from dppflow.core.finemap.prior import CisPrior, distance_classes, log_bayes_factors
from dppflow.core.finemap.response import Signal
from dppflow.core.finemap.tuning import (
    HIT,
    NEGLIGIBLE,
    NEIGHBOURS,
    OCCAM,
    PANEL_CELLS,
    TAGS,
    WORST,
)
from dppflow.core.loci.findings import PRIVATE
from dppflow.methods.mapping.effects import Effects
from dppflow.methods.mapping.loci import Locus, SharedLoci
from dppflow.methods.mapping.propose import cells, classes
from dppflow.methods.mapping.shared import Shared
from dppflow.routes.pairs.regions import Job, fine_map_responses, plain_loci
from dppflow.routes.pairs.residuals import panels
from dppflow.routes.pairs.screening import Hits
from dppflow.routes.pairs.variants import Variants

Cell = tuple[int, int]  # a response and a chromosome


@dataclass(frozen=True)
class SpecificLoci:
    loci: list[Locus]
    effects: Specific  # posterior means, spread over the credible sets


def find_specific(
    variants: Variants, search: Shared, shared: SharedLoci, peaks: Hits
) -> SpecificLoci:
    """``peaks`` are the plain scan's, which may see what the common noise hides."""
    prior, noise, followed = search.prior, search.residuals.noise, _followed(variants, shared.loci)
    worth = _worth(variants, Hits.joined([search.survey.peaks, peaks]), prior)
    responses, offsets = np.unique(worth.traits), shared.effects.offsets(variants)
    found, candidates, sure = dict[Cell, list[Signal]](), dict[Cell, Indices](), Specific()
    # A locus hides others, so the responses that have one are screened again without it.
    for step in range(3):
        left = replace(shared.effects, specific=shared.effects.specific.joined(sure))
        hits = _closer_look(variants, search, left, responses)
        listed = dict(_by_cell(variants, hits))
        if step:
            fresh = _worth(variants, hits, prior)
        else:
            fresh = Hits.joined(
                [_worth(variants, hits, prior), _unexplained(variants, peaks, followed)]
            )
        wanted = dict(_by_cell(variants, fresh))
        if step == 1:  # these now have less noise
            counts = np.bincount(
                [
                    a
                    for a, _ in {
                        (b, variants.chromosomes[c])
                        for b, c in zip(sure.responses, sure.variants, strict=True)
                    }
                ]
            )
            again = (a for a in found if a[0] < len(counts) and counts[a[0]] > 1)
            wanted = {a: fresh.take(slice(0)) for a in again} | wanted
        jobs = {}
        others = _others(variants, sure, wanted)
        for cell, seeds in wanted.items():
            mine = (sure.responses == cell[0]) & (variants.chromosomes[sure.variants] == cell[1])
            best = seeds.variants[np.argsort(-seeds.squares, kind="stable")]
            start = sure.variants[mine] if mine.any() or not len(best) else best[:1]
            pieces = [candidates.get(cell, best), listed[cell].variants if cell in listed else best]
            job = _job(variants, cell, prior, np.r_[start, best], pieces, followed.get(cell))
            jobs[cell] = replace(job, start=np.setdiff1d(start, job.known), offset=others.get(cell))
            candidates[cell] = job.variants
        results = fine_map_responses(
            variants, list(jobs.values()), noise, search.residuals.offsets, offsets
        )
        found |= zip(jobs, results, strict=True)
        before, sure = sure, _sure(variants, found, prior)
        counts = (np.bincount(each.responses, minlength=search.rule.m) for each in (sure, before))
        if not len(responses := np.flatnonzero(np.greater(*counts))):
            break

    signals = [(response, each) for (response, _), own in sorted(found.items()) for each in own]
    prior = _learnt(variants, search, signals)
    loci, parts = [], Specific()
    for response, signal in signals:
        place, odds = _weighed(variants, response, signal, prior)
        if (probability := float(expit(odds))) >= NEGLIGIBLE:
            top, members = place.top, place.members
            shrinkage = prior.shrinkage(place.squares[top], signal.degrees[top])
            means = probability * shrinkage * place.shares[:, None] * signal.effects[members]
            parts = parts.joined(
                Specific(place.variants[members], np.full(len(members), response), means)
            )
            false = 1 - probability * place.tagged
            evidence = odds - logsumexp(prior.log_odds, b=search.rule.pairs / search.rule.m)
            loci.append(_locus(place, signal, response, float(evidence), false))
    return SpecificLoci(loci, parts)


def with_floor(
    variants: Variants, search: Shared, loci: Sequence[Locus], peaks: Hits, log_p: Floats
) -> list[Locus]:
    """What the plain scan finds decisively is listed, or explained by a listed locus.

    A pair's floor is Bonferroni's bound over all pairs, so it adds little to the false share.
    """
    log_tests = np.log(float(variants.count) * search.rule.m)
    peaks = peaks.take(log_p + log_tests < np.log(WORST))
    loci = [replace(each, floor=each.floor.copy()) for each in loci]
    of_response = defaultdict(list)
    for number, each in enumerate(loci):
        for row, response in enumerate(each.responses):
            of_response[response].append((number, row))
    jobs, bound = [], np.exp(log_p + log_tests)[log_p + log_tests < np.log(WORST)]
    for peak, response, chance in zip(peaks.variants, peaks.traits, bound, strict=True):
        cell = int(response), int(variants.chromosomes[peak])
        listed = [
            a
            for a in of_response[response]
            if variants.chromosomes[loci[a[0]].placement.lead] == cell[1]
        ]
        close = [a for a in listed if _r2(loci[a[0]].placement, peak) >= TAGS]
        if any(loci[a].false[b] <= chance or loci[a].false[b] < 0.01 for a, b in close):
            continue
        leads = np.array(
            [loci[a].placement.lead for a, b in listed if loci[a].false[b] < NEGLIGIBLE], np.intp
        )
        linked = [loci[a].placement.variants for a, _ in close]
        job = _job(variants, cell, search.prior, np.array([peak]), linked, leads)
        left_out = int(variants.of_columns(variants.study.left_out)[peak])
        jobs.append((replace(job, left_out=left_out, start=np.array([peak])), close, chance))
    Z = search.residuals.noise.whitening.Z
    for (job, close, chance), signals in zip(
        jobs, plain_loci(variants, [a[0] for a in jobs], Z), strict=True
    ):
        for signal in signals:
            place = Placement.of(
                signal.region, log_bayes_factors(signal.region.squares, ranks=signal.degrees)
            )
            # The scan's own P may rest on a tail that the response does not have.
            top = place.top
            chance = max(
                chance, float(chdtrc(signal.degrees[top], place.squares[top]) * np.exp(log_tests))
            )
            own = [
                a
                for a in of_response[job.response]
                if _r2(loci[a[0]].placement, place.lead) >= TAGS
            ]
            if close := close or own:
                number, row = min(close, key=lambda a: loci[a[0]].false[a[1]])
                loci[number].floor[row] = min(loci[number].floor[row], chance)
            elif signal.explained < 0.5 and chance < WORST:
                evidence = logsumexp(place.log_factors[signal.region.linked]) - np.log(
                    variants.count
                )
                of_response[job.response].append((len(loci), 0))
                loci.append(
                    replace(
                        _locus(place, signal, job.response, float(evidence), 1.0),
                        floor=np.array([chance]),
                    )
                )
    return loci


def _r2(place: Placement, variant: int) -> float:
    return float(place.r2[place.variants == variant].sum())


def _locus(place: Placement, signal: Signal, response: int, evidence: float, false: float) -> Locus:
    parts = signal.effects[[place.top]], signal.errors[[place.top]], np.array([false]), np.ones(1)
    return Locus(place, PRIVATE, evidence, np.array([response]), *parts)


def _worth(variants: Variants, hits: Hits, prior: CisPrior) -> Hits:
    """Those of the responses and chromosomes where a locus is not out of the question."""
    number = np.unique(cells(variants, hits), return_inverse=True)[1]
    odds = np.exp(np.minimum(prior.log_weights(hits.squares, classes(variants, hits)), 0.0))
    return hits.take((np.bincount(number, odds)[number] > NEGLIGIBLE / 2) & (odds > 1e-3))


def _by_cell(variants: Variants, hits: Hits) -> Iterator[tuple[Cell, Hits]]:
    order = np.argsort(numbers := cells(variants, hits), kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else ():
        yield (
            (int(hits.traits[rows[0]]), int(variants.chromosomes[hits.variants[rows[0]]])),
            hits.take(rows),
        )


def _followed(variants: Variants, loci: Sequence[Locus]) -> dict[Cell, list[Placement]]:
    followed = defaultdict(list)
    for each in loci:
        for response in each.responses:
            followed[int(response), int(variants.chromosomes[each.placement.lead])].append(
                each.placement
            )
    return followed


def _unexplained(variants: Variants, peaks: Hits, followed: dict[Cell, list[Placement]]) -> Hits:
    """The plain scan's peaks that no shared locus of the response is in LD with."""
    keys = zip(peaks.traits, variants.chromosomes[peaks.variants], peaks.variants, strict=True)
    free = [not any(_r2(place, c) > 0 for place in followed.get((a, b), ())) for a, b, c in keys]
    return peaks.take(np.array(free, dtype=bool) & (peaks.squares > 2 * np.log(variants.count)))


def _closer_look(variants: Variants, search: Shared, effects: Effects, responses: Indices) -> Hits:
    """The variants that could be in a credible set. Chance adds few enough to whiten them all."""
    study, noise = variants.study, search.residuals.noise
    spare = min(4 * NEIGHBOURS, PANEL_CELLS // 4 // len(study.Z))
    least = min(chdtri(1, min(spare / variants.count, 1.0)), HIT**2)
    least = (
        least if variants.count < 50 * spare else max(least, chdtri(1, 8 * spare / variants.count))
    )
    some = panels(study, noise, effects.offsets(variants), responses) if len(responses) else ()
    return Hits.joined(
        [search.screen.responses(a, noise, (least, min(least, 5.0)))[0] for a in some]
    )


def _job(
    variants: Variants, cell: Cell, prior: CisPrior, seeds: Indices, more: Sequence[Indices], known
) -> Job:
    study = variants.study
    if not isinstance(known, np.ndarray):
        near = np.concatenate([seeds, *more])
        known = np.array([a.lead for a in known or () if np.isin(a.variants, near).any()], np.intp)
    reach = min(NEIGHBOURS, PANEL_CELLS // 16 // len(study.Z) // variants.width + 2)
    wanted = np.unique(
        np.concatenate([known, seeds, variants.around(seeds[:3], reach).ravel(), *more])
    )
    distances = distance_classes(variants.places[wanted], study.response_coordinates[cell[0]])
    left_out = int(variants.of_columns(study.left_out)[wanted[0]]) if cell[1] else -1
    return Job(
        cell[0],
        left_out,
        wanted,
        variants.ranks[wanted],
        -prior.log_odds[distances],
        known,
        seeds[:1],
    )


def _others(variants: Variants, sure: Specific, wanted: dict[Cell, Hits]) -> dict[Cell, Floats]:
    """What each response's sure loci on other chromosomes add to it."""
    sure = sure.take(np.isin(sure.responses, [response for response, _ in wanted]))
    held, found = variants.fetch(sure.variants), {}
    for response, chromosome in wanted:
        own = sure.take(
            (sure.responses == response) & (variants.chromosomes[sure.variants] != chromosome)
        )
        if len(own.variants):
            own = own.take(np.unique(own.variants, return_index=True)[1])
            found[response, chromosome] = held.take(own.variants).design() @ own.effects.ravel()
    return found


def _weighed(
    variants: Variants, response: int, signal: Signal, prior: CisPrior
) -> tuple[Placement, float]:
    """A signal's placement, and the log odds that it is a locus."""
    region, place = signal.region, variants.study.response_coordinates[response]
    log_prior = prior.log_odds[distance_classes(variants.places[region.variants], place)]
    logs = log_bayes_factors(region.squares, prior.shares, signal.degrees)
    return Placement.of(region, logs, log_prior), float(
        logsumexp((logs + log_prior)[region.linked])
    )


def _sure(variants: Variants, found: dict[Cell, list[Signal]], prior: CisPrior) -> Specific:
    rows = []
    for (response, _), signals in found.items():
        for signal in signals:
            place, odds = _weighed(variants, response, signal, prior)
            if odds > OCCAM:
                rows.append((place.lead, response, signal.effects[place.top]))
    return Specific(*map(np.array, zip(*rows, strict=True))) if rows else Specific()


def _learnt(variants: Variants, search: Shared, signals: Sequence[tuple[int, Signal]]) -> CisPrior:
    """The prior again, from exact scores of which the shared loci have no part."""
    parts, numbers = [], [np.arange(0)]
    for number, (response, signal) in enumerate(signals):
        own, squares = (
            signal.region.variants[signal.region.linked],
            signal.region.squares[signal.region.linked],
        )
        if (degrees := signal.degrees[signal.region.linked]).max() > 1:
            squares = np.where(squares < 1000, chdtri(1, chdtrc(degrees, squares)), squares)
        parts.append(Hits(own, np.full(len(own), response), squares))
        numbers.append(np.full(len(own), number))
    hits = Hits.joined(parts)
    return search.rule.prior(np.concatenate(numbers), hits.squares, classes(variants, hits))
