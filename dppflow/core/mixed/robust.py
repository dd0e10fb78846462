"""Working responses: least squares on them is a robust regression on the observed samples.

A working response is its fit plus Huber's pseudo-residuals s ψ(r / s) / mean(dψ/du). It keeps
the response's units, so effects need no conversion. ψ(u) = u / √(1 + u² / c²) is bounded, so no
single sample can make a rare marker significant.
"""

from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.core.compiled import kernel, subroutine
from dppflow.core.mixed.tuning import BOUNDS, OUTLYING, SAMPLES_PER_TERM

_RIDGE = 1e-6  # bounds the fit along terms that a response's observed samples do not determine


@dataclass(frozen=True)
class Working:
    values: Floats  # samples × responses; a missing value is replaced by its fit
    freedom: Indices  # each response's observed samples, less the terms that it was fitted to


def is_discrete(Y: Floats) -> Mask:
    """Whether a quarter of each column is at one end, as with a diagnosis or a sparse count.

    Such a response has no tails to tame: bounding it would only shrink its effects.
    """
    ends = (np.count_nonzero(end.reduce(Y, axis=0) == Y, axis=0) for end in (np.fmin, np.fmax))
    return 4 * np.maximum(*ends) >= np.count_nonzero(Y == Y, axis=0)


def winsorised(rows: Floats, discrete: Mask) -> Floats:
    """Centred, with outliers drawn in, and zero where missing. Responses are in rows."""
    rows = np.array(rows, order="C")
    _winsorise(rows, discrete, OUTLYING)
    return rows


def working_responses(
    Y: Floats, discrete: Mask, scale: Floats, basis: Floats, optional: int = 0
) -> Working:
    """Those of Y, whose rows are multiplied by ``scale``, for a design with this orthonormal basis.

    The result is centred. The design includes the intercept. Its last ``optional`` terms are
    hidden factors, of which a response takes only as many as its samples can spare.
    """
    (n, d), rows = basis.shape, np.array(Y.T, float, order="C")
    missing = np.isnan(rows)
    observed = n - np.count_nonzero(missing, axis=1)
    incomplete = np.flatnonzero(observed < n)
    terms = np.full(len(rows), d)
    spared = np.maximum(observed[incomplete] - d + optional, 0) // SAMPLES_PER_TERM
    terms[incomplete] -= np.maximum(optional - spared, 0)
    inverses = np.zeros((len(incomplete), d, d))
    for inverse, response in zip(inverses, incomplete, strict=True):
        lost, size = basis[missing[response], : terms[response]], terms[response]
        inverse[:size, :size] = np.linalg.inv((1 + _RIDGE) * np.eye(size) - lost.T @ lost)

    def fitted(values: Floats) -> Floats:
        coefficients = values @ basis
        coefficients[incomplete] = np.einsum("jab,jb->ja", inverses, coefficients[incomplete])
        return coefficients @ basis.T

    gaps = np.nonzero(missing) if len(incomplete) else (incomplete, incomplete)
    start = rows.copy()
    rows -= _winsorise(start, discrete, OUTLYING)[:, None]
    rows *= scale
    fit = fitted(start * scale)
    for last in (False, True):  # Newton's steps; a third moves z by under 0.01 on t₅ noise
        residuals = np.subtract(rows, fit, out=start)
        residuals[gaps] = np.nan
        _pseudo_residuals(residuals, discrete, terms, BOUNDS if last else BOUNDS[1:2], OUTLYING)
        if not last:
            fit += fitted(residuals)
    if len(incomplete):
        residuals[gaps] = fitted(residuals)[gaps]
    fit += residuals
    return Working(fit.T, observed - terms)


@subroutine
def _centre_and_size(row: Floats, bound: float) -> tuple[float, float, int]:
    """A winsorised mean and deviation, and the number of values that are not NaN."""
    count, centre, size = 0, 0.0, np.inf
    for x in row:
        count += x == x
    for _ in range(3):
        low, high, total, spread = centre - bound * size, centre + bound * size, 0.0, 0.0
        for x in row:
            total += min(max(x, low), high) if x == x else 0.0
        centre = total / max(count, 1)
        for x in row:
            spread += abs(min(max(x, low), high) - centre) if x == x else 0.0
        size = np.sqrt(np.pi / 2) * spread / max(count, 1)
    return centre, size, count


@kernel
def _winsorise(rows: Floats, discrete: Mask, bound: float) -> Floats:
    centres = np.empty(len(rows))
    for j in range(len(rows)):
        centre, size, _ = _centre_and_size(rows[j], 1e100 if discrete[j] else bound)
        centres[j] = centre
        most = np.inf if discrete[j] else bound * size
        for i in range(rows.shape[1]):
            x = rows[j, i] - centre
            rows[j, i] = min(max(x, -most), most) if x == x else 0.0
    return centres


@kernel
def _pseudo_residuals(
    residuals: Floats, discrete: Mask, terms: Indices, bounds: Floats, outlying: float
) -> None:
    """In place; missing values become zeros. Each response takes the c that estimates it best."""
    n = residuals.shape[1]
    for j in range(len(residuals)):
        r = residuals[j]
        _, size, count = _centre_and_size(r, outlying)
        for i in range(n):
            r[i] = r[i] if r[i] == r[i] else 0.0
        if discrete[j] or size <= 0 or count <= terms[j]:
            continue
        least, chosen, gain = np.inf, 0.0, 1.0
        for bound in bounds:
            curvature = 1 / (bound * size) ** 2
            squares = slopes = slope_squares = 0.0
            for i in range(n):
                weight = 1 / (1 + curvature * r[i] * r[i])
                slope = weight * np.sqrt(weight)
                squares += weight * r[i] * r[i]
                slopes += slope
                slope_squares += slope * slope
            mean = (slopes - (n - count)) / count
            spread = (slope_squares - (n - count)) / count / mean**2 - 1
            factor = (1 + terms[j] / count * spread) / mean  # Huber's correction for many terms
            if squares * factor**2 < least:
                least, chosen, gain = squares * factor**2, curvature, factor
        for i in range(n):
            r[i] *= gain / np.sqrt(1 + chosen * r[i] * r[i])
