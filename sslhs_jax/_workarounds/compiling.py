"""Compile several programs in parallel, without using up the process's memory maps.

`jit` alone compiles programs one after the other.

Linux allows a process 65,530 memory maps by default, and XLA takes several for each CPU kernel. A
few dozen compilations of `sj.Adaptive` reach that limit, and the next one crashes the process. Seen
with JAX 0.10.
"""

from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from .deadlocks import may_block

_MOST_SHARE = 0.6
"""The fraction of the allowed memory maps above which compiled code is dropped."""


class Ahead:
    """Compiles programs in threads while Python traces the next. `jit` then finds them ready."""

    def __init__(self, threads: int) -> None:
        self._pool = ThreadPoolExecutor(threads)
        self._started: dict[Any, Future[Any]] = {}
        self.may_block = False
        """Whether any of the programs must not run twice at once."""

    def add(self, function: Any, *arguments: Any) -> Any:
        """Start compiling a jitted function for these arguments or shapes. Return output shapes."""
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


def make_room_to_compile(remembered: Any) -> None:
    """Drop JAX's compiled code if memory maps are scarce.

    Counting the maps is slow, so a caller does it once for each new program. `remembered` is the
    `lru_cache` in which it notes those programs, and is cleared along with JAX's caches.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if used > _MOST_SHARE * limit:
        jax.clear_caches()
        remembered.cache_clear()
