"""Comparisons that rounding does not decide.

Symmetric models tie, and rounding varies with the batch. So scores are compared at 3 digits.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

_MAX_PAIRWISE = 64


def coarse(scores: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The irrational factor keeps simple fractions off the edges between rounded values."""
    return lax.reduce_precision((scores / math.e).astype(jnp.float32), 8, 8)


def ranks(scores: Float[Array, " count"]) -> Int[Array, " count"]:
    """Number the scores from the largest down. Equal ones keep their order."""
    scores = coarse(scores)
    if len(scores) > _MAX_PAIRWISE:
        return jnp.argsort(jnp.argsort(-scores)).astype(jnp.int32)
    # For a few scores, counting is much faster than XLA's sort.
    mine, other, places = scores[None], scores[:, None], jnp.arange(len(scores))
    ahead = (other > mine) | ((other == mine) & (places[:, None] < places[None]))
    return ahead.sum(0, dtype=jnp.int32)
