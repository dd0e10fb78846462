"""The one R that rpy2 embeds in a process, and the one thread that calls it.

Dask runs tasks on many threads, and R is not thread-safe. Calls queue for R's thread, so R
methods run in parallel only on separate worker processes.
"""

import os
import warnings
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from r_bridge import wire
from r_bridge.remedies import PACKAGE, install_r, install_rpy2, r_version, rscript

_SOURCES = (PACKAGE / "R" / "wire.R", Path(__file__).with_name("methods.R"))
_THREADS: dict[int, ThreadPoolExecutor] = {}

# Sources files into an environment that the user's global variables cannot reach.
_SOURCE = """function(files) {
  home <- new.env(parent = baseenv())
  for (file in files) sys.source(file, home, keep.source = FALSE)
  home
}"""


class RError(RuntimeError):
    """R, rpy2 or an R package is missing, or an R function failed."""


def call(function: str, **arguments: Any) -> dict[str, Any]:
    """Call a function of ``methods.R``. The reply has its value, warnings and output."""
    message = wire.encode({"name": function, "arguments": arguments})
    future = _thread(os.getpid()).submit(_exchange, message)
    try:
        reply = wire.decode(future.result())
    except KeyboardInterrupt:
        if not future.cancel() and _dispatcher.cache_info().currsize:
            _interrupt(future)
        raise
    if reply.get("error") is not None:
        raise RError(reply["error"])
    return reply


@cache
def start() -> Any:
    """Start R unless it runs already, and return ``rpy2.rinterface``."""
    if rscript() is None:
        raise RError(f"R is not installed, or not on the PATH. Install it: {install_r()}")
    search_path = os.environ.get("LD_LIBRARY_PATH")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of R's environment variables, and of the thread
            from rpy2 import rinterface

            if not rinterface.embedded.isinitialized():
                rinterface.initr()
    except Exception as error:
        missing = isinstance(error, ModuleNotFoundError)
        cause = "is not installed" if missing else f"does not load on this R ({error})"
        raise RError(f"rpy2 {cause}. To mend that, run: {install_rpy2(r_version())}") from None
    finally:
        # With R's search path, the Python processes that start later can load another libpython.
        os.environ.pop("LD_LIBRARY_PATH", None)
        if search_path is not None:
            os.environ["LD_LIBRARY_PATH"] = search_path
    return rinterface


def source(*files: Path) -> Any:
    """Source R files into an environment of their own, and return it."""
    r = start()
    return r.evalr(_SOURCE, envir=r.baseenv)(r.StrSexpVector([str(file) for file in files]))


def to_raw(message: bytearray) -> Any:
    """An R raw vector with these bytes."""
    vector = start().baseenv["raw"](float(len(message)))
    np.asarray(vector)[:] = np.frombuffer(message, np.uint8)
    return vector


def from_raw(vector: Any) -> bytearray:
    """A copy of the bytes of an R raw vector."""
    return bytearray(np.asarray(vector).data)


@cache
def _dispatcher() -> Any:
    with start().openrlib.rlock:
        return source(*_SOURCES)["dispatch"]


def _exchange(message: bytearray) -> bytearray:
    # The lock keeps out a notebook that uses rpy2 itself. No R object leaves this thread.
    with start().openrlib.rlock:
        return from_raw(_dispatcher()(to_raw(message)))


def _interrupt(future: Any) -> None:
    """Pass on Ctrl-C, which Python gives to the main thread alone."""
    library = start().openrlib.rlib
    with suppress(AttributeError):  # R on Windows has no such flag, and finishes its call
        library.R_interrupts_pending = 1
        wait([future])
        library.R_interrupts_pending = 0


def _thread(process: int) -> ThreadPoolExecutor:
    """R's thread. A forked process has lost its parent's, and gets its own."""
    return _THREADS.setdefault(process, ThreadPoolExecutor(1, thread_name_prefix="R"))
