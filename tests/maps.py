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


def with_all_findings(model, **changes):
    """Also what version 3 of the format added, with a third locus that is only found at 10%."""
    old = with_findings(model)._fitted.findings
    best = np.r_[0, 9, -1, np.arange(17) % 12]
    added = {
        "loci": replace(old.loci, **arrays(purity=[1, 0.8], region=[0, 1], term=[0, 2])),
        "pairs": replace(
            old.pairs,
            **arrays(marginal_effect=[1.1, 1.9, -2.2], marginal_se=[0.2, 0.3, 0.6]),
            **arrays(marginal_log_p=np.log([1e-9, 1e-8, 1e-4]), frequency=[0.3, 0.3, 0.4]),
        ),
        "looser_loci": columns(found.Loci, [11], [-1], [2.0], [1.0], [1], [1]),
        "looser_sets": columns(found.CredibleSets, [2], [11], [0.96]),
        "looser_pairs": columns(
            found.Pairs,
            *([2, 0], [19, 2], [0.25, 0.5], [0.1, 0.25], [0.08, 0.15], [False, True]),
            *([0.3, 0.4], [0.1, 0.2], np.log([0.003, 0.04]), [0.1, 0.3]),
        ),
        "by_response": columns(
            found.ByResponse,
            np.where(best < 0, 0, 60),
            best,
            *(np.where(best < 0, np.nan, value) for value in (np.log(0.01), 0.12)),
        ),
        "bayes_factors": columns(found.BayesFactors, [0, 0, 1, 1], [0, 1, 9, 11], [69.0, 20, 9, 8]),
        "levels": columns(found.Levels, [2, 2, 4], [0, 1, 1], [1.0, -1, 7], [0.3, 0.4, 0.5]),
        "level_names": ("F", "<i>M"),
    }
    return with_findings(model, **added | changes)


def arrays(**values):
    return {name: np.array(each) for name, each in values.items()}
