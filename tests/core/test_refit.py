from copy import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import betaln, comb, logit
from scipy.stats import f, kstest, multivariate_normal

from dppflow import simulate
from dppflow.core.refit.ep import WeightPosterior
from dppflow.core.refit.fit import refit
from dppflow.core.refit.prior import Prior
from dppflow.core.refit.support import log_chance
from dppflow.core.solver.solve import Design, Penalty, solve


def lasso_start(X, Y, rank, share=0.15):
    V = np.linalg.svd(Y, full_matrices=False)[2][:rank].T
    design = Design(X)
    penalty = Penalty(share * design.largest_penalty(Y @ V))
    solution = solve(design, Y @ V, penalty, tol=1e-6, max_iter=2000)
    return solution.rows, solution.values, V


def run(X, Y, start, sigma=1.0, **options):
    sizes = {"n_free": len(X), "n_responses": Y.shape[1], "n_predictors": X.shape[1]}
    return refit(X, Y, *start, sigma=sigma, seed=0, **(sizes | options))


def dense(p, rows, B, V):
    A = np.zeros((p, len(V)))
    A[rows] = B @ V.T
    return A


def coefficients(p, fit):
    return dense(p, fit.rows, fit.B, fit.V)


@pytest.fixture(scope="module")
def data():
    return simulate(80, 300, 120, s=8, k=20, rank=3, b=0.4, rho=0.5)


def test_the_prior_follows_bayes_rule():
    covariance, noise = np.array([[2.0, 0.7], [0.7, 0.5]]), 0.3 * np.eye(2)
    seen = np.array([1.1, -0.2])
    prior = Prior.of(0.2, covariance)
    posterior = prior.observe(seen[None], np.array([0.3]))
    slab = 0.2 * multivariate_normal(cov=covariance + noise).pdf(seen)
    inclusion = slab / (slab + 0.8 * multivariate_normal(cov=noise).pdf(seen))
    mean = inclusion * covariance @ np.linalg.solve(covariance + noise, seen)
    assert posterior.inclusion[0] == pytest.approx(inclusion)
    assert prior.axes @ posterior.mean()[0] == pytest.approx(mean)


@pytest.mark.parametrize("sampling", [False, True])
def test_the_posterior_is_close_to_the_sum_over_all_supports(sampling):
    small = simulate(40, 8, 2, s=3, k=2, rank=2, b=0.6, rho=0.5)
    X, T = small.X, small.Y
    predictors = WeightPosterior(X, np.arange(8), np.linalg.lstsq(X, T)[0], 8)
    for _ in range(100):
        fit = predictors.step(T)
    share, slab = predictors.prior.inclusion, predictors.prior.covariance()
    supports = (np.arange(256)[:, None] >> np.arange(8)) % 2
    logs, means = [], []
    for support in supports:
        gain = np.kron((X * support).T, slab)
        covariance = np.eye(80) + np.kron(X, np.eye(2)) @ gain
        dual = np.linalg.solve(covariance, T.ravel())
        evidence = -0.5 * (T.ravel() @ dual + np.linalg.slogdet(covariance)[1])
        size = support.sum()
        logs.append(evidence + (betaln(size + 1, 17 - size) if sampling else size * logit(share)))
        means.append(gain @ dual)
    weights = np.exp(logs - np.max(logs))
    weights /= weights.sum()
    assert np.ptp(weights @ supports) > 0.5
    inclusion, mean = fit.inclusion, fit.mean
    if sampling:
        fits = [copy(predictors).sample(T, fit, seed) for seed in range(10)]
        inclusion = np.mean([each.inclusion for each in fits], axis=0)
        mean = np.mean([each.mean for each in fits], axis=0)
    assert inclusion == pytest.approx(weights @ supports, abs=0.05)
    assert mean.ravel() == pytest.approx(weights @ means, abs=0.02)


@pytest.mark.parametrize("rank", [1, 3, 8])
def test_it_finds_the_supports_and_the_rank_and_nears_the_oracle(data, rank):
    fit = run(data.X, data.Y, lasso_start(data.X, data.Y, rank))
    truth = data.B @ data.V.T
    least_squares = np.linalg.lstsq(data.X[:, :8], data.Y[:, :20])[0]
    axes = np.linalg.svd(data.X[:, :8] @ least_squares)[2][:3]
    oracle = np.square(least_squares @ axes.T @ axes - truth[:8, :20]).sum()
    assert fit.converged
    assert fit.B.shape[1] == 3
    assert fit.rows.tolist() == list(range(8))
    assert np.flatnonzero(fit.V.any(axis=1)).tolist() == list(range(20))
    assert np.square(coefficients(300, fit) - truth).sum() < 1.2 * oracle


