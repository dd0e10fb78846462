"""A map from start to finish."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dppflow.core.arrays import Floats
from dppflow.core.estimate import Estimate
from dppflow.core.finemap.tuning import FULL
from dppflow.core.loci.findings import Findings, SparseEffects, TermEffects
from dppflow.io.sites import unmet_notes
from dppflow.methods.mapping import evidence, marginal
from dppflow.methods.mapping.coefficients import Coefficients, coefficients
from dppflow.methods.mapping.discoveries import discoveries
from dppflow.methods.mapping.floor import with_floor
from dppflow.methods.mapping.loci import shared_loci
from dppflow.methods.mapping.shared import Shared, find_shared
from dppflow.methods.mapping.specific import find_specific
from dppflow.methods.scan import Best, Hypotheses, context_spread
from dppflow.routes.pairs.intercepts import intercepts
from dppflow.routes.pairs.opening import Study
from dppflow.routes.pairs.variants import Variants
from dppflow.routes.preprocessing import missing_value_notes

_RESPONSE_BYTES = 1000  # held by the client; about 550 were measured, beside a fixed 1.2 GB


@dataclass(frozen=True)
class Asked:
    fdr: float
    random_state: int
    factors: int | None
    maf: float
    dominance: bool


@dataclass(frozen=True)
class Map:
    estimate: Estimate
    findings: Findings
    notes: list[str]


def fit_map(study: Study, asked: Asked) -> Map:
    """Search for the shared loci, fine-map each response given them, and add the scan's floor."""
    m, varies = study.problem.Y.shape[1], study.problem.interaction is not None
    hypotheses = Hypotheses.of(study, dominance=asked.dominance, interaction=varies)
    variants = Variants(study, hypotheses.terms)
    study.runner.require(_RESPONSE_BYTES * m, f"A map of {m:,} responses")
    search = find_shared(variants, asked.factors)
    shared = shared_loci(variants, search)
    best = marginal.peaks(variants, hypotheses)
    specific = find_specific(variants, search, shared, best.hits)
    loci = with_floor(variants, search, [*shared.loci, *specific.loci], best)

    noise, shares = search.residuals.summary
    fitted = coefficients(variants, shared, specific.effects, noise)
    found = discoveries(variants, loci, fitted.columns, asked.fdr)
    pairs, levels = marginal.with_marginal(variants, hypotheses, found)
    listed = [each.only(each.false <= asked.fdr) for each in found.found[: found.listed]]
    tested = int(np.count_nonzero(best.scan.marker >= 0))
    calibration, inflation = evidence.calibration(search, tested, asked.random_state)
    tables = (
        _cut(found.loci, found.listed),
        _cut(found.sets, int(found.sets.locus.searchsorted(found.listed))),
        _cut(pairs, int(np.sum(pairs.q <= asked.fdr))),
    )
    findings = Findings(
        fdr=asked.fdr,
        sparse=SparseEffects(
            fitted.S.row.astype(np.intp), fitted.S.col.astype(np.intp), fitted.S.data
        ),
        loci=tables[0][0],
        sets=tables[1][0],
        pairs=tables[2][0],
        looser_loci=tables[0][1],
        looser_sets=tables[1][1],
        looser_pairs=tables[2][1],
        neighbours=evidence.neighbours(variants, listed),
        by_genotype=evidence.by_genotype(variants, listed),
        calibration=calibration,
        evidence=evidence.along_genome(variants, search.survey.tally.largest, found.found),
        factor_shares=shares,
        heritability=np.where(study.kinship(None).trivial, np.nan, best.scan.heritability),
        kinship=study.label,
        inflation=inflation,
        by_response=marginal.by_response(variants, best.scan),
        bayes_factors=evidence.bayes_factors(variants, listed),
        levels=levels if hypotheses.labels else None,
        level_names=hypotheses.labels or None,
        founder_profile=marginal.founder_profile(variants, found),
    )
    findings = _with_terms(variants, findings, fitted)
    notes = _notes(study, search, best.scan, inflation)
    return Map(_estimate(variants, fitted, noise), findings, notes)


def _with_terms(variants: Variants, findings: Findings, fitted: Coefficients) -> Findings:
    """With all that a prediction needs of dominance and interactions."""
    terms, problem, others = variants.terms, variants.study.problem, fitted.others
    if len(terms.tests) == 1:
        return findings
    marker, column = np.divmod(others.row.astype(np.intp), len(terms.names))
    used, place = np.unique(marker, return_inverse=True)
    means = variants.fetch(used * len(terms.tests)).raw().mean(axis=2)[place, column]
    table = TermEffects(
        marker * terms.width, column, others.col.astype(np.intp), others.data, means
    )
    findings = replace(findings, term_effects=table, dominance_span=terms.dominance)
    if terms.contexts is None or problem.contexts is None:
        return findings
    centre, spread = problem.contexts.mean(axis=0), context_spread(problem.contexts)
    return replace(
        findings, interaction=problem.interaction, context_mean=centre, context_spread=spread
    )


def _cut(table: Any, end: int) -> tuple[Any, Any]:
    """A table's first rows, and the rest."""
    columns = vars(table).items()
    first, rest = (
        replace(table, **{name: column[rows] for name, column in columns})
        for rows in (slice(end), slice(end, None))
    )
    return first, rest


def _estimate(variants: Variants, fitted: Coefficients, noise: Floats) -> Estimate:
    study = variants.study
    intercept, covariate_coef = intercepts(variants, fitted.B, fitted.V, fitted.S, fitted.others)
    return Estimate(
        B=fitted.B,
        V=fitted.V,
        strength=fitted.strength,
        intercept=intercept,
        covariate_coef=covariate_coef,
        predictor_mean=study.mean,
        predictor_scale=np.where(study.tested, study.sd, 1.0),
        response_scale=noise,
        n_samples=len(study.Z),
        sigma=np.nan,
        lam=np.nan,
    )


def _notes(study: Study, search: Shared, best: Best, inflation: float) -> list[str]:
    X, Y = study.problem.X, study.problem.Y
    notes = [*study.notes, *unmet_notes(X.sites, Y.sites)]
    notes += missing_value_notes(
        study.problem, study.n_missing, len(study.Z) - best.n, imputed=False
    )
    notes += [note for note in best.notes if "logistic" not in note]
    if not search.settled:
        notes.append(
            f"The search for shared loci was still finding more after {FULL.rounds} rounds. Those "
            "listed were judged as usual, and weaker ones may be missing."
        )
    if inflation > 1.1:
        notes.append(
            f"With the samples permuted, large z² are {inflation:.2f} times what they should "
            "be, as with sparse responses and rare markers. Trust the weakest pairs less."
        )
    return notes
