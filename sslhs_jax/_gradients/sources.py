"""Where a model's jumps may come from, and what is in doubt if they cannot be followed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engine.job import Job
from .._engine.outcome import Outcome
from .._inputs.base import Inputs, Product
from .._inputs.built_in import Box, CorrelatedNormals, Normals
from .._inputs.scores import InScores
from .._model.integrand import Integrand
from .._quadrature.failure_record import FailureRecord
from .._workarounds.custom_rules import derivative
from .._workarounds.staging import all_steps
from .flow import Event, Flow, find_flow
from .guarded import Guarded
from .jumps import Doubts, Seen, has_moving_jump

PASSES = 4
"""A derivative's evaluations, over the run's. The pathwise part takes one, and lines the rest."""

_UNREAD = (
    "An output of the model jumps in a part that the derivative cannot read, such as a callback, a "
    "`while_loop` or a custom rule. If that jump moves with a parameter, the derivative leaves it "
    "out. Make the comparison outside that part, or pass `gradient=sj.CentralDifference(step)` to "
    "`sj.estimate`."
)
_WAVES = {"sin", "cos", "tan"}
_ALIASED = (
    "The model compares a number that oscillates fast in the inputs. The derivative may miss some "
    "of those jumps, and be too small. Pass `gradient=sj.CentralDifference(step)` to `sj.estimate`."
)
_IN_NOISE = (
    "The model compares a number that a parameter moves, and that is random only through "
    "`sj.Noise()`. If an output jumps there, the derivative leaves that out. Make those draws "
    "inputs, as with `sj.Normal(jnp.zeros(steps))`. If it is a kink, write it with `jnp.maximum`."
)


class Sources(NamedTuple):
    """The places of the leaves that move, by how they are differentiated."""

    scored: tuple[int, ...]
    """Parameters of discrete inputs. They move only steps, so they use the score function."""
    smooth: tuple[int, ...]
    may_hide_steps: bool
    """Whether any of the `smooth` ones is in a quantile function that is not our own."""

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
        others = (group for place, group in moved.items() if place in smooth)
        is_own = all(isinstance(each, Box | Normals | CorrelatedNormals) for each in others)
        return Sources(scored, smooth, not is_own)


def flow_of_run(guarded: Guarded, job: Job, run: Outcome) -> Flow:
    record, passes = run.record, PASSES - (not guarded.integrand.is_flat)
    event = None
    if isinstance(record, FailureRecord):
        mean, stderr = run.conclusion.estimate.mean[0], run.conclusion.estimate.stderr[0]
        event = Event(record.density.mixture, jnp.minimum(abs(mean), abs(1 - mean)) + stderr)
    allowance = passes * run.tally.evaluations.astype(float)
    return find_flow(guarded, event, record.key, allowance, passes * job.plan.evaluations)


def doubts_about(
    guarded: Guarded,
    sources: Sources,
    flow: Flow | None,
    model: Integrand,
    seen: Callable[[], Seen],
) -> Doubts:
    """Return only the doubts that this model can raise, so that others need no call to the host."""
    reading, findings, model = guarded.reading, [], jax.lax.stop_gradient(model)
    is_opaque = reading.is_opaque or sources.may_hide_steps
    if flow and (is_opaque or (guarded.is_free.all() and not reading.has_fixed_steps)):
        findings.append(flow.has_stray)
    places = tuple(place for place in guarded.places if place < len(jax.tree.leaves(model)))
    if is_opaque and places:
        findings.append(has_moving_jump(model, seen(), places, guarded if flow else None))
    doubts = {_UNREAD: jnp.stack(findings).any()} if findings else {}
    if flow and any(a.primitive.name in _WAVES for a in all_steps(model.model.code.jaxpr)):
        doubts[_ALIASED] = flow.is_aliased
    return doubts | ({_IN_NOISE: jnp.array(True)} if reading.moves_in_noise else {})


def _has_a_score(inputs: Inputs, place: int) -> bool:
    def slope(tangent: Array, zeros: Float[Array, " dim"]) -> Array:
        return derivative(lambda moved: moved.density_shift(zeros, zeros), inputs, {place: tangent})

    try:
        jax.eval_shape(slope, jax.tree.leaves(inputs)[place], jnp.zeros(inputs.dim))
    except ValueError:
        return False
    return True
