"""The choice of a runner for a job."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any

from dppflow.runners.resources import IN_TASK, blas_threads
from dppflow.runners.serial import Runner

PARALLEL_WORK = 1e9  # floating-point operations, below which threads cost more than they save


@contextmanager
def open_runner(
    tables: Sequence[Any],
    *,
    work: float,
    checkpoint: str | os.PathLike[str] | None = None,
    identity: Mapping[str, Any] | None = None,
) -> Iterator[Runner]:
    """Give the runner for a job on ``tables`` of about ``work`` floating-point operations.

    With ``checkpoint``, finished passes are kept in that folder. ``identity`` holds all else that
    decides the result: options, folds, covariates. A folder with other tables or another identity
    is refused.
    """
    with closing(_choose(any(table.lazy for table in tables), work)) as runner:
        if checkpoint is None:
            yield runner
        else:
            from dppflow.runners.checkpoint import Checkpointed

            yield Checkpointed(runner, checkpoint, tables, identity or {})


def _choose(lazy: bool, work: float) -> Runner:
    nested = _inside_task()
    client = None if nested else _current_client()
    # A limit on BLAS, as joblib and OMP_NUM_THREADS set, is taken as one on a job in memory too.
    if client is None and not lazy and (nested or work < PARALLEL_WORK or blas_threads() == 1):
        return Runner()
    from dppflow.runners.dask.runner import DaskRunner

    if client is not None:
        from dppflow.runners.dask.client import Cluster

        return DaskRunner(Cluster(client))
    from dppflow.runners.dask.threads import Threads

    threads = 1 if nested else _local_threads()
    if not lazy:
        threads = min(threads, blas_threads() or threads)
    return DaskRunner(Threads(threads)) if lazy or threads > 1 else Runner()


def _inside_task() -> bool:
    """Whether this fit is itself one of many. Waiting there for other tasks could deadlock."""
    if "distributed" in sys.modules:
        from distributed import get_worker

        with suppress(ValueError):
            return get_worker() is not None
    return IN_TASK.get()


def _current_client() -> Any:
    """The client on which ``dask.compute`` would run, if any."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler
    from distributed import Client

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def _local_threads() -> int:
    import dask
    from dask.system import CPU_COUNT

    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT
