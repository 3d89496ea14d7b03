"""How `sj.Adaptive` divides a budget into blocks and rounds, whatever the model's values.

A block is one pass through the three steps: pilot, probes and final nets. A `BlockRound` is one
round of a block. Points are counted in packets of `PACKET`, but a probe is a packet of any size.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..._engine.plan import TracedRound

PACKET = 16
"""Points in a packet of the pilot or of the final nets, and so in the smallest net."""
MIN_BUDGET = 128
MAX_STRATA = 4_096
MAX_WHOLE_NETS = 7

_GROWTH = 3  # A run that may stop has blocks whose running total grows by this factor.
_MIN_BLOCK = 512  # A smaller first block could stop sooner, but would explore less.

PILOT, PROBES, FINAL = range(3)
KEPT_ROW = PACKET // 2
"""A result keeps values in rows of this length, with at least one row for each net."""

_KEPT_ROWS = 512  # More rows give better quantiles, but a result may hold thousands of runs.
MAX_PACKETS_A_ROUND = 2_048  # A round's values are stored, so this bounds its memory.
_MAX_PILOT_NUMBERS = 2**21  # Coordinates in one round of the pilot.
_SPLIT_FRACTION = 0.2  # Of the strata, which are halved in each round of probes.


class BudgetBlock(NamedTuple):
    """One pass through the three steps. A run makes several only if it may stop, or is extended."""

    budget: int
    pilot_packets: int
    probe: int
    """Points in a probe."""
    strata: int
    whole_nets: int
    """The number of equal nets that the final packets make, if the cube is not stratified."""
    final_packets: int


def plan_blocks(dim: int, budgets: tuple[int, ...], may_stop: bool) -> tuple[BudgetBlock, ...]:
    blocks = []
    for before, budget in itertools.pairwise((0, *budgets)):
        if budget - before < MIN_BUDGET:
            raise ValueError(
                f"`sj.Adaptive` needs at least {MIN_BUDGET} evaluations. "
                f"Raise `budget` to {before + MIN_BUDGET:,}, or use `sj.LatinHypercube()`."
            )
        sizes = [budget - before]
        while may_stop and sizes[0] // _GROWTH >= _MIN_BLOCK:
            sizes[:1] = [sizes[0] // _GROWTH, sizes[0] - sizes[0] // _GROWTH]
        blocks += [divide(dim, size) for size in sizes]
    return tuple(blocks)


def divide(dim: int, budget: int) -> BudgetBlock:
    """Give up to 1/16 to the pilot, up to 4/5 to the final nets, and the rest to probes."""
    pilot = max(2 * PACKET, power_of_two(budget // 16))
    nets, net_packets = equal_nets(min(4 * budget // 5, budget - pilot - PACKET) // PACKET)
    remaining = budget - pilot - nets * net_packets * PACKET
    probe = 2 * PACKET if dim > 2 and budget >= 2**16 else PACKET
    while remaining // probe >= 2 * MAX_STRATA:
        probe *= 2
    # The cube takes one probe, and each split two more.
    strata = min((remaining // probe + 1) // 2, nets * net_packets)
    return BudgetBlock(budget, pilot // PACKET, probe, strata, nets, nets * net_packets)


def equal_nets(capacity: int) -> tuple[int, int]:
    """Fit nets of one size into `capacity` packets. Return how many, and the packets of each."""
    # The best nets have a power of two of points. Three of them are the fewest for an error bar.
    layouts = [(nets, power_of_two(capacity // nets)) for nets in range(3, MAX_WHOLE_NETS + 1)]

    def precision(layout: tuple[int, int]) -> float:
        """Return the inverse variance, if that of one net falls as its size^-1.25."""
        nets, packets = layout
        return packets**1.25 * nets * (nets * packets <= capacity)

    return max(layouts, key=precision)


def power_of_two(limit: int) -> int:
    """Return the largest power of two that is at most `limit`, or 1 if there is none."""
    return 1 << max(limit.bit_length() - 1, 0)


class BlockRound(NamedTuple):
    """One round of a block. In compiled code the fields are arrays."""

    step: Any
    """`PILOT`, `PROBES` or `FINAL`."""
    number: Any
    """The block's index in the run."""
    first_packet: Any
    """The packets that earlier rounds of this step have taken."""
    packets: Any
    is_last: Any
    """Whether this is the last round of its step."""
    block: BudgetBlock

    def flat(self) -> tuple[int, ...]:
        return (*self[:-1], *self.block)

    @staticmethod
    def of(round_: TracedRound) -> "BlockRound":
        step, number, first_packet, packets, is_last, *rest = round_.details
        block = BudgetBlock(*rest[: len(BudgetBlock._fields)])
        return BlockRound(step, number, first_packet, packets, is_last > 0, block)


def in_rounds(
    dim: int, step: int, number: int, packets: range, block: BudgetBlock
) -> Iterator[BlockRound]:
    """Divide the `packets` of a pilot or of the final nets into rounds of limited size."""
    max_packets = MAX_PACKETS_A_ROUND
    if step == PILOT:
        max_packets = min(max_packets, power_of_two(_MAX_PILOT_NUMBERS // (PACKET * dim)))
    for first in packets[::max_packets]:
        remaining = packets.stop - first
        yield BlockRound(
            step, number, first, min(max_packets, remaining), remaining <= max_packets, block
        )


def rounds_of(dim: int, number: int, block: BudgetBlock) -> Iterator[BlockRound]:
    yield from in_rounds(dim, PILOT, number, range(block.pilot_packets), block)
    strata, probed, packets = 1, 0, 1
    while packets:
        splits = min(max(1, int(_SPLIT_FRACTION * strata)), block.strata - strata)
        yield BlockRound(PROBES, number, probed, packets, splits == 0, block)
        strata, probed, packets = strata + splits, probed + packets, 2 * splits
    yield from in_rounds(dim, FINAL, number, range(block.final_packets), block)


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The capacities that set the shapes of a run's arrays."""

    max_nets: int
    """The capacity for strata, or for nets over the whole cube."""
    splits: int
    """The most strata that one round halves."""
    piloted: int
    sampled: int
    """The most packets in one round of the pilot, and in one round of the final nets."""
    final_packets: int

    @staticmethod
    def of(rounds: Sequence[BlockRound]) -> "Sizes":
        def most_in_a_round(step: int) -> int:
            return max((each.packets for each in rounds if each.step == step), default=1)

        return Sizes(
            max_nets=max(MAX_WHOLE_NETS, *(each.block.strata for each in rounds)),
            splits=max(1, most_in_a_round(PROBES) // 2),
            piloted=most_in_a_round(PILOT),
            sampled=most_in_a_round(FINAL),
            final_packets=max(each.block.final_packets for each in rounds),
        )

    def rounded_up(self) -> "Sizes":
        """Derive the capacities from one power of two, so that nearby budgets share their code."""
        packets = power_of_two(2 * self.final_packets - 1)
        max_nets = power_of_two(2 * max(self.max_nets, packets // 4) - 1)
        splits = max(self.splits, int(_SPLIT_FRACTION * max_nets))
        piloted = max(self.piloted, min(packets // 8, MAX_PACKETS_A_ROUND))
        sampled = max(self.sampled, min(packets, MAX_PACKETS_A_ROUND))
        return Sizes(max_nets, splits, piloted, sampled, packets)

    @property
    def kept_rows(self) -> int:
        return max(self.max_nets, min(_KEPT_ROWS, self.final_packets * PACKET // KEPT_ROW))
