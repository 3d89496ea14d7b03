"""Runs the rounds of a `RuleMethod` on the engine."""

import abc
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

from jaxtyping import Array, Bool

from .._engine import plan
from .._engine.plan import Conclusion, Pause, Phase, Plan
from .._quadrature.record import Index
from .._quadrature.rule import CHUNK
from . import rounds
from .budgets import rounded_up
from .method import Round, RuleMethod
from .rule_steps import Concluding, Drawing, Fitting, Opening

_MAX_PIECE, _MAX_PIECE_NUMBERS = 2**13, 2**21  # A larger round is taken in pieces.


@dataclasses.dataclass(frozen=True)
class ScheduledPlan(Plan[Any]):
    """Its state holds a `rule`, the latest `finding` and a `shortfall`."""

    method: RuleMethod
    rounds: tuple[Round, ...]
    may_stop: bool
    least_dof = 0
    stops_at_once = True

    @property
    def evaluations(self) -> int:
        return self.rounds[-1].end

    @property
    def is_kept_whole(self) -> bool:
        """Whether the rule holds every point that an estimate reads."""
        return True

    @abc.abstractmethod
    def sizes(self, round_: Round) -> tuple[int, int]:
        """Count the points that laying out the round reads, and those that concluding it does."""

    @functools.cached_property
    def phases(self) -> tuple[Phase[Any], ...]:
        piece = min(rounded_up(self.evaluations), _MAX_PIECE)
        piece = min(piece, rounded_up(_MAX_PIECE_NUMBERS // self.dim))
        return (Drawing(self.dim, CHUNK, max(piece // CHUNK, 1)),)

    @functools.cached_property
    def pauses(self) -> tuple[Pause[Any], ...]:
        steps = (pause for each in self.rounds for pause in self._around(each))
        return tuple(pause for pause in dict.fromkeys(steps) if pause is not None)

    def _around(self, round_: Round) -> tuple[Pause[Any] | None, ...]:
        opening, concluding = self.sizes(round_)
        form = rounds.opening_form(round_, self.rounds)
        return (
            Opening(self.method, form, opening) if round_.end else None,
            Fitting(self.method, rounds.closing_form(round_)) if round_.trains else None,
            Concluding(self.method, self.is_kept_whole, concluding) if round_.concludes else None,
        )

    def _rounds(self) -> Iterator[plan.Round]:
        spent, piece = 0, self.phases[0].max_cells * CHUNK
        for each in self.rounds:
            opening, fitting, concluding = (
                pause and 1 + self.pauses.index(pause) for pause in self._around(each)
            )
            numbers, size, spent = rounds.numbers_of(each), each.end - spent, each.end
            if opening:
                yield plan.Round(opening, 0, 0, False, (*numbers, 0, 0))
            for first in range(0, size, piece):
                count = min(piece, size - first)
                yield plan.Round(
                    0, -(-count // CHUNK), count, False, (*numbers, first, first + count)
                )
            if fitting:
                yield plan.Round(fitting, 0, 0, False, (*numbers, 0, 0))
            if concluding:
                # A branch ends what is compiled ahead, so no needless fit is compiled.
                yield plan.Round(concluding, 0, 0, True, (*numbers, 0, 0), self.may_stop)

    def conclude(self, state: Any, rounds: Index, varies: Bool[Array, " outputs"]) -> Conclusion:
        return Conclusion.of_one_level(state.finding.estimate, varies | self.is_probability)

    def reviewed(self, state: Any, shortfall: Array) -> Any:
        return state._replace(shortfall=shortfall)
