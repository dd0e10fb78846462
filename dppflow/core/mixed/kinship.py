"""Kinship, and heritability by restricted maximum likelihood (REML).

A response's noise has the covariance σ² V, where V = h² K + (1 − h²) I. With K = U diag(λ) Uᵀ,
V is diagonal for every h² once the samples are rotated by Uᵀ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from dppflow.core.arrays import BLOCK_CELLS, Floats, Mask
from dppflow.core.linalg import orthonormal, without
from dppflow.core.mixed.blockwise import Blockwise

# Even steps in log(h² / (1 − h²)): a small h² matters where populations give K large eigenvalues,
# and one near 1 where inbred lines give it small ones.
_STEP = 0.5
_LOGITS = np.arange(-7, 9.1, _STEP)
HERITABILITIES = np.r_[0.0, expit(_LOGITS)]  # up to 0.9999
_COARSE = 4  # steps between the heritabilities that are tried first
_FINER = 4  # estimates are rounded to this part of a step, so that many responses share one V


@dataclass(frozen=True)
class Kinship:
    """K = U diag(values) Uᵀ, whose diagonal averages one."""

    values: Floats
    vectors: Blockwise

    @classmethod
    def identity(cls, n: int) -> "Kinship":
        return cls(np.ones(n), Blockwise(np.ones(n)))

    @classmethod
    def of(cls, matrix: Any) -> "Kinship":
        """From a symmetric array, dense or sparse, on any scale."""
        values, vectors = Blockwise.of(matrix).eigen()
        return cls(np.maximum(values / values.mean(), 0.0), vectors)

    @property
    def trivial(self) -> bool:
        """Whether the samples are independent and alike, so that heritability means nothing."""
        return bool(np.ptp(self.values) < 1e-9)

    def rotate(self, M: NDArray[Any]) -> NDArray[Any]:
        """Uᵀ M. Single precision stays so."""
        return self.vectors.times(M, transposed=True)

    def unrotate(self, M: NDArray[Any]) -> NDArray[Any]:
        """U M."""
        return self.vectors.times(M)

    def variances(self, heritability: Floats | float) -> Floats:
        """Of noise with this heritability, along each eigenvector (the last axis)."""
        return 1 + np.multiply.outer(heritability, self.values - 1)

    @cached_property
    def matrix(self) -> Blockwise:
        blocks = (
            (vectors * self.values[rows][:, None, :]) @ vectors.swapaxes(1, 2)
            for rows, vectors in self.vectors
        )
        return Blockwise(self.values, self.vectors.rows, tuple(blocks))

    def among(self, observed: Mask) -> "Kinship":
        """Of some samples, on the same scale."""
        if observed.all():
            return self
        values, vectors = self.matrix.among(observed).eigen()
        return Kinship(np.maximum(values, 0.0), vectors)

    def beyond(self, terms: Floats) -> "Kinship":
        """A dense kinship outside the span of rotated terms, with that many fewer eigenvectors."""
        basis = orthonormal(terms)
        rest = np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]
        values, vectors = np.linalg.eigh((rest.T * self.values) @ rest)
        blocks = (self.unrotate(rest @ vectors)[None],)
        return Kinship(np.maximum(values, 0.0), replace(self.vectors, blocks=blocks))

    def log_likelihoods(self, responses: Floats, terms: Floats) -> Floats:
        """The restricted likelihood, heritabilities × responses, with σ² profiled out.

        The responses are complete, and they and the terms are rotated. With an orthonormal basis Q
        of the terms, −2 log L = (n − q) log yᵀPy + log |V| + log |QᵀV⁻¹Q| + a constant, where P is
        V⁻¹ less its part along Q. The constant is the same for every kinship.
        """
        basis = orthonormal(terms)
        left = without(basis.astype(responses.dtype, copy=False), responses)
        return self._log_likelihoods(left, basis, HERITABILITIES)

    def _log_likelihoods(self, responses: Floats, basis: Floats, grid: Floats) -> Floats:
        values, (n, q) = self.values, basis.shape
        # Unrelated samples share one eigenvalue, so their sums serve the whole grid.
        usual = values[n // 2] if self.vectors.dense else np.median(values)
        other = slice(None) if self.vectors.dense else values != usual
        Y, Q, variances = responses[other], basis[other], 1 + np.outer(grid, usual - 1)
        own = 1 + np.outer(grid, values[other] - 1)
        logs = np.log(own).sum(axis=1, keepdims=True) + (n - len(Y)) * np.log(variances)
        shared = np.zeros_like(variances) if self.vectors.dense else 1 / variances
        weights = 1 / own - shared
        left = (weights.astype(Y.dtype) @ np.square(Y)).astype(float, copy=False)
        if not self.vectors.dense:
            left += shared * np.einsum("ij,ij->j", responses, responses)
        step = max(BLOCK_CELLS // max(q * max(Y.shape), 1), 1)
        for start in range(0, len(weights) if q else 0, step):
            some = slice(start, start + step)
            weighted = (weights[some, None, :] * Q.T).reshape(len(weights[some]) * q, len(Q))
            gram = (weighted @ Q).reshape(-1, q, q) + shared[some, :, None] * np.eye(q)
            lower = np.linalg.cholesky(gram)
            along = (weighted.astype(Y.dtype, copy=False) @ Y).reshape(len(lower), q, Y.shape[1])
            along = np.linalg.inv(lower).astype(Y.dtype) @ along
            left[some] -= np.einsum("hqm,hqm->hm", along, along)
            logs[some, 0] += 2 * np.log(lower.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return -((n - q) * np.log(np.maximum(left, 1e-300)) + logs) / 2

    def heritabilities(self, responses: Floats, terms: Floats) -> Floats:
        """The REML estimates: the peak of a parabola through the best of ``log_likelihoods``."""
        if len(self.values) <= terms.shape[1] + 1 or self.trivial:
            return np.zeros(responses.shape[1])
        basis, places = orthonormal(terms), np.arange(len(HERITABILITIES))
        responses, logs = (
            without(basis, responses),
            np.full((len(places), responses.shape[1]), -1e300),
        )
        coarse = places % _COARSE == 1
        logs[coarse] = self._log_likelihoods(responses, basis, HERITABILITIES[coarse])
        near = (np.abs(places[:, None] - np.unique(logs.argmax(axis=0))) < _COARSE).any(axis=1)
        logs[near & ~coarse] = self._log_likelihoods(
            responses, basis, HERITABILITIES[near & ~coarse]
        )
        logs[0] += 1e-6  # a flat likelihood gives zero
        best, each = logs.argmax(axis=0), np.arange(logs.shape[1])
        middle = best.clip(2, len(logs) - 2)
        before, at, after = (logs[middle + shift, each] for shift in (-1, 0, 1))
        shift = (after - before) / 2 / np.maximum(2 * at - before - after, 1e-12) * (best == middle)
        logits = _LOGITS[best - 1] + _STEP * np.round(shift * _FINER) / _FINER
        return np.where(best > 0, expit(logits), 0.0)
