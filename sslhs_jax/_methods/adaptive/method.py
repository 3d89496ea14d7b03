"""`sj.Adaptive`: a kind of round for each of its three steps, its record, and its plan.

docs/methods/adaptive.md describes the method. `Piloting` samples the whole cube, `Probing` halves
strata, and `Sampling` draws the final nets, which make the estimate.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arguments import Key
from ..._engine.plan import (
    CompiledPlan,
    CompiledRound,
    Conclusion,
    Method,
    Packet,
    Plan,
    RoundKind,
    TracedRound,
)
from ..._numerics.arrays import normalised, ranks
from ..._numerics.error_bars import Estimate, weighted_sum, with_rounding_error
from ..._quadrature.record import Index, Quadrature, Record, StratifiedSample, value_capacity
from ..._sampling.nets import scrambled_net
from ..._sampling.strata import map_into_box
from .budget import (
    FINAL,
    KEPT_ROW,
    MAX_STRATA,
    PACKET,
    PILOT,
    PROBES,
    BlockRound,
    BudgetBlock,
    Sizes,
    plan_blocks,
    rounds_of,
)
from .design import FinalNets, choose_design, whole_cube
from .exploration import (
    Exploration,
    Extremes,
    PackedStratum,
    PilotNet,
    fit_probe,
    pilot_estimate,
    place_probe,
)
from .sums import RATE, Sums, allow_for_a_miss, combine_nets

_TAIL_REACH = 0.01  # Probes come within about this / budget of a face of the cube.


class AdaptiveState(NamedTuple):
    pilot: PilotNet
    quarter_error: Float[Array, " outputs"]
    """The standard error of a quarter of the pilot's net."""
    exploration: Exploration
    design: FinalNets
    sums: Sums
    values: Float[Array, "rows outputs row"]
    """The values at the first points of each net, which a result keeps."""
    levels: Estimate
    """The estimate of the first pilot, and then that of each block."""
    level: Index
    """The index of the latest estimate in `levels`."""
    seen: Float[Array, "outputs 2"]
    """The least and the greatest value that any pilot or probe has shown."""

    def with_level(self, level: Any, estimate: Estimate, when: Array) -> "AdaptiveState":
        is_set = ((jnp.arange(len(self.levels.mean)) == level) & when)[:, None]
        levels = jax.tree.map(
            lambda all_, new: jnp.where(is_set, new[None], all_), self.levels, estimate
        )
        return self._replace(levels=levels, level=jnp.where(when, level, self.level))


@dataclasses.dataclass(frozen=True)
class AdaptiveRound(RoundKind[AdaptiveState]):
    sizes: Sizes
    scratch = ("pilot", "quarter_error", "exploration", "sums", "seen")


