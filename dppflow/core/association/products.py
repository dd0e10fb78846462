"""Products of a block of markers, as it is stored, with traits: all of them, or the large ones.

Whole doses are multiplied in 8 bits where the processor can (``digits.py``), and all else in
single precision. Neither makes a copy of the block in floating point.
"""

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import BLOCK_CELLS, Floats, Indices
from dppflow.core.association import digits, instructions
from dppflow.core.association.digits import Digits, Singles
from dppflow.core.association.instructions import TILE
from dppflow.core.bits import Bytes
from dppflow.core.compiled import bare_kernel, kernel
from dppflow.core.doses import Doses, as_doses

_SLAB = 1024  # samples that are converted to single precision at once
_FEW_TRAITS = 32  # up to which converting doses for BLAS costs more than three digits do (AVX2)
_WRITING = threading.Lock()


class Traits:
    """Samples × traits, ready for many blocks of markers. Digits are written once a process."""

    def __init__(self, values: NDArray[Any]) -> None:
        self.rows: Singles = np.ascontiguousarray(values.T, dtype=np.float32).view()
        self.rows.flags.writeable = False
        self._digits: dict[int, Digits] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Traits, (self.values,)

    @property
    def values(self) -> Singles:
        return self.rows.T

    def in_digits(self, places: int) -> Digits:
        with _WRITING:
            if places not in self._digits:
                self._digits[places] = digits.write_digits(self.rows, places)
        return self._digits[places]


def products(block: NDArray[Any], missing: int | None, mean: Floats, traits: Traits) -> Singles:
    """Markers × traits: (block − mean)ᵀ traits, where a missing call counts as the mean."""
    mean = _checked(block, mean, traits)
    doses = as_doses(block, missing) if block.dtype.itemsize == 1 else None
    if doses is not None and instructions.CHOSEN and len(traits.rows) <= _FEW_TRAITS:
        return digits.multiply(doses, mean, traits.in_digits(digits.EXACT))
    found = np.empty((len(mean), len(traits.rows)), np.float32)
    for markers, part in _in_singles(block, missing, doses, mean, traits):
        found[markers] = part
    return found


def exceeding(
    block: NDArray[Any],
    missing: int | None,
    mean: Floats,
    traits: Traits,
    limits: Floats,
    levels: Indices | None = None,
) -> tuple[Indices, Indices, Singles]:
    """Marker, trait and product of each pair with |product| ≥ its limit, by marker, then trait.

    The limit is ``limits[marker]``, or ``limits[marker, levels[trait]]``; none reaches NaN. Doses
    are screened with a margin, and what passes is scored again, in one way whatever the screen.
    That is slower than ``products`` where more than about one pair in ten passes.
    """
    mean, m = _checked(block, mean, traits), len(traits.rows)
    if levels is None:
        limits, levels = limits[:, None], np.zeros(m, np.intp)
    levels = np.arange(limits.shape[1])[levels]  # which checks them, as kernels do not
    if (len(limits), len(levels)) != (len(mean), m):
        raise ValueError("There must be a limit for each marker, and a level for each trait.")
    if not (m and block.size):
        return np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0, np.float32)
    doses = as_doses(block, missing)
    if doses is None:
        found = []
        for markers, part in _in_singles(block, missing, None, mean, traits):
            marker, trait = np.nonzero(np.abs(part) >= limits[markers][:, levels])
            found.append((marker + markers.start, trait, part[marker, trait]))
        marker, trait, product = map(np.concatenate, zip(*found, strict=True))
        return marker, trait, product
    if instructions.CHOSEN:
        pairs = digits.screen(doses, mean, traits.in_digits(1), limits, levels)
    else:
        pairs = _screen_in_singles(doses, mean, traits, limits, levels)
    trait, marker = np.divmod(np.sort(pairs), len(mean))  # so that a trait is fetched once
    product = np.empty(len(pairs), np.float32)
    _score(doses.calls, mean, traits.rows, marker, trait, product)
    kept = np.flatnonzero(np.abs(product) >= limits[marker, levels[trait]])
    kept = kept[np.argsort(marker[kept] * m + trait[kept])]
    return marker[kept], trait[kept], product[kept]


def _checked(block: NDArray[Any], mean: Floats, traits: Traits) -> Floats:
    if block.shape != (len(traits.values), len(mean)):
        raise ValueError("A block must have the traits' samples, and a mean for each marker.")
    return np.array(mean, np.float64)


def _in_singles(
    block: NDArray[Any], missing: int | None, doses: Doses | None, mean: Floats, traits: Traits
) -> Iterator[tuple[slice, Singles]]:
    """The products of some markers at a time."""
    n, m = traits.values.shape
    step = max(BLOCK_CELLS // max(m, _SLAB), 256)
    for markers in (slice(at, at + step) for at in range(0, len(mean), step)):
        centre = mean[markers]
        total = np.zeros((len(centre), m), np.float32) if not n else None
        for start in range(0, n, _SLAB):
            if doses is None:
                centred = _centred(block[start : start + _SLAB, markers], missing, centre).T
            else:
                centred = _centred_doses(doses.calls[markers], centre, start)
            part = centred @ traits.values[start : start + _SLAB]
            total = part if total is None else np.add(total, part, out=total)
        assert total is not None
        yield markers, total


def _centred(part: NDArray[Any], missing: int | None, mean: Floats) -> Singles:
    centred = np.empty_like(part, np.float32)
    np.subtract(part, mean.astype(np.result_type(part.dtype, np.float32)), out=centred)
    if part.dtype.kind == "f":
        np.copyto(centred, 0, where=np.isnan(centred))
    if missing is not None:
        np.copyto(centred, 0, where=part == missing)
    return centred


@kernel
def _centred_doses(calls: Bytes, mean: Floats, start: int) -> Singles:
    centred = np.empty((len(calls), min(_SLAB, calls.shape[1] - start)), np.float32)
    for marker in range(len(calls)):
        source, centre = calls[marker, start : start + _SLAB], np.float32(mean[marker])
        for i in range(len(source)):
            centred[marker, i] = np.float32(0) if source[i] > 2 else np.float32(source[i]) - centre
    return centred


def _screen_in_singles(
    doses: Doses, mean: Floats, traits: Traits, limits: Floats, levels: Indices
) -> Indices:
    """As ``digits.screen``. A sum of k terms errs by at most k 2⁻²⁴ |x| |y|, in any order."""
    n, pairs = len(traits.values), []
    norms = np.sqrt(np.einsum("ij,ij->i", traits.rows, traits.rows, dtype=np.float64))
    reach = (min(n, _SLAB) + n / _SLAB + TILE + 16) * 2.0**-24 * (np.abs(mean - 1) + 1) * n**0.5
    for markers, part in _in_singles(doses.calls.T, None, doses, mean, traits):
        bars = limits[markers][:, levels] - np.outer(reach[markers], norms)
        marker, trait = np.nonzero(np.abs(part) >= bars)
        pairs.append(trait * len(mean) + marker + markers.start)
    return np.concatenate(pairs)


@bare_kernel
def _score(
    calls: Bytes, mean: Floats, rows: Singles, markers: Indices, traits: Indices, found: Singles
) -> None:
    for pair in range(len(markers)):
        centre, total = np.float32(mean[markers[pair]]), 0.0
        for start in range(0, calls.shape[1], TILE):
            x, y = calls[markers[pair], start : start + TILE], rows[traits[pair], start:]
            part = np.float32(0)
            for i in range(len(x)):
                part += (np.float32(0) if x[i] > 2 else np.float32(x[i]) - centre) * y[i]
            total += float(part)
        found[pair] = total
