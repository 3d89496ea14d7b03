"""The default rule: the pathwise derivative, plus the flow across every jump that moves.

Second derivatives add the flow across kinks, which are the jumps of the first derivative.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._engine.chunks import over_runs
from .._engine.job import Job
from .._engine.learning import LearningPlan
from .._engine.run import Outcome
from .._inputs.base import InScores
from .._model.integrand import Integrand
from .._numerics.arrays import matmul, namespace
from .._quadrature.failure import FailureRecord
from .._workarounds.custom_rules import (
    Directions,
    derivative,
    leaves_at,
    moved_leaves,
    refuse_derivatives,
    with_leaves,
    zeros_tied_to,
)
from .._workarounds.host import host_arithmetic
from .._workarounds.staging import holds_tracer, is_staged
from .diagnostics import DIFFERENCES, Diagnostics, warn_of, warn_of_unread
from .flow import (
    PASSES,
    Crossings,
    Event,
    Flow,
    diagnostics_of,
    find_flow,
    flow_along,
    speeds,
    sum_over_batches,
    weighted,
)
from .guarded import Guarded
from .replay import Pathwise, ScoreFunction, replayed_derivative
from .rule import Derivatives, Gradient, Sources
from .spotting import has_moving_jump, nudge

_MAX_ENTRIES = 2**24
"""A bound on memory: the largest Jacobian (runs by outputs by parameters) taken across kinks."""

_ACROSS_A_JUMP = (
    "A second derivative across a jump that moves is not available, and is given as NaN. "
    f"Pass {DIFFERENCES}, or take differences of the gradient with one key."
)
_ONLY_ONCE = "`sj.probability` has first derivatives only. Take differences of its gradient."
_GAP = (
    "The quantile function of an input has a jump that moves with a parameter, as between the "
    f"parts of a mixture. The derivative cannot read it, and leaves it out. Pass {DIFFERENCES}."
)


class AcrossJumps(Gradient):
    """Differentiate at each point, and add the flow across each jump that moves. The default.

    It is unbiased, and has no step to choose. It follows comparisons, `sign`, `floor`, `argmax` and
    their kin, also inside `scan`, `cond` and `jit`. A model with none that moves costs one more
    pass. Otherwise random lines find the jumps, and the derivative takes about four times the run's
    evaluations. A discrete input's parameters use the score function.

    A step that it can neither follow nor knows to be continuous draws a `sj.GradientWarning`, which
    names it and its line. Second derivatives include the flow across kinks. Across a moving jump
    they are NaN, with a warning.

    >>> def area(radius):
    ...     return sj.estimate(lambda y: y @ y < radius**2, 2, key=0, budget=1_000).mean
    >>> print(f"{jax.grad(area)(0.6):.1f}")
    0.9
    """

    def _derivative(
        self, job: Job, runs: Outcome, directions: Directions
    ) -> tuple[Derivatives, Diagnostics]:
        integrand = _averaged(job)
        smooth = Sources.of(integrand, tuple(directions)).smooth
        warn_of_unread(integrand, smooth)
        return _of_runs(job, runs, directions, _found_on_the_host(job, runs, smooth))

    def _tangent(
        self, job: Job, runs: Outcome, directions: Directions, callbacks: bool
    ) -> Derivatives:
        tangent = super()._tangent(job, runs, directions, callbacks)
        if job.plan.is_probability:
            return tangent * (1 + refuse_derivatives(job.integrand, _ONLY_ONCE))
        # The Jacobian is zero, and only adds the flow across kinks to a second derivative.
        jacobian = _zero_jacobian(tuple(directions), callbacks, job, runs)
        return tangent + (_contracted(jacobian, directions) if _fits(job, directions) else jacobian)


class Failure(Integrand):
    """A limit state as the indicator of its event."""

    def at(self, point: Float[Array, " dim"]) -> Float[Array, " 1"]:
        return (self.model(point) <= 0).astype(float)


def _averaged(job: Job) -> Integrand:
    """Return the integrand whose mean the job estimates. For a probability it is an indicator."""
    integrand = job.integrand
    assert isinstance(integrand, Integrand)
    return Failure(integrand.inputs, integrand.model) if job.plan.is_probability else integrand


@jax.jit
def _of_runs(
    job: Job, runs: Outcome, directions: Directions, found: tuple[Flow, Diagnostics] | None
) -> tuple[Derivatives, Diagnostics]:
    def of_run(run: Outcome) -> tuple[Float[Array, " outputs"], Diagnostics]:
        along, diagnostics = linearise(job, run, _averaged(job), tuple(directions), found)
        return along(directions), diagnostics

    return over_runs(job, of_run, runs)


def linearise(
    job: Job,
    run: Outcome,
    integrand: Integrand,
    indices: tuple[int, ...],
    found: tuple[Flow, Diagnostics] | None = None,
) -> tuple[Callable[[Directions], Float[Array, " outputs"]], Diagnostics]:
    """Return one run's derivative, as a function of tangents of the leaves at `indices`.

    The integrand may be any function of the run's inputs. Every call of the function uses the same
    crossings. `found` holds them, if the search has already been made on the host.
    """
    sources = Sources.of(integrand, indices)
    guarded = Guarded.of(integrand, sources.smooth) if sources.smooth else None
    if guarded and guarded.count and not found:
        found = _flow_of_run(guarded, job, run)
    flow, diagnostics = found or (None, {})
    if sources.with_gaps:
        view = lax.stop_gradient(integrand.inputs)
        quantile = (view.inputs if isinstance(view, InScores) else view).quantile
        has_gap = has_moving_jump(quantile, sources.with_gaps, view.dim, job.key)
        diagnostics = diagnostics | {_GAP: has_gap}

    def along(directions: Directions) -> Float[Array, " outputs"]:
        scored = {index: each for index, each in directions.items() if index in sources.scored}
        smooth = {index: each for index, each in directions.items() if index not in scored}
        total = jnp.zeros(integrand.outputs)
        if scored:
            total += replayed_derivative(ScoreFunction(), job, run, integrand, scored)
        if smooth and guarded and guarded.reading.jumps.has_derivative:
            total += replayed_derivative(Pathwise(), job, run, integrand, smooth)
        if smooth and guarded and flow:
            total += flow_along(dataclasses.replace(guarded, integrand=integrand), flow, smooth)
        return total

    return along, diagnostics


def _flow_of_run(guarded: Guarded, job: Job, run: Outcome) -> tuple[Flow, Diagnostics]:
    """Find the crossings for one run, at a cost in proportion to the run's own."""
    record, passes, event = run.record, PASSES - guarded.reading.jumps.has_derivative, None
    if isinstance(record, FailureRecord):
        mean, stderr = run.conclusion.estimate.mean[0], run.conclusion.estimate.stderr[0]
        rarer = namespace(mean).minimum(abs(mean), abs(1 - mean))
        event = Event(record.density.mixture, rarer + stderr)
    allowance = passes * run.counters.evaluations.astype(float)
    flow = find_flow(guarded, event, record.key, allowance, passes * job.plan.evaluations)
    return flow, diagnostics_of(flow, guarded, event)


