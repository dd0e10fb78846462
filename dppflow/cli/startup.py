"""Savings for a process that runs one command. A small job is mostly imports and the exit."""

import atexit
import gc
import os
import sys
import threading
import time
from importlib import import_module
from types import ModuleType
from typing import Any

_IMPORTING = 5.0  # CPU seconds, by which the libraries are usually loaded


def hasten() -> None:
    """Only the program that owns the process may call this."""
    # Imports make many objects and little garbage, and at the exit all memory goes anyway.
    gc.disable()
    threading.Thread(target=_collect_later, daemon=True).start()
    atexit.register(gc.freeze)
    # OpenBLAS's idle threads spin for 2²⁸ cycles after each call, on cores that tasks need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    defer("scipy.stats")  # scikit-learn imports it, in a fifth of a small fit's time, for nothing


def _collect_later() -> None:
    while time.process_time() < _IMPORTING:
        time.sleep(0.5)
    gc.enable()


def forgo_dask() -> None:
    """Let a process that has needed no Dask so far end as if it were not installed.

    Up to 2026.9, xarray imports it, in a seventh of a small fit's time, only to ask whether an
    array is Dask's. Later releases take the mark for the package itself, and an xarray that is
    loaded already has seen that Dask is there.
    """
    from importlib.metadata import version

    release = tuple(map(int, version("xarray").split(".")[:2]))
    if release <= (2026, 9) and "xarray" not in sys.modules:
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]


def defer(name: str) -> None:
    """Let ``import name`` load nothing until one of the module's own names is used."""

    class Deferred(ModuleType):
        def __getattr__(self, attribute: str) -> Any:
            if attribute == "__file__":  # `inspect` asks this of every module
                raise AttributeError(attribute)
            if sys.modules.get(name) is self:
                sys.modules.pop(name, None)
            return getattr(import_module(name), attribute)

    sys.modules.setdefault(name, Deferred(name))
