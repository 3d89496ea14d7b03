"""What every derivative rule shares, and the hook by which JAX reaches one."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engine.job import Job
from .._engine.run import Outcome
from .._inputs.base import Inputs, Product
from .._inputs.reading import may_have_gaps
from .._inputs.scores import InScores
from .._model.integrand import Integrand
from .._numerics.arrays import namespace
from .._quadrature.failure import FailureRecord
from .._tracing.program import with_derivative_rules
from .._workarounds.custom_rules import Directions, derivative, moved_leaves, zeros_tied_to
from .diagnostics import JumpDiagnostics, diagnostics_of, watched
from .flow import Event, Flow, find_flow
from .guarded import Guarded

# Where a derivative's parts come from: the parameters by kind, and the lines of a run.

PASSES = 4
"""A derivative's evaluations, over the run's. The pathwise part takes one, and lines the rest."""


class Sources(NamedTuple):
    """The places of the leaves that move, by how they are differentiated."""

    scored: tuple[int, ...]
    """Parameters of discrete inputs. They move only steps, so they use the score function."""
    smooth: tuple[int, ...]
    with_gaps: tuple[int, ...]
    """Those of the `smooth` ones that belong to a quantile function which may jump."""

    @staticmethod
    def of(integrand: Integrand, places: tuple[int, ...]) -> "Sources":
        view = integrand.inputs
        inputs = view.inputs if isinstance(view, InScores) else view
        groups = inputs.groups if isinstance(inputs, Product) else (inputs,)
        owners = [group for group in groups for _ in jax.tree.leaves(group)]
        moved = {place: owners[place] for place in places if place < len(owners)}
        scored = tuple(
            place
            for place, group in moved.items()
            if any(group.is_discrete) and _has_a_score(view, place)
        )
        smooth = tuple(place for place in places if place not in scored)
        with_gaps = (place for place in smooth if place in moved and may_have_gaps(moved[place]))
        return Sources(scored, smooth, tuple(with_gaps))


def flow_of_run(guarded: Guarded, job: Job, run: Outcome) -> tuple[Flow, JumpDiagnostics]:
    """The run's arrays may be NumPy's."""
    record, passes, event = run.record, PASSES - guarded.reading.jumps.has_derivative, None
    if isinstance(record, FailureRecord):
        mean, stderr = run.conclusion.estimate.mean[0], run.conclusion.estimate.stderr[0]
        rarer = namespace(mean).minimum(abs(mean), abs(1 - mean))
        event = Event(record.density.mixture, rarer + stderr)
    allowance = passes * run.counters.evaluations.astype(float)
    flow = find_flow(guarded, event, record.key, allowance, passes * job.plan.evaluations)
    return flow, diagnostics_of(flow, guarded, event)


def _has_a_score(inputs: Inputs, place: int) -> bool:
    def slope(tangent: Array, zeros: Float[Array, " dim"]) -> Array:
        return derivative(lambda moved: moved.density_shift(zeros, zeros), inputs, {place: tangent})

    try:
        jax.eval_shape(slope, jax.tree.leaves(inputs)[place], jnp.zeros(inputs.dim))
    except ValueError:
        return False
    return True


# The hook by which JAX's transformations reach a way of differentiating.

Slopes = Float[Array, "replications outputs"]


class Gradient(eqx.Module):
    """A user's choice of how `result.mean` is differentiated."""

    @abc.abstractmethod
    def _slope(self, job: Job, runs: Outcome, directions: Directions, callbacks: bool) -> Slopes:
        """Return the derivative along `directions`, which are tangents of the job's integrand."""

    def _with_kinks(
        self, slopes: Slopes, job: Job, runs: Outcome, directions: Directions, callbacks: bool
    ) -> Slopes:
        """Return the same `slopes`, with what their own derivatives need beyond autodiff."""
        return slopes

    def _with_args(self, args: Any, job: Job) -> "Gradient":
        """Return the rule for a job whose model was traced with these `args`."""
        return self


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def zero_with_derivative(gradient: Gradient, callbacks: bool, job: Job, runs: Outcome) -> Slopes:
    """Return zeros, whose derivatives are those of the means of the finished `runs`."""
    sources = job.integrand, runs.conclusion.estimate.mean
    return zeros_tied_to(sources, (job.replications, job.integrand.outputs))


@functools.partial(zero_with_derivative.defjvp, symbolic_zeros=True)
def _jvp(
    gradient: Gradient, callbacks: bool, primals: tuple[Job, Outcome], tangents: Any
) -> tuple[Slopes, Slopes]:
    job, runs = primals
    zeros = zero_with_derivative(gradient, callbacks, job, runs)
    directions = moved_leaves(tangents[0].integrand)
    if not directions:
        return zeros, jnp.zeros_like(zeros)
    job = with_derivative_rules(job)
    along = functools.partial(gradient._slope, job, runs, callbacks=callbacks)
    slope = watched(along, directions, runs.counters.failed, callbacks)
    return zeros, gradient._with_kinks(slope, job, runs, directions, callbacks)
