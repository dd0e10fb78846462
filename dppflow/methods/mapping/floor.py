"""What the plain scan finds decisively is listed, or explained by a listed locus.

A peak's floor is the field's usual q: Bonferroni's within its response, and Benjamini and
Hochberg's between responses. Shared pairs have their own share of errors to spend, so they count
towards another peak's rank only as far as they lend it.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, logsumexp

from dppflow.core.arrays import Floats
from dppflow.core.finemap.placement import Placement
from dppflow.core.finemap.prior import log_bayes_factors
from dppflow.core.finemap.rates import lent
from dppflow.core.finemap.tuning import DECISIVE, NEGLIGIBLE, TAGS
from dppflow.core.loci.findings import PRIVATE
from dppflow.methods.mapping.jobs import Cell, cell_of, job_for
from dppflow.methods.mapping.loci import Locus, followed, unexplained
from dppflow.methods.mapping.marginal import Peaks
from dppflow.methods.mapping.shared import Shared, covariates
from dppflow.routes.pairs.regions import plain_loci
from dppflow.routes.pairs.variants import Variants

Pair = tuple[Locus, int]  # with the row of one of its responses


def with_floor(
    variants: Variants, search: Shared, loci: Sequence[Locus], peaks: Peaks
) -> list[Locus]:
    """The loci with their floors, and a new one for each peak that they do not explain."""
    tests = _tests(variants, loci, peaks)
    bounds = np.exp(peaks.log_p) * tests
    loci = [replace(each, floor=each.floor.copy()) for each in loci]
    listed = defaultdict[Cell, list[Pair]](list)
    for each in loci:
        for row, response in enumerate(each.responses):
            listed[cell_of(variants, response, each.placement.lead)].append((each, row))

    jobs = []
    for at in np.flatnonzero(bounds < DECISIVE):
        peak, response, bound = peaks.hits.variants[at], peaks.hits.traits[at], bounds[at]
        own = listed[cell := cell_of(variants, response, peak)]
        close = _tagging(own, peak)
        if any(locus.false[row] <= max(bound, NEGLIGIBLE**2) for locus, row in close):
            continue
        known = np.array([a.placement.lead for a, b in own if a.false[b] < NEGLIGIBLE], np.intp)
        linked = [locus.placement.variants for locus, _ in close]
        job = job_for(variants, cell, search.prior, np.array([peak]), linked, known)
        left_out = int(variants.of_columns(variants.study.left_out)[peak])
        jobs.append((replace(job, left_out=left_out), own, close, bound, tests[at]))

    found = plain_loci(variants, [each[0] for each in jobs], covariates(variants.study))
    for (job, own, close, bound, count), signals in zip(jobs, found, strict=True):
        for signal in signals:
            region = signal.region
            place = Placement.of(region, log_bayes_factors(region.squares, ranks=signal.degrees))
            # The scan's own P may rest on a tail that the response does not have.
            floor = max(bound, chdtrc(signal.degrees[place.top], place.squares[place.top]) * count)
            if same := close or _tagging(own, place.lead):
                locus, row = min(same, key=lambda pair: pair[0].false[pair[1]])
                locus.floor[row] = min(locus.floor[row], floor)
            elif signal.explained < TAGS and floor < DECISIVE:
                evidence = logsumexp(place.log_factors[region.linked]) - np.log(variants.count)
                loci.append(Locus.specific(place, signal, job.response, evidence, 1.0, floor))
                own.append((loci[-1], 0))
    return loci


def _tests(variants: Variants, loci: Sequence[Locus], peaks: Peaks) -> Floats:
    """What each peak's P is multiplied by."""
    shared = [each for each in loci if each.component != PRIVATE]
    sure = sum(np.count_nonzero(each.false < NEGLIGIBLE) for each in shared)
    free = unexplained(variants, peaks.hits, followed(variants, shared))
    bests = np.zeros(len(peaks.scan.n))
    np.minimum.at(bests, peaks.hits.traits[free], peaks.log_p[free])
    tested = peaks.scan.marker >= 0
    among_free, among_all = (
        np.sort(each[tested]).searchsorted(peaks.log_p, "right")
        for each in (bests, peaks.scan.log_p)
    )
    ranks = np.where(free, np.minimum(among_free + lent(sure), among_all), among_all)
    return float(variants.count) * tested.sum() / ranks.clip(1)


def _tagging(pairs: Sequence[Pair], variant: int) -> list[Pair]:
    return [pair for pair in pairs if pair[0].placement.r2_with(variant) >= TAGS]
