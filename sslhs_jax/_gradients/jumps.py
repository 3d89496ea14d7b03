"""Find jumps that move with a parameter, which a pathwise derivative misses.

The search is numerical. A model's code cannot tell: `jnp.where` makes kinks as well as jumps.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._engine.job import Job
from .._engine.outcome import Outcome
from .._model.integrand import Evaluable
from .._numerics.scaling import ratio_or_zero
from .._quadrature.record import Index, StratifiedSample
from .._workarounds.custom_rules import leaves_at, with_leaves

_SEGMENTS = 16
_LEAST_JUMP = 0.01  # As a share of the output's range. Adaptive solvers make smaller ones.


class GradientWarning(UserWarning):
    """The model has a jump that moves with a parameter, and the derivative leaves it out."""


def warn_if(found: Bool[Array, "..."], message: str, *, callbacks: bool) -> None:
    """Under `jit` a warning takes a host callback, which is left out unless `callbacks`."""

    def warn(found: Bool[Array, "..."]) -> None:
        if np.any(np.asarray(found)):
            warnings.warn(message, GradientWarning, stacklevel=2)

    if not isinstance(found, jax.core.Tracer):
        warn(found)
    elif callbacks:
        jax.debug.callback(warn, found)


def warn_of_moving_jump(
    job: Job, runs: Outcome, places: tuple[int, ...], *, callbacks: bool
) -> None:
    message = (
        "An output of the model has a jump that moves with a parameter being differentiated. "
        "A pathwise derivative misses it, and so is wrong for that output. Pass "
        "`gradient=sj.ScoreFunction()` for the parameters of a distribution, or "
        "`gradient=sj.CentralDifference(step)` for those of the model."
    )
    warn_if(_has_moving_jump(job, runs, places), message, callbacks=callbacks)


@functools.partial(jax.jit, static_argnums=2)
def _has_moving_jump(job: Job, runs: Outcome, places: tuple[int, ...]) -> Bool[Array, ""]:
    run = jax.tree.map(lambda field: field[0], runs)
    points, sample = run.record.sample_points(), run.record.sample()
    full_range = run.tally.greatest - run.tally.least
    nudged = nudge(job.integrand, places)
    heights = moving_jumps(job.integrand, nudged, points, sample, full_range)
    return (heights > 0).any() & ~run.tally.failed


def moving_jumps(
    integrand: Evaluable,
    nudged: Evaluable,
    points: Float[Array, "cells samples dim"],
    sample: StratifiedSample,
    full_range: Float[Array, " outputs"],
) -> Float[Array, " outputs"]:
    """Return the height of a jump in each output that `nudged` has elsewhere, or 0.

    The search runs between the extreme values of the sample's most varied cells.
    """
    outputs = sample.values.shape[1]
    if outputs == 0:
        return jnp.zeros_like(full_range)
    ranges = ratio_or_zero(jnp.ptp(sample.values, axis=2), full_range[None])
    ranges = jnp.where(sample.live[:, :1], ranges, 0).ravel()

    def search(choice: Index) -> Float[Array, ""]:
        cell, output = divmod(choice, outputs)
        values = sample.values[cell, output]
        ends = jnp.stack([values.argmin(), values.argmax()])
        segment = points[cell, ends]
        bracket, gap, earlier_gap = _close_in(integrand, output, segment, values[ends])
        # Step back from the jump, so that rounding cannot carry it across an end.
        bracket += jnp.finfo(gap.dtype).eps ** (2 / 3) * (segment - bracket)
        rounding = 1_000 * jnp.finfo(gap.dtype).eps * jnp.abs(values).max()
        least = jnp.maximum(_LEAST_JUMP * full_range[output], rounding)
        is_jump = (gap > 0.9 * earlier_gap) & (gap > least)
        before, after = (jnp.ptp(jax.vmap(f)(bracket)[:, output]) for f in (integrand, nudged))
        has_left = (before > 0.9 * gap) & (after < 0.1 * gap)
        return jnp.where(is_jump & has_left & sample.live[cell, 0], gap, 0)

    choices = lax.top_k(ranges, min(_SEGMENTS, ranges.size))[1]
    return jnp.zeros_like(full_range).at[choices % outputs].max(jax.vmap(search)(choices))


def _close_in(
    integrand: Evaluable, output: Index, ends: Float[Array, "2 dim"], values: Float[Array, " 2"]
) -> tuple[Float[Array, "2 dim"], Float[Array, ""], Float[Array, ""]]:
    """Bisect toward the larger change. Return the ends, their gap, and the gap 4 steps ago."""

    def halve(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        ends, values = bracket
        middle = ends.mean(0)
        value = integrand(middle)[output]
        nearer = jnp.abs(values - value).argmin()
        values = values.at[nearer].set(value)
        return (ends.at[nearer].set(middle), values), jnp.ptp(values)

    (ends, _), gaps = lax.scan(halve, (ends, values), length=jnp.finfo(values.dtype).nmant - 4)
    return ends, gaps[-1], gaps[-5]


def nudge(integrand: Evaluable, places: tuple[int, ...]) -> Evaluable:
    """Shrink the parameters slightly, each by its own share, so that no two changes cancel."""
    rng = np.random.default_rng(0)

    def shrink(leaf: Array) -> Array:
        share = float(jnp.finfo(leaf.dtype).eps) ** (1 / 3) * rng.uniform(0.3, 1, leaf.shape)
        return (leaf - jnp.where(leaf == 0, -1, leaf) * share).astype(leaf.dtype)

    return with_leaves(integrand, jax.tree.map(shrink, leaves_at(integrand, places)))
