"""How a budget is divided. Nothing here depends on the model's values."""

import itertools
from typing import NamedTuple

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


def equal_nets(room: int) -> tuple[int, int]:
    """Fit nets of one size into `room` cells. Return how many, and the cells of each."""
    # The best nets have a power of two of points. Three of them are the fewest for an error bar.
    layouts = [(nets, power_of_two(room // nets)) for nets in range(3, MAX_WHOLE_NETS + 1)]
    return max(layouts, key=lambda each: each[1] ** 1.25 * each[0] * (each[0] * each[1] <= room))


def power_of_two(limit: int) -> int:
    return 1 << max(limit.bit_length() - 1, 0)
