"""Algorithms 1 and 2 written plainly on dense arrays, with scikit-learn as the solver."""

import numpy as np
from sklearn.linear_model import MultiTaskLasso


def right_vectors(M, rank):
    _, values, right = np.linalg.svd(M, full_matrices=False)
    return right[values > 1e-9 * values.max(initial=0)][:rank].T


def group_lasso(X, Y, lam):
    if not Y.size:
        return np.zeros((X.shape[1], 0))
    if lam == 0:
        return np.linalg.lstsq(X, Y)[0]
    lasso = MultiTaskLasso(lam / len(X), fit_intercept=False, tol=1e-14, max_iter=200_000)
    return lasso.fit(X, Y).coef_.T


def noise_and_rank(X, Y):
    (n, p), m = X.shape, Y.shape[1]
    values = np.linalg.svd(Y, compute_uv=False)
    sigma = np.median(values[values > 1e-9 * values[0]]) / np.sqrt(max(n, m))
    projected = np.linalg.svd(X @ np.linalg.pinv(X, rcond=1e-10) @ Y, compute_uv=False)
    return sigma, int(np.sum(projected >= sigma * (np.sqrt(2 * m) + np.sqrt(2 * min(n, p)))))


def algorithm_1(X, Y, rank=None, multiplier=1.0, rounds=1):
    (n, p), m = X.shape, Y.shape[1]
    sigma, estimated = noise_and_rank(X, Y)
    r = estimated if rank is None else rank
    ell = np.log(max(p, m))
    lam = multiplier * sigma * np.sqrt(2 * n * np.log(p) * r) / 2
    J0 = (Y**2).sum(axis=0) + 1e-9 >= sigma**2 * (n + 2 * np.sqrt(3) * np.sqrt(n * ell))
    V = right_vectors(Y * J0, r)
    B = group_lasso(X, Y @ V, lam)
    for _ in range(rounds):
        U = right_vectors((X @ B).T, r)
        energy = ((U.T @ Y) ** 2).sum(axis=0)
        J1 = J0 | (energy >= sigma**2 * (r + 2 * np.sqrt(3 * r * ell) + 6 * ell))
        V = right_vectors(U @ U.T @ Y * J1, r)
        B = group_lasso(X, Y @ V, lam)
    return B @ V.T


def with_intercept(X, Y, **options):
    """The coefficients (p × m) and intercepts, after centring and scaling."""
    scale = X.std(axis=0)
    A = algorithm_1((X - X.mean(axis=0)) / scale, Y - Y.mean(axis=0), **options) / scale[:, None]
    return A, Y.mean(axis=0) - X.mean(axis=0) @ A
