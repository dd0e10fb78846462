"""The innermost loop of the 8-bit product, for each kind of processor.

One 32-bit lane holds four samples of one trait. A step multiplies them by the same four samples
of a marker, and adds to the lane. A few markers × a few vectors of traits stay in registers for
a tile of samples, and are then scaled and added to sums in single precision.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from dppflow.core.bits import splat
from dppflow.core.compiled import instruction, processor

TILE = 256  # samples: AVX2 adds 64 steps of two products of at most 2 × 127 in 16 bits
PANEL = 16  # traits that lie side by side
GROUP = 512  # traits whose sums are held at once
CHUNK = 96  # markers whose sums are held at once: a tile of them fits the first cache

_I8, _I16, _I32, _I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))


@dataclass(frozen=True)
class Instructions:
    feature: str  # as LLVM names it
    lanes: int  # in a register
    markers: int  # held in registers, each with ``panels`` of traits
    panels: int
    step: Callable[[ir.IRBuilder, ir.Value, ir.Value, ir.Value], ir.Value]
    finish: Callable[[ir.IRBuilder, ir.Value], ir.Value] = lambda _, total: total


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    signature = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _split(builder: ir.IRBuilder, vector: ir.Value, part: ir.IntType) -> ir.Value:
    return builder.bitcast(vector, ir.VectorType(part, vector.type.count * 32 // part.width))


def _vnni(builder: ir.IRBuilder, total: ir.Value, calls: ir.Value, digits: ir.Value) -> ir.Value:
    return _call(builder, "llvm.x86.avx512.vpdpbusd.512", total.type, total, calls, digits)


def _avx2(builder: ir.IRBuilder, total: ir.Value, calls: ir.Value, digits: ir.Value) -> ir.Value:
    halves = _split(builder, total, _I16)
    factors = (_split(builder, each, _I8) for each in (calls, digits))
    pairs = _call(builder, "llvm.x86.avx2.pmadd.ub.sw", halves.type, *factors)
    return builder.bitcast(builder.add(halves, pairs), total.type)


def _add_halves(builder: ir.IRBuilder, total: ir.Value) -> ir.Value:
    halves = _split(builder, total, _I16)
    return _call(builder, "llvm.x86.avx2.pmadd.wd", total.type, halves, halves.type(1))


def _sdot(builder: ir.IRBuilder, total: ir.Value, calls: ir.Value, digits: ir.Value) -> ir.Value:
    factors = (_split(builder, each, _I8) for each in (digits, calls))
    return _call(builder, "llvm.aarch64.neon.sdot.v4i32.v16i8", total.type, total, *factors)


KINDS = (
    Instructions("avx512vnni", 16, 12, 2, _vnni),
    Instructions("avx2", 8, 6, 1, _avx2, _add_halves),
    Instructions("dotprod", 4, 4, 1, _sdot),
)


_DOT_PRODUCT = """
declare i32 @llvm.vector.reduce.add.v16i32(<16 x i32>)
define i32 @dot(<16 x i8> %x, <16 x i8> %y) {
    %wide_x = sext <16 x i8> %x to <16 x i32>
    %wide_y = sext <16 x i8> %y to <16 x i32>
    %products = mul <16 x i32> %wide_x, %wide_y
    %sum = call i32 @llvm.vector.reduce.add.v16i32(<16 x i32> %products)
    ret i32 %sum
}
"""


def choose(triple: str, name: str, features: str) -> Instructions | None:
    """The quickest kind that a processor has.

    LLVM leaves Arm's dot product to be implied by the name, so we see whether it would use one.
    """
    present = features.split(",")
    if triple.startswith(("aarch64", "arm64")):
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_triple(triple).create_target_machine(name, features)
        code = machine.emit_assembly(binding.parse_assembly(_DOT_PRODUCT))
        present = ["+dotprod"] if "sdot" in code else []
    return next((kind for kind in KINDS if f"+{kind.feature}" in present), None)


CHOSEN = choose(binding.get_process_triple(), *processor())


def _at(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, stride: int) -> ir.Value:
    return builder.gep(pointer, [builder.mul(index, _I64(stride))])


def _typed(builder: ir.IRBuilder, pointer: ir.Value, offset: int, content: ir.Type) -> ir.Value:
    return builder.bitcast(builder.gep(pointer, [_I64(offset)]), content.as_pointer())


def _loop(builder: ir.IRBuilder, stop: ir.Value, stride: int) -> Any:
    return cgutils.for_range_slice(builder, _I64(0), stop, _I64(stride))


def _add_scaled(builder: ir.IRBuilder, place: ir.Value, whole: ir.Value, scale: ir.Value) -> None:
    part = builder.fmul(builder.sitofp(whole, scale.type), scale, flags=["contract"])
    added = builder.fadd(builder.load(place, align=4), part, flags=["contract"])
    builder.store(added, place, align=4)


def _unwrapped(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> list[Any]:
    """Arguments with a pointer in the place of each array, which must be contiguous."""
    return [
        context.make_array(kind)(context, builder, value).data
        if isinstance(kind, types.Array) and kind.layout == "C"
        else value
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def emit_tile(builder: ir.IRBuilder, kind: Instructions, arguments: Sequence[ir.Value]) -> None:
    """The code of ``add_tile``, its arrays being pointers."""
    sums, calls, digits, scales, markers, panels, steps = arguments
    integers, singles = (ir.VectorType(each, kind.lanes) for each in (_I32, ir.FloatType()))
    rows, columns = range(kind.markers), range(0, kind.panels * PANEL, kind.lanes)

    at, typed, loop = (partial(each, builder) for each in (_at, _typed, _loop))
    totals = {place: cgutils.alloca_once(builder, integers) for place in product(rows, columns)}
    with loop(panels, kind.panels) as (panel, _), loop(markers, kind.markers) as (marker, _):
        for total in totals.values():
            builder.store(integers(None), total)
        with loop(steps, 1) as (step, _):
            four_digits = at(at(digits, panel, TILE // 4 * PANEL), step, PANEL)
            four_calls = at(at(calls, marker, TILE), step, 4)
            offsets = [column // PANEL * (TILE // 4 * PANEL) + column % PANEL for column in columns]
            traits = [builder.load(typed(four_digits, each, integers), align=1) for each in offsets]
            for row in rows:
                four = builder.load(typed(four_calls, row * TILE, _I32), align=1)
                doses = splat(builder, four, kind.lanes)
                for column, vector in zip(columns, traits, strict=True):
                    total = totals[row, column]
                    builder.store(kind.step(builder, builder.load(total), doses, vector), total)
        corner = at(at(sums, marker, GROUP), panel, PANEL)
        for (row, column), total in totals.items():
            scale = builder.load(typed(at(scales, panel, PANEL), column, singles), align=4)
            whole = kind.finish(builder, builder.load(total))
            _add_scaled(builder, typed(corner, row * GROUP + column, singles), whole, scale)


@instruction
def add_tile(
    _: Any, sums: Any, calls: Any, digits: Any, scales: Any, markers: Any, panels: Any, steps: Any
) -> Any:
    """Add (calls · digits) × scales to sums, over the first 4 × ``steps`` samples of a tile.

    ``sums`` is CHUNK × GROUP, ``calls`` CHUNK × TILE, and ``digits`` panels × TILE / 4 × PANEL.
    The counts of markers and panels are rounded up to what the registers hold.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        assert CHOSEN is not None
        emit_tile(builder, CHOSEN, _unwrapped(context, builder, signature, arguments))
        return context.get_dummy_value()

    return types.none(sums, calls, digits, scales, *[types.int64] * 3), emit


