"""Sixty-four calls to a word: what kernels need to make such words and to count their bits."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from dppflow.core.compiled import bare_subroutine, instruction

Bytes = NDArray[np.uint8]
Words = NDArray[np.uint64]

WORD = 64


def splat(builder: ir.IRBuilder, value: ir.Value, lanes: int) -> ir.Value:
    """A vector with the value in every lane."""
    index = ir.IntType(32)
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, value, index(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(index, lanes), None))


@instruction
def count_bits(_: Any, word: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), emit


@instruction
def lowest_bit(_: Any, word: Any) -> Any:
    """The place of the lowest bit that is set."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.uint64), emit


@instruction
def _equal_bytes(_: Any, values: Any, start: Any, value: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        data = context.make_array(values)(context, builder, arguments[0]).data
        vector = ir.VectorType(ir.IntType(8), WORD)
        place = builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())
        wanted = splat(builder, arguments[2], WORD)
        equal = builder.icmp_unsigned("==", builder.load(place, align=1), wanted)
        return builder.bitcast(equal, ir.IntType(WORD))

    if values.layout != "C" or values.dtype != types.uint8:
        return None
    return types.uint64(values, types.intp, types.uint8), emit


@bare_subroutine
def matches(values: Bytes, start: int, value: int) -> np.uint64:
    """Bit i says whether ``values[start + i]`` is the value."""
    if len(values) >= WORD:
        within = min(start, len(values) - WORD)
        return _equal_bytes(values, within, value) >> np.uint64(start - within)
    word = np.uint64(0)
    for i in range(start, len(values)):
        word |= np.uint64(values[i] == value) << np.uint64(i - start)
    return word
