"""`sj.Adaptive`'s phases, seen through what has been learned."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._arguments import Key
from ..._engine.plan import Cell, Phase, Turn
from ..._methods.adaptive import steps as adaptive
from ..._methods.adaptive.budget import CELL
from ..._methods.adaptive.timetable import PILOT, Stage
from ..._quadrature.record import Index
from ..._sampling.nets import scrambled_net
from ..._sampling.streams import substream_key
from .growth import Pool, Tree
from .lesson import Lesson, Route
from .routes import MOST_JUDGED

NO_ROUTE = -1


class State(NamedTuple):
    inner: adaptive.State
    lesson: Lesson
    gathered: Float[Array, "cells outputs samples"]
    """The values at the first points of the pilot's sequence."""
    explored: tuple[Pool, Tree] | None = None
    """What strata are grown from. A reused design has none."""

    def with_gathered(self, values: Array, stage: Stage, when: Bool[Array, ""]) -> "State":
        numbers = jnp.arange(min(len(values), len(self.gathered)), dtype=jnp.int32)
        slots = jnp.where(when & (numbers < stage.cells), stage.first_cell + numbers, 2**30)
        return self._replace(gathered=self.gathered.at[slots].set(values[numbers], mode="drop"))


@dataclasses.dataclass(frozen=True)
class Gathering(Phase[State]):
    """Goes on along the pilot's sequence, for values to learn from."""

    def propose(self, state: State, key: Key, turn: Turn, index: Index) -> Cell:
        stage = Stage.of(turn)
        points = gathered_points(key, stage.number, self.dim, CELL, stage.first_cell + index)
        return Cell(points, points, jnp.ones(CELL, bool))

    def summarise(self, cell: Cell, values: Float[Array, "outputs samples"]) -> Array:
        return values

    def update(self, state: State, turn: Turn, summaries: Array) -> State:
        return state.with_gathered(summaries, Stage.of(turn), jnp.array(True))


@dataclasses.dataclass(frozen=True)
class Informed(Phase[State]):
    """The inner step works in the rotated cube, on the model less its fit.

    The lesson is frozen before this draws a point, so the estimate stays unbiased.
    """

    inner: adaptive.Step
    terms: int

    @property
    def work(self) -> int:
        return self.inner.work

    @property
    def drawing_work(self) -> int:
        return self.terms // 8

    def summary_size(self, outputs: int) -> int:
        return self.inner.summary_size(outputs) + self.samples * outputs

    def propose(self, state: State, key: Key, turn: Turn, index: Index) -> Cell:
        applies = turn.stage[-1] > Route.PLAIN
        cell = self.inner.propose(state.inner, key_for(key, applies), turn, index)
        points = state.lesson.turned(cell.points, applies)
        correction = state.lesson.correction(points, applies)
        return Cell(points, points, cell.live, (cell, correction))

    def summarise(self, cell: Cell, values: Float[Array, "outputs samples"]) -> tuple[Any, Array]:
        inner_cell, correction = cell.context
        return self.inner.summarise(inner_cell, values - correction), values

    def update(self, state: State, turn: Turn, summaries: tuple[Any, Array]) -> State:
        stage, (inner_summaries, values) = Stage.of(turn), summaries
        before, inner = state.inner, self.inner.update(state.inner, turn, inner_summaries)
        if isinstance(self.inner, adaptive.Probing):
            return state._replace(inner=inner)
        # What a result keeps are the model's own values.
        kept = inner.design.keep(before.values, values, stage.first_cell, stage.cells)
        inner = inner._replace(values=kept)
        if isinstance(self.inner, adaptive.Sampling):
            return state._replace(inner=inner)
        # The range of values before this pilot was in other terms.
        is_first = turn.stage[-1] == NO_ROUTE
        seen = jnp.sort(inner.pilot.extremes.values, axis=1)
        levels = jax.tree.map(
            lambda new, old: jnp.where(is_first, new, old), inner.levels, before.levels
        )
        state = state._replace(inner=inner._replace(seen=seen, levels=levels))
        return state.with_gathered(values, stage, is_first)


def key_for(key: Key, has_learned: Bool[Array, ""]) -> Key:
    """After a lesson, the steps need points other than those that it came from."""
    return jnp.where(has_learned, substream_key(key, 2**31 - 2), key)


def gathered_points(
    key: Key, rung: Index, dim: int, samples: int, part: Index | None = None
) -> Float[Array, "samples dim"]:
    stream = adaptive.stream_of(rung, PILOT, 0)
    return scrambled_net(key, stream, jnp.arange(dim), samples, part, MOST_JUDGED // CELL)
