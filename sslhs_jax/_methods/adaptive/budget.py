"""How a budget is divided into rounds. Nothing here depends on the model's values."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..._engine.plan import TracedRound

# How a budget is divided. Nothing here depends on the model's values.

CELL = 16
"""Points in a cell of the pilot or of the final nets, and so in the smallest net."""
MIN_BUDGET = 128
MAX_STRATA = 4_096
MAX_WHOLE_NETS = 7

_GROWTH = 3
_MIN_BLOCK = 512


class Block(NamedTuple):
    """One pass through the three steps. A run makes several only if it may stop, or is extended."""

    budget: int
    pilot_cells: int
    probe: int
    """Points in a probe."""
    strata: int
    whole_nets: int
    """How many equal nets the final cells make, if the cube stays whole."""
    final_cells: int


def plan_blocks(dim: int, budgets: tuple[int, ...], may_stop: bool) -> tuple[Block, ...]:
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


def divide(dim: int, budget: int) -> Block:
    """Give up to 1/16 to the pilot, up to 4/5 to the final nets, and the rest to probes."""
    pilot = max(2 * CELL, power_of_two(budget // 16))
    nets, net_cells = equal_nets(min(4 * budget // 5, budget - pilot - CELL) // CELL)
    left = budget - pilot - nets * net_cells * CELL
    probe = 2 * CELL if dim > 2 and budget >= 2**16 else CELL
    while left // probe >= 2 * MAX_STRATA:
        probe *= 2
    strata = min((left // probe + 1) // 2, nets * net_cells)
    return Block(budget, pilot // CELL, probe, strata, nets, nets * net_cells)


def equal_nets(capacity: int) -> tuple[int, int]:
    """Fit nets of one size into `capacity` cells. Return how many, and the cells of each."""
    # The best nets have a power of two of points. Three of them are the fewest for an error bar.
    layouts = [(nets, power_of_two(capacity // nets)) for nets in range(3, MAX_WHOLE_NETS + 1)]
    return max(
        layouts, key=lambda each: each[1] ** 1.25 * each[0] * (each[0] * each[1] <= capacity)
    )


def power_of_two(limit: int) -> int:
    return 1 << max(limit.bit_length() - 1, 0)


# A block round by round, and the sizes of the arrays that blocks need.

PILOT, PROBES, FINAL = range(3)
KEPT_ROW = CELL // 2
"""Values are kept in rows of this many, and every net has a row at least."""

_KEPT_ROWS = 512
MAX_CELLS_A_ROUND = 2_048
_MAX_PILOT_NUMBERS = 2**21
_SPLIT_SHARE = 0.2


class Stage(NamedTuple):
    """A round's place in its block. In compiled code the fields are arrays."""

    step: Any
    number: Any
    """That of the block."""
    first_cell: Any
    cells: Any
    is_last: Any
    """Whether it ends its step."""
    block: Block

    def flat(self) -> tuple[int, ...]:
        return (*self[:-1], *self.block)

    @staticmethod
    def of(round_: TracedRound) -> "Stage":
        step, number, first_cell, cells, is_last, *rest = round_.stage
        block = Block(*rest[: len(Block._fields)])
        return Stage(step, number, first_cell, cells, is_last > 0, block)


def in_rounds(dim: int, step: int, number: int, cells: range, block: Block) -> Iterator[Stage]:
    most = MAX_CELLS_A_ROUND
    if step == PILOT:
        most = min(most, power_of_two(_MAX_PILOT_NUMBERS // (CELL * dim)))
    for first in cells[::most]:
        left = cells.stop - first
        yield Stage(step, number, first, min(most, left), left <= most, block)


def stages_of(dim: int, number: int, block: Block) -> Iterator[Stage]:
    yield from in_rounds(dim, PILOT, number, range(block.pilot_cells), block)
    strata, probed, cells = 1, 0, 1
    while cells:
        splits = min(max(1, int(_SPLIT_SHARE * strata)), block.strata - strata)
        yield Stage(PROBES, number, probed, cells, splits == 0, block)
        strata, probed, cells = strata + splits, probed + cells, 2 * splits
    yield from in_rounds(dim, FINAL, number, range(block.final_cells), block)


@dataclasses.dataclass(frozen=True)
class Sizes:
    """What decides the shapes of a run's arrays."""

    slots: int
    """Room for the strata, or for the nets over the whole cube."""
    splits: int
    """The most in one round, as are the next two."""
    piloted: int
    sampled: int
    final_cells: int

    @staticmethod
    def of(stages: Sequence[Stage]) -> "Sizes":
        def most_in_a_round(step: int) -> int:
            return max((stage.cells for stage in stages if stage.step == step), default=1)

        return Sizes(
            slots=max(MAX_WHOLE_NETS, *(stage.block.strata for stage in stages)),
            splits=max(1, most_in_a_round(PROBES) // 2),
            piloted=most_in_a_round(PILOT),
            sampled=most_in_a_round(FINAL),
            final_cells=max(stage.block.final_cells for stage in stages),
        )

    def rounded_up(self) -> "Sizes":
        """Make all sizes follow from one power of two, so that they change at few budgets."""
        cells = power_of_two(2 * self.final_cells - 1)
        slots = power_of_two(2 * max(self.slots, cells // 4) - 1)
        splits = max(self.splits, int(_SPLIT_SHARE * slots))
        piloted = max(self.piloted, min(cells // 8, MAX_CELLS_A_ROUND))
        sampled = max(self.sampled, min(cells, MAX_CELLS_A_ROUND))
        return Sizes(slots, splits, piloted, sampled, cells)

    @property
    def kept_rows(self) -> int:
        return max(self.slots, min(_KEPT_ROWS, self.final_cells * CELL // KEPT_ROW))
