"""Points of the unit cube with the model's values: what learners read, and what results keep."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics.products import matmul
from .._numerics.scaling import ratio_or_zero, shares, standardise
from .streams import mix

SKETCH_SIZE = 8
"""Learners see at most this many mixtures of the outputs, so that a time series costs little."""


class Sample(NamedTuple):
    points: Float[Array, "samples dim"]
    values: Float[Array, "outputs samples"]
    weights: Float[Array, " samples"]
    """In proportion to the probability that each point stands for, and 0 on padding."""

    @staticmethod
    def empty(capacity: int, dim: int, outputs: int) -> "Sample":
        points = jnp.full((capacity, dim), 0.5, float)
        return Sample(points, jnp.zeros((outputs, capacity)), jnp.zeros(capacity))

    @property
    def mask(self) -> Bool[Array, " samples"]:
        return self.weights > 0

    @property
    def filled_values(self) -> Float[Array, "outputs samples"]:
        """The values, with a real one repeated on the padding."""
        return jnp.where(self.mask[None], self.values, self.values[:, self.mask.argmax(), None])

    def join(self, other: "Sample") -> "Sample":
        return Sample(
            jnp.concatenate([self.points, other.points]),
            jnp.concatenate([self.values, other.values], axis=1),
            jnp.concatenate([self.weights, other.weights]),
        )

    def take(self, indices: Int[Array, " taken"]) -> "Sample":
        """A negative index gives padding."""
        weights = jnp.where(indices < 0, 0, self.weights[indices])
        return Sample(self.points[indices], self.values[:, indices], weights)

    def first(self, count: int) -> "Sample":
        return Sample(self.points[:count], self.values[:, :count], self.weights[:count])

    def put(self, slots: Int[Array, " new"], new: "Sample") -> "Sample":
        """Store `new` in `slots`. A point whose slot lies past the end is dropped."""
        return Sample(
            self.points.at[slots].set(new.points, mode="drop"),
            self.values.at[:, slots].set(new.values, mode="drop"),
            self.weights.at[slots].set(new.weights, mode="drop"),
        )

    def mean_of(self, by_point: Float[Array, "rows samples"]) -> Float[Array, " rows"]:
        return matmul(jnp.where(self.mask[None], by_point, 0), shares(self.weights, 0))

    def standardised(self) -> tuple["Sample", Float[Array, " outputs"], Float[Array, " outputs"]]:
        """Return it with outputs of mean 0 and variance 1, and their mean and deviation before.

        A constant output becomes exactly 0.
        """
        deviations, origin, unit = standardise(self.filled_values)
        shift = self.mean_of(deviations)
        centred = jnp.where(self.mask[None], deviations - shift[:, None], 0)
        spread = jnp.sqrt(self.mean_of(centred**2))
        values = ratio_or_zero(centred, spread[:, None])
        return self._replace(values=values), origin + unit * shift, unit * spread

    def sketch(self) -> "Sample":
        """Standardise the outputs, and add output i, with a random sign, to mixture i mod 8."""
        sample = self.standardised()[0]
        outputs, samples = sample.values.shape
        if outputs <= SKETCH_SIZE:
            return sample
        signs = 1 - 2 * (mix(jnp.arange(outputs, dtype=jnp.uint32)) & 1).astype(float)
        padded = jnp.pad(signs[:, None] * sample.values, [(0, -outputs % SKETCH_SIZE), (0, 0)])
        mixtures = padded.reshape(-1, SKETCH_SIZE, samples).sum(0)
        return sample._replace(values=mixtures).standardised()[0]


def effective_sample_size(weights: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """Kish's (Σw)² / Σw²: n for equal weights, and 1 if one point carries them all."""
    return ratio_or_zero(weights.sum(-1) ** 2, (weights**2).sum(-1))
