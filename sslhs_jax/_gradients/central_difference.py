"""Central differences with common random numbers."""

import dataclasses
import functools
import math
import numbers

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._driver import Job, run_replications
from .._fitting import matmul
from .._integrand import Evaluable
from .._run import Run
from .._tangents import Directions, leaves_at, with_leaves
from .rule import Gradient, Slopes, zero_with_slope

MAX_PARAMETERS = 1_000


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
        return matmul(_jacobian(self, job, tuple(directions)), ravel_pytree(directions)[0])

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


@functools.partial(jax.jit, static_argnums=(0, 2))
def _jacobian(
    gradient: CentralDifference, job: Job, places: tuple[int, ...]
) -> Float[Array, "replications outputs parameters"]:
    flat, unflatten = ravel_pytree(lax.stop_gradient(leaves_at(job.integrand, places)))

    def column(parameter: Array) -> Slopes:
        shift = unflatten(jnp.zeros(flat.shape, flat.dtype).at[parameter].set(gradient.step))
        paired = dataclasses.replace(job, integrand=BothSides(job.integrand, shift))
        runs = run_replications(lax.stop_gradient(paired))
        estimates = jax.vmap(job.plan.conclude)(runs.state, runs.rounds, runs.varies).estimate
        # Higher derivatives are differences of these differences.
        means = estimates.mean + zero_with_slope(gradient, False, paired, runs)
        above, below = jnp.split(jnp.where(runs.failed[:, None], jnp.nan, means), 2, axis=1)
        return (above - below) / (2 * gradient.step)

    # A step lost in rounding would pass for a derivative of zero.
    resolved = gradient.step > 16 * jnp.finfo(flat.dtype).eps * jnp.abs(flat)
    columns = jnp.moveaxis(lax.map(column, jnp.arange(flat.size)), 0, -1)
    return jnp.where(resolved[None, None], columns, jnp.nan)
