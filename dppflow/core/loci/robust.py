"""Working responses: least squares on them is a robust regression on the observed samples.

A working response is its fit plus Huber's pseudo-residuals s ψ(r / s) / mean(dψ/du). It keeps
the response's units, so effects need no conversion. ψ(u) = u / √(1 + u² / c²) is bounded, so no
single sample can make a rare marker significant.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices, Mask, observed_mean
from dppflow.core.compiled import kernel

# Each response takes the c, in standard deviations, that estimates its effects best. The first
# suits t₅ noise, and the last loses under 0.2% of the information in normal noise.
_BOUNDS = np.array([1.5, 3.0, 6.0])
_STEPS = 2  # Newton steps from a winsorised start; a third moves z by under 0.01 on t₅ noise
_QUARTILE = 1.1503  # the upper quartile of |N(0, 1)|
_RIDGE = 1e-3  # bounds the fit along terms that a response's observed samples do not determine


@dataclass(frozen=True)
class Working:
    values: Floats  # samples × responses; a missing value is replaced by its fit
    observed: Indices  # how many samples each response has
    present: Indices  # how many responses each sample has
    variances: Floats  # loci × responses: how far missing and outlying values widen a score


@dataclass(frozen=True)
class Directions:
    """Of the loci in a design, as unit vectors among the scaled samples."""

    scores: Floats  # along which their scores are taken
    own: Floats  # what the other terms leave of each


def working_responses(
    Y: Floats, scale: Floats, basis: Floats, loci: Directions | None = None
) -> Working:
    """Those of Y, whose rows are multiplied by ``scale``, for a design with this orthonormal basis.

    The design includes the intercept.
    """
    n, d = basis.shape
    rows = np.array(Y.T, float, order="C")
    missing = np.isnan(rows)
    observed = n - missing.sum(axis=1) if missing.any() else np.full(len(rows), n)
    incomplete = np.flatnonzero(observed < n)
    mean = observed_mean(Y) if len(incomplete) else rows.mean(axis=1)
    rows -= mean[:, None]
    # A new array of this size costs as much in page faults as the sums that fill it.
    start, scratch = np.empty_like(rows), np.sort(rows, axis=1)  # missing values come last
    low, high, discrete = _range(scratch, observed)
    gaps = np.nonzero(missing) if len(incomplete) else (incomplete, incomplete)
    rows[gaps] = 0.0
    np.clip(rows, low[:, None], high[:, None], out=start)
    start *= scale
    rows *= scale

    inverses = np.empty((len(incomplete), d, d))
    for index, response in enumerate(incomplete):
        lost = basis[missing[response]]
        inverses[index] = np.linalg.inv((1 + _RIDGE) * np.eye(d) - lost.T @ lost)

    def fitted(values: Floats, out: Floats | None = None) -> Floats:
        coefficients = values @ basis
        coefficients[incomplete] = np.einsum("jab,jb->ja", inverses, coefficients[incomplete])
        return np.matmul(coefficients, basis.T, out=out)

    fit = fitted(start)
    for step in range(_STEPS):
        residuals = np.subtract(rows, fit, out=start)
        residuals[gaps] = 0.0
        np.abs(residuals, out=scratch)
        if len(incomplete):
            scratch.sort(axis=1)
        else:
            scratch.partition(n - 1 - n // 4, axis=1)
        quartile = scratch[np.arange(len(scratch)), n - 1 - observed // 4] / _QUARTILE
        quartile[discrete] = 0.0
        curvatures = _pseudo_residuals(residuals, quartile, observed, d, _BOUNDS)
        if step < _STEPS - 1:
            fit += fitted(residuals, scratch)
    if len(incomplete):
        residuals[gaps] += fitted(residuals, scratch)[gaps]
    fit += residuals

    variances = np.ones((0, len(rows)))
    if loci is not None and loci.own.size:
        own, plain = np.ascontiguousarray(loci.own.T), np.matmul(fit @ basis, basis.T, out=scratch)
        variances = _overstated(own, fit @ loci.own, rows, fit, plain, missing, curvatures)
        inside = basis.T @ loci.scores
        variances[:, incomplete] *= np.maximum(((inverses @ inside) * inside).sum(axis=1).T, 1.0)
    fit += np.multiply(mean[:, None], scale, out=scratch)
    return Working(fit.T, observed, len(rows) - missing[incomplete].sum(axis=0), variances)


def _range(ordered: Floats, observed: Indices) -> tuple[Floats, Floats, Mask]:
    """Where to winsorise each response for the start, and whether a quarter of it is one value.

    Such a response, as a disease status or a sparse count, has no tails to tame: bounding it
    would only shrink its effects.
    """
    each, last = np.arange(len(ordered)), np.maximum(observed - 1, 0)
    discrete = _has_run(ordered, observed)
    cut = np.where(discrete, 0, np.maximum(observed // 50, observed > 4))
    low, high = ordered[each, cut], ordered[each, last - cut]
    return np.where(observed, np.minimum(low, high), 0.0), np.where(observed, high, 0.0), discrete


@kernel
def _has_run(ordered: Floats, observed: Indices) -> NDArray[np.bool_]:
    found = np.zeros(len(ordered), dtype=np.bool_)
    for j in range(len(ordered)):
        length = max(observed[j] // 4, 1)
        for i in range(observed[j] - length):
            found[j] |= ordered[j, i] == ordered[j, i + length]
    return found


@kernel
def _pseudo_residuals(
    residuals: Floats, sizes: Floats, observed: Indices, terms: int, bounds: Floats
) -> Floats:
    """In place, where a size is given; missing values are zeros. Returns each 1 / (c s)²."""
    n, curvatures = residuals.shape[1], np.zeros(len(residuals))
    for j in range(len(residuals)):
        count = observed[j]
        if sizes[j] <= 0 or count <= terms:
            continue
        r, least, chosen, gain = residuals[j], np.inf, 0.0, 1.0
        for bound in bounds:
            curvature = 1 / (bound * sizes[j]) ** 2
            squares = slopes = slope_squares = 0.0
            for i in range(n):
                weight = 1 / (1 + curvature * r[i] * r[i])
                slope = weight * np.sqrt(weight)
                squares += weight * r[i] * r[i]
                slopes += slope
                slope_squares += slope * slope
            mean = (slopes - (n - count)) / count
            spread = (slope_squares - (n - count)) / count / mean**2 - 1
            factor = (1 + terms / count * spread) / mean  # Huber's correction for many terms
            if squares * factor**2 < least:
                least, chosen, gain = squares * factor**2, curvature, factor
        for i in range(n):
            r[i] *= gain / np.sqrt(1 + chosen * r[i] * r[i])
        curvatures[j] = chosen
    return curvatures


@kernel
def _overstated(
    own: Floats,
    effects: Floats,
    raw: Floats,
    working: Floats,
    fit: Floats,
    missing: NDArray[np.bool_],
    curvatures: Floats,
) -> Floats:
    """The z² of each estimate over that of the score test, which bounds residuals without it.

    A few outliers among a marker's carriers move its fit, and then no longer look like outliers.
    """
    ratios, n = np.ones((len(own), len(raw))), raw.shape[1]
    for j in np.flatnonzero(curvatures):
        noise = 0.0
        for i in range(n):
            noise += (working[j, i] - fit[j, i]) ** 2
        for k in range(len(own)):
            effect = effects[j, k]
            if n * effect**2 <= noise:  # |z| < 1, where the ratio is unstable and does not matter
                continue
            score = squares = size = 0.0
            for i in range(n):
                x = 0.0 if missing[j, i] else own[k, i]
                r = 0.0 if missing[j, i] else raw[j, i] - fit[j, i] + x * effect
                r /= np.sqrt(1 + curvatures[j] * r * r)
                score, squares, size = score + x * r, squares + r * r, size + x * x
            whole = size * effect**2
            ratio = whole / (whole + noise) * size * squares / max(score**2, 1e-300)
            ratios[k, j] = min(max(ratio, 1.0), n)
    return ratios
