"""Starting a local cluster, or reaching a running one."""

import asyncio
import logging
import os
import socket
import sysconfig
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dppflow.errors import DataError
from dppflow.runners.resources import limit_for, machine_memory, size_text

LOOPBACK = "127.0.0.1"
SMALLEST_WORKER = limit_for(100e6)  # bytes
_CONNECT_SECONDS, _PROBE_SECONDS = 10, 3
SETTINGS = {
    "distributed.scheduler.work-stealing-interval": "100ms",  # many passes last under a second
    "distributed.deploy.lost-worker-timeout": "600s",  # or a slow restart loses the worker
    "distributed.worker.profile.enabled": False,  # only a dashboard shows it
    "distributed.admin.tick.interval": "500ms",  # only times the event loop, for a warning
}


@contextmanager
def connect(
    *,
    workers: int | None = None,
    memory_limit: str | float | None = None,
    scheduler: str | None = None,
    tls_ca_file: str | None = None,
    tls_cert: str | None = None,
    tls_key: str | None = None,
) -> Iterator[Any]:
    """Make a Dask client the current one, and give it; with no cluster asked for, give None.

    ``workers`` starts that many processes on loopback, each with one thread and ``memory_limit``,
    and stops them at the end. ``scheduler`` is the address of a cluster, which is left running.
    The TLS files add to Dask's own settings.
    """
    files = {"tls_ca_file": tls_ca_file, "tls_cert": tls_cert, "tls_key": tls_key}
    if workers is not None and scheduler is not None:
        raise DataError("Give workers to start a cluster, or scheduler to use one, but not both.")
    if memory_limit is not None and workers is None:
        raise DataError(
            "--memory-limit applies to the workers that --workers starts. Add --workers N, or "
            "leave it out."
        )
    if any(files.values()) and scheduler is None:
        raise DataError("The TLS files are for a running cluster. Add --scheduler tls://HOST:PORT.")
    with ExitStack() as stack:
        if scheduler is not None:
            yield _reach(scheduler, _security(files), stack)
        elif workers is not None:
            yield _start(workers, worker_memory(memory_limit, workers), stack)
        else:
            yield None


def worker_memory(
    memory_limit: str | float | None, workers: int, flag: str = "--memory-limit"
) -> int:
    """The bytes of each worker, if they are enough. ``flag`` is how the user sets them."""
    from dask.utils import parse_bytes

    if isinstance(workers, bool) or workers != int(workers) or workers < 1:
        raise DataError(f"workers is {workers!r}. Give a whole number from 1 up.")
    try:
        size = machine_memory() / workers if memory_limit is None else parse_bytes(memory_limit)
    except (ValueError, TypeError, OverflowError):
        raise DataError(f"The memory limit {memory_limit!r} is not a size, such as 2GB.") from None
    if size < SMALLEST_WORKER:
        raise DataError(
            f"Each worker would have {size_text(size)} of memory, and needs at least "
            f"{size_text(SMALLEST_WORKER)}. Give a larger {flag}, or fewer workers."
        )
    return int(size)


def _start(workers: int, memory_limit: int, stack: ExitStack) -> Any:
    import dask
    from distributed import Client, LocalCluster

    stack.enter_context(_worker_environment())
    stack.enter_context(dask.config.set(SETTINGS))
    cluster = LocalCluster(
        n_workers=int(workers),
        threads_per_worker=1,
        memory_limit=memory_limit,
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        preload=["dppflow.runners.dask.worker"],
        silence_logs=logging.CRITICAL,  # a task's error reaches the caller, who reports it once
    )
    stack.enter_context(cluster)
    return stack.enter_context(Client(cluster))


@contextmanager
def _worker_environment() -> Iterator[None]:
    """Set what workers inherit, and afterwards undo that and what Dask has set for them."""
    import dask

    from dppflow.runners.dask.worker import ALLOCATOR

    names = ["LD_LIBRARY_PATH", "PYTHONHASHSEED", *ALLOCATOR]
    names += dask.config.get("distributed.nanny.pre-spawn-environ")
    before = {name: os.environ.get(name) for name in names}
    os.environ.update({name: value for name, value in ALLOCATOR.items() if before[name] is None})
    own = sysconfig.get_config_var("LIBDIR")
    if own and before["LD_LIBRARY_PATH"]:  # R's path can lead to another Python's library
        os.environ["LD_LIBRARY_PATH"] = f"{own}{os.pathsep}{before['LD_LIBRARY_PATH']}"
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _security(files: dict[str, str | None]) -> Any:
    from distributed import Security

    if not any(files.values()):
        return Security()
    for name, path in files.items():
        if path and not Path(path).is_file():
            raise DataError(f"--{name.replace('_', '-')} {path} is not a file. Check the path.")
    given = {
        "tls_ca_file": files["tls_ca_file"],
        "tls_client_cert": files["tls_cert"],
        "tls_client_key": files["tls_key"],
    }
    return Security(require_encryption=True, **{k: str(v) for k, v in given.items() if v})


def _reach(address: str, security: Any, stack: ExitStack) -> Any:
    import dask
    from distributed import Client

    from dppflow.runners.dask.client import check_installed

    if security.require_encryption and "://" not in address:
        address = f"tls://{address}"
    if address.startswith("tls://") and not (security.tls_ca_file and security.tls_client_cert):
        raise DataError(
            f"{address} needs a certificate. Give --tls-ca-file, --tls-cert and --tls-key."
        )
    timeout = dask.config.get("dppflow.connect-timeout", _CONNECT_SECONDS)
    try:
        client = stack.enter_context(Client(address, security=security, timeout=timeout))
    except Exception as error:  # OSError, and what Dask raises for a bad address or certificate
        raise DataError(
            f"Cannot reach the scheduler at {address} ({_cause(error, address)}). "
            "Check that it is running, the address, and the TLS files if it uses TLS."
        ) from error
    check_installed(client)
    return client


def _cause(error: BaseException, address: str) -> str:
    """Why Dask could not connect. It keeps only its last attempt's error, which says nothing if
    the deadline cut that attempt short, so we then make one of our own."""
    from distributed.comm import get_address_host_port

    while error.__cause__ is not None:
        error = error.__cause__
    cut_short = isinstance(error, TimeoutError | asyncio.CancelledError) or "Timed out" in str(
        error
    )
    if not cut_short:
        return str(error) or type(error).__name__
    try:
        with socket.create_connection(get_address_host_port(address), _PROBE_SECONDS):
            return "the port is open, but no scheduler answered in time"
    except (OSError, ValueError) as found:
        return str(found)
