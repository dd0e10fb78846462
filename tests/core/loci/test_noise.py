import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.stats import multivariate_normal

from dppflow.core.loci import noise
from dppflow.core.loci.noise import HERITABILITIES, Heritability, Kinship, Spectrum, Whitening

N, M = 120, 2000
INTERCEPT = np.full((N, 1), N**-0.5)
SIBLINGS = 0.5 * np.kron(np.eye(N // 6), np.ones((6, 6))) + 0.5 * np.eye(N)


@pytest.mark.parametrize("smoothing", [0, 2])
@pytest.mark.parametrize("count", [0, 1, 7])
def test_factors_are_counted_in_white_and_in_smooth_noise(count, smoothing):
    rng = np.random.default_rng(count)
    Y = rng.normal(size=(N, M))
    if smoothing:
        Y = gaussian_filter1d(Y, smoothing, mode="wrap")
    Y = Y / Y.std() + 0.3 * rng.normal(size=(N, count)) @ rng.normal(size=(count, M))
    assert Spectrum.of(Y @ Y.T, INTERCEPT).count_factors(M) == count


def test_whitening_makes_relatives_independent():
    whitening = Whitening(np.ones(N)).at(Kinship.of(SIBLINGS), 0.6)
    covariance = 0.6 * SIBLINGS + 0.4 * np.eye(N)
    assert whitening(whitening(covariance).T) == pytest.approx(np.eye(N), abs=1e-10)


def test_the_likelihood_of_heritability_is_that_of_a_multivariate_normal():
    y = np.random.default_rng(0).multivariate_normal(np.zeros(N), SIBLINGS)
    expected = []
    for heritability in HERITABILITIES:
        V = heritability * SIBLINGS + (1 - heritability) * np.eye(N)
        expected.append(multivariate_normal.logpdf(y, cov=V * (y @ np.linalg.solve(V, y)) / N))
    learner = Heritability.given(Kinship.of(SIBLINGS), 0.0, np.zeros((N, 0)))
    assert learner.log_likelihoods(y[:, None])[:, 0] == pytest.approx(expected - np.max(expected))


def test_each_response_gets_its_own_heritability():
    rng = np.random.default_rng(1)
    truth = np.repeat([0.0, 0.8], M // 2)
    background = np.linalg.cholesky(SIBLINGS) @ rng.normal(size=(N, M))
    Y = background * truth**0.5 + rng.normal(size=(N, M)) * (1 - truth) ** 0.5
    learner = Heritability.given(Kinship.of(SIBLINGS), 0.0, INTERCEPT)
    logs = learner.log_likelihoods(noise.without(INTERCEPT, Y))
    found = noise.mean_heritability(logs, noise.heritability_prior(logs))
    assert found.reshape(2, -1).mean(axis=1) == pytest.approx([0.0, 0.8], abs=0.06)


def test_heritability_is_found_from_half_of_the_samples():
    rng = np.random.default_rng(3)
    observed = rng.permutation(N) < N // 2
    Y = np.linalg.cholesky(0.6 * SIBLINGS + 0.4 * np.eye(N)) @ rng.normal(size=(N, M))
    learner = Heritability.given(Kinship.of(SIBLINGS).among(observed), 0.0, np.zeros((N // 2, 0)))
    found = HERITABILITIES[learner.log_likelihoods(Y[observed]).sum(axis=1).argmax()]
    assert found == pytest.approx(0.6, abs=0.1)


def test_noisy_samples_are_weighed_down_and_no_others():
    Y = np.random.default_rng(2).normal(size=(N, M))
    Y[:3] *= 4
    scale = noise.sample_scales(Y @ Y.T, INTERCEPT, np.ones(N))
    assert scale[:3] == pytest.approx(0.25, rel=0.1)
    assert scale[3:] == pytest.approx(1, rel=0.1)
