import numpy as np
import pytest
from scipy.stats import norm

from dppflow.core.loci.components import Scores, by_locus, shared_effects

M = 2000


def fit(effects, seed=0, factors=0, driven=0.0, dependence=1.0):
    """Unlinked loci with these effects, beside factors that are three times the noise."""
    rng, count = np.random.default_rng(seed), len(effects)
    loadings = rng.normal(0, 3 / max(factors, 1) ** 0.5, (factors, M))
    values = effects + (rng.normal(size=(count, factors)) + driven) @ loadings
    scores = Scores(
        values + rng.normal(size=effects.shape),
        np.ones(effects.shape),
        np.full(M, 400.0),
        np.eye(count),
        loadings,
        np.ones((count, factors)),
        np.full(count, dependence),
    )
    return shared_effects(scores, list(np.arange(count)[:, None]), merge=True)


def pattern(seed, size=60):
    return np.random.default_rng(seed).normal(0, 6, M) * (np.arange(M) < size)


def groups(found):
    return sorted(sorted(each.loci.tolist()) for each in found.direct)


def test_factors_are_taken_off_without_the_signal():
    effects = pattern(1)[None]
    found = by_locus(fit(effects, factors=10).total, "effects", M)
    z = effects + np.random.default_rng(9).normal(size=(50, M))  # without factors
    slab, null = 60 * norm.pdf(z, scale=37**0.5), (M - 60) * norm.pdf(z)
    oracle = z * 36 / 37 * slab / (slab + null)  # the posterior mean under the true prior
    assert np.square(found - effects).sum() < 1.3 * np.square(oracle - effects).sum(axis=1).mean()


def test_only_loci_with_proportional_effects_are_joined():
    found = fit(np.array([pattern(1), pattern(2), -0.7 * pattern(1)]))
    assert groups(found) == [[0, 2], [1]]
    joined = next(each for each in found.direct if len(each.loci) == 2)
    weights = joined.weights[np.argsort(joined.loci)]
    assert weights[1] / weights[0] == pytest.approx(-0.7, abs=0.07)


def test_a_faint_likeness_joins_loci_only_if_the_responses_are_independent():
    effects = np.array([pattern(1, 500), 0.06 * pattern(1, 500)])
    assert groups(fit(effects)) == [[0, 1]]
    assert groups(fit(effects, dependence=20.0)) == [[0], [1]]


def test_one_strong_response_is_no_evidence_of_sharing():
    found = fit(np.array([12.0 * (np.arange(M) == 0), pattern(1)]))
    assert found.direct_evidence[0] > 30
    assert found.beyond_best[0] < 2
    assert found.beyond_best[1] > 300


@pytest.mark.parametrize("driven", [0.0, 2.5, 9.0 * (np.arange(12) == 3)])
def test_a_locus_is_credited_with_one_factor_or_a_combination_that_it_drives(driven):
    found = fit(np.zeros((1, M)), factors=12, driven=driven)
    reach = by_locus(found.total, "active", M).sum()
    assert (reach > M / 4) if np.any(driven) else (reach < 2)
    assert (found.driving.evidence[0] > 10) == np.any(driven)
