"""The form of our Dask tasks, and of the values that they leave on workers."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
from dask.task_spec import GraphNode, List, Task, TaskRef

from dppflow._version import __version__
from dppflow.errors import DataError
from dppflow.runners.dask.internals import queued_task
from dppflow.runners.resources import parallel_task

Key = Any
Graph = dict[Key, GraphNode]


def new_name(label: str) -> str:
    """A name for tasks, which Dask's dashboard shortens to the label."""
    return f"{label.replace(' ', '_')}-{uuid.uuid4().hex}"


@dataclass(frozen=True, repr=False)
class Sized:
    """A value whose size Dask can see. It decides by that what to move and what to spill."""

    value: Any

    def __sizeof__(self) -> int:
        return _array_bytes(self.value, set())

    def __dask_tokenize__(self) -> int:
        """Our keys are unique. Without this, a client pickles and hashes every value it sends."""
        return id(self)


def _array_bytes(value: Any, seen: set[int]) -> int:
    if isinstance(value, np.ndarray | np.generic):
        return value.nbytes
    if id(value) in seen or isinstance(value, type | ModuleType):
        return 0
    seen.add(id(value))
    if not isinstance(value, list | tuple):
        value = (value if isinstance(value, dict) else getattr(value, "__dict__", {})).values()
    return sum(_array_bytes(item, seen) for item in value)


@dataclass(eq=False)
class Deferred:
    """A handle. ``graph`` makes its value when first needed, and from then on ``held`` has it."""

    key: Key
    graph: Graph
    needs: list[Deferred] = field(default_factory=list)
    heavy: bool = False  # better for a task to go to than to fetch
    held: Any = None


def handles_in(args: Sequence[Any]) -> Iterator[Deferred]:
    """The handles among arguments, alone or in lists."""
    for arg in args:
        if isinstance(arg, Deferred):
            yield arg
        elif type(arg) is list:
            yield from handles_in(arg)


def task(
    key: Hashable, function: Callable[..., Any], *args: Any, anywhere: bool = False
) -> GraphNode:
    """A task whose function is given the values of handles, and whose result is ``Sized``.

    Dask sends a task to the worker that has its inputs, which leaves the others idle when all
    tasks share one. With ``anywhere`` it waits on the scheduler for any free worker.
    """
    linked = map(_linked, (function, *args))
    return (queued_task if anywhere else Task)(key, _call, __version__, *linked)


def _linked(arg: Any) -> Any:
    if isinstance(arg, Deferred):
        return TaskRef(arg.key)
    if type(arg) is list and any(handles_in(arg)):
        return List(*map(_linked, arg))
    return arg if isinstance(arg, TaskRef | GraphNode) else Sized(arg)


def _opened(arg: Any) -> Any:
    if isinstance(arg, Sized):
        return arg.value
    return [_opened(item) for item in arg] if type(arg) is list else arg


def _call(version: str, function: Sized, *args: Any) -> Sized:
    if version != __version__:
        raise DataError(
            f"A worker has dppflow {__version__} and this process has {version}. Install the "
            "same version on every worker."
        )
    with parallel_task():
        return Sized(function.value(*map(_opened, args)))
