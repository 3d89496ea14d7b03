"""A gradient with error bars.

The pathwise part is an ordinary run on the model's derivative. The flow across jumps is estimated
separately, with its own standard error, and added to that run.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ._black_boxes import BlackBox
from ._engine.chunks import over_runs
from ._engine.job import Job
from ._engine.plan import Method
from ._engine.run import Outcome
from ._engine.tolerance import Tolerance
from ._estimate import build_result, check_and_plan, run_job
from ._gradients.diagnostics import Diagnostics, warn_of, warn_of_unread
from ._gradients.flow import PASSES, diagnostics_of, estimate_flow, find_flow
from ._gradients.guarded import Guarded
from ._inputs import Inputs, read_inputs
from ._methods import SSLHS, Sobol
from ._methods.nets import MIN_BUDGET
from ._methods.request import Request
from ._model.integrand import Integrand, trace_model
from ._model.outputs import Layout, flatten_output, key_orders, reordered
from ._numerics.error_bars import Estimate, weighted_sum
from ._results.result import Result
from ._tracing.program import Program, trace, with_derivative_rules
from ._tracing.steps import Graph, inlined
from ._workarounds.custom_rules import leaves_at, refuse_derivatives, with_leaves
from ._workarounds.meshes import with_plain_types
from ._workarounds.staging import frozen, holds_tracer, zeros_from

# Bounds on the factor by which the flow's allowance grows. An attempt that misses the tolerance is
# thrown away, so it must grow much, but the shortfall of a small attempt is too noisy to trust far.
_GROWTH = 2.0, 16.0
_LEAST_GAIN = 1.2  # An attempt with less growth than this would hardly improve on the last.
_ONLY_ONCE = "`sj.estimate_gradient` has no derivative. Use `jax.hessian` of `sj.estimate`'s mean."


def estimate_gradient(
    model: Callable[..., Any],
    inputs: Any,
    *,
    args: PyTree,
    key: PRNGKeyArray | int,
    budget: int | float,
    method: Method = SSLHS(),
    replications: int | None = None,
    rtol: PyTree = None,
    atol: PyTree = None,
    min_evaluations: int | float = 0,
    reuse: Result | None = None,
    progress: bool = False,
    throw: bool = True,
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
) -> Result:
    """Estimate the gradient in `args` of the mean of `model(y, args)`, with error bars.

    The `method` takes the model's derivative as a model of its own, at up to `budget` points. If
    jumps move with `args`, the flow across them is added as by `sj.AcrossJumps`, with its own
    error. That takes about three times `budget` more, which `result.evaluations` counts.
    The arguments that are not listed here are those of `sj.estimate`.

    Args:
        args: A pytree. Its floats are differentiated, and its other leaves give `None`.
        rtol: A relative tolerance on the gradient. It is one number, or has the shape of `args`.
        atol: An absolute one, in the same form.
        reuse: An earlier result of this function.

    Returns:
        A result whose `mean`, `stderr` and `interval()` have the shape of `args`. With several
        outputs, each of them has that shape, as from `jax.jacrev`. Its `levels`, `distribution()`
        and `sensitivity()` describe the model's derivative at a point, without the flow.

    Raises:
        TypeError: For a black box, or if `args` holds no float.

    >>> slope = sj.estimate_gradient(
    ...     lambda y, limit: y[0] < limit, sj.Normal(), args=0.0, key=0, budget=256
    ... )
    >>> print(f"{slope.mean:.3f}")
    0.399
    """
    if isinstance(model, BlackBox):
        raise TypeError("A black box has no gradient. Let it return one, and use `sj.estimate`.")
    read = read_inputs(inputs)
    program, parameters = _with_parameters(model, args, read)

    def jacobian_at(model: Program, point: Float[Array, " dim"]) -> tuple[Array, Layout]:
        jacobian = parameters.jacobian(lambda moved: moved(point), model)
        return flatten_output(reordered(jacobian, key_orders(args)))

    gradient_program = trace(jacobian_at, program, read.dim)
    request = Request(inputs, key, budget, method, rtol, atol, min_evaluations, replications, reuse)
    job = check_and_plan(lambda _: gradient_program, request, chunk_size, read)
    zero = refuse_derivatives((read, program), _ONLY_ONCE)
    job, program = frozen((job, with_derivative_rules(program)))
    tolerance, budget = job.tolerance, job.plan.evaluations

    guarded = parameters.guarded(frozen(read), program)
    warn_of_unread(guarded.integrand, guarded.indices)
    if tolerance is not None and guarded.count:
        job = dataclasses.replace(job, tolerance=tolerance.of_one_of_two())
        if _is_constant(gradient_program):
            # A run whose values are all equal never stops early, so give it the smallest budget.
            minimal = Request(inputs, key, MIN_BUDGET, Sobol(), None, None, 0, replications)
            job = frozen(check_and_plan(lambda _: gradient_program, minimal, chunk_size, read))

    def attempt(job: Job) -> tuple[Outcome, Outcome]:
        """Return the runs of the pathwise derivative alone, and with the flow added."""
        runs = run_job(job, devices, progress, throw)
        if not guarded.count:
            return runs, runs
        totals, diagnostics = _with_the_flow(job, runs, program, parameters, tolerance, budget)
        warn_of(diagnostics, callbacks=throw)
        return runs, totals

    runs, totals = attempt(job)
    if tolerance and not holds_tracer(totals) and (runs.converged & ~totals.converged).any():
        # The pathwise part met its relative tolerance, but the flow cancels some of it. So run
        # again, to the tolerance that the smaller total requires.
        tighter = _absolute_tolerance(tolerance, totals).of_one_of_two()
        job = dataclasses.replace(job, tolerance=tighter)
        spent, totals = totals.counters.evaluations, attempt(job)[1]
        totals = eqx.tree_at(
            lambda a: a.counters.evaluations, totals, spent + totals.counters.evaluations
        )

    job = dataclasses.replace(job, tolerance=tolerance)
    result = build_result(job, totals, None, replicated=replications is not None, throw=throw)
    mean = jax.tree.map(lambda part: part + zero, result.mean)
    return result._setting.layout.in_order(eqx.tree_at(lambda each: each.mean, result, mean))


class Parameters(eqx.Module):
    """Where the floats of `args` lie among the leaves of a model's program."""

    indices: tuple[int, ...] = eqx.field(static=True)
    tree: Any = eqx.field(static=True)

    def jacobian(self, function: Callable[[Program], Array], model: Program) -> PyTree:
        """Differentiate `function(model)` in `args`. Its value has the model's outputs' layout."""

        def of_args(args: PyTree) -> PyTree:
            new = dict(zip(self.indices, jax.tree.leaves(args), strict=True))
            return model.code.description.unflatten(function(with_leaves(model, new)))

        args = jax.tree.unflatten(self.tree, leaves_at(model, self.indices).values())
        try:
            return jax.jacrev(of_args)(args)
        except ValueError:  # A `while_loop` has only forward mode.
            return jax.jacfwd(of_args)(args)

    def guarded(self, inputs: Inputs, model: Program) -> Guarded:
        """Attach the guards that the parameters move. The model's leaves follow the inputs'."""
        first = len(jax.tree.leaves(inputs))
        return Guarded.of(Integrand(inputs, model), tuple(first + each for each in self.indices))


