"""The default rule: the pathwise derivative, plus the flow across jumps and kinks that move."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arguments import Key
from .._engine.chunks import over_runs
from .._engine.job import Job
from .._engine.learning import LearningPlan
from .._engine.run import Outcome
from .._inputs import Inputs
from .._inputs.scores import InScores
from .._model.integrand import Integrand
from .._numerics.arrays import matmul
from .._workarounds.custom_rules import (
    Directions,
    derivative,
    leaves_at,
    moved_leaves,
    refuse_derivatives,
    with_leaves,
    zeros_tied_to,
)
from .._workarounds.host import host_arithmetic
from .._workarounds.staging import holds_tracer, is_staged
from .diagnostics import DIFFERENCES, JumpDiagnostics, warn_of, warn_of_unread
from .flow import Crossings, Flow, flow_along, speeds, sum_over_chunks, weighed
from .guarded import Guarded
from .replay import Pathwise, ScoreFunction, replayed_slope
from .rule import Gradient, Slopes, Sources, flow_of_run
from .spotting import nudge, spot_jumps

# The flow across kinks, which are the jumps of a first derivative.
#
# Where the slope along a line rises by B, at a place that two parameters move at speeds u and v,
# the
# second derivative of the line's mean gains B u v times the density there.

MAX_ENTRIES = 2**24
"""Of the first derivative: replications, times outputs, times parameters."""

_REMEDY = f"Pass {DIFFERENCES}"
_ACROSS_A_JUMP = (
    "A second derivative across a jump that moves is not available, and is given as NaN. "
    f"{_REMEDY}, or take differences of the gradient with one key."
)


def zero_with_kinks(job: Job, runs: Outcome, directions: Directions, callbacks: bool) -> Slopes:
    """Return zeros, whose derivatives are what kinks add to those of the slope on `directions`."""
    shape = job.replications, job.integrand.outputs
    fits = np.prod(shape) * sum(each.size for each in directions.values()) <= MAX_ENTRIES
    jacobians = _jacobians(tuple(directions), bool(fits), callbacks, job, runs)
    if not fits:
        return jnp.zeros(shape) + jacobians
    return _contracted(jacobians, directions)


@jax.jit
def _contracted(jacobians: Directions, directions: Directions) -> Slopes:
    products = (
        matmul(each.reshape(*each.shape[:2], -1), directions[place].ravel()).real.astype(float)
        for place, each in jacobians.items()
    )
    return functools.reduce(jnp.add, products)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _jacobians(
    places: tuple[int, ...], fits: bool, callbacks: bool, job: Job, runs: Outcome
) -> Any:
    zero = zeros_tied_to((job.integrand, runs.conclusion.estimate.mean), ())

    def zeros(leaf: Array) -> Array:
        shape = (job.replications, job.integrand.outputs, *leaf.shape)
        return jnp.broadcast_to(zero.astype(leaf.dtype), shape)

    return jax.tree.map(zeros, leaves_at(job.integrand, places)) if fits else jnp.zeros(())


@functools.partial(_jacobians.defjvp, symbolic_zeros=True)
def _jvp(
    places: tuple[int, ...],
    fits: bool,
    callbacks: bool,
    primals: tuple[Job, Outcome],
    tangents: Any,
) -> tuple[Any, Any]:
    zeros = _jacobians(places, fits, callbacks, *primals)
    directions = moved_leaves(tangents[0].integrand)
    if not directions:
        return zeros, jax.tree.map(jnp.zeros_like, zeros)
    changes, diagnostics = _kinks_of_runs(places, fits, *primals, directions)
    integrand = primals[0].integrand
    assert isinstance(integrand, Integrand)
    warn_of_unread(integrand, tuple(sorted({*places, *directions})), with_kinks=True)
    warn_of(diagnostics, callbacks=callbacks)
    return zeros, jax.tree.map(jnp.zeros_like, zeros) if changes is None else changes


@functools.partial(jax.jit, static_argnums=(0, 1))
def _kinks_of_runs(
    places: tuple[int, ...], fits: bool, job: Job, runs: Outcome, directions: Directions
) -> tuple[Directions | None, JumpDiagnostics]:
    integrand, both = job.integrand, tuple(sorted({*places, *directions}))
    assert isinstance(integrand, Integrand)
    if Sources.of(integrand, both).scored:
        raise ValueError(
            "The default rule has no second derivatives in the parameters of a discrete input. "
            "Pass `gradient=sj.ScoreFunction()`."
        )
    guarded = Guarded.of(integrand, both, with_kinks=True)
    if not guarded.count:
        return None, {}
    if not fits:
        raise ValueError(
            f"A second derivative across kinks takes up to {MAX_ENTRIES:,} entries in the first. "
            "Use fewer replications, outputs or parameters at a time."
        )
    message = f"The default rule has no third derivatives across kinks. {_REMEDY}."
    one = 1 + refuse_derivatives(integrand, message)

    def of_run(run: Outcome) -> tuple[Directions, Bool[Array, ""]]:
        flow, _ = flow_of_run(guarded, job, run)
        jumps = sum_over_chunks(functools.partial(_moving_jumps, guarded), guarded, flow) > 0
        spoilt = jnp.where(jumps, jnp.nan, one)
        of_chunk = functools.partial(_of_chunk, guarded, places, directions, spoilt)
        return sum_over_chunks(of_chunk, guarded, flow), jumps.any()  # type: ignore[return-value]

    changes, jumps = over_runs(job, of_run, runs)
    return changes, {_ACROSS_A_JUMP: jumps}


def _of_chunk(
    guarded: Guarded,
    places: tuple[int, ...],
    directions: Directions,
    factor: Float[Array, " outputs"],
    chunk: Crossings,
) -> Any:
    moves = derivative(lambda moved: speeds(moved, chunk), guarded, directions)
    leaves = leaves_at(guarded, places)
    has_few = sum(each.size for each in leaves.values()) <= len(moves)
    differentiate = jax.jacfwd if has_few and guarded.reading.has_forward_mode else jax.jacrev
    others = differentiate(lambda new: speeds(with_leaves(guarded, new), chunk))(leaves)
    terms = (weighed(chunk, chunk.bend) * factor[None] * moves[:, None]).T
    return jax.tree.map(
        lambda each: jnp.tensordot(terms, each, 1, precision=lax.Precision.HIGHEST).astype(
            each.dtype
        ),
        others,
    )


def _moving_jumps(guarded: Guarded, chunk: Crossings) -> Float[Array, " outputs"]:
    """Count the crossings at which an output jumps, and that some parameter moves."""
    moves = speeds(nudge(guarded, guarded.places), chunk) != speeds(guarded, chunk)
    return (moves[:, None] & (weighed(chunk, chunk.height) != 0)).sum(0, dtype=float)


# The default rule: the pathwise derivative, plus the flow across every jump that moves.

_ONLY_ONCE = "`sj.probability` has first derivatives only. Take differences of its gradient."
_GAP = (
    "The quantile function of an input has a jump that moves with a parameter, as between the "
    f"parts of a mixture. The derivative cannot read it, and leaves it out. Pass {DIFFERENCES}."
)


class AcrossJumps(Gradient):
    """Differentiate at each point, and add the flow across each jump that moves. The default.

    It is unbiased, and has no step to choose. It follows comparisons, `sign`, `floor`, `argmax` and
    their kin, also inside `scan`, `cond` and `jit`. A model with none that moves costs one more
    pass. Otherwise random lines find the jumps, and the derivative takes about four times the run's
    evaluations. A discrete input's parameters use the score function.

    A step that it can neither follow nor knows to be continuous draws a `sj.GradientWarning`, which
    names it and its line. Second derivatives include the flow across kinks. Across a moving jump
    they are NaN, with a warning.

    >>> def area(radius):
    ...     return sj.estimate(lambda y: y @ y < radius**2, 2, key=0, budget=1_000).mean
    >>> print(f"{jax.grad(area)(0.6):.1f}")
    0.9
    """

    def _slope(self, job: Job, runs: Outcome, directions: Directions, callbacks: bool) -> Slopes:
        integrand, places = _averaged(job), tuple(directions)
        smooth = Sources.of(integrand, places).smooth
        warn_of_unread(integrand, smooth)
        slopes, diagnostics = _of_runs(job, runs, directions, _found_on_the_host(job, runs, smooth))
        warn_of(diagnostics, callbacks=callbacks)
        return slopes

    def _with_kinks(
        self, slopes: Slopes, job: Job, runs: Outcome, directions: Directions, callbacks: bool
    ) -> Slopes:
        if job.plan.is_probability:
            return slopes * (1 + refuse_derivatives(job.integrand, _ONLY_ONCE))
        return slopes + zero_with_kinks(job, runs, directions, callbacks)


class Failure(Integrand):
    """A limit state as the indicator of its event."""

    def at(self, point: Float[Array, " dim"]) -> Float[Array, " 1"]:
        return (self.model(point) <= 0).astype(float)


class Linearised(NamedTuple):
    along: Callable[[Directions], Float[Array, " outputs"]]
    """The derivative of the mean. Every call uses the same crossings."""
    diagnostics: JumpDiagnostics


def linearise(
    job: Job,
    run: Outcome,
    integrand: Integrand,
    places: tuple[int, ...],
    found: tuple[Flow, JumpDiagnostics] | None = None,
) -> Linearised:
    """Prepare derivatives in the leaves at `places`, of any integrand of one run's inputs."""
    sources = Sources.of(integrand, places)
    guarded = Guarded.of(integrand, sources.smooth) if sources.smooth else None
    if guarded and guarded.count and not found:
        found = flow_of_run(guarded, job, run)
    flow, diagnostics = found or (None, {})
    if sources.with_gaps:
        diagnostics = diagnostics | {
            _GAP: _has_moving_gap(integrand.inputs, sources.with_gaps, job.key)
        }

    def along(directions: Directions) -> Float[Array, " outputs"]:
        scored = {place: each for place, each in directions.items() if place in sources.scored}
        smooth = {place: each for place, each in directions.items() if place not in scored}
        slope = jnp.zeros(integrand.outputs)
        if scored:
            slope += replayed_slope(ScoreFunction(), job, run, integrand, scored)
        if smooth and guarded and guarded.reading.jumps.has_derivative:
            slope += replayed_slope(Pathwise(), job, run, integrand, smooth)
        if smooth and guarded and flow:
            slope += flow_along(dataclasses.replace(guarded, integrand=integrand), flow, smooth)
        return slope

    return Linearised(along, diagnostics)


