"""Notice an executor that has broken down, and would leave its futures pending for ever.

Neither a process pool nor Dask's executor says so in public. Each check reads one private
attribute, and changes none. If a release renames it, we wait as we do for any other executor.
"""

import sys
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from typing import Any

_SECONDS_WITHOUT_WORKERS = 30.0  # Time for Dask to restart one on a busy machine.


class WatchedExecutor:
    """An executor that can be asked whether it has broken down."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._is_dask = any(
            kind.__module__.startswith("distributed.") for kind in type(executor).__mro__
        )
        self._deserted_since: float | None = None

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        # No two calls are the same, so Dask need not hash their arguments to merge them.
        options = {"pure": False} if self._is_dask else {}
        return self._executor.submit(function, *arguments, **options)

    def check(self) -> BrokenExecutor | None:
        """Say why the futures that are left may never end, if that is so."""
        if isinstance(self._executor, ProcessPoolExecutor):
            return _check_pool(self._executor)
        client = getattr(self._executor, "_client", None) if self._is_dask else None
        return None if client is None else self._check_dask(client)

    def _check_dask(self, client: Any) -> BrokenExecutor | None:
        if client.status in ("closing", "closed"):
            return BrokenExecutor("The Dask client was closed.")
        if not _has_lost_its_workers(client.cluster):
            self._deserted_since = None
        elif self._deserted_since is None:
            self._deserted_since = time.monotonic()
        elif time.monotonic() - self._deserted_since >= _SECONDS_WITHOUT_WORKERS:
            return BrokenExecutor("The Dask cluster has lost all its workers.")
        return None


def _check_pool(pool: ProcessPoolExecutor) -> BrokenExecutor | None:
    """End the other workers once one has died. In Python 3.11 the pool may miss some, and hang."""
    workers = list((getattr(pool, "_processes", None) or {}).values())
    if not any(worker.exitcode for worker in workers):
        return None
    for worker in workers:
        worker.terminate()
    return BrokenExecutor("A worker of the process pool died.")


def _has_lost_its_workers(cluster: Any) -> bool:
    """Judge only a local cluster. The workers of any other may be waiting in a job queue."""
    if not isinstance(cluster, sys.modules["distributed"].LocalCluster):
        return False
    scheduler = cluster.scheduler
    had_workers = any(threads for _, threads in scheduler.total_nthreads_history)
    return had_workers and not scheduler.workers
