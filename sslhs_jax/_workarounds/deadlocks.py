"""Keep XLA's threads on a CPU from waiting for each other.

A LAPACK call occupies one of XLA's threads, and waits there for the others to do its work. If every
thread holds such a call, they wait for ever. Callbacks and foreign code may block likewise.

Seen with JAX 0.10.
"""

import os
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Primitive
from jaxtyping import Array, PyTree

from .platforms import default_platform
from .staging import all_equations

_COPIED_AT_ONCE = 96_000  # The most bytes in one piece of a callback's operand. See `call_host`.

_LINEAR_ALGEBRA = {
    each.name for each in vars(jax.lax.linalg).values() if isinstance(each, Primitive)
}
_LIBRARY_CALLS = _LINEAR_ALGEBRA | {"geqrf", "geqp3", "ormqr", "fft", "ffi_call"}
_BLOCKING = _LIBRARY_CALLS | {"pure_callback", "io_callback"}
_library_lock = threading.RLock()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def may_block(jaxpr: Jaxpr) -> bool:
    """Tell whether a program has a step that could deadlock if two copies ran at once."""
    return _has_step(jaxpr, _BLOCKING)


def one_at_a_time(model: Jaxpr, is_cpu: bool, run: Callable[[], PyTree[Array]]) -> PyTree[Array]:
    """Return `run()`, under a global lock if `model` calls a library such as LAPACK on a CPU.

    A model with only callbacks takes no lock, because a callback may itself start an estimate, or
    wait for one in another thread.
    """
    if not (is_cpu and _has_step(model, _LIBRARY_CALLS)):
        return run()
    with _library_lock:
        return jax.block_until_ready(run())


def _has_step(jaxpr: Jaxpr, names: set[str]) -> bool:
    return any(step.primitive.name in names for step in all_equations(jaxpr))


def call_host(function: Callable[[Any], Any], result: Any, operand: PyTree[Array]) -> Array:
    """Call back with NumPy arrays. Under `vmap`, they and the result gain a leading axis.

    JAX has another of XLA's threads copy a large operand. On a CPU none may be free, since the
    others may run callbacks too, or wait for this device. So there the operand goes in pieces.
    """
    leaves, tree = jax.tree.flatten(operand)
    shapes, is_cpu = [leaf.shape for leaf in leaves], default_platform() == "cpu"

    def split(leaf: Array) -> list[Array]:
        step = _COPIED_AT_ONCE // leaf.dtype.itemsize
        return jnp.split(leaf.ravel(), [*range(step, leaf.size, step)] if is_cpu else [])

    def on_host(*pieces: list[Array]) -> Any:
        flat = (np.concatenate(each, axis=-1) for each in pieces)
        whole = (a.reshape(a.shape[:-1] + shape) for a, shape in zip(flat, shapes, strict=True))
        return function(jax.tree.unflatten(tree, whole))

    return jax.pure_callback(on_host, result, *map(split, leaves), vmap_method="broadcast_all")


def call_host_on_rows(function: Callable[[Any], PyTree], like: PyTree, rows: PyTree) -> PyTree:
    """Call back once, with the rows of every `vmap` stacked. `like` has one answer's shapes."""

    @jax.custom_batching.custom_vmap
    def call(rows: PyTree) -> PyTree:
        count = len(jax.tree.leaves(rows)[0])
        shapes = jax.tree.map(lambda to: jax.ShapeDtypeStruct((count, *to.shape), to.dtype), like)
        return call_host(function, shapes, rows)

    @call.def_vmap
    def as_more_rows(size: int, is_batched: list[PyTree], rows: PyTree) -> tuple[PyTree, PyTree]:
        def merged(leaf: Array, has_axis: bool) -> Array:
            leaf = leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return leaf.reshape(size * leaf.shape[1], *leaf.shape[2:])

        answers = call(jax.tree.map(merged, rows, is_batched[0]))
        answers = jax.tree.map(lambda a: a.reshape(size, len(a) // size, *a.shape[1:]), answers)
        return answers, jax.tree.map(lambda _: True, answers)

    return call(rows)


def map_rows_on_host(function: Callable[[np.ndarray], np.ndarray], rows: Array) -> Array:
    """Apply a function that keeps each row's shape, by `call_host_on_rows`."""
    return call_host_on_rows(function, jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), rows)
