"""The default rule: the pathwise derivative, plus the flow across every jump that moves.

Second derivatives add the flow across kinks, which are the jumps of the first derivative.
"""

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
from .flow import Crossings, Flow, flow_along, speeds, sum_over_chunks, weighted
from .guarded import Guarded
from .replay import Pathwise, ScoreFunction, replayed_derivative
from .rule import Derivatives, Gradient, Sources, flow_of_run
from .spotting import nudge, spot_jumps

MAX_ENTRIES = 2**24
"""The largest Jacobian (replications by outputs by parameters) that is taken across kinks."""

_REMEDY = f"Pass {DIFFERENCES}"
_ACROSS_A_JUMP = (
    "A second derivative across a jump that moves is not available, and is given as NaN. "
    f"{_REMEDY}, or take differences of the gradient with one key."
)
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

    def _derivative(
        self, job: Job, runs: Outcome, directions: Directions, callbacks: bool
    ) -> Derivatives:
        integrand, indices = _averaged(job), tuple(directions)
        smooth = Sources.of(integrand, indices).smooth
        warn_of_unread(integrand, smooth)
        derivatives, diagnostics = _of_runs(
            job, runs, directions, _found_on_the_host(job, runs, smooth)
        )
        warn_of(diagnostics, callbacks=callbacks)
        return derivatives

    def _with_kinks(
        self,
        derivatives: Derivatives,
        job: Job,
        runs: Outcome,
        directions: Directions,
        callbacks: bool,
    ) -> Derivatives:
        if job.plan.is_probability:
            return derivatives * (1 + refuse_derivatives(job.integrand, _ONLY_ONCE))
        return derivatives + zero_with_kinks(job, runs, directions, callbacks)


class Failure(Integrand):
    """A limit state as the indicator of its event."""

    def at(self, point: Float[Array, " dim"]) -> Float[Array, " 1"]:
        return (self.model(point) <= 0).astype(float)


class Linearised(NamedTuple):
    """The derivative of one run's mean, as a linear function of the parameters' tangents."""

    along: Callable[[Directions], Float[Array, " outputs"]]
    """Every call uses the same crossings."""
    diagnostics: JumpDiagnostics


def linearise(
    job: Job,
    run: Outcome,
    integrand: Integrand,
    indices: tuple[int, ...],
    found: tuple[Flow, JumpDiagnostics] | None = None,
) -> Linearised:
    """Linearise the mean of `integrand` in its leaves at `indices`, on the points of `run`.

    The integrand may be any function of the run's inputs. `found` holds the crossings, if the
    search has already been made on the host.
    """
    sources = Sources.of(integrand, indices)
    guarded = Guarded.of(integrand, sources.smooth) if sources.smooth else None
    if guarded and guarded.count and not found:
        found = flow_of_run(guarded, job, run)
    flow, diagnostics = found or (None, {})
    if sources.with_gaps:
        diagnostics = diagnostics | {
            _GAP: _has_moving_gap(integrand.inputs, sources.with_gaps, job.key)
        }

    def along(directions: Directions) -> Float[Array, " outputs"]:
        scored = {index: each for index, each in directions.items() if index in sources.scored}
        smooth = {index: each for index, each in directions.items() if index not in scored}
        total = jnp.zeros(integrand.outputs)
        if scored:
            total += replayed_derivative(ScoreFunction(), job, run, integrand, scored)
        if smooth and guarded and guarded.reading.jumps.has_derivative:
            total += replayed_derivative(Pathwise(), job, run, integrand, smooth)
        if smooth and guarded and flow:
            total += flow_along(dataclasses.replace(guarded, integrand=integrand), flow, smooth)
        return total

    return Linearised(along, diagnostics)


def _averaged(job: Job) -> Integrand:
    """Return the integrand whose mean the job estimates. For a probability it is an indicator."""
    integrand = job.integrand
    assert isinstance(integrand, Integrand)
    return Failure(integrand.inputs, integrand.model) if job.plan.is_probability else integrand


def _found_on_the_host(
    job: Job, runs: Outcome, indices: tuple[int, ...]
) -> tuple[Flow, JumpDiagnostics] | None:
    """Find the crossings in NumPy, which is faster than compiling the search.

    That needs a single run of a method that learns, outside `jit` and `vmap`. Otherwise, or if no
    jump moves, return `None`.
    """
    is_single_run = isinstance(job.plan, LearningPlan) and job.replications == 1
    if not (is_single_run and indices) or is_staged() or holds_tracer((job, runs)):
        return None
    if not (guarded := Guarded.of(_averaged(job), indices)).count:
        return None
    with host_arithmetic():
        return flow_of_run(guarded, job, jax.tree.map(lambda field: np.asarray(field)[0], runs))


def _has_moving_gap(view: Inputs, indices: tuple[int, ...], key: Key) -> Bool[Array, ""]:
    """Tell whether the inputs' quantile function has a jump that the leaves at `indices` move."""
    inputs = jax.lax.stop_gradient(view.inputs if isinstance(view, InScores) else view)
    gaps = spot_jumps(inputs.quantile, inputs.dim, key)
    return gaps.moved_in(nudge(inputs, indices).quantile).any()


@jax.jit
def _of_runs(
    job: Job, runs: Outcome, directions: Directions, found: tuple[Flow, JumpDiagnostics] | None
) -> tuple[Derivatives, JumpDiagnostics]:
    def of_run(run: Outcome) -> tuple[Float[Array, " outputs"], JumpDiagnostics]:
        along, diagnostics = linearise(job, run, _averaged(job), tuple(directions), found)
        return along(directions), diagnostics

    return over_runs(job, of_run, runs)


