"""Many points at once, between the unit cube and the inputs' own units."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import namespace, padded, repeated
from .._workarounds.staging import holds_tracer, is_staged
from .base import Inputs, dependent, strictly_inside

# Many points at once, from the unit cube or normal scores to the inputs' own units.

# Points go in batches of one of two sizes, so that a new number of them compiles nothing.
_SMALL_BATCH, _LARGE_BATCH = 512, 8_192
_HALVINGS = 24  # They place a step as finely as float32 can.

MAX_LEVELS = 12
"""A discrete input with more is taken for a count, in which a model is smooth."""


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


def with_steps(inputs: Inputs, knots: Float[np.ndarray, " knots"]) -> Float[Any, "rows dim"]:
    """Tabulate the inputs, and add the ranks at which those with a few levels take their steps.

    An input's unused steps are 1. All are 0 unless it is discrete, independent, and of few levels.
    """
    table = tabulate(inputs, knots)
    xp, is_discrete = namespace(table), np.array(inputs.is_discrete)
    is_discrete &= ~np.array(dependent(inputs.blocks))
    steps = xp.zeros((MAX_LEVELS - 1, inputs.dim), table.dtype)
    if is_discrete.any():
        levels = levels_of(table)

        def halve(ends: Float[Any, "2 steps dim"]) -> Float[Any, "2 steps dim"]:
            middle = ends.mean(0)
            is_past = in_units(inputs, middle) >= levels[1:-1]
            return xp.stack(
                [xp.where(is_past, ends[0], middle), xp.where(is_past, middle, ends[1])]
            )

        ranks = repeated(halve, xp.stack([steps, steps + 1]), _HALVINGS)[1]
        steps = xp.where((is_discrete & xp.isinf(levels[-1]))[None], ranks, 0)
    return xp.concatenate([table, steps])


def levels_of(table: Float[Any, "rows dim"]) -> Float[Any, "levels dim"]:
    """List each column's least values, one more than `MAX_LEVELS`, and infinity when they end."""
    xp, levels = namespace(table), [table.min(0)]
    for _ in range(MAX_LEVELS):
        levels.append(xp.where(table > levels[-1][None], table, np.inf).min(0))
    return xp.stack(levels)


@jax.jit
def _quantiles(inputs: Inputs, unit: Float[Array, "count dim"]) -> Float[Array, "count dim"]:
    return jax.vmap(inputs.quantile)(unit)


# From the inputs' own units back to the unit cube, for points that the user brings.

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
