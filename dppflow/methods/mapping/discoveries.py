"""From loci to the tables of loci, credible sets and pairs, by rising q."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dppflow.core.arrays import Floats, Indices
from dppflow.core.finemap.rates import lent, q_values
from dppflow.core.finemap.tuning import SHARED_DOUBT, SUREST, WORST
from dppflow.core.loci.findings import PRIVATE, TERMS, CredibleSets, Loci, Pairs
from dppflow.methods.mapping.loci import Locus
from dppflow.methods.scan import context_spread
from dppflow.routes.pairs.variants import Variants


@dataclass(frozen=True)
class Discoveries:
    """All that is more likely true than false. In each table the listed rows come first."""

    found: list[Locus]  # whose ``false`` is now q
    loci: Loci
    sets: CredibleSets
    pairs: Pairs
    listed: int  # loci


def ranked(loci: Sequence[Locus]) -> list[Locus]:
    """Shared and trait-specific pairs are held to the rate apart, so that thousands of sure pairs
    of one kind do not pay for doubtful ones of the other."""
    found = []
    for specific in (False, True):
        own = [each for each in loci if (each.component == PRIVATE) == specific]
        q = q_values(joined([each.false for each in own], float))
        q = np.maximum(q, joined([each.least for each in own], float))
        if not specific:
            count = np.sort(q).searchsorted(q, "right")
            q = np.where(q > SUREST, q * count / (count - lent(count)), q)
            # A false locus brings all its pairs at once, so loci are held to the rate too.
            doubt = np.array([each.false.min(initial=1.0) for each in own])
            doubt = np.maximum(q_values(doubt), doubt / SHARED_DOUBT)
            q = np.maximum(q, doubt.repeat(np.array([len(a.false) for a in own], np.intp)))
        ends = np.cumsum([0, *(len(each.false) for each in own)])
        for each, start, stop in zip(own, ends, ends[1:], strict=False):
            least = np.minimum(q[start:stop], np.maximum(each.floor, SUREST))
            found.append(replace(each, false=least).only(least <= WORST))
    return [each for each in found if len(each.false)]


def discoveries(
    variants: Variants, loci: Sequence[Locus], columns: Indices, fdr: float
) -> Discoveries:
    """``columns`` gives each component's place in B."""
    found = sorted(
        ranked(loci), key=lambda a: (a.false.min() > fdr, -round(a.evidence, 2), a.placement.lead)
    )
    numbers, places = np.arange(len(found)), [each.placement for each in found]
    leads = np.array([each.lead for each in places], dtype=np.intp)
    sets = CredibleSets(
        numbers.repeat(np.array([len(each.members) for each in places], np.intp)),
        variants.predictors(joined([each.variants[each.members] for each in places])),
        joined([each.pips[each.members] for each in places], float),
    )
    listed = sum(each.false.min() <= fdr for each in found)
    table = Loci(
        variants.predictors(leads),
        np.array(
            [PRIVATE if a.component == PRIVATE else columns[a.component] for a in found], np.intp
        ),
        np.array([each.evidence for each in found]) / np.log(10),
        np.array([each.purity for each in places]),
        _regions(sets, len(found), listed),
        np.array([TERMS.index(name) for name in variants.terms.tests])[
            leads % len(variants.terms.tests)
        ],
    )
    locus = numbers.repeat(np.array([len(each.responses) for each in found], np.intp))
    responses, q = joined([a.responses for a in found]), joined([a.false for a in found], float)
    units = _units(variants)
    sizes = [_sizes(variants, each, units) for each in found]
    effects, errors = (joined([each[at] for each in sizes], float) for at in range(2))
    order = np.lexsort((responses, locus, -np.abs(effects / errors).round(2), q))
    locus, responses = locus[order], responses[order]
    shared = table.component[locus] != PRIVATE
    pairs = Pairs(locus, responses, effects[order], errors[order], q[order], shared)
    return Discoveries(found, table, sets, pairs, listed)


def joined(parts: Sequence[np.ndarray], dtype: type = np.intp) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *parts])


def _units(variants: Variants) -> Floats:
    """Of each of a marker's columns, as contexts are standardised."""
    terms, contexts = variants.terms, variants.study.problem.contexts
    units, main = np.ones(len(terms.names)), max(terms.width - 1, 1)
    if terms.contexts is not None and contexts is not None:
        units[-main * contexts.shape[1] :] = 1 / context_spread(contexts).repeat(main)
    return units


def _sizes(variants: Variants, locus: Locus, units: Floats) -> tuple[Floats, Floats]:
    """One effect and error a pair: for several columns, the spread of the levels' effects."""
    names, tests = variants.terms.names, variants.terms.tests
    own = units[np.array(names) == tests[locus.placement.lead % len(tests)]]
    effects, errors = locus.effects[:, : len(own)] * own, locus.errors[:, : len(own)] * own
    if len(own) == 1:
        return effects[:, 0], errors[:, 0]
    spread = np.pad(effects, ((0, 0), (0, 1))).std(axis=1)
    return spread, spread * np.linalg.norm(errors, axis=1) / np.linalg.norm(effects, axis=1)


def _regions(sets: CredibleSets, count: int, listed: int) -> Indices:
    """Loci whose sets overlap share a number. One that is not listed joins no two that are."""
    if not count:
        return np.arange(0)
    members = sparse.csr_array((np.ones(len(sets.locus)), (sets.locus, sets.predictor)))
    overlap = members @ members.T
    regions = np.full(count, -1)
    regions[:listed] = connected_components(overlap[:listed, :listed])[1] if listed else 0
    for locus in range(listed, count):
        known = regions[overlap.indices[overlap.indptr[locus] : overlap.indptr[locus + 1]]]
        regions[locus] = known[known >= 0].min(initial=regions.max() + 1)
    return regions
