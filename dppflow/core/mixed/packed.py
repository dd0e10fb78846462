"""Genotypes at two bits a call, and their products with a few columns.

Each byte holds four markers of one sample. The doses 0, 1 and 2 are 00, 01 and 11, so a dose is a
count of bits, and the low bit marks a carrier of the counted allele, which is the rarer.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices
from dppflow.core.bits import Bytes, Words, count_bits
from dppflow.core.compiled import bare_kernel
from dppflow.core.doses import transposed

WIDTH = 24  # the most columns in a product
_BAND = 4096  # samples whose rows of a product stay in the cache
_FIELDS = np.arange(256)[:, None] >> [0, 2, 4, 6] & 3
_DOSES = np.bitwise_count(_FIELDS).astype(np.float32)  # of each byte


def pack(doses: Bytes) -> Bytes:
    """Markers × samples of 0, 1 and 2, with four samples to a byte, for ``by_sample``."""
    fours = np.pad(doses, ((0, 0), (0, -doses.shape[1] % 4))).view("<u4")
    fours |= fours >> 1 & 0x01010101
    return (fours * np.uint32(0x01041040) >> 24).astype(np.uint8)  # gathers the four fields


def by_sample(rows: list[Bytes], n: int) -> Bytes:
    """Packed markers as samples × bytes. Markers of zeros make the rows whole words."""
    spread = _FIELDS.astype(np.uint8).view("<u4").ravel()
    codes = np.zeros((n, -(-len(rows) // 32) * 8), np.uint8)
    for start in range(0, len(rows), 256):
        some = rows[start : start + 256]
        fours = np.zeros((-(-len(some) // 4), len(rows[0])), "<u4")
        for at, row in enumerate(some):
            fours[at // 4] |= (spread << at % 4 * 2).take(row)
        codes[:, start // 4 :][:, : len(fours)] = transposed(fours.view(np.uint8))[:n]
    return codes


def unpack(codes: Bytes) -> NDArray[np.float32]:
    """Samples × markers."""
    return _DOSES.take(codes, axis=0).reshape(len(codes), -1)


class Genotypes:
    """G, samples × markers. A product looks up each byte among its 256 possible sums."""

    def __init__(self, codes: Bytes) -> None:
        bands = (codes[start : start + _BAND] for start in range(0, len(codes), _BAND))
        self._bands = [transposed(np.ascontiguousarray(band)) for band in bands]
        self.shape = len(codes), 4 * codes.shape[1]

    def times(self, V: Floats) -> Floats:
        """G V."""
        found, fours = (
            np.zeros((self.shape[0], WIDTH), np.float32),
            _widened(V).reshape(-1, 4, WIDTH),
        )
        for start in range(0, len(fours), 64):
            tables = _DOSES @ fours[start : start + 64]
            for number, band in enumerate(self._bands):
                _look_up(band[start : start + 64], tables, found[number * _BAND :])
        return found[:, : V.shape[1]].astype(float)

    def transposed_times(self, T: Floats) -> Floats:
        """Gᵀ T."""
        found, rows = np.empty((self.shape[1] // 4, 4, WIDTH)), _widened(T)
        for start in range(0, len(found), 64):
            tables = np.zeros((len(found[start : start + 64]), 256, WIDTH), np.float32)
            for number, band in enumerate(self._bands):
                _tally(band[start : start + 64], tables, rows[number * _BAND :])
            found[start : start + 64] = _DOSES.T @ tables
        return found.reshape(-1, WIDTH)[:, : T.shape[1]]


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


def _widened(M: Floats) -> NDArray[np.float32]:
    wide = np.zeros((len(M), WIDTH), np.float32)
    wide[:, : M.shape[1]] = M
    return wide


@intrinsic
def _add_row(_: Any, target: Any, to: Any, source: Any, row: Any) -> Any:
    """``target[to] += source[row]``, which Numba would not unroll into vectors."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        places = []
        for kind, array, index in zip(
            (target, source), arguments[::2], arguments[1::2], strict=True
        ):
            data = context.make_array(kind)(context, builder, array).data
            first = builder.gep(data, [builder.mul(index, cgutils.intp_t(WIDTH))])
            places.append(builder.bitcast(first, ir.VectorType(ir.FloatType(), WIDTH).as_pointer()))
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
    for byte in range(len(band)):
        codes, table = band[byte], tables[byte]
        for sample in range(len(codes)):
            _add_row(table, codes[sample], rows, sample)
