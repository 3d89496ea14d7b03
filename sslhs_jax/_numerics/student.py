"""Quantiles of Student's t distribution, for degrees of freedom that may be traced."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import stdtrit

_GRID = np.linspace(0, 1, 513)


def interval_factor(confidence: float, inverse_dof: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return how many standard errors a two-sided interval reaches.

    JAX has no such quantile. Its logarithm is nearly linear in the inverse degrees of freedom,
    so a table gives five digits.
    """
    check_confidence(confidence)
    table = -stdtrit(1 / np.maximum(_GRID, 1e-12), (1 - float(confidence)) / 2)
    grid, logarithms = (jnp.asarray(array, inverse_dof.dtype) for array in (_GRID, np.log(table)))
    return jnp.exp(jnp.interp(inverse_dof, grid, logarithms))


def check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise ValueError(f"`confidence` must lie between 0 and 1, as 0.95 does, not {confidence}.")
