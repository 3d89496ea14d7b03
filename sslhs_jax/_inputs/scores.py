"""Inputs as a map of standard normal scores, for a method that works far out in their tails."""

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from .._workarounds.float64 import through_float64
from .base import Inputs, Vector, strictly_inside

REACH = 7.9
"""Scores are clipped here, where Φ is still below 1 in float64. The tail beyond holds 1e-15."""


class InScores(Inputs):
    """A wrapper whose `quantile` and `log_density` take normal scores in place of ranks."""

    inputs: Inputs

    @staticmethod
    def of(inputs: Inputs) -> "InScores":
        return InScores(inputs.dim, inputs, names=inputs.names)

    @property
    def blocks(self) -> tuple[int, ...]:
        return self.inputs.blocks

    @property
    def is_discrete(self) -> tuple[bool, ...]:
        return self.inputs.is_discrete

    def quantile(self, unit: Vector) -> Vector:
        return self.inputs.from_scores(jnp.clip(unit, -REACH, REACH))

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        def at_ranks(inputs: Inputs, scores: Vector, point: Vector) -> Float[Array, ""]:
            return inputs.log_density(strictly_inside(ndtr(scores)), point)

        return through_float64(at_ranks, self.inputs, unit, point)