def _with_parameters(
    model: Callable[..., Any], args: PyTree, inputs: Inputs
) -> tuple[Program, Parameters]:
    """Trace the model, and find the floats of `args` among the leaves of its program."""
    floats, others = eqx.partition(args, lambda a: eqx.is_inexact_array(a) or type(a) is float)
    floats = jax.tree.map(jnp.array, floats)  # Copies, so that each has a unique `id` below.
    leaves, tree = jax.tree.flatten(floats)
    if not leaves:
        raise TypeError(f"`args` holds no float to differentiate: {args!r}. Write 100 as 100.0.")
    given = reordered(eqx.combine(floats, others), key_orders(args))
    program = trace_model(model, given, inputs.dim, inputs.names)
    indices = {id(leaf): index for index, leaf in enumerate(jax.tree.leaves(program))}
    return program, Parameters(tuple(indices[id(leaf)] for leaf in leaves), tree)


def _is_constant(program: Program) -> bool:
    """Tell whether the program's outputs are independent of the point."""
    body = inlined(program.code.jaxpr)
    return Graph(body).depending_on([body.arguments[len(program.arrays)]]).isdisjoint(body.results)


def _absolute_tolerance(tolerance: Tolerance, runs: Outcome) -> Tolerance:
    """Make the tolerance absolute, at the smallest total that any replication found."""
    least = jnp.abs(runs.conclusion.estimate.mean).min(0, keepdims=True)
    absolute = tolerance.absolute + tolerance.relative * least
    return tolerance._replace(relative=0 * tolerance.relative, absolute=absolute)


