"""The pauses in which a run fits its gathered values, and chooses its route."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int

from ..._arguments import Key
from ..._numerics.products import matmul
from ..._numerics.scaling import ratio_or_zero, standardise
from ..._polynomials.sparse import Fit, Polynomial, fit_sparse, room_for_terms
from ..adaptive.budget import CELL, power_of_two
from ..adaptive.design import whole_cube
from ..adaptive.timetable import Stage
from ..protocol import Pause, Turn
from .judgement import choose_route, weigh
from .lesson import Lesson, Route, degree_for
from .rotation import find_ridge
from .steps import NO_ROUTE, State, gathered_points

SMALL_FIT = 1_024
_MAX_TERMS, _MAX_SMALL_TERMS = 640, 200


class Gathered(NamedTuple):
    points: Float[Array, "samples dim"]
    values: Float[Array, "outputs samples"]
    """With mean 0 and variance 1, or zeros."""
    scale: Float[Array, " outputs"]
    size: Int[Array, ""]
    weights: Float[Array, " samples"]


@dataclasses.dataclass(frozen=True)
class Learning(Pause[State]):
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

    def work(self, outputs: int) -> int:
        return self.fitted * (2 * self.terms + self.dim * degree_for(self.dim) + 4 * outputs)

    def _gathered(self, state: State, key: Key, stage: Stage) -> Gathered:
        whole_net = power_of_two(2 * self.samples - 1)
        points = gathered_points(key, stage.number, self.dim, whole_net)[: self.samples]
        count = jnp.minimum(stage.first_cell * CELL, self.samples)
        is_live = jnp.arange(self.samples) < count
        values = state.gathered[: self.samples // CELL].swapaxes(0, 1).reshape(-1, self.samples)
        deviations, _, scale = standardise(jnp.where(is_live[None], values, values[:, :1]))
        weights = is_live / count.astype(float)
        centred = deviations - matmul(deviations, weights)[:, None]
        spread = jnp.sqrt(matmul(centred**2, weights))
        values = jnp.where(is_live[None], ratio_or_zero(centred, spread[:, None]), 0)
        return Gathered(points, values, scale * spread, count, weights)

    def _fit(self, state: State, gathered: Gathered) -> tuple[Lesson, Fit]:
        """Return the fit, and a lesson that holds it but does not use it."""
        before, samples = state.lesson, self.fitted
        fit = fit_sparse(
            gathered.points[:samples],
            gathered.values[:, :samples],
            jnp.minimum(gathered.size, samples),
            before.is_unbounded,
            degree_for(self.dim),
            self.terms - 1,
        )
        blank = Lesson.blank(before.is_unbounded, len(before.scale), len(before.polynomial.rows))
        rows, coefficients = jax.tree.map(
            lambda room, new: room.at[: len(new)].set(new), blank.polynomial, fit.polynomial
        )
        is_sound = jnp.isfinite(coefficients).all(0)
        is_used = (rows[:, :1] > 0) & is_sound[None]
        polynomial = Polynomial(rows, jnp.where(is_used, coefficients, 0))
        residual = jnp.where(is_sound, jnp.sqrt(fit.residual_variance), 1)
        return blank._replace(polynomial=polynomial, scale=gathered.scale, residual=residual), fit


class Judging(Learning):
    """Tries a small polynomial and a ridge, and sees what kind of model this is."""

    @property
    def fitted(self) -> int:
        return min(self.samples, SMALL_FIT)

    @property
    def terms(self) -> int:
        return min(super().terms, room_for_terms(_MAX_SMALL_TERMS))

    def learn(self, state: State, key: Key, turn: Turn) -> Lesson:
        stage = Stage.of(turn)
        gathered = self._gathered(state, key, stage)
        lesson, fit = self._fit(state, gathered)
        scores, hardest = ndtri(gathered.points), lesson.residual.argmax()
        ridge = find_ridge(scores, gathered.values, gathered.weights, hardest)
        evidence = weigh(
            gathered.values, gathered.size, fit, ridge, self.fitted, lesson.is_unbounded
        )
        is_first = turn.stage[-1] == NO_ROUTE
        route, rotates, subtracts = choose_route(evidence, self.dim, stage.is_last, is_first)
        mirrors = jnp.where(rotates, ridge.mirrors, 0)
        return lesson._replace(route=route, mirrors=mirrors, subtracts=subtracts)

    def update(self, state: State, turn: Turn, learned: Lesson) -> State:
        return state._replace(lesson=learned)


class Fitting(Learning):
    """Fits the full polynomial, and lays nets over the whole cube for what it leaves."""

    def learn(self, state: State, key: Key, turn: Turn) -> Lesson:
        lesson, _ = self._fit(state, self._gathered(state, key, Stage.of(turn)))
        return lesson._replace(route=jnp.int32(Route.FIT), subtracts=lesson.scale > 0)

    def update(self, state: State, turn: Turn, learned: Lesson) -> State:
        attempt, inner = Stage.of(turn).attempt, state.inner
        # Inputs that needed many terms are those in which most is left. They get the best axes.
        involves = learned.polynomial.involves(self.dim).astype(float)
        spread, cells = learned.scale * learned.residual, jnp.asarray(attempt.final_cells)
        nets, slots = jnp.asarray(attempt.whole_nets), len(inner.design.cells)
        design = learned.allow_for_tails(whole_cube(involves.sum(0), spread, nets, cells, slots))
        inner = inner._replace(design=design, seen=jnp.zeros_like(inner.seen))
        return state._replace(inner=inner, lesson=learned)