def test_max_rank_stops_growth(data):
    assert run(data.X, data.Y, lasso_start(data.X, data.Y, 1), max_rank=2).B.shape[1] == 2


def test_units_and_column_order_have_no_say(data):
    rows, B, V = lasso_start(data.X, data.Y, 3)
    expected = coefficients(300, run(data.X, data.Y, (rows, B, V)))
    rng = np.random.default_rng(0)
    of_X, of_Y = rng.permutation(300), rng.permutation(120)
    start = np.argsort(of_X)[rows], 1e-7 * B, V[of_Y]
    fit = run(data.X[:, of_X], 1e-7 * data.Y[:, of_Y], start, sigma=1e-7)
    np.testing.assert_allclose(1e7 * coefficients(300, fit), expected[of_X][:, of_Y], atol=1e-8)


def test_copies_of_a_predictor_share_its_effect(data):
    start = lasso_start(data.X, data.Y, 3)
    alone = coefficients(300, run(data.X, data.Y, start))
    X = np.column_stack([data.X, data.X[:, 0], -data.X[:, 0], np.zeros(80)])
    shared = coefficients(303, run(X, data.Y, start, n_predictors=302))
    expected = np.outer([1, 1, -1, 0], alone[0] / 3)
    np.testing.assert_allclose(shared[[0, 300, 301, 302]], expected, atol=1e-8)


def test_tightly_linked_markers_keep_their_signal():
    rng = np.random.default_rng(0)
    X = 2.0 * (np.cumsum(rng.random((90, 600)) < 0.004, axis=1) % 2) - 1
    X *= rng.choice([-1, 1], (90, 1))
    signal = X[:, [100, 300, 500]] @ rng.standard_normal((3, 40)) * 0.5
    Y = signal + rng.standard_normal(signal.shape)
    fit = run(X, Y, lasso_start(X, Y, 3))
    assert np.square(X @ coefficients(600, fit) - signal).sum() < 0.1 * np.square(signal).sum()


def test_shared_noise_does_not_pass_for_signal(data):
    rng = np.random.default_rng(0)
    Y = data.Y + rng.standard_normal((80, 2)) @ rng.standard_normal((2, 120)) * 0.5
    fit = run(data.X, Y, lasso_start(data.X, Y, 3))
    assert set(range(8)) <= set(fit.rows)
    assert len(fit.rows) <= 12


def test_the_chance_of_a_support_is_an_f_test_times_the_number_of_supports():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 4))
    y = X @ np.ones(4) + rng.standard_normal(30)
    left = np.linalg.lstsq(X, y)[1][0]
    expected = f.sf((y @ y - left) / 4 / (left / 26), 4, 26) * comb(50, 4)
    assert log_chance(X, y[:, None], 30, 50) == pytest.approx(np.log(expected))
    assert log_chance(X[:4], y[:4, None], 4, 50) == np.inf


def test_the_chance_of_a_given_support_is_uniform_under_correlated_noise():
    rng = np.random.default_rng(1)
    X, mixing = rng.standard_normal((20, 5)), rng.standard_normal((3, 3))
    draws = [log_chance(X, rng.standard_normal((20, 3)) @ mixing, 20, 5) for _ in range(1000)]
    assert kstest(np.exp(draws), "uniform").pvalue > 0.01


def test_noiseless_data_are_recovered(data):
    truth = data.B @ data.V.T
    Y = data.X @ truth
    fit = run(data.X, Y, lasso_start(data.X, Y, 3, 0.01), sigma=0.0)
    np.testing.assert_allclose(coefficients(300, fit), truth, atol=1e-3)


def test_an_empty_start_stays_empty(data):
    fit = run(data.X, data.Y, (np.arange(0), np.zeros((0, 2)), np.eye(120, 2)))
    assert fit.rows.size == fit.B.size == fit.V.size == 0
    assert len(fit.V) == 120


@given(
    n=st.integers(2, 25),
    p=st.sampled_from([1, 2, 7, 130]),
    m=st.sampled_from([1, 2, 9, 60]),
    rank=st.integers(1, 6),
    noise=st.sampled_from([0.0, 1e-6, 1.0, 100.0]),
    sigma=st.sampled_from([0.0, 1e-3, 1.0, 1e3]),
    seed=st.integers(0, 1000),
)
def test_awkward_data_never_give_a_worse_fit_than_none(n, p, m, rank, noise, sigma, seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(-1, 2, (n, p)).astype(float)
    Y = X[:, :1] * rng.standard_normal(m) + noise * rng.standard_cauchy((n, m))
    Y[:, 1::4] = 0.0
    fit = run(X, Y, lasso_start(X, Y, rank), sigma=sigma)
    assert np.square(Y - X @ coefficients(p, fit)).sum() <= 1.001 * np.square(Y).sum()
