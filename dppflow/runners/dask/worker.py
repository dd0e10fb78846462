"""How the workers that we start are set up. Dask loads this module in each of them."""

import ctypes
import signal
from typing import Any

from tornado.ioloop import PeriodicCallback

from dppflow.runners.dask.tls import isolate_connections

# Dask tells glibc to return freed memory at once. Every block's temporary arrays then fault their
# pages in anew, which takes nearly as long as the arithmetic.
ALLOCATOR = {
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
}
_TRIM_ABOVE = 0.6  # of the memory limit; Dask spills from 0.7
_TRIM_EVERY = 250  # milliseconds


def dask_setup(worker: Any) -> None:
    isolate_connections()
    # Ctrl-C reaches every process of a terminal. The client stops the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        trim = ctypes.CDLL("libc.so.6").malloc_trim
    except (OSError, AttributeError):
        return

    def give_back() -> None:
        if worker.monitor.get_process_memory() > _TRIM_ABOVE * worker.memory_manager.memory_limit:
            trim(0)

    worker.periodic_callbacks["dppflow-trim"] = PeriodicCallback(give_back, _TRIM_EVERY)
