"""The derivative of a probability: the flow of density through the boundary of failure.

A short line runs through each of the run's points that lies in the event. Where it leaves the
event, bisection finds the boundary, and the limit state's derivative tells how fast that moves.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from .._engine.job import Job
from .._engine.outcome import Outcome
from .._learners.mixture import Mixture
from .._model.integrand import Integrand
from .._numerics.products import matmul
from .._numerics.scaling import ratio_or_zero
from .._quadrature.failure_record import FailureRecord
from .._quadrature.record import StratifiedSample
from .._sampling.streams import uniform
from .._tracing.program import with_derivative_rules
from .._workarounds.custom_rules import Directions, derivative, refuse_derivatives
from .jumps import moving_jumps, nudge, warn_if
from .rule import Gradient, Slopes

Vector = Float[Array, " dim"]

_LEAST_POINTS, _MOST_POINTS = 1_024, 8_192
_BLOCK = 512
_LENGTH, _HALVINGS, _STEP = 0.7, 8, 0.004  # In normal scores.
_NEAR = 4 * _LENGTH / 2**_HALVINGS
_HEADINGS, _SCATTER = 3, 0.6
_STREAM = 2**31 - 1

_MOVING_JUMP = (
    "The limit state jumps across 0 at a place that moves with a parameter, and the derivative "
    "leaves that out. Write it so that it passes through 0 there, or take the difference of two "
    "runs with the same `key` and `reuse`."
)
_ONLY_ONCE = "`sj.probability` has first derivatives only. Take differences of its gradient."


class Exit(NamedTuple):
    """Where a line leaves the event."""

    ends: Float[Array, "*lines 2 dim"]
    """Just inside, and just outside."""
    values: Float[Array, "*lines 2"]
    anchor: Float[Array, "*lines dim"]
    """The end whose branch of the limit state passes through 0."""
    weight: Float[Array, "*lines"]
    """Its part of the probability lost as the limit state rises. It is 0 if there is no exit."""
    is_jump: Bool[Array, "*lines"]


class OnTheBoundary(Gradient):
    def _slope(self, job: Job, runs: Outcome, directions: Directions, callbacks: bool) -> Slopes:
        zero = refuse_derivatives(job.integrand, _ONLY_ONCE)
        scored = tuple(place for place in directions if _has_a_score(job, place, directions))
        slopes, misses_a_jump = _flow(scored, with_derivative_rules(job), runs, directions)
        warn_if(misses_a_jump, _MOVING_JUMP, callbacks=callbacks)
        return slopes * (1 + zero)

    def _blind_to_jumps(self, job: Job, places: tuple[int, ...]) -> tuple[int, ...]:
        return ()


def _has_a_score(job: Job, place: int, directions: Directions) -> bool:
    assert isinstance(job.integrand, Integrand)
    inputs = job.integrand.inputs
    if place >= len(jax.tree.leaves(inputs)):
        return False

    def slope(tangent: Array, zeros: Vector) -> Array:
        return derivative(lambda moved: moved.density_shift(zeros, zeros), inputs, {place: tangent})

    tangent = jax.ShapeDtypeStruct(directions[place].shape, directions[place].dtype)
    try:
        jax.eval_shape(slope, tangent, jnp.zeros(inputs.dim))
    except ValueError:
        return False
    return True


@functools.partial(jax.jit, static_argnums=0)
def _flow(
    scored: tuple[int, ...], job: Job, runs: Outcome, directions: Directions
) -> tuple[Slopes, Bool[Array, " runs"]]:
    """A jump has no slope. If the boundary has any, the `scored` leaves use the score function."""
    plan, integrand = job.plan, job.integrand
    assert isinstance(integrand, Integrand)
    by_score = {place: directions[place] for place in scored}
    others = {place: each for place, each in directions.items() if place not in scored}

    def of_run(run: Outcome) -> tuple[Float[Array, " 1"], Bool[Array, ""]]:
        assert isinstance(run.record, FailureRecord)
        search, count = run.record.search, 1 << (plan.evaluations // 2 - 1).bit_length()
        scores, parts = run.record.redraw(min(max(count, _LEAST_POINTS), _MOST_POINTS))
        shares = jnp.full(len(scores), 1 / len(scores), float)
        noise = ndtri(uniform(run.record.key, _STREAM, len(scores), _HEADINGS * plan.dim))
        follow = functools.partial(_follow, integrand, search.mixture, search.is_flipped)
        lines = (scores, parts, shares, noise.reshape(len(scores), _HEADINGS, -1))
        exits, weights = lax.map(lambda line: follow(*line), lines, batch_size=_BLOCK)
        exits = jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:]), exits)
        # A point that does not count must not bring in a derivative that is NaN.
        counts = exits.weight[:, None] > 0
        anchors = jnp.where(counts, exits.anchor, exits.anchor[exits.weight.argmax()][None])

        def loss(moved: Integrand) -> Float[Array, " 1"]:
            return -matmul(exits.weight, jax.vmap(moved)(anchors))

        def gain(moved: Integrand) -> Float[Array, " 1"]:
            points = jax.vmap(integrand.inputs.quantile)(scores)
            shifts = jax.vmap(moved.inputs.density_shift)(scores, points)
            return jnp.where(search.is_flipped, -1, 1) * matmul(weights, shifts)[None]

        slope, misses_a_jump = jnp.zeros(1), jnp.array(False)
        if by_score:
            by_gain, by_loss = (derivative(each, integrand, by_score) for each in (gain, loss))
            slope += jnp.where(exits.is_jump.any(), by_gain, by_loss)
        if others:
            slope += derivative(loss, integrand, others)
            sample = StratifiedSample(
                exits.values[:, None], exits.is_jump[:, None], *jnp.zeros((2, 1))
            )
            height = (jnp.ptp(exits.values, axis=1) * exits.is_jump).max(keepdims=True)
            nudged = nudge(integrand, tuple(others))
            misses_a_jump = moving_jumps(integrand, nudged, exits.ends, sample, height)[0] > 0
        return slope, misses_a_jump

    return lax.map(of_run, runs)


def _follow(
    integrand: Integrand,
    mixture: Mixture,
    is_flipped: Bool[Array, ""],
    start: Vector,
    part: Int[Array, ""],
    share: Float[Array, ""],
    noise: Float[Array, "headings dim"],
) -> tuple[Exit, Float[Array, ""]]:
    """Return the exits at both ends of a point's line, and the point's weight in the event."""

    def limit_state(scores: Vector) -> Float[Array, ""]:
        return integrand(scores)[0]

    def is_inside(value: Float[Array, ""]) -> Bool[Array, ""]:
        return (value <= 0) != is_flipped

    # Lines scatter about the part's direction, so that they meet a region's sides too.
    lengths = jnp.sqrt((noise**2).sum(1, keepdims=True))
    headings = mixture.direction[part][None] + _SCATTER * ratio_or_zero(noise, lengths)
    first = limit_state(start)

    def leave(sign: Float[Array, ""]) -> tuple[Exit, Float[Array, ""]]:
        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            times, values = bracket
            middle = times.mean()
            value = limit_state(start + sign * middle * headings[0])
            is_replaced = jnp.arange(2) == jnp.where(is_inside(value), 0, 1)
            return jnp.where(is_replaced, middle, times), jnp.where(is_replaced, value, values)

        last = limit_state(start + sign * _LENGTH * headings[0])
        bracket = jnp.array([0, _LENGTH]), jnp.stack([first, last])
        times, values = lax.fori_loop(0, _HALVINGS, halve, bracket)
        ends = start[None] + sign * times[:, None] * headings[:1]
        leaves = is_inside(first) & ~is_inside(values[1]) & jnp.isfinite(values[1]) & (share > 0)

        away = sign * jnp.array([-_STEP, _STEP])[:, None, None] * headings[None]
        slopes = _slopes_to_zero(values, jax.vmap(jax.vmap(limit_state))(ends[:, None] + away))
        slope, is_jump = slopes.max(), leaves & (slopes.max() == 0)
        both = jnp.stack([start, ends.mean(0)])
        own = mixture.log_ratios(both)[part] - (both**2).sum(1) / 2
        density = jnp.exp(own[1] - own[0] - mixture.log_ratio(both)[1])
        weight = jnp.where(leaves & ~is_jump, share * ratio_or_zero(density, slope), 0)
        found = Exit(ends, values, ends[slopes.argmax()], weight, is_jump)
        return found, jnp.where(leaves, times.mean(), _LENGTH)

    exits, distances = jax.vmap(leave)(jnp.array([-1.0, 1.0]))
    # An exit is found from all of the event's chord behind it, as far as a line reaches.
    chord = jnp.minimum(distances.sum(), _LENGTH)
    weight = jnp.where(is_inside(first), share * jnp.exp(-mixture.log_ratio(start[None])[0]), 0)
    return exits._replace(weight=exits.weight / chord), weight


def _slopes_to_zero(
    values: Float[Array, " 2"], beyond: Float[Array, "2 headings"]
) -> Float[Array, " 2"]:
    """Return the slope at each end of an exit, or 0 if it leads to no zero between them.

    That is so at a jump, and on a branch in other units. The mean over all headings stands for the
    slope along the line's own, which may be near 0.
    """
    each = jnp.abs(beyond - values[:, None]) / _STEP
    # If the ends agree on the others, one heading has only met a step of a discrete input.
    agrees = each.max(0) < 1.25 * each.min(0)
    shared = jnp.where(agrees, each.mean(0), each.min(0))
    slopes = jnp.where(agrees.sum() >= _HEADINGS - 1, shared[None], each).mean(1)
    return jnp.where(jnp.abs(values) <= _NEAR * slopes, slopes, 0)
