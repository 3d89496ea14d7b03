"""Derivatives on a run's own points and weights, which are drawn again a block at a time."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arguments import Key
from .._engine.chunks import over_runs, replay_block
from .._engine.job import Job
from .._engine.run import Outcome
from .._model.integrand import Integrand
from .._numerics.arrays import matmul
from .._quadrature.record import Index
from .._sampling.hypercubes import independent_points
from .._workarounds.custom_rules import Directions, derivative
from .._workarounds.platforms import any_in_batch, in_batches
from .diagnostics import warn_of
from .guarded import read
from .rule import Gradient, Slopes, Sources
from .spotting import nudge, spot_jumps

Term = Callable[[Integrand, Float[Array, " dim"]], Float[Array, " outputs"]]

_PILOT_POINTS = 15
_PILOT_STREAM = 2**31 - 1  # No cell has this number.
_MISSED = (
    "An output of the model has a jump that moves with a parameter being differentiated. "
    "This rule misses it, and so is wrong for that output. Leave `gradient` at its default, or "
    "pass `gradient=sj.CentralDifference(step)` if that warns too."
)


class Replayed(Gradient):
    @abc.abstractmethod
    def _term(self, frozen: Any, key: Key) -> Term:
        """Return a function of a point, whose derivatives average to those of the mean."""

    @abc.abstractmethod
    def _blind_to_jumps(self, integrand: Integrand, places: tuple[int, ...]) -> tuple[int, ...]:
        """Pick those of the integrand's leaves for which a moving jump would go unseen."""

    def _slope(self, job: Job, runs: Outcome, directions: Directions, callbacks: bool) -> Slopes:
        assert isinstance(job.integrand, Integrand)
        places = self._blind_to_jumps(job.integrand, tuple(directions))
        if places and _may_jump(job.integrand, places):
            found = _has_moving_jump(*lax.stop_gradient((job.integrand, job.key)), places)
            warn_of({_MISSED: found & ~runs.counters.failed[0]}, callbacks=callbacks)
        return _replay(self, job, runs, directions)


class Pathwise(Replayed):
    """Differentiate the model at each point, with strata and weights held fixed.

    This is unbiased for a continuous model, kinks included. It misses any jump that moves with
    the parameter, and warns with `sj.GradientWarning` when it finds one.

    >>> def mean(high):
    ...     rule = sj.Pathwise()
    ...     return sj.estimate(jnp.sum, [(0, high)], key=0, budget=1_000, gradient=rule).mean
    >>> print(f"{jax.grad(mean)(2.0):.2f}")
    0.50
    """

    def _term(self, frozen: Integrand, key: Key) -> Term:
        return Integrand.__call__

    def _blind_to_jumps(self, integrand: Integrand, places: tuple[int, ...]) -> tuple[int, ...]:
        return places


class ScoreFunction(Replayed):
    """Differentiate the inputs' density. Unbiased for their parameters, whatever the model.

    Parameters that move the support, such as the bounds of a uniform input, are refused. The
    model's own parameters are differentiated pathwise.
    """

    def _term(self, frozen: Integrand, key: Key) -> Term:
        # Any constant can be taken off the model. One from separate points adds no bias, and
        # keeps a large mean from swamping the score.
        pilot = independent_points(key, _PILOT_STREAM, _PILOT_POINTS, frozen.inputs.dim)
        typical = jnp.nan_to_num(jnp.median(jax.vmap(frozen)(pilot), axis=0))

        def term(integrand: Integrand, unit: Float[Array, " dim"]) -> Float[Array, " outputs"]:
            point = frozen.inputs.quantile(unit)
            likelihood_ratio = jnp.exp(integrand.inputs.density_shift(unit, point))
            return (integrand.at(point) - typical) * likelihood_ratio

        return term

    def _blind_to_jumps(self, integrand: Integrand, places: tuple[int, ...]) -> tuple[int, ...]:
        first_of_model = len(jax.tree.leaves(integrand.inputs))
        return tuple(place for place in places if place >= first_of_model)


def _may_jump(integrand: Integrand, places: tuple[int, ...]) -> bool:
    sources, jumps = Sources.of(integrand, places), read(integrand, places).jumps
    return any([sources.scored, sources.with_gaps, jumps.followed, jumps.unread, jumps.in_noise])


@functools.partial(jax.jit, static_argnums=2)
def _has_moving_jump(integrand: Integrand, key: Key, places: tuple[int, ...]) -> Bool[Array, ""]:
    return spot_jumps(integrand, integrand.inputs.dim, key).moved_in(nudge(integrand, places)).any()


@functools.partial(jax.jit, static_argnums=0)
def _replay(gradient: Replayed, job: Job, runs: Outcome, directions: Directions) -> Slopes:
    integrand = job.integrand
    assert isinstance(integrand, Integrand)
    return over_runs(job, lambda a: replayed_slope(gradient, job, a, integrand, directions), runs)


def replayed_slope(
    gradient: Replayed, job: Job, run: Outcome, integrand: Integrand, directions: Directions
) -> Float[Array, " outputs"]:
    """The integrand is the job's, or has several functions of each of its outputs."""
    quadrature, zeros = run.record.quadrature(), jnp.zeros(integrand.outputs)
    term = gradient._term(lax.stop_gradient(integrand), run.record.key)
    size, at_once = replay_block(job, integrand)
    size = min(size, quadrature.max_cells)

    def slope_of_block(first: Index) -> Float[Array, " outputs"]:
        numbers = first + jnp.arange(size, dtype=jnp.int32)
        points, weights = jax.vmap(quadrature.cell)(jnp.minimum(numbers, quadrature.cells - 1))
        weights = weights.reshape(*points.shape[:2], -1)
        weights = jnp.where((numbers < quadrature.cells)[:, None, None], weights, 0)
        points = points.reshape(-1, job.plan.dim)
        weights = weights.reshape(len(points), -1)

        def total(moved: Integrand) -> Float[Array, " outputs"]:
            of_point: Callable[[Array], Array] = functools.partial(term, moved)
            of_point = jax.checkpoint(of_point) if at_once < len(points) else of_point
            terms = in_batches(of_point, points, at_once)
            if weights.shape[1] == 1:
                return matmul(weights[:, 0], terms)
            return (jnp.tile(weights, len(zeros) // weights.shape[1]) * terms).sum(0)

        return derivative(total, integrand, directions)

    # Reverse mode then stores nothing of a block but its number.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_block(total: Array, first: Index) -> tuple[Array, None]:
        if job.tolerance is None:
            return total + slope_of_block(first), None
        is_due = any_in_batch(first < quadrature.cells)
        return total + lax.cond(is_due, slope_of_block, lambda _: zeros, first), None

    firsts = jnp.arange(0, quadrature.max_cells, size, dtype=jnp.int32)
    return lax.scan(add_block, zeros, firsts)[0]
