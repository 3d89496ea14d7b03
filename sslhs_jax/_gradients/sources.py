"""Where a derivative's parts come from: the parameters by kind, and the lines of a run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engine.job import Job
from .._engine.outcome import Outcome
from .._inputs.base import Inputs, Product
from .._inputs.reading import may_have_gaps
from .._inputs.scores import InScores
from .._model.integrand import Integrand
from .._numerics.arrays import namespace
from .._quadrature.failure_record import FailureRecord
from .._workarounds.custom_rules import derivative
from .doubts import Doubts, doubts_about
from .flow import Event, Flow, find_flow
from .guarded import Guarded

PASSES = 4
"""A derivative's evaluations, over the run's. The pathwise part takes one, and lines the rest."""


class Sources(NamedTuple):
    """The places of the leaves that move, by how they are differentiated."""

    scored: tuple[int, ...]
    """Parameters of discrete inputs. They move only steps, so they use the score function."""
    smooth: tuple[int, ...]
    with_gaps: tuple[int, ...]
    """Those of the `smooth` ones that belong to a quantile function which may jump."""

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
        with_gaps = (place for place in smooth if place in moved and may_have_gaps(moved[place]))
        return Sources(scored, smooth, tuple(with_gaps))


def flow_of_run(guarded: Guarded, job: Job, run: Outcome) -> tuple[Flow, Doubts]:
    """The run's arrays may be NumPy's."""
    record, passes, event = run.record, PASSES - guarded.reading.jumps.has_slope, None
    if isinstance(record, FailureRecord):
        mean, stderr = run.conclusion.estimate.mean[0], run.conclusion.estimate.stderr[0]
        rarer = namespace(mean).minimum(abs(mean), abs(1 - mean))
        event = Event(record.density.mixture, rarer + stderr)
    allowance = passes * run.tally.evaluations.astype(float)
    flow = find_flow(guarded, event, record.key, allowance, passes * job.plan.evaluations)
    return flow, doubts_about(flow, guarded, event)


def _has_a_score(inputs: Inputs, place: int) -> bool:
    def slope(tangent: Array, zeros: Float[Array, " dim"]) -> Array:
        return derivative(lambda moved: moved.density_shift(zeros, zeros), inputs, {place: tangent})

    try:
        jax.eval_shape(slope, jax.tree.leaves(inputs)[place], jnp.zeros(inputs.dim))
    except ValueError:
        return False
    return True