def _averaged(job: Job) -> Integrand:
    integrand = job.integrand
    assert isinstance(integrand, Integrand)
    return Failure(integrand.inputs, integrand.model) if job.plan.is_probability else integrand


def _found_on_the_host(
    job: Job, runs: Outcome, places: tuple[int, ...]
) -> tuple[Flow, JumpDiagnostics] | None:
    """Search in NumPy after a lone run that has learned there. Compiling would take longer."""
    is_lone = isinstance(job.plan, LearningPlan) and job.replications == 1
    if not (is_lone and places) or is_staged() or holds_tracer((job, runs)):
        return None
    if not (guarded := Guarded.of(_averaged(job), places)).count:
        return None
    with host_arithmetic():
        return flow_of_run(guarded, job, jax.tree.map(lambda field: np.asarray(field)[0], runs))


def _has_moving_gap(view: Inputs, places: tuple[int, ...], key: Key) -> Bool[Array, ""]:
    inputs = jax.lax.stop_gradient(view.inputs if isinstance(view, InScores) else view)
    gaps = spot_jumps(inputs.quantile, inputs.dim, key)
    return gaps.moved_in(nudge(inputs, places).quantile).any()


@jax.jit
def _of_runs(
    job: Job, runs: Outcome, directions: Directions, found: tuple[Flow, JumpDiagnostics] | None
) -> tuple[Slopes, JumpDiagnostics]:
    def of_run(run: Outcome) -> tuple[Float[Array, " outputs"], JumpDiagnostics]:
        along, diagnostics = linearise(job, run, _averaged(job), tuple(directions), found)
        return along(directions), diagnostics

    return over_runs(job, of_run, runs)
