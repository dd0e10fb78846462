"""A map's record, written out by hand so that no method stands between it and the truth."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from dppflow.core.loci import findings as found
from dppflow.io.sites import Sites

S = np.zeros((12, 20))
S[[9, 9, 0, 11], [7, 3, 7, 19]] = [0.5, -2.0, 1.5, 0.25]


def columns(kind, *values):
    return kind(*map(np.array, values))


def with_findings(model, **changes):
    rows, responses = np.nonzero(S)
    findings = found.Findings(
        fdr=0.05,
        sparse=found.SparseEffects(rows, responses, S[rows, responses]),
        loci=columns(found.Loci, [0, 9], [min(model.rank_, 1) - 1, -1], [30.0, 4.0]),
        sets=columns(found.CredibleSets, [0, 1, 1], [0, 9, 11], [1, 0.7, 0.3]),
        pairs=columns(
            found.Pairs,
            *([0, 0, 1], [1, 0, 3], [1.0, 2, -2], [0.1, 0.2, 0.5], [0, 0.001, 0.04]),
            [True, True, False],
        ),
        neighbours=columns(found.Neighbours, [0, 0, 0], [0, 1, 7], [1, 0.6, 0.3], [30.0, 9, 4]),
        by_genotype=columns(
            found.ByGenotype,
            [0] * 3,
            [1] * 3,
            [0.0, 1, 2],
            [30, 27, 3],
            [range(5), range(2, 7), [np.nan] * 5],
        ),
        calibration=columns(found.Calibration, [2.0], [0.06], [0.05], [0.046]),
        evidence=np.arange(12.0),
        factor_shares=np.array([0.2, 0.1]),
        heritability=np.full(20, np.nan),
        kinship="none",
        inflation=1.0,
    )
    model = deepcopy(model)
    model._result = replace(
        model._fitted,
        findings=replace(findings, **changes),
        predictor_sites=Sites.of(
            [*"111111XXXXX", "0"], [*range(100, 1200, 100), 0], [*"ACGTACGTACG", "."], ["G"] * 12
        ),
        response_sites=Sites.of(["1", "X"] * 10, np.arange(1, 21) * 10),
    )
    return model
