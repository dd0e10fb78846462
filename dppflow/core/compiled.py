"""How kernels are compiled: without the GIL, and cached wherever a cache can be written."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile on first use a function that Python calls."""
    options: dict[str, Any] = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True}
    try:
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:  # Numba can write neither beside the source nor in the user's cache
        return cast(Function, njit(**options)(function))


def subroutine(function: Function) -> Function:
    """Let kernels call a plain function.

    Numba watches only a kernel's own file, so clear ``__pycache__`` after editing one of these.
    """
    return cast(Function, register_jitable(**_OPTIONS)(function))
