"""Running a graph on Dask's threaded scheduler, in this process."""

from collections.abc import Sequence
from typing import Any, Protocol

import dask.local
import dask.threaded
from dask.callbacks import Callback
from dask.task_spec import DataNode

from dppflow.runners.dask.sweeps import Plan
from dppflow.runners.dask.tasks import Graph, Key
from dppflow.runners.progress import progress
from dppflow.runners.resources import machine_memory, one_blas_thread, usable
from dppflow.runners.serial import check_memory


class Executor(Protocol):
    """Where graphs run."""

    threads: int
    remote: bool

    @property
    def memory(self) -> float:
        """The bytes that each task may use when all threads are busy."""

    def require(self, size: float, what: str) -> None:
        """Make room for tasks of ``size`` bytes, or refuse."""

    def hold(self, label: str, graph: Graph, keys: Sequence[Key]) -> list[Any]:
        """Compute keys and leave their values in place, for as long as the results are kept."""

    def link(self, key: Key, held: Any) -> Graph:
        """What a graph must contain to use a value that is held."""

    def run(self, label: str, plan: Plan) -> list[Any]:
        """The values of a plan's outputs, then what ``hold`` would give for the keys it leaves."""

    def shares(self, folder: str) -> bool:
        """Whether every task can reach a folder of this process."""


class Threads:
    """An ``Executor`` with no other process."""

    remote = False

    def __init__(self, threads: int) -> None:
        self.threads = threads

    @property
    def memory(self) -> float:
        return usable(machine_memory()) / self.threads

    def require(self, size: float, what: str) -> None:
        room = usable(machine_memory())
        check_memory(size, room, what)
        self.threads = min(self.threads, int(room // max(size, 1)))

    def hold(self, label: str, graph: Graph, keys: Sequence[Key]) -> list[Any]:
        return self.run(label, Plan(graph, list(keys), list(keys)))

    def link(self, key: Key, held: Any) -> Graph:
        return {key: DataNode(key, held)}

    def run(self, label: str, plan: Plan) -> list[Any]:
        steps, keys = set(plan.steps), [*plan.outputs, *plan.left]
        with one_blas_thread(), progress(label, len(steps)) as advance:

            def finished(key: Key, *_: Any) -> None:
                if key in steps:
                    advance()

            callbacks = [*Callback.active, (None, None, None, finished, None)]
            if self.threads == 1:
                return list(dask.local.get_sync(plan.graph, keys, callbacks=callbacks))
            return list(
                dask.threaded.get(plan.graph, keys, num_workers=self.threads, callbacks=callbacks)
            )

    def shares(self, folder: str) -> bool:
        return True
