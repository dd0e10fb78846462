import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from dppflow.core.mixed.common import Whitening, heritability_distribution
from dppflow.core.mixed.factors import Spectrum, sample_scales, sketching
from dppflow.core.mixed.kinship import HERITABILITIES, Kinship

N, M = 120, 2000
SIBLINGS = 0.5 * np.kron(np.eye(N // 6), np.ones((6, 6))) + 0.5 * np.eye(N)


@pytest.mark.parametrize("smoothing", [0, 2])
@pytest.mark.parametrize("count", [0, 1, 7])
def test_factors_are_counted_in_white_and_in_smooth_noise(count, smoothing):
    rng = np.random.default_rng(count)
    Y = rng.normal(size=(N, M))
    if smoothing:
        Y = gaussian_filter1d(Y, smoothing, mode="wrap")
    Y = Y / Y.std() + 0.3 * rng.normal(size=(N, count)) @ rng.normal(size=(count, M))
    assert Spectrum.of_gram(Y @ Y.T, N, M).count_factors() == count


def test_factors_are_counted_from_a_sketch_of_many_samples():
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(5000, 100)) + rng.normal(size=(5000, 3)) @ rng.normal(0, 0.5, (3, 100))
    assert Spectrum.of_responses(sketching(5000, 500) @ Y, 500).count_factors() == 3


def test_whitening_makes_relatives_independent():
    shares, scale = np.eye(len(HERITABILITIES))[16], np.linspace(0.5, 2, N)
    whitening, h = (
        Whitening(np.zeros((N, 0)), scale, Kinship.of(SIBLINGS), shares),
        HERITABILITIES[16],
    )
    covariance = (h * SIBLINGS + (1 - h) * np.eye(N)) / np.outer(scale, scale)
    assert whitening(whitening(covariance).T) == pytest.approx(np.eye(N), abs=1e-10)
    assert whitening.back(np.eye(N)) == pytest.approx(whitening(np.eye(N)).T)
    assert whitening.undo(whitening(covariance)) == pytest.approx(covariance)


def test_the_distribution_of_heritability_is_learnt():
    rng, kinship = np.random.default_rng(1), Kinship.of(SIBLINGS)
    truth = np.repeat([0.0, 0.8], M // 2)
    background = np.linalg.cholesky(SIBLINGS) @ rng.normal(size=(N, M))
    Y = background * truth**0.5 + rng.normal(size=(N, M)) * (1 - truth) ** 0.5
    logs = kinship.log_likelihoods(kinship.rotate(Y), kinship.rotate(np.ones((N, 1))))
    shares = heritability_distribution(logs)
    assert shares[HERITABILITIES < 0.2].sum() == pytest.approx(0.5, abs=0.07)
    assert shares[HERITABILITIES > 0.6].sum() == pytest.approx(0.5, abs=0.07)


def test_noisy_samples_are_weighed_down_and_no_others():
    Y = np.random.default_rng(2).normal(size=(N, M))
    Y[:3] *= 4
    scale = sample_scales(Y.var(axis=1), M)
    assert scale[:3] == pytest.approx(0.25, rel=0.1)
    assert scale[3:] == pytest.approx(1, rel=0.1)
