"""How a probability's budget is divided. Nothing here depends on the limit state's values."""

import itertools
from typing import Any, NamedTuple

from ..._engine.plan import Turn
from ..._methods.adaptive.budget import CELL, equal_nets

MIN_BUDGET = 256

_LEAST_BATCH = 768
_MOST_SEARCHED = 12_288
_USUAL_BUDGET = 8_192  # A run that may stop searches no more than one of this budget.


class Stage(NamedTuple):
    """A round's place in the run. In compiled code the fields are arrays."""

    number: Any
    """That of the round of the search, or of the batch."""
    is_last: Any
    """Whether it ends the search, or its batch."""
    first_cell: Any = 0
    nets: Any = 0
    net_cells: Any = 0

    @staticmethod
    def of(turn: Turn) -> "Stage":
        number, is_last, *rest = turn.stage
        return Stage(number, is_last > 0, *rest)


class Batch(NamedTuple):
    """Equal nets. A run has several batches only if it may stop, or is extended."""

    nets: int
    net_cells: int

    @property
    def cells(self) -> int:
        return self.nets * self.net_cells


class Division(NamedTuple):
    rounds: int
    """Those of the search."""
    round_cells: int
    batches: tuple[Batch, ...]


def divide(budgets: tuple[int, ...], may_stop: bool, most_searches: int | None) -> Division:
    """Give the search a half of a small budget, and 3/8 of a large one, up to a limit."""
    for before, budget in itertools.pairwise((0, *budgets)):
        if budget - before < MIN_BUDGET:
            raise ValueError(
                f"A probability needs at least {MIN_BUDGET} evaluations. "
                f"Raise `budget` to {before + MIN_BUDGET:,}."
            )
    size = min(budgets[0], _USUAL_BUDGET) if may_stop else budgets[0]
    searched = min(size // 2 if size < 4_096 else 3 * size // 8, _MOST_SEARCHED)
    rounds = 4 if searched < 256 else 5 if searched < 1_024 else 6 if searched < 6_000 else 8
    rounds = rounds if most_searches is None else min(rounds, most_searches)
    searched *= rounds > 0
    batches = _batches(budgets[0] - searched, may_stop)
    if not may_stop:
        searched = min(budgets[0] - CELL * batches[0].cells, _MOST_SEARCHED)
    for before, budget in itertools.pairwise(budgets):
        batches += _batches(budget - before, may_stop)
    return Division(rounds, max(1, searched // CELL // max(rounds, 1)), tuple(batches))


def _batches(size: int, may_stop: bool) -> list[Batch]:
    sizes = [size]
    while may_stop and sizes[0] >= 2 * _LEAST_BATCH:
        sizes[:1] = [sizes[0] // 2, sizes[0] - sizes[0] // 2]
    return [Batch(*equal_nets(size // CELL)) for size in sizes]
