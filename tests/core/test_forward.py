"""Forward selection and truncation, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dppflow.core.folds import make_fold
from dppflow.core.forward import fit_short, score_paths
from dppflow.core.reduction import Reduced
from dppflow.core.regression import fold_design
from dppflow.core.truncation import LoadingSums, truncated_gains

FOLD = make_fold(np.ones((50, 1)), True, np.arange(40), np.arange(40, 50))


def problem(X, Y):
    """With W = I, and the training rows' X scaled to columns of norm 1."""
    Y, X, m = FOLD.adjust(Y), FOLD.adjust(X), Y.shape[1]
    reduced = Reduced(Y, np.zeros((50, m)), Y[40:], np.eye(m), 0)
    return fold_design([X], None, FOLD, False), reduced, X / np.linalg.norm(X[:40], axis=0), Y


def ridge_fit(X, Y, ridge, rank):
    """Reduced-rank ridge regression as least squares on added rows, and its objective."""
    X = np.vstack([X, np.sqrt(ridge) * np.eye(X.shape[1])])
    Y = np.pad(Y, ((0, X.shape[1]), (0, 0)))
    A = np.linalg.lstsq(X, Y)[0]
    V = np.linalg.svd(X @ A)[2][:rank].T
    return A @ V @ V.T, np.sum((Y - X @ A @ V @ V.T) ** 2)


@pytest.mark.parametrize("ridge", [1e-7, 0.1, 3.0])
def test_each_step_is_the_best_and_each_gain_is_that_of_a_separate_fit(ridge):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(50, 12)) + rng.normal(size=(50, 1))) * np.geomspace(0.01, 100, 12)
    design, reduced, X, Y = problem(X, X / X.std(axis=0) @ rng.normal(size=(12, 4)))
    (gains,), chosen = score_paths(design, reduced, 4, [ridge], np.r_[1:7], np.r_[1:5]), []
    for size in range(1, 7):
        others = [j for j in range(12) if j not in chosen]
        left = [ridge_fit(X[:40, [*chosen, j]], Y[:40], ridge, 4)[1] for j in others]
        chosen.append(others[np.argmin(left)])
        for rank in range(1, 5):
            predicted = X[40:, chosen] @ ridge_fit(X[:40, chosen], Y[:40], ridge, rank)[0]
            expected = np.sum(Y[40:] ** 2 - (Y[40:] - predicted) ** 2)
            fit = fit_short(design, reduced, 4, ridge, 6, size, rank)
            assert fit.solution.rows.tolist() == sorted(chosen)
            assert_allclose([gains[size - 1, rank - 1], fit.prediction.gain], expected, rtol=1e-6)


def test_a_duplicate_takes_no_second_place():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 6))
    X[:, 4] = -2 * X[:, 1]
    design, reduced, *_ = problem(X, (5 * X[:, [1]] + X[:, [3]]) * [1, 2])
    assert fit_short(design, reduced, 1, 3.0, 2, 2, 1).solution.rows.tolist() == [1, 3]


def test_truncated_gains_are_those_of_an_svd_of_the_fitted_values():
    rng = np.random.default_rng(0)
    F, V, Y = rng.normal(size=(50, 4)), rng.normal(size=(9, 4)), rng.normal(size=(10, 9))
    V[:, 3], to_error = V[:, 0] - V[:, 1], rng.uniform(0.5, 2, 9)
    sums = sum(
        (LoadingSums.of(V[a], Y[:, a].T @ F[40:], to_error[a]) for a in (np.r_[3:5], np.r_[5:9])),
        start=LoadingSums.of(V[:3], Y[:, :3].T @ F[40:], to_error[:3]),
    )
    axes = np.linalg.svd(F[:40] @ V.T)[2]
    cuts = [F[40:] @ V.T @ axes[:rank].T @ axes[:rank] for rank in (1, 2, 3)]
    expected = [np.sum((Y**2 - (Y - cut) ** 2) * to_error**2) for cut in cuts]
    assert_allclose(truncated_gains(F, sums, FOLD), expected)
    assert sums.gain(F[40:]) == pytest.approx(expected[-1])
