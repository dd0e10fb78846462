"""All that we use of Dask beyond its documented interface.

A later Dask may change any of it. What only affects speed is then done without; anything else
raises an error that names the release to install.
"""

import functools
import inspect
from collections.abc import Callable, Hashable
from importlib import import_module
from typing import Any

import dask
from dask.core import flatten
from dask.task_spec import GraphNode, Task

TESTED_WITH = "2026.11.0"


def graph_of(array: Any) -> dict[Any, GraphNode]:
    """The optimised graph of an array, as nodes that can be run one by one."""
    keys = list(flatten(array.__dask_keys__()))
    graph = dict(array.__dask_optimize__(array.__dask_graph__(), keys))
    if not all(isinstance(node, GraphNode) for node in graph.values()):
        graph = _private("dask._task_spec", "convert_legacy_graph")(graph)
    return graph


def queued_task(key: Hashable, function: Callable[..., Any], *args: Any) -> GraphNode:
    """A task that waits on the scheduler for any free worker, wherever its inputs are."""
    return Task(key, function, *args, **_queueing())


def locked_folder(parent: str, prefix: str) -> Any:
    """A new folder, ``dir_path``, that lasts until ``release()``. Abandoned ones are removed."""
    return _private("distributed.diskutils", "WorkSpace")(parent).new_work_dir(prefix=prefix)


def current_workers(client: Any) -> dict[str, Any]:
    """Every worker's state. ``Client.scheduler_info`` answers from memory if the scheduler died."""
    try:
        return client.sync(client.scheduler.identity, n_workers=-1)["workers"]
    except (TypeError, KeyError) as error:
        raise _unsupported("Scheduler.identity") from error


@functools.cache
def _queueing() -> dict[str, Any]:
    known = "_data_producer" in inspect.signature(Task).parameters
    return {"_data_producer": True} if known else {}


def _private(module: str, name: str) -> Any:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise _unsupported(f"{module}.{name}") from error


def _unsupported(what: str) -> ImportError:
    return ImportError(
        f"Dask {dask.__version__} has changed {what}, which dppflow needs. Upgrade dppflow, or "
        f"install dask[array,distributed]=={TESTED_WITH}."
    )
