"""The default rule: the pathwise derivative, plus the flow across every jump that moves."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arguments import Key
from .._engine.chunks import over_runs
from .._engine.job import Job
from .._engine.learning import LearningPlan
from .._engine.outcome import Outcome
from .._inputs import Inputs
from .._inputs.scores import InScores
from .._model.integrand import Integrand
from .._workarounds.custom_rules import Directions, refuse_derivatives
from .._workarounds.host import host_arithmetic
from .._workarounds.staging import holds_tracer, is_staged
from .doubts import DIFFERENCES, Doubts, warn_of, warn_of_unread
from .flow import Flow, flow_along
from .guarded import Guarded
from .kinks import zero_with_kinks
from .replay import Pathwise, ScoreFunction, replayed_slope
from .rule import Gradient, Slopes
from .sources import Sources, flow_of_run
from .spotting import nudge, spot_jumps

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
        slopes, doubts = _of_runs(job, runs, directions, _found_on_the_host(job, runs, smooth))
        warn_of(doubts, callbacks=callbacks)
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
    doubts: Doubts


def linearise(
    job: Job,
    run: Outcome,
    integrand: Integrand,
    places: tuple[int, ...],
    found: tuple[Flow, Doubts] | None = None,
) -> Linearised:
    """Prepare derivatives in the leaves at `places`, of any integrand of one run's inputs."""
    sources = Sources.of(integrand, places)
    guarded = Guarded.of(integrand, sources.smooth) if sources.smooth else None
    if guarded and guarded.count and not found:
        found = flow_of_run(guarded, job, run)
    flow, doubts = found or (None, {})
    if sources.with_gaps:
        doubts = doubts | {_GAP: _has_moving_gap(integrand.inputs, sources.with_gaps, job.key)}

    def along(directions: Directions) -> Float[Array, " outputs"]:
        scored = {place: each for place, each in directions.items() if place in sources.scored}
        smooth = {place: each for place, each in directions.items() if place not in scored}
        slope = jnp.zeros(integrand.outputs)
        if scored:
            slope += replayed_slope(ScoreFunction(), job, run, integrand, scored)
        if smooth and guarded and guarded.reading.jumps.has_slope:
            slope += replayed_slope(Pathwise(), job, run, integrand, smooth)
        if smooth and guarded and flow:
            slope += flow_along(dataclasses.replace(guarded, integrand=integrand), flow, smooth)
        return slope

    return Linearised(along, doubts)


def _averaged(job: Job) -> Integrand:
    integrand = job.integrand
    assert isinstance(integrand, Integrand)
    return Failure(integrand.inputs, integrand.model) if job.plan.is_probability else integrand


def _found_on_the_host(
    job: Job, runs: Outcome, places: tuple[int, ...]
) -> tuple[Flow, Doubts] | None:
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
    job: Job, runs: Outcome, directions: Directions, found: tuple[Flow, Doubts] | None
) -> tuple[Slopes, Doubts]:
    def of_run(run: Outcome) -> tuple[Float[Array, " outputs"], Doubts]:
        along, doubts = linearise(job, run, _averaged(job), tuple(directions), found)
        return along(directions), doubts

    return over_runs(job, of_run, runs)
