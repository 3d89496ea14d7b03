"""Central differences with common random numbers."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._engine.driver import run_replications
from .._engine.job import Job
from .._engine.run import Outcome
from .._model.integrand import Evaluable
from .._workarounds.custom_rules import (
    Directions,
    behind_a_rule,
    leaves_at,
    moved_leaves,
    with_leaves,
)
from .._workarounds.staging import holds_tracer
from .diagnostics import Diagnostics
from .rule import Derivatives, Gradient
from .spotting import Spotted, spot_jumps, visible_fraction

_MAX_PARAMETERS = 1_000  # A bound on the time, since each costs a run.
_LEAST_STEP = 16  # In roundings of the parameter. A smaller step would pass for a derivative of 0.
# A run's kept values can show that a step missed a jump only if they are this fraction of all.
_LEAST_KEPT_FRACTION = 0.08

Orders = tuple[tuple[int, ...], ...]
"""For each order of a derivative, the indices of the integrand's leaves that it moves."""


class Differences(NamedTuple):
    derivatives: Float[Array, "replications outputs *parameters"]
    missed: Float[Array, ""]
    """The pairs of a run and a parameter whose step carried no sample across a moving jump."""
    seen: Float[Array, ""]
    """The pairs in which any two values differed. With none, a difference of 0 says nothing."""


@dataclasses.dataclass(frozen=True)
class Steps:
    """A pytree of steps, in a form that can be hashed."""

    tree: Any
    leaves: tuple[tuple[tuple[int, ...], tuple[float, ...]], ...]
    """The shape and the flattened values of each leaf."""

    @staticmethod
    def of(steps: PyTree) -> "Steps":
        leaves, tree = jax.tree.flatten(steps)
        return Steps(tree, tuple((np.shape(a), tuple(np.ravel(a).astype(float))) for a in leaves))

    def arrays(self) -> PyTree:
        return jax.tree.unflatten(self.tree, (np.reshape(a, shape) for shape, a in self.leaves))


def _read_step(step: PyTree) -> float | Steps:
    leaves = jax.tree.leaves(step)
    arrays = [] if holds_tracer(leaves) else [*map(np.asarray, leaves)]
    are_valid = (a.dtype.kind in "iuf" and np.all((a > 0) & (a < np.inf)) for a in arrays)
    if not (arrays and all(are_valid)):
        raise ValueError(f"`step` must hold positive numbers, none traced, not {step!r}.")
    return float(step) if leaves[0] is step and arrays[0].ndim == 0 else Steps.of(step)


def _flat_steps(step: float | Steps, leaves: Directions) -> Float[np.ndarray, " parameters"]:
    """Return the step of each scalar in `leaves`, in the order of `ravel_pytree`."""
    given = step.arrays() if isinstance(step, Steps) else dict.fromkeys(leaves, step)
    if leaves.keys() - given.keys():
        raise ValueError(
            "`step` has the shape of `args`, and this derivative moves a parameter that is not in "
            "`args`. Put it there, or give one `step` for all."
        )
    parts = (np.broadcast_to(given[index], leaves[index].shape) for index in sorted(leaves))
    return np.concatenate([each.ravel() for each in parts])


class CentralDifference(Gradient):
    """Compare the means at each parameter plus and minus `step`, on common points.

    This sees jumps that move. Its bias is of order `step` squared, and its variance grows as `step`
    shrinks. Each scalar parameter costs one more run, of two model evaluations a point.

    Args:
        step: One number for all parameters. Or a pytree in the shape of `args`, with a step for
            each parameter, or one for all in an array or a branch.

    >>> def area(radius):
    ...     gradient = sj.CentralDifference(0.02)
    ...     return sj.estimate(
    ...         lambda y: y[0] < radius, 1, key=0, budget=5_000, gradient=gradient
    ...     ).mean
    >>> print(f"{jax.grad(area)(0.4):.2f}")
    1.00
    """

    step: "float | Steps" = eqx.field(static=True)

    def __init__(self, step: PyTree) -> None:
        self.step = step if isinstance(step, Steps) else _read_step(step)

    def _with_args(self, args: PyTree, job: Job) -> "CentralDifference":
        """Key the steps by leaf index in the integrand, which holds the very arrays of `args`."""
        if not isinstance(self.step, Steps):
            return self
        try:
            steps = jax.tree.leaves(jax.tree.broadcast(self.step.arrays(), args))
            pairs = zip(jax.tree.leaves(args), steps, strict=True)
            by_id = {id(leaf): np.broadcast_to(step, np.shape(leaf)) for leaf, step in pairs}
        except ValueError as error:
            raise ValueError("`step` must be one number, or have the shape of `args`.") from error
        indices = {id(leaf): index for index, leaf in enumerate(jax.tree.leaves(job.integrand))}
        return CentralDifference(Steps.of({indices[a]: by_id[a] for a in by_id if a in indices}))

    def _derivative(
        self, job: Job, runs: Outcome, directions: Directions
    ) -> tuple[Derivatives, Diagnostics]:
        count = sum(direction.size for direction in directions.values())
        if count > _MAX_PARAMETERS or any(map(jnp.iscomplexobj, directions.values())):
            raise ValueError(
                f"`sj.CentralDifference` takes up to {_MAX_PARAMETERS:,} real parameters, at one "
                f"run each, and this derivative moves {count:,} numbers or complex ones. Move "
                "fewer, or leave `gradient` at its default."
            )
        derivatives, missed, seen = _along(self.step, (), job, directions)
        least = _flat_steps(self.step, directions).min()
        message = (
            f"A step of {least:g} carried few samples or none across a jump of the model, so "
            "the central difference leaves that jump out, or is 0. Raise `step` or `budget`."
        )
        return derivatives, {message: (missed > 0) | (seen == 0)}


