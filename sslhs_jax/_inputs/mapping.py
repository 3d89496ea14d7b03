"""Many points at once, from the unit cube or normal scores to the inputs' own units."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import padded
from .._workarounds.staging import holds_tracer, is_staged
from .base import Inputs

# Points go in batches of one of two sizes, so that a new number of them compiles nothing.
_SMALL_BATCH, _LARGE_BATCH = 512, 8_192


def in_units(inputs: Inputs, unit: Float[Any, "*points dim"]) -> Float[Any, "*points dim"]:
    """Return a NumPy array, unless a transformation traces the call."""
    rows = unit.reshape(-1, inputs.dim)
    if is_staged() or holds_tracer((inputs, unit)):
        return _quantiles(inputs, jnp.asarray(rows, float)).reshape(unit.shape)
    rows = np.asarray(rows, jnp.result_type(float))
    size = _SMALL_BATCH if len(rows) < 2 * _LARGE_BATCH else _LARGE_BATCH
    batches = (padded(rows[at : at + size], size, rows[0]) for at in range(0, len(rows), size))
    points = [_quantiles(inputs, batch) for batch in batches]
    return np.concatenate([rows[:0], *points])[: len(rows)].reshape(unit.shape)


def tabulate(inputs: Inputs, knots: Float[np.ndarray, " knots"]) -> Float[Any, "knots dim"]:
    """Map points whose coordinates are all equal. Each column is an input's quantile function."""
    return in_units(inputs, np.repeat(knots[:, None], inputs.dim, axis=1))


@jax.jit
def _quantiles(inputs: Inputs, unit: Float[Array, "count dim"]) -> Float[Array, "count dim"]:
    return jax.vmap(inputs.quantile)(unit)
