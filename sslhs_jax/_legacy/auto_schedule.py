"""How `sj.Auto` and `reuse` divided their budgets in format 2.

A plan lists the rounds of every rung and route, and a run skips those that it does not take.
"""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

from .._methods.adaptive.budget import (
    FINAL,
    MIN_BUDGET,
    PACKET,
    PILOT,
    PROBES,
    BlockRound,
    BudgetBlock,
    divide,
    equal_nets,
    in_rounds,
    power_of_two,
    rounds_of,
)
from .._methods.adaptive.method import AdaptivePlan
from .auto_lesson import Route, term_capacity
from .replay import OldPlan

GATHER, JUDGE, FIT, GROW, EXPLORE = range(3, 8)
"""The values of `BlockRound.step` beyond those of `sj.Adaptive`.

`GATHER` continues the pilot's sequence, and `EXPLORE` samples the strata so far. The others are
lessons: the choice of a route, the full polynomial, and the strata that were grown.
"""

# The most points from which a route was chosen, to which a polynomial was fitted, and that explore.
MOST_JUDGED, _MOST_FITTED, _MOST_EXPLORED = 8_192, 4_096, 16_384
_LEAST_JUDGED = 128
_POINTS_AN_INPUT = 44
_MOST_EXPLORATIONS, _MOST_STRATA = 4, 1_024
_FIRST_RUNG, _MOST_REPEATS = 256, 7
_LEAST_BATCH, _MOST_BATCHES = 1_024, 16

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


class AutoRound(NamedTuple):
    details: BlockRound
    """Its `number` is that of the rung."""
    route: Route | None
    """None on the first pilot, which all routes share."""
    concludes: bool = False

    @property
    def evaluations(self) -> int:
        return self.details.packets * (
            self.details.block.probe if self.details.step == PROBES else PACKET
        )


