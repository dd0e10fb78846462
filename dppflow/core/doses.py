"""A stored block as whole doses, a byte each, with each marker's calls side by side."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from dppflow.core.arrays import Indices
from dppflow.core.bits import WORD, Bytes, count_bits, matches
from dppflow.core.compiled import bare_kernel, instruction

_NO_CALL = 3  # the code that we give, where the block has none that fits a byte
_SIDE = 16  # bytes in a vector, on every processor


class Doses(NamedTuple):
    calls: Bytes  # markers × samples
    missing: int


def as_doses(block: NDArray[Any], missing: int | None) -> Doses | None:
    """The calls of a block of samples × markers; None unless each is 0, 1, 2 or missing."""
    if missing is not None and 0 <= missing <= 2:
        return None
    by_marker = abs(block.strides[0]) <= abs(block.strides[1])
    stored = block.T if by_marker else block
    if block.dtype.itemsize == 1 and (missing is None or _holds(block.dtype, missing)):
        calls = np.ascontiguousarray(stored).view(np.uint8)
        code = _NO_CALL if missing is None else missing % 256
        whole = _only_doses(calls.ravel(), 0 if missing is None else code)
    else:
        plain = block.dtype.isnative and block.dtype.char not in "eg"
        values = np.ascontiguousarray(stored, None if plain else np.float64)
        calls, code = np.empty(stored.shape, np.uint8), _NO_CALL
        absent = np.float32(np.nan) if missing is None else missing
        whole = _narrow(values.ravel(), absent, calls.ravel())
    if not whole:
        return None
    calls = (calls if by_marker else transposed(calls)).view()
    calls.flags.writeable = False  # as some blocks are, so that kernels are compiled only once
    return Doses(calls, code)


def count_doses(doses: Doses) -> Indices:
    """Markers × 3: how many samples have each of 0, 1 and 2."""
    counts = np.zeros((len(doses.calls), 3), np.intp)
    _count(doses.calls, counts)
    return counts


@bare_kernel
def _count(calls: Bytes, counts: Indices) -> None:
    for marker in range(len(calls)):
        row, zeros, ones, twos = calls[marker], 0, 0, 0
        for start in range(0, len(row), WORD):
            zeros += count_bits(matches(row, start, 0))
            ones += count_bits(matches(row, start, 1))
            twos += count_bits(matches(row, start, 2))
        counts[marker, 0], counts[marker, 1], counts[marker, 2] = zeros, ones, twos


def _holds(dtype: np.dtype, code: int) -> bool:
    return dtype.kind != "b" and np.iinfo(dtype).min <= code <= np.iinfo(dtype).max


@bare_kernel
def _only_doses(calls: Bytes, missing: int) -> bool:
    code, largest = np.uint8(missing), np.uint8(0)
    for i in range(len(calls)):
        largest = max(largest, np.uint8(0) if calls[i] == code else calls[i])
    return bool(largest <= 2)


@bare_kernel
def _narrow(values: NDArray[Any], missing: Any, calls: Bytes) -> bool:
    zero, one, two = values.dtype.type(0), values.dtype.type(1), values.dtype.type(2)
    for start in range(0, len(values), 4096):
        source, target, others = values[start : start + 4096], calls[start:], np.int32(0)
        for i in range(len(source)):
            value = source[i]
            absent = (value != value) | (value == missing)
            odd, large = absent | (value == one), absent | (value == two)
            target[i] = np.uint8(odd) | np.uint8(large) << 1
            others = np.int32(others | np.int32(not (odd | large | (value == zero))))
        if others:
            return False
    return True


@instruction
def _turn_square(_: Any, source: Any, target: Any, row: Any, column: Any) -> Any:
    """Transpose 16 × 16 bytes. Four perfect shuffles of the rows do it."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        vector = ir.VectorType(ir.IntType(8), _SIDE)

        def lines(which: int, down: ir.Value, across: ir.Value) -> Iterator[ir.Value]:
            kind = signature.args[which]
            array = context.make_array(kind)(context, builder, arguments[which])
            for i in range(_SIDE):
                index = [builder.add(down, down.type(i)), across]
                place = cgutils.get_item_pointer(context, builder, kind, array, index)
                yield builder.bitcast(place, vector.as_pointer())

        half, indices = _SIDE // 2, ir.VectorType(ir.IntType(32), _SIDE)
        orders = [indices([at + i // 2 + i % 2 * _SIDE for i in range(_SIDE)]) for at in (0, half)]
        rows = [builder.load(place, align=1) for place in lines(0, *arguments[2:])]
        for _ in range(4):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(*pair, order) for pair in pairs for order in orders]
        for line, place in zip(rows, lines(1, arguments[3], arguments[2]), strict=True):
            builder.store(line, place, align=1)
        return context.get_dummy_value()

    return types.none(source, target, types.intp, types.intp), emit


@bare_kernel
def _transpose(calls: Bytes, turned: Bytes) -> None:
    n, count = calls.shape
    for band in range(0, n, 4 * _SIDE):
        for marker in range(0, count, _SIDE):
            for sample in range(band, min(band + 4 * _SIDE, n), _SIDE):
                _turn_square(calls, turned, min(sample, n - _SIDE), min(marker, count - _SIDE))


def transposed(calls: Bytes) -> Bytes:
    """A contiguous transpose of contiguous bytes, about ten times as quickly as NumPy makes it."""
    if min(calls.shape) < _SIDE:
        return calls.T.copy()
    turned = np.empty(calls.shape[::-1], np.uint8)
    _transpose(calls, turned)
    return turned
