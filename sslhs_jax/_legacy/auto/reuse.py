"""A run that learns nothing: all its points go into a design that it is given."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._engine.plan import CompiledPlan, Phase
from ..._inputs import Inputs
from ..._methods.adaptive.budget import CELL, Block
from ..._methods.adaptive.design import Design, whole_cube
from ..._methods.adaptive.timetable import FINAL, Stage, in_rounds
from ..replay import LessonStep, Round
from .lesson import Lesson, Route
from .plan import AutoPlan
from .routes import Leg, final_block
from .rungs import Rung
from .steps import Informed, State

_LEAST_BATCH, _MOST_BATCHES = 1_024, 16


def plan_reuse(
    dim: int,
    budgets: tuple[int, ...],
    *,
    may_stop: bool = False,
    source: str,
    terms: int,
    max_rounds: int | None,
    is_reused: bool,
) -> CompiledPlan[Any]:
    """A design fits one size, so a run that may stop, or is extended, repeats equal batches."""
    most = min(max_rounds or _MOST_BATCHES, _MOST_BATCHES) if may_stop else 1
    batches = max(1, min(budgets[0] // _LEAST_BATCH, most))
    size = CELL * final_block(0, budgets[0] // batches // CELL).final_cells
    count = max(batches, budgets[-1] // size if len(budgets) > 1 else 0)
    rungs = tuple(Rung(size, size * (number + 1), number) for number in range(count))
    return ReusePlan(dim, rungs, max_rounds, False, source, terms, is_reused)


@dataclasses.dataclass(frozen=True)
class ReusePlan(AutoPlan):
    origin: str = ""
    terms: int = 1
    is_reused: bool = True
    stops_at_once = False

    @functools.cached_property
    def block(self) -> Block:
        return final_block(self.rungs[0].size, self.rungs[0].size // CELL)

    @functools.cached_property
    def legs(self) -> tuple[Leg, ...]:
        def stages(number: int) -> Iterable[Stage]:
            cells = self.block.final_cells
            if self.max_rounds is None:
                return in_rounds(self.dim, FINAL, number, range(cells), self.block)
            return [Stage(FINAL, number, 0, cells, True, self.block)]

        numbers = range(len(self.rungs))
        return tuple(Leg(stage, Route.STRATA) for number in numbers for stage in stages(number))

    @functools.cached_property
    def lesson_steps(self) -> tuple[LessonStep[State], ...]:
        return ()

    @functools.cached_property
    def phases(self) -> tuple[Phase[State], ...]:
        sampling = self.inner.phases[1]
        return (Informed(self.dim, CELL, sampling.max_cells, sampling, self.terms),)

    @property
    def _terms(self) -> int:
        return self.terms

    @property
    def names(self) -> tuple[str, str]:
        return f"a design of {self.origin}" if self.is_reused else self.origin, self.origin

    def _round_of(self, leg: Leg) -> Round:
        stage = leg.stage
        numbers = (*stage.flat(), int(Route.STRATA))
        return Round(0, stage.cells, stage.cells * CELL, stage.is_last, numbers)

    def examine(self, view: Inputs) -> None:
        return None

    def init(self, outputs: int, of_inputs: Any = None, earlier: list[Any] | None = None) -> State:
        inner, block = self.inner.init(outputs), self.block
        sizes = jnp.int32(block.whole_nets), jnp.int32(block.final_cells)
        design = whole_cube(
            jnp.zeros(self.dim), jnp.zeros(outputs), *sizes, len(inner.design.cells)
        )
        given: tuple[Design, Lesson, Array] = design, self._no_lesson(outputs), inner.seen
        if earlier is not None:
            stored = jax.tree.unflatten(jax.tree.structure(given), earlier)
            given = jax.tree.map(_cycled_to_fit, stored, given)
        design, lesson, seen = given
        return State(
            inner._replace(design=design, seen=seen), lesson, jnp.zeros((0, outputs, CELL))
        )

    def _no_lesson(self, outputs: int) -> Lesson:
        lesson = Lesson.blank(jnp.zeros(self.dim, bool), outputs, self.terms)
        return lesson._replace(route=jnp.int32(Route.STRATA))


def _cycled_to_fit(earlier: Array, blank: Array) -> Array:
    """A central difference has each output twice, and a study has one until it is told."""
    for axis, (old, new) in enumerate(zip(earlier.shape, blank.shape, strict=True)):
        if old != new:
            earlier = jnp.take(earlier, jnp.arange(new) % old, axis=axis)
    return earlier.astype(blank.dtype)
