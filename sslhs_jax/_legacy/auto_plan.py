"""The plans of `sj.Auto` and `reuse` in format 2."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._arguments import Key
from .._engine.plan import CompiledPlan, Conclusion, RoundKind
from .._inputs import Inputs
from .._methods.adaptive import method as adaptive
from .._methods.adaptive.budget import (
    CELL,
    FINAL,
    PILOT,
    PROBES,
    BudgetBlock,
    Stage,
    in_rounds,
    power_of_two,
)
from .._methods.adaptive.design import FinalNets, whole_cube
from .._methods.adaptive.sums import RATE
from .._numerics.arrays import shares
from .._numerics.error_bars import weighted_sum, with_rounding_error
from .._quadrature.record import Index
from .auto_budget import (
    EXPLORE,
    FIT,
    GATHER,
    GROW,
    JUDGE,
    MOST_FITTED,
    MOST_JUDGED,
    Leg,
    Pool,
    Rung,
    Tree,
    final_block,
    legs_within,
    next_rung,
)
from .auto_lesson import DIRECTIONS, Lesson, Route, unbounded_inputs
from .auto_rounds import (
    NO_ROUTE,
    SMALL_FIT,
    AutoState,
    Exploring,
    Fitting,
    Gathering,
    Growing,
    Informed,
    Judging,
    Learning,
    LessonRecord,
)
from .replay import LessonStep, OldPlan, Round

_TAIL_ALLOWANCE = 1.3  # Widens the error bar where the control variate has Hermite terms.


@dataclasses.dataclass(frozen=True)
class AutoPlan(OldPlan[AutoState]):
    """One schedule with the rounds of every rung and route. `next_round` skips those not taken."""

    rungs: tuple[Rung, ...]
    max_rounds: int | None = None
    is_roomy: bool = False
    least_dof = adaptive.AdaptivePlan.least_dof
    rare_event_dof = adaptive.AdaptivePlan.rare_event_dof
    stops_at_once = True

    @functools.cached_property
    def legs(self) -> tuple[Leg, ...]:
        legs_of = functools.partial(legs_within, self.max_rounds, self.dim)
        return tuple(leg for i, rung in enumerate(self.rungs) for leg in legs_of(i, rung))

    @functools.cached_property
    def inner(self) -> adaptive.AdaptivePlan:
        stages = tuple(leg.stage for leg in self.legs if leg.stage.step in (PILOT, PROBES, FINAL))
        return adaptive.AdaptivePlan(self.dim, stages, False, self.is_roomy)

    @functools.cached_property
    def lesson_steps(self) -> tuple[LessonStep[AutoState], ...]:
        judged = max(
            CELL * leg.stage.block.pilot_cells for leg in self.legs if leg.stage.step == GROW
        )
        return (*self._learnings, Growing(self.dim, judged, self._pooled))

    @functools.cached_property
    def _learnings(self) -> tuple[Learning, ...]:
        """The judging step, then up to two sizes of fit, so that a small fit has small arrays."""
        fits = [min(size, MOST_FITTED) for size in self._gathered(FIT)]
        small = [size for size in fits if size <= SMALL_FIT]
        sizes = sorted({max(small or fits), max(fits)})
        judging = Judging(self.dim, min(max(self._gathered(JUDGE)), MOST_JUDGED))
        return (judging, *(Fitting(self.dim, size) for size in sizes))

    @functools.cached_property
    def round_kinds(self) -> tuple[RoundKind[AutoState], ...]:
        dim, terms = self.dim, self._terms
        informed = (Informed(dim, s.samples, s.max_cells, s, terms) for s in self.inner.round_kinds)
        gathered, explored = (
            max(leg.stage.cells * (leg.stage.step == step) for leg in self.legs)
            for step in (GATHER, EXPLORE)
        )
        capacity = max(power_of_two(2 * explored - 1), self._pooled // CELL // 2)
        explored = capacity if self.is_roomy and explored else explored
        exploring = [Exploring(dim, CELL, explored, self.inner.sizes)] * (explored > 0)
        return (*informed, *exploring, Gathering(dim, CELL, max(gathered, 1)))

    @property
    def evaluations(self) -> int:
        return self.rungs[-1].limit

    @property
    def _terms(self) -> int:
        return max(step.terms for step in self._learnings)

    @property
    def _pooled(self) -> int:
        """The capacity for the points that strata are grown from."""
        points = max(self._gathered(GROW))
        return power_of_two(2 * points - 1) if self.is_roomy else points

    def _gathered(self, step: int) -> list[int]:
        return [CELL * leg.stage.first_cell for leg in self.legs if leg.stage.step == step]

    def _rounds(self) -> Iterable[Any]:
        return map(self._round_of, self.legs)

    def _round_of(self, leg: Leg) -> Round:
        stage, judging = leg.stage, len(self.round_kinds)
        numbers = (*stage.flat(), NO_ROUTE if leg.route is None else int(leg.route))
        if stage.step == GATHER:
            return Round(judging - 1, stage.cells, stage.cells * CELL, False, numbers)
        if stage.step == EXPLORE:
            return Round(judging - 2, stage.cells, stage.cells * CELL, False, numbers)
        if stage.step == GROW:
            return Round(judging + len(self._learnings), 0, 0, False, numbers)
        if stage.step == JUDGE:
            return Round(judging, 0, 0, False, numbers, branches=True)
        if stage.step == FIT:
            is_large = min(CELL * stage.first_cell, MOST_FITTED) > self._learnings[1].samples
            return Round(judging + 1 + is_large, 0, 0, False, numbers)
        round_ = self.inner.round_of(stage)
        # A study shows its first pilot's estimate, but that is too rough to stop a run.
        is_shown = leg.route is None and self.rungs[0].size == self.rungs[0].limit
        concludes = leg.ends or (round_.concludes and is_shown)
        return Round(*round_[:3], concludes, numbers, branches=leg.ends)

    @property
    def names(self) -> tuple[str, str]:
        """The `name` and `source` of the plan's record."""
        return "Auto", "Auto"

    def examine(self, view: Inputs) -> Bool[Array, " dim"] | None:
        return unbounded_inputs(view)

    def init(
        self, outputs: int, of_inputs: Any = None, earlier: list[Any] | None = None
    ) -> AutoState:
        is_unbounded = jnp.zeros(self.dim, bool) if of_inputs is None else of_inputs
        cells = max(step.samples for step in self._learnings) // CELL
        lesson = Lesson.blank(is_unbounded, outputs, self._terms)
        state = AutoState(self.inner.init(outputs), lesson, jnp.zeros((cells, outputs, CELL)))
        size = self._pooled
        # Without a limit on rounds, strata are grown only along a rotation's directions.
        axes = self.dim if self.max_rounds else min(DIRECTIONS, self.dim)
        pool = Pool(jnp.zeros((size, axes)), jnp.zeros((outputs, size)), jnp.zeros(size))
        tree = Tree.root(self.inner.sizes.slots, axes, outputs, size)
        return state._replace(explored=(pool, tree))

    def next_round(self, state: AutoState, number: Index, spent: Index, shortfall: Array) -> Index:
        rung = jnp.array([leg.stage.number for leg in self.legs], jnp.int32)[number]
        ends_a_route = jnp.array([leg.ends for leg in self.legs])[number]
        entries = jnp.asarray(self._entries())
        route = state.lesson.route
        repeat_cost = jnp.asarray(self._final_points())[rung, route]
        later = next_rung(self.rungs, rung, route, repeat_cost, spent, shortfall)
        is_repeat = jnp.array([*(each.repeat > 0 for each in self.rungs), False])[later]
        onward = entries[later, jnp.where(is_repeat, route, NO_ROUTE)]
        return jnp.where(ends_a_route, onward, entries[rung, route])

    def _entries(self) -> Int[np.ndarray, "rungs+1 routes+1"]:
        """Tabulate the first round of each route of each rung. The last column is the pilot's."""
        entries = np.full((len(self.rungs) + 1, len(Route) + 1), len(self.legs), np.int32)
        for number, leg in reversed(list(enumerate(self.legs))):
            entries[leg.stage.number, NO_ROUTE if leg.route is None else leg.route] = number
        # A schedule with few rounds has no probes, so its route `STRATA` leads to `GROWN`.
        probed = entries[:, Route.STRATA]
        entries[:, Route.STRATA] = np.minimum(probed, entries[:, Route.GROWN])
        return entries

    def _final_points(self) -> Int[np.ndarray, "rungs routes"]:
        points = np.zeros((len(self.rungs), len(Route)), np.int32)
        for stage, route, _ in self.legs:
            if stage.step == FINAL:
                points[stage.number, route] += CELL * stage.cells
        return points

    def _first_level(self, level: Index) -> Index:
        """Return the first level that has the same design as this one."""
        return level - jnp.array([0, *(rung.repeat for rung in self.rungs)], jnp.int32)[level]

    def conclude(
        self, state: AutoState, rounds: Index, varies: Bool[Array, " outputs"]
    ) -> Conclusion:
        """Average the last attempt and its repeats. An extended study pools all its attempts."""
        levels, last, design = state.inner.levels, state.inner.level, state.inner.design
        numbers = jnp.arange(1 + len(self.rungs))
        weights = shares(((numbers >= self._first_level(last)) & (numbers <= last)) * 1.0, 0)
        if (budgets := len({rung.limit for rung in self.rungs})) > 1:
            was_skipped = (levels.inverse_dof == 0).all(1) & (budgets < len(self.rungs))
            counts = (numbers == last) | ((numbers < last) & ~was_skipped)
            sizes = jnp.array([0.0, *(rung.size for rung in self.rungs)]) / self.evaluations
            weights = shares(jnp.where(counts, sizes ** (2 * RATE), 0), 0) + weights * (last == 0)
        estimate, lesson = weighted_sum(levels, weights), state.lesson
        estimate = estimate.no_surer_than(design.is_split * design.grid_error)  # It is a bias.
        allowance = jnp.where(lesson.subtracts & lesson.has_wild_tails, _TAIL_ALLOWANCE, 1)
        estimate = estimate.no_surer_than(jnp.maximum(allowance * estimate.stderr, lesson.rounding))
        return Conclusion(with_rounding_error(estimate, varies), levels, weights, jnp.array(False))

    def freeze(
        self, state: AutoState, key: Key, rounds: Index, conclusion: Conclusion
    ) -> LessonRecord:
        nets = self.inner.freeze(state.inner, key, rounds, conclusion)
        name, source = self.names
        fields: dict[str, Any] = vars(nets) | {"name": name, "source": source}
        return LessonRecord(**fields, lesson=state.lesson, is_fitted_here=bool(self.lesson_steps))


