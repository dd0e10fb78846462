"""The filters and solvers against G⁻¹ written out as a matrix."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import orth
from scipy.optimize import nnls

from dppflow.calcium.dynamics import convolve, correlate, deconvolve
from dppflow.calcium.search.regression import regress_on_spikes


def design(n, gamma):
    return np.linalg.inv(np.eye(n) - gamma * np.eye(n, k=-1))


def test_filters_are_the_inverse_of_g_and_its_transpose():
    values, X = np.random.default_rng(0).normal(size=(30, 3)), design(30, 0.8)
    np.testing.assert_allclose(convolve(values, 0.8), X @ values)
    np.testing.assert_allclose(correlate(values, 0.8), X.T @ values)


@given(
    seed=st.integers(0, 1000),
    gamma=st.sampled_from([0.0, 0.5, 0.95]),
    lam=st.sampled_from([0.0, 0.7]),
    share=st.sampled_from([0.3, 1.0]),
)
def test_deconvolution_is_non_negative_least_squares(seed, gamma, lam, share):
    rng, X = np.random.default_rng(seed), design(25, gamma)
    trace, allowed = rng.normal(0.5, 1, 25), rng.random(25) < share
    allowed[10] = True
    expected = np.zeros(25)
    expected[allowed] = nnls(X[:, allowed], trace - lam * np.linalg.solve(X.T, np.ones(25)))[0]
    calcium, spikes = deconvolve(trace, gamma, lam, allowed)
    np.testing.assert_allclose(spikes, expected, atol=1e-9)
    np.testing.assert_allclose(calcium, X @ expected, atol=1e-9)


@pytest.fixture
def problem():
    rng, X = np.random.default_rng(1), design(80, 0.75)
    spikes = 5 * rng.normal(size=(80, 3)) * (rng.random((80, 1)) < 0.1)
    return X, X @ spikes + rng.normal(size=(80, 3)) + 7, orth(np.vander(np.arange(80.0), 2))


def test_group_lasso_meets_its_optimality_conditions(problem):
    X, Y, covariates = problem
    B, converged = regress_on_spikes(Y, 0.75, 4.0, covariates, tol=1e-13, max_iter=50_000)
    residual = Y - X @ B
    gradient = X.T @ (residual - covariates @ covariates.T @ residual)
    active = B.any(axis=1)
    assert converged and 0 < active.sum() < 40
    directions = B[active] / np.linalg.norm(B[active], axis=1, keepdims=True)
    np.testing.assert_allclose(gradient[active], 4 * directions, atol=1e-4)
    assert np.linalg.norm(gradient[~active], axis=1).max() <= 4


def test_group_lasso_says_when_it_has_not_converged(problem):
    _, Y, covariates = problem
    assert not regress_on_spikes(Y, 0.75, 4.0, covariates, tol=1e-13, max_iter=3)[1]
