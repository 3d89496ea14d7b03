"""An attempt round by round, and the sizes of the arrays that attempts need."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..._engine.plan import Turn
from .budget import CELL, MAX_WHOLE_NETS, Attempt, power_of_two

SURVEY, PROBES, FINAL = range(3)
KEPT_ROW = CELL // 2
"""Values are kept in rows of this many, and every net has a row at least."""

_KEPT_ROWS = 512
MAX_CELLS_A_ROUND = 2_048
_MAX_SURVEY_NUMBERS = 2**21
_SPLIT_SHARE = 0.2


class Stage(NamedTuple):
    """A round's place in its attempt. In compiled code the fields are arrays."""

    step: Any
    number: Any
    """That of the attempt."""
    first_cell: Any
    cells: Any
    is_last: Any
    """Whether it ends its step."""
    attempt: Attempt

    def flat(self) -> tuple[int, ...]:
        return (*self[:-1], *self.attempt)

    @staticmethod
    def of(turn: Turn) -> "Stage":
        step, number, first_cell, cells, is_last, *rest = turn.stage
        attempt = Attempt(*rest[: len(Attempt._fields)])
        return Stage(step, number, first_cell, cells, is_last > 0, attempt)


def in_rounds(dim: int, step: int, number: int, cells: range, attempt: Attempt) -> Iterator[Stage]:
    most = MAX_CELLS_A_ROUND
    if step == SURVEY:
        most = min(most, power_of_two(_MAX_SURVEY_NUMBERS // (CELL * dim)))
    for first in cells[::most]:
        left = cells.stop - first
        yield Stage(step, number, first, min(most, left), left <= most, attempt)


def stages_of(dim: int, number: int, attempt: Attempt) -> Iterator[Stage]:
    yield from in_rounds(dim, SURVEY, number, range(attempt.survey_cells), attempt)
    strata, probed, cells = 1, 0, 1
    while cells:
        splits = min(max(1, int(_SPLIT_SHARE * strata)), attempt.strata - strata)
        yield Stage(PROBES, number, probed, cells, splits == 0, attempt)
        strata, probed, cells = strata + splits, probed + cells, 2 * splits
    yield from in_rounds(dim, FINAL, number, range(attempt.final_cells), attempt)


@dataclasses.dataclass(frozen=True)
class Sizes:
    """What decides the shapes of a run's arrays."""

    slots: int
    """Room for the strata, or for the nets over the whole cube."""
    splits: int
    """The most in one round, as are the next two."""
    surveyed: int
    sampled: int
    final_cells: int

    @staticmethod
    def of(stages: Sequence[Stage]) -> "Sizes":
        def most_in_a_round(step: int) -> int:
            return max((stage.cells for stage in stages if stage.step == step), default=1)

        return Sizes(
            slots=max(MAX_WHOLE_NETS, *(stage.attempt.strata for stage in stages)),
            splits=max(1, most_in_a_round(PROBES) // 2),
            surveyed=most_in_a_round(SURVEY),
            sampled=most_in_a_round(FINAL),
            final_cells=max(stage.attempt.final_cells for stage in stages),
        )

    def rounded_up(self) -> "Sizes":
        """Make all sizes follow from one power of two, so that they change at few budgets."""
        cells = power_of_two(2 * self.final_cells - 1)
        slots = power_of_two(2 * max(self.slots, cells // 4) - 1)
        splits = max(self.splits, int(_SPLIT_SHARE * slots))
        surveyed = max(self.surveyed, min(cells // 8, MAX_CELLS_A_ROUND))
        sampled = max(self.sampled, min(cells, MAX_CELLS_A_ROUND))
        return Sizes(slots, splits, surveyed, sampled, cells)

    @property
    def kept_rows(self) -> int:
        return max(self.slots, min(_KEPT_ROWS, self.final_cells * CELL // KEPT_ROW))
