"""Choose a capacity under uncertain demand, with Optax. The cost has a kink, but no jump."""

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.scipy.stats import norm

import sslhs_jax as sj

INPUTS = {"market": sj.LogNormal(0.0, 0.24), "share": sj.LogNormal(0.0, 0.18)}
STEPS = 100


def cost(y: dict[str, Array], capacity: Array) -> Array:
    return capacity + 5 * jnp.maximum(y["market"] * y["share"] - capacity, 0)


capacity = jnp.array(1.2)
# Learn where the cost varies once, and spend every later evaluation there.
learned = sj.estimate(cost, INPUTS, key=0, budget=8_192, args=capacity, method=sj.Adaptive())


def expected_cost(capacity: Array, seed: int) -> Array:
    return sj.estimate(cost, INPUTS, key=seed, budget=512, args=capacity, reuse=learned).mean


optimiser = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))


@jax.jit
def improve(capacity: Array, state: optax.OptState, seed: int) -> tuple[Array, optax.OptState]:
    update, state = optimiser.update(jax.grad(expected_cost)(capacity, seed), state)
    return optax.apply_updates(capacity, update), state


state = optimiser.init(capacity)
for seed in range(STEPS):
    capacity, state = improve(capacity, state, seed)

# At the optimum, demand exceeds the capacity one time in five.
print(f"capacity {capacity:.3f}, exact {jnp.exp(0.3 * norm.ppf(0.8)):.3f}")
