"""Run the calls to a black box, in turn or on an executor, and say how each one ended."""

import collections
import contextlib
import queue
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._inputs.names import (
    Names,
    in_order_of,
    needs_a_plain_dict,
    warn_of_a_plain_dict,
    with_whole_seeds,
)
from .black_box import BlackBox
from .model_call import ModelCall

_MAX_SUBMITTED = 10_000  # The most futures that are outstanding at once.
_DEFAULT_BATCHES = 32  # A vectorized round on an executor is split into this many calls.
_SECONDS_BETWEEN_CHECKS = 1.0
_SECONDS_WITHOUT_WORKERS = 30.0  # Time for Dask to restart a worker on a busy machine.


class WatchedExecutor:
    """Detects an executor that has broken down, and would leave its futures pending for ever.

    Neither a process pool nor Dask's executor has a public way to tell. So each check reads one
    private attribute. If a release renames that, we wait as we do for any other executor.
    """

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._is_dask = any(
            kind.__module__ == "distributed.cfexecutor" for kind in type(executor).__mro__
        )
        self._no_workers_since: float | None = None

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        # No two calls are the same, so Dask need not hash their arguments to merge them.
        options = {"pure": False} if self._is_dask else {}
        return self._executor.submit(function, *arguments, **options)

    def check(self, is_known_to_be_broken: bool) -> BrokenExecutor | None:
        """Return an error if the remaining futures may never finish, and otherwise None."""
        if isinstance(self._executor, ProcessPoolExecutor):
            return _check_pool(self._executor, is_known_to_be_broken)
        client = getattr(self._executor, "_client", None) if self._is_dask else None
        return None if client is None else self._check_dask(client)

    def _check_dask(self, client: Any) -> BrokenExecutor | None:
        if client.status in ("closing", "closed"):
            return BrokenExecutor("The Dask client was closed.")
        if not _has_lost_its_workers(client.cluster):
            self._no_workers_since = None
        elif self._no_workers_since is None:
            self._no_workers_since = time.monotonic()
        elif time.monotonic() - self._no_workers_since >= _SECONDS_WITHOUT_WORKERS:
            return BrokenExecutor("The Dask cluster has lost all its workers.")
        return None


def _check_pool(pool: ProcessPoolExecutor, is_known_to_be_broken: bool) -> BrokenExecutor | None:
    """If a worker has died, end the others. In Python 3.11 the pool may miss some, and hang."""
    workers = list((getattr(pool, "_processes", None) or {}).values())
    if not (is_known_to_be_broken or any(worker.exitcode for worker in workers)):
        return None
    for worker in workers:
        worker.terminate()
    return BrokenExecutor("A worker of the process pool died.")


def _has_lost_its_workers(cluster: Any) -> bool:
    """Whether a local cluster has lost all workers. Another's may be waiting in a job queue."""
    if not isinstance(cluster, sys.modules["distributed"].LocalCluster):
        return False
    scheduler = cluster.scheduler
    had_workers = any(threads for _, threads in scheduler.total_nthreads_history)
    return had_workers and not scheduler.workers


class Call(NamedTuple):
    ids: list[int]
    points: Float[np.ndarray, "count dim"]
    attempt: int = 0
    is_plain: bool = False
    """Whether named inputs go in a plain dict, since the model failed on an OrderedDict."""


class CallOutcome(NamedTuple):
    call: Call
    output: Any = None
    error: BaseException | None = None
    is_lost: bool = False
    """Whether the executor failed, and not the model. The points may then be fine."""


