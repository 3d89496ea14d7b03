"""Run the calls to a black box, in turn or on an executor, and say how each one ended."""

import collections
import contextlib
import queue
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._inputs.names import (
    Names,
    in_order_of,
    needs_a_plain_dict,
    warn_of_a_plain_dict,
    with_whole_seeds,
)
from .black_box import BlackBox
from .executors import WatchedExecutor
from .model_call import ModelCall

_MAX_SUBMITTED = 10_000
_DEFAULT_BATCHES = 32
_SECONDS_BETWEEN_CHECKS = 1.0


class Call(NamedTuple):
    ids: list[int]
    points: Float[np.ndarray, "count dim"]
    attempt: int = 0
    is_plain: bool = False
    """Whether named inputs go in a plain dict, since the model failed on an OrderedDict."""


class Outcome(NamedTuple):
    call: Call
    output: Any = None
    error: BaseException | None = None
    is_lost: bool = False
    """Whether the error is the executor's, and so says nothing of the points."""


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

    def outcomes(self) -> Iterator[Outcome]:
        """Yield each call as it ends. One that needs a plain dict is made again."""
        for outcome in self._outcomes():
            call = outcome.call
            if call.is_plain or not needs_a_plain_dict(outcome.error, self._names):
                yield outcome
                continue
            if not self._is_plain:
                warn_of_a_plain_dict()
            self._is_plain = True
            self.waiting.appendleft(call)

    def _outcomes(self) -> Iterator[Outcome]:
        while self.waiting or self._submitted:
            has_room = self.waiting and len(self._submitted) < _MAX_SUBMITTED
            if has_room and self._finished.empty():
                if (outcome := self._begin(self.waiting.popleft())) is not None:
                    yield outcome
            elif (future := self._next_finished()) in self._submitted:
                yield self._outcome(future)
                self._submitted.pop(future, None)  # Only now: an interrupt must not lose it.

    def cancel(self) -> None:
        """Drop the calls that have not begun."""
        self.waiting.clear()
        if self._breakdown is not None:
            return  # A broken pool of Python 3.11 raises if it meets a cancelled future.
        for future in reversed(list(self._submitted)):
            if not future.done() and future.cancel():
                del self._submitted[future]

    def abandon(self) -> list[Outcome]:
        """Return the calls that have ended, and wait for no other."""
        self.cancel()
        return [self._outcome(future) for future in self._submitted if future.done()]

    def _begin(self, call: Call) -> Outcome | None:
        box, call = self._box, call._replace(is_plain=self._is_plain)
        y = with_whole_seeds(
            np.array(call.points if box.vectorized else call.points[0]), self._names
        )
        y = dict(y) if call.is_plain else y
        arguments = (y, *(in_order_of(y, each) for each in self._args))
        if self._executor is None:
            try:
                return Outcome(call, box.function(*arguments))
            except Exception as error:
                return Outcome(call, error=error)
        wrapper = ModelCall(box.function)
        try:
            future = self._executor.submit(wrapper, *arguments)
        except Exception as error:
            return self._failure(call, wrapper, error)
        self._submitted[future] = call, wrapper
        future.add_done_callback(self._finished.put)
        return None

    def _next_finished(self) -> Future[Any]:
        """Wait for a future to end. Those of a broken executor may never, so do not wait long."""
        while True:
            with contextlib.suppress(queue.Empty):
                return self._finished.get(timeout=_SECONDS_BETWEEN_CHECKS)
            self._check_executor()
            if self._breakdown is not None:
                for future in self._submitted:
                    self._finished.put(future)

    def _check_executor(self, found: BrokenExecutor | None = None) -> None:
        if self._executor is not None and self._breakdown is None:
            self._breakdown = self._executor.check() or found

    def _outcome(self, future: Future[Any]) -> Outcome:
        call, wrapper = self._submitted[future]
        if not future.done():
            future.cancel()
            return Outcome(call, error=self._breakdown, is_lost=True)
        error = CancelledError() if future.cancelled() else future.exception()
        if error is not None:
            return self._failure(call, wrapper, error)
        try:
            return Outcome(call, wrapper.output(future.result()))
        except Exception as unreadable:
            return Outcome(call, error=unreadable, is_lost=True)

    def _failure(self, call: Call, wrapper: ModelCall, error: BaseException) -> Outcome:
        """Blame the model only if the wrapper saw it raise."""
        if (model_error := wrapper.model_error(error)) is not None:
            return Outcome(call, error=model_error)
        if isinstance(error, BrokenExecutor):
            self._check_executor(error)
        return Outcome(call, error=error, is_lost=True)