# The flow across kinks. Suppose that the slope along a line rises by B, at a point that two
# parameters move at speeds u and v. Then the line's mean gains (density) B u v in its second
# derivative.


def zero_with_kinks(
    job: Job, runs: Outcome, directions: Directions, callbacks: bool
) -> Derivatives:
    """Return zeros, whose derivative is the kinks' part of a second derivative.

    The zeros are a Jacobian of zeros times `directions`. So they are linear in `directions`, as
    reverse mode needs, and the Jacobian's own custom JVP supplies the kinks' part.
    """
    shape = job.replications, job.integrand.outputs
    fits = np.prod(shape) * sum(each.size for each in directions.values()) <= MAX_ENTRIES
    jacobians = _jacobians(tuple(directions), bool(fits), callbacks, job, runs)
    if not fits:
        return jnp.zeros(shape) + jacobians
    return _contracted(jacobians, directions)


@jax.jit
def _contracted(jacobians: Directions, directions: Directions) -> Derivatives:
    products = (
        matmul(each.reshape(*each.shape[:2], -1), directions[index].ravel()).real.astype(float)
        for index, each in jacobians.items()
    )
    return functools.reduce(jnp.add, products)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _jacobians(
    indices: tuple[int, ...], fits: bool, callbacks: bool, job: Job, runs: Outcome
) -> Any:
    """Return zeros in the shape of the means' Jacobian in the leaves at `indices`.

    Unless that Jacobian `fits` within `MAX_ENTRIES`, return a single zero.
    """
    zero = zeros_tied_to((job.integrand, runs.conclusion.estimate.mean), ())

    def zeros(leaf: Array) -> Array:
        shape = (job.replications, job.integrand.outputs, *leaf.shape)
        return jnp.broadcast_to(zero.astype(leaf.dtype), shape)

    return jax.tree.map(zeros, leaves_at(job.integrand, indices)) if fits else jnp.zeros(())


@functools.partial(_jacobians.defjvp, symbolic_zeros=True)
def _jvp(
    indices: tuple[int, ...],
    fits: bool,
    callbacks: bool,
    primals: tuple[Job, Outcome],
    tangents: Any,
) -> tuple[Any, Any]:
    zeros = _jacobians(indices, fits, callbacks, *primals)
    directions = moved_leaves(tangents[0].integrand)
    if not directions:
        return zeros, jax.tree.map(jnp.zeros_like, zeros)
    changes, diagnostics = _kinks_of_runs(indices, fits, *primals, directions)
    integrand = primals[0].integrand
    assert isinstance(integrand, Integrand)
    warn_of_unread(integrand, tuple(sorted({*indices, *directions})), with_kinks=True)
    warn_of(diagnostics, callbacks=callbacks)
    return zeros, jax.tree.map(jnp.zeros_like, zeros) if changes is None else changes


@functools.partial(jax.jit, static_argnums=(0, 1))
def _kinks_of_runs(
    indices: tuple[int, ...], fits: bool, job: Job, runs: Outcome, directions: Directions
) -> tuple[Directions | None, JumpDiagnostics]:
    """Return the kinks' part of the Jacobian's derivative along `directions`, if it has one."""
    integrand, both = job.integrand, tuple(sorted({*indices, *directions}))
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
    one = 1 + refuse_derivatives(integrand, message)  # Raises if it is differentiated again.

    def of_run(run: Outcome) -> tuple[Directions, Bool[Array, ""]]:
        flow, _ = flow_of_run(guarded, job, run)
        jumps = sum_over_chunks(functools.partial(_moving_jumps, guarded), guarded, flow) > 0
        factor = jnp.where(jumps, jnp.nan, one)
        of_chunk = functools.partial(_kinks_of_chunk, guarded, indices, directions, factor)
        return sum_over_chunks(of_chunk, guarded, flow), jumps.any()  # type: ignore[return-value]

    changes, jumps = over_runs(job, of_run, runs)
    return changes, {_ACROSS_A_JUMP: jumps}


def _kinks_of_chunk(
    guarded: Guarded,
    indices: tuple[int, ...],
    directions: Directions,
    factor: Float[Array, " outputs"],
    chunk: Crossings,
) -> Any:
    """Sum the terms (density) B u v over a chunk of crossings, times each output's `factor`.

    u is a crossing's speed along `directions`, and v its speed in each parameter at `indices`.
    """
    along_directions = derivative(lambda moved: speeds(moved, chunk), guarded, directions)
    leaves = leaves_at(guarded, indices)
    has_few_parameters = sum(each.size for each in leaves.values()) <= len(along_directions)
    differentiate = (
        jax.jacfwd if has_few_parameters and guarded.reading.has_forward_mode else jax.jacrev
    )
    by_parameter = differentiate(lambda new: speeds(with_leaves(guarded, new), chunk))(leaves)
    terms = (weighted(chunk, chunk.bend) * factor[None] * along_directions[:, None]).T
    return jax.tree.map(
        lambda each: jnp.tensordot(terms, each, 1, precision=lax.Precision.HIGHEST).astype(
            each.dtype
        ),
        by_parameter,
    )


def _moving_jumps(guarded: Guarded, chunk: Crossings) -> Float[Array, " outputs"]:
    """Count the crossings at which an output jumps, and that some parameter moves."""
    moves = speeds(nudge(guarded, guarded.indices), chunk) != speeds(guarded, chunk)
    return (moves[:, None] & (weighted(chunk, chunk.height) != 0)).sum(0, dtype=float)
