"""The parts of `sj.estimate_gradient`, which gives a gradient with error bars.

The pathwise part is an ordinary run on the model's derivative. The flow across jumps is estimated
separately, with its own standard error, and added to that run.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._engine.chunks import over_runs
from .._engine.job import Job
from .._engine.run import Outcome
from .._engine.tolerance import Tolerance
from .._model.integrand import Integrand
from .._model.outputs import Layout, flatten_output
from .._numerics.arrays import matmul, norm
from .._numerics.error_bars import Estimate, weighted_sum
from .._tracing.program import Program, trace
from .._tracing.steps import Graph, inlined
from .._workarounds.custom_rules import leaves_at, with_leaves
from .._workarounds.meshes import with_plain_types
from .._workarounds.staging import zeros_from
from .diagnostics import JumpDiagnostics, diagnostics_of
from .flow import MOST_GROUPS, Crossings, Flow, find_flow, speeds, sum_over_chunks, weighted
from .guarded import Guarded
from .rule import PASSES
from .search import closed_width

_GROWTH = 2.0, 16.0  # Bounds on the factor by which the allowance grows from attempt to attempt.


class Parameters(eqx.Module):
    """Where the floats of `args` lie among the leaves of a model's program."""

    indices: tuple[int, ...] = eqx.field(static=True)
    tree: Any = eqx.field(static=True)

    def jacobian(self, function: Callable[[Program], Array], model: Program) -> PyTree:
        """Differentiate `function(model)` in `args`. Its value has the model's outputs' layout."""

        def of_args(args: PyTree) -> PyTree:
            new = dict(zip(self.indices, jax.tree.leaves(args), strict=True))
            return model.code.description.unflatten(function(with_leaves(model, new)))

        leaves = leaves_at(model, self.indices)
        args = jax.tree.unflatten(self.tree, [leaves[index] for index in self.indices])
        try:
            return jax.jacrev(of_args)(args)
        except ValueError:  # A `while_loop` has only forward mode.
            return jax.jacfwd(of_args)(args)


def derivative_of(
    model: Program, parameters: Parameters, dim: int, in_order: Callable[[PyTree], PyTree]
) -> Program:
    """Return the program whose outputs are the model's derivatives at a point."""

    def jacobian_at(model: Program, point: Float[Array, " dim"]) -> tuple[Array, Layout]:
        return flatten_output(in_order(parameters.jacobian(lambda moved: moved(point), model)))

    return trace(jacobian_at, model, dim)


def is_constant(program: Program) -> bool:
    """Tell whether the program's outputs are independent of the point."""
    body = inlined(program.code.jaxpr)
    return Graph(body).depending_on([body.arguments[len(program.arrays)]]).isdisjoint(body.results)


def guarded_by(integrand: Integrand, parameters: Parameters) -> Guarded:
    """Attach the guards that the `parameters` move. The model's leaves follow the inputs'."""
    first = len(jax.tree.leaves(integrand.inputs))
    return Guarded.of(integrand, tuple(first + index for index in parameters.indices))


class Completed(NamedTuple):
    """The sum of the pathwise part and the flow."""

    estimate: Estimate
    evaluations: Int[Array, ""]
    """The evaluations that the flow took."""


@with_plain_types
@functools.partial(jax.jit, static_argnums=5)
def with_the_flow(
    job: Job,
    runs: Outcome,
    model: Program,
    parameters: Parameters,
    tolerance: Tolerance | None,
    budget: int,
) -> tuple[Outcome, JumpDiagnostics]:
    """Add the flow across the `model`'s jumps to the runs of its derivative."""
    assert isinstance(job.integrand, Integrand)
    integrand = Integrand(job.integrand.inputs, model)
    guarded, most = guarded_by(integrand, parameters), (PASSES - 1) * budget

    def of_run(run: Outcome) -> tuple[Outcome, JumpDiagnostics]:
        def attempt(allowance: Float[Array, ""]) -> tuple[Completed, Flow]:
            flow = find_flow(guarded, None, run.record.key, allowance, most)
            parts = run.conclusion.estimate, _estimate_flow(guarded, flow, parameters)
            # `weighted_sum` needs weights that sum to 1, so average the two parts and double.
            halves = weighted_sum(jax.tree.map(lambda *a: jnp.stack(a), *parts), jnp.full(2, 0.5))
            total = Estimate(2 * halves.mean, 2 * halves.stderr, halves.inverse_dof)
            return Completed(total, flow.evaluations), flow

        if tolerance is None:
            completed, flow = attempt(jnp.asarray(most, float))
            whole = _completed(run, completed, run.converged)
        else:
            first = jnp.maximum(run.counters.evaluations, tolerance.min_evaluations).astype(float)
            completed, flow = _until_met(attempt, tolerance, most)((PASSES - 1) * first)
            whole = _completed(run, completed, tolerance.shortfall(completed.estimate) <= 1)
        return whole, diagnostics_of(flow, guarded)

    return over_runs(job, of_run, runs)


