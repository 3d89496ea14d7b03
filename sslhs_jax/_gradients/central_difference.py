"""Central differences with common random numbers."""

import dataclasses
import functools
import math
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._driver import Job, run_replications
from .._integrand import Evaluable
from .._run import Run
from .._tangents import Directions, guarded, leaves_at, moved_leaves, with_leaves
from .rule import Gradient, Slopes

MAX_PARAMETERS = 1_000

Derivatives = Float[Array, "replications outputs *parameters"]


class CentralDifference(Gradient):
    """Compare the means at each parameter plus and minus `step`, on common points.

    This sees jumps that move. Its bias is of order `step` squared, and its variance grows as `step`
    shrinks. Each scalar parameter costs one more run, of two model evaluations a point.

    >>> def area(radius):
    ...     gradient = sj.CentralDifference(0.02)
    ...     return sj.estimate(
    ...         lambda y: y[0] < radius, 1, key=0, budget=5_000, gradient=gradient
    ...     ).mean
    >>> print(f"{jax.grad(area)(0.4):.2f}")
    1.00
    """

    step: float = eqx.field(static=True)

    def __init__(self, step: float) -> None:
        if getattr(step, "shape", None) == () and not isinstance(step, jax.core.Tracer):
            step = float(step)
        if not (isinstance(step, numbers.Real) and 0 < float(step) < math.inf):
            raise ValueError(f"`step` must be a positive Python number, not {step!r}.")
        self.step = float(step)

    def _slope(self, job: Job, runs: Run, directions: Directions) -> Slopes:
        count = sum(direction.size for direction in directions.values())
        if count > MAX_PARAMETERS or any(map(jnp.iscomplexobj, directions.values())):
            raise ValueError(
                f"`sj.CentralDifference` takes up to {MAX_PARAMETERS:,} real parameters, at one "
                f"run each, and this derivative moves {count:,} numbers or complex ones. Move "
                "fewer, or use `sj.Pathwise()` if the model is continuous."
            )
        return _along(self.step, (), job, directions)

    def _blind_to_jumps(self, job: Job, places: tuple[int, ...]) -> tuple[int, ...]:
        return ()


class BothSides(Evaluable):
    """An integrand at two values of its parameters, so that the strata follow both jumps."""

    centre: Evaluable
    shift: Directions

    @property
    def outputs(self) -> int:
        return 2 * self.centre.outputs

    def __call__(self, unit: Float[Array, " dim"]) -> Float[Array, " outputs"]:
        moved = leaves_at(self.centre, self.shift)
        sides = (jax.tree.map(move, moved, self.shift) for move in (jnp.add, jnp.subtract))
        return jnp.concatenate([with_leaves(self.centre, side)(unit) for side in sides])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differences(step: float, orders: tuple[tuple[int, ...], ...], job: Job) -> Derivatives:
    """Differentiate once for each of `orders`, which are places among the integrand's leaves."""
    return _nested_differences(step, orders, job)


@functools.partial(_differences.defjvp, symbolic_zeros=True)
def _next_order(
    step: float, orders: tuple[tuple[int, ...], ...], primals: tuple[Job], tangents: tuple[Any]
) -> tuple[Derivatives, Derivatives]:
    value, directions = _differences(step, orders, *primals), moved_leaves(tangents[0].integrand)
    if not directions:
        return value, jnp.zeros_like(value)
    return value, _along(step, orders, primals[0], directions)


def _along(
    step: float, orders: tuple[tuple[int, ...], ...], job: Job, directions: Directions
) -> Derivatives:
    columns = _differences(step, (*orders, tuple(directions)), job)
    return jnp.tensordot(columns, ravel_pytree(directions)[0], 1, precision=lax.Precision.HIGHEST)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _nested_differences(step: float, orders: tuple[tuple[int, ...], ...], job: Job) -> Derivatives:
    job = guarded(job)
    if not orders:
        runs = run_replications(job)
        means = jax.vmap(job.plan.conclude)(runs.state, runs.rounds, runs.varies).estimate.mean
        return jnp.where(runs.failed[:, None], jnp.nan, means)
    flat, unflatten = ravel_pytree(leaves_at(job.integrand, orders[0]))

    def column(parameter: Array) -> Derivatives:
        shift = unflatten(jnp.zeros(flat.shape, flat.dtype).at[parameter].set(step))
        paired = dataclasses.replace(job, integrand=BothSides(job.integrand, shift))
        above, below = jnp.split(_nested_differences(step, orders[1:], paired), 2, axis=1)
        # A step lost in rounding would pass for a derivative of zero.
        resolved = step > 16 * jnp.finfo(flat.dtype).eps * jnp.abs(flat[parameter])
        return jnp.where(resolved, (above - below) / (2 * step), jnp.nan)

    return jnp.moveaxis(lax.map(column, jnp.arange(flat.size)), 0, 2)
