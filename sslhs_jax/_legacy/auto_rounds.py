"""The rounds of `sj.Auto` in format 2, and what a result keeps of them."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arguments import Key
from .._engine.plan import Cell, RoundKind, TracedRound
from .._methods.adaptive import method as adaptive
from .._methods.adaptive.budget import CELL, PILOT, Sizes, Stage
from .._methods.adaptive.design import FinalNets, whole_cube
from .._methods.adaptive.method import NetsRecord, final_cell
from .._quadrature.record import VIRTUAL_NETS, VIRTUAL_POINTS, VIRTUAL_STREAM, Control, Index, Prior
from .._sampling.nets import scrambled_net
from .._sampling.streams import substream_key
from .auto_budget import MOST_JUDGED, Pool, Tree
from .auto_lesson import Lesson, Route, describe_lessons, term_capacity
from .replay import LessonStep

# Rounds of `sj.Adaptive`, with the lesson's rotation and control variate applied.

NO_ROUTE = -1  # The route in the `stage` of the first pilot, which all routes share.


class AutoState(NamedTuple):
    inner: adaptive.AdaptiveState
    lesson: Lesson
    gathered: Float[Array, "cells outputs samples"]
    """The values at the first points of the pilot's sequence."""
    explored: tuple[Pool, Tree] | None = None
    """The points from which strata are grown, and those strata. A reused design has neither."""

    def with_gathered(self, values: Array, stage: Stage, when: Bool[Array, ""]) -> "AutoState":
        numbers = jnp.arange(min(len(values), len(self.gathered)), dtype=jnp.int32)
        slots = jnp.where(when & (numbers < stage.cells), stage.first_cell + numbers, 2**30)
        return self._replace(gathered=self.gathered.at[slots].set(values[numbers], mode="drop"))


@dataclasses.dataclass(frozen=True)
class Gathering(RoundKind[AutoState]):
    """A round that continues the pilot's Sobol sequence, for more values to learn from."""

    def propose(self, state: AutoState, key: Key, round_: TracedRound, index: Index) -> Cell:
        stage = Stage.of(round_)
        points = gathered_points(key, stage.number, self.dim, CELL, stage.first_cell + index)
        return Cell(points, points, jnp.ones(CELL, bool))

    def summarise(self, cell: Cell, values: Float[Array, "outputs samples"]) -> Array:
        return values

    def update(self, state: AutoState, round_: TracedRound, summaries: Array) -> AutoState:
        return state.with_gathered(summaries, Stage.of(round_), jnp.array(True))


@dataclasses.dataclass(frozen=True)
class Informed(RoundKind[AutoState]):
    """A step of `sj.Adaptive`, run in the rotated cube on the model less its control variate.

    The lesson is fixed before this round draws a point, so the estimate stays unbiased.
    """

    inner: adaptive.AdaptiveRound
    terms: int

    @property
    def work(self) -> int:
        return self.inner.work

    @property
    def drawing_work(self) -> int:
        return self.terms // 8

    def summary_size(self, outputs: int) -> int:
        return self.inner.summary_size(outputs) + self.samples * outputs

    def propose(self, state: AutoState, key: Key, round_: TracedRound, index: Index) -> Cell:
        applies = round_.stage[-1] > Route.PLAIN
        cell = self.inner.propose(state.inner, key_for(key, applies), round_, index)
        points = state.lesson.turned(cell.points, applies)
        correction = state.lesson.correction(points, applies)
        return Cell(points, points, cell.mask, (cell, correction))

    def summarise(self, cell: Cell, values: Float[Array, "outputs samples"]) -> tuple[Any, Array]:
        inner_cell, correction = cell.context
        return self.inner.summarise(inner_cell, values - correction), values

    def update(
        self, state: AutoState, round_: TracedRound, summaries: tuple[Any, Array]
    ) -> AutoState:
        stage, (inner_summaries, values) = Stage.of(round_), summaries
        before, inner = state.inner, self.inner.update(state.inner, round_, inner_summaries)
        if isinstance(self.inner, adaptive.Probing):
            return state._replace(inner=inner)
        # A result keeps the model's own values, without the control variate.
        kept = inner.design.keep(before.values, values, stage.first_cell, stage.cells)
        inner = inner._replace(values=kept)
        if isinstance(self.inner, adaptive.Sampling):
            return state._replace(inner=inner)
        # Restart the range of values, since earlier ones may lack this pilot's control variate.
        is_first = round_.stage[-1] == NO_ROUTE
        seen = jnp.sort(inner.pilot.extremes.values, axis=1)
        levels = jax.tree.map(
            lambda new, old: jnp.where(is_first, new, old), inner.levels, before.levels
        )
        state = state._replace(inner=inner._replace(seen=seen, levels=levels))
        return state.with_gathered(values, stage, is_first)


