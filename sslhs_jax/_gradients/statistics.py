"""Derivatives of an output's statistics.

Each follows from the derivative of a mean in which a threshold, called the edge, is held fixed. The
edge is the mean μ, the argument x of the distribution function F, or the quantile q at level α.

std        dσ = dE[(f - μ)²] / 2σ
cdf        dF = dE[f ≤ x]
quantile   dq = (dα - dF) / (∂F/∂x), at x = q
tail_mean  dT = (dE[max(f - q, 0)] + (T - q) dα) / (1 - α)
"""  # noqa: RUF002

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engine.chunks import over_runs
from .._engine.job import Job
from .._engine.run import Outcome
from .._inputs.built_in import has_noise
from .._model.integrand import Integrand
from .._numerics.arrays import ratio_or_zero
from .._tracing.program import with_derivative_rules
from .._workarounds.custom_rules import Directions, moved_leaves, refuse_derivatives, zeros_tied_to
from .._workarounds.staging import frozen
from .across_jumps import linearise
from .diagnostics import Diagnostics, warn_of_unread, with_warnings
from .rule import Sources

Table = Float[Array, "*runs arguments outputs"]
Anchor = tuple[Table, Table, Table]
"""A statistic's value, its edge, and the half-width of a ramp that may replace the step there.

For `std`, the last is the standard deviation.
"""

_ONLY_ONCE = "A statistic has first derivatives only. Take differences of its gradient."


class DerivativeTerms(Integrand):
    """The functions of each output whose means a statistic's derivative needs."""

    kind: str = eqx.field(static=True)
    width: Table
    edge: Table

    @property
    def outputs(self) -> int:
        return self.edge.size * (1 + self.kind.endswith("tail"))

    def at(self, point: Float[Array, " dim"]) -> Float[Array, " terms"]:
        above = self.model(point)[None] - self.edge
        if self.kind == "std":
            return (above * ratio_or_zero(above, 2 * self.width)).ravel()
        ramp = 0.5 - jnp.sin(jnp.pi / 2 * jnp.clip(ratio_or_zero(above, self.width), -1, 1)) / 2
        if self.kind.endswith("tail"):
            excess = jnp.maximum(-above if self.kind == "lower tail" else above, 0)
            return jnp.stack([excess, ramp]).ravel()
        if has_noise(self.inputs):  # Lines cannot move through noise, so smooth the step.
            return ramp.ravel()
        if self.kind == "cdf":
            return (above <= 0).astype(float).ravel()
        return jnp.where(self.width > 0, ramp, above <= 0).ravel()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 3))
def zero_with_statistic(
    callbacks: bool, job: Job, runs: Outcome, kind: str, anchor: Anchor, argument: Table
) -> Table:
    """Return zeros, whose derivatives are those of a statistic of the finished `runs`."""
    sources = job.integrand, runs.conclusion.estimate.mean, argument
    return zeros_tied_to(sources, argument.shape)


@functools.partial(zero_with_statistic.defjvp, symbolic_zeros=True)
def _jvp(callbacks: bool, kind: str, primals: Any, tangents: Any) -> tuple[Table, Table]:
    job, runs, anchor, argument = primals
    zeros = zeros_tied_to(frozen((anchor, argument)), argument.shape)
    zeros += refuse_derivatives((job.integrand, argument), _ONLY_ONCE)
    directions, of_argument = moved_leaves(tangents[0].integrand), moved_leaves(tangents[3])
    if not directions and not of_argument:
        return zeros, jnp.zeros_like(zeros)
    job = with_derivative_rules(job)
    warn_of_unread(job.integrand, Sources.of(job.integrand, tuple(directions)).smooth)
    change = of_argument.get(0, jnp.zeros_like(zeros))
    along = functools.partial(_of_runs, kind, job, (runs, anchor, argument, change))
    return zeros, (1 + zeros) * with_warnings(along, directions, runs.counters.failed, callbacks)


@functools.partial(jax.jit, static_argnums=0)
def _of_runs(kind: str, job: Job, by_run: Any, directions: Directions) -> tuple[Table, Diagnostics]:
    return over_runs(job, lambda run: _of_run(kind, job, directions, *run), by_run)


def _of_run(
    kind: str,
    job: Job,
    directions: Directions,
    run: Outcome,
    anchor: Anchor,
    argument: Table,
    change: Table,
) -> tuple[Table, Diagnostics]:
    """Return one run's derivative of the statistic. `change` is the tangent of its `argument`."""
    assert isinstance(job.integrand, Integrand)
    value, edge, width = anchor
    # A control variate that fits the smooth model closely gives weights that are erratic on a
    # function with a step or a kink, so only `std` uses it.
    run = run if kind == "std" else run._replace(record=run.record.without_control())
    terms = DerivativeTerms(job.integrand.inputs, job.integrand.model, kind, width, edge)
    edge_index = len(jax.tree.leaves(terms)) - 1  # The edge is the last leaf.
    along, diagnostics = linearise(job, run, terms, (*directions, edge_index))

    def of_terms(directions: Directions) -> Float[Array, "terms arguments outputs"]:
        return along(directions).reshape(-1, *edge.shape)

    if kind == "std":
        return of_terms(directions)[0], diagnostics
    if kind == "cdf":
        return of_terms(directions | {edge_index: change})[0], diagnostics
    by_model, by_edge = of_terms(directions), of_terms({edge_index: jnp.ones_like(edge)})
    if kind == "quantile":
        return (change - by_model[0]) * (1 / by_edge[0]), diagnostics

    sign, probability = (-1, argument) if kind == "lower tail" else (1, 1 - argument)
    # Term 0 is the excess over the edge, and term 1 the smoothed distribution function. The tail's
    # weight in the sample, -sign * by_edge[0], differs from its probability, by chance or because
    # of an atom. The formula then depends on q, so add that dependence times dq.
    edge_change = -by_model[1] * jnp.where(by_edge[1] > 0, 1 / by_edge[1], 0)
    correction = edge_change * (1 + sign * by_edge[0] / probability)
    return sign * (by_model[0] + change * (value - edge)) / probability + correction, diagnostics
