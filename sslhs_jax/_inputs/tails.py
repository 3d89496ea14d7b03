"""What the inputs' tails are like, as far as their quantiles show."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from .._workarounds.compiling import compiled
from .base import Inputs
from .scores import REACH, InScores

_DEPTHS = (1e-5, 1e-3, 0.1)
_STEEPENING = 5
_BULK_SCORES = (0.5, 0.502, 1.3, 1.302)
_TAIL_SCORES = np.arange(3.3, REACH + 0.25, 0.1)


@compiled(static=0)
def unbounded_inputs(inputs: Inputs) -> Bool[Array, " dim"]:
    """Mark those whose quantile function grows steep at an end, as a normal one's does."""
    depths = jnp.array(_DEPTHS)
    ranks = jnp.concatenate([depths, 1 - depths])
    points = jax.vmap(lambda rank: inputs.quantile(jnp.full(inputs.dim, rank)))(ranks)
    slopes = jnp.abs(jnp.diff(points.reshape(2, 3, -1), axis=1)) / jnp.diff(depths)[None, :, None]
    return ((slopes[:, 0] > _STEEPENING * slopes[:, 1]) & (slopes[:, 1] > 0)).any(0)


@compiled(static=0)
def rounded_tails(inputs: InScores) -> Float[Array, "2 dim"]:
    """Return the probability that rounding may misplace, at each input's lower and upper end."""
    scores = jnp.array([*_BULK_SCORES, *_TAIL_SCORES])
    both = jnp.concatenate([-scores, scores])
    points = jax.vmap(lambda score: inputs.quantile(jnp.full(inputs.dim, score)))(both)
    stalls = jnp.diff(points.reshape(2, len(scores), -1), axis=1) == 0
    bulk = len(_BULK_SCORES)
    # An input that stalls so soon has atoms, and rounding is not the cause.
    has_atoms = stalls[:, : bulk + 1 : 2].any(1)
    tails = jnp.where(stalls[:, bulk:], ndtr(-scores[bulk:-1])[None, :, None], 0)
    return jnp.where(has_atoms, 0, tails.max(1) / 2)
