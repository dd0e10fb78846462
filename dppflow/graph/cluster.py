"""Starting a local cluster, or reaching a running one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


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
    """Make a Dask client the current one, and give it; with no cluster asked for, give None."""
    if workers is None and scheduler is None:
        yield None
        return
    from distributed import Client, LocalCluster

    if scheduler is not None:
        with Client(scheduler) as client:
            yield client
        return
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory_limit or "auto",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
