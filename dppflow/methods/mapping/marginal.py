"""The plain scan's own evidence, for each listed pair and for each response."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from dppflow.core.arrays import Floats
from dppflow.core.finemap.rates import adjusted_p
from dppflow.core.finemap.tuning import DECISIVE
from dppflow.core.loci.findings import ByResponse, FounderProfile, Levels, Pairs
from dppflow.methods.mapping.discoveries import Discoveries, joined
from dppflow.methods.mapping.evidence import leading, strongest
from dppflow.methods.scan import Best, Hypotheses, best_pairs, test_pairs
from dppflow.routes.pairs.screening import Hits
from dppflow.routes.pairs.variants import Variants


@dataclass(frozen=True)
class Peaks:
    """The scan's best pair of each response and region, where that is strong."""

    scan: Best
    hits: Hits
    log_p: Floats


def peaks(variants: Variants, hypotheses: Hypotheses) -> Peaks:
    best = best_pairs(variants.study, DECISIVE / variants.count, hypotheses)
    tests, log_p = best.peaks, best.peaks.log_p
    squares = np.where(log_p > -500, chdtri(1, np.exp(log_p)), -2 * log_p)  # near enough to rank by
    numbers = tests.marker * len(variants.terms.tests) + tests.term
    return Peaks(best, Hits(numbers, tests.response, squares), log_p)


def with_marginal(
    variants: Variants, hypotheses: Hypotheses, found: Discoveries
) -> tuple[Pairs, Levels]:
    """A dose or founders are tested alone, and any other term beside them."""
    study, pairs = variants.study, found.pairs
    leads = np.array([each.placement.lead for each in found.found], np.intp)[pairs.locus]
    markers, terms = np.divmod(leads, len(variants.terms.tests))
    columns, levels = np.zeros((4, len(leads))), []
    for rows, own in ((terms == 0, Hypotheses.of(study)), (terms > 0, hypotheses)):
        if rows.any():
            tests = test_pairs(study, markers[rows], pairs.response[rows], own, terms[rows])
            columns[:, rows] = tests.effect, tests.se, tests.log_p, tests.frequency
            pair, level = np.indices(tests.effects.shape).reshape(2, -1)
            levels.append(
                (np.flatnonzero(rows)[pair], level, tests.effects.ravel(), tests.errors.ravel())
            )
    effect, se, log_p, frequency = columns
    kinds = enumerate((np.intp, np.intp, float, float))
    table = Levels(*(joined([each[at] for each in levels], kind) for at, kind in kinds))
    return replace(
        pairs, marginal_effect=effect, marginal_se=se, marginal_log_p=log_p, frequency=frequency
    ), table


def founder_profile(variants: Variants, found: Discoveries) -> FounderProfile | None:
    """The founders' effects on each leading locus's strongest response, along its chromosome."""
    if variants.terms.width == 1:
        return None
    listed, count = found.found[: found.listed], len(variants.terms.tests)
    numbers, near = leading(listed), []
    for number in numbers:
        same = variants.chromosomes == variants.chromosomes[listed[number].placement.lead]
        every = np.flatnonzero((same & variants.tested)[::count])
        near.append(every[:: len(every) // 200 + 1])
    locus, markers = numbers.repeat(np.array([len(each) for each in near], np.intp)), joined(near)
    responses = np.array([strongest(each) for each in listed], np.intp)[locus]
    effects = test_pairs(variants.study, markers, responses).effects
    row, level = np.indices(effects.shape).reshape(2, -1)
    return FounderProfile(
        locus[row], variants.predictors(markers * count)[row], level, effects.ravel()
    )


def by_response(variants: Variants, best: Best) -> ByResponse:
    """Bonferroni within a response, and Benjamini–Hochberg between them."""
    tested = np.flatnonzero(best.marker >= 0)
    q = np.full(len(best.n), np.nan)
    q[tested] = adjusted_p(np.exp(best.log_p[tested]) * variants.count, len(tested))
    return ByResponse(
        best.n, np.where(best.marker < 0, -1, best.marker * variants.terms.width), best.log_p, q
    )