# The plan of `reuse`: the run learns nothing, and all its points go into a given design.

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
    """Plan equal batches, since a design has a fixed size. A run may stop after any batch."""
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
    def block(self) -> BudgetBlock:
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
    def lesson_steps(self) -> tuple[LessonStep[AutoState], ...]:
        return ()

    @functools.cached_property
    def round_kinds(self) -> tuple[RoundKind[AutoState], ...]:
        sampling = self.inner.round_kinds[1]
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

    def init(
        self, outputs: int, of_inputs: Any = None, earlier: list[Any] | None = None
    ) -> AutoState:
        inner, block = self.inner.init(outputs), self.block
        sizes = jnp.int32(block.whole_nets), jnp.int32(block.final_cells)
        design = whole_cube(
            jnp.zeros(self.dim), jnp.zeros(outputs), *sizes, len(inner.design.cells)
        )
        given: tuple[FinalNets, Lesson, Array] = design, self._no_lesson(outputs), inner.seen
        if earlier is not None:
            stored = jax.tree.unflatten(jax.tree.structure(given), earlier)
            given = jax.tree.map(_cycled_to_fit, stored, given)
        design, lesson, seen = given
        return AutoState(
            inner._replace(design=design, seen=seen), lesson, jnp.zeros((0, outputs, CELL))
        )

    def _no_lesson(self, outputs: int) -> Lesson:
        lesson = Lesson.blank(jnp.zeros(self.dim, bool), outputs, self.terms)
        return lesson._replace(route=jnp.int32(Route.STRATA))


def _cycled_to_fit(earlier: Array, blank: Array) -> Array:
    """Repeat or cut an earlier run's array to the shape of `blank`.

    The number of outputs may differ: a central difference has each output twice, and a study
    assumes one output until it is told a value.
    """
    for axis, (old, new) in enumerate(zip(earlier.shape, blank.shape, strict=True)):
        if old != new:
            earlier = jnp.take(earlier, jnp.arange(new) % old, axis=axis)
    return earlier.astype(blank.dtype)
