"""A block round by round, and the sizes of the arrays that blocks need."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..._engine.plan import Turn
from .budget import CELL, MAX_WHOLE_NETS, Block, power_of_two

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
    def of(turn: Turn) -> "Stage":
        step, number, first_cell, cells, is_last, *rest = turn.stage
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
