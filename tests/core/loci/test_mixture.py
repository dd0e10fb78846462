import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import softmax
from scipy.stats import norm

from dppflow.core.loci.mixture import SLABS, learn_prior, mixing_weights, posterior


def scores(seed, m, share, spread):
    rng = np.random.default_rng(seed)
    effects = rng.normal(0, spread, m) * (rng.random(m) < share)
    return effects, (effects + rng.normal(size=m))[None]


def test_the_prior_is_the_one_that_a_general_optimiser_finds():
    z = scores(0, 90, 0.3, 5)[1]  # so few that each stands for itself
    densities = norm.pdf(z.T, scale=np.sqrt(1 + np.r_[0, SLABS] ** 2))
    counts = np.r_[9, np.full(len(SLABS), 0.01)]

    def loss(logs):
        return -np.log(densities @ softmax(logs)).sum() - counts @ np.log(softmax(logs))

    best = softmax(minimize(loss, np.zeros(len(counts)), tol=1e-10).x)
    assert learn_prior(z, 0 * z)[0] == pytest.approx(best[1:], abs=1e-4)


def test_rounding_in_the_scores_stays_rounding_in_the_prior():
    z = scores(1, 5000, 0.5, 1.5)[1]
    assert learn_prior(z * (1 + 1e-12), 0 * z) == pytest.approx(learn_prior(z, 0 * z), rel=1e-7)


def test_the_posterior_is_the_integral_under_the_prior():
    z = scores(2, 400, 0.2, 6)[1]
    found = posterior(z, 0 * z)
    grid, step = np.linspace(-60, 60, 24_000, retstep=True)
    slabs = norm.pdf(grid[:, None], scale=SLABS) * found.prior[0] * step
    likelihood = norm.pdf(z.T - grid)
    total = likelihood @ slabs.sum(axis=1) + (1 - found.prior.sum()) * norm.pdf(z[0])
    assert found.mean[0] == pytest.approx(likelihood @ (grid * slabs.sum(axis=1)) / total, abs=1e-6)
    assert found.active[0] == pytest.approx(likelihood @ slabs[:, 1:].sum(1) / total, abs=1e-6)
    assert found.log_ratios == pytest.approx(np.log(total / norm.pdf(z[0])), abs=1e-6)


@pytest.mark.parametrize(("share", "spread"), [(0.01, 5), (0.2, 3), (1.0, 1.5)])
def test_signs_are_wrong_no_more_often_than_stated(share, spread):
    effects, z = scores(3, 200_000, share, spread)
    found = posterior(z, 0 * z)
    wrong = 1 - np.maximum(found.positive, found.active - found.positive)[0]
    called = np.argsort(wrong)[:500]
    called = np.union1d(called, np.flatnonzero(wrong < 0.3))
    assert np.mean(effects[called] * z[0, called] <= 0) <= wrong[called].mean() + 0.015


def test_noise_has_no_evidence():
    z = scores(4, 5000, 0, 0)[1]
    assert posterior(z, 0 * z).log_evidence < 2


def test_a_response_follows_the_pattern_that_explains_it():
    z = np.random.default_rng(5).normal(size=(2, 1000))
    z[0, :50] += 8
    z[1, 50:60] -= 8
    found = posterior(z, 0 * z)
    assert np.array_equal(np.flatnonzero(found.active[0] > 0.9), np.arange(50))
    assert np.array_equal(np.flatnonzero(found.active[1] > 0.9), np.arange(50, 60))


def test_mixing_weights_are_the_shares_of_a_mixture():
    rng = np.random.default_rng(6)
    means = np.array([0.0, 2.0, 4.0, 6.0])
    values = rng.normal(rng.choice(means, 20_000, p=[0.5, 0.3, 0.0, 0.2]))
    found = mixing_weights(norm.logpdf(values - means[:, None]))
    assert found == pytest.approx([0.5, 0.3, 0.0, 0.2], abs=0.02)
