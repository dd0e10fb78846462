"""The solver against scikit-learn, closed forms, the optimality conditions and its invariances."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar
from sklearn.linear_model import MultiTaskLasso

from dppflow.core.solver.solve import KINDS, Design, Penalty, Solution, solve


def problem(n, p, r, rho=0.5, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    signal = X[:, rng.choice(p, min(p, 5), replace=False)]
    return X, signal @ rng.standard_normal((signal.shape[1], r)) + rng.standard_normal((n, r))


def largest(X, Y):
    return np.linalg.norm(X.T @ Y, axis=1).max()


def dense(solution, p):
    assert solution.converged
    assert (np.diff(solution.rows) > 0).all()
    assert solution.values.any(axis=1).all()
    B = np.zeros((p, solution.values.shape[1]))
    B[solution.rows] = solution.values
    return B


def fit(X, Y, *penalty, tol=1e-12, max_iter=100_000, start=None):
    solution = solve(Design(X), Y, Penalty(*penalty), tol=tol, max_iter=max_iter, start=start)
    return dense(solution, X.shape[1])


def objective(X, Y, B, lam):
    penalty = lam * np.linalg.norm(B, axis=1).sum()
    return np.sum((Y - X @ B) ** 2) / 2 + penalty


def slope(size, square, lam, kind):
    """The derivative of ρ, from the textbook forms for a column of unit norm."""
    t = size * square
    if kind == "mcp":
        return np.maximum(lam - t / 3, 0)
    if kind == "scad":
        return np.where(t <= lam, lam, np.maximum(3.7 * lam - t, 0) / 2.7)
    return np.full_like(t, lam)


def violation(X, Y, B, lam, kind="lasso"):
    """The largest breach of the optimality conditions, as a share of λ_max."""
    force = X.T @ (Y - X @ B)
    size = np.linalg.norm(B, axis=1)
    on = size > 0
    force[on] -= (slope(size, (X**2).sum(axis=0), lam, kind)[on] / size[on])[:, None] * B[on]
    return (np.linalg.norm(force, axis=1) - lam * ~on).max() / largest(X, Y)


@pytest.mark.parametrize("shape", [(60, 20, 3), (30, 200, 4), (40, 90, 1), (20, 150, 25)])
@pytest.mark.parametrize("share", [0.6, 0.08])
def test_agrees_with_scikit_learn(shape, share):
    X, Y = problem(*shape)
    n, lam = len(X), share * largest(X, Y)
    options = {"fit_intercept": False, "tol": 1e-14, "max_iter": 100_000}
    lasso = MultiTaskLasso(lam / n, **options).fit(X, Y)
    assert_allclose(fit(X, Y, lam), lasso.coef_.T, atol=1e-7)


@given(
    shape=st.tuples(st.integers(1, 40), st.integers(1, 70), st.integers(1, 9)),
    rho=st.sampled_from([0.0, 0.9, 0.999]),
    share=st.sampled_from([0.01, 0.2, 0.9]),
    kind=st.sampled_from(KINDS),
    units=st.sampled_from([1e-9, 1.0, 1e9]),
)
def test_meets_the_optimality_conditions(shape, rho, share, kind, units):
    X, Y = problem(*shape, rho)
    X *= units * np.geomspace(0.2, 5, shape[1])
    penalty = (share * largest(X, Y), kind)
    assert violation(X, Y, fit(X, Y, *penalty), *penalty) < 1e-7


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_the_objective_is_within_the_tolerance(tol):
    X, Y = problem(40, 300, 3, rho=0.95)
    lam = 0.03 * largest(X, Y)
    rough, exact = (fit(X, Y, lam, tol=each) for each in (tol, 1e-13))
    excess = objective(X, Y, rough, lam) - objective(X, Y, exact, lam)
    assert 0 < excess <= tol * np.sum(Y**2) / 2


@pytest.mark.parametrize("kind", KINDS)
def test_orthogonal_columns_get_the_global_minimum_of_each_row(kind):
    norms, lam = np.linspace(0.5, 3, 12), 1.0
    pulls = np.linspace(0.5, 6, 12)
    B = fit(np.diag(norms), np.outer(pulls / norms, [0.6, 0.8]), lam, kind)
    for row, square, pull in zip(B, norms**2, pulls, strict=True):

        def cost(size, square=square, pull=pull):
            grid = np.linspace(0, size, 2001)
            penalty = np.trapezoid(slope(grid, square, lam, kind), grid)
            return square * size**2 / 2 - pull * size + penalty

        best = minimize_scalar(cost, bounds=(0, 10), method="bounded", options={"xatol": 1e-8}).x
        assert_allclose(row, best * np.array([0.6, 0.8]), atol=1e-4)


def test_a_path_over_a_large_design_misses_no_predictor():
    X, Y = problem(100, 6000, 2, rho=0.9)
    X[:, 7], X[:, 5000] = 0, -X[:, np.argmax(np.linalg.norm(X.T @ Y, axis=1))]
    design, solution = Design(X), None
    for lam in design.largest_penalty(Y) * np.array([0.7, 0.2, 0.02]):
        solution = solve(design, Y, Penalty(lam), tol=1e-10, max_iter=100_000, start=solution)
        assert violation(X, Y, dense(solution, 6000), lam) < 1e-8
    assert_allclose(design.times(solution), X @ dense(solution, 6000), atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("r", [1, 3])
@pytest.mark.parametrize("gap", [1e-3, 1e-6])
def test_near_copies_converge_in_few_sweeps(kind, r, gap):
    X, Y = problem(100, 30, r)
    X = X.repeat(3, axis=1) + gap * np.random.default_rng(1).standard_normal((100, 90))
    penalty = (0.02 * largest(X, Y), kind)
    assert violation(X, Y, fit(X, Y, *penalty, max_iter=3000), *penalty) < 1e-9


def test_smooth_spectra_converge_in_few_sweeps():
    rng = np.random.default_rng(0)
    peaks = np.exp(-50 * np.subtract.outer(np.linspace(0, 1, 12), np.linspace(0, 1, 300)) ** 2)
    X = rng.standard_normal((80, 12)) @ peaks + 1e-3 * rng.standard_normal((80, 300))
    Y = X[:, ::60] @ rng.standard_normal((5, 2)) + 0.3 * rng.standard_normal((80, 2))
    lam = 0.001 * largest(X, Y)
    assert violation(X, Y, fit(X, Y, lam, max_iter=5000), lam) < 1e-9
    few = X[:, ::10]
    assert_allclose(fit(few, Y, 0.0, max_iter=5000), np.linalg.lstsq(few, Y)[0], atol=1e-6)


def test_the_largest_penalty_is_where_the_first_row_enters():
    X, Y = problem(30, 50, 3)
    top = Design(X).largest_penalty(Y)
    assert top == pytest.approx(largest(X, Y))
    assert not fit(X, Y, top).any()
    assert fit(X, Y, top * 0.999).any(axis=1).sum() == 1


def test_any_start_leads_to_the_same_lasso_and_is_left_alone():
    X, Y = problem(30, 80, 3)
    X[:, 4] = 0
    values = np.random.default_rng(1).standard_normal((40, 3))
    start, lam = Solution(np.arange(0, 80, 2), values.copy()), 0.1 * largest(X, Y)
    before = X.copy(), Y.copy()
    assert_allclose(fit(X, Y, lam, start=start), fit(X, Y, lam), atol=1e-8)
    for now, then in zip((X, Y, start.values), (*before, values), strict=True):
        assert_array_equal(now, then)


def test_a_concave_penalty_stays_in_the_basin_of_its_start():
    X, _ = problem(50, 2, 1, rho=0.98)
    Y = 3 * X.sum(axis=1, keepdims=True)
    for row in (0, 1):
        B = fit(X, Y, 40.0, "mcp", start=Solution(np.array([row]), np.array([[6.0]])))
        assert B[1 - row] == 0
        assert_allclose(B[row], np.linalg.lstsq(X[:, [row]], Y)[0][0])


@pytest.mark.parametrize("kind", KINDS)
def test_rotating_responses_and_reordering_columns_change_nothing_else(kind):
    X, Y = problem(40, 120, 4, rho=0.8)
    rng = np.random.default_rng(2)
    Q, order = np.linalg.qr(rng.standard_normal((4, 4)))[0], rng.permutation(120)
    penalty = (0.05 * largest(X, Y), kind)
    B = fit(X, Y, *penalty, tol=1e-4)
    assert_allclose(fit(X[:, order], Y @ Q, *penalty, tol=1e-4), B[order] @ Q, atol=1e-9)


def test_copies_of_a_column_share_its_weight():
    X, Y = problem(40, 10, 2)
    j = np.argmax(np.linalg.norm(X.T @ Y, axis=1))
    X = np.column_stack([-X[:, j], X, (X[:, j] + 3) - 3, X[:, 2]])
    lam = 0.1 * largest(X, Y)
    B = fit(X, Y, lam)
    assert B[0].all()
    assert_array_equal(B[[j + 1, 11]], -B[[0, 0]])
    assert_array_equal(B[3], B[12])
    assert violation(X, Y, B, lam) < 1e-7
    rows = np.flatnonzero(B.any(axis=1))
    again = fit(X, Y, lam, tol=1e-10, max_iter=0, start=Solution(rows, B[rows]))
    assert_allclose(again, B)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("lam", [0.0, 1e-13])
def test_no_penalty_is_least_squares(kind, lam):
    X, Y = problem(50, 20, 3)
    assert_allclose(fit(X, Y, lam, kind), np.linalg.lstsq(X, Y)[0], atol=1e-8)
    X, Y = problem(20, 50, 3)
    assert_allclose(X @ fit(X, Y, lam, kind), Y, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("lam", [0.0, 2.0])
def test_empty_and_zero_inputs(kind, lam):
    X, Y = problem(12, 4, 2)
    assert fit(X, Y[:, :0], lam, kind).shape == (4, 0)
    assert fit(X[:, :0], Y, lam, kind).shape == (0, 2)
    assert not fit(0 * X, Y, lam, kind).any()
    assert not fit(X, 0 * Y, lam, kind, start=Solution(np.array([1]), np.ones((1, 2)))).any()
    padded = fit(np.insert(X, 1, 0, axis=1), np.insert(Y, 0, 0, axis=1), lam, kind)
    B = fit(X, Y, lam, kind)
    assert_allclose(padded, np.insert(np.insert(B, 1, 0, axis=0), 0, 0, axis=1), atol=1e-9)
    assert Design(X).largest_penalty(Y[:, :0]) == Design(X[:, :0]).largest_penalty(Y) == 0


@pytest.mark.parametrize("kind", KINDS)
def test_running_out_of_passes_or_meeting_nan_is_reported(kind):
    X, Y = problem(40, 100, 3, rho=0.95)
    penalty = Penalty(0.02 * largest(X, Y), kind=kind)
    assert not solve(Design(X), Y, penalty, tol=1e-10, max_iter=3).converged
    for data in ((np.where(X.max() == X, np.nan, X), Y), (X, np.where(Y.max() == Y, np.nan, Y))):
        assert not solve(Design(data[0]), data[1], penalty, tol=1e-10, max_iter=10**9).converged