def _found_on_the_host(
    job: Job, runs: Outcome, indices: tuple[int, ...]
) -> tuple[Flow, Diagnostics] | None:
    """Find the crossings in NumPy, which is faster than compiling the search.

    That needs a single run of a method that learns, outside `jit` and `vmap`. Otherwise, or if no
    jump moves, return `None`.
    """
    is_single_run = isinstance(job.plan, LearningPlan) and job.replications == 1
    if not (is_single_run and indices) or is_staged() or holds_tracer((job, runs)):
        return None
    if not (guarded := Guarded.of(_averaged(job), indices)).count:
        return None
    with host_arithmetic():
        return _flow_of_run(guarded, job, jax.tree.map(lambda field: np.asarray(field)[0], runs))


# The flow across kinks. Suppose that the derivative along a line rises by B, at a point that two
# parameters move at speeds u and v. Then the line's mean gains (density) B u v in its second
# derivative.
#
# Reverse mode needs a first derivative to be linear in its directions. So the first derivative gets
# a Jacobian of zeros times the directions, and that Jacobian's own custom JVP is the flow.


def _fits(job: Job, indices: Iterable[int]) -> bool:
    """Tell whether the means' Jacobian in the leaves at `indices` is small enough to be formed."""
    parameters = sum(leaf.size for leaf in leaves_at(job.integrand, indices).values())
    return job.replications * job.integrand.outputs * parameters <= _MAX_ENTRIES


