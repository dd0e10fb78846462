"""Running a graph on a ``distributed`` cluster, and telling why when that cannot be done."""

import os
import pkgutil
import queue
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import dask
from dask.task_spec import Task, TaskRef
from dask.utils import parse_timedelta
from distributed import KilledWorker, Scheduler, as_completed
from distributed.comm import CommClosedError

from dppflow._version import __version__
from dppflow.errors import DataError
from dppflow.runners.dask.internals import current_workers
from dppflow.runners.dask.sweeps import Plan
from dppflow.runners.dask.tasks import Graph, Key, new_name
from dppflow.runners.dask.tls import isolate_connections
from dppflow.runners.progress import is_shown, progress
from dppflow.runners.resources import limit_for, machine_memory, size_text, usable

_LOOK_EVERY = 1.0  # seconds between looks at the workers
_VERSION = "dppflow:__version__"


def check_installed(client: Any, workers: Sequence[str] | None = None) -> None:
    """Refuse a scheduler or workers that lack this version of dppflow."""
    found = client.run(pkgutil.resolve_name, _VERSION, workers=workers, on_error="return")
    found = {f"The worker {address}": version for address, version in found.items()}
    if workers is None:
        try:
            version = client.run_on_scheduler(pkgutil.resolve_name, _VERSION)
        except (ImportError, AttributeError) as error:
            version = error
        found[f"The scheduler {client.scheduler.address}"] = version
    for who, version in found.items():
        if isinstance(version, ImportError | AttributeError):
            fault = f"cannot import dppflow ({version})"
        elif isinstance(version, str) and version != __version__:
            fault = f"has dppflow {version}"
        else:
            continue
        raise DataError(
            f"{who} {fault}. Install dppflow {__version__}, which this process has, wherever "
            "the scheduler and the workers run."
        )


