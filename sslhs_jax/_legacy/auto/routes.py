"""How a budget is divided on each route. Nothing here depends on the model's values.

The schedule lists the rounds of every route, and a run skips those of the others.
"""

import collections
from collections.abc import Iterator
from typing import NamedTuple

from ..._methods.adaptive.budget import CELL, Block, divide, equal_nets, power_of_two
from ..._methods.adaptive.timetable import FINAL, PILOT, Stage, in_rounds, stages_of
from .growth import MOST_GROWN
from .lesson import Route
from .rungs import Rung

GATHER, JUDGE, FIT, GROW, EXPLORE = range(3, 8)
"""Steps besides those of `sj.Adaptive`."""
MOST_JUDGED, MOST_FITTED = 8_192, 4_096

_LEAST_JUDGED = 128
_POINTS_AN_INPUT = 44
_MOST_EXPLORATIONS, _MOST_EXPLORED = 4, 16_384


class Leg(NamedTuple):
    """A round, with its place among the routes."""

    stage: Stage
    route: Route | None
    """None on the first pilot, which all routes share."""
    ends: bool = False
    """Whether it ends its route."""


def legs_of(dim: int, number: int, size: int) -> Iterator[Leg]:
    plain = divide(dim, size)
    piloted = plain.pilot_cells
    wanted = min(MOST_JUDGED, max(power_of_two(size // 8), min(_LEAST_JUDGED, size // 4)))
    judged = max(piloted, wanted // CELL)
    fitted, nets = _fit_and_nets(dim, size, judged)

    def pause(step: int, cells: int, is_last: bool, route: Route | None) -> Leg:
        return Leg(Stage(step, number, cells, 0, is_last, nets), route)

    def gather(cells: range, route: Route) -> Iterator[Leg]:
        stages = in_rounds(dim, PILOT, number, cells, plain)
        return (Leg(stage._replace(step=GATHER), route) for stage in stages)

    def to_the_end(stages: list[Stage], route: Route) -> Iterator[Leg]:
        return (Leg(stage, route, stage is stages[-1]) for stage in stages)

    def final_legs(block: Block, route: Route) -> Iterator[Leg]:
        stages = in_rounds(dim, FINAL, number, range(block.final_cells), block)
        return to_the_end(list(stages), route)

    stages = list(stages_of(dim, number, plain))
    yield from (Leg(stage, None) for stage in stages if stage.step == PILOT)
    yield pause(JUDGE, piloted, judged == piloted, None)
    yield from to_the_end([stage for stage in stages if stage.step != PILOT], Route.PLAIN)
    if judged > piloted:
        yield from gather(range(piloted, judged), Route.LEARN)
        yield pause(JUDGE, judged, True, Route.LEARN)
    rest = divide(dim, size - judged * CELL)
    yield from to_the_end(list(stages_of(dim, number, rest)), Route.STRATA)
    growing, grown = _growing(number, size, judged, explorations=2, share=1 / 8)
    yield from growing
    yield from final_legs(grown, Route.GROWN)
    yield from gather(range(judged, fitted), Route.FIT)
    yield pause(FIT, fitted, True, Route.FIT)
    yield from final_legs(nets, Route.FIT)


def legs_within(max_rounds: int | None, dim: int, number: int, rung: Rung) -> list[Leg]:
    legs = list(legs_of(dim, number, rung.size))
    if rung.repeat:
        return [leg for leg in legs if leg.stage.step == FINAL]
    rounds = collections.Counter(leg.route for leg in legs if leg.stage.cells)
    learning = rounds[Route.LEARN] + max(rounds[route] for route in Route if route > Route.LEARN)
    if max_rounds is None or rounds[None] + max(rounds[Route.PLAIN], learning) <= max_rounds:
        return legs
    return list(_few_legs(max_rounds, dim, number, rung.size))


def _few_legs(max_rounds: int, dim: int, number: int, size: int) -> Iterator[Leg]:
    """Judge once, on a larger pilot. Then fit, or grow strata from whole rounds of points."""
    cells = size // CELL
    wanted = max(size // 8, min(_LEAST_JUDGED, size // 4))
    if max_rounds == 2:  # The first round is all that there is to learn from.
        wanted = max(size // 4, min(size // 2, MOST_FITTED // 4))
    judged = power_of_two(min(wanted, MOST_JUDGED)) // CELL
    fitted, nets = _fit_and_nets(dim, size, judged)
    if max_rounds == 2:
        fitted, nets = judged, final_block(size, cells - judged)._replace(pilot_cells=judged)

    explorations = min(max_rounds - 2, _MOST_EXPLORATIONS)
    growing, grown = _growing(number, size, judged, explorations, share=1 / 4)
    yield Leg(Stage(PILOT, number, 0, judged, True, grown), None)
    yield Leg(Stage(JUDGE, number, judged, 0, True, nets), Route.LEARN)
    yield from growing
    yield Leg(Stage(FINAL, number, 0, grown.final_cells, True, grown), Route.GROWN, ends=True)
    if fitted > judged:
        yield Leg(Stage(GATHER, number, judged, fitted - judged, True, nets), Route.FIT)
    yield Leg(Stage(FIT, number, fitted, 0, True, nets), Route.FIT)
    yield Leg(Stage(FINAL, number, 0, nets.final_cells, True, nets), Route.FIT, ends=True)


def _growing(
    number: int, size: int, judged: int, explorations: int, share: float
) -> tuple[list[Leg], Block]:
    """Grow strata from the `judged` cells, and again after each round that explores them.

    Those rounds get the `share` of the budget, and whatever the final nets cannot use.
    Return them with the layout of those nets.
    """
    cells, most = size // CELL, _MOST_EXPLORED // CELL
    explorations = min(explorations, cells // 16)
    kept = min(judged, MOST_JUDGED // CELL)  # A larger pilot's later values are not kept.
    room = cells - judged - min(int(share * cells), most) * (explorations > 0)
    final = final_block(size, room)._replace(pilot_cells=kept)
    each = min(cells - judged - final.final_cells, most) // max(explorations, 1)
    exploring = final._replace(final_cells=each, strata=min(strata_for(each), final.strata))
    stages = []
    for first in range(kept, kept + explorations * each, max(each, 1)):
        stages.append(Stage(GROW, number, first, 0, False, exploring))
        stages.append(Stage(EXPLORE, number, first, each, True, exploring))
    stages.append(Stage(GROW, number, kept + explorations * each, 0, True, final))
    return [Leg(stage, Route.GROWN) for stage in stages], final


def final_block(size: int, cells: int) -> Block:
    """Lay out final nets in up to so many cells, for strata that are grown and not probed."""
    nets, net_cells = equal_nets(cells)
    return Block(size, 0, CELL, strata_for(nets * net_cells), nets, nets * net_cells)


def strata_for(cells: int) -> int:
    return max(1, min(int(0.4 * cells), int(5 * cells**0.5), MOST_GROWN))


def _fit_and_nets(dim: int, size: int, judged: int) -> tuple[int, Block]:
    """A fit's error falls much faster with its points than a net's, so it gets up to 3/4.

    With few points for each input it cannot learn their interactions, and gets 5/8.
    """
    cells, eighths = size // CELL, 6 if size >= _POINTS_AN_INPUT * dim else 5
    wanted = max(judged, min(eighths * cells // 8, MOST_FITTED // CELL))
    nets, net_cells = equal_nets(max(3, cells - wanted))
    fitted = min(cells - nets * net_cells, max(judged, MOST_FITTED // CELL))
    # The field for the pilot carries the fit's cells, which the judgement weighs.
    return fitted, Block(size, fitted, CELL, 1, nets, nets * net_cells)
