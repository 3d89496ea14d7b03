"""The three steps as one method."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arguments import Key
from .._estimates import Estimate, weighted_sum, with_rounding_error
from .._method import (
    Cell,
    Conclusion,
    Index,
    Method,
    Phase,
    Plan,
    Quadrature,
    Round,
    Sample,
    room_for_values,
)
from .._nets import scrambled_net
from .._scaling import shares
from .._strata import Strata, map_into_box
from .design import Design, choose_design, whole_cube
from .extremes import Extremes
from .ordering import ranks
from .probes import Findings, place_probe, read_probe
from .schedule import CELL, MAX_STRATA, MAX_WHOLE_NETS, Attempt, Stage, plan_attempts, plan_stages
from .splitting import Entry, Exploration
from .sums import RATE, Sums, combine_nets, sibling_error
from .survey import Survey, quarter_error

_KEPT_CELLS = 256
_TAIL_REACH = 0.01  # Probes go this near a face of the cube, over the budget.
_SURVEY, _PROBES, _FINAL = range(3)


class Adaptive(Method):
    """Explore with a quarter of the budget, then spend the rest on fresh Sobol nets.

    It cuts the cube into many strata around kinks, jumps and peaks, and leaves it whole for a
    smooth model. It has no settings.

    >>> result = sj.estimate(lambda y: y @ y < 1, 2, key=0, budget=4_096, method=sj.Adaptive())
    >>> bool(abs(result.mean - jnp.pi / 4) < 4 * result.stderr < 0.005)
    True
    """

    def _plan(self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False) -> Plan[Any]:
        return AdaptivePlan(dim, plan_attempts(dim, budgets, may_stop), pools=len(budgets) > 1)


class State(NamedTuple):
    survey: Survey
    quarter_error: Float[Array, " outputs"]
    exploration: Exploration
    design: Design
    sums: Sums
    values: Float[Array, "kept outputs samples"]
    """Those of the first cells of each net."""
    levels: Estimate
    """That of the first survey, then that of each attempt."""
    seen: Float[Array, "outputs 2"]
    """The least and the greatest value that any survey or probe has shown."""


@dataclasses.dataclass(frozen=True)
class AdaptivePlan(Plan[State]):
    attempts: tuple[Attempt, ...]
    pools: bool
    """Whether all attempts count. Otherwise only the last does, which is by far the largest."""
    scratch = ("survey", "quarter_error", "exploration", "sums", "seen")
    least_dof = 0  # Its error bars have few by design, and are wide to match.

    def _rounds(self) -> Iterator[Round]:
        for stage in self._stages:
            probe = self.attempts[stage.attempt].probe
            if stage.step == "explore":
                yield Round(1 + self._probes.index(probe), stage.cells, stage.cells * probe, False)
            else:
                phase = 0 if stage.step == "survey" else 1 + len(self._probes)
                concludes = stage.is_last and (stage.step == "sample" or stage.attempt == 0)
                yield Round(phase, stage.cells, stage.cells * CELL, concludes)

    @property
    def phases(self) -> tuple[Phase, ...]:
        probing = (
            Phase(
                size,
                2 * self._most_splits,
                2 * self.dim,
                functools.partial(self.propose_probe, size),
                _probed_stratum,
                self.explore,
            )
            for size in self._probes
        )
        return (
            Phase(
                CELL, self._most("survey"), 0, self.propose_survey, _with_points, self.survey, CELL
            ),
            *probing,
            Phase(CELL, self._most("sample"), 0, self.propose_final, _values_alone, self.add_final),
        )

    def describe(self, evaluations: int) -> str:
        return "Adaptive"

    def init(self, outputs: int) -> State:
        slots, dim = self._slots, self.dim
        none = jnp.zeros(outputs)
        survey = Survey(jnp.zeros((dim, outputs)), none, none, Extremes.none(dim, outputs))
        return State(
            survey,
            none,
            self._unexplored(survey),
            whole_cube(survey, jnp.int32(1), jnp.int32(1), slots),
            Sums(jnp.zeros((slots, outputs)), jnp.zeros((slots, 8, outputs))),
            room_for_values(self._kept, outputs, CELL),
            Estimate.zeros(1 + len(self.attempts), outputs),
            jnp.zeros((outputs, 2)),
        )

    def propose_survey(self, state: State, key: Key, round_: Index, index: Index) -> Cell:
        stage = self._stage(round_)
        axes = jnp.arange(self.dim)
        points = self._net(key, _stream(stage.attempt, _SURVEY, 0), axes, stage.first_cell + index)
        return Cell(points, points, jnp.ones(CELL, bool))

    def survey(self, state: State, round_: Index, summaries: tuple[Array, Array]) -> State:
        """Step 1. Its halves are summed as two nets, which gives sixteenths."""
        stage, attempt, (points, values) = self._stage(round_), self._attempt(round_), summaries
        numbers = jnp.arange(len(values), dtype=jnp.int32)
        live, is_first = numbers < stage.cells, stage.first_cell == 0
        survey = Survey.of(
            points.reshape(-1, self.dim),
            values.swapaxes(0, 1).reshape(values.shape[1], -1),
            jnp.repeat(live, CELL),
        ).joined(state.survey, is_first)

        half = jnp.full_like(numbers, attempt.survey_cells // 2)
        sums = jax.tree.map(lambda field: jnp.where(is_first, 0, field), state.sums)
        sums = sums.add(values, *divmod(stage.first_cell + numbers, half), half, live)
        sixteenths = sums.sixteenths()
        error = quarter_error(sixteenths)
        # Until a final net is done, the first survey is the best estimate there is.
        stderr = jnp.maximum(error / 4 ** (RATE / 2), sibling_error(sixteenths, 2) / 2**0.5)
        estimate = Estimate(sums.origin[0] + sixteenths.mean(1), stderr, jnp.full_like(error, 0.2))
        design = whole_cube(survey, jnp.int32(1), jnp.asarray(attempt.survey_cells), self._slots)
        seen = jnp.where(round_ == 0, values[0, :, :1], state.seen)
        return State(
            survey,
            error,
            self._unexplored(survey),
            design,
            sums,
            self._keep(state.values, design, stage, values),
            _set_level(state.levels, 0, estimate, stage.attempt == 0),
            _widen_range(seen, survey.extremes.values[None], jnp.ones(1, bool)),
        )

    def propose_probe(self, size: int, state: State, key: Key, round_: Index, index: Index) -> Cell:
        stage = self._stage(round_)
        stratum = state.exploration.next_stratum(self.dim, index, is_root=stage.first_cell == 0)
        stream = _stream(stage.attempt, _PROBES, stage.first_cell + index)
        net = scrambled_net(key, stream, ranks(stratum.findings.effects), size)
        reach = _TAIL_REACH / jnp.asarray(self._attempt(round_).budget, float)
        context = stratum, state.survey.relevance
        return Cell(*place_probe(net, stratum.box, reach), jnp.ones(size, bool), context)

    def explore(self, state: State, round_: Index, probed: Entry) -> State:
        """Step 2. After its last round, the design is fixed."""
        stage, unpack = self._stage(round_), jax.vmap(lambda entry: entry.stratum(self.dim))
        live = jnp.arange(len(probed.row)) < stage.cells
        exploration = state.exploration.after_round(probed, live, used=(stage.first_cell + 1) // 2)

        def fix_design() -> Design:
            attempt, strata = self._attempt(round_), unpack(exploration.entries)
            return choose_design(attempt, state.survey, state.quarter_error, *strata)

        return state._replace(
            exploration=exploration,
            design=lax.cond(stage.is_last, fix_design, lambda: state.design),
            seen=_widen_range(state.seen, unpack(probed).findings.extremes.values, live),
        )

    def propose_final(self, state: State, key: Key, round_: Index, index: Index) -> Cell:
        stage = self._stage(round_)
        points, weight = self._final_cell(state, key, stage.attempt, stage.first_cell + index)
        return Cell(points, points, jnp.full(CELL, weight > 0))

    def add_final(
        self, state: State, round_: Index, values: Float[Array, "cells outputs samples"]
    ) -> State:
        """Step 3. These values decide neither the strata nor their weights, so there is no bias."""
        stage, design = self._stage(round_), state.design
        numbers = jnp.arange(len(values), dtype=jnp.int32)
        live = (numbers < stage.cells) & (stage.first_cell + numbers < design.ends[-1])
        net, place = jax.vmap(design.locate)(stage.first_cell + numbers)
        sums = jax.tree.map(lambda field: jnp.where(stage.first_cell == 0, 0, field), state.sums)
        sums = sums.add(values, net, place, design.cells[net], live)
        estimate = combine_nets(sums, design.weights, design.cells, design.spread, design.is_split)

        # If the nets saw one value alone, what was seen earlier may be an event that they missed.
        used = (design.weights > 0)[:, None]
        changes = (sums.origin != sums.origin[:1]) | (sums.eighths != 0).any(1)
        one_hit = (state.seen[:, 1] / 2 - state.seen[:, 0] / 2) / (CELL / 2 * design.ends[-1])
        stderr = jnp.maximum(estimate.stderr, jnp.where((used & changes).any(0), 0, one_hit))
        return state._replace(
            sums=sums,
            values=self._keep(state.values, design, stage, values),
            levels=_set_level(
                state.levels, stage.attempt + 1, estimate._replace(stderr=stderr), stage.is_last
            ),
        )

    def conclude(self, state: State, rounds: Index, varies: Bool[Array, " outputs"]) -> Conclusion:
        last, numbers = self._last_level(rounds), jnp.arange(1 + len(self.attempts))
        weights = (numbers == last).astype(float)
        if self.pools:
            sizes = jnp.array([0.0, *(attempt.budget for attempt in self.attempts)])
            weights = shares(jnp.where(numbers <= last, sizes**RATE, 0), 0) + weights * (last == 0)
        estimate = with_rounding_error(weighted_sum(state.levels, weights), varies)
        return Conclusion(estimate, state.levels, weights, jnp.array(False))

    def strata(self, state: State, rounds: Index) -> Strata:
        shown = (state.design.is_split | (jnp.arange(self._slots) == 0))[:, None]
        return jax.tree.map(lambda corners: jnp.where(shown, corners, 0), state.design.boxes)

    def quadrature(
        self, state: State, key: Key, rounds: Index, weights: Float[Array, " levels"]
    ) -> Quadrature:
        assert not self.pools  # Only a study is extended, and it has no derivatives.

        def cell(number: Index) -> tuple[Array, Array]:
            points, weight = self._final_cell(state, key, self._last_level(rounds) - 1, number)
            return points, jnp.full(CELL, weight)

        return Quadrature(state.design.ends[-1], self._most_cells, cell)

    def sample(self, state: State, key: Key, rounds: Index) -> Sample:
        design, last = state.design, self._last_level(rounds)
        nets, places, live = self._kept_cells(design)

        def draw(net: Index, place: Index) -> Float[Array, "samples dim"]:
            stream = jnp.where(last == 0, _stream(0, _SURVEY, 0), _stream(last - 1, _FINAL, net))
            axes = jnp.where(last == 0, jnp.arange(self.dim), design.axes[net])
            local = self._net(key, stream, axes, place)
            return map_into_box(local, design.boxes.lower[net], design.boxes.upper[net])

        live = jnp.broadcast_to(live[:, None], (len(live), CELL))
        return Sample(jax.vmap(draw)(nets, places), state.values, live, nets * design.is_split)

    def _final_cell(
        self, state: State, key: Key, attempt: Index, number: Index
    ) -> tuple[Float[Array, "samples dim"], Float[Array, ""]]:
        """Return a cell's points, and the weight of each. Cells left over repeat the last."""
        design = state.design
        net, place = design.locate(jnp.minimum(number, design.ends[-1] - 1))
        local = self._net(key, _stream(attempt, _FINAL, net), design.axes[net], place)
        weight = design.weights[net] / (CELL * design.cells[net].astype(float))
        points = map_into_box(local, design.boxes.lower[net], design.boxes.upper[net])
        return points, jnp.where(number < design.ends[-1], weight, 0)

    def _net(self, key: Key, stream: Index, axes: Array, place: Index) -> Array:
        return scrambled_net(key, stream, axes, CELL, place, self._most_cells)

    def _unexplored(self, survey: Survey) -> Exploration:
        effects = shares(shares(survey.influence, 0).sum(1) + 1e-6 / self.dim, 0)
        root = Findings(survey.spread, jnp.zeros_like(survey.spread), effects, survey.extremes)
        return Exploration.start(root, self._slots, self._most_splits)

    def _kept_cells(self, design: Design) -> tuple[Array, Array, Array]:
        """Return the net and the place of each kept cell, and whether there is such a cell."""
        count = (design.cells > 0).sum(dtype=jnp.int32)
        places, nets = divmod(jnp.arange(self._kept, dtype=jnp.int32), count)
        return nets, places, places < design.cells[nets]

    def _keep(self, kept: Array, design: Design, stage: Stage, values: Array) -> Array:
        nets, places, live = self._kept_cells(design)
        index = design.ends[nets] - design.cells[nets] + places - stage.first_cell
        is_new = (live & (index >= 0) & (index < stage.cells))[:, None, None]
        return jnp.where(is_new, values[index, : kept.shape[1]], kept)

    def _stage(self, round_: Index) -> Any:
        columns = np.array([stage[1:] for stage in self._stages], np.int32)
        attempt, first_cell, cells, is_last = jnp.asarray(columns)[round_]
        return Stage("", attempt, first_cell, cells, is_last > 0)

    def _attempt(self, round_: Index) -> Attempt:
        return Attempt(*jnp.asarray(np.array(self.attempts, np.int32))[self._stage(round_).attempt])

    def _last_level(self, rounds: Index) -> Index:
        levels = np.cumsum([0, *(round_.concludes for round_ in self.schedule)], dtype=np.int32)
        return jnp.asarray(np.maximum(levels - 1, 0))[rounds]

    def _most(self, step: str) -> int:
        return max(stage.cells for stage in self._stages if stage.step == step)

    @functools.cached_property
    def _stages(self) -> tuple[Stage, ...]:
        return tuple(plan_stages(self.dim, self.attempts))

    @functools.cached_property
    def _probes(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(attempt.probe for attempt in self.attempts))

    @property
    def _most_splits(self) -> int:
        return max(1, self._most("explore") // 2)

    @property
    def _slots(self) -> int:
        return max(MAX_WHOLE_NETS, *(attempt.strata for attempt in self.attempts))

    @property
    def _most_cells(self) -> int:
        return max(attempt.final_cells for attempt in self.attempts)

    @property
    def _kept(self) -> int:
        return max(self._slots, min(_KEPT_CELLS, self._most_cells))


def _stream(attempt: Any, step: int, number: Any) -> Index:
    """Give each net of a run random numbers of its own."""
    return jnp.asarray((3 * attempt + step) * 2 * MAX_STRATA + number, jnp.int32)


def _with_points(cell: Cell, values: Float[Array, "outputs samples"]) -> tuple[Array, Array]:
    return cell.points, values


def _probed_stratum(cell: Cell, values: Float[Array, "outputs samples"]) -> Entry:
    stratum, relevance = cell.context
    return Entry.of(read_probe(stratum, relevance, cell.points, cell.local, values))


def _values_alone(cell: Cell, values: Float[Array, "outputs samples"]) -> Array:
    return values


def _set_level(levels: Estimate, level: Any, estimate: Estimate, when: Array) -> Estimate:
    is_set = ((jnp.arange(len(levels.mean)) == level) & when)[:, None]
    return jax.tree.map(lambda all_, new: jnp.where(is_set, new[None], all_), levels, estimate)


def _widen_range(
    seen: Float[Array, "outputs 2"], values: Float[Array, "cells outputs 2"], live: Array
) -> Float[Array, "outputs 2"]:
    values = jnp.concatenate([seen[None], jnp.where(live[:, None, None], values, seen[None])])
    return jnp.stack([values.min((0, 2)), values.max((0, 2))], axis=1)
