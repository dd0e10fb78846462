"""Genotypes at two bits a call, and their products with a few columns.

Each byte holds four markers of one sample. The doses 0, 1 and 2 are 00, 01 and 11, so a dose is a
count of bits, and the low bit marks a carrier of the counted allele, which is the rarer.
"""

from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices
from dppflow.core.bits import Bytes, Words, count_bits
from dppflow.core.compiled import bare_kernel, instruction
from dppflow.core.doses import transposed

_LANES = 8  # columns of a product that are made at once
_BAND = 4096  # samples whose rows of a product stay in the cache
_BYTES = 128  # whose tables are made at once
_EVERY_BYTE = np.uint64(0x0101010101010101)
_DOSES = np.bitwise_count(np.arange(256)[:, None] >> [0, 2, 4, 6] & 3).astype(np.float32)


def pack(doses: Bytes) -> Words:
    """Markers × samples of 0, 1 and 2, for ``by_sample``. A byte has a call from each quarter."""
    count, n = doses.shape
    quarters = np.zeros((count, -(-n // 32) * 32), np.uint8)
    quarters[:, :n] = doses
    words = _gathered(quarters.view(np.uint64).reshape(count, 4, -1).swapaxes(0, 1))
    return np.asarray(words | words >> 1 & _EVERY_BYTE * 0x55, np.uint64)


def by_sample(rows: list[Words], n: int) -> Bytes:
    """Packed markers as samples × bytes. Markers of zeros make the rows whole words."""
    rows = rows + [np.zeros_like(rows[0])] * (-len(rows) % 32)
    codes = np.empty((n, len(rows) // 4), np.uint8)
    for start in range(0, len(rows), 256):
        fields = [np.array(rows[start + at : start + 256 : 4]) for at in range(4)]
        for at in range(4):
            fours = _gathered([each >> 2 * at & _EVERY_BYTE * 3 for each in fields]).view(np.uint8)
            target = codes[at * fours.shape[1] :, start // 4 :][: fours.shape[1], : len(fours)]
            target[:] = transposed(fours)[: len(target)]
    return codes


def _gathered(fields: Any) -> Words:
    return fields[0] | fields[1] << 2 | fields[2] << 4 | fields[3] << 6


def unpack(codes: Bytes) -> NDArray[np.float32]:
    """Samples × markers."""
    return _DOSES.take(codes, axis=0).reshape(len(codes), -1)


class Genotypes:
    """G, samples × sixteens of markers. A product looks each byte up among its 256 sums."""

    def __init__(self, codes: Bytes) -> None:
        bands = (codes[start : start + _BAND] for start in range(0, len(codes), _BAND))
        self._bands = [transposed(np.ascontiguousarray(band)) for band in bands]
        self.shape = len(codes), 4 * codes.shape[1]
        self._starts = range(0, codes.shape[1], _BYTES)

    def times(self, V: Floats) -> Floats:
        """G V."""
        parts = _by_lanes(V)
        found = np.zeros((len(parts), self.shape[0], _LANES), np.float32)
        for start, (part, rows) in product(self._starts, zip(parts, found, strict=True)):
            tables = _DOSES @ part.reshape(-1, 4, _LANES)[start : start + _BYTES]
            for number, band in enumerate(self._bands):
                _look_up(band[start : start + _BYTES], tables, rows[number * _BAND :])
        return np.hstack(list(found), dtype=float)[:, : V.shape[1]]

    def transposed_times(self, T: Floats) -> Floats:
        """Gᵀ T."""
        parts = _by_lanes(T)
        found = np.empty((len(parts), self.shape[1] // 4, 4, _LANES))
        for start, (part, fours) in product(self._starts, zip(parts, found, strict=True)):
            tables = np.zeros((len(fours[start : start + _BYTES]), 256, _LANES), np.float32)
            for number, band in enumerate(self._bands):
                _tally(band[start : start + _BYTES], tables, part[number * _BAND :])
            fours[start : start + _BYTES] = _DOSES.T @ tables
        return np.hstack(list(found.reshape(len(parts), -1, _LANES)))[:, : T.shape[1]]


def dots(codes: Bytes, first: Indices, second: Indices) -> Floats:
    """Σ x y over the markers, for pairs of samples."""
    found = np.empty(len(first))
    _count_products(codes.view(np.uint64), first.copy(), second.copy(), found)
    return found


@bare_kernel
def _count_products(words: Words, first: Indices, second: Indices, found: Floats) -> None:
    low, one = np.uint64(0x5555555555555555), np.uint64(1)
    for pair in range(len(found)):
        x, y, total = words[first[pair]], words[second[pair]], 0
        for i in range(len(x)):
            swapped = (y[i] & low) << one | y[i] >> one & low
            total += count_bits(x[i] & y[i]) + count_bits(x[i] & swapped)
        found[pair] = total


def _by_lanes(M: Floats) -> NDArray[np.float32]:
    padded = np.pad(M, ((0, 0), (0, -M.shape[1] % _LANES))).reshape(len(M), -1, _LANES)
    return padded.swapaxes(0, 1).astype(np.float32, order="C")


@instruction
def _add_row(_: Any, target: Any, to: Any, source: Any, row: Any) -> Any:
    """``target[to] += source[row]``, which Numba would not unroll into vectors."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        places = []
        for kind, array, index in zip(
            (target, source), arguments[::2], arguments[1::2], strict=True
        ):
            data = context.make_array(kind)(context, builder, array).data
            first = builder.gep(data, [builder.mul(index, cgutils.intp_t(_LANES))])
            places.append(
                builder.bitcast(first, ir.VectorType(ir.FloatType(), _LANES).as_pointer())
            )
        total = builder.fadd(*(builder.load(place, align=4) for place in places))
        builder.store(total, places[0], align=4)
        return context.get_dummy_value()

    return types.none(target, types.intp, source, types.intp), emit


@bare_kernel
def _look_up(band: Bytes, tables: NDArray[np.float32], found: NDArray[np.float32]) -> None:
    for byte in range(len(band)):
        codes, table = band[byte], tables[byte]
        for sample in range(len(codes)):
            _add_row(found, sample, table, codes[sample])


@bare_kernel
def _tally(band: Bytes, tables: NDArray[np.float32], rows: NDArray[np.float32]) -> None:
    """Four tables at a time: most bytes are alike, and in one table would wait for each other."""
    for start in range(0, len(band), 4):
        for sample in range(band.shape[1]):
            for byte in range(start, start + 4):
                _add_row(tables[byte], band[byte, sample], rows, sample)
