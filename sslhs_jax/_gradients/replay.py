"""Pathwise and score-function derivatives, on a run's own points and weights.

The run is replayed: its points are drawn again from its record, a batch of packets at a time.
"""

import abc
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arguments import Key
from .._engine.chunks import over_runs, replay_batch
from .._engine.job import Job
from .._engine.run import Outcome
from .._model.integrand import Integrand
from .._numerics.arrays import matmul
from .._quadrature.record import Index
from .._sampling.hypercubes import independent_points
from .._workarounds.custom_rules import Directions, derivative
from .._workarounds.platforms import any_in_batch, in_batches
from .diagnostics import DIFFERENCES, Diagnostics
from .guarded import read
from .rule import Derivatives, Gradient, Sources
from .spotting import has_moving_jump

Term = Callable[[Integrand, Float[Array, " dim"]], Float[Array, " outputs"]]

_PILOT_POINTS = 15  # For the score's baseline. It trades evaluations against variance.
_PILOT_STREAM = 2**31 - 1  # No packet of a run draws from this stream.
_MISSED = (
    "An output of the model has a jump that moves with a parameter being differentiated. "
    "This rule misses it, and so is wrong for that output. Leave `gradient` at its default, or "
    f"pass {DIFFERENCES} if that warns too."
)


class Replayed(Gradient):
    """A rule that differentiates the run's weighted sum of some function of the point."""

    @abc.abstractmethod
    def _term(self, frozen: Integrand, key: Key) -> Term:
        """Return a function of a point, whose derivatives average to those of the mean."""

    @abc.abstractmethod
    def _blind_to_jumps(self, integrand: Integrand, indices: tuple[int, ...]) -> tuple[int, ...]:
        """Return the `indices` of the leaves whose moving jumps this rule would miss."""

    def _derivative(
        self, job: Job, runs: Outcome, directions: Directions
    ) -> tuple[Derivatives, Diagnostics]:
        assert isinstance(job.integrand, Integrand)
        indices, diagnostics = self._blind_to_jumps(job.integrand, tuple(directions)), {}
        if indices and _may_jump(job.integrand, indices):
            integrand, key = lax.stop_gradient((job.integrand, job.key))
            found = has_moving_jump(integrand, indices, job.plan.dim, key)
            diagnostics[_MISSED] = found & ~runs.counters.failed[0]
        return _replay(self, job, runs, directions), diagnostics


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

    def _blind_to_jumps(self, integrand: Integrand, indices: tuple[int, ...]) -> tuple[int, ...]:
        return indices


class ScoreFunction(Replayed):
    """Differentiate the inputs' density. Unbiased for their parameters, whatever the model.

    Parameters that move the support, such as the bounds of a uniform input, are refused. The
    model's own parameters are differentiated pathwise.
    """

    def _term(self, frozen: Integrand, key: Key) -> Term:
        # Subtract a baseline from the model, so that a large mean does not inflate the variance.
        # The score has mean 0, so a baseline from independent points adds no bias.
        pilot = independent_points(key, _PILOT_STREAM, _PILOT_POINTS, frozen.inputs.dim)
        baseline = jnp.nan_to_num(jnp.median(jax.vmap(frozen)(pilot), axis=0))

        def term(integrand: Integrand, unit: Float[Array, " dim"]) -> Float[Array, " outputs"]:
            point = frozen.inputs.quantile(unit)
            likelihood_ratio = jnp.exp(integrand.inputs.density_shift(unit, point))
            return (integrand.at(point) - baseline) * likelihood_ratio

        return term

    def _blind_to_jumps(self, integrand: Integrand, indices: tuple[int, ...]) -> tuple[int, ...]:
        first_of_model = len(jax.tree.leaves(integrand.inputs))
        return tuple(index for index in indices if index >= first_of_model)


def _may_jump(integrand: Integrand, indices: tuple[int, ...]) -> bool:
    sources, jumps = Sources.of(integrand, indices), read(integrand, indices).jumps
    return any([sources.scored, sources.with_gaps, jumps.followed, jumps.unread, jumps.in_noise])


@functools.partial(jax.jit, static_argnums=0)
def _replay(gradient: Replayed, job: Job, runs: Outcome, directions: Directions) -> Derivatives:
    integrand = job.integrand
    assert isinstance(integrand, Integrand)
    return over_runs(
        job, lambda a: replayed_derivative(gradient, job, a, integrand, directions), runs
    )


def replayed_derivative(
    gradient: Replayed, job: Job, run: Outcome, integrand: Integrand, directions: Directions
) -> Float[Array, " outputs"]:
    """Differentiate one run's weighted sum of the rule's term, along `directions`.

    The integrand is the job's, or holds several functions of each of the job's outputs. In that
    case each function takes the weights of its output.
    """
    quadrature, zeros = run.record.quadrature(), jnp.zeros(integrand.outputs)
    term = gradient._term(lax.stop_gradient(integrand), run.record.key)
    size, at_once = replay_batch(job, integrand)
    size = min(size, quadrature.max_packets)

    def derivative_of_batch(first: Index) -> Float[Array, " outputs"]:
        packets = first + jnp.arange(size, dtype=jnp.int32)
        points, weights = jax.vmap(quadrature.packet)(jnp.minimum(packets, quadrature.packets - 1))
        weights = weights.reshape(*points.shape[:2], -1)
        weights = jnp.where((packets < quadrature.packets)[:, None, None], weights, 0)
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

    # With the checkpoint, reverse mode stores only the index of each batch's first packet.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_batch(total: Array, first: Index) -> tuple[Array, None]:
        if job.tolerance is None:
            return total + derivative_of_batch(first), None
        # A run that met its tolerance early has fewer packets, so skip the batches past its end.
        is_used = any_in_batch(first < quadrature.packets)
        return total + lax.cond(is_used, derivative_of_batch, lambda _: zeros, first), None

    firsts = jnp.arange(0, quadrature.max_packets, size, dtype=jnp.int32)
    return lax.scan(add_batch, zeros, firsts)[0]
