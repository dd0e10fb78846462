"""Doses times traits that are written in 8-bit digits, with a scale for each tile of samples.

Three digits are as exact as single precision. One is enough to screen. It is rounded up or down
at random, by a generator that does not see the data, so the errors eᵢ are independent, have mean
zero, and lie in a range of one scale sᵢ. By Hoeffding's inequality, for centred doses x,

    P(Σ xᵢ eᵢ ≥ t) ≤ exp(−2 t² / Σ xᵢ² sᵢ²),  and  Σ xᵢ² sᵢ² ≤ √(Σ q²) √(Σ s⁴)

over tiles, q being a tile's Σ x². The screen's margin is the t at which this is ``RISK``, about
0.1 in z at any n. A bound for the worst case would grow as √n, to 2.5 at 50,000 samples.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices
from dppflow.core.association.instructions import (
    CHUNK,
    GROUP,
    PANEL,
    TILE,
    add_samples,
    add_tile,
    prefetch,
)
from dppflow.core.bits import WORD, Bytes, count_bits, lowest_bit, matches
from dppflow.core.compiled import bare_kernel, bare_subroutine
from dppflow.core.doses import Doses

Singles = NDArray[np.float32]

RISK = 1e-20  # of losing a given pair that reaches its limit
EXACT = 3  # digits
_DEVIATIONS = math.sqrt(-math.log(RISK) / 2)
_CARRY = 64  # tiles that are added up apart, so that the sums' rounding does not grow with n
_LARGEST = 127


class Digits(NamedTuple):
    """A column for each digit of each trait."""

    values: NDArray[np.int32]  # tiles × panels × TILE / 4 × PANEL, each four samples' digits
    scales: Singles  # tiles × columns
    totals: Singles  # over the samples
    coarseness: Singles  # (Σ s⁴)^¼
    norms: Singles  # at least the root of the sum of squares
    width: int  # the columns, without their padding


class _Room(NamedTuple):
    """What the kernels work in."""

    sums: Singles
    carried: Singles
    tile: Bytes
    samples: NDArray[np.int32]

    @classmethod
    def make(cls) -> "_Room":
        sums, carried = _aligned((2, CHUNK, GROUP), np.float32)
        return cls(sums, carried, np.zeros((CHUNK, TILE), np.uint8), np.empty(TILE, np.int32))


def _aligned(shape: tuple[int, ...], dtype: type) -> NDArray[Any]:
    """Zeros, four bytes each. A vector that straddles two cache lines is slow to load."""
    room: NDArray[Any] = np.zeros(math.prod(shape) + 16, dtype)
    return room[-room.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)


def write_digits(rows: Singles, places: int) -> Digits:
    """Traits × samples in ``places`` digits each."""
    count, tiles = len(rows) * places, -(-rows.shape[1] // TILE)
    panels = -(-count // (2 * PANEL)) * 2
    values = _aligned((tiles, panels, TILE // 4, PANEL), np.int32)
    scales = np.zeros((tiles, panels * PANEL), np.float32)
    totals, squares = np.zeros((2, panels * PANEL))
    room = np.empty(TILE), np.full(TILE, 0.5), np.empty(TILE, np.int8)
    _round(rows, places, values, scales, totals, squares, *room)
    coarseness = np.sum(np.square(np.square(scales, dtype=np.float64)), axis=0) ** 0.25
    sums = (each.astype(np.float32) for each in (totals, coarseness, np.sqrt(squares)))
    return Digits(values, scales, next(sums), next(sums), next(sums), count)


@bare_subroutine
def _uniform(counter: int) -> float:
    """SplitMix64's output at a counter, in [0, 1)."""
    word = np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int32(word >> np.uint64(33))) * 2.0**-31


