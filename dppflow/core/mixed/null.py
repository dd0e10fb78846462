"""One response's null model, on its own observed samples."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.linalg import orthonormal, squares, without
from dppflow.core.mixed.blockwise import Blockwise
from dppflow.core.mixed.kinship import Kinship
from dppflow.core.mixed.logistic import Logistic, fit_logistic

LEAST_FREEDOM = 3  # a response with less beyond its terms is not tested
ROUNDING = 1e-13  # of a variance: what a fit leaves of its own term, stored in single precision
# A missing value is the same as a term for that sample alone. For k of them the likelihood costs
# 70 n k² operations, and a new decomposition of a dense kinship about 10 (n − k)³.
_FEW_MISSING = 0.2
_LEVELS = 100  # about as many heritabilities as any number of responses have


@dataclass(frozen=True)
class Frame:
    """Coordinates in which a response's noise is independent."""

    rows: Mask  # the samples that are used
    vectors: Blockwise
    scale: Floats | None = None  # one over each sample's standard deviation, where they differ

    def rotate(self, M: NDArray[Any]) -> NDArray[Any]:
        if self.scale is not None:
            M = (M.T * self.scale.astype(np.result_type(M, np.float32))).T
        if len(self.vectors) < len(self.rows):
            M = M[self.rows]
        return self.vectors.times(M, transposed=True)

    def back(self, M: Floats) -> Floats:
        """The transpose of ``rotate``."""
        values = self.vectors.times(M)
        if len(self.vectors) < len(self.rows):
            values, inside = np.zeros((len(self.rows), *M.shape[1:]), values.dtype), values
            values[self.rows] = inside
        return values if self.scale is None else (values.T * self.scale).T


@dataclass(frozen=True)
class Null:
    """Least squares of ``residual`` on ``whiten(X)`` is the mixed model's test of X.

    Whitened columns may have more entries than there are observed samples: count by ``freedom``.
    A binary response's effects are log odds ratios, and its residual has a known variance of one.
    """

    observed: Mask
    heritability: float
    frame: Frame
    gains: Floats  # one over the noise's standard deviation, along each of the frame's coordinates
    response: Floats  # whitened; ``fit_alike`` gives several, in columns
    basis: Floats  # of the whitened terms
    logistic: Logistic | None = None

    @property
    def binary(self) -> bool:
        return self.logistic is not None

    @property
    def freedom(self) -> int:
        return len(self.gains) - self.basis.shape[1]

    @property
    def residual(self) -> Floats:
        return without(self.basis, self.response)

    @property
    def testable(self) -> bool:
        """Whether the terms leave enough samples, and any variance."""
        left, whole = np.square(self.residual).sum(), np.square(self.response).sum()
        return self.freedom >= LEAST_FREEDOM and bool(left > ROUNDING * whole)

    def whiten(self, M: NDArray[Any]) -> NDArray[Any]:
        """Finite columns on all the samples, whitened and less the terms."""
        white = self._whitened(M)
        return without(self.basis.astype(white.dtype, copy=False), white)

    def with_terms(self, terms: Floats) -> "Null":
        """With other terms in place of its own, at the same variance components."""
        terms = all_terms(terms, self.observed, self.frame)
        return replace(self, basis=orthonormal(self._whitened(terms)))

    def _whitened(self, M: NDArray[Any]) -> NDArray[Any]:
        rotated = self.frame.rotate(M)
        return (rotated.T * self.gains.astype(rotated.dtype, copy=False)).T


def is_binary(Y: Floats) -> Mask:
    """Whether each column has exactly two values. The larger marks a case."""
    low, high = np.fmin.reduce(Y, axis=0), np.fmax.reduce(Y, axis=0)
    return (low < high) & ~((low < Y) & (high > Y)).any(axis=0)


def all_terms(terms: Floats, observed: Mask, frame: Frame) -> Floats:
    """The terms, and one for each missing sample that the frame still has."""
    missing = np.flatnonzero(frame.rows & ~observed)
    own = np.zeros((len(observed), len(missing)))
    own[missing, np.arange(len(missing))] = 1
    return np.hstack([terms * observed[:, None], own])


def fit_null(
    y: Floats,
    terms: Floats,
    kinship: Kinship,
    *,
    binary: bool | None = None,
    scale: Floats | None = None,
) -> Null:
    """Fit a response, NaN where it is missing, to terms that include the intercept.

    It is taken as ``binary`` if it has two values. Otherwise ``scale`` may give one over each
    sample's relative standard deviation.
    """
    observed = ~np.isnan(y)
    if not observed.any():
        nothing = np.zeros(0)
        frame = Frame(observed, Blockwise(nothing))
        return Null(observed, 0.0, frame, nothing, nothing, np.zeros((0, 0)))
    if is_binary(y[:, None])[0] if binary is None else binary:
        return _fit_binary(y, observed, terms, kinship)
    _, null = next(fit_alike(y[:, None], terms, kinship, scale))
    return replace(null, response=null.response[:, 0])


def fit_alike(
    Y: Floats, terms: Floats, kinship: Kinship, scale: Floats | None = None
) -> Iterator[tuple[Indices, Null]]:
    """Fit quantitative responses with the same samples. Those of one heritability share a model."""
    observed, models = ~np.isnan(Y[:, 0]), min(Y.shape[1], _LEVELS)
    n, missing, rows = len(observed), np.count_nonzero(~observed), observed
    if kinship.vectors.dense and missing <= _FEW_MISSING * n and models * missing <= n:
        rows = np.ones(n, dtype=bool)
    else:
        kinship = kinship.among(observed)
    frame = Frame(rows, kinship.vectors, scale)
    terms = frame.rotate(all_terms(terms, observed, frame))
    centred = Y - Y[np.argmax(observed)]  # a constant then leaves no rounding
    centred -= centred[observed if missing else slice(None)].mean(axis=0)
    centred[~observed] = 0
    responses = frame.rotate(centred)
    varies = squares(without(orthonormal(terms), responses)) > ROUNDING * squares(responses)
    if kinship.vectors.dense and models * (terms.shape[1] - 1) > n:
        kinship = kinship.beyond(terms)  # one decomposition costs less than the terms of each model
        frame = Frame(rows, kinship.vectors, scale)
        responses, terms = frame.rotate(centred), np.zeros((len(kinship.values), 0))
    responses[:, ~varies] = 0
    heritabilities = kinship.heritabilities(responses, terms) * varies
    for heritability in np.unique(heritabilities):
        columns = np.flatnonzero(heritabilities == heritability)
        gains = kinship.variances(heritability) ** -0.5
        white, basis = responses[:, columns] * gains[:, None], orthonormal(terms * gains[:, None])
        yield columns, Null(observed, float(heritability), frame, gains, white, basis)


def _fit_binary(y: Floats, observed: Mask, terms: Floats, kinship: Kinship) -> Null:
    cases, terms = (y[observed] > y[observed].min()).astype(float), terms[observed]
    explained = np.square(without(orthonormal(terms), cases)).sum() <= ROUNDING * cases.sum()
    K = None if kinship.trivial or explained else kinship.matrix.among(observed)
    fit = fit_logistic(cases, terms, K)
    response, terms = (fit.whitening.times(each, transposed=True) for each in (fit.working, terms))
    frame, gains = Frame(observed, fit.whitening), np.ones(len(cases))
    return Null(
        observed,
        fit.heritability,
        frame,
        gains,
        response * (not explained),
        orthonormal(terms),
        fit,
    )
