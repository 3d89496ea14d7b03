"""Derivatives of an output's statistics. Each follows from those of a mean at a fixed edge.

std        dσ = dE[(f - μ)²] / 2σ
cdf        dF = dE[f ≤ x]
quantile   dq = (dα - dF) / (∂F/∂x), at x = q
tail_mean  dT = dE[max(f - q, 0)] / (1 - α), at a fixed q, plus the part of α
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
from .diagnostics import JumpDiagnostics, warn_of, warn_of_unread, watched
from .rule import Sources

Table = Float[Array, "*runs arguments outputs"]
Anchor = tuple[Table, Table, Table]
"""A statistic's value, its edge, and the width of a ramp that stands in for the step there."""

_ONLY_ONCE = "A statistic has first derivatives only. Take differences of its gradient."


class Terms(Integrand):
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
        if has_noise(self.inputs):  # No line can cross it.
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

    def along(directions: Directions) -> Table:
        change = of_argument.get(0, jnp.zeros_like(zeros))
        slopes, diagnostics = _of_runs(kind, job, directions, runs, anchor, argument, change)
        warn_of(diagnostics, callbacks=callbacks)
        return slopes

    return zeros, (1 + zeros) * watched(along, directions, runs.counters.failed, callbacks)


@functools.partial(jax.jit, static_argnums=0)
def _of_runs(
    kind: str, job: Job, directions: Directions, *stacked: Any
) -> tuple[Table, JumpDiagnostics]:
    return over_runs(job, lambda run: _of_run(kind, job, directions, *run), stacked)


def _of_run(
    kind: str,
    job: Job,
    directions: Directions,
    run: Outcome,
    anchor: Anchor,
    argument: Table,
    change: Table,
) -> tuple[Table, JumpDiagnostics]:
    """`change` is the tangent of the `argument`."""
    assert isinstance(job.integrand, Integrand)
    value, edge, width = anchor
    # The weights of a close fit to a smooth model are wild on a function with an edge.
    run = run if kind == "std" else run._replace(record=run.record.without_control())
    terms = Terms(job.integrand.inputs, job.integrand.model, kind, width, edge)
    of_edge = len(jax.tree.leaves(terms)) - 1
    along, diagnostics = linearise(job, run, terms, (*directions, of_edge))

    def slopes(directions: Directions) -> Float[Array, "terms arguments outputs"]:
        return along(directions).reshape(-1, *edge.shape)

    if kind == "std":
        return slopes(directions)[0], diagnostics
    if kind == "cdf":
        return slopes(directions | {of_edge: change})[0], diagnostics
    by_model, by_edge = slopes(directions), slopes({of_edge: jnp.ones_like(edge)})
    if kind == "quantile":
        return (change - by_model[0]) * (1 / by_edge[0]), diagnostics

    sign, share = (-1, argument) if kind == "lower tail" else (1, 1 - argument)
    # The tail's weight in the sample differs from its share, by chance or because of an atom. The
    # quantile's own derivative makes up the difference.
    moved_edge = -by_model[1] * jnp.where(by_edge[1] > 0, 1 / by_edge[1], 0)
    made_up = moved_edge * (1 + sign * by_edge[0] / share)
    return sign * (by_model[0] + change * (value - edge)) / share + made_up, diagnostics
