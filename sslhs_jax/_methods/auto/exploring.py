"""In place of many small rounds of probes: a few large rounds, each in the strata so far.

The pool may hold only the cube's first axes. The strata are then whole in the others.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arguments import Key
from ..._sampling.strata import Strata
from ..._sampling.streams import substream_key
from ..adaptive.budget import CELL
from ..adaptive.design import Design
from ..adaptive.growth import Pool, Tree, design_of, grow
from ..adaptive.steps import final_cell
from ..adaptive.timetable import Sizes, Stage
from ..protocol import Cell, Index, Pause, Phase, Turn
from .steps import State, gathered_points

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
        inner, weight = final_cell(design, self.sizes, key, jnp.int32(0), index)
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
class Growing(Pause[State]):
    """Strata are only ever halved, so the points of all earlier rounds are uniform in each."""

    dim: int
    judged: int
    """Room for the survey's points, which come first in the pool."""
    samples: int

    def work(self, outputs: int) -> int:
        return 16 * self.samples * (self.dim + outputs)

    def learn(self, state: State, key: Key, turn: Turn) -> tuple[Tree, Design]:
        assert state.explored is not None
        stage, (pool, tree) = Stage.of(turn), state.explored
        places = jnp.arange(self.samples)
        is_surveyed, always = places < CELL * stage.attempt.survey_cells, jnp.array(True)
        points = gathered_points(key, stage.number, self.dim, self.judged)
        values = state.gathered[: self.judged // CELL].swapaxes(0, 1).reshape(-1, self.judged)
        values -= state.lesson.correction(points, always)
        points = state.lesson.turned(points, always, back=True)[:, : pool.points.shape[1]]
        pool = Pool(
            jnp.where(is_surveyed[:, None], pool.points.at[: self.judged].set(points), pool.points),
            jnp.where(is_surveyed[None], pool.values.at[:, : self.judged].set(values), pool.values),
            jnp.where(is_surveyed, 1, pool.weights * (places < CELL * stage.first_cell)),
        )
        root = Tree.root(len(tree.spread), points.shape[1], len(values), self.samples)
        is_first = stage.first_cell == stage.attempt.survey_cells
        tree = jax.tree.map(lambda a, b: jnp.where(is_first, a, b), root, tree)
        tree = grow(tree, pool, jnp.asarray(stage.attempt.strata), state.lesson.is_rotated)
        design = design_of(tree, stage.attempt, must_split=~stage.is_last)
        return tree, state.lesson.order_axes(_widened(design, self.dim))

    def update(self, state: State, turn: Turn, learned: tuple[Tree, Design]) -> State:
        assert state.explored is not None
        tree, design = learned
        # The survey's range was that of the model, from which a fit may now be taken.
        seen = jnp.where(state.lesson.subtracts[:, None], 0, state.inner.seen)
        inner = state.inner._replace(design=design, seen=seen)
        return state._replace(inner=inner, explored=(state.explored[0], tree))


def _widened(design: Design, dim: int) -> Design:
    """Add the axes that the pool leaves out."""
    slots, pooled = design.axes.shape
    whole = Strata(jnp.zeros((slots, dim)), jnp.ones((slots, dim)))
    boxes = jax.tree.map(lambda wide, cut: wide.at[:, :pooled].set(cut), whole, design.boxes)
    axes = jnp.tile(jnp.arange(dim, dtype=jnp.int32), (slots, 1)).at[:, :pooled].set(design.axes)
    return design._replace(boxes=boxes, axes=axes)
