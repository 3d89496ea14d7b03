"""Choose a capacity under uncertain demand, with Optax. The cost has a kink, but no jump."""

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.scipy.stats import norm

import sslhs_jax as sj

DEMAND = sj.LogNormal(0.0, 0.3)


def cost(y: Array, capacity: Array) -> Array:
    return capacity + 5 * jnp.maximum(y[0] - capacity, 0)


def expected_cost(capacity: Array, seed: int) -> Array:
    return sj.estimate(cost, DEMAND, key=seed, budget=1_000, args=capacity).mean


optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 200))


@jax.jit
def improve(capacity: Array, state: optax.OptState, seed: int) -> tuple[Array, optax.OptState]:
    update, state = optimiser.update(jax.grad(expected_cost)(capacity, seed), state)
    return optax.apply_updates(capacity, update), state


capacity = jnp.ones(())
state = optimiser.init(capacity)
for seed in range(200):
    capacity, state = improve(capacity, state, seed)

# At the optimum, demand exceeds the capacity one time in five.
print(f"capacity {capacity:.3f}, exact {jnp.exp(0.3 * norm.ppf(0.8)):.3f}")