class Attempt(NamedTuple):
    """The sum of a run's pathwise part and one search's flow."""

    estimate: Estimate
    evaluations: Int[Array, ""]
    """The evaluations that the flow took."""
    diagnostics: Diagnostics


@with_plain_types
@functools.partial(jax.jit, static_argnums=5)
def _with_the_flow(
    job: Job,
    runs: Outcome,
    model: Program,
    parameters: Parameters,
    tolerance: Tolerance | None,
    budget: int,
) -> tuple[Outcome, Diagnostics]:
    """Add the flow across the `model`'s jumps to the runs of its derivative."""
    assert isinstance(job.integrand, Integrand)
    guarded, most = parameters.guarded(job.integrand.inputs, model), (PASSES - 1) * budget

    def gradient_of(function: Callable[[Guarded], Array]) -> Float[Array, " derivatives"]:
        def of_model(moved: Program) -> Array:
            return function(eqx.tree_at(lambda each: each.integrand.model, guarded, moved))

        return flatten_output(parameters.jacobian(of_model, guarded.integrand.model))[0]

    def of_run(run: Outcome) -> tuple[Outcome, Diagnostics]:
        def attempt(allowance: Float[Array, ""]) -> Attempt:
            flow = find_flow(guarded, None, run.record.key, allowance, most)
            parts = run.conclusion.estimate, estimate_flow(guarded, flow, gradient_of)
            # `weighted_sum` needs weights that sum to 1, so average the two parts and double.
            halves = weighted_sum(jax.tree.map(lambda *a: jnp.stack(a), *parts), jnp.full(2, 0.5))
            total = Estimate(2 * halves.mean, 2 * halves.stderr, halves.inverse_dof)
            return Attempt(total, flow.evaluations, diagnostics_of(flow, guarded))

        if tolerance is None:
            last, converged = attempt(jnp.asarray(most, float)), run.converged
        else:
            first = jnp.maximum(run.counters.evaluations, tolerance.min_evaluations).astype(float)
            last = _until_met(attempt, tolerance, (PASSES - 1) * first, most)
            converged = tolerance.shortfall(last.estimate) <= 1

        counters = run.counters._replace(
            evaluations=run.counters.evaluations + last.evaluations,
            # An output with an error must count as varying, even if its pathwise part is constant.
            greatest=jnp.where(last.estimate.stderr > 0, jnp.inf, run.counters.greatest),
        )
        conclusion = run.conclusion._replace(estimate=last.estimate)
        total = run._replace(conclusion=conclusion, counters=counters, converged=converged)
        return total, last.diagnostics

    return over_runs(job, of_run, runs)


def _until_met(
    attempt: Callable[[Array], Attempt], tolerance: Tolerance, first: Float[Array, ""], most: int
) -> Attempt:
    """Repeat `attempt` with an allowance that grows from `first`, until the tolerance holds.

    Only the last attempt's estimate is kept, but all of them count toward `most` evaluations.
    """
    attempt = jax.jit(attempt)

    def again(state: tuple[Array, Attempt]) -> tuple[Array, Attempt]:
        allowance, before = state
        latest = attempt(allowance)
        spent = before.evaluations + latest.evaluations
        shortfall = tolerance.shortfall(latest.estimate)
        # An error that falls as 1 / sqrt(n) needs shortfall² times the lines. Ask for twice that.
        more = jnp.minimum(allowance * jnp.clip(2 * shortfall**2, *_GROWTH), most - spent)
        goes_on = (shortfall > 1) & (more > _LEAST_GAIN * allowance)
        return jnp.where(goes_on, more, 0), latest._replace(evaluations=spent)

    return lax.while_loop(lambda state: state[0] > 0, again, (first, zeros_from(attempt, first)))[1]
