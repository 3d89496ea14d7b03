"""How `sj.Auto` divides a budget. Nothing here depends on the model's values."""

import enum
import itertools
from collections.abc import Iterator
from typing import Any

from ..._learners.surrogate import MAX_SAMPLES
from ..._quadrature.control_variate import MAX_FOLDS
from ..._quadrature.design import PROBES
from ..budgets import checkpoints, rounded_up
from ..method import Problem, Round

LEAST_FOR_STRATA = 1_024
"""Below this, strata gain less than the pilot that finds them costs."""

_MAX_STRATA = 4_096
_PILOT_SHARE = 1 / 4
_MAX_PILOT = 32_768
_LEAST_FIRST_NET, _LEAST_EXPLORATION = 128, 64
_EXPLORATIONS = 4
_LEAST_TO_REDESIGN = 256
_LEAST_PROBED = 96  # A smaller net loses too much with the point that it would give to a probe.
_FIT_SIZES = (128, 384, 1_024, 2_048, MAX_SAMPLES)  # A tolerance's fits share their compiled code.


class Step(enum.Enum):
    FIRST_NET = enum.auto()
    """One net over the whole cube, which starts the pilot."""
    NETS = enum.auto()
    """The final nets, over the whole cube."""
    ADAPT = enum.auto()
    """More of the pilot, in the strata so far. If the round concludes, the best of all designs."""
    REVIEW = enum.auto()
    """That best design, but only if a tolerance is so far off that a new start pays."""


def schedule(problem: Problem, max_rounds: int | None, unbiased: bool) -> Iterator[Round]:
    """Yield the rounds. The probes go with the first that follows some values."""
    is_stopping = problem.may_stop and max_rounds is None
    rounds = _to_a_tolerance(problem) if is_stopping else _to_the_budgets(problem, max_rounds)
    has_probes, spent = False, 0
    for round_ in rounds:
        may_probe = problem.known + spent > 0 and (is_stopping or round_.budget >= _LEAST_PROBED)
        probes = may_probe and not has_probes and round_.end - spent >= PROBES
        has_probes, spent = has_probes or probes, round_.end
        if is_stopping:
            size = min(problem.known + spent * (3 if unbiased else 4) // 4, MAX_SAMPLES)
            size = next(each for each in _FIT_SIZES if each >= size)
        else:  # A net does not train its own fit. The pilot's fit shares the last one's code.
            is_one_of_two = round_.budget == problem.budgets[0] < LEAST_FOR_STRATA
            own_net = round_.budget // (2 if is_one_of_two else 4) * unbiased
            size = min(rounded_up(problem.known + round_.budget - own_net, bits=2), MAX_SAMPLES)
        yield round_._replace(probes=probes, trains=size * bool(round_.trains))


def most_strata(points: Any) -> Any:
    """Many small nets lose what one large net gains, so strata grow more slowly than the points."""
    return points**0.75 / 10


def net_capacity(budget: int) -> int:
    return min(max(int(most_strata(budget)), MAX_FOLDS), _MAX_STRATA)


def _to_the_budgets(problem: Problem, max_rounds: int | None) -> Iterator[Round]:
    rounds, has_pilot = max_rounds or 2 + _EXPLORATIONS, False
    for spent, budget in itertools.pairwise((0, *problem.budgets)):
        seen, total = problem.known + spent, problem.known + budget
        last = Round(budget, budget, None, MAX_FOLDS, trains=True, concludes=True)
        # A new block throws away the weight of the last, so it must be much larger.
        is_new_start = budget >= (3 if has_pilot else 2) * spent
        can_design = (
            rounds > 1 or seen >= _LEAST_FIRST_NET
        ) and budget - spent >= _LEAST_TO_REDESIGN
        if total >= LEAST_FOR_STRATA and is_new_start and can_design:
            pilot = list(_pilot(seen, spent, budget, rounds - 1))
            yield from pilot if pilot or spent else [Round(0, budget, trains=True)]
            yield last._replace(step=Step.ADAPT, nets=net_capacity(budget))
            has_pilot = True
        elif spent:
            yield last
        elif rounds == 1 or problem.known or budget < _LEAST_PROBED:
            yield last._replace(step=Step.NETS)
        else:
            yield Round(budget - PROBES, budget, Step.NETS, MAX_FOLDS)
            yield last


def _pilot(seen: int, spent: int, budget: int, rounds: int) -> Iterator[Round]:
    """Gather a quarter of all points, and leave the rest for three nets of a round size."""
    total = budget + seen - spent
    net = rounded_up(int((1 - _PILOT_SHARE) * total / MAX_FOLDS * 15 / 16), bits=3)
    end = min(budget - MAX_FOLDS * net, spent + _MAX_PILOT - seen)
    if rounds == 0 or end - spent < _LEAST_EXPLORATION:
        return
    if seen < _LEAST_FIRST_NET:
        first_net = max(_LEAST_FIRST_NET, rounded_up((end - spent) // 5))
        is_all = rounds == 1 or end - spent - first_net < _LEAST_EXPLORATION
        spent, rounds = end - PROBES if is_all else spent + first_net, 0 if is_all else rounds - 1
        yield Round(spent, budget, Step.FIRST_NET, trains=is_all)
    count = min(rounds, _EXPLORATIONS, (end - spent) // _LEAST_EXPLORATION)
    for number in range(1, count + 1):
        reached = spent + (end - spent) * number // count
        yield Round(reached, budget, Step.ADAPT, trains=number == count)


def _to_a_tolerance(problem: Problem) -> Iterator[Round]:
    """Go on in small steps. Every point so far trains the fit, and guides any new design."""
    spent = 0
    for end, budget in checkpoints(problem, per_doubling=3):
        round_ = Round(end, budget, None, MAX_FOLDS, trains=True, concludes=True)
        if spent == 0:
            yield Round(end - PROBES, budget, Step.NETS, MAX_FOLDS)
        elif budget >= max(LEAST_FOR_STRATA, 2 * spent) and spent >= _LEAST_FIRST_NET:
            round_ = round_._replace(step=Step.REVIEW, nets=net_capacity(budget))
        yield round_
        spent = end
