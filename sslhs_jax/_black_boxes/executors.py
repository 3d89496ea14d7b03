"""Tell the failures of a model from those of the executor that runs it.

Workers need not have this library. So the part that runs on them is pickled by value, and uses
only the standard library and cloudpickle.
"""

import contextlib
import functools
import os
import pickle
import sys
import time
import traceback
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from typing import Any

import cloudpickle

_PICKLED = b"pickled output:"
_TRACEBACK_SHOWN = 3_000  # Dask replaces an exception that has a much longer message.
_SECONDS_WITHOUT_WORKERS = 30.0  # Time for Dask to restart a worker on a busy machine.


class Watchdog:
    """Detects an executor that has broken down, and would leave its futures pending for ever.

    Neither a process pool nor Dask's executor has a public way to tell. So each check reads one
    private attribute. If a release renames that, we wait as we do for any other executor.
    """

    def __init__(self, executor: Executor | None) -> None:
        self._executor = executor
        self._no_workers_since: float | None = None
        self.breakdown: BrokenExecutor | None = None

    def check(self, reported: BrokenExecutor | None = None) -> None:
        """Set `breakdown` if futures may never finish. The executor may have `reported` that."""
        if self.breakdown is not None:
            return
        self.breakdown = reported
        if isinstance(self._executor, ProcessPoolExecutor):
            workers = list((getattr(self._executor, "_processes", None) or {}).values())
            if reported or any(worker.exitcode for worker in workers):
                self.breakdown = BrokenExecutor("A worker of the process pool died.")
                for worker in workers:  # In Python 3.11 the pool may miss some, and hang.
                    worker.terminate()
        elif is_dask(self._executor) and (client := getattr(self._executor, "_client", None)):
            if client.status in ("closing", "closed"):
                self.breakdown = BrokenExecutor("The Dask client was closed.")
            elif not _has_lost_its_workers(client.cluster):
                self._no_workers_since = None
            elif self._no_workers_since is None:
                self._no_workers_since = time.monotonic()
            elif time.monotonic() - self._no_workers_since >= _SECONDS_WITHOUT_WORKERS:
                self.breakdown = BrokenExecutor("The Dask cluster has lost all its workers.")


def is_dask(executor: Executor | None) -> bool:
    return any(kind.__module__ == "distributed.cfexecutor" for kind in type(executor).__mro__)


def _has_lost_its_workers(cluster: Any) -> bool:
    """Whether a local cluster has lost all workers. Another's may be waiting in a job queue."""
    if not isinstance(cluster, sys.modules["distributed"].LocalCluster):
        return False
    scheduler = cluster.scheduler
    had_workers = any(threads for _, threads in scheduler.total_nthreads_history)
    return had_workers and not scheduler.workers


class WorkerError(Exception):
    """The text of an exception in another process, with its traceback."""


class ModelCall:
    """What an executor calls in place of the model, for one call.

    In this process it remembers what the model raised. In another, it puts a unique token in the
    error's message. Any other error is the executor's.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._function, self._token, self._process = function, uuid.uuid4().hex, os.getpid()
        self._has_run = False
        self._raised: BaseException | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial, (_WorkerFunction(), self._function, self._token)

    def __call__(self, *arguments: Any) -> Any:
        if os.getpid() != self._process:  # The executor has forked, and pickled nothing.
            return _call_on_worker(self._function, self._token, *arguments)
        self._has_run = True
        try:
            return self._function(*arguments)
        except BaseException as error:
            self._raised = error
            raise

    def output(self, result: Any) -> Any:
        """Return the model's output, given what the executor returned."""
        if result is None and not self._has_run:
            raise RuntimeError("The executor returned None in place of the model's output.")
        if not (isinstance(result, bytes) and result.startswith(_PICKLED)):
            return result
        try:
            return pickle.loads(result.removeprefix(_PICKLED))
        except Exception as error:
            raise pickle.UnpicklingError(
                f"The output cannot be unpickled. Return numbers or NumPy arrays: {error!r}"
            ) from error

    def model_error(self, error: BaseException) -> BaseException | None:
        """Return what the model raised in this very call, given what the executor raised."""
        if self._raised is not None:
            return self._raised
        if self._token not in str(error):  # Some executors pass on only an exception's text.
            return None
        if not hasattr(error, "model_traceback"):
            return error
        details = vars(error)
        original: BaseException = WorkerError(details["model_summary"])
        with contextlib.suppress(Exception):  # The exception's class may exist on workers alone.
            if isinstance(loaded := pickle.loads(details["model_pickle"]), BaseException):
                original = loaded
        # Unlike an assignment, this works even if the exception is a frozen dataclass.
        object.__setattr__(original, "__cause__", WorkerError(f"\n{details['model_traceback']}"))
        return original


class _WorkerFunction:
    """Unpickles as `_call_on_worker`, whichever pickler the executor uses."""

    def __call__(self, *arguments: Any) -> Any:
        return _call_on_worker(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (_pickled_worker_function(),)


@functools.cache
def _pickled_worker_function() -> bytes:
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    return cloudpickle.dumps(_call_on_worker)


def _call_on_worker(function: Callable[..., Any], token: str, *arguments: Any) -> Any:
    """Call the model, and send back only what any process can unpickle.

    An executor may hang on anything else. So all but plain numbers travel as bytes, and an
    exception travels as a `RuntimeError`.
    """
    try:
        output = function(*arguments)
    except BaseException as error:
        if type(error).__name__ == "Reschedule":  # This is a signal to Dask, and no failure.
            raise
        report = _portable_error(error, token)
    else:
        return output if _is_plain(output) else _PICKLED + _pickled(output)
    raise report  # Outside the handler, so that the original error is not attached as context.


def _portable_error(error: BaseException, token: str) -> RuntimeError:
    text = "".join(traceback.format_exception(error))
    report = RuntimeError(f"The model raised in call {token}:\n{text[-_TRACEBACK_SHOWN:]}")
    summary = "".join(traceback.format_exception_only(error)).strip()
    vars(report).update(model_traceback=text, model_summary=summary)
    with contextlib.suppress(pickle.PicklingError):
        vars(report).update(model_pickle=_pickled(error))
    return report


def _is_plain(output: Any) -> bool:
    if type(output).__module__ == "numpy" and hasattr(output, "dtype"):
        return output.dtype.kind in "biufc"
    return type(output) in (float, int)


def _pickled(value: Any) -> bytes:
    """Prefer `pickle`, under which a class of the user's script comes back as the same class."""
    for pickler in (pickle, cloudpickle):
        try:
            return pickler.dumps(value)
        except Exception as error:
            cause = repr(error)
    raise pickle.PicklingError(
        f"The output cannot be pickled. Return numbers or NumPy arrays: {cause}"
    )
