"""Candidates for relatives: for each sample, the earlier ones with most of its rarest alleles.

A relative has each of these alleles by descent with a chance equal to the relationship, whether one
haplotype is shared or two, and a stranger only at the allele's small frequency. The counts are
kept as planes of bits, 512 samples at a time, so all pairs are seen at about a cycle each.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from dppflow.core.arrays import Indices, Mask
from dppflow.core.bits import WORD, Bytes, Words, lowest_bit, matches
from dppflow.core.compiled import bare_kernel, instruction
from dppflow.core.doses import transposed
from dppflow.core.mixed.packed import Genotypes, dots

# The least relationships that count as these (Manichaikul and others 2010).
SECOND_DEGREE, THIRD_DEGREE = 2**-2.5, 2**-3.5
# At a carrier frequency of 0.2, a half-sibling's count is 8 standard deviations above a stranger's.
ALLELES = 240
CANDIDATES = 16  # for each sample
_PLANES = 8  # bits of a count
_WORDS = 8  # of a marker in a tile: one cache line
_TILE = _WORDS * WORD


def carriers_by_tile(codes: Bytes) -> Words:
    """Tiles × markers × words. A last marker, which nobody carries, fills short lists."""
    shape = -(-len(codes) // _TILE), 4 * codes.shape[1] + 1, _WORDS
    room = np.zeros(np.prod(shape) + _WORDS, np.uint64)
    tiles = room[-room.ctypes.data % 64 // 8 :][: np.prod(shape)].reshape(shape)
    for number, tile in enumerate(tiles):
        _mark_carriers(transposed(codes[number * _TILE :][:_TILE]), tile, np.zeros(_TILE, np.uint8))
    return tiles


@bare_kernel
def _mark_carriers(fours: Bytes, tile: Words, room: Bytes) -> None:
    for marker in range(4 * len(fours)):
        source, bit = fours[marker // 4], np.uint8(1 << marker % 4 * 2)
        for i in range(len(source)):
            room[i] = source[i] & bit
        for word in range(_WORDS):
            tile[marker, word] = matches(room, word * WORD, bit)  # type: ignore[arg-type]


def candidates(
    codes: Bytes, tiles: Words, samples: slice, ranking: Indices
) -> tuple[Indices, Indices]:
    """Pairs of one of these samples and an earlier one.

    ``ranking`` starts with the rarest markers. They must be rare in every ancestry, or strangers of
    another would have more of them than a sibling has.
    """
    own = np.arange(len(codes))[samples]
    alleles = np.full((len(own), ALLELES), tiles.shape[1] - 1, np.uint16)
    _list_alleles(np.array(codes[samples]), ranking.astype(np.uint32), alleles)
    best = np.zeros((len(own), CANDIDATES), np.int64)
    _keep_best(tiles, alleles, own[0], best, np.empty((_PLANES + 1, _WORDS), np.uint64))
    return np.broadcast_to(own[:, None], best.shape)[best > 0], best[best > 0] & 0xFFFFFFFF


def unrelated(codes: Bytes) -> Mask:
    """The samples with no earlier relative of the second degree, and at least half of all.

    KING's estimate, 1 − Σ (x − y)² / heterozygotes of both, needs no knowledge of ancestry.
    """
    each, G = np.arange(len(codes)), Genotypes(codes)
    ranking = G.transposed_times(np.ones((len(codes), 1)))[:, 0].argsort(kind="stable")
    later, earlier = candidates(codes, carriers_by_tile(codes), slice(None), ranking)
    squares = dots(codes, each, each)
    heterozygotes = 2 * G.times(np.ones((G.shape[1], 1)))[:, 0] - squares
    distances = squares[later] + squares[earlier] - 2 * dots(codes, later, earlier)
    closest = np.zeros(len(codes))
    both = np.maximum(heterozygotes[later] + heterozygotes[earlier], 1)
    np.maximum.at(closest, later, 1 - distances / both)
    return closest <= max(SECOND_DEGREE, np.median(closest))


@bare_kernel
def _list_alleles(codes: Bytes, ranking: NDArray[np.uint32], alleles: NDArray[np.uint16]) -> None:
    for sample in range(len(codes)):
        row, own, count, nobody = codes[sample], alleles[sample], 0, alleles[sample, 0]
        for marker in ranking:
            own[count] = marker
            count += row[marker >> 2] >> (marker & 3) * 2 & 1
            if count == ALLELES:
                break
        else:
            own[count] = nobody


@bare_kernel
def _keep_best(
    tiles: Words, alleles: NDArray[np.uint16], first: int, best: NDArray[np.int64], planes: Words
) -> None:
    """Each row of ``best`` holds count × 2³² + sample, in rising order."""
    for number in range(-(-(first + len(best)) // _TILE)):
        tile, start = tiles[number], number * _TILE
        for row in range(max(start - first, 0), len(best)):
            kept = best[row]
            _count(tile, alleles[row], planes, kept[0] >> 32)
            for word in range(_WORDS):
                above = planes[_PLANES, word]
                while above:
                    bit, above = lowest_bit(above), above & (above - np.uint64(1))
                    entry, place = start + word * WORD + bit, 0
                    if entry >= first + row:
                        break
                    for plane in range(_PLANES):
                        entry |= (np.int64(planes[plane, word]) >> bit & 1) << 32 + plane
                    if entry > kept[0]:
                        while place + 1 < CANDIDATES and kept[place + 1] < entry:
                            kept[place], place = kept[place + 1], place + 1
                        kept[place] = entry


@instruction
def _count(_: Any, tile: Any, alleles: Any, planes: Any, bar: Any) -> Any:
    """Put in ``planes`` the bits of each sample's count, and last whether that exceeds ``bar``.

    Carry-save adders (Harley and Seal) take sixteen rows at a time, at five operations a row.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        vector, index = ir.VectorType(ir.IntType(WORD), _WORDS), ir.IntType(64)
        rows, markers, found = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip((tile, alleles, planes), arguments, strict=False)
        )
        rows, found = (builder.bitcast(each, vector.as_pointer()) for each in (rows, found))
        bits = [cgutils.alloca_once(builder, vector) for _ in range(_PLANES)]

        def add(plane: int, *terms: ir.Value) -> ir.Value:
            """Add one or two terms to a plane, and return the carry."""
            total, carry = builder.load(bits[plane]), vector(None)
            for term in terms:
                total, carry = (
                    builder.xor(total, term),
                    builder.or_(carry, builder.and_(total, term)),
                )
            builder.store(total, bits[plane])
            return carry

        def carry_into(plane: int, places: Iterator[ir.Value]) -> ir.Value:
            if plane:
                return add(plane - 1, *(carry_into(plane - 1, places) for _ in range(2)))
            marker = builder.zext(builder.load(builder.gep(markers, [next(places)])), index)
            return builder.load(builder.gep(rows, [marker]), align=8)

        for each in bits:
            builder.store(vector(None), each)
        with cgutils.for_range_slice(builder, index(0), index(ALLELES), index(16)) as (start, _):
            carry = carry_into(4, (builder.add(start, index(i)) for i in range(16)))
            for plane in range(4, _PLANES):
                carry = add(plane, carry)
        above = vector(None)
        for plane, each in enumerate(bits):
            value = builder.load(each)
            builder.store(value, builder.gep(found, [index(plane)]), align=8)
            is_set = builder.trunc(builder.lshr(arguments[3], index(plane)), ir.IntType(1))
            above = builder.select(is_set, builder.and_(value, above), builder.or_(value, above))
        builder.store(above, builder.gep(found, [index(_PLANES)]), align=8)
        return context.get_dummy_value()

    return types.none(tile, alleles, planes, types.int64), emit