@instruction
def add_samples(
    _: Any, sums: Any, samples: Any, digits: Any, scales: Any, dose: Any, count: Any, panels: Any
) -> Any:
    """Add to one marker's sums the first ``count`` of these samples of a tile, each at one dose."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        plain = _unwrapped(context, builder, signature, arguments)
        sums, samples, digits, scales, dose, count, panels = plain
        integers, singles = (ir.VectorType(each, PANEL) for each in (_I32, ir.FloatType()))
        at, typed, loop = (partial(each, builder) for each in (_at, _typed, _loop))
        total = cgutils.alloca_once(builder, integers)
        with loop(panels, 1) as (panel, _):
            builder.store(integers(None), total)
            with loop(count, 1) as (number, _):
                sample = builder.sext(builder.load(at(samples, number, 1)), _I64)
                four = at(
                    at(digits, panel, TILE // 4 * PANEL), builder.lshr(sample, _I64(2)), PANEL
                )
                above = builder.shl(builder.and_(builder.not_(sample), _I64(3)), _I64(3))  # bits
                shift = splat(builder, builder.trunc(above, _I32), PANEL)
                highest = builder.shl(builder.load(typed(four, 0, integers), align=4), shift)
                digit = builder.ashr(highest, integers(24))
                builder.store(builder.add(builder.load(total), digit), total)
            scale = builder.load(typed(at(scales, panel, PANEL), 0, singles), align=4)
            scale = builder.fmul(scale, splat(builder, dose, PANEL))
            _add_scaled(
                builder, typed(at(sums, panel, PANEL), 0, singles), builder.load(total), scale
            )
        return context.get_dummy_value()

    return types.none(sums, samples, digits, scales, types.float32, *[types.int64] * 2), emit


@instruction
def prefetch(_: Any, values: Any, index: Any) -> Any:
    """Ask for a byte's line to be brought to the second cache."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        pointer, index = _unwrapped(context, builder, signature, arguments)
        place = _at(builder, pointer, index, 1)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), place, _I32(0), _I32(2), _I32(1))
        return context.get_dummy_value()

    return types.none(values, types.int64), emit
