"""A Python function as a model, and its evaluation on an executor."""

import collections
import concurrent.futures
import dataclasses
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._arguments import whole_number
from .values import read_substitute

_MAX_SUBMITTED = 10_000
_DEFAULT_BATCHES = 32


@dataclasses.dataclass(frozen=True)
class BlackBox:
    """A model that JAX cannot trace. It is called once for each point, with NumPy arrays.

    Args:
        function: Called as `function(y)`, or as `function(y, args)`, with y of shape `(d,)`. It
            returns a number, an array, or dicts, lists and tuples of them.
        vectorized: Whether it takes many points, of shape `(n, d)`, and returns n outputs.
        executor: Any `concurrent.futures.Executor`, on which calls run side by side.
        retries: How often to try a point again after an exception, NaN or infinity.
        substitute: The output to use where a point still fails. The result counts these. Without
            one, the run stops with `sj.EvaluationError`.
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


class Outcome(NamedTuple):
    call: Call
    output: Any
    error: BaseException | None


class Calls:
    """A queue of calls to a black box. More may be added while it runs."""

    def __init__(self, box: BlackBox, args: Any) -> None:
        self._box, self._args = box, () if args is None else (args,)
        self.waiting: collections.deque[Call] = collections.deque()
        self._submitted: dict[Future[Any], Call] = {}
        self._finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()

    def add(self, ids: list[int], points: Float[np.ndarray, "count dim"]) -> None:
        box = self._box
        batches = 1 if box.executor is None else _DEFAULT_BATCHES
        size = int(box.batch_size or -(-len(ids) // batches)) if box.vectorized else 1
        starts = range(0, len(ids), size)
        self.waiting.extend(Call(ids[i : i + size], points[i : i + size]) for i in starts)

    def outcomes(self) -> Iterator[Outcome]:
        """Yield each call as it ends."""
        while self.waiting or self._submitted:
            has_room = self.waiting and len(self._submitted) < _MAX_SUBMITTED
            if has_room and self._finished.empty():
                if (outcome := self._begin(self.waiting.popleft())) is not None:
                    yield outcome
            elif (future := self._finished.get()) in self._submitted:
                yield self._outcome(future)
                self._submitted.pop(future, None)  # Only now: an interrupt must not lose it.

    def cancel(self) -> None:
        """Drop the calls that have not begun."""
        self.waiting.clear()
        for future in reversed(list(self._submitted)):
            if future.cancel():
                del self._submitted[future]

    def abandon(self) -> list[Outcome]:
        """Return the calls that have ended, and wait for no other."""
        self.cancel()
        return [self._outcome(future) for future in self._submitted if future.done()]

    def _begin(self, call: Call) -> Outcome | None:
        box = self._box
        arguments = (np.array(call.points if box.vectorized else call.points[0]), *self._args)
        try:
            if box.executor is None:
                return Outcome(call, box.function(*arguments), None)
            # By default Dask would merge equal calls, and answer a retry with the old failure.
            options = {"pure": False} if _is_dask(box.executor) else {}
            future = box.executor.submit(box.function, *arguments, **options)
        except Exception as error:
            if box.executor is None:
                return Outcome(call, None, error)
            broken = concurrent.futures.BrokenExecutor(f"The executor takes no work: {error!r}")
            broken.__cause__ = error
            return Outcome(call, None, broken)
        self._submitted[future] = call
        future.add_done_callback(self._finished.put)
        return None

    def _outcome(self, future: Future[Any]) -> Outcome:
        error = concurrent.futures.CancelledError() if future.cancelled() else future.exception()
        return Outcome(self._submitted[future], None if error else future.result(), error)


def _is_dask(executor: Executor) -> bool:
    return type(executor).__module__.startswith("distributed.")
