"""The arrays in which strata were grown."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._sampling.strata import Strata

MOST_GROWN = 1_024


class Pool(NamedTuple):
    """Within any stratum that holds them, the weighted points are uniform."""

    points: Float[Array, "samples dim"]
    values: Float[Array, "outputs samples"]
    weights: Float[Array, " samples"]
    """0 on padding."""


class Tree(NamedTuple):
    boxes: Strata
    spread: Float[Array, "strata outputs"]
    inherited: Float[Array, "strata outputs"]
    """The spread of each stratum's parent."""
    whole: Float[Array, " outputs"]
    """The spread over the cube."""
    evidence: Float[Array, " dim"]
    """How clearly each input has moved the values, in standard deviations."""
    owner: Int[Array, " samples"]
    """The stratum of each point of the pool."""

    @staticmethod
    def root(slots: int, dim: int, outputs: int, samples: int) -> "Tree":
        none, owner = jnp.zeros((slots, outputs)), jnp.zeros(samples, jnp.int32)
        return Tree(Strata.whole_cube(dim, slots), none, none, none[0], jnp.zeros(dim), owner)