class Piloting(AdaptiveRound):
    """Step 1: the pilot net. Its halves are summed as two nets, so their eighths are sixteenths."""

    def summary_size(self, outputs: int) -> int:
        return super().summary_size(outputs) + self.samples * self.dim

    def propose(self, state: AdaptiveState, key: Key, round_: TracedRound, index: Index) -> Packet:
        current = BlockRound.of(round_)
        stream, axes = stream_of(current.number, PILOT, 0), jnp.arange(self.dim)
        packet = current.first_packet + index
        points = scrambled_net(key, stream, axes, PACKET, packet, self.sizes.final_packets)
        return Packet(points, points, jnp.ones(PACKET, bool))

    def summarise(
        self, packet: Packet, values: Float[Array, "outputs samples"]
    ) -> tuple[Array, Array]:
        return packet.points, values

    def update(
        self, state: AdaptiveState, round_: TracedRound, summaries: tuple[Array, Array]
    ) -> AdaptiveState:
        current = BlockRound.of(round_)
        points, values = summaries
        numbers = jnp.arange(len(values), dtype=jnp.int32)
        mask, is_first = numbers < current.packets, current.first_packet == 0
        by_output = values.swapaxes(0, 1).reshape(values.shape[1], -1)
        pilot = PilotNet.of(points.reshape(-1, self.dim), by_output, jnp.repeat(mask, PACKET))
        pilot = pilot.joined(state.pilot, is_first)

        half = jnp.full_like(numbers, current.block.pilot_packets // 2)
        net, position = divmod(current.first_packet + numbers, half)
        sums = jax.tree.map(lambda field: jnp.where(is_first, 0, field), state.sums)
        sums = sums.add(values, net, position, half, mask)
        estimate, error = pilot_estimate(sums)
        packets = jnp.asarray(current.block.pilot_packets)
        design = whole_cube(pilot.matters, pilot.spread, jnp.int32(1), packets, self.sizes.max_nets)
        seen = jnp.where(is_first & (current.number == 0), values[0, :, :1], state.seen)
        return state._replace(
            pilot=pilot,
            quarter_error=error,
            exploration=Exploration.start(pilot, self.sizes.max_nets, self.sizes.splits),
            design=design,
            sums=sums,
            values=design.keep(state.values, values, current.first_packet, current.packets),
            seen=_widen_range(seen, pilot.extremes.values[None], jnp.ones(1, bool)),
        ).with_level(0, estimate, current.number == 0)


class Probing(AdaptiveRound):
    """Step 2: halve strata and probe each half. The last round chooses the final design."""

    @property
    def work(self) -> int:
        return 2 * self.dim

    def propose(self, state: AdaptiveState, key: Key, round_: TracedRound, index: Index) -> Packet:
        current = BlockRound.of(round_)
        stratum = state.exploration.next_stratum(self.dim, index, is_root=current.first_packet == 0)
        stream = stream_of(current.number, PROBES, current.first_packet + index)
        net = scrambled_net(key, stream, ranks(stratum.statistics.effects), self.samples)
        reach = _TAIL_REACH / jnp.asarray(current.block.budget, float)
        points, local = place_probe(net, stratum.box, reach)
        return Packet(points, local, jnp.ones(self.samples, bool), (stratum, state.pilot.relevance))

    def summarise(self, packet: Packet, values: Float[Array, "outputs samples"]) -> PackedStratum:
        stratum, relevance = packet.context
        return PackedStratum.of(fit_probe(stratum, relevance, packet.points, packet.local, values))

    def update(
        self, state: AdaptiveState, round_: TracedRound, summaries: PackedStratum
    ) -> AdaptiveState:
        current = BlockRound.of(round_)
        unpack = jax.vmap(lambda packed: packed.stratum(self.dim))
        mask = jnp.arange(self.max_packets) < current.packets
        used = (current.first_packet + 1) // 2
        exploration = state.exploration.after_round(summaries, mask, used)

        def fix_design() -> FinalNets:
            boxes, statistics = unpack(exploration.strata)
            return choose_design(current.block, state.pilot, state.quarter_error, boxes, statistics)

        return state._replace(
            exploration=exploration,
            design=lax.cond(current.is_last, fix_design, lambda: state.design),
            seen=_widen_range(state.seen, unpack(summaries).statistics.extremes.values, mask),
        )


class Sampling(AdaptiveRound):
    """Step 3: the final nets. The strata and their sizes are already fixed, so there is no bias."""

    def propose(self, state: AdaptiveState, key: Key, round_: TracedRound, index: Index) -> Packet:
        current = BlockRound.of(round_)
        number = current.first_packet + index
        points, weight = final_packet(
            state.design, self.sizes.final_packets, key, current.number, number
        )
        return Packet(points, points, jnp.full(PACKET, weight > 0))

    def summarise(self, packet: Packet, values: Float[Array, "outputs samples"]) -> Array:
        return values

    def update(
        self,
        state: AdaptiveState,
        round_: TracedRound,
        summaries: Float[Array, "packets outputs samples"],
    ) -> AdaptiveState:
        current, design, values = BlockRound.of(round_), state.design, summaries
        numbers = jnp.arange(len(values), dtype=jnp.int32)
        mask = (numbers < current.packets) & (current.first_packet + numbers < design.ends[-1])
        net, position = jax.vmap(design.locate)(current.first_packet + numbers)
        sums = jax.tree.map(
            lambda field: jnp.where(current.first_packet == 0, 0, field), state.sums
        )
        sums = sums.add(values, net, position, design.packets[net], mask)
        estimate = combine_nets(
            sums, design.weights, design.packets, design.spread, design.is_split
        )
        estimate = allow_for_a_miss(estimate, sums, design.weights, design.ends[-1], state.seen)
        estimate = estimate.no_surer_than(design.grid_error)
        kept = design.keep(state.values, values, current.first_packet, current.packets)
        state = state._replace(sums=sums, values=kept)
        return state.with_level(current.number + 1, estimate, current.is_last)


def final_packet(
    design: FinalNets, max_packets: int, key: Key, block: Index, number: Index
) -> tuple[Float[Array, "samples dim"], Float[Array, ""]]:
    """Return a packet's points, and the weight of each. A surplus packet repeats the last, at 0."""
    net, position = design.locate(jnp.minimum(number, design.ends[-1] - 1))
    stream, box = stream_of(block, FINAL, net), design.box(net)
    local = scrambled_net(key, stream, design.axes[net], PACKET, position, max_packets)
    weight = design.weights[net] / (PACKET * design.packets[net].astype(float))
    points = map_into_box(local, box.lower, box.upper)
    return points, jnp.where(number < design.ends[-1], weight, 0)


def stream_of(block: Any, step: int, number: Any) -> Index:
    """Return the random stream of net `number` in one step of a block. No two nets share one."""
    return jnp.asarray((3 * block + step) * 2 * MAX_STRATA + number, jnp.int32)


def _widen_range(
    seen: Float[Array, "outputs 2"], values: Float[Array, "packets outputs 2"], mask: Array
) -> Float[Array, "outputs 2"]:
    values = jnp.concatenate([seen[None], jnp.where(mask[:, None, None], values, seen[None])])
    return jnp.stack([values.min((0, 2)), values.max((0, 2))], axis=1)


class NetsRecord(Record):
    """What a result keeps of the final nets, or of the pilot while `level` is 0.

    A result may hold thousands of records, so `design` is rebuilt from a few of its fields.
    """

    packets: Int[Array, " nets"]
    axes: Int[Array, "nets dim"]
    is_split: Bool[Array, ""]
    values: Float[Array, "rows outputs row"]
    level: Index
    final_packets: int = eqx.field(static=True)

    @property
    def design(self) -> FinalNets:
        packets, unread = self.packets, jnp.zeros(0)
        weights = jnp.where(
            self.is_split, self.strata.volume, normalised((packets > 0).astype(float), 0)
        )
        ends, axes = packets.cumsum(dtype=jnp.int32), self.axes.astype(jnp.int32)
        return FinalNets(self.strata, weights, packets, ends, axes, unread, unread, self.is_split)

    def quadrature(self) -> Quadrature:
        design = self.design

        def packet(number: Index) -> tuple[Array, Array]:
            points, weight = final_packet(
                design, self.final_packets, self.key, self.level - 1, number
            )
            return points, jnp.full(PACKET, weight)

        return Quadrature(design.ends[-1], self.final_packets, packet)

    def sample(self) -> StratifiedSample:
        nets, _, mask = self.design.kept_rows(len(self.values))
        mask = jnp.broadcast_to(mask[:, None], (len(mask), KEPT_ROW))
        return StratifiedSample(self.values, mask, nets * self.is_split, self.strata.volume)

    def sample_points(self) -> Float[Array, "packets samples dim"]:
        design, level = self.design, self.level
        nets, rows, _ = design.kept_rows(len(self.values))
        max_rows = self.final_packets * PACKET // KEPT_ROW

        def draw(net: Index, row: Index) -> Float[Array, "samples dim"]:
            stream = jnp.where(level == 0, stream_of(0, PILOT, 0), stream_of(level - 1, FINAL, net))
            axes = jnp.where(level == 0, jnp.arange(design.axes.shape[1]), design.axes[net])
            local = scrambled_net(self.key, stream, axes, KEPT_ROW, row, max_rows)
            box = design.box(net)
            return map_into_box(local, box.lower, box.upper)

        return jax.vmap(draw)(nets, rows)


class Adaptive(Method):
    """Explore with about a third of the budget, then spend the rest on fresh Sobol nets.

    It cuts the cube into many strata around kinks, jumps and peaks, and leaves it whole for a
    smooth model. It has no settings.

    >>> result = sj.estimate(lambda y: y @ y < 1, 2, key=0, budget=4_096, method=sj.Adaptive())
    >>> bool(abs(result.mean - jnp.pi / 4) < 4 * result.stderr < 0.005)
    True
    """

    def _plan(self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False) -> Plan:
        blocks = enumerate(plan_blocks(dim, budgets, may_stop))
        rounds = tuple(each for block in blocks for each in rounds_of(dim, *block))
        return AdaptivePlan(dim, rounds, pools=len(budgets) > 1)


@dataclasses.dataclass(frozen=True)
class AdaptivePlan(CompiledPlan[AdaptiveState]):
    """The kinds of round are the pilot, the final nets, and then one for each size of probe."""

    block_rounds: tuple[BlockRound, ...]
    pools: bool
    """Whether the estimate pools all blocks. Otherwise it is that of the last and largest."""
    has_spare_capacity: bool = False
    """Whether the capacities are rounded up, as by `with_spare_capacity`."""
    least_dof = 0  # The error bars have few degrees of freedom by design, and are wide to match.
    rare_event_dof = 6

    @functools.cached_property
    def blocks(self) -> tuple[BudgetBlock, ...]:
        return tuple({each.number: each.block for each in self.block_rounds}.values())

    @functools.cached_property
    def sizes(self) -> Sizes:
        sizes = Sizes.of(self.block_rounds)
        return sizes.rounded_up() if self.has_spare_capacity else sizes

    @functools.cached_property
    def round_kinds(self) -> tuple[AdaptiveRound, ...]:
        dim, sizes = self.dim, self.sizes
        return (
            Piloting(dim, PACKET, sizes.piloted, sizes),
            Sampling(dim, PACKET, sizes.sampled, sizes),
            *(Probing(dim, size, 2 * sizes.splits, sizes) for size in self._probe_sizes),
        )

    @property
    def _probe_sizes(self) -> list[int]:
        return sorted({each.block.probe for each in self.block_rounds if each.step == PROBES})

    def _rounds(self) -> Iterable[CompiledRound]:
        return map(self.round_of, self.block_rounds)

    def round_of(self, current: BlockRound) -> CompiledRound:
        if current.step == PROBES:
            samples, concludes = current.block.probe, False
            kind = 2 + self._probe_sizes.index(samples)
        else:
            samples, kind = PACKET, int(current.step == FINAL)
            concludes = current.is_last and (current.step == FINAL or current.number == 0)
        evaluations = current.packets * samples
        return CompiledRound(kind, current.packets, evaluations, concludes, current.flat())

    def with_spare_capacity(self) -> "AdaptivePlan":
        return dataclasses.replace(self, has_spare_capacity=True)

    def init(self, outputs: int) -> AdaptiveState:
        dim, sizes, zeros, one = self.dim, self.sizes, jnp.zeros(outputs), jnp.int32(1)
        pilot = PilotNet(jnp.zeros((dim, outputs)), zeros, zeros, Extremes.none(dim, outputs))
        return AdaptiveState(
            pilot,
            zeros,
            Exploration.start(pilot, sizes.max_nets, sizes.splits),
            whole_cube(pilot.matters, pilot.spread, one, one, sizes.max_nets),
            Sums(jnp.zeros((sizes.max_nets, outputs)), jnp.zeros((sizes.max_nets, 8, outputs))),
            value_capacity(sizes.kept_rows, outputs, KEPT_ROW),
            Estimate.zeros(1 + len(self.blocks), outputs),
            jnp.int32(0),
            jnp.zeros((outputs, 2)),
        )

    def conclude(
        self, state: AdaptiveState, rounds: Index, varies: Bool[Array, " outputs"]
    ) -> Conclusion:
        last, numbers = state.level, jnp.arange(1 + len(self.blocks))
        weights = (numbers == last).astype(float)
        if self.pools:
            sizes = jnp.array([0.0, *(block.budget for block in self.blocks)])
            weights = normalised(jnp.where(numbers <= last, sizes**RATE, 0), 0) + weights * (
                last == 0
            )
        estimate = with_rounding_error(weighted_sum(state.levels, weights), varies)
        return Conclusion(estimate, state.levels, weights, jnp.array(False))

    def freeze(
        self, state: AdaptiveState, key: Key, rounds: Index, conclusion: Conclusion
    ) -> NetsRecord:
        sizes, design = Sizes.of(self.block_rounds), state.design
        by_net = design.boxes, design.packets, design.axes.astype(np.min_scalar_type(self.dim))
        strata, packets, axes = jax.tree.map(lambda field: field[: sizes.max_nets], by_net)
        kept = design.is_split, state.values[: sizes.kept_rows], state.level, sizes.final_packets
        return NetsRecord("Adaptive", "Adaptive", key, strata, packets, axes, *kept)
