"""Comparisons that rounding does not decide.

Symmetric models tie, and rounding varies with the batch. So scores are compared at 3 digits.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .arrays import AnyArray, namespace

_KEPT_BITS = 8
_MAX_PAIRWISE = 64
_FREE_BITS = 2**15 - 1


def coarse(scores: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """The irrational factor keeps simple fractions off the edges between rounded values."""
    scaled = (scores / math.e).astype(np.float32)
    if namespace(scores) is np:
        fraction, exponent = np.frexp(scaled)
        return np.ldexp(np.round(fraction * 2 ** (_KEPT_BITS + 1)), exponent - _KEPT_BITS - 1)
    return lax.reduce_precision(scaled, 8, _KEPT_BITS)


def first_largest(scores: Float[Array, " count"]) -> Int[Array, ""]:
    """Return `coarse(scores).argmax()`, for scores of which one at least is not negative.

    XLA's `argmax` is slow on a CPU. Rounding frees the low bits, which can carry the place.
    """
    if len(scores) > _FREE_BITS + 1:
        return coarse(scores).argmax().astype(jnp.int32)
    bits = lax.bitcast_convert_type(coarse(scores), jnp.int32)
    places_left = _FREE_BITS - jnp.arange(len(scores), dtype=jnp.int32)
    return ~(bits & ~_FREE_BITS | places_left).max() & _FREE_BITS


def ranks(scores: Float[AnyArray, "*rows count"]) -> Int[AnyArray, "*rows count"]:
    """Number the scores from the largest down. Equal ones keep their order. JAX takes one row."""
    xp, scores = namespace(scores), coarse(scores)
    if xp is np or len(scores) > _MAX_PAIRWISE:
        return xp.argsort(xp.argsort(-scores, stable=True)).astype(np.int32)
    # For a few scores, counting is much faster than XLA's sort.
    mine, other, places = scores[None], scores[:, None], jnp.arange(len(scores))
    ahead = (other > mine) | ((other == mine) & (places[:, None] < places[None]))
    return ahead.sum(0, dtype=jnp.int32)


def sorted_together(keys: AnyArray, others: AnyArray) -> tuple[AnyArray, ...]:
    """Sort two vectors by the first. Equal keys keep their order."""
    if namespace(keys, others) is jnp:
        return lax.sort((keys, others), num_keys=1)
    order = np.argsort(keys, stable=True)
    return keys[order], others[order]
