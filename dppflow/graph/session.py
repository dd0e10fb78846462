"""The choice of a runner for a job."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from dppflow.graph.runner import Runner


@contextmanager
def open_runner(
    tables: Sequence[Any],
    *,
    work: float,
    checkpoint: Any = None,
    identity: Mapping[str, Any] | None = None,
) -> Iterator[Runner]:
    """Give the runner that suits a job of about ``work`` floating-point operations."""
    if not any(table.lazy for table in tables):
        yield Runner()
        return
    from dppflow.graph.dask_runner import DaskRunner

    yield DaskRunner()
