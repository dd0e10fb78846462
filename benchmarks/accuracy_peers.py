"""The Python peers of the accuracy benchmark. Each maps (X, Y, new X) to predictions."""

import numpy as np
from sklearn.linear_model import MultiTaskElasticNetCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

FOLDS = KFold(5, shuffle=True, random_state=0)
RIDGES = np.logspace(-3, 2, 16)  # times the mean eigenvalue of X's Gram matrix


class _RidgePath:
    def __init__(self, X: np.ndarray, Y: np.ndarray, new: np.ndarray) -> None:
        scaler = StandardScaler().fit(X)
        left, self.values, right = np.linalg.svd(scaler.transform(X), full_matrices=False)
        self.mean = Y.mean(axis=0)
        self.projected = left.T @ (Y - self.mean)
        self.gram = self.projected @ self.projected.T
        self.new = scaler.transform(new) @ right.T

    def factors(self, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        """The new samples' scores, and loadings. Their first r columns give the fit of rank r."""
        root = np.sqrt(self.values**2 + ridge * np.mean(self.values**2))
        kept = self.values / root
        axes = np.linalg.eigh(self.gram * np.outer(kept, kept))[1][:, ::-1]
        return self.new / root @ axes, self.projected.T * kept @ axes


def ridge_reduced_rank(X: np.ndarray, Y: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Minimise ‖Y − X A‖² + ridge ‖A‖² at a given rank, with ridge and rank cross-validated."""
    splits = list(FOLDS.split(X))
    ranks = min(X.shape[1], Y.shape[1], *(len(train) for train, _ in splits))
    errors = np.zeros((len(RIDGES), ranks))
    for train, test in splits:
        path = _RidgePath(X[train], Y[train], X[test])
        for row, ridge in zip(errors, RIDGES, strict=True):
            scores, loadings = (part[:, :ranks] for part in path.factors(ridge))
            # The loadings are orthogonal, so each component changes the error on its own.
            fit = np.sum(scores * ((Y[test] - path.mean) @ loadings), axis=0)
            row += np.cumsum(np.sum(scores**2, axis=0) * np.sum(loadings**2, axis=0) - 2 * fit)
    best, last = np.unravel_index(errors.argmin(), errors.shape)
    path = _RidgePath(X, Y, new)
    scores, loadings = path.factors(RIDGES[best])
    return path.mean + scores[:, : last + 1] @ loadings[:, : last + 1].T


def _elastic_net(X: np.ndarray, Y: np.ndarray, new: np.ndarray, l1_ratio: float) -> np.ndarray:
    search = MultiTaskElasticNetCV(l1_ratio=l1_ratio, alphas=15, eps=0.02, cv=FOLDS, tol=1e-3)
    return make_pipeline(StandardScaler(), search).fit(X, Y).predict(new)


def multitask_lasso(X: np.ndarray, Y: np.ndarray, new: np.ndarray) -> np.ndarray:
    return _elastic_net(X, Y, new, 1.0)


def multitask_elastic_net(X: np.ndarray, Y: np.ndarray, new: np.ndarray) -> np.ndarray:
    return _elastic_net(X, Y, new, 0.5)


PEERS = {
    "ridge reduced-rank": ridge_reduced_rank,
    "MultiTaskLassoCV": multitask_lasso,
    "MultiTaskElasticNetCV": multitask_elastic_net,
}
