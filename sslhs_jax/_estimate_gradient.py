"""The entry point for a gradient with error bars."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from ._black_boxes import BlackBox
from ._engine.job import Job
from ._engine.plan import Method
from ._engine.run import Outcome
from ._engine.tolerance import Tolerance
from ._estimate import build_result, check_and_plan, run_job
from ._gradients.diagnostics import warn_of, warn_of_unread
from ._gradients.error_bars import Parameters, derivative_of, guarded_by, is_constant, with_the_flow
from ._inputs import Inputs, read_inputs
from ._methods import SSLHS, Sobol
from ._methods.nets import MIN_BUDGET
from ._methods.request import Request
from ._model.integrand import Integrand, trace_model
from ._model.outputs import key_orders, reordered
from ._results.result import Result
from ._tracing.program import Program, with_derivative_rules
from ._workarounds.custom_rules import refuse_derivatives
from ._workarounds.staging import frozen, holds_tracer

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
    in_order = functools.partial(reordered, orders=key_orders(args))
    gradient_program = derivative_of(program, parameters, read.dim, in_order)
    request = Request(inputs, key, budget, method, rtol, atol, min_evaluations, replications, reuse)
    job = check_and_plan(lambda _: gradient_program, request, chunk_size, read)
    zero = refuse_derivatives((read, program), _ONLY_ONCE)
    job, program = frozen((job, with_derivative_rules(program)))
    tolerance, budget = job.tolerance, job.plan.evaluations

    guarded = guarded_by(Integrand(frozen(read), program), parameters)
    warn_of_unread(guarded.integrand, guarded.indices)
    if tolerance is not None and guarded.count:
        job = dataclasses.replace(job, tolerance=tolerance.of_one_of_two())
        if is_constant(gradient_program):
            # A run whose values are all equal never stops early, so give it the smallest budget.
            minimal = Request(inputs, key, MIN_BUDGET, Sobol(), None, None, 0, replications)
            job = frozen(check_and_plan(lambda _: gradient_program, minimal, chunk_size, read))

    def attempt(job: Job) -> tuple[Outcome, Outcome]:
        """Return the runs of the pathwise derivative alone, and with the flow added."""
        runs = run_job(job, devices, progress, throw)
        if not guarded.count:
            return runs, runs
        totals, diagnostics = with_the_flow(job, runs, program, parameters, tolerance, budget)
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


def _absolute_tolerance(tolerance: Tolerance, runs: Outcome) -> Tolerance:
    """Make the tolerance absolute, at the smallest total that any replication found."""
    least = jnp.abs(runs.conclusion.estimate.mean).min(0, keepdims=True)
    absolute = tolerance.absolute + tolerance.relative * least
    return tolerance._replace(relative=0 * tolerance.relative, absolute=absolute)
