"""Inputs as a map of standard normal scores, for a method that works far out in their tails."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PyTree

from .base import Inputs, Vector, strictly_inside

REACH = 7.9
"""Scores are cut off here, where a rank still differs from 1 in float64. That leaves out 1e-15."""


class InScores(Inputs):
    inputs: Inputs

    @staticmethod
    def of(inputs: Inputs) -> "InScores":
        return InScores(inputs.dim, inputs, names=inputs.names)

    @property
    def independent(self) -> bool:
        return self.inputs.independent

    def quantile(self, unit: Vector) -> Vector:
        return self.inputs.from_scores(jnp.clip(unit, -REACH, REACH))

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        def at_ranks(inputs: Inputs, scores: Vector, point: Vector) -> Float[Array, ""]:
            return inputs.log_density(strictly_inside(ndtr(scores)), point)

        return through_float64(at_ranks, self.inputs, unit, point)


def through_float64(function: Callable[..., Array], *arguments: PyTree) -> Array:
    """Call it in float64, whatever the run's precision, and round its answer."""
    dtype = jnp.result_type(float)

    def widen(leaf: Array) -> Array:
        return jnp.asarray(leaf, float) if jnp.result_type(leaf) == dtype else leaf

    with jax.enable_x64(True):
        return function(*jax.tree.map(widen, arguments)).astype(dtype)