def key_for(key: Key, has_learned: Bool[Array, ""]) -> Key:
    """Switch keys after a lesson, so that new points are independent of those that trained it."""
    return jnp.where(has_learned, substream_key(key, 2**31 - 2), key)


def gathered_points(
    key: Key, rung: Index, dim: int, samples: int, part: Index | None = None
) -> Float[Array, "samples dim"]:
    stream = adaptive.stream_of(rung, PILOT, 0)
    return scrambled_net(key, stream, jnp.arange(dim), samples, part, MOST_JUDGED // CELL)


# The steps that load a fit and a choice of route from the file.

SMALL_FIT = 1_024
_MAX_TERMS, _MAX_SMALL_TERMS = 640, 200


@dataclasses.dataclass(frozen=True)
class Learning(LessonStep[AutoState]):
    """A step that loads a `Lesson`. Its `first_cell` is the number of cells gathered so far."""

    dim: int
    samples: int
    """The capacity for training points."""

    @property
    def fitted(self) -> int:
        return self.samples

    @property
    def terms(self) -> int:
        return term_capacity(min(_MAX_TERMS, self.fitted * 5 // 12))

    def learn(self, state: AutoState, round_: TracedRound) -> Lesson:
        """Return a lesson of the right shapes. The numbers come from the file."""
        return state.lesson


class Judging(Learning):
    """Load the choice of a route, with the small polynomial and the rotation that led to it."""

    @property
    def fitted(self) -> int:
        return min(self.samples, SMALL_FIT)

    @property
    def terms(self) -> int:
        return min(super().terms, term_capacity(_MAX_SMALL_TERMS))

    def update(self, state: AutoState, round_: TracedRound, learned: Lesson) -> AutoState:
        return state._replace(lesson=learned)


class Fitting(Learning):
    """Load the full polynomial, and lay nets over the whole cube for its residual."""

    def update(self, state: AutoState, round_: TracedRound, learned: Lesson) -> AutoState:
        block, inner = Stage.of(round_).block, state.inner
        # Inputs with many terms hold most of the residual, so they get Sobol's first axes.
        involves = learned.polynomial.involves(self.dim).astype(float)
        spread, cells = learned.scale * learned.residual, jnp.asarray(block.final_cells)
        nets, slots = jnp.asarray(block.whole_nets), len(inner.design.cells)
        design = learned.allow_for_tails(whole_cube(involves.sum(0), spread, nets, cells, slots))
        inner = inner._replace(design=design, seen=jnp.zeros_like(inner.seen))
        return state._replace(inner=inner, lesson=learned)


# The route `GROWN` explores in a few large rounds, each in the strata so far, instead of many small
# rounds of probes. If the pool holds only the first axes, no stratum is cut along the others.

_FIRST_STREAM = 2**30


@dataclasses.dataclass(frozen=True)
class Exploring(RoundKind[AutoState]):
    """A round that adds points to the pool, from the pool's cell `first_cell` on."""

    sizes: Sizes

    def summary_size(self, outputs: int) -> int:
        return self.samples * (self.dim + outputs)

    def propose(self, state: AutoState, key: Key, round_: TracedRound, index: Index) -> Cell:
        design, always = state.inner.design, jnp.array(True)
        key = substream_key(key, _FIRST_STREAM + round_.number)
        inner, weight = final_cell(design, self.sizes.final_cells, key, jnp.int32(0), index)
        points = state.lesson.turned(inner, always)
        context = inner, state.lesson.correction(points, always), design.locate(index)[0]
        return Cell(points, points, jnp.full(CELL, weight > 0), context)

    def summarise(self, cell: Cell, values: Float[Array, "outputs samples"]) -> tuple[Array, ...]:
        inner, correction, net = cell.context
        return inner, (values - correction).T, cell.mask, jnp.full(CELL, net)

    def update(
        self, state: AutoState, round_: TracedRound, summaries: tuple[Array, ...]
    ) -> AutoState:
        assert state.explored is not None
        pool, tree = state.explored
        points, values, mask, owner = (each.reshape(-1, *each.shape[2:]) for each in summaries)
        places = jnp.arange(len(mask), dtype=jnp.int32)
        points = points[:, : pool.points.shape[1]]
        is_new = places < CELL * round_.cells
        slots = jnp.where(is_new, CELL * Stage.of(round_).first_cell + places, len(pool.weights))
        pool = Pool(
            pool.points.at[slots].set(points, mode="drop"),
            pool.values.at[:, slots].set(values.T, mode="drop"),
            pool.weights.at[slots].set(mask.astype(float), mode="drop"),
        )
        tree = tree._replace(owner=tree.owner.at[slots].set(owner, mode="drop"))
        return state._replace(explored=(pool, tree))


@dataclasses.dataclass(frozen=True)
class Growing(LessonStep[AutoState]):
    """Load the strata that were grown from the pool, and the design of nets in them.

    Strata are only ever halved, so the points of all earlier rounds are uniform within each.
    """

    dim: int
    judged: int
    """The capacity for the pilot's points, which come first in the pool."""
    samples: int

    def learn(self, state: AutoState, round_: TracedRound) -> tuple[Tree, FinalNets]:
        """Return a tree and a design of the right shapes. The numbers come from the file."""
        assert state.explored is not None
        return state.explored[1], state.inner.design

    def update(
        self, state: AutoState, round_: TracedRound, learned: tuple[Tree, FinalNets]
    ) -> AutoState:
        assert state.explored is not None
        tree, design = learned
        # The pilot's range is that of the model itself, so forget it where a fit is subtracted.
        seen = jnp.where(state.lesson.subtracts[:, None], 0, state.inner.seen)
        inner = state.inner._replace(design=design, seen=seen)
        return state._replace(inner=inner, explored=(state.explored[0], tree))


class LessonRecord(NetsRecord):
    """The record of `sj.Adaptive`'s nets, with the lesson's rotation and control variate."""

    lesson: Lesson
    is_fitted_here: bool = eqx.field(static=True)

    def sample_points(self) -> Float[Array, "cells samples dim"]:
        key = key_for(self.key, self.lesson.route > Route.PLAIN)
        points = NetsRecord.sample_points(eqx.tree_at(lambda each: each.key, self, key))
        turned = self.lesson.turned(points.reshape(-1, points.shape[2]), jnp.array(True))
        return turned.reshape(points.shape)

    def surrogate(self) -> Control:
        def at(points: Float[Array, "*cells samples dim"]) -> Float[Array, "outputs points"]:
            return self.lesson.correction(points.reshape(-1, points.shape[-1]), jnp.array(True))

        def on_a_net(stream: Index) -> Float[Array, "outputs points"]:
            return at(
                scrambled_net(self.key, stream, jnp.arange(self.axes.shape[1]), VIRTUAL_POINTS)
            )

        def values() -> tuple[Array, ...]:
            streams = VIRTUAL_STREAM + jnp.arange(VIRTUAL_NETS, dtype=jnp.int32)
            virtual = jnp.hstack(list(jax.lax.map(on_a_net, streams)))
            return at(self.sample_points()), virtual, *jnp.zeros((2, len(virtual), 1))

        return Control(values, self.lesson.subtracts)

    def prior(self) -> Prior:
        return super().prior()._replace(reflections=self.lesson.mirrors)

    def describe_learning(self) -> str:
        return describe_lessons(*jax.device_get((self.lesson, self.cells, self.is_split)))
