"""From the inputs' own units back to the unit cube, for points that the user brings."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float

from .base import Inputs, strictly_inside

Points = Float[Array, "samples dim"]

_DEEPEST_SCORE = 7.0
_SLACK = 1e-3  # Of an input's spread, by which a point in a file may have been rounded.


@jax.jit
def to_cube(inputs: Inputs, points: Points) -> tuple[Points, Bool[Array, "samples dim"]]:
    """Invert the quantile map by bisection. Tell too which coordinates the inputs can take.

    Each input depends only on the coordinates up to its own, and rises with that one.
    """
    quantile = jax.vmap(lambda scores: inputs.quantile(strictly_inside(ndtr(scores))))
    spread = jnp.ptp(quantile(jnp.linspace(-2, 2, 2)[:, None] * jnp.ones((1, inputs.dim))), axis=0)

    def settle(scores: Points, moves: Bool[Array, " dim"]) -> tuple[Points, None]:
        def edge(is_upper: Bool[Array, ""]) -> Points:
            def halve(step: Array, trial: Points) -> Points:
                values = quantile(jnp.where(moves[None], trial, scores))
                is_low = jnp.where(is_upper, values <= points, values < points)
                return trial + jnp.where(is_low, 1, -1) * _DEEPEST_SCORE * 0.5 ** (1.0 + step)

            halvings = jnp.finfo(points.dtype).nmant + 2
            return lax.fori_loop(0, halvings, halve, jnp.zeros_like(points))

        # A discrete value has a whole interval, and gets its middle.
        middle = ndtri(strictly_inside(ndtr(lax.map(edge, jnp.array([False, True]))).mean(0)))
        return jnp.where(moves[None], middle, scores), None

    turns = (
        jnp.ones((1, inputs.dim), bool) if inputs.independent else jnp.eye(inputs.dim, dtype=bool)
    )
    scores = lax.scan(settle, jnp.zeros_like(points), turns)[0]
    rounding = _SLACK * spread[None] + 16 * jnp.finfo(points.dtype).eps * jnp.abs(points)
    return strictly_inside(ndtr(scores)), jnp.abs(quantile(scores) - points) <= rounding
