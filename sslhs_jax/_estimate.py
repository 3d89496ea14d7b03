"""The entry point."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from ._arguments import MAX_BUDGET, MAX_REPLICATIONS, as_key, whole_number
from ._driver import Job, run_replications
from ._gradients import Gradient, Pathwise, zero_with_slope
from ._inputs import read_inputs
from ._integrand import Integrand
from ._method import Method, check_method
from ._model import trace_model
from ._result import Result, Setting, assemble
from ._sslhs import SSLHS
from ._staging import holds_tracer
from ._status import report
from ._studies import BlackBox, estimate_black_box
from ._tolerance import check_tolerances, make_tolerance, read_min_evaluations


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
            distributions, or one distribution.
        key: A JAX key of either style, or an integer seed.
        budget: The most model evaluations that one replication may use.
        args: Any pytree, passed on to the model. New values need no new compilation.
        method: `sj.SSLHS()`, `sj.Adaptive()`, `sj.LatinHypercube()` or `sj.MonteCarlo()`.
        replications: The number of independent runs. Every array of the result gains a leading
            axis of this length. Run i does not depend on how many there are.
        rtol, atol: Stop early, once the half-width of every output's 95% interval is at most
            `atol + rtol * abs(mean)`. Each is one number, or has the shape of the output.
        min_evaluations: Do not stop before this many. A run that stops after n evaluations is
            blind to events much rarer than one in n.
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
    check_method(method)
    if not isinstance(gradient, Gradient):
        raise TypeError(f"`gradient` must be an object such as `sj.Pathwise()`, not {gradient!r}.")
    if replications is not None:
        replications = whole_number("`replications`", replications, 1, MAX_REPLICATIONS)
    if isinstance(model, BlackBox):
        problem = (model, inputs, key, budget, args, method, replications, (rtol, atol))
        return estimate_black_box(*problem, min_evaluations, checkpoint, progress, throw)
    if checkpoint is not None:
        raise TypeError("`checkpoint` saves a black box's run. Pass `sj.BlackBox(model)`.")

    check_tolerances(rtol, atol)
    may_stop = rtol is not None or atol is not None
    inputs = read_inputs(inputs)
    budgets = (whole_number("`budget`", budget, 1, MAX_BUDGET),)
    min_evaluations = read_min_evaluations(min_evaluations, budgets[0])
    plan = method._plan(inputs.dim, budgets, may_stop=may_stop)
    replicated, count = replications is not None, replications or 1
    if chunk_size is not None:
        chunk_size = whole_number("`chunk_size`", chunk_size, 1, MAX_REPLICATIONS)

    integrand = Integrand(inputs, trace_model(model, args, inputs.dim))
    layout = integrand.model.code.description
    tolerance = make_tolerance(rtol, atol, min_evaluations, layout)
    job = Job(plan, count, integrand, tolerance, as_key(key), chunk_size)
    may_move = holds_tracer(job)
    frozen_job, frozen_inputs = jax.lax.stop_gradient((job, inputs)) if may_move else (job, inputs)

    runs = run_replications(frozen_job, devices=devices, progress=progress, stop_at_failure=throw)
    setting = Setting.of(plan, layout, inputs)
    result = report(*assemble(setting, replicated, may_stop, frozen_inputs, runs), throw=throw)
    if not may_move:
        return result
    zeros = zero_with_slope(gradient, throw, job, runs)
    mean = jax.tree.map(jnp.add, result.mean, layout.unflatten(zeros if replicated else zeros[0]))
    return eqx.tree_at(lambda result: result.mean, result, mean)