@dataclasses.dataclass(frozen=True)
class AutoPlan(OldPlan):
    rounds: tuple[AutoRound, ...]
    rungs: tuple[Rung, ...]
    max_rounds: int | None
    terms: int
    """The capacity for the control variate's terms."""
    learns: bool = True
    """If false, every rung samples the design that the run begins with."""
    name: str = "Auto"
    source: str = "Auto"
    rare_event_dof = AdaptivePlan.rare_event_dof

    @property
    def evaluations(self) -> int:
        return self.rungs[-1].limit

    @functools.cached_property
    def adaptive(self) -> AdaptivePlan:
        """The plan of those rounds that are steps of `sj.Adaptive`."""
        block_rounds = [
            each.details for each in self.rounds if each.details.step in (PILOT, PROBES, FINAL)
        ]
        return AdaptivePlan(self.dim, tuple(block_rounds), False)

    def first_round(self, rung: int, route: Route | None) -> int:
        """Return the index at which a rung's route begins, or else the number of rounds."""
        # A schedule with few rounds has no probes, so its route `STRATA` leads to `GROWN`.
        routes = (Route.STRATA, Route.GROWN) if route == Route.STRATA else (route,)
        for index, each in enumerate(self.rounds):
            if each.details.number == rung and each.route in routes:
                return index
        return len(self.rounds)

    def after_a_miss(self, rung: int, route: Route, spent: int, shortfall: float) -> int:
        """Choose between repeating the final nets and a larger attempt, and return its first round.

        Take the cheaper way to the tolerance, or if neither reaches it, the one that comes nearer.
        """
        (size, limit, repeat), rate = self.rungs[rung], _RATES[route]
        left, batches = limit - spent, repeat + 1
        later = list(enumerate(self.rungs))[rung + 1 :]
        attempts = {
            number: each.size
            for number, each in later
            if not each.repeat and each.size <= left and (each.size / size) ** rate > batches
        }
        largest = max(attempts.values(), default=0)
        # `wanted` is the factor by which the variance of one batch of the current nets must fall.
        wanted = batches * shortfall**2
        enough = size * wanted ** (1 / rate)

        if repeats := sum(each.size == size for _, each in later):
            cost = (
                self.rounds[self.first_round(rung + 1, route)].details.block.final_packets * PACKET
            )
            more = min(repeats, left // cost)
            is_cheaper = wanted <= batches + more and (wanted - batches) * cost <= enough
            goes_further = batches + more >= (largest / size) ** rate
            if more > 0 and (is_cheaper or goes_further):
                return self.first_round(rung + 1, route)

        aim = min(_MARGIN * enough, largest)
        scout = min(aim / _SCOUT, _LONGEST_JUMP**2 * size)
        if aim > _LONGEST_JUMP * size and scout > 2 * size:
            aim = 0.7 * scout
        chosen = [number for number, budget in attempts.items() if budget >= aim]
        return self.first_round(chosen[0], None) if chosen else len(self.rounds)


def plan_auto(
    dim: int, budgets: tuple[int, ...], *, may_stop: bool, max_rounds: int | None
) -> AutoPlan:
    rungs = _rungs(budgets, may_stop and max_rounds is None)
    if max_rounds == 1:
        return plan_reuse(dim, budgets, source="Auto", terms=1, max_rounds=1, is_reused=False)
    rounds = [each for rung in enumerate(rungs) for each in _rounds_of(dim, *rung, max_rounds)]
    # A study shows its first pilot's estimate, unless it is too rough for a run with many rungs.
    if rungs[0].size == rungs[0].limit:
        last = next(index for index, each in enumerate(rounds) if each.details.is_last)
        rounds[last] = rounds[last]._replace(concludes=True)
    fitted = max(PACKET * each.details.first_packet for each in rounds if each.details.step == FIT)
    return AutoPlan(dim, tuple(rounds), True, rungs, max_rounds, term_capacity(fitted))


def plan_reuse(
    dim: int,
    budgets: tuple[int, ...],
    *,
    may_stop: bool = False,
    source: str,
    terms: int,
    max_rounds: int | None,
    is_reused: bool,
) -> AutoPlan:
    """Plan equal batches, since a design has a fixed size. A run may stop after any batch."""
    most = min(max_rounds or _MOST_BATCHES, _MOST_BATCHES) if may_stop else 1
    batches = max(1, min(budgets[0] // _LEAST_BATCH, most))
    size = PACKET * _final_block(0, budgets[0] // batches // PACKET).final_packets
    count = max(batches, budgets[-1] // size if len(budgets) > 1 else 0)
    rungs = tuple(Rung(size, size * (number + 1), number) for number in range(count))
    block, rounds = _final_block(size, size // PACKET), []
    for number in range(count):
        rounds += _on_route(Route.STRATA, _final_nets(dim, number, block, max_rounds is not None))
    name = f"a design of {source}" if is_reused else source
    return AutoPlan(dim, tuple(rounds), False, rungs, max_rounds, terms, False, name, source)


def _rungs(budgets: tuple[int, ...], may_stop: bool) -> tuple[Rung, ...]:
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


def _rounds_of(dim: int, number: int, rung: Rung, max_rounds: int | None) -> list[AutoRound]:
    """List a rung's rounds, with a shorter schedule if some route would exceed `max_rounds`."""
    rounds = _every_route(dim, number, rung.size)
    if rung.repeat:
        return [each for each in rounds if each.details.step == FINAL]
    counts = collections.Counter(each.route for each in rounds if each.evaluations)
    learning = counts[Route.LEARN] + max(counts[route] for route in Route if route > Route.LEARN)
    if max_rounds is None or counts[None] + max(counts[Route.PLAIN], learning) <= max_rounds:
        return rounds
    return _fit_or_grow(dim, number, rung.size, max_rounds)


def _every_route(dim: int, number: int, size: int) -> list[AutoRound]:
    plain = divide(dim, size)
    piloted = plain.pilot_packets
    wanted = min(MOST_JUDGED, max(power_of_two(size // 8), min(_LEAST_JUDGED, size // 4)))
    judged = max(piloted, wanted // PACKET)
    fitted, nets = _fit_and_nets(dim, size, judged)
    growing, grown = _growing(number, size, judged, explorations=2, fraction=1 / 8)

    def gather_for(lesson: int, first: int, stop: int) -> list[BlockRound]:
        block_rounds = in_rounds(dim, PILOT, number, range(first, stop), plain)
        gathering = [each._replace(step=GATHER) for each in block_rounds]
        return [*gathering, BlockRound(lesson, number, stop, 0, True, nets)]

    block_rounds = list(rounds_of(dim, number, plain))
    pilot = [each for each in block_rounds if each.step == PILOT]
    return [
        *_on_route(None, [*pilot, BlockRound(JUDGE, number, piloted, 0, True, nets)]),
        *_on_route(Route.PLAIN, block_rounds[len(pilot) :]),
        *_on_route(Route.LEARN, gather_for(JUDGE, piloted, judged) if judged > piloted else []),
        *_on_route(Route.STRATA, rounds_of(dim, number, divide(dim, size - judged * PACKET))),
        *_on_route(Route.GROWN, growing + _final_nets(dim, number, grown)),
        *_on_route(Route.FIT, gather_for(FIT, judged, fitted) + _final_nets(dim, number, nets)),
    ]


def _fit_or_grow(dim: int, number: int, size: int, max_rounds: int) -> list[AutoRound]:
    """Choose a route once, after a larger pilot. Then either fit, or grow strata."""
    wanted = max(size // 8, min(_LEAST_JUDGED, size // 4))
    if max_rounds == 2:  # The first round is all that there is to learn from.
        wanted = max(size // 4, min(size // 2, _MOST_FITTED // 4))
    judged = power_of_two(min(wanted, MOST_JUDGED)) // PACKET
    fitted, nets = _fit_and_nets(dim, size, judged)
    if max_rounds == 2:
        fitted, nets = judged, _final_block(size, size // PACKET - judged, judged)
    explorations = min(max_rounds - 2, _MOST_EXPLORATIONS)
    growing, grown = _growing(number, size, judged, explorations, fraction=1 / 4)
    fitting = [BlockRound(FIT, number, fitted, 0, True, nets)]
    if fitted > judged:
        fitting.insert(0, BlockRound(GATHER, number, judged, fitted - judged, True, nets))
    return [
        AutoRound(BlockRound(PILOT, number, 0, judged, True, grown), None),
        AutoRound(BlockRound(JUDGE, number, judged, 0, True, nets), Route.LEARN),
        *_on_route(Route.GROWN, growing + _final_nets(dim, number, grown, at_once=True)),
        *_on_route(Route.FIT, fitting + _final_nets(dim, number, nets, at_once=True)),
    ]


def _on_route(route: Route | None, block_rounds: Iterable[BlockRound]) -> list[AutoRound]:
    return [AutoRound(each, route, each.step == FINAL and each.is_last) for each in block_rounds]


def _final_nets(
    dim: int, number: int, block: BudgetBlock, at_once: bool = False
) -> list[BlockRound]:
    if at_once:
        return [BlockRound(FINAL, number, 0, block.final_packets, True, block)]
    return list(in_rounds(dim, FINAL, number, range(block.final_packets), block))


def _growing(
    number: int, size: int, judged: int, explorations: int, fraction: float
) -> tuple[list[BlockRound], BudgetBlock]:
    """Grow strata from the `judged` packets, and again after each round that explores them.

    Those rounds get a `fraction` of the budget, and whatever the final nets cannot use.
    Return them with the layout of those nets.
    """
    packets, most = size // PACKET, _MOST_EXPLORED // PACKET
    explorations = min(explorations, packets // 16)
    kept = min(judged, MOST_JUDGED // PACKET)  # A larger pilot's later values are not kept.
    capacity = packets - judged - min(int(fraction * packets), most) * (explorations > 0)
    final = _final_block(size, capacity, kept)
    each = min(packets - judged - final.final_packets, most) // max(explorations, 1)
    block_rounds = []
    for first in range(kept, kept + explorations * each, max(each, 1)):
        block_rounds.append(BlockRound(GROW, number, first, 0, False, final))
        block_rounds.append(BlockRound(EXPLORE, number, first, each, True, final))
    return [
        *block_rounds,
        BlockRound(GROW, number, kept + explorations * each, 0, True, final),
    ], final


def _final_block(size: int, capacity: int, piloted: int = 0) -> BudgetBlock:
    """Lay out final nets in at most `capacity` packets, for strata grown without probes."""
    nets, net_packets = equal_nets(capacity)
    packets = nets * net_packets
    strata = max(1, min(int(0.4 * packets), int(5 * packets**0.5), _MOST_STRATA))
    return BudgetBlock(size, piloted, PACKET, strata, nets, packets)


def _fit_and_nets(dim: int, size: int, judged: int) -> tuple[int, BudgetBlock]:
    """Divide the budget of the route `FIT`. Return the training packets, and the final nets.

    A fit's error falls much faster with its points than a net's, so the fit gets up to 3/4. With
    few points for each input it cannot learn interactions, and gets 5/8.
    """
    packets, eighths = size // PACKET, 6 if size >= _POINTS_AN_INPUT * dim else 5
    wanted = max(judged, min(eighths * packets // 8, _MOST_FITTED // PACKET))
    nets, net_packets = equal_nets(max(3, packets - wanted))
    fitted = min(packets - nets * net_packets, max(judged, _MOST_FITTED // PACKET))
    return fitted, BudgetBlock(size, fitted, PACKET, 1, nets, nets * net_packets)