class Cluster:
    """An ``Executor`` on a client's workers, which may come and go."""

    remote = True

    def __init__(self, client: Any) -> None:
        self._client = client
        self._address = getattr(client.scheduler, "address", "of this client")
        if self._address.startswith("tls://"):
            isolate_connections()
        # A scheduler in this process can reach the workers, so results need not go through it.
        self._direct = isinstance(getattr(client.cluster, "scheduler", None), Scheduler)
        self._patience = parse_timedelta(dask.config.get("dppflow.worker-timeout", "60s"))
        self._checked: set[str] = set()
        self._looked = self._working = time.monotonic()
        self._smallest: tuple[float, int] = (0.0, 1)  # a worker's limit, and its threads
        self.threads = 0
        with self._explained("starting"):
            self._checked |= set(self._workers())
            check_installed(client)
            self._look()
            if not self.threads:  # an adaptive cluster starts workers only when there is a task
                key = new_name("wake")
                self.run("Waiting for a worker", Plan({key: Task(key, int)}, [key], []))
                self._look()

    @property
    def memory(self) -> float:
        limit, threads = self._smallest
        return usable(limit) / threads

    def require(self, size: float, what: str) -> None:
        if size > self.memory:
            limit, threads = self._smallest
            fewer = f", or fewer than their {threads} threads" if threads > 1 else ""
            raise DataError(
                f"{what} needs {size_text(size)} of memory, and a worker of {size_text(limit)} "
                f"leaves a task {size_text(self.memory)}. Give the workers at least "
                f"{size_text(1.05 * limit_for(size * threads))} each (--memory-limit){fewer}."
            )

    def hold(self, label: str, graph: Graph, keys: Sequence[Key]) -> list[Any]:
        # Values travel inside the graph and are not scattered, so that the scheduler can restore
        # what a dead worker held.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return list(self._client.get(graph, list(keys), sync=False))

    def link(self, key: Key, held: Any) -> Graph:
        return {}

    def run(self, label: str, plan: Plan) -> list[Any]:
        # A future for a step itself would keep its partial totals in memory.
        name = new_name("progress")
        steps = dict.fromkeys([*(plan.steps if is_shown() else []), *plan.left])
        marks = {(name, i): Task((name, i), id, TaskRef(key)) for i, key in enumerate(steps)}
        self._working = time.monotonic()
        results = {}
        with self._explained(label), progress(label, len(marks)) as advance:
            futures = self.hold(label, plan.graph | marks, [*plan.left, *plan.outputs, *marks])
            left, futures = futures[: len(plan.left)], futures[len(plan.left) :]
            try:
                for key, value in self._arriving(futures):
                    results[key] = value
                    if key in marks:
                        advance()
            finally:
                for future in futures:
                    future.release()
        return [*(results[key] for key in plan.outputs), *left]

    def shares(self, folder: str) -> bool:
        found = self._client.run(os.access, folder, os.W_OK, on_error="ignore")
        return all(found.values())

    def _arriving(self, futures: Sequence[Any]) -> Iterator[tuple[Key, Any]]:
        """Fetch results in another thread, as fetching waits for ever if no worker is left."""
        arrived: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def fetch() -> None:
            try:
                for batch in as_completed(futures, loop=self._client.loop).batches():
                    values = self._client.gather(batch, direct=self._direct)
                    for future, value in zip(batch, values, strict=True):
                        future.release()
                        arrived.put((future.key, value))
            except BaseException as error:
                arrived.put(error)

        threading.Thread(target=fetch, name="dppflow-fetch", daemon=True).start()
        left = len(futures)
        while left:
            if time.monotonic() - self._looked >= _LOOK_EVERY:
                self._look()
            with suppress(queue.Empty):
                item = arrived.get(timeout=_LOOK_EVERY)
                if isinstance(item, BaseException):
                    raise item
                left -= 1
                yield item

    def _workers(self) -> dict[str, Any]:
        if self._client.scheduler is None or self._client.status != "running":
            raise CommClosedError
        try:
            return current_workers(self._client)
        except (OSError, RuntimeError, AttributeError) as error:  # or the client closes meanwhile
            raise CommClosedError from error

    def _look(self) -> None:
        """Check workers that have joined, and give up when none has been able to work for long."""
        workers = self._workers()
        if joined := set(workers) - self._checked:
            check_installed(self._client, sorted(joined))
            self._checked |= joined
        self._looked = time.monotonic()
        if workers:
            self.threads = sum(worker["nthreads"] for worker in workers.values())
            self._smallest = min(
                ((w["memory_limit"] or machine_memory(), w["nthreads"]) for w in workers.values()),
                key=lambda worker: usable(worker[0]) / worker[1],
            )
        if any(map(_can_work, workers.values())):
            self._working = self._looked
        elif not workers and hasattr(self._client.cluster, "check_queue"):
            self._client.cluster.check_queue()  # a batch queue can tell whether any will come
            self._working = self._looked
        elif self._looked - self._working > self._patience:
            raise DataError(
                f"Every worker of {self._address} has been out of memory for "
                f"{self._patience:g} s. Give the workers more (--memory-limit)."
                if workers
                else f"The scheduler {self._address} has had no worker for {self._patience:g} s. "
                "Start some, or wait longer with DASK_DPPFLOW__WORKER_TIMEOUT=1h."
            )

    @contextmanager
    def _explained(self, label: str) -> Iterator[None]:
        try:
            yield
        except KilledWorker as error:
            raise DataError(
                f"{error.allowed_failures + 1} workers died on one task ({label}), most likely "
                f"for lack of memory: each has {size_text(self._smallest[0])}. Give them more "
                "(--memory-limit), or read their logs."
            ) from error
        except (CancelledError, CommClosedError) as error:
            raise DataError(
                f"The scheduler {self._address} went away, or cancelled the work ({label}). "
                "Start it again. With --checkpoint DIR a fit resumes from its last finished pass."
            ) from error


def _can_work(worker: dict[str, Any]) -> bool:
    executing = worker["metrics"].get("task_counts", {}).get("executing")
    return worker["status"] != "paused" or bool(executing)
