"""Faster forms of a step, for a CPU or under `vmap`. Each gives the same numbers.

The first few helpers speed up a CPU and would slow down a GPU, so they choose by platform. The rest
avoid two costs of `vmap`: it traces every loop and branch again, even for a batch of one, and it
runs both sides of a `cond`. Measured with JAX 0.10.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .staging import is_staged, zeros_from

_Arrays = TypeVar("_Arrays")


def computed_once(function: Callable[[], _Arrays]) -> _Arrays:
    """Return `function()`, and make XLA store the result instead of recomputing it at each use.

    On a CPU, XLA copies a chain of cheap operations, however long, into each of its users. An
    optimisation barrier does not stop that, but a branch does. A GPU gets no branch, since it would
    have to wait for the condition.
    """
    if not is_staged():
        return function()
    arrays = jax.jit(function)  # Traced once for its three uses.

    def in_a_branch() -> _Arrays:
        always = lax.optimization_barrier(jnp.array(True))
        return lax.cond(always, arrays, lambda: zeros_from(arrays))

    return lax.platform_dependent(cpu=in_a_branch, default=arrays)


def short_loop(
    start: int, stop: int, body: Callable[[Int[Array, ""], _Arrays], _Arrays], initial: _Arrays
) -> _Arrays:
    """Loop on a CPU, where unrolled code is slower. Unroll on a GPU, to launch fewer kernels."""
    whole = stop - start + 1  # `unroll=True` would leave a single step in a loop.
    return lax.platform_dependent(
        cpu=lambda: lax.fori_loop(start, stop, body, initial),
        default=lambda: lax.fori_loop(start, stop, body, initial, unroll=whole),
    )


def default_platform() -> str:
    """Name the platform of new work. `jax.default_backend` ignores `jax.default_device`."""
    chosen = jax.config.values["jax_default_device"]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def for_each(function: Callable[..., Any], *stacked: Any) -> Any:
    """Return `jax.vmap(function)(*stacked)`, but skip the `vmap` for a batch of one."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.vmap(function)(*stacked)
    only = jax.tree.map(lambda field: lax.squeeze(field, [0]), stacked)
    return jax.tree.map(lambda field: lax.expand_dims(field, [0]), function(*only))


def in_batches(function: Callable[[Any], Any], stacked: Any, most: int | None) -> Any:
    """Map over the first axis, `most` items at a time. `None` takes them all at once."""
    if most == 1:  # Even for a single item, which then rounds as it would among others.
        return lax.map(function, stacked)
    if most is None or most >= len(jax.tree.leaves(stacked)[0]):
        return for_each(function, stacked)
    return lax.map(function, stacked, batch_size=most)


@jax.custom_batching.custom_vmap
def any_in_batch(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Return one answer for all members of any `vmap`, so that a `cond` on it stays a branch."""
    return flags.any()


@any_in_batch.def_vmap
def _over_the_batch(size: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags), False


def only_if(
    condition: bool | Bool[Array, ""], function: Callable[[Any], Any], operand: Any, otherwise: Any
) -> Any:
    """Return `function(operand)` if `condition` holds, and `otherwise` if not.

    This is a loop of at most one step. Unlike a `cond`, it skips the work under `vmap` when no
    member of the batch needs it.
    """
    if isinstance(condition, bool | np.bool_):
        return function(operand) if condition else otherwise

    def once(loop: tuple[Array, Any]) -> tuple[Array, Any]:
        # XLA would hoist the work out of the loop unless the operand depended on the loop's state.
        _, tied = lax.optimization_barrier((loop[0], operand))
        return jnp.zeros_like(condition), function(tied)

    return lax.while_loop(lambda loop: loop[0], once, (condition, otherwise))[1]
