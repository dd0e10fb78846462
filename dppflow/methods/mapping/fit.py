"""A map from start to finish."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dppflow.core.arrays import Floats
from dppflow.core.estimate import Estimate
from dppflow.core.loci.components import shared_effects
from dppflow.core.loci.findings import Findings, SparseEffects
from dppflow.core.loci.noise import without
from dppflow.core.loci.private import MOST_EFFECTS
from dppflow.core.wording import counted
from dppflow.methods.mapping import evidence
from dppflow.methods.mapping.coefficients import Factored, private_coefficients, shared_coefficients
from dppflow.methods.mapping.discoveries import discoveries, tables
from dppflow.methods.mapping.private import PrivateLocus, find_private, leaves_chromosomes_out
from dppflow.methods.mapping.shared import find_shared
from dppflow.methods.mapping.state import State
from dppflow.routes.pairs.study import PairStudy

_NOTABLE_INFLATION = 1.1


@dataclass(frozen=True)
class Map:
    estimate: Estimate
    findings: Findings
    notes: list[str]


def fit_map(study: PairStudy, fdr: float, seed: int) -> Map:
    """Find the shared loci, then the private ones, and report the pairs that are sure enough."""
    shared = find_shared(study, np.random.default_rng(seed))
    private, crowded = find_private(study, shared.state, shared.tally)
    state = _given_private(study, shared.state, private)

    p = study.X.table.shape[1]
    factored, apart = shared_coefficients(state, p)
    S = (apart + private_coefficients(private, p, state.m)).tocoo()
    found = discoveries(state, factored.columns, private, fdr)
    places = [each.placement for each in state.loci if each.placement is not None]
    places += [each.placement for each in private]
    findings = Findings(
        fdr,
        SparseEffects(S.row.astype(np.intp), S.col.astype(np.intp), S.data),
        *tables(found),
        evidence.neighbours(study, found),
        evidence.by_genotype(study, found),
        shared.calibration,
        evidence.along_genome(shared.tally.largest, places),
        _factor_shares(state),
        np.full(state.m, np.nan) if state.heritability is None else state.heritability,
        _kinship(study, state),
        state.noise.inflation,
    )
    notes = [*study.data_notes(state.survey), *shared.notes, *_notes(state, crowded)]
    return Map(_estimate(study, state, factored, S), findings, notes)


def _given_private(study: PairStudy, state: State, private: Sequence[PrivateLocus]) -> State:
    """The shared effects again, now that the private ones can be taken off their scores."""
    if not state.loci:
        return state
    values, width = state.scores.values.copy(), 4096
    survey, (explained, squares) = state.survey, np.zeros((2, state.m))
    for start in range(0, len(private), width):
        part = private[start : start + width]
        leads = study.X.centred(np.array([each.effect.lead for each in part]))
        responses = np.array([each.response for each in part])
        sizes = np.array([each.probability * each.effect.slopes[each.fitted] for each in part])
        effects = state.covariates.adjust(leads) * sizes * survey.weights[responses]
        np.subtract.at(values.T, responses, effects.T @ state.directions)
        outside = np.square(without(state.design.whitened, effects)).sum(axis=0)
        np.add.at(explained, responses, outside / state.design.freedom)
        errors = np.array([each.effect.errors[each.fitted] for each in part])
        np.add.at(squares, responses, np.square(sizes / errors))
    # They also leave less noise, though no less than in the models that they were found in.
    left = np.maximum(1 - explained, 1 / (1 + squares / (survey.freedom + len(state.loci))))
    variances = state.scores.variances * left
    scores = replace(state.scores, values=values, variances=variances, rivals=None)
    groups = [each.loci for each in state.effects.direct]
    return replace(state, scores=scores, effects=shared_effects(scores, groups, merge=False))


def _estimate(study: PairStudy, state: State, factored: Factored, S: sparse.coo_array) -> Estimate:
    B, V, coding = factored.B, factored.V, study.X.coding
    intercept, covariate_coef = study.offsets(B, V, S, state.survey.n_missing > 0)
    scale = 1 / np.where(coding.weight > 0, coding.weight, 1.0)
    noise = np.where(state.survey.noise > 0, state.survey.noise, 1.0)
    n = len(study.Z)
    return Estimate(
        B,
        V,
        factored.strength,
        intercept,
        covariate_coef,
        coding.mean,
        scale,
        noise,
        n,
        np.nan,
        np.nan,
    )


def _factor_shares(state: State) -> Floats:
    squares = np.square(state.scores.loadings[:, state.survey.noise > 0])
    return (squares / (1 + squares.sum(axis=0))).sum(axis=1) / max(squares.shape[1], 1)


def _kinship(study: PairStudy, state: State) -> str:
    if state.heritability is None:
        return "none"
    return "other chromosomes" if leaves_chromosomes_out(study) else "whole genome"


def _notes(state: State, crowded: int) -> list[str]:
    notes = []
    if crowded:
        notes.append(
            f"The search for private loci stopped at {MOST_EFFECTS} "
            f"in {counted(crowded, 'response')}."
        )
    if state.noise.inflation > _NOTABLE_INFLATION:
        notes.append(
            "With the samples permuted, large scores are more common than they should be, as with "
            f"sparse responses and rare markers. Each z² was divided by "
            f"{state.noise.inflation:.2f}."
        )
    return notes