class BothSides(Evaluable):
    """The integrand at its parameters plus and minus `shift`, as one with twice the outputs.

    So one run takes both on the same points, and its strata adapt to the jumps of both.
    """

    centre: Evaluable
    shift: Directions

    @property
    def outputs(self) -> int:
        return 2 * self.centre.outputs

    @property
    def work(self) -> int:
        return 2 * self.centre.work

    def side(self, steps: float | Float[Array, ""]) -> Evaluable:
        def move(leaf: Array, shift: Array) -> Array:
            return (leaf + steps * shift).astype(leaf.dtype)

        moved = jax.tree.map(move, leaves_at(self.centre, self.shift), self.shift)
        return with_leaves(self.centre, moved)

    def __call__(self, unit: Float[Array, " dim"]) -> Float[Array, " outputs"]:
        return jnp.concatenate([self.side(1.0)(unit), self.side(-1.0)(unit)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differences(step: float | Steps, orders: Orders, job: Job) -> Differences:
    """Return the means' differences in the leaves of `orders`. Its JVP adds one more order."""
    return _nested_differences(step, orders, job)


@functools.partial(_differences.defjvp, symbolic_zeros=True)
def _next_order(
    step: float | Steps, orders: Orders, primals: tuple[Job], tangents: tuple[Any]
) -> tuple[Differences, Differences]:
    (job,) = primals
    value = _differences(step, orders, job)
    change = jax.tree.map(jnp.zeros_like, value)
    if directions := moved_leaves(tangents[0].integrand):
        change = change._replace(derivatives=_along(step, orders, job, directions).derivatives)
    return value, change


def _along(step: float | Steps, orders: Orders, job: Job, directions: Directions) -> Differences:
    """Add an order in the leaves of `directions`, and contract its axis with them."""
    found = _differences(step, (*orders, tuple(directions)), job)
    direction = ravel_pytree(directions)[0]
    contracted = jnp.tensordot(found.derivatives, direction, 1, precision=lax.Precision.HIGHEST)
    return found._replace(derivatives=contracted)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _nested_differences(steps: float | Steps, orders: Orders, job: Job) -> Differences:
    """Take a central difference in each scalar of `orders[0]`, of the differences in the rest."""
    job = behind_a_rule(job)
    leaves = leaves_at(job.integrand, orders[0])
    flat, unflatten = ravel_pytree(leaves)
    eps, flat_steps = jnp.finfo(flat.dtype).eps, jnp.asarray(_flat_steps(steps, leaves), float)

    jumps = spot_jumps(job.integrand, job.plan.dim, job.key) if len(orders) == 1 else None

    def column(parameter: Array) -> Differences:
        size, step = jnp.abs(flat[parameter]), flat_steps[parameter]
        shift = unflatten(
            jnp.zeros(flat.shape, flat.dtype).at[parameter].set(step.astype(flat.dtype))
        )
        paired = dataclasses.replace(job, integrand=BothSides(job.integrand, shift))
        if jumps is None:
            both, missed, seen = _nested_differences(steps, orders[1:], paired)
        else:
            visible_move = visible_fraction() * jnp.where(size > 0, size, 1)
            both, missed, seen = _means(paired, jumps, visible_move / step)
        above, below = jnp.split(both, 2, axis=1)
        resolved = step > _LEAST_STEP * eps * size
        quotients = jnp.where(resolved, (above - below) / (2 * step), jnp.nan)
        return Differences(quotients, missed * resolved, seen + ~resolved)

    columns, missed, seen = lax.map(column, jnp.arange(flat.size))
    return Differences(jnp.moveaxis(columns, 0, 2), missed.sum(), seen.sum())


def _means(paired: Job, jumps: Spotted, visible_steps: Float[Array, ""]) -> Differences:
    """Run both sides, and count the runs in which the step may have missed a jump.

    A step missed a jump that it moves if no kept sample's two sides differ by half that jump's
    height. To test whether a jump moves, the parameter is shifted by at least `visible_steps`
    steps.
    """
    sides = paired.integrand
    assert isinstance(sides, BothSides)
    outputs = sides.centre.outputs
    runs = run_replications(paired)
    means = runs.conclusion.estimate.mean
    is_zero = means[:, :outputs] == means[:, outputs:]
    seen = ~is_zero.all(1) | runs.counters.varies.any(1) | runs.counters.failed
    missed = jnp.zeros_like(seen)

    samples = jax.vmap(lambda record: record.sample())(runs.record)
    if samples.values.shape[2]:
        above, below = jnp.split(samples.values, 2, axis=2)
        heights = jumps.moved_in(sides.side(-jnp.maximum(visible_steps, 1)))[None]
        gaps = jnp.where(samples.mask[:, :, None], jnp.abs(above - below), 0).max((1, 3))
        # A run that kept few of its values may have crossed the jump with the others.
        kept_enough = samples.mask.sum((1, 2)) > _LEAST_KEPT_FRACTION * runs.counters.evaluations
        missed |= ((gaps < heights / 2) & (is_zero | kept_enough[:, None])).any(1)
    means = jnp.where(runs.counters.failed[:, None], jnp.nan, means)
    return Differences(
        means, (missed & ~runs.counters.failed).sum(dtype=float), seen.sum(dtype=float)
    )
