"""Whether any so few predictors could have fitted the targets so well by chance."""

import numpy as np
from scipy.special import betaln, fdtrc

from dppflow.core.arrays import Floats
from dppflow.core.spectrum import basis


def log_chance(X: Floats, T: Floats, n_free: int, n_predictors: int) -> float:
    """The log of Bonferroni's bound, over all sets as large as X, for Wilks's test of T on X.

    T's noise may have any covariance. The tail is Rao's F, which is exact for one or two targets.
    """
    size, rank = X.shape[1], T.shape[1]
    if n_free - size < rank:
        return np.inf
    span, targets = basis(X)[0], basis(T)[0]
    correlations = np.linalg.svd(span.T @ targets, compute_uv=False)
    log_wilks = np.log(np.maximum(1 - correlations**2, 1e-16)).sum()
    spread = size**2 + rank**2 - 5
    root = np.sqrt((size**2 * rank**2 - 4) / spread) if spread > 0 else 1.0
    used = size * rank
    left = (n_free - (size + rank + 1) / 2) * root - used / 2 + 1
    tail = fdtrc(used, left, np.expm1(-log_wilks / root) * left / used)
    if not tail:
        return -np.inf
    return float(np.log(tail / (n_predictors + 1)) - betaln(size + 1, n_predictors - size + 1))
