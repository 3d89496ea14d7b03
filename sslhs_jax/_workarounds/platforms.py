"""Tricks that help a CPU and would hurt a GPU. Both paths give the same numbers.

Measured with JAX 0.10.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .staging import is_staged, zeros_from

_Arrays = TypeVar("_Arrays")


def computed_once(function: Callable[[], _Arrays]) -> _Arrays:
    """Return `function()`, stored in memory.

    On a CPU, XLA copies a chain of cheap operations, however long, into each of its users, and an
    optimisation barrier does not stop it. A branch does. A GPU would wait for the condition.
    """
    if not is_staged():
        return function()
    arrays = jax.jit(function)  # Traced once for its three uses.

    def in_a_branch() -> _Arrays:
        always = lax.optimization_barrier(jnp.array(True))
        return lax.cond(always, arrays, lambda: zeros_from(arrays))

    return by_platform(cpu=in_a_branch, other=arrays)


def short_loop(
    start: int, stop: int, body: Callable[[Int[Array, ""], _Arrays], _Arrays], initial: _Arrays
) -> _Arrays:
    """Loop on a CPU, where unrolled code is slower. Unroll on a GPU, to launch fewer kernels."""
    if not is_staged():
        return lax.fori_loop(start, stop, body, initial)
    whole = stop - start + 1  # `unroll=True` would leave a single step in a loop.
    return by_platform(
        cpu=lambda: lax.fori_loop(start, stop, body, initial),
        other=lambda: lax.fori_loop(start, stop, body, initial, unroll=whole),
    )


def default_platform() -> str:
    """Name the platform of new work. `jax.default_backend` ignores `jax.default_device`."""
    chosen = jax.config.values["jax_default_device"]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def by_platform(cpu: Callable[[], _Arrays], other: Callable[[], _Arrays]) -> _Arrays:
    return lax.platform_dependent(cpu=cpu, default=other)
