"""How `sj.Auto` divided its budget in format 2."""

import collections
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._methods.adaptive.budget import (
    CELL,
    FINAL,
    MIN_BUDGET,
    PILOT,
    BudgetBlock,
    Stage,
    divide,
    equal_nets,
    in_rounds,
    power_of_two,
    stages_of,
)
from .._quadrature.record import Index
from .._sampling.strata import Strata
from .auto_lesson import Route

# The arrays in which strata were grown.

MOST_GROWN = 1_024


class Pool(NamedTuple):
    """The points from which strata were grown. With their weights, they are uniform in each."""

    points: Float[Array, "samples dim"]
    values: Float[Array, "outputs samples"]
    weights: Float[Array, " samples"]
    """0 on padding."""


class Tree(NamedTuple):
    """The strata that were grown from a `Pool`, with their statistics."""

    boxes: Strata
    spread: Float[Array, "strata outputs"]
    inherited: Float[Array, "strata outputs"]
    """The spread of each stratum's parent."""
    whole: Float[Array, " outputs"]
    """The spread over the cube."""
    evidence: Float[Array, " dim"]
    """How clearly each input has moved the values, in standard deviations."""
    owner: Int[Array, " samples"]
    """The stratum of each point of the pool."""

    @staticmethod
    def root(slots: int, dim: int, outputs: int, samples: int) -> "Tree":
        none, owner = jnp.zeros((slots, outputs)), jnp.zeros(samples, jnp.int32)
        return Tree(Strata.whole_cube(dim, slots), none, none, none[0], jnp.zeros(dim), owner)


# A run approaches its tolerance by a new attempt with a larger budget, or by repeating the final
# nets of its current design.

_FIRST_RUNG = 256
_MOST_REPEATS = 7
_RATES = dict.fromkeys(Route, 1.7) | {Route.FIT: 2.6, Route.STRATA: 1.5}
"""The power of the budget by which the variance is expected to fall."""
# If the next attempt should be over `_LONGEST_JUMP` times larger than the current one, first make
# one that is `_SCOUT` times smaller than that.
_LONGEST_JUMP, _SCOUT = 6, 5
_MARGIN = 0.5  # Aim low: repeats make up for a small attempt, but a large one is wasted.


class Rung(NamedTuple):
    """A whole attempt, or a repeat of its final nets.

    A run takes several rungs only if it may stop early, or is extended.
    """

    size: int
    """The budget of the attempt."""
    limit: int
    """The run's total budget while it is on this rung."""
    repeat: int = 0
    """How many rungs before it have the same design."""


