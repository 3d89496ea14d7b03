"""A run that learns nothing: all its points go into a design that it is given."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._inputs import Inputs
from ..._numerics.scaling import ratio_or_zero
from ..adaptive import method as adaptive
from ..adaptive.budget import CELL, MIN_BUDGET, Attempt
from ..adaptive.design import Design, whole_cube
from ..adaptive.growth import Pool, Tree, design_of, grow
from ..adaptive.timetable import FINAL, Stage, in_rounds
from ..protocol import Briefing, Method, Pause, Phase, Plan, Record, Round
from .lesson import Lesson, Route
from .plan import AutoPlan
from .routes import Leg, final_attempt
from .rungs import Rung
from .steps import Informed, State

_LEAST_BATCH, _MOST_BATCHES = 1_024, 16


class Reuse(Method):
    """The method behind `reuse`. Its fields are part of the saved format."""

    source: str = eqx.field(static=True)
    terms: int = eqx.field(static=True)
    max_rounds: int | None = eqx.field(static=True)
    is_reused: bool = eqx.field(static=True, default=True)

    @staticmethod
    def of(earlier: Plan[Any], max_rounds: int | None) -> "Reuse":
        terms = earlier._terms if isinstance(earlier, AutoPlan) else 1
        return Reuse(str(earlier.source), terms, max_rounds)

    def _plan(self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False) -> Plan[Any]:
        """A design fits one size, so a run that may stop, or is extended, repeats equal batches."""
        if budgets[0] < MIN_BUDGET:
            raise ValueError(f"`reuse` needs at least {MIN_BUDGET} evaluations. Raise `budget`.")
        most = min(self.max_rounds or _MOST_BATCHES, _MOST_BATCHES) if may_stop else 1
        batches = max(1, min(budgets[0] // _LEAST_BATCH, most))
        size = CELL * final_attempt(0, budgets[0] // batches // CELL).final_cells
        count = max(batches, budgets[-1] // size if len(budgets) > 1 else 0)
        rungs = tuple(Rung(size, size * (number + 1), number) for number in range(count))
        return ReusePlan(
            dim, rungs, self.max_rounds, False, self.source, self.terms, self.is_reused
        )


@dataclasses.dataclass(frozen=True)
class ReusePlan(AutoPlan):
    origin: str = ""
    terms: int = 1
    is_reused: bool = True
    stops_at_once = False

    @functools.cached_property
    def attempt(self) -> Attempt:
        return final_attempt(self.rungs[0].size, self.rungs[0].size // CELL)

    @functools.cached_property
    def legs(self) -> tuple[Leg, ...]:
        def stages(number: int) -> Iterable[Stage]:
            cells = self.attempt.final_cells
            if self.max_rounds is None:
                return in_rounds(self.dim, FINAL, number, range(cells), self.attempt)
            return [Stage(FINAL, number, 0, cells, True, self.attempt)]

        numbers = range(len(self.rungs))
        return tuple(Leg(stage, Route.STRATA) for number in numbers for stage in stages(number))

    @functools.cached_property
    def pauses(self) -> tuple[Pause[State], ...]:
        return ()

    @functools.cached_property
    def phases(self) -> tuple[Phase[State], ...]:
        sampling = self.inner.phases[1]
        return (Informed(self.dim, CELL, sampling.max_cells, sampling, self.terms),)

    @property
    def _terms(self) -> int:
        return self.terms

    @property
    def source(self) -> str:
        return self.origin

    def _round_of(self, leg: Leg) -> Round:
        stage = leg.stage
        numbers = (*stage.flat(), int(Route.STRATA))
        return Round(0, stage.cells, stage.cells * CELL, stage.is_last, numbers)

    def with_room(self) -> "ReusePlan":
        return self

    def describe(self, evaluations: int) -> str:
        return f"a design of {self.origin}" if self.is_reused else self.origin

    def examine(self, view: Inputs) -> None:
        return None

    def take_over(self, earlier: Plan[Any], record: Record) -> list[Array]:
        """Keep the rotation and the fit. Grow strata for this budget from the kept values."""
        sample, volume, always = earlier.sample(record), record.strata.volume, jnp.array(True)
        outputs, samples = sample.values.shape[1:]
        lesson = record.kept.lesson if isinstance(earlier, AutoPlan) else self._no_lesson(outputs)
        points = earlier.sample_points(record).reshape(-1, self.dim)
        values = sample.values.swapaxes(0, 1).reshape(outputs, -1)
        values -= lesson.correction(points, always)
        stratum, live = jnp.repeat(sample.stratum, samples), sample.live.ravel()
        counts = jax.ops.segment_sum(live.astype(float), stratum, len(volume))
        weights = jnp.where(live, ratio_or_zero(volume, counts)[stratum], 0)
        pool = Pool(lesson.turned(points, always, back=True), values, weights)

        root = Tree.root(self.inner.sizes.slots, self.dim, outputs, len(points))
        wanted = jnp.where((volume > 0).sum() > 1, self.attempt.strata, 1).astype(jnp.int32)
        tree = grow(root, pool, wanted, lesson.is_rotated)
        design = design_of(tree, self.attempt, must_split=~always)
        if isinstance(earlier, AutoPlan | adaptive.AdaptivePlan):
            before = (record.kept.inner if isinstance(earlier, AutoPlan) else record.kept).design
            design = design._replace(axes=jnp.where(before.is_split, design.axes, before.axes[:1]))
        live_values = jnp.where(live[None], values, values[:, :1])
        seen = jnp.stack([live_values.min(1), live_values.max(1)], axis=1)
        lesson = lesson._replace(route=jnp.int32(Route.STRATA))
        return jax.tree.leaves((lesson.order_axes(lesson.allow_for_tails(design)), lesson, seen))

    def init(self, outputs: int, briefing: Briefing = Briefing()) -> State:
        inner, attempt = self.inner.init(outputs), self.attempt
        sizes = jnp.int32(attempt.whole_nets), jnp.int32(attempt.final_cells)
        design = whole_cube(
            jnp.zeros(self.dim), jnp.zeros(outputs), *sizes, len(inner.design.cells)
        )
        given: tuple[Design, Lesson, Array] = design, self._no_lesson(outputs), inner.seen
        if briefing.earlier is not None:
            earlier = jax.tree.unflatten(jax.tree.structure(given), briefing.earlier)
            given = jax.tree.map(_cycled_to_fit, earlier, given)
        design, lesson, seen = given
        return State(
            inner._replace(design=design, seen=seen), lesson, jnp.zeros((0, outputs, CELL))
        )

    def _no_lesson(self, outputs: int) -> Lesson:
        lesson = Lesson.blank(jnp.zeros(self.dim, bool), outputs, self.terms)
        return lesson._replace(route=jnp.int32(Route.STRATA))

    def expansion(self, record: Record) -> None:
        """The fit was made to another model."""


def _cycled_to_fit(earlier: Array, blank: Array) -> Array:
    """A central difference has each output twice, and a study has one until it is told."""
    for axis, (old, new) in enumerate(zip(earlier.shape, blank.shape, strict=True)):
        if old != new:
            earlier = jnp.take(earlier, jnp.arange(new) % old, axis=axis)
    return earlier.astype(blank.dtype)
