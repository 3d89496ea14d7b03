"""Size a rod with Optax, so that it breaks one time in a million."""

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.scipy.stats import norm

import sslhs_jax as sj

INPUTS = {"strength": sj.LogNormal(6.0, 0.06), "load": sj.LogNormal(10.0, 0.15)}  # MPa and N
GOAL, STEPS = 1e-6, 60


def margin(y: dict[str, Array], log_area: Array) -> Array:
    return y["strength"] - y["load"] / jnp.exp(log_area)


optimiser = optax.adam(optax.cosine_decay_schedule(0.02, STEPS), b1=0.5)


def miss(log_area: Array, seed: Array, learned: sj.Result) -> Array:
    result = sj.probability(margin, INPUTS, key=seed, budget=512, args=log_area, reuse=learned)
    return jnp.log(result.mean / GOAL) ** 2


@jax.jit
def improve(
    log_area: Array, state: optax.OptState, seed: int, learned: sj.Result
) -> tuple[Array, optax.OptState]:
    update, state = optimiser.update(jax.grad(miss)(log_area, seed, learned), state)
    return optax.apply_updates(log_area, update), state


log_area = jnp.log(100.0)  # mm²
state = optimiser.init(log_area)
for step in range(STEPS):
    if step % 20 == 0:  # Failure moves with the design, so search for it again now and then.
        learned = sj.probability(margin, INPUTS, key=step, budget=1_024, args=log_area)
    log_area, state = improve(log_area, state, step, learned)

exact = jnp.exp(4 + norm.isf(GOAL) * jnp.hypot(0.06, 0.15))
print(f"area {jnp.exp(log_area):.1f} mm², exact {exact:.1f}")
check = sj.probability(margin, INPUTS, key=1, budget=1_024, args=log_area)
print(check)
print({name: round(float(value)) for name, value in check.design_point.items()})
