"""`sj.estimate`, and its steps: check the arguments, plan, run, and build the result."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from ._arguments import MAX_BUDGET, MAX_REPLICATIONS, as_key, whole_number
from ._black_boxes import BlackBox, estimate_black_box
from ._engine.driver import run_replications
from ._engine.job import Job
from ._engine.learning import Context, LearningPlan
from ._engine.placement import choose_placement
from ._engine.plan import Method, Plan
from ._engine.run import Outcome
from ._engine.tolerance import make_tolerance
from ._gradients import AcrossJumps, Gradient, zero_with_derivative, zero_with_statistic
from ._inputs import Inputs, read_inputs
from ._inputs.built_in import warn_if_seeds_repeat
from ._methods import SSLHS, Probability
from ._methods.request import Request
from ._model.integrand import Integrand, trace_model
from ._model.outputs import as_margin
from ._results.origin import Origin
from ._results.result import Result, Setting, assemble
from ._results.rounding import rounding_in_model
from ._results.status import report
from ._reuse import known_points, prior_arrays, with_known_runs, with_reuse
from ._tracing.program import Program
from ._workarounds.deadlocks import one_at_a_time
from ._workarounds.meshes import with_plain_types
from ._workarounds.staging import frozen, holds_tracer

_zero_with_derivative = with_plain_types(zero_with_derivative)
_zero_with_statistic = with_plain_types(zero_with_statistic)


def estimate(
    model: Callable[..., Any] | BlackBox,
    inputs: Any,
    *,
    key: PRNGKeyArray | int,
    budget: int | float,
    args: PyTree = None,
    method: Method = SSLHS(),
    replications: int | None = None,
    rtol: PyTree = None,
    atol: PyTree = None,
    min_evaluations: int | float = 0,
    reuse: Result | tuple[Any, Any] | None = None,
    gradient: Gradient = AcrossJumps(),
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    throw: bool = True,
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
) -> Result:
    """Estimate the mean of `model` over random inputs.

    Args:
        model: A JAX function or Equinox module of one point of shape `(d,)`. It is called as
            `model(y)`, or as `model(y, args)` when `args` is given. It returns a number, an array
            or a pytree of them. Wrap any other function in `sj.BlackBox`.
        inputs: The dimension d of the unit cube, a sequence of `(low, high)` pairs and
            distributions, or one distribution. With a dict of them, or a SALib problem, the model
            gets a dict, whose entries may have any shape, or be the key of an `sj.Noise()`.
        key: A JAX key of either style, or an integer seed.
        budget: The most model evaluations that one replication may use.
        args: Any pytree, passed on to the model. New values need no new compilation.
        method: `sj.Auto()` for accuracy, or `sj.SSLHS()`, `sj.Adaptive()`, `sj.Sobol()`,
            `sj.LatinHypercube()` or `sj.MonteCarlo()`.
        replications: The number of independent runs. Every array of the result gains a leading
            axis of this length. Run i does not depend on how many there are.
        rtol: Stop early, once the half-width of every output's 95% interval is at most
            `atol + rtol * abs(mean)`. It is one number, or has the shape of the output.
        atol: The absolute part of that tolerance, in the same form.
        min_evaluations: Do not stop before this many. A run that stops after n evaluations is
            blind to events much rarer than one in n.
        reuse: An earlier result on a similar model. The whole budget then goes to fresh points in
            the design that it learned. Or `(points, values)`, runs of this model that you already
            have. `sj.Auto` learns from them, and they are in no average.
        gradient: How `result.mean` is differentiated. The default follows jumps that move.
            The others are `sj.Pathwise()`, `sj.ScoreFunction()` and `sj.CentralDifference(step)`.
        checkpoint: A file in which a black box's evaluations are saved as they finish. The same
            call goes on from it, and a larger `budget` extends it.
        progress: Whether to show a progress bar. There is none inside a JAX transformation.
        throw: Whether NaN or infinity from the model raises `sj.NonFiniteError`. If not, the
            mean of that run is NaN, and `result.status` says why.
        devices: The devices that share the replications. The default is all local ones. With
            `jax.devices()`, every host of a `jax.distributed` job must make the same call.
        chunk_size: The most replications that one core or device holds at a time. The default
            suits the backend and its memory. Lower it if memory runs short: with 1, the model
            takes at most 6,400 points at a time.

    Returns:
        The mean with its standard error, from which quantiles and Sobol indices can be read too.

    Raises:
        NonFiniteError: If the model returns NaN or infinity, and `throw` is set.
        EvaluationError: If a black box fails.
        TypeError: If JAX cannot trace the model, or an argument has the wrong type.
        ValueError: If an input is invalid, or the budget or a size is out of range.

    >>> result = sj.estimate(lambda y: y @ y < 1, 2, key=0, budget=10_000)
    >>> bool(abs(result.mean - jnp.pi / 4) < 4 * result.stderr)
    True
    """
    if not isinstance(gradient, Gradient):
        raise TypeError(f"`gradient` must be an object such as `sj.Pathwise()`, not {gradient!r}.")
    request = Request(inputs, key, budget, method, rtol, atol, min_evaluations, replications, reuse)
    return carry_out(
        model, args, request, gradient, checkpoint, progress, throw, devices, chunk_size
    )


def carry_out(
    model: Callable[..., Any] | BlackBox,
    args: PyTree,
    request: Request,
    gradient: Gradient,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
    throw: bool,
    devices: Sequence[Any] | None,
    chunk_size: int | None,
) -> Result:
    """Do the work of `sj.estimate` and `sj.probability`."""
    if isinstance(model, BlackBox):
        return estimate_black_box(model, args, request, checkpoint, progress=progress, throw=throw)
    if checkpoint is not None:
        raise TypeError("`checkpoint` saves a black box's run. Pass `sj.BlackBox(model)`.")

    check = as_margin if isinstance(request.method, Probability) else None

    def trace(inputs: Inputs) -> Program:
        return trace_model(model, args, inputs.dim, inputs.names, check)

    job = check_and_plan(trace, request, chunk_size)
    gradient = gradient._with_args(args, job)
    # A tracer may wrap a Python number, and a derivative rule would then get that, not an array.
    if holds_tracer(job):
        job = jax.tree.map(lambda leaf: jnp.asarray(leaf) if holds_tracer(leaf) else leaf, job)
    # A run is never differentiated. The gradient rule supplies the derivative afterwards.
    outcomes = run_job(frozen(job), devices, progress, throw)
    replicated = request.replications is not None
    result = build_result(job, outcomes, gradient, replicated=replicated, throw=throw)
    assert isinstance(job.integrand, Integrand)
    return result._from(Origin(job.integrand.inputs))


def check_and_plan(
    trace: Callable[[Inputs], Program],
    request: Request,
    chunk_size: int | None,
    inputs: Inputs | None = None,
) -> Job:
    """Check a request, plan its rounds, and trace the model by calling `trace` on the inputs."""
    request = request.checked(MAX_BUDGET)
    if chunk_size is not None:
        chunk_size = whole_number("`chunk_size`", chunk_size, 1, MAX_REPLICATIONS)
    inputs = read_inputs(request.inputs) if inputs is None else inputs
    request = with_reuse(with_known_runs(request, inputs), inputs)
    known = known_points(request.reuse)
    options = {"known": known} if known else {}  # Only the methods that learn take `known`.
    plan = request.method._plan(inputs.dim, (request.budget,), may_stop=request.may_stop, **options)
    program = trace(inputs)
    view, layout = plan.view(inputs), program.code.description
    tolerance = make_tolerance(request.rtol, request.atol, request.min_evaluations, layout)
    context = _context(plan, frozen(view), prior_arrays(request.reuse, layout.size))
    count, key = request.replications or 1, as_key(request.key)
    warn_if_seeds_repeat(inputs, count * plan.evaluations)
    return Job(plan, count, Integrand(view, program), tolerance, key, chunk_size, context)


@with_plain_types
def _context(plan: Plan, view: Inputs, prior: list[Any] | None) -> Context | None:
    return Context.of(plan, view, prior) if isinstance(plan, LearningPlan) else None


@with_plain_types
def run_job(job: Job, devices: Sequence[Any] | None, progress: bool, throw: bool) -> Outcome:
    assert isinstance(job.integrand, Integrand)
    return one_at_a_time(
        job.integrand.model.code.jaxpr,
        choose_placement(devices, job.replications).is_cpu,
        lambda: run_replications(job, devices=devices, progress=progress, stop_at_failure=throw),
    )


def build_result(
    job: Job, outcomes: Outcome, gradient: Gradient | None, *, replicated: bool, throw: bool
) -> Result:
    """Assemble the result. Under a transformation, add zeros to it that carry the derivatives."""
    result = _reported(frozen(job), outcomes, replicated, throw)
    if gradient is None or not holds_tracer(job):
        return result
    zeros = _zero_with_derivative(gradient, throw, job, outcomes)
    zeros_like_mean = result._setting.layout.unflatten(zeros if replicated else zeros[0])
    return result._with_derivatives(
        zeros_like_mean, functools.partial(_zero_with_statistic, throw, job, outcomes)
    )


@with_plain_types
def _reported(job: Job, outcomes: Outcome, replicated: bool, throw: bool) -> Result:
    integrand = job.integrand
    assert isinstance(integrand, Integrand)
    setting = Setting.of(job.plan, integrand.model.code.description, integrand.inputs)
    may_stop = job.tolerance is not None
    result, diagnosis = assemble(
        setting, integrand.inputs, outcomes, replicated=replicated, has_tolerance=may_stop
    )
    rounding = rounding_in_model(result, integrand.inputs, integrand.model)
    return report(result, diagnosis, integrand.inputs, rounding, throw=throw)