@bare_kernel
def _round(
    rows: Singles,
    places: int,
    fours: NDArray[np.int32],
    scales: Singles,
    totals: Floats,
    squares: Floats,
    left: Floats,
    offsets: Floats,
    digits: NDArray[np.int8],
) -> None:
    words = digits.view(np.int32)
    for tile in range(len(scales)):
        if places == 1:  # traits may share these, as the bound is for one pair at a time
            for i in range(TILE):
                offsets[i] = _uniform(tile * TILE + i)
        for trait in range(len(rows)):
            part, largest = rows[trait, tile * TILE : (tile + 1) * TILE], np.int32(0)
            patterns = part.view(np.int32)  # which are ordered as the sizes are
            for i in range(len(part)):
                left[i], largest = part[i], max(largest, np.int32(patterns[i] & 0x7FFFFFFF))
            bound = float(np.int32(largest).view(np.float32))
            for column in range(trait * places, (trait + 1) * places):
                scales[tile, column] = max(bound / (_LARGEST - 0.001), 1e-37) * (bound != 0)
                scale, total, square = float(scales[tile, column]), 0.0, 0.0
                inverse = 1 / scale if 0 < scale < np.inf else 0.0
                for i in range(len(part)):
                    digit = np.floor(left[i] * inverse + offsets[i])
                    digits[i], left[i] = np.int32(digit), left[i] - digit * scale
                    total, square = total + digit, square + (abs(digit) + 1) ** 2
                for i in range(len(part), TILE):
                    digits[i] = 0
                for i in range(len(words)):
                    fours[tile, column // PANEL, i, column % PANEL] = words[i]
                totals[column] += total * scale
                squares[column] += square * scale**2
                bound = scale / 2


@bare_subroutine
def _minor(mean: float) -> float:
    """The rarer allele is the one counted, lest a small product be the difference of large ones."""
    return 2 - mean if mean > 1 else mean


@bare_subroutine
def _copy_calls(source: Bytes, flip: bool, target: Bytes) -> bool:
    """Copy doses of the rarer allele, with zero where a call is missing. Say whether any is."""
    largest = np.uint8(0)
    for i in range(len(source)):
        dose = np.uint8(2 - source[i]) if flip else source[i]
        target[i], largest = np.uint8(0) if source[i] > 2 else dose, max(largest, source[i])
    return bool(largest > 2)


@bare_subroutine
def _list_matches(values: Bytes, value: int, places: NDArray[Any]) -> int:
    """Write down where the value is, and return how often."""
    count = 0
    for start in range(0, len(values), WORD):
        word = matches(values, start, value)
        while word:
            places[count], count = start + lowest_bit(word), count + 1
            word &= word - np.uint64(1)
    return count


@bare_kernel
def _accumulate(
    calls: Bytes, missing: int, mean: Floats, digits: Digits, first: int, room: _Room
) -> None:
    """Put in ``room.sums`` a chunk of centred markers times the group of columns from ``first``."""
    (count, n), (sums, carried, tile, samples) = calls.shape, room
    panels = -(-min(GROUP, digits.width - first) // PANEL)
    width, tiles, totals = panels * PANEL, len(digits.scales), digits.totals[first:]
    for marker in range(count):
        centre = np.float32(_minor(mean[marker]))
        for j in range(width):
            sums[marker, j] = -centre * totals[j]
    for number in range(tiles):
        start, stop = number * TILE, min((number + 1) * TILE, n)
        values, scales = digits.values[number, first // PANEL :], digits.scales[number, first:]
        gaps = False
        for marker in range(count):
            for ahead in range(stop, min(stop + TILE, n), 64):  # too many rows for the hardware
                prefetch(calls[marker], ahead)
            gaps |= _copy_calls(calls[marker, start:stop], mean[marker] > 1, tile[marker])
        add_tile(sums, tile, values, scales, count, panels, -(-(stop - start) // 4))
        for marker in range(count if gaps else 0):
            absent = _list_matches(calls[marker, start:stop], missing, samples)
            if absent > 0:
                centre = np.float32(_minor(mean[marker]))
                add_samples(sums[marker], samples, values, scales, centre, absent, panels)
        if number % _CARRY == _CARRY - 1:
            _move(sums[:count], carried, width)
    if tiles >= _CARRY:
        _move(carried[:count], sums, width)


@bare_subroutine
def _move(source: Singles, target: Singles, width: int) -> None:
    for row in range(len(source)):
        for j in range(width):
            target[row, j], source[row, j] = target[row, j] + source[row, j], 0


def multiply(doses: Doses, mean: Floats, digits: Digits) -> Singles:
    """Markers × traits, from ``EXACT`` digits."""
    found, room = np.empty((len(mean), digits.width), np.float32), _Room.make()
    _multiply(*doses, mean, digits, room, found)
    return found[:, ::EXACT] + (found[:, 1::EXACT] + found[:, 2::EXACT])


@bare_kernel
def _multiply(
    calls: Bytes, missing: int, mean: Floats, digits: Digits, room: _Room, found: Singles
) -> None:
    for start in range(0, len(calls), CHUNK):
        stop = min(start + CHUNK, len(calls))
        for first in range(0, digits.width, GROUP):
            _accumulate(calls[start:stop], missing, mean[start:stop], digits, first, room)
            for marker in range(start, stop):
                sign, target = np.float32(-1 if mean[marker] > 1 else 1), found[marker, first:]
                for j in range(min(GROUP, len(target))):
                    target[j] = sign * room.sums[marker - start, j]


def screen(doses: Doses, mean: Floats, digits: Digits, limits: Floats, levels: Indices) -> Indices:
    """The pairs, as trait × markers + marker, that may reach ``limits[marker, levels[trait]]``."""
    n, (squares, fourths) = doses.calls.shape[1], np.zeros((2, len(mean)))
    _sum_squares(doses.calls, mean, squares, fourths)
    # Single precision errs too, in the sums here and in the product that decides.
    roundings = 2 * _CARRY + n / (TILE * _CARRY) + TILE + 16
    norms = np.sqrt(squares) + 2 * np.abs(np.minimum(mean, 2 - mean)) * math.sqrt(n)
    bars, room = np.array(limits, np.float32, order="C"), _Room.make()
    rounding, precision = _DEVIATIONS * fourths**0.25, roundings * 2.0**-24 * norms
    margins = np.array([rounding, precision, np.fmin.reduce(bars, axis=1)], np.float32)
    pairs, passed = np.empty(8 * CHUNK * GROUP, np.intp), np.zeros(GROUP, np.uint8)
    found, done = [], 0
    while done < -(-len(mean) // CHUNK) * -(-digits.width // GROUP):
        done, count = _screen(
            *doses, mean, digits, bars, levels, margins, room, passed, pairs, done
        )
        found.append(pairs[:count].copy())
    return np.concatenate(found)


@bare_kernel
def _sum_squares(calls: Bytes, mean: Floats, squares: Floats, fourths: Floats) -> None:
    """Each marker's Σ q and Σ q² over tiles."""
    for marker in range(len(calls)):
        row, centre = calls[marker], mean[marker]
        for start in range(0, len(row), TILE):
            zeros = ones = twos = 0
            for at in range(start, min(start + TILE, len(row)), WORD):
                zeros += count_bits(matches(row, at, 0))
                ones += count_bits(matches(row, at, 1))
                twos += count_bits(matches(row, at, 2))
            square = zeros * centre**2 + ones * (1 - centre) ** 2 + twos * (2 - centre) ** 2
            squares[marker] += square
            fourths[marker] += square**2


@bare_kernel
def _screen(
    calls: Bytes,
    missing: int,
    mean: Floats,
    digits: Digits,
    limits: Singles,
    levels: Indices,
    margins: Singles,
    room: _Room,
    passed: Bytes,
    pairs: Indices,
    done: int,
) -> tuple[int, int]:
    """Go on through chunks × groups while ``pairs`` has room. Return the counts of both."""
    count, groups = 0, -(-digits.width // GROUP)
    while done // groups * CHUNK < len(calls) and count + CHUNK * GROUP <= len(pairs):
        start, first, done = done // groups * CHUNK, done % groups * GROUP, done + 1
        stop, width = min(start + CHUNK, len(calls)), min(GROUP, digits.width - first)
        _accumulate(calls[start:stop], missing, mean[start:stop], digits, first, room)
        coarseness, norms, level = digits.coarseness[first:], digits.norms[first:], levels[first:]
        for marker in range(start, stop):
            sums, rounding, precision = (
                room.sums[marker - start],
                margins[0, marker],
                margins[1, marker],
            )
            lowest = margins[2, marker]  # of its limits, as looking up each trait's is slow
            for j in range(width):
                passed[j] = abs(sums[j]) + rounding * coarseness[j] + precision * norms[j] >= lowest
            for at in range(count, count + _list_matches(passed[:width], 1, pairs[count:])):
                j = pairs[at]
                most = abs(sums[j]) + rounding * coarseness[j] + precision * norms[j]
                pairs[count] = (first + j) * len(calls) + marker
                count += most >= limits[marker, level[j]]
    return done, count
