"""In place of many small rounds of probes: a few large rounds, each in the strata so far.

The pool may hold only the cube's first axes. The strata are then whole in the others.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arguments import Key
from ..._engine.plan import Cell, Phase, Turn
from ..._methods.adaptive.budget import CELL
from ..._methods.adaptive.design import Design
from ..._methods.adaptive.steps import final_cell
from ..._methods.adaptive.timetable import Sizes, Stage
from ..._quadrature.record import Index
from ..._sampling.streams import substream_key
from ..replay import LessonStep
from .growth import Pool, Tree
from .steps import State

_FIRST_STREAM = 2**30


@dataclasses.dataclass(frozen=True)
class Exploring(Phase[State]):
    """A round's `first_cell` is its place in the pool."""

    sizes: Sizes

    def summary_size(self, outputs: int) -> int:
        return self.samples * (self.dim + outputs)

    def propose(self, state: State, key: Key, turn: Turn, index: Index) -> Cell:
        design, always = state.inner.design, jnp.array(True)
        key = substream_key(key, _FIRST_STREAM + turn.number)
        inner, weight = final_cell(design, self.sizes.final_cells, key, jnp.int32(0), index)
        points = state.lesson.turned(inner, always)
        context = inner, state.lesson.correction(points, always), design.locate(index)[0]
        return Cell(points, points, jnp.full(CELL, weight > 0), context)

    def summarise(self, cell: Cell, values: Float[Array, "outputs samples"]) -> tuple[Array, ...]:
        inner, correction, net = cell.context
        return inner, (values - correction).T, cell.live, jnp.full(CELL, net)

    def update(self, state: State, turn: Turn, summaries: tuple[Array, ...]) -> State:
        assert state.explored is not None
        pool, tree = state.explored
        points, values, live, owner = (each.reshape(-1, *each.shape[2:]) for each in summaries)
        places = jnp.arange(len(live), dtype=jnp.int32)
        points = points[:, : pool.points.shape[1]]
        is_new = places < CELL * turn.cells
        slots = jnp.where(is_new, CELL * Stage.of(turn).first_cell + places, len(pool.weights))
        pool = Pool(
            pool.points.at[slots].set(points, mode="drop"),
            pool.values.at[:, slots].set(values.T, mode="drop"),
            pool.weights.at[slots].set(live.astype(float), mode="drop"),
        )
        tree = tree._replace(owner=tree.owner.at[slots].set(owner, mode="drop"))
        return state._replace(explored=(pool, tree))


@dataclasses.dataclass(frozen=True)
class Growing(LessonStep[State]):
    """Strata are only ever halved, so the points of all earlier rounds are uniform in each."""

    dim: int
    judged: int
    """Room for the pilot's points, which come first in the pool."""
    samples: int

    def learn(self, state: State, turn: Turn) -> tuple[Tree, Design]:
        """Only its form is read. The numbers are in the file."""
        assert state.explored is not None
        return state.explored[1], state.inner.design

    def update(self, state: State, turn: Turn, learned: tuple[Tree, Design]) -> State:
        assert state.explored is not None
        tree, design = learned
        # The pilot's range was that of the model, from which a fit may now be taken.
        seen = jnp.where(state.lesson.subtracts[:, None], 0, state.inner.seen)
        inner = state.inner._replace(design=design, seen=seen)
        return state._replace(inner=inner, explored=(state.explored[0], tree))
