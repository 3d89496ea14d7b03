"""Compiling several programs side by side, which `jit` alone does one after the other."""

from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from .deadlocks import may_block


class Ahead:
    """Compiles programs in threads while Python traces the next. `jit` then finds them ready."""

    def __init__(self, threads: int) -> None:
        self._pool = ThreadPoolExecutor(threads)
        self._started: dict[Any, Future[Any]] = {}
        self.may_block = False
        """Whether any of the programs must not run twice at once."""

    def add(self, function: Any, *arguments: Any) -> Any:
        """Take a jitted function and its arguments, or their shapes. Return the result's."""
        traced = function.trace(*arguments)
        if traced.jaxpr not in self._started:
            self.may_block |= may_block(traced.jaxpr.jaxpr)
            self._started[traced.jaxpr] = self._pool.submit(traced.lower().compile)
        return traced.out_info

    def __enter__(self) -> "Ahead":
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        try:
            for future in self._started.values() if kind is None else ():
                future.result()
        finally:
            self._pool.shutdown(wait=False, cancel_futures=True)
