"""The steps in which a run took in a fit and its route."""

import dataclasses

import jax.numpy as jnp

from ..._engine.plan import Turn
from ..._methods.adaptive.design import whole_cube
from ..._methods.adaptive.timetable import Stage
from ..replay import LessonStep
from .lesson import Lesson
from .sparse import room_for_terms
from .steps import State

SMALL_FIT = 1_024
_MAX_TERMS, _MAX_SMALL_TERMS = 640, 200


@dataclasses.dataclass(frozen=True)
class Learning(LessonStep[State]):
    """A round's `first_cell` is the number of cells that have been gathered."""

    dim: int
    samples: int
    """Room for the points."""

    @property
    def fitted(self) -> int:
        return self.samples

    @property
    def terms(self) -> int:
        return room_for_terms(min(_MAX_TERMS, self.fitted * 5 // 12))

    def learn(self, state: State, turn: Turn) -> Lesson:
        """Only its form is read. The numbers are in the file."""
        return state.lesson


class Judging(Learning):
    """Tries a small polynomial and a ridge, and sees what kind of model this is."""

    @property
    def fitted(self) -> int:
        return min(self.samples, SMALL_FIT)

    @property
    def terms(self) -> int:
        return min(super().terms, room_for_terms(_MAX_SMALL_TERMS))

    def update(self, state: State, turn: Turn, learned: Lesson) -> State:
        return state._replace(lesson=learned)


class Fitting(Learning):
    """Fits the full polynomial, and lays nets over the whole cube for what it leaves."""

    def update(self, state: State, turn: Turn, learned: Lesson) -> State:
        block, inner = Stage.of(turn).block, state.inner
        # Inputs that needed many terms are those in which most is left. They get the best axes.
        involves = learned.polynomial.involves(self.dim).astype(float)
        spread, cells = learned.scale * learned.residual, jnp.asarray(block.final_cells)
        nets, slots = jnp.asarray(block.whole_nets), len(inner.design.cells)
        design = learned.allow_for_tails(whole_cube(involves.sum(0), spread, nets, cells, slots))
        inner = inner._replace(design=design, seen=jnp.zeros_like(inner.seen))
        return state._replace(inner=inner, lesson=learned)
