"""The hook by which JAX's transformations reach a way of differentiating."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engine.job import Job
from .._engine.outcome import Outcome
from .._tracing.program import with_derivative_rules
from .._workarounds.custom_rules import Directions, moved_leaves, zeros_tied_to
from .doubts import watched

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
def zero_with_slope(gradient: Gradient, callbacks: bool, job: Job, runs: Outcome) -> Slopes:
    """Return zeros, whose derivatives are those of the means of the finished `runs`."""
    sources = job.integrand, runs.conclusion.estimate.mean
    return zeros_tied_to(sources, (job.replications, job.integrand.outputs))


@functools.partial(zero_with_slope.defjvp, symbolic_zeros=True)
def _jvp(
    gradient: Gradient, callbacks: bool, primals: tuple[Job, Outcome], tangents: Any
) -> tuple[Slopes, Slopes]:
    job, runs = primals
    zeros = zero_with_slope(gradient, callbacks, job, runs)
    directions = moved_leaves(tangents[0].integrand)
    if not directions:
        return zeros, jnp.zeros_like(zeros)
    job = with_derivative_rules(job)
    along = functools.partial(gradient._slope, job, runs, callbacks=callbacks)
    slope = watched(along, directions, runs.tally.failed, callbacks)
    return zeros, gradient._with_kinks(slope, job, runs, directions, callbacks)
