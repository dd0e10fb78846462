"""How kernels are compiled: without the GIL, and cached wherever a cache can be written."""

import functools
import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite.binding import get_host_cpu_name
from numba import njit
from numba.core import codegen, config
from numba.extending import intrinsic, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


@functools.cache
def processor() -> tuple[str, str]:
    """The name and features, as in "+avx2,-avx512f", of the processor that Numba compiles for."""
    name, features = (getattr(config, each) for each in ("CPU_NAME", "CPU_FEATURES"))
    if features is None:
        features = codegen.get_host_cpu_features()
    return get_host_cpu_name() if name is None else name, features


def kernel(function: Function) -> Function:
    """Compile on first use a function that Python calls."""
    return _compiled(function)


def bare_kernel(function: Function) -> Function:
    """A kernel that makes no array. It counts no references, so its slices cost nothing."""
    return _compiled(function, _nrt=False)


def _compiled(function: Function, **more: Any) -> Function:
    options: dict[str, Any] = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True} | more
    # Numba numbers a function's cache files without a lock, so unlike machines that compile at
    # once could get each other's code. The files are named after the function, as it is now.
    name = function.__qualname__
    function.__qualname__ = f"{name}-{zlib.crc32(repr(processor()).encode()):08x}"
    try:
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:  # Numba can write neither beside the source nor in the user's cache
        return cast(Function, njit(**options)(function))
    finally:
        function.__qualname__ = name


def subroutine(function: Function) -> Function:
    """Let kernels call a plain function.

    Numba watches only a kernel's own file, so clear ``__pycache__`` after editing one of these.
    """
    return cast(Function, register_jitable(**_OPTIONS)(function))


def instruction(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Let kernels call some LLVM code. They leave out the definition's first argument."""
    return intrinsic(definition)


def bare_subroutine(function: Function) -> Function:
    """A subroutine that makes no array, and is inlined."""
    return cast(Function, register_jitable(**_OPTIONS, _nrt=False, forceinline=True)(function))
