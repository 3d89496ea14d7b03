"""A Python function as a model, and the calls to it, in turn or on an executor."""

import collections
import contextlib
import dataclasses
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._arguments import whole_number
from .._inputs.names import (
    Names,
    in_order_of,
    needs_a_plain_dict,
    warn_of_a_plain_dict,
    with_whole_seeds,
)
from .._tables.reading import read_substitute
from .executors import ModelCall, Watchdog, is_dask

_MAX_SUBMITTED = 10_000  # More outstanding futures feed more workers, and take more memory.
_DEFAULT_BATCHES = 32  # More calls a round feed more workers, and each has its overhead.
_SECONDS_BETWEEN_CHECKS = 1.0  # A dead executor may go unnoticed for this long.


@dataclasses.dataclass(frozen=True)
class BlackBox:
    """A model that JAX cannot trace. It is called once for each point, with NumPy arrays.

    Args:
        function: Called as `function(y)`, or as `function(y, args)`, with y of shape `(d,)`, or a
            dict for named inputs. It returns a number, an array, or dicts, lists and tuples of
            them. None, like NaN, marks a failed run.
        vectorized: Whether it takes many points, of shape `(n, d)`, and returns n outputs.
        executor: Any `concurrent.futures.Executor`, on which calls run side by side.
        retries: How often to try a point again after an exception, None, NaN or infinity.
        substitute: The output to use where the model still fails. With `sj.Auto` it may be
            "surrogate", which predicts each from the other runs. The result counts these. Without
            one, or if it is the executor that fails, the run stops with `sj.EvaluationError`.
        batch_size: The most points in a vectorized call. By default a round is one call, or 32
            calls on an executor.
        name: A label for the model, such as its version. A checkpoint of another name is refused.

    >>> import math
    >>> result = sj.estimate(sj.BlackBox(lambda y: math.erf(y[0])), 1, key=0, budget=500)
    >>> print(f"{result.mean:.2f}")
    0.49
    """

    function: Callable[..., Any]
    vectorized: bool = False
    executor: Executor | None = None
    _: dataclasses.KW_ONLY
    retries: int = 0
    substitute: Any = None
    batch_size: int | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"`function` must be callable, not {self.function!r}.")
        if not isinstance(self.vectorized, bool | np.bool_):
            raise TypeError(f"`vectorized` must be True or False, not {self.vectorized!r}.")
        if not isinstance(self.executor, Executor | None):
            raise TypeError(
                f"`executor` must be a `concurrent.futures.Executor`, not {self.executor!r}. "
                "With Dask, pass `client.get_executor()`."
            )
        if not isinstance(self.name, str | None):
            raise TypeError(f"`name` must be a string, not {self.name!r}.")
        whole_number("`retries`", self.retries, 0, 1_000)
        if self.batch_size is not None:
            whole_number("`batch_size`", self.batch_size, 1, 10**9)
        if self.substitute is not None:
            read_substitute(self.substitute, None)


class Call(NamedTuple):
    ids: list[int]
    points: Float[np.ndarray, "count dim"]
    attempt: int = 0
    is_plain: bool = False
    """Whether named inputs go in a plain dict, since the model failed on an OrderedDict."""

    def part(self, start: int, stop: int) -> "Call":
        return Call(self.ids[start:stop], self.points[start:stop], self.attempt)


class CallOutcome(NamedTuple):
    call: Call
    output: Any = None
    error: BaseException | None = None
    is_lost: bool = False
    """Whether the executor failed, and not the model. The points may then be fine."""


class Calls:
    """The calls of one round. More may be added to `waiting` while they run."""

    def __init__(self, box: BlackBox, args: Any, names: Names | None, whole: Call) -> None:
        self._box, self._args, self._names = box, () if args is None else (args,), names
        self._is_plain = False
        self._watchdog = Watchdog(box.executor)
        # No two calls are the same, so Dask need not hash their arguments to merge them.
        self._options = {"pure": False} if is_dask(box.executor) else {}
        self._submitted: dict[Future[Any], tuple[Call, ModelCall]] = {}
        self._finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        count, batches = len(whole.ids), 1 if box.executor is None else _DEFAULT_BATCHES
        size = int(box.batch_size or -(-count // batches)) if box.vectorized else 1
        self.waiting = collections.deque(whole.part(i, i + size) for i in range(0, count, size))

    def outcomes(self) -> Iterator[CallOutcome]:
        """Yield each call as it ends. A call that failed for want of a plain dict is repeated."""
        for outcome in self._outcomes():
            if outcome.call.is_plain or not needs_a_plain_dict(outcome.error, self._names):
                yield outcome
                continue
            if not self._is_plain:
                warn_of_a_plain_dict()
            self._is_plain = True
            self.waiting.appendleft(outcome.call)

    def _outcomes(self) -> Iterator[CallOutcome]:
        while self.waiting or self._submitted:
            if self.waiting and len(self._submitted) < _MAX_SUBMITTED and self._finished.empty():
                if (outcome := self._begin(self.waiting.popleft())) is not None:
                    yield outcome
            elif (future := self._next_finished()) in self._submitted:
                yield self._outcome(future)
                # Remove it after the yield, so that `abandon` still finds it after an interrupt.
                self._submitted.pop(future, None)

    def cancel(self) -> None:
        """Drop the calls that have not begun."""
        self.waiting.clear()
        if self._watchdog.breakdown is not None:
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
        points = np.array(call.points if box.vectorized else call.points[0])
        y = with_whole_seeds(points, self._names)
        y = dict(y) if call.is_plain else y
        arguments = (y, *(in_order_of(y, each) for each in self._args))
        if box.executor is None:
            try:
                return CallOutcome(call, box.function(*arguments))
            except Exception as error:
                return CallOutcome(call, error=error)
        wrapper = ModelCall(box.function)
        try:
            future = box.executor.submit(wrapper, *arguments, **self._options)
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
            self._watchdog.check()
            if self._watchdog.breakdown is not None:
                for future in self._submitted:
                    self._finished.put(future)

    def _outcome(self, future: Future[Any]) -> CallOutcome:
        call, wrapper = self._submitted[future]
        if not future.done():
            future.cancel()
            return CallOutcome(call, error=self._watchdog.breakdown, is_lost=True)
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
            self._watchdog.check(error)
        return CallOutcome(call, error=error, is_lost=True)
