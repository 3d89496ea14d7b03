"""Weights for the ensemble of levels."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics.scaling import ratio_or_zero


def fixed_weights(levels: int, reached: Int[Array, ""]) -> Float[Array, " levels"]:
    """Return weights proportional to the cube of the level, known before any sample is drawn.

    They are the inverse-variance weights of levels whose variance falls as level^-3, which
    makes the ensemble's fall as N^-2.
    """
    numbers = jnp.arange(1.0, levels + 1)
    cubes = jnp.where(numbers <= reached, numbers**3, 0)
    return cubes / cubes.sum()


def inverse_variance_weights(variances: Float[Array, " levels"]) -> Float[Array, " levels"]:
    """Return the weights of the paper's lemma. The first level of zero variance takes them all.

    Args:
        variances: Those of the levels' estimates.

    >>> sj.blocks.inverse_variance_weights(jnp.array([3.0, 1.0])).tolist()
    [0.25, 0.75]
    """
    variances = jnp.asarray(variances, float)
    least = variances.min()
    is_first_least = jnp.arange(len(variances)) == jnp.argmin(variances)
    precisions = jnp.where(least > 0, ratio_or_zero(least, variances), is_first_least)
    return precisions / precisions.sum()
