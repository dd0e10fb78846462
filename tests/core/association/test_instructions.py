"""Each kind of tile runs here: as it is if this processor can, or with its one step spelt out."""

import ctypes
from dataclasses import replace

import llvmlite.binding as llvm
import numpy as np
import pytest
from llvmlite import ir

from dppflow.core.association.instructions import (
    CHOSEN,
    CHUNK,
    GROUP,
    KINDS,
    PANEL,
    TILE,
    choose,
    emit_tile,
)
from dppflow.core.compiled import processor

I8, I32, I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
X86, ARM = "x86_64-linux-gnu", "aarch64-linux-gnu"
TARGETS = {
    "avx512vnni": (X86, "cascadelake", "vpdpbusd"),
    "avx2": (X86, "haswell", "vpmaddubsw"),
    "dotprod": (ARM, "neoverse-n1", "sdot"),
}
each_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.feature)


def compiled(kind, triple, name, features=""):
    module, singles = ir.Module(), ir.FloatType().as_pointer()
    arguments = [singles, I8.as_pointer(), I32.as_pointer(), singles, I64, I64, I64]
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), arguments), "tile")
    builder = ir.IRBuilder(function.append_basic_block())
    emit_tile(builder, kind, function.args)
    builder.ret_void()
    module.triple = triple
    parsed = llvm.parse_assembly(str(module))
    parsed.verify()
    return parsed, llvm.Target.from_triple(triple).create_target_machine(name, features)


def need_target(triple):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        llvm.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip(f"this LLVM cannot compile for {triple}")


def four_products(builder, total, calls, digits):
    for byte in range(4):
        up, down = total.type(24 - 8 * byte), total.type(24)
        factors = (builder.ashr(builder.shl(each, up), down) for each in (calls, digits))
        total = builder.add(total, builder.mul(*factors))
    return total


@each_kind
def test_a_tile_is_numpys_product_even_at_the_largest_doses_and_digits(kind):
    if kind is not CHOSEN and f"+{kind.feature}" not in processor()[1].split(","):
        kind = replace(kind, step=four_products, finish=lambda _, total: total)
    rng = np.random.default_rng(0)
    calls, digits = rng.integers(3, size=(CHUNK, TILE)), rng.integers(-127, 128, (TILE, 4 * PANEL))
    calls[0], digits[:, 0], digits[:, 1] = 2, 127, -127
    scales = (2.0 ** rng.integers(-3, 3, 4 * PANEL)).astype("f4")
    packed = digits.reshape(TILE // 4, 4, 4, PANEL).transpose(2, 0, 3, 1).astype("i1", order="C")
    arrays = np.ones((CHUNK, GROUP), "f4"), calls.astype("u1"), packed, scales
    with llvm.create_mcjit_compiler(
        *compiled(kind, llvm.get_process_triple(), *processor())
    ) as jit:
        jit.finalize_object()
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 3)
        tile = signature(jit.get_function_address("tile"))
        tile(*[each.ctypes.data for each in arrays], CHUNK, 4, TILE // 4)
    np.testing.assert_array_equal(arrays[0][:, : 4 * PANEL], 1 + calls @ digits * scales)
    assert (arrays[0][:, 4 * PANEL :] == 1).all()


@each_kind
def test_each_kind_compiles_to_its_own_instruction(kind):
    triple, name, instruction = TARGETS[kind.feature]
    need_target(triple)
    module, machine = compiled(kind, triple, name)
    registers = kind.markers * kind.panels * PANEL // kind.lanes
    assert machine.emit_assembly(module).count(instruction) >= registers


@pytest.mark.parametrize(
    ("triple", "name", "features", "expected"),
    [
        (X86, "znver4", "+avx2,+avx512vnni", "avx512vnni"),
        (X86, "skylake-avx512", "+avx2,+avx512f,-avx512vnni", "avx2"),
        (X86, "generic", "", None),
        (ARM, "neoverse-n1", "+neon,-sve", "dotprod"),
        ("arm64-apple-darwin", "apple-m1", "", "dotprod"),
        (ARM, "cortex-a72", "+neon", None),
    ],
)
def test_the_choice_follows_the_processor(triple, name, features, expected):
    need_target(triple)
    assert getattr(choose(triple, name, features), "feature", None) == expected
