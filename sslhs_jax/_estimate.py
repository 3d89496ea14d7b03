"""The entry point."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from ._arguments import MAX_BUDGET, MAX_REPLICATIONS, as_key, whole_number
from ._engine.driver import run_replications
from ._engine.job import Job
from ._engine.outcome import Outcome
from ._engine.plan import Briefing
from ._engine.tolerance import make_tolerance
from ._gradients import Gradient, Pathwise, zero_with_slope
from ._inputs import read_inputs
from ._methods import SSLHS
from ._methods.base import Method
from ._methods.request import Request
from ._model.calling import trace_model
from ._model.integrand import Integrand
from ._model.limit_states import as_margin
from ._results.result import Result, Setting, assemble
from ._results.rounding import rounding_in_model
from ._results.status import report
from ._reuse import handover, known_points, with_reuse
from ._studies import BlackBox, estimate_black_box
from ._studies.known_runs import with_known_runs
from ._workarounds.deadlocks import in_turn
from ._workarounds.staging import holds_tracer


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
    gradient: Gradient = Pathwise(),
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
            gets a dict.
        key: A JAX key of either style, or an integer seed.
        budget: The most model evaluations that one replication may use.
        args: Any pytree, passed on to the model. New values need no new compilation.
        method: `sj.Auto()` for accuracy, or `sj.SSLHS()`, `sj.Adaptive()`, `sj.Sobol()`,
            `sj.LatinHypercube()` or `sj.MonteCarlo()`.
        replications: The number of independent runs. Every array of the result gains a leading
            axis of this length. Run i does not depend on how many there are.
        rtol, atol: Stop early, once the half-width of every output's 95% interval is at most
            `atol + rtol * abs(mean)`. Each is one number, or has the shape of the output.
        min_evaluations: Do not stop before this many. A run that stops after n evaluations is
            blind to events much rarer than one in n.
        reuse: An earlier result on a similar model. The whole budget then goes to fresh points in
            the design that it learned. Or `(points, values)`, runs of this model that you already
            have. `sj.Auto` learns from them, and they are in no average.
        gradient: How `result.mean` is differentiated. The default misses any jump that moves with
            the parameter. For those, pass `sj.ScoreFunction()` or `sj.CentralDifference(step)`.
        checkpoint: A file in which a black box's evaluations are saved as they finish. The same
            call goes on from it, and a larger `budget` extends it.
        progress: Whether to show a progress bar. There is none inside a JAX transformation.
        throw: Whether NaN or infinity from the model raises `sj.NonFiniteError`. If not, the
            mean of that run is NaN, and `result.status` says why.
        devices: The devices that share the replications. The default is all local ones. With
            `jax.devices()`, every host of a `jax.distributed` job must make the same call.
        chunk_size: The most replications that one core or device holds at a time. The default
            suits the backend and its memory. Lower it if the model needs much memory.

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
    if isinstance(model, BlackBox):
        return estimate_black_box(model, args, request, checkpoint, progress=progress, throw=throw)
    if checkpoint is not None:
        raise TypeError("`checkpoint` saves a black box's run. Pass `sj.BlackBox(model)`.")

    job = _check_and_plan(model, args, request, chunk_size)
    frozen, replicated = _frozen(job), request.replications is not None
    assert isinstance(frozen.integrand, Integrand)
    outcomes = in_turn(
        frozen.integrand.model.code.jaxpr,
        lambda: run_replications(frozen, devices=devices, progress=progress, stop_at_failure=throw),
    )
    return _build_result(job, outcomes, gradient, replicated=replicated, throw=throw)


def _check_and_plan(
    model: Callable[..., Any], args: PyTree, request: Request, chunk_size: int | None
) -> Job:
    request = request.checked(MAX_BUDGET)
    if chunk_size is not None:
        chunk_size = whole_number("`chunk_size`", chunk_size, 1, MAX_REPLICATIONS)
    inputs = read_inputs(request.inputs)
    request = with_reuse(with_known_runs(request, inputs), inputs)
    prior = {"known": known} if (known := known_points(request.reuse)) else {}
    plan = request.method._plan(inputs.dim, (request.budget,), may_stop=request.may_stop, **prior)
    check = as_margin if plan.is_probability else None
    program = trace_model(model, args, inputs.dim, inputs.names, check)
    view, layout = plan.view(inputs), program.code.description
    tolerance = make_tolerance(request.rtol, request.atol, request.min_evaluations, layout)
    briefing = Briefing(plan.examine(_frozen(view)), handover(plan, request.reuse, layout.size))
    count, key = request.replications or 1, as_key(request.key)
    return Job(plan, count, Integrand(view, program), tolerance, key, chunk_size, briefing)


def _frozen(job: PyTree) -> PyTree:
    """A run is never differentiated. The gradient rule supplies its slope afterwards."""
    return jax.lax.stop_gradient(job) if holds_tracer(job) else job


def _build_result(
    job: Job, outcomes: Outcome, gradient: Gradient, *, replicated: bool, throw: bool
) -> Result:
    integrand = _frozen(job).integrand
    assert isinstance(integrand, Integrand)
    setting = Setting.of(job.plan, integrand.model.code.description, integrand.inputs)
    may_stop = job.tolerance is not None
    result, diagnosis = assemble(
        setting, integrand.inputs, outcomes, replicated=replicated, has_tolerance=may_stop
    )
    rounding = rounding_in_model(result, integrand.inputs, integrand.model)
    result = report(result, diagnosis, integrand.inputs, rounding, throw=throw)
    if not holds_tracer(job):
        return result
    zeros = zero_with_slope(gradient, throw, job, outcomes)
    slope = setting.layout.unflatten(zeros if replicated else zeros[0])
    mean = jax.tree.map(jnp.add, result.mean, slope)
    return setting.layout.in_order(eqx.tree_at(lambda result: result.mean, result, mean))
