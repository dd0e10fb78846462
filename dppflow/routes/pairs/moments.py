"""The first pass over X: each marker's moments, whether they are genotypes, and their kinship."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices, Mask, as_floats, observed_mean
from dppflow.core.association.scores import EXPLAINED
from dppflow.core.columns import check_finite
from dppflow.core.compiled import kernel
from dppflow.core.linalg import orthonormal, squares
from dppflow.io.table import Table
from dppflow.routes.pairs.coding import Coding
from dppflow.routes.pairs.columns import joined
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Parts, Rows

_COMMON = 2 * 0.01 * 0.99  # the variance of a dose at a frequency of 1%, the usual floor of a GRM
_CARRIERS = 4  # what fewer samples share says nothing of their kinship
# The mean distance of a dose from a whole number. Measurements have 0.25, and imputed dosages less
# than this down to an imputation r² of about 0.6.
_WHOLE = 0.15
# Columns of two values may as well be treatments or symptoms. They are taken for markers if a
# typical sample has the rarer value in this many.
_CARRIED = 10


@dataclass(frozen=True)
class Moments:
    coding: Coding
    sd: Floats  # with missing calls at the mean
    n_missing: Indices
    varies: Mask  # beyond the covariates
    frequency: Floats  # of the counted allele; NaN unless the columns are genotypes
    span: tuple[float, float] | None  # the doses that stand for frequencies of 0 and 1
    products: dict[int, NDArray[np.float32]]  # Σ x xᵀ of the standardised common markers, by part


def read_moments(runner: Runner, X: Table, Z: Floats, parts: Indices | None) -> Moments:
    """``parts`` numbers the markers by the sum of products that they go to, if any is wanted."""
    job = (X.missing, runner.share(orthonormal(Z)), runner.share(parts))
    found = joined(runner.sweep_columns("Reading X", X.values, _moments, *job))
    mean, sd, low, high, fractional, n_missing, varies = found.pop("moments").T.copy()
    span = _span(X, *(each[sd > 0] for each in (mean, low, high, fractional)))
    known = span is not None and not X.founders
    frequency = (mean - span[0]) / np.ptp(span) if span and known else np.full(len(mean), np.nan)
    reach = np.fmax(high - mean, mean - low) / np.where(sd > 0, sd, np.inf)
    coding = Coding(X.missing, mean, n_missing > 0, np.square(reach) / X.shape[0])
    return Moments(coding, sd, n_missing.astype(np.intp), varies > 0, frequency, span, found)


def is_common(sd: Floats, n: int) -> Mask:
    """Whether a marker with this standard deviation counts towards kinship."""
    return np.square(sd) >= max(_COMMON, min(_CARRIERS / n, 0.1))


def products_by_part(
    centred: NDArray[np.float32], weights: Floats, parts: Indices
) -> Iterator[tuple[int, NDArray[np.float32]]]:
    """Σ (weight x)(weight x)ᵀ over each part's markers. The block is overwritten."""
    centred *= weights.astype(np.float32)
    for part in np.unique(parts[weights > 0]):
        some = centred if (parts == part).all() else centred[:, parts == part]
        yield int(part), some @ some.T


def _moments(
    block: NDArray[Any], columns: slice, missing: int | None, basis: Floats, parts: Indices | None
) -> Parts:
    n, count = block.shape
    if block.dtype.itemsize == 1:
        rows = np.ascontiguousarray(block.T).view(np.uint8 if block.dtype == bool else block.dtype)
        mean, sums, low, high, n_missing = _of_bytes(rows, 256 if missing is None else missing)
        fractional = np.zeros(count)
    else:
        values = as_floats(block, missing)
        check_finite(values, 0, np.arange(columns.start, columns.stop), "X")
        mean, n_missing = observed_mean(values), np.isnan(values).sum(axis=0)
        low, high = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
        fractional = observed_mean(np.abs(values[:64] - np.rint(values[:64])))
        sums = squares(np.nan_to_num(values - mean, copy=False)) * (low < high)
    sd, left = np.sqrt(sums / n), sums
    coding, everything = Coding(missing, mean, n_missing > 0, np.ones(count)), slice(None)
    if basis.shape[1] > 1 or parts is not None:
        centred = coding.centred(block, everything, np.float32 if sd.max() < 1e15 else np.float64)
        left = sums - squares((basis.T.astype(centred.dtype) @ centred).astype(float))
        if parts is not None and sd.max() < 1e15:
            weights = 1 / np.where(is_common(sd, n), sd, np.inf)
            yield from products_by_part(centred, weights, parts[columns])
    moments = mean, sd, low, high, fractional, n_missing, left > EXPLAINED * sums
    yield "moments", Rows([np.column_stack(moments)])


@kernel
def _of_bytes(rows: NDArray[Any], missing: int) -> Floats:
    found = np.zeros((5, len(rows)))
    code = np.int32(missing)
    for j in range(len(rows)):
        row = rows[j]
        total = square = gaps = 0
        low, high = np.int32(256), np.int32(-256)
        for start in range(0, len(row), 2**14):  # short enough for sums in 32 bits
            piece = row[start : start + 2**14]
            first = second = absent = np.int32(0)
            for i in range(len(piece)):
                value = np.int32(piece[i])
                gap = value == code
                seen = np.int32(0) if gap else value
                first, second = np.int32(first + seen), np.int32(second + seen * seen)
                absent = np.int32(absent + gap)
                low = min(low, np.int32(256) if gap else value)
                high = max(high, np.int32(-256) if gap else value)
            total, square, gaps = total + int(first), square + int(second), gaps + int(absent)
        mean = total / max(len(row) - gaps, 1)
        found[0, j], found[1, j] = mean, (square - mean * total) * (low < high)
        found[2, j], found[3, j], found[4, j] = low, high, gaps
    return found


def _span(
    X: Table, mean: Floats, low: Floats, high: Floats, fractional: Floats
) -> tuple[float, float] | None:
    """Of the doses, or None if the varying columns are not genotypes."""
    if not len(mean):
        return None
    if X.founders:
        return 0.0, 2.0
    least, most = float(np.rint(low.min())), float(np.rint(high.max()))
    if X.sites is not None and X.sites.effect_allele is not None and least >= 0:
        return (0.0, float(X.sites.ploidy)) if most <= X.sites.ploidy else None
    if fractional.mean() > _WHOLE or not (-1 <= least <= 1 and 1 <= most - least <= 2):
        return None
    if X.sites is None and np.median(np.rint(high - low)) < 2:
        carried = np.minimum(mean - low, high - mean).sum()
        return (least, most) if carried >= _CARRIED else None
    return least, most
