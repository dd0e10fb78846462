"""What happens when a later Dask drops what it never promised."""

import re
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from dask.task_spec import Task

import dppflow
from dppflow.runners.dask import internals


def test_no_other_module_uses_dasks_private_names():
    private = re.compile(
        r"\b(dask|distributed)(\.\w+)*(\._[a-z]| import _)|_data_producer|diskutils"
    )
    sources = Path(dppflow.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if private.search(path.read_text())] == ["internals.py"]


def test_a_lost_function_names_the_release_to_install(monkeypatch):
    class Legacy(da.Array):
        __dask_optimize__ = staticmethod(lambda graph, keys: graph)

    array = Legacy({("old", 0): (np.ones, 3)}, "old", ((3,),), float)
    assert internals.graph_of(array)["old", 0]({}).sum() == 3
    monkeypatch.delattr("dask._task_spec.convert_legacy_graph")
    with pytest.raises(ImportError, match=rf"Dask {dask.__version__}.*install dask.*==20"):
        internals.graph_of(array)


def test_tasks_still_run_without_the_hint_to_queue_them(monkeypatch):
    assert internals.queued_task("key", abs, -1).data_producer
    monkeypatch.setattr(internals, "Task", lambda key, call, *args: Task(key, call, *args))
    monkeypatch.setattr(internals, "_queueing", internals._queueing.__wrapped__)
    assert internals.queued_task("key", abs, -1)({}) == 1
