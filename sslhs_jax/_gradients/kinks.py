"""The flow across kinks, which are the jumps of a first derivative.

Where the slope along a line rises by B, at a place that two parameters move at speeds u and v, the
second derivative of the line's mean gains B u v times the density there.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._engine.chunks import over_runs
from .._engine.job import Job
from .._engine.outcome import Outcome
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
from .doubts import DIFFERENCES, Doubts, warn_of, warn_of_unread
from .flow import Crossings, speeds, sum_over_chunks, weighed
from .guarded import Guarded
from .rule import Slopes
from .sources import Sources, flow_of_run
from .spotting import nudge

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
    changes, doubts = _of_runs(places, fits, *primals, directions)
    integrand = primals[0].integrand
    assert isinstance(integrand, Integrand)
    warn_of_unread(integrand, tuple(sorted({*places, *directions})), with_kinks=True)
    warn_of(doubts, callbacks=callbacks)
    return zeros, jax.tree.map(jnp.zeros_like, zeros) if changes is None else changes


@functools.partial(jax.jit, static_argnums=(0, 1))
def _of_runs(
    places: tuple[int, ...], fits: bool, job: Job, runs: Outcome, directions: Directions
) -> tuple[Directions | None, Doubts]:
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
