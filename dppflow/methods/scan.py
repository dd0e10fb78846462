"""The plain mixed-model test of pairs of a variant and a response.

Each response has its own null model for each part of the genome, y = Zα + b + e, where b has the
covariance of the kinship without that part. A variant is then tested at those variances.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats, Indices
from dppflow.core.association.pairs import Listed, Window
from dppflow.core.association.panel import Design
from dppflow.core.association.scores import Tests
from dppflow.core.association.terms import Terms
from dppflow.core.mixed.kinship import Kinship
from dppflow.core.wording import counted
from dppflow.errors import DataError
from dppflow.io.labels import label_text, listing_at
from dppflow.io.options import option
from dppflow.io.sex import on_x, x_covariates
from dppflow.routes.pairs.opening import Study
from dppflow.routes.pairs.passes import Fits, Stratum, fit_responses, run_passes
from dppflow.routes.pairs.tiles import Request, Sink
from dppflow.runners.totals import Largest, Parts, Rows, Totals

# A response's best marker is sought first among as many as would pass by chance. With 20 markers in
# LD for each independent one, one response in 150 then needs a second look.
_EXPECTED = 100


@dataclass(frozen=True)
class Hypotheses:
    """The terms of each variant, and the combinations of their effects that are reported."""

    terms: Terms
    contrasts: Floats  # a row for each term, zero if it has no single effect; then one a label
    labels: tuple[str, ...] = ()  # founders or contexts

    @classmethod
    def of(
        cls, study: Study, *, dominance: bool = False, interaction: bool = False
    ) -> "Hypotheses":
        terms, problem = study_terms(study, dominance, interaction), study.problem
        names, labels = np.array(terms.names), problem.X.founders
        unit = np.eye(len(names))
        single = [
            unit[names == name].sum(axis=0) * ((names == name).sum() == 1) for name in terms.tests
        ]
        if labels:  # about the founders' mean, as R/qtl2's scan1coef gives them
            each = np.vstack([unit[: len(labels) - 1], np.zeros(len(names))])
            return cls(terms, np.vstack([*single, each - each.mean(axis=0)]), labels)
        if terms.contexts is None or problem.coding is None or problem.interaction is None:
            return cls(terms, np.array(single))
        levels, values = problem.coding.covariates[problem.interaction].levels, problem.contexts
        assert values is not None
        centre, changes = values.mean(axis=0), unit[names == "interaction"]
        spread = context_spread(values)
        if levels is not None:
            labels, points = levels, np.eye(len(levels))[:, 1:]
        elif len(points := np.unique(values)[:, None]) == 2:
            labels = tuple(label_text(each) for each in points[:, 0])
        else:
            points = points[:0]
        single[0] = unit[0] - centre / spread @ changes  # where the interaction is zero
        single[-1] = single[-1] / spread[0]
        within = unit[0] + (points - centre) / spread @ changes
        return cls(terms, np.vstack([*single, within]), labels)


def context_spread(contexts: Floats) -> Floats:
    return np.where(np.ptp(contexts, axis=0) > 0, contexts.std(axis=0), 1.0)


def study_terms(study: Study, dominance: bool = False, interaction: bool = False) -> Terms:
    """The contexts are the problem's, less their means and over their standard deviations."""
    X, contexts = study.problem.X, study.problem.contexts if interaction else None
    if dominance and (X.founders or study.span is None or np.ptp(study.span) != 2):
        raise DataError(
            f"Dominance needs diploid doses with heterozygotes, which {X.name} does not hold. "
            f"Leave out {option('dominance')}."
        )
    if contexts is not None:
        if not contexts.size or not np.ptp(contexts, axis=0).any():
            raise DataError("The interaction is the same in every sample. Give one that varies.")
        contexts = (contexts - contexts.mean(axis=0)) / context_spread(contexts)
    return Terms(len(X.founders) or 1, study.span if dominance else None, contexts)


def tested_variants(study: Study) -> Indices:
    return np.flatnonzero(study.tested.reshape(-1, len(study.problem.X.founders) or 1).any(axis=1))


