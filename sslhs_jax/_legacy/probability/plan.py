"""The search and the final nets as one method."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._arguments import Key
from ..._engine.plan import CompiledPlan, Conclusion
from ..._inputs import Inputs
from ..._inputs.mapping import tabulate
from ..._inputs.tails import STALL_SCORES, rounded_tails
from ..._methods.adaptive.budget import CELL, MAX_WHOLE_NETS
from ..._methods.adaptive.sums import Sums
from ..._methods.adaptive.timetable import MAX_CELLS_A_ROUND
from ..._numerics.error_bars import Estimate, weighted_sum, with_rounding_error
from ..._numerics.scaling import ratio_or_zero, shares
from ..._quadrature.failure_record import Density, DesignPoint, FailureFlags, FailureRecord
from ..._quadrature.record import Index, Record
from ..._sampling.mixture import WIDE
from ..replay import OldPlan, Round
from .budget import Division, Stage, divide
from .search import Search, is_well_defended
from .steps import Drawing, Gathered, Learning, Likeliest, Sampling, Searching, State

_POOLING_POWER = 1.25
_LEAST_EFFECTIVE_SIZE = 25
_MOST_UNACCOUNTED = 0.04
_MOST_SEARCHERS = 32


def plan_probability(
    dim: int, budgets: tuple[int, ...], *, may_stop: bool, max_rounds: int | None, reuses: bool
) -> CompiledPlan[Any]:
    is_limited = max_rounds is not None
    searches = 0 if reuses else max_rounds and max_rounds - 1
    division = divide(budgets, may_stop and not is_limited, searches)
    searched = division.rounds * division.round_cells * CELL
    searchers = 8 if searched < 1_024 else 16 if searched < 6_000 else _MOST_SEARCHERS
    return RarePlan(dim, division, _MOST_SEARCHERS if reuses else searchers, is_limited)


@dataclasses.dataclass(frozen=True)
class RarePlan(OldPlan[State]):
    division: Division
    searchers: int
    is_limited: bool
    """Whether a batch must be one round, however large."""
    least_dof = 0
    scratch = ("sums",)

    @property
    def is_probability(self) -> bool:
        return True

    @functools.cached_property
    def phases(self) -> tuple[Drawing, ...]:
        division, parts = self.division, WIDE + self.searchers
        net_cells = max(batch.net_cells for batch in division.batches)
        sampling = Sampling(self.dim, CELL, self._cells_a_round, parts, net_cells)
        cells = division.round_cells
        return (sampling, Searching(self.dim, CELL, cells, parts, cells))[: 1 + self._searches]

    @functools.cached_property
    def lesson_steps(self) -> tuple[Learning, ...]:
        searched = self.division.rounds * self.division.round_cells * CELL
        return (Learning(self.dim, WIDE + self.searchers, searched),) * self._searches

    @property
    def _searches(self) -> bool:
        return self.division.rounds > 0

    @property
    def _cells_a_round(self) -> int:
        cells = max(batch.cells for batch in self.division.batches)
        return cells if self.is_limited else min(cells, MAX_CELLS_A_ROUND)

    def _rounds(self) -> Iterator[Any]:
        rounds, cells, batches = self.division
        for number in range(rounds):
            stage = Stage(number, number == rounds - 1)
            yield Round(1, cells, cells * CELL, False, stage)
            yield Round(2, 0, 0, False, stage)
        for number, batch in enumerate(batches):
            for first in range(0, batch.cells, self._cells_a_round):
                cells = min(self._cells_a_round, batch.cells - first)
                stage = Stage(number, first + cells == batch.cells, first, *batch)
                yield Round(0, cells, cells * CELL, stage.is_last, stage)

    def examine(self, view: Inputs) -> Float[Array, "2 dim"]:
        return rounded_tails(tabulate(view, STALL_SCORES)).astype(jnp.result_type(float))

    def init(self, outputs: int, of_inputs: Any = None, earlier: list[Any] | None = None) -> State:
        search, (rounds, cells, batches) = Search.start(self.dim, self.searchers), self.division
        gathered = Gathered(
            jnp.zeros((rounds, cells * CELL, self.dim)),
            jnp.zeros((rounds, cells * CELL)),
            jax.tree.map(lambda a: jnp.broadcast_to(a, (rounds, *a.shape)), search.mixture),
            jnp.zeros(rounds * cells * CELL, jnp.int32),
        )
        if earlier is not None:
            search = jax.tree.unflatten(jax.tree.structure(search), earlier)
        return State(
            search,
            gathered,
            Likeliest(jnp.full((), jnp.inf, float), jnp.zeros(self.dim)),
            Sums(jnp.zeros((MAX_WHOLE_NETS, 1)), jnp.zeros((MAX_WHOLE_NETS, 8, 1))),
            jnp.zeros(3),
            Estimate.zeros(len(batches), 1),
            jnp.int32(0),
            jnp.zeros((2, self.dim)) if of_inputs is None else of_inputs,
        )

    def conclude(self, state: State, rounds: Index, varies: Bool[Array, " 1"]) -> Conclusion:
        sizes = self._points_of_batches(state.level)
        weights = shares(sizes**_POOLING_POWER, 0)
        estimate = weighted_sum(state.levels, weights)
        # One more point like the heaviest may be missing. With none seen, that is a plain point.
        unseen = jnp.where(state.moments[2] > 0, state.moments[2], 1) / jnp.maximum(sizes.sum(), 1)
        stderr = jnp.hypot(estimate.stderr, unseen)
        estimate = estimate.no_surer_than(
            jnp.maximum(
                stderr, estimate.mean * state.search.mixture.share_misplaced(state.rounded_tails)
            )
        )

        def as_failure(each: Estimate) -> Estimate:
            return each._replace(mean=jnp.where(state.search.is_flipped, 1 - each.mean, each.mean))

        estimate = with_rounding_error(as_failure(estimate), jnp.ones(1, bool))
        return Conclusion(estimate, as_failure(state.levels), weights, jnp.array(False))

    def _flags(self, state: State) -> FailureFlags:
        search, points = state.search, self._points_of_batches(state.level).sum()
        total, root, _ = state.moments
        is_uneven = ratio_or_zero(total, root) ** 2 < _LEAST_EFFECTIVE_SIZE
        may_lack = search.unaccounted > _MOST_UNACCOUNTED
        may_lack &= ~is_well_defended(search.mixture, points, total / points)
        no_failure = state.likeliest.distance == jnp.inf
        return FailureFlags(no_failure, search.is_flipped & (total == 0), is_uneven | may_lack)

    def _points_of_batches(self, done: Index) -> Float[Array, " batches"]:
        sizes = jnp.array([CELL * batch.cells for batch in self.division.batches], float)
        return jnp.where(jnp.arange(len(sizes)) < done, sizes, 0)

    def freeze(self, state: State, key: Key, rounds: Index, conclusion: Conclusion) -> Record:
        mixture = state.search.mixture
        factors = shares((mixture.share[:, None] * mixture.centre**2).sum(0), 0)
        density = Density(mixture, state.search.is_flipped, state.search.unaccounted)
        fields = density, DesignPoint(*state.likeliest), factors, None, self._flags(state)
        kind = FailureRecord if self._searches else _Unlearned
        return kind("probability", "probability", key, mixture.strata(), *fields, self.evaluations)


class _Unlearned(FailureRecord):
    def describe_learning(self) -> str:
        return ""