class Calls:
    """A queue of calls to a black box. More may be added while it runs."""

    def __init__(self, box: BlackBox, args: Any, names: Names | None) -> None:
        self._names, self._is_plain = names, False
        self._box, self._args = box, () if args is None else (args,)
        self._executor = None if box.executor is None else WatchedExecutor(box.executor)
        self.waiting: collections.deque[Call] = collections.deque()
        self._submitted: dict[Future[Any], tuple[Call, ModelCall]] = {}
        self._finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._breakdown: BrokenExecutor | None = None

    def add(self, ids: list[int], points: Float[np.ndarray, "count dim"]) -> None:
        box = self._box
        batches = 1 if box.executor is None else _DEFAULT_BATCHES
        size = int(box.batch_size or -(-len(ids) // batches)) if box.vectorized else 1
        starts = range(0, len(ids), size)
        self.waiting.extend(Call(ids[i : i + size], points[i : i + size]) for i in starts)

    def outcomes(self) -> Iterator[CallOutcome]:
        """Yield each call as it ends. A call that failed for want of a plain dict is repeated."""
        for outcome in self._outcomes():
            call = outcome.call
            if call.is_plain or not needs_a_plain_dict(outcome.error, self._names):
                yield outcome
                continue
            if not self._is_plain:
                warn_of_a_plain_dict()
            self._is_plain = True
            self.waiting.appendleft(call)

    def _outcomes(self) -> Iterator[CallOutcome]:
        while self.waiting or self._submitted:
            has_capacity = self.waiting and len(self._submitted) < _MAX_SUBMITTED
            if has_capacity and self._finished.empty():
                if (outcome := self._begin(self.waiting.popleft())) is not None:
                    yield outcome
            elif (future := self._next_finished()) in self._submitted:
                yield self._outcome(future)
                # Remove it after the yield, so that `abandon` still finds it after an interrupt.
                self._submitted.pop(future, None)

    def cancel(self) -> None:
        """Drop the calls that have not begun."""
        self.waiting.clear()
        if self._breakdown is not None:
            return  # A broken pool of Python 3.11 raises if it meets a cancelled future.
        for future in reversed(list(self._submitted)):
            if not future.done() and future.cancel():
                del self._submitted[future]

    def abandon(self) -> list[CallOutcome]:
        """Return the calls that have ended, and wait for no other."""
        self.cancel()
        return [self._outcome(future) for future in self._submitted if future.done()]

    def _begin(self, call: Call) -> CallOutcome | None:
        """Start a call. Return its outcome if that is known at once, or None if it is queued."""
        box, call = self._box, call._replace(is_plain=self._is_plain)
        y = with_whole_seeds(
            np.array(call.points if box.vectorized else call.points[0]), self._names
        )
        y = dict(y) if call.is_plain else y
        arguments = (y, *(in_order_of(y, each) for each in self._args))
        if self._executor is None:
            try:
                return CallOutcome(call, box.function(*arguments))
            except Exception as error:
                return CallOutcome(call, error=error)
        wrapper = ModelCall(box.function)
        try:
            future = self._executor.submit(wrapper, *arguments)
        except Exception as error:
            return self._failure(call, wrapper, error)
        self._submitted[future] = call, wrapper
        future.add_done_callback(self._finished.put)
        return None

    def _next_finished(self) -> Future[Any]:
        """Wait for a future to end. If the executor breaks down, return unfinished ones too."""
        while True:
            with contextlib.suppress(queue.Empty):
                return self._finished.get(timeout=_SECONDS_BETWEEN_CHECKS)
            self._check_executor()
            if self._breakdown is not None:
                for future in self._submitted:
                    self._finished.put(future)

    def _check_executor(self, found: BrokenExecutor | None = None) -> None:
        if self._executor is not None and self._breakdown is None:
            self._breakdown = self._executor.check(found is not None) or found

    def _outcome(self, future: Future[Any]) -> CallOutcome:
        call, wrapper = self._submitted[future]
        if not future.done():
            future.cancel()
            return CallOutcome(call, error=self._breakdown, is_lost=True)
        error = CancelledError() if future.cancelled() else future.exception()
        if error is not None:
            return self._failure(call, wrapper, error)
        try:
            return CallOutcome(call, wrapper.output(future.result()))
        except Exception as unreadable:
            return CallOutcome(call, error=unreadable, is_lost=True)

    def _failure(self, call: Call, wrapper: ModelCall, error: BaseException) -> CallOutcome:
        """Blame the model only if the wrapper saw it raise."""
        if (model_error := wrapper.model_error(error)) is not None:
            return CallOutcome(call, error=model_error)
        if isinstance(error, BrokenExecutor):
            self._check_executor(error)
        return CallOutcome(call, error=error, is_lost=True)