def _completed(run: Outcome, completed: Completed, converged: Bool[Array, ""]) -> Outcome:
    """Put the completed estimate and its cost into the run's outcome."""
    counters, estimate = run.counters, completed.estimate
    # An output with an error must count as varying, even if its pathwise part is constant.
    greatest = jnp.where(estimate.stderr > 0, jnp.inf, counters.greatest)
    counters = counters._replace(
        evaluations=counters.evaluations + completed.evaluations, greatest=greatest
    )
    conclusion = run.conclusion._replace(estimate=estimate)
    return run._replace(conclusion=conclusion, counters=counters, converged=converged)


def _until_met(
    attempt: Callable[[Array], tuple[Completed, Flow]], tolerance: Tolerance, most: int
) -> Callable[[Array], tuple[Completed, Flow]]:
    """Return a function that repeats `attempt` with a growing allowance, until the tolerance holds.

    Only the last attempt's estimate is kept, but all of them count toward `most` evaluations.
    """
    attempt = jax.jit(attempt)

    def again(state: tuple[Array, tuple[Completed, Flow]]) -> tuple[Array, tuple[Completed, Flow]]:
        allowance, (before, _) = state
        completed, flow = attempt(allowance)
        spent = before.evaluations + completed.evaluations
        shortfall = tolerance.shortfall(completed.estimate)
        # An error that falls as 1 / sqrt(n) needs shortfall² times the lines, so ask for twice
        # that. Give up if what is left would hardly improve on this attempt.
        more = jnp.minimum(allowance * jnp.clip(2 * shortfall**2, *_GROWTH), most - spent)
        goes_on = (shortfall > 1) & (more > 1.2 * allowance)
        return jnp.where(goes_on, more, 0), (completed._replace(evaluations=spent), flow)

    def run(allowance: Float[Array, ""]) -> tuple[Completed, Flow]:
        blank = zeros_from(attempt, allowance)
        return lax.while_loop(lambda state: state[0] > 0, again, (allowance, blank))[1]

    return run


def _estimate_flow(guarded: Guarded, flow: Flow, parameters: Parameters) -> Estimate:
    """Estimate the flow's gradient, with a standard error from the spread between groups of lines.

    The groups are parts of one Sobol sequence, so their errors partly cancel in the sum. That makes
    the standard error conservative.
    """
    model, numbers = guarded.integrand.model, jnp.arange(MOST_GROUPS)

    def of_chunk(chunk: Crossings) -> Float[Array, "groups derivatives"]:
        terms, groups = weighted(chunk, chunk.height), chunk.line // flow.group_size

        def of_group(number: Int[Array, ""]) -> Float[Array, " derivatives"]:
            def total(moved: Program) -> Float[Array, " outputs"]:
                own = jnp.where((groups == number)[:, None], terms, 0)
                with_moved = eqx.tree_at(lambda each: each.integrand.model, guarded, moved)
                return matmul(speeds(with_moved, chunk), own)

            return flatten_output(parameters.jacobian(total, model))[0]

        # A chunk's crossings come from neighbouring lines, so it meets only a few groups.
        def add(number: Int[Array, ""], sums: Array) -> Array:
            return sums.at[number].set(of_group(number))

        zeros = jnp.zeros((MOST_GROUPS, len(jax.eval_shape(of_group, groups[0]))))
        return lax.fori_loop(groups.min(), groups.max() + 1, add, zeros)

    sums = sum_over_chunks(of_chunk, guarded, flow)
    mean, count = sums.sum(0), (flow.lines // flow.group_size).astype(float)
    deviations = jnp.where((numbers < count)[:, None], sums - mean[None] / count, 0)
    stderr = norm(deviations, 0) * jnp.sqrt(count / (count - 1))
    estimate = Estimate(mean, stderr, jnp.full_like(mean, 1 / (count - 1)))
    # Crossings are located only to a bracket's width, which limits the relative accuracy.
    return estimate.no_surer_than(closed_width() * jnp.abs(sums).sum(0))
