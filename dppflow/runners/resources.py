"""The memory and the BLAS threads of this process."""

import functools
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

IN_TASK = ContextVar("in_task", default=False)

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_USABLE = 0.9  # Dask restarts a worker at 0.95 of its limit
_LIBRARIES = 300e6  # bytes that Python, NumPy, pandas, Numba, Zarr and Dask take in a worker


def size_text(size: float) -> str:
    """A number of bytes, for a message."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def usable(limit: float) -> float:
    """The bytes that tasks can share in a process with this limit."""
    return max(_USABLE * limit - _LIBRARIES, 0.0)


def limit_for(size: float) -> float:
    """The limit of a process whose tasks need ``size`` bytes."""
    return (size + _LIBRARIES) / _USABLE


@functools.cache
def machine_memory() -> float:
    """The bytes of this machine, or of the container if that has fewer."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


@functools.lru_cache(maxsize=1)
def _blas(n_modules: int) -> Any:
    """Finding the libraries takes milliseconds, and only an import can add one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int | None:
    """How many threads BLAS may use now, if that can be told."""
    return min((each["num_threads"] for each in _blas(len(sys.modules)).info()), default=None)


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS. Some builds keep the limit for each thread, and others one for the process."""
    blas = _blas(len(sys.modules))
    limited = all(each["num_threads"] == 1 for each in blas.info())
    return nullcontext() if limited else blas.limit(limits=1)


@contextmanager
def parallel_task() -> Iterator[None]:
    """Mark this thread as one of many: it should start no threads of its own."""
    token = IN_TASK.set(True)
    try:
        with one_blas_thread():
            yield
    finally:
        IN_TASK.reset(token)