@jax.jit
def _contracted(jacobian: Directions, directions: Directions) -> Derivatives:
    products = (
        matmul(each.reshape(*each.shape[:2], -1), directions[index].ravel()).real.astype(float)
        for index, each in jacobian.items()
    )
    return functools.reduce(jnp.add, products)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _zero_jacobian(indices: tuple[int, ...], callbacks: bool, job: Job, runs: Outcome) -> Any:
    """Return zeros in the shape of the means' Jacobian, or a single zero if that does not fit."""
    zero = zeros_tied_to((job.integrand, runs.conclusion.estimate.mean), ())

    def zeros(leaf: Array) -> Array:
        shape = (job.replications, job.integrand.outputs, *leaf.shape)
        return jnp.broadcast_to(zero.astype(leaf.dtype), shape)

    leaves = leaves_at(job.integrand, indices)
    return jax.tree.map(zeros, leaves) if _fits(job, indices) else jnp.zeros(())


@functools.partial(_zero_jacobian.defjvp, symbolic_zeros=True)
def _jvp(
    indices: tuple[int, ...], callbacks: bool, primals: tuple[Job, Outcome], tangents: Any
) -> tuple[Any, Any]:
    job, runs = primals
    zeros = _zero_jacobian(indices, callbacks, job, runs)
    changes = None
    if directions := moved_leaves(tangents[0].integrand):
        changes, diagnostics = _kinks_of_runs(indices, job, runs, directions)
        warn_of_unread(_averaged(job), tuple(sorted({*indices, *directions})), with_kinks=True)
        warn_of(diagnostics, callbacks)
    return zeros, jax.tree.map(jnp.zeros_like, zeros) if changes is None else changes


@functools.partial(jax.jit, static_argnums=0)
def _kinks_of_runs(
    indices: tuple[int, ...], job: Job, runs: Outcome, directions: Directions
) -> tuple[Directions | None, Diagnostics]:
    """Return the kinks' part of the Jacobian's derivative along `directions`, if it has one."""
    integrand, both = _averaged(job), tuple(sorted({*indices, *directions}))
    if Sources.of(integrand, both).scored:
        raise ValueError(
            "The default rule has no second derivatives in the parameters of a discrete input. "
            "Pass `gradient=sj.ScoreFunction()`."
        )
    guarded = Guarded.of(integrand, both, with_kinks=True)
    if not guarded.count:
        return None, {}
    if not _fits(job, indices):
        raise ValueError(
            f"A second derivative across kinks takes up to {_MAX_ENTRIES:,} entries in the first. "
            "Use fewer replications, outputs or parameters at a time."
        )
    message = f"The default rule has no third derivatives across kinks. Pass {DIFFERENCES}."
    one = 1 + refuse_derivatives(integrand, message)  # Raises if it is differentiated again.

    def count_moving_jumps(batch: Crossings) -> Float[Array, " outputs"]:
        moves = speeds(nudge(guarded, both), batch) != speeds(guarded, batch)
        return (moves[:, None] & (weighted(batch, batch.height) != 0)).sum(0, dtype=float)

    def of_run(run: Outcome) -> tuple[Directions, Bool[Array, ""]]:
        flow, _ = _flow_of_run(guarded, job, run)
        jumps = sum_over_batches(count_moving_jumps, guarded, flow) > 0
        factor = jnp.where(jumps, jnp.nan, one)
        of_batch = functools.partial(_kinks_of_batch, guarded, indices, directions, factor)
        return sum_over_batches(of_batch, guarded, flow), jumps.any()

    changes, jumps = over_runs(job, of_run, runs)
    return changes, {_ACROSS_A_JUMP: jumps}


def _kinks_of_batch(
    guarded: Guarded,
    indices: tuple[int, ...],
    directions: Directions,
    factor: Float[Array, " outputs"],
    batch: Crossings,
) -> Directions:
    """Sum the terms (density) B u v over a batch of crossings, times each output's `factor`.

    u is a crossing's speed along `directions`, and v its speed in each parameter at `indices`.
    """
    u = derivative(lambda moved: speeds(moved, batch), guarded, directions)
    leaves = leaves_at(guarded, indices)
    has_few_parameters = sum(each.size for each in leaves.values()) <= len(u)
    jacobian = jax.jacfwd if has_few_parameters and guarded.reading.has_forward_mode else jax.jacrev
    v = jacobian(lambda new: speeds(with_leaves(guarded, new), batch))(leaves)
    terms = (weighted(batch, batch.bend) * factor[None] * u[:, None]).T
    sum_terms = functools.partial(jnp.tensordot, terms, axes=1, precision=lax.Precision.HIGHEST)
    return {index: sum_terms(each).astype(each.dtype) for index, each in v.items()}
