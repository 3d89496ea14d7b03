"""Compiling side by side, without using up a process's memory maps."""

from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from .deadlocks import may_block

# Compiling several programs side by side, which `jit` alone does one after the other.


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


# Keep compiled code from using up a process's memory maps.
#
# Linux allows 65,530 by default, and XLA takes several for each CPU kernel. A few dozen
# compilations of `sj.Adaptive` reach that limit, and the next one crashes the process.
#
# Seen with JAX 0.10.

_MOST_SHARE = 0.6


def make_room_to_compile(remembered: Any) -> None:
    """Drop JAX's compiled code if maps are scarce.

    Counting is slow, so callers do it once a program. `remembered` is their cache of those.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if used > _MOST_SHARE * limit:
        jax.clear_caches()
        remembered.cache_clear()
