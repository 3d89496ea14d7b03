"""Shorter waits for XLA on a CPU: options for one program, and compiling side by side.

XLA's newer code generator for a CPU nearly doubles the time to compile our programs. JAX 0.10 can
switch it off, and JAX 0.12 no longer can.
"""

import contextlib
import ctypes
import functools
import gc
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
from jax.extend.source_info_util import current, user_context

from .deadlocks import may_block
from .platforms import default_platform
from .staging import holds_tracer, is_staged

_QUICK: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 1}
if jax.__version_info__[:2] == (0, 10):
    _QUICK["xla_cpu_use_fusion_emitters"] = False


class Compiled:
    """A function under `jit`, whose first `static` arguments are compiled in.

    JAX refuses compiler options inside a transformation. There only `plain` works.
    """

    def __init__(self, function: Callable[..., Any], static: int) -> None:
        jit = functools.partial(jax.jit, function, static_argnums=tuple(range(static)))
        self.plain = jit()
        self.quick = jit(compiler_options=_QUICK)
        """Compiles sooner, and runs about as fast."""
        self._hasty = jit(compiler_options=_QUICK | {"xla_backend_optimization_level": 0})
        """Compiles in a third of that time, and runs several times slower."""
        self._static = static

    def __call__(self, *arguments: Any, hasty: bool = False) -> Any:
        if is_staged() or holds_tracer(arguments[self._static :]):
            return self.plain(*arguments)
        return self.form(hasty)(*arguments)

    def form(self, hasty: bool) -> Any:
        """Skip the optimiser only on a CPU, which is where that was measured to pay."""
        return self._hasty if hasty and default_platform() == "cpu" else self.quick


def compiled(static: int) -> Callable[[Callable[..., Any]], Compiled]:
    return functools.partial(Compiled, static=static)


class Ahead:
    """Compiles programs in threads while Python traces the next. `jit` then finds them ready.

    Python is the bottleneck, so meanwhile it collects no garbage, and notes one place in the source
    for all operations. Each would take a tenth of its time.
    """

    def __init__(self, threads: int) -> None:
        self._pool, self._savings = ThreadPoolExecutor(threads), contextlib.ExitStack()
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
        self._savings.enter_context(user_context(current().traceback))
        if gc.isenabled():
            self._savings.callback(gc.enable)
            self._savings.callback(gc.collect, 1)  # While XLA works, and not in the next call.
            gc.disable()
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        self._savings.close()
        try:
            for future in self._started.values() if kind is None else ():
                future.result()
        finally:
            self._pool.shutdown(wait=False, cancel_futures=True)
        _return_free_memory()


def _return_free_memory() -> None:
    """glibc keeps what the compiling threads have freed, which can be half a gigabyte."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
