"""The three steps as phases: take a pilot sample, probe and split strata, sample the nets."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._arguments import Key
from ..._engine.plan import Cell, Phase, Turn
from ..._numerics.error_bars import Estimate
from ..._numerics.ordering import ranks
from ..._numerics.scaling import shares
from ..._quadrature.record import Index, room_for_values
from ..._sampling.nets import scrambled_net
from ..._sampling.strata import map_into_box
from .budget import CELL, MAX_STRATA
from .design import Design, choose_design, whole_cube
from .extremes import Extremes
from .pilot import Pilot, read_net
from .probes import Findings, place_probe, read_probe
from .splitting import Exploration, Packed
from .sums import Sums, allow_for_a_miss, combine_nets
from .timetable import FINAL, KEPT_ROW, PILOT, PROBES, Sizes, Stage

_TAIL_REACH = 0.01  # Probes go this near a face of the cube, over the budget.


class State(NamedTuple):
    pilot: Pilot
    quarter_error: Float[Array, " outputs"]
    exploration: Exploration
    design: Design
    sums: Sums
    values: Float[Array, "rows outputs row"]
    """Those of the first points of each net."""
    levels: Estimate
    """That of the first pilot, then that of each block."""
    level: Index
    """The latest that has an estimate."""
    seen: Float[Array, "outputs 2"]
    """The least and the greatest value that any pilot or probe has shown."""

    @staticmethod
    def start(dim: int, outputs: int, sizes: Sizes, blocks: int) -> "State":
        none, one = jnp.zeros(outputs), jnp.int32(1)
        pilot = Pilot(jnp.zeros((dim, outputs)), none, none, Extremes.none(dim, outputs))
        return State(
            pilot,
            none,
            _unexplored(pilot, sizes),
            whole_cube(pilot.matters, pilot.spread, one, one, sizes.slots),
            Sums(jnp.zeros((sizes.slots, outputs)), jnp.zeros((sizes.slots, 8, outputs))),
            room_for_values(sizes.kept_rows, outputs, KEPT_ROW),
            Estimate.zeros(1 + blocks, outputs),
            jnp.int32(0),
            jnp.zeros((outputs, 2)),
        )

    def with_level(self, level: Any, estimate: Estimate, when: Array) -> "State":
        is_set = ((jnp.arange(len(self.levels.mean)) == level) & when)[:, None]
        levels = jax.tree.map(
            lambda all_, new: jnp.where(is_set, new[None], all_), self.levels, estimate
        )
        return self._replace(levels=levels, level=jnp.where(when, level, self.level))


@dataclasses.dataclass(frozen=True)
class Step(Phase[State]):
    sizes: Sizes


class Piloting(Step):
    """Step 1. The net's halves are summed as two nets, which gives sixteenths."""

    def summary_size(self, outputs: int) -> int:
        return super().summary_size(outputs) + self.samples * self.dim

    def propose(self, state: State, key: Key, turn: Turn, index: Index) -> Cell:
        stage = Stage.of(turn)
        stream, axes = stream_of(stage.number, PILOT, 0), jnp.arange(self.dim)
        place = stage.first_cell + index
        points = scrambled_net(key, stream, axes, CELL, place, self.sizes.final_cells)
        return Cell(points, points, jnp.ones(CELL, bool))

    def summarise(self, cell: Cell, values: Float[Array, "outputs samples"]) -> tuple[Array, Array]:
        return cell.points, values

    def update(self, state: State, turn: Turn, summaries: tuple[Array, Array]) -> State:
        stage = Stage.of(turn)
        points, values = summaries
        numbers = jnp.arange(len(values), dtype=jnp.int32)
        live, is_first = numbers < stage.cells, stage.first_cell == 0
        by_output = values.swapaxes(0, 1).reshape(values.shape[1], -1)
        pilot = Pilot.of(points.reshape(-1, self.dim), by_output, jnp.repeat(live, CELL))
        pilot = pilot.joined(state.pilot, is_first)

        half = jnp.full_like(numbers, stage.block.pilot_cells // 2)
        net, place = divmod(stage.first_cell + numbers, half)
        sums = jax.tree.map(lambda field: jnp.where(is_first, 0, field), state.sums)
        sums = sums.add(values, net, place, half, live)
        estimate, error = read_net(sums)
        cells = jnp.asarray(stage.block.pilot_cells)
        design = whole_cube(pilot.matters, pilot.spread, jnp.int32(1), cells, self.sizes.slots)
        seen = jnp.where(is_first & (stage.number == 0), values[0, :, :1], state.seen)
        return state._replace(
            pilot=pilot,
            quarter_error=error,
            exploration=_unexplored(pilot, self.sizes),
            design=design,
            sums=sums,
            values=design.keep(state.values, values, stage.first_cell, stage.cells),
            seen=_widen_range(seen, pilot.extremes.values[None], jnp.ones(1, bool)),
        ).with_level(0, estimate, stage.number == 0)


class Probing(Step):
    """Step 2. After its last round, the design is fixed."""

    @property
    def work(self) -> int:
        return 2 * self.dim

    def propose(self, state: State, key: Key, turn: Turn, index: Index) -> Cell:
        stage = Stage.of(turn)
        stratum = state.exploration.next_stratum(self.dim, index, is_root=stage.first_cell == 0)
        stream = stream_of(stage.number, PROBES, stage.first_cell + index)
        net = scrambled_net(key, stream, ranks(stratum.findings.effects), self.samples)
        reach = _TAIL_REACH / jnp.asarray(stage.block.budget, float)
        points, local = place_probe(net, stratum.box, reach)
        return Cell(points, local, jnp.ones(self.samples, bool), (stratum, state.pilot.relevance))

    def summarise(self, cell: Cell, values: Float[Array, "outputs samples"]) -> Packed:
        stratum, relevance = cell.context
        return Packed.of(read_probe(stratum, relevance, cell.points, cell.local, values))

    def update(self, state: State, turn: Turn, summaries: Packed) -> State:
        stage = Stage.of(turn)
        unpack = jax.vmap(lambda packed: packed.stratum(self.dim))
        live = jnp.arange(self.max_cells) < stage.cells
        used = (stage.first_cell + 1) // 2
        exploration = state.exploration.after_round(summaries, live, used)

        def fix_design() -> Design:
            boxes, findings = unpack(exploration.strata)
            return choose_design(stage.block, state.pilot, state.quarter_error, boxes, findings)

        return state._replace(
            exploration=exploration,
            design=lax.cond(stage.is_last, fix_design, lambda: state.design),
            seen=_widen_range(state.seen, unpack(summaries).findings.extremes.values, live),
        )


class Sampling(Step):
    """Step 3. These values decide neither the strata nor their weights, so there is no bias."""

    def propose(self, state: State, key: Key, turn: Turn, index: Index) -> Cell:
        stage = Stage.of(turn)
        number = stage.first_cell + index
        points, weight = final_cell(state.design, self.sizes.final_cells, key, stage.number, number)
        return Cell(points, points, jnp.full(CELL, weight > 0))

    def summarise(self, cell: Cell, values: Float[Array, "outputs samples"]) -> Array:
        return values

    def update(
        self, state: State, turn: Turn, summaries: Float[Array, "cells outputs samples"]
    ) -> State:
        stage, design, values = Stage.of(turn), state.design, summaries
        numbers = jnp.arange(len(values), dtype=jnp.int32)
        live = (numbers < stage.cells) & (stage.first_cell + numbers < design.ends[-1])
        net, place = jax.vmap(design.locate)(stage.first_cell + numbers)
        sums = jax.tree.map(lambda field: jnp.where(stage.first_cell == 0, 0, field), state.sums)
        sums = sums.add(values, net, place, design.cells[net], live)
        estimate = combine_nets(sums, design.weights, design.cells, design.spread, design.is_split)
        estimate = allow_for_a_miss(estimate, sums, design.weights, design.ends[-1], state.seen)
        estimate = estimate.no_surer_than(design.grid_error)
        kept = design.keep(state.values, values, stage.first_cell, stage.cells)
        state = state._replace(sums=sums, values=kept)
        return state.with_level(stage.number + 1, estimate, stage.is_last)


def final_cell(
    design: Design, most_cells: int, key: Key, block: Index, number: Index
) -> tuple[Float[Array, "samples dim"], Float[Array, ""]]:
    """Return a cell's points, and the weight of each. Cells left over repeat the last."""
    net, place = design.locate(jnp.minimum(number, design.ends[-1] - 1))
    stream, box = stream_of(block, FINAL, net), design.box(net)
    local = scrambled_net(key, stream, design.axes[net], CELL, place, most_cells)
    weight = design.weights[net] / (CELL * design.cells[net].astype(float))
    points = map_into_box(local, box.lower, box.upper)
    return points, jnp.where(number < design.ends[-1], weight, 0)


def stream_of(block: Any, step: int, number: Any) -> Index:
    """Give each net of a run random numbers of its own."""
    return jnp.asarray((3 * block + step) * 2 * MAX_STRATA + number, jnp.int32)


def _unexplored(pilot: Pilot, sizes: Sizes) -> Exploration:
    effects = shares(shares(pilot.influence, 0).sum(1) + 1e-6 / len(pilot.influence), 0)
    root = Findings(pilot.spread, jnp.zeros_like(pilot.spread), effects, pilot.extremes)
    return Exploration.start(root, sizes.slots, sizes.splits)


def _widen_range(
    seen: Float[Array, "outputs 2"], values: Float[Array, "cells outputs 2"], live: Array
) -> Float[Array, "outputs 2"]:
    values = jnp.concatenate([seen[None], jnp.where(live[:, None, None], values, seen[None])])
    return jnp.stack([values.min((0, 2)), values.max((0, 2))], axis=1)
