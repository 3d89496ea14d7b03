"""Map many points at once, from the unit cube to the inputs' own units and back."""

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

Points = Float[Array, "samples dim"]

# Points go in batches of one of two sizes, so that a new number of them compiles nothing.
_SMALL_BATCH, _LARGE_BATCH = 512, 8_192
_HALVINGS = 24  # Bisections that locate a step of a discrete input, one for each bit of a float32.

MAX_LEVELS = 12
"""A discrete input with more levels is treated as a count, in which a model is smooth."""

_MAX_SCORE = 7.0  # `to_cube` searches the normal scores up to this size.
_SLACK = 1e-3  # A user's point may have been rounded by this fraction of an input's spread.


def in_units(inputs: Inputs, unit: Float[Any, "*points dim"]) -> Float[Any, "*points dim"]:
    """Apply `inputs.quantile` to each point. Return a NumPy array, unless the call is traced."""
    rows = unit.reshape(-1, inputs.dim)
    if is_staged() or holds_tracer((inputs, unit)):
        return map_rows(inputs, jnp.asarray(rows, float)).reshape(unit.shape)
    rows = np.asarray(rows, jnp.result_type(float))
    size = _SMALL_BATCH if len(rows) < 2 * _LARGE_BATCH else _LARGE_BATCH
    batches = (padded(rows[at : at + size], size, rows[0]) for at in range(0, len(rows), size))
    points = [map_rows(inputs, batch) for batch in batches]
    return np.concatenate([rows[:0], *points])[: len(rows)].reshape(unit.shape)


def tabulate(inputs: Inputs, knots: Float[np.ndarray, " knots"]) -> Float[Any, "knots dim"]:
    """Map points whose coordinates are all equal. Each column is an input's quantile function."""
    return in_units(inputs, np.repeat(knots[:, None], inputs.dim, axis=1))


def with_steps(inputs: Inputs, knots: Float[np.ndarray, " knots"]) -> Float[Any, "rows dim"]:
    """Tabulate the inputs, and append rows with the ranks at which discrete inputs change level.

    There are `MAX_LEVELS - 1` such rows, and those that an input does not need hold 1. An input's
    rows are all 0 unless it is discrete, independent, and has at most `MAX_LEVELS` levels.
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
    """List each column's `MAX_LEVELS + 1` least distinct values, padded with infinity."""
    xp, levels = namespace(table), [table.min(0)]
    for _ in range(MAX_LEVELS):
        levels.append(xp.where(table > levels[-1][None], table, np.inf).min(0))
    return xp.stack(levels)


@jax.jit
def map_rows(inputs: Inputs, unit: Points) -> Points:
    return jax.vmap(inputs.quantile)(unit)


@jax.jit
def to_cube(inputs: Inputs, points: Points) -> tuple[Points, Bool[Array, "samples dim"]]:
    """Invert the quantile map by bisection. Also mark the coordinates that the inputs can take.

    Input i depends only on coordinates 0 to i, and increases with coordinate i. So dependent inputs
    are solved one at a time, in order, and independent ones all in one pass.
    """
    quantile = jax.vmap(lambda scores: inputs.quantile(strictly_inside(ndtr(scores))))
    spread = jnp.ptp(quantile(jnp.linspace(-2, 2, 2)[:, None] * jnp.ones((1, inputs.dim))), axis=0)

    def solve(scores: Points, active: Bool[Array, " dim"]) -> tuple[Points, None]:
        def interval_end(is_upper: Bool[Array, ""]) -> Points:
            def halve(step: Array, trial: Points) -> Points:
                values = quantile(jnp.where(active[None], trial, scores))
                is_low = jnp.where(is_upper, values <= points, values < points)
                return trial + jnp.where(is_low, 1, -1) * _MAX_SCORE * 0.5 ** (1.0 + step)

            halvings = jnp.finfo(points.dtype).nmant + 2
            return lax.fori_loop(0, halvings, halve, jnp.zeros_like(points))

        # A whole interval of ranks maps to a discrete value. Take the middle of that interval.
        middle = ndtri(
            strictly_inside(ndtr(lax.map(interval_end, jnp.array([False, True]))).mean(0))
        )
        return jnp.where(active[None], middle, scores), None

    passes = (
        jnp.ones((1, inputs.dim), bool) if inputs.independent else jnp.eye(inputs.dim, dtype=bool)
    )
    scores = lax.scan(solve, jnp.zeros_like(points), passes)[0]
    rounding = _SLACK * spread[None] + 16 * jnp.finfo(points.dtype).eps * jnp.abs(points)
    return strictly_inside(ndtr(scores)), jnp.abs(quantile(scores) - points) <= rounding
