"""Two yardsticks in JAX: the paper's method as one would first write it, and plain Monte Carlo."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sslhs_jax import blocks

_BATCH_SAMPLES = 2**25  # Enough to fill a large GPU at each step.


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def obvious(model: Callable, dim: int, levels: int, runs: int, seed: int) -> Float[Array, " runs"]:
    """`vmap` of `random.permutation` and `linalg.lstsq`, with every level padded to the last."""
    indices = blocks.total_order_indices(dim, 2 if dim <= 5 else 1)

    def stratum(key: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        keys = jax.random.split(key, dim + 1)
        bins = jax.vmap(lambda key: jax.random.permutation(key, 50))(keys[1:]).T
        unit = (bins + jax.random.uniform(keys[0], bins.shape)) / 50
        values, size = model(lower + unit * (upper - lower)), (upper - lower).prod()
        fit = jnp.linalg.lstsq(blocks.design_matrix(unit, indices), values)[0]
        return size * values.mean(), size**2 * (fit**2 @ (indices > 0))

    def level(strata: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple, Array]:
        (lower, upper), (key, new) = strata, step
        means, scores = jax.vmap(stratum)(jax.random.split(key, levels), lower, upper)
        split, axis = divmod(scores.argmax(), dim)
        middle = (lower[split, axis] + upper[split, axis]) / 2
        lower = lower.at[new].set(lower[split].at[axis].set(middle))
        return (lower, upper.at[new].set(upper[split]).at[split, axis].set(middle)), means.sum()

    def run(key: Array) -> Array:
        empty, numbers = jnp.zeros((levels, dim)), jnp.arange(1, levels + 1)
        steps = (jax.random.split(key, levels), numbers)
        means = jax.lax.scan(level, (empty, empty.at[0].set(1)), steps)[1]
        return jnp.average(means, weights=numbers**3)

    return jax.vmap(run)(jax.random.split(jax.random.key(seed), runs))


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def floor(model: Callable, dim: int, budget: int, runs: int, seed: int) -> Float[Array, " runs"]:
    """Draw, evaluate and average. Samples lie on the last axis, which is the faster layout."""

    def run(key: Array) -> Array:
        return jax.vmap(model, 1)(jax.random.uniform(key, (dim, budget))).mean()

    batch = 1 if jax.default_backend() == "cpu" else min(runs, max(1, _BATCH_SAMPLES // budget))
    return jax.lax.map(run, jax.random.split(jax.random.key(seed), runs), batch_size=batch)