def plan_rungs(budgets: tuple[int, ...], may_stop: bool) -> tuple[Rung, ...]:
    rungs = []
    for before, budget in itertools.pairwise((0, *budgets)):
        capacity = budget - before
        if capacity < MIN_BUDGET:
            raise ValueError(
                f"`sj.Auto` needs at least {MIN_BUDGET} evaluations. "
                f"Raise `budget` to {before + MIN_BUDGET:,}, or use `sj.LatinHypercube()`."
            )
        sizes = [capacity]
        if may_stop and capacity >= 4 * _FIRST_RUNG:
            steps = (factor * _FIRST_RUNG << k for k in range(24) for factor in (2, 3))
            top = capacity - max(capacity // 8, _FIRST_RUNG)
            sizes = [_FIRST_RUNG, *(size for size in steps if size < 0.9 * top), top]
        for size in sizes:
            repeats = min(_MOST_REPEATS, 4 * (capacity - size) // size)  # Nets take 1/4 or more.
            rungs += [Rung(size, budget, repeat) for repeat in range(1 + repeats)]
    return tuple(rungs)


def next_rung(
    rungs: tuple[Rung, ...],
    rung: Index,
    route: Index,
    repeat_cost: Int[Array, ""],
    spent: Index,
    shortfall: Float[Array, ""],
) -> Index:
    """Choose between repeating the final nets and a larger attempt, and return that rung.

    Take the cheaper way to the tolerance, or if neither reaches it, the one that comes nearer.
    """
    sizes, limits, repeats = jnp.array(rungs, float).T
    numbers, rate = jnp.arange(len(rungs), dtype=jnp.int32), jnp.array([*_RATES.values()])[route]
    size, left, batches = sizes[rung], limits[rung] - spent, repeats[rung] + 1
    is_ahead = (numbers > rung) & (limits == limits[rung])

    # Both are factors by which the variance falls, relative to one batch of the current nets.
    wanted, by_tries = batches * shortfall**2, (sizes / size) ** rate
    more = jnp.minimum((is_ahead & (sizes == size)).sum(), left // repeat_cost)
    is_open = is_ahead & (repeats == 0) & (sizes <= left) & (by_tries > batches)
    enough = size * wanted ** (1 / rate)
    is_cheaper = (wanted <= batches + more) & ((wanted - batches) * repeat_cost <= enough)
    goes_further = batches + more >= jnp.where(is_open, by_tries, 0).max()

    # If the size that should meet the tolerance is far off, try an intermediate one first.
    aim = jnp.minimum(_MARGIN * enough, jnp.where(is_open, sizes, 0).max())
    scout = jnp.minimum(aim / _SCOUT, _LONGEST_JUMP**2 * size)
    is_far = (aim > _LONGEST_JUMP * size) & (scout > 2 * size)
    is_chosen = is_open & (sizes >= jnp.where(is_far, 0.7 * scout, aim))
    afresh = jnp.where(is_chosen, numbers, (limits <= limits[rung]).sum(dtype=jnp.int32)).min()
    return jnp.where((more > 0) & (is_cheaper | goes_further), rung + 1, afresh)


# How a budget is divided on each route. Nothing here depends on the model's values.
#
# The schedule lists the rounds of every route, and a run skips those of the others.

GATHER, JUDGE, FIT, GROW, EXPLORE = range(3, 8)
"""The values of `Stage.step` beyond those of `sj.Adaptive`."""
MOST_JUDGED, MOST_FITTED = 8_192, 4_096

_LEAST_JUDGED = 128
_POINTS_AN_INPUT = 44
_MOST_EXPLORATIONS, _MOST_EXPLORED = 4, 16_384


class Leg(NamedTuple):
    """A round, and the route that it belongs to."""

    stage: Stage
    route: Route | None
    """None on the first pilot, which all routes share."""
    ends: bool = False
    """Whether this is the last round of its route."""


def legs_of(dim: int, number: int, size: int) -> Iterator[Leg]:
    """List the rounds of every route, for rung `number` with a budget of `size`."""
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

    def final_legs(block: BudgetBlock, route: Route) -> Iterator[Leg]:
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
    """List a rung's rounds, with a shorter schedule if some route would exceed `max_rounds`."""
    legs = list(legs_of(dim, number, rung.size))
    if rung.repeat:
        return [leg for leg in legs if leg.stage.step == FINAL]
    rounds = collections.Counter(leg.route for leg in legs if leg.stage.cells)
    learning = rounds[Route.LEARN] + max(rounds[route] for route in Route if route > Route.LEARN)
    if max_rounds is None or rounds[None] + max(rounds[Route.PLAIN], learning) <= max_rounds:
        return legs
    return list(_few_legs(max_rounds, dim, number, rung.size))


def _few_legs(max_rounds: int, dim: int, number: int, size: int) -> Iterator[Leg]:
    """Choose a route once, after a larger pilot. Then either fit, or grow strata."""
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
) -> tuple[list[Leg], BudgetBlock]:
    """Grow strata from the `judged` cells, and again after each round that explores them.

    Those rounds get the `share` of the budget, and whatever the final nets cannot use.
    Return them with the layout of those nets.
    """
    cells, most = size // CELL, _MOST_EXPLORED // CELL
    explorations = min(explorations, cells // 16)
    kept = min(judged, MOST_JUDGED // CELL)  # A larger pilot's later values are not kept.
    capacity = cells - judged - min(int(share * cells), most) * (explorations > 0)
    final = final_block(size, capacity)._replace(pilot_cells=kept)
    each = min(cells - judged - final.final_cells, most) // max(explorations, 1)
    exploring = final._replace(final_cells=each, strata=min(strata_for(each), final.strata))
    stages = []
    for first in range(kept, kept + explorations * each, max(each, 1)):
        stages.append(Stage(GROW, number, first, 0, False, exploring))
        stages.append(Stage(EXPLORE, number, first, each, True, exploring))
    stages.append(Stage(GROW, number, kept + explorations * each, 0, True, final))
    return [Leg(stage, Route.GROWN) for stage in stages], final


def final_block(size: int, cells: int) -> BudgetBlock:
    """Lay out final nets in at most `cells` cells, for strata that are grown and not probed."""
    nets, net_cells = equal_nets(cells)
    return BudgetBlock(size, 0, CELL, strata_for(nets * net_cells), nets, nets * net_cells)


def strata_for(cells: int) -> int:
    return max(1, min(int(0.4 * cells), int(5 * cells**0.5), MOST_GROWN))


def _fit_and_nets(dim: int, size: int, judged: int) -> tuple[int, BudgetBlock]:
    """Divide the budget of the route `FIT`. Return the training cells, and the final nets.

    A fit's error falls much faster with its points than a net's, so the fit gets up to 3/4. With
    few points for each input it cannot learn interactions, and gets 5/8.
    """
    cells, eighths = size // CELL, 6 if size >= _POINTS_AN_INPUT * dim else 5
    wanted = max(judged, min(eighths * cells // 8, MOST_FITTED // CELL))
    nets, net_cells = equal_nets(max(3, cells - wanted))
    fitted = min(cells - nets * net_cells, max(judged, MOST_FITTED // CELL))
    # `BudgetBlock.pilot_cells` here holds the fit's cells.
    return fitted, BudgetBlock(size, fitted, CELL, 1, nets, nets * net_cells)
