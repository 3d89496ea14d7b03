"""Compile several programs in parallel, without using up the process's memory maps.

`jit` alone compiles programs one after the other.

Linux allows a process 65,530 memory maps by default, and XLA takes several for each CPU kernel. A
few dozen compilations of `sj.Adaptive` reach that limit, and the next one crashes the process. Seen
with JAX 0.10.
"""

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from .deadlocks import cores, may_block

Call = Callable[..., Any]
"""A function of a jitted program and its arguments, which either runs it or only compiles it."""

_MAX_FRACTION_USED = 0.6
"""Compiled code is dropped above this fraction of the allowed maps, so the next job has enough."""


def compile_in_parallel(make_calls: Callable[[Call], None]) -> bool:
    """Compile the programs that `make_calls` calls. Tell whether any must not run twice at once.

    Each is compiled in a thread while Python traces the next, and `jit` then finds them ready.
    """
    pool = ThreadPoolExecutor(cores())
    started: dict[Any, Future[Any]] = {}

    def start_compiling(program: Any, *arguments: Any) -> Any:
        traced = program.trace(*arguments)
        if traced.jaxpr not in started:
            started[traced.jaxpr] = pool.submit(traced.lower().compile)
        return traced.out_info

    try:
        make_calls(start_compiling)
        for future in started.values():
            future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return any(may_block(program.jaxpr) for program in started)


@functools.lru_cache(maxsize=1_024)
def notes_on(signature: Hashable) -> list[Any]:
    """Return a list for what a caller learns as it compiles a program. It is empty until then.

    Counting the memory maps is slow, so that is done here, once for each new `signature`.
    """
    free_memory_maps()
    return []


def free_memory_maps() -> None:
    """Drop JAX's compiled code, and the notes on it, if memory maps are scarce."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if used > _MAX_FRACTION_USED * limit:
        jax.clear_caches()
        notes_on.cache_clear()