def scan_pairs(
    study: Study,
    hypotheses: Hypotheses,
    sink: Sink,
    *,
    variants: Indices,
    responses: Indices,
    pairs: Window | Listed | None = None,
    p_max: float = 1.0,
    factors: Floats | None = None,
    carriers: bool = False,
) -> Totals:
    """Send the tests of these variants and responses, both in order, to a sink."""
    terms = hypotheses.terms
    design = Design(study.Z, factors, terms.contexts)
    request = Request(
        study.coding, terms, hypotheses.contrasts, study.span, sink, pairs, p_max, carriers
    )
    if not (len(variants) and len(responses)):
        return {}
    return run_passes(study, list(_strata(study, variants, design)), responses, request)


def _strata(study: Study, variants: Indices, design: Design) -> Iterator[Stratum]:
    """On X, sex and a cross's direction join the null, as they set the doses that are possible."""
    X = study.problem.X
    first, sexes = variants * (len(X.founders) or 1), x_covariates(X)
    sexed = on_x(X)[first] & (sexes is not None and sexes.size > 0)
    keys = 2 * study.left_out[first] + sexed
    for key in keys[np.sort(np.unique(keys, return_index=True)[1])]:
        own = design
        if key % 2 and sexes is not None:
            own = replace(design, terms=np.hstack([design.terms, sexes]))
        yield Stratum(variants[keys == key], int(key // 2), own)


def scan_notes(study: Study, variants: Indices, responses: Indices, totals: Totals) -> list[str]:
    """What a user must know of a scan, beside the study's own notes."""
    X, Y, n = study.problem.X, study.problem.Y, len(study.Z)
    fits = fit_responses(study, responses, Design(study.Z), Kinship.identity(n))
    notes = [*response_notes(study, responses, fits), *sex_notes(study, variants)]
    if total := int(study.n_missing.sum()):
        notes.append(
            f"{X.name} has {counted(total, 'missing value')} ({total / n / X.shape[1]:.1%}), "
            "replaced by column means."
        )
    if "unconverged" in totals:
        failed = np.unique(totals["unconverged"].joined())
        notes.append(
            f"The logistic model did not converge for {listing_at(Y.columns, failed)}, whose P "
            "values may be wrong. Covariates or kinship may separate the cases from the controls."
        )
    return notes


def response_notes(study: Study, responses: Indices, fits: Fits) -> Iterator[str]:
    Y = study.problem.Y
    if len(untested := responses[~fits.testable]):
        yield (
            f"{counted(len(untested), 'column')} of {Y.name} could not be tested, being constant, "
            f"fixed by the covariates or observed in too few samples: "
            f"{listing_at(Y.columns, untested)}."
        )
    if len(binary := responses[fits.binary & fits.testable]):
        yield (
            f"{counted(len(binary), 'column')} of {Y.name} with two values got a logistic model, "
            f"whose effects are log odds ratios for the larger: {listing_at(Y.columns, binary)}."
        )


def sex_notes(study: Study, variants: Indices) -> Iterator[str]:
    X, coding = study.problem.X, study.problem.coding
    names = [] if coding is None else [each.name.lower() for each in coding.covariates]
    given = any(word in name for name in names for word in ("sex", "gender", "male"))
    sexed = on_x(X)[variants * (len(X.founders) or 1)].any()
    if study.genotypes and sexed and not given and x_covariates(X) is None:
        yield (
            f"{X.name} has markers on X but gives no sex, so a difference between the sexes can "
            "pass for a locus there. Give sex, and a cross's direction, as covariates."
        )


def keep(tests: Iterator[Tests], name: str) -> Parts:
    """The sink that brings tests back."""
    yield "tests", Rows(list(tests))  # type: ignore[arg-type]


def kept(totals: Totals, hypotheses: Hypotheses) -> Tests:
    """What ``keep`` has brought, in order of response, variant and term."""
    pieces = totals.pop("tests").pieces if "tests" in totals else []
    tests = Tests.joined(pieces, len(hypotheses.labels))
    pieces.clear()
    return tests.take(np.lexsort((tests.term, tests.marker, tests.response)))


def test_pairs(
    study: Study,
    markers: Indices,
    responses: Indices,
    hypotheses: Hypotheses | None = None,
    terms: Indices | int = 0,
) -> Tests:
    """The plain test of each listed pair's term, in the same order. One that has none is NaN."""
    m, hypotheses = study.problem.Y.shape[1], hypotheses or Hypotheses.of(study)
    keys, count = np.asarray(markers, dtype=np.intp) * m + responses, len(hypotheses.terms.tests)
    pairs = Listed(*np.divmod(np.unique(keys), m), study.problem.X.shape[1])
    variants = np.intersect1d(pairs.variant, tested_variants(study))
    totals = scan_pairs(
        study, hypotheses, keep, variants=variants, responses=np.unique(responses), pairs=pairs
    )
    tests = kept(totals, hypotheses)
    found, wanted = (tests.marker * m + tests.response) * count + tests.term, keys * count + terms
    rows = pd.Index(found).get_indexer(wanted)  # −1 is then the blank row
    tests = Tests.joined([tests, Tests.blank(1, len(hypotheses.labels))]).take(rows)
    return replace(
        tests, marker=keys // m, response=keys % m, term=(wanted % count).astype(np.int8)
    )


@dataclass(frozen=True)
class Best:
    """Each response's best variant, or −1, and its best in each region where that is strong."""

    n: Indices
    heritability: Floats  # with the whole genome's kinship
    marker: Indices
    log_p: Floats
    peaks: Tests
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Peaks:
    regions: Indices  # of each variant
    m: int
    log_p: float
    first_term: int

    def __call__(self, tests: Iterator[Tests], name: str) -> Parts:
        strengths, markers = np.full(self.m, -np.inf), np.full(self.m, -1)
        for each in tests:
            each = _best_of(each.take(each.term >= self.first_term), self.regions)
            peaks = replace(each, effects=each.effects[:, :0], errors=each.errors[:, :0])
            yield "tests", Rows([peaks.take(each.log_p <= self.log_p)])  # type: ignore[list-item]
            each = _best_of(each, None)
            each = each.take(-each.log_p > strengths[each.response])
            strengths[each.response], markers[each.response] = -each.log_p, each.marker
        yield "best", Largest(strengths, markers)


def _best_of(tests: Tests, regions: Indices | None) -> Tests:
    """Of each response, or each response and region."""
    keys = tests.response
    if regions is not None:
        keys = keys + (regions[tests.marker] + 1) * (keys.max(initial=0) + 1)
    order = np.lexsort((tests.marker, tests.log_p, keys))
    return tests.take(order[np.diff(keys[order], prepend=-1) != 0])


def best_pairs(study: Study, p_max: float, hypotheses: Hypotheses) -> Best:
    """``peaks`` has the best of each response and region, to ``p_max``.

    A dose or founders are tested alone, and any other term beside them.
    """
    m, variants = study.problem.Y.shape[1], tested_variants(study)
    responses, regions = np.arange(m), study.regions[:: hypotheses.terms.width]
    fits = fit_responses(study, responses, Design(study.Z), study.kinship(None))
    models = [Hypotheses.of(study), hypotheses][: len(hypotheses.terms.tests)]
    best, pieces = Largest(np.full(m, -np.inf), np.full(m, -1)), list[Tests]()
    for limit in dict.fromkeys((min(max(p_max, _EXPECTED / len(variants)), 1.0), 1.0)):
        wanted = responses[fits.testable & (best.labels < 0)]
        for first_term, own in enumerate(models):
            sink = _Peaks(regions, m, float(np.log(p_max)), first_term)
            found = scan_pairs(study, own, sink, variants=variants, responses=wanted, p_max=limit)
            best = best.merged(found.get("best", best))
            pieces.extend(found.get("tests", Rows([])).pieces)
    peaks = _best_of(Tests.joined(pieces), regions)
    log_p = np.where(best.labels < 0, np.nan, -best.values)
    notes = (*response_notes(study, responses, fits), *sex_notes(study, variants))
    return Best(fits.n, fits.heritability, best.labels, log_p, peaks, notes)
