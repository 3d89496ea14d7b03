"""An input whose value is a seed, and the key that a JAX model makes of it."""

import warnings

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .base import Inputs, Vector

_SAFE_SHARE = 1 / 8  # Of the seeds. Their own mean is then off by a third of a standard error.


class Seed(Inputs):
    """A whole number from 0 up, which the run's precision and a 32-bit integer both hold."""

    @property
    def is_discrete(self) -> tuple[bool, ...]:
        return (True,)

    def quantile(self, unit: Vector) -> Vector:
        count = float(seed_count())
        return jnp.minimum(jnp.floor(count * unit), count - 1)

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        return jnp.zeros(())


def seed_count() -> int:
    return 2**31 if jnp.result_type(float) == jnp.float64 else 2**23


def key_of(seed: Float[Array, ""]) -> PRNGKeyArray:
    """It takes the seed's bits. A derivative knows this function by its name, as one to ignore."""
    words = lax.bitcast_convert_type(seed, jnp.uint32).ravel()
    return jax.random.wrap_key_data(jnp.pad(words, (0, 2 - len(words))), impl="threefry2x32")


def has_noise(inputs: Inputs) -> bool:
    return inputs.names is not None and inputs.names.has_noise


def warn_if_seeds_repeat(inputs: Inputs, evaluations: int) -> None:
    if has_noise(inputs) and evaluations > _SAFE_SHARE * seed_count():
        remedy = "Use several `sj.Noise()` inputs, and fold their keys together"
        if jnp.result_type(float) == jnp.float32:
            remedy = 'Call `jax.config.update("jax_enable_x64", True)` first'
        if inputs.names is not None and len(inputs.names.seeds) == 1:
            warnings.warn(
                f"`sj.Noise()` has {seed_count():,} keys, too few for {evaluations:,} evaluations. "
                f"The error bar leaves out that they repeat. {remedy}.",
                stacklevel=5,
            )
