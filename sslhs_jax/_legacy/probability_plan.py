"""The budget, rounds and plan of `sj.probability` in format 2."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from .._arguments import Key
from .._engine.plan import Cell, CompiledPlan, Conclusion, RoundKind, TracedRound
from .._inputs import Inputs
from .._inputs.mapping import tabulate
from .._inputs.precision import STALL_SCORES, rounded_tails
from .._methods.adaptive.budget import CELL, MAX_CELLS_A_ROUND, MAX_WHOLE_NETS, equal_nets
from .._methods.adaptive.sums import Sums, combine_nets
from .._numerics.arrays import norm, ratio_or_zero, shares
from .._numerics.error_bars import Estimate, weighted_sum, with_rounding_error
from .._quadrature.failure import Density, DesignPoint, FailureFlags, FailureRecord
from .._quadrature.record import Index, Record
from .._sampling.mixture import WIDE, Mixture, Scores
from .._sampling.nets import scrambled_net
from .probability_search import Evidence, Search, is_well_defended, next_search
from .replay import LessonStep, OldPlan, Round

# How a probability's budget is divided. Nothing here depends on the limit state's values.

MIN_BUDGET = 256

_LEAST_BATCH = 768
_MOST_SEARCHED = 12_288
_USUAL_BUDGET = 8_192  # A run that may stop searches no more than one of this budget.


class Stage(NamedTuple):
    """One round of the run. In compiled code the fields are arrays."""

    number: Any
    """The index of the round in the search, or of the batch of final nets."""
    is_last: Any
    """Whether this is the last round of the search, or of its batch."""
    first_cell: Any = 0
    nets: Any = 0
    net_cells: Any = 0

    @staticmethod
    def of(round_: TracedRound) -> "Stage":
        number, is_last, *rest = round_.stage
        return Stage(number, is_last > 0, *rest)


class Batch(NamedTuple):
    """A set of equal final nets. A run has several only if it may stop, or is extended."""

    nets: int
    net_cells: int

    @property
    def cells(self) -> int:
        return self.nets * self.net_cells


class Division(NamedTuple):
    rounds: int
    """The number of rounds of the search."""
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


# The rounds of a probability: search, learn, and sample the frozen density.


class Likeliest(NamedTuple):
    """The failing point with the least distance from the origin of the scores."""

    distance: Float[Array, "*cells"]
    """Infinite if none has been seen."""
    scores: Float[Array, "*cells dim"]

    @staticmethod
    def among(scores: Scores, fails: Bool[Array, " samples"]) -> "Likeliest":
        distances = jnp.where(fails, jnp.sqrt((scores**2).sum(1)), jnp.inf)
        return Likeliest(distances.min(), scores[distances.argmin()])

    def joined(self, cells: "Likeliest", mask: Bool[Array, " cells"]) -> "Likeliest":
        distances = jnp.where(mask, cells.distance, jnp.inf)
        is_better, best = distances.min() < self.distance, distances.argmin()
        return jax.tree.map(lambda new, old: jnp.where(is_better, new[best], old), cells, self)


class Gathered(NamedTuple):
    scores: Float[Array, "rounds samples dim"]
    values: Float[Array, "rounds samples"]
    drawn_from: Mixture
    """The mixture that each round was drawn from."""
    tried: Int[Array, " rounds*samples"]
    """The round after which each point started a component, or 0."""


class SearchState(NamedTuple):
    search: Search
    gathered: Gathered
    likeliest: Likeliest
    sums: Sums
    moments: Float[Array, " 3"]
    """The sum of the final weights, the root of the sum of their squares, and the largest."""
    levels: Estimate
    """One for each batch of nets."""
    level: Index
    """The number of batches that are done."""
    rounded_tails: Float[Array, "2 dim"]


@dataclasses.dataclass(frozen=True)
class Drawing(RoundKind[SearchState]):
    parts: int
    net_cells: int
    """The most cells in one net."""

    @property
    def drawing_work(self) -> int:
        return 4 * self.dim + 3 * self.parts

    def summary_size(self, outputs: int) -> int:
        return self.samples * (self.dim + 1)

    def draw(
        self, mixture: Mixture, key: Key, stream: Index, place: Index
    ) -> tuple[Scores, Int[Array, " samples"]]:
        net = scrambled_net(key, stream, mixture.axes, CELL, place, self.net_cells)
        return mixture.from_cube(net)


class Searching(Drawing):
    def propose(self, state: SearchState, key: Key, round_: TracedRound, index: Index) -> Cell:
        scores, _ = self.draw(state.search.mixture, key, -1 - Stage.of(round_).number, index)
        return Cell(scores, scores, jnp.ones(CELL, bool))

    def summarise(self, cell: Cell, values: Float[Array, "1 samples"]) -> tuple[Scores, Array]:
        return cell.points, values[0]

    def update(
        self, state: SearchState, round_: TracedRound, summaries: tuple[Array, Array]
    ) -> SearchState:
        number, (scores, values) = Stage.of(round_).number, summaries
        new = Gathered(scores.reshape(-1, self.dim), values.ravel(), state.search.mixture, None)  # type: ignore[arg-type]
        before = state.gathered._replace(tried=None)  # type: ignore[arg-type]
        gathered = jax.tree.map(lambda all_, one: all_.at[number].set(one), before, new)
        found = jax.vmap(Likeliest.among)(scores, values <= 0)
        return state._replace(
            gathered=gathered._replace(tried=state.gathered.tried),
            likeliest=state.likeliest.joined(found, jnp.ones(len(values), bool)),
        )


@dataclasses.dataclass(frozen=True)
class Learning(LessonStep[SearchState]):
    dim: int
    parts: int
    samples: int
    """The number of points in all rounds of the search."""
    can_learn = True

    def learn(self, state: SearchState, round_: TracedRound) -> Search:
        stage, gathered = Stage.of(round_), state.gathered
        rounds, size = gathered.values.shape
        scores, values = gathered.scores.reshape(-1, self.dim), gathered.values.ravel()
        is_done = jnp.arange(rounds) <= stage.number
        log_ratios = lax.map(lambda mixture: mixture.log_ratio(scores), gathered.drawn_from)
        log_density = logsumexp(jnp.where(is_done[:, None], log_ratios, -jnp.inf), axis=0)
        is_live = jnp.repeat(is_done, size)
        log_weight = jnp.where(is_live, -log_density - jnp.log(1.0 * size), -jnp.inf)

        most_fail = (jax.nn.softmax(log_weight) * (values <= 0)).sum() > 0.6
        is_flipped = jnp.where(stage.number == 0, most_fail, state.search.is_flipped)
        is_hit = is_live & ((values <= 0) != is_flipped)
        evidence = Evidence(scores, jnp.where(is_flipped, -values, values), is_hit, log_weight)
        before = state.search._replace(is_flipped=is_flipped)
        return next_search(before, evidence, gathered.tried, stage.number + 1, size, stage.is_last)

    def update(self, state: SearchState, round_: TracedRound, learned: Search) -> SearchState:
        seeds = jnp.where(learned.seeds < 0, self.samples, learned.seeds)
        tried = state.gathered.tried.at[seeds].set(Stage.of(round_).number + 1, mode="drop")
        return state._replace(search=learned, gathered=state.gathered._replace(tried=tried))


class Sampling(Drawing):
    """A round of the final nets. The density is fixed by now, so the estimate is unbiased."""

    def final_cell(
        self, mixture: Mixture, key: Key, batch: Index, net_cells: Index, cell: Index
    ) -> tuple[Scores, Int[Array, " samples"]]:
        net, place = divmod(cell, net_cells)
        return self.draw(mixture, key, MAX_WHOLE_NETS * batch + net, place)

    def propose(self, state: SearchState, key: Key, round_: TracedRound, index: Index) -> Cell:
        stage, search = Stage.of(round_), state.search
        cell = stage.first_cell + index
        scores, _ = self.final_cell(search.mixture, key, stage.number, stage.net_cells, cell)
        weights = jnp.exp(-search.mixture.log_ratio(scores))
        return Cell(scores, scores, jnp.ones(CELL, bool), (weights, search.is_flipped))

    def summarise(self, cell: Cell, values: Float[Array, "1 samples"]) -> tuple[Array, Likeliest]:
        weights, is_flipped = cell.context
        weighted = jnp.where((values <= 0) != is_flipped, weights[None], 0)
        return weighted, Likeliest.among(cell.points, values[0] <= 0)

    def update(
        self, state: SearchState, round_: TracedRound, summaries: tuple[Array, Likeliest]
    ) -> SearchState:
        stage, (weighted, found) = Stage.of(round_), summaries
        numbers = jnp.arange(len(weighted), dtype=jnp.int32)
        mask, net_cells = numbers < round_.cells, jnp.full_like(numbers, stage.net_cells)
        sums = jax.tree.map(lambda field: jnp.where(stage.first_cell == 0, 0, field), state.sums)
        net, place = divmod(stage.first_cell + numbers, net_cells)
        # Most weights are 0, and around any other origin their sum could round below that.
        sums = sums.add(weighted, net, place, net_cells, mask, around_the_first=False)
        in_use = jnp.arange(MAX_WHOLE_NETS) < stage.nets
        cells, no_spread = in_use * stage.net_cells, jnp.zeros((MAX_WHOLE_NETS, 1))
        shares = in_use.astype(float) / stage.nets.astype(float)
        estimate = combine_nets(sums, shares, cells, no_spread, jnp.array(False))

        weights = jnp.where(mask[:, None, None], weighted, 0).ravel()
        total, root, largest = state.moments
        root, largest = jnp.hypot(root, norm(weights, 0)), jnp.maximum(largest, weights.max())
        return state._replace(
            likeliest=state.likeliest.joined(found, mask),
            sums=sums,
            moments=jnp.stack([total + weights.sum(), root, largest]),
            levels=jax.tree.map(lambda a, new: a.at[stage.number].set(new), state.levels, estimate),
            level=stage.number + stage.is_last,
        )


# The search and the final nets as one method.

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
class RarePlan(OldPlan[SearchState]):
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
    def round_kinds(self) -> tuple[Drawing, ...]:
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

    def init(
        self, outputs: int, of_inputs: Any = None, earlier: list[Any] | None = None
    ) -> SearchState:
        search, (rounds, cells, batches) = Search.start(self.dim, self.searchers), self.division
        gathered = Gathered(
            jnp.zeros((rounds, cells * CELL, self.dim)),
            jnp.zeros((rounds, cells * CELL)),
            jax.tree.map(lambda a: jnp.broadcast_to(a, (rounds, *a.shape)), search.mixture),
            jnp.zeros(rounds * cells * CELL, jnp.int32),
        )
        if earlier is not None:
            search = jax.tree.unflatten(jax.tree.structure(search), earlier)
        return SearchState(
            search,
            gathered,
            Likeliest(jnp.full((), jnp.inf, float), jnp.zeros(self.dim)),
            Sums(jnp.zeros((MAX_WHOLE_NETS, 1)), jnp.zeros((MAX_WHOLE_NETS, 8, 1))),
            jnp.zeros(3),
            Estimate.zeros(len(batches), 1),
            jnp.int32(0),
            jnp.zeros((2, self.dim)) if of_inputs is None else of_inputs,
        )

    def conclude(self, state: SearchState, rounds: Index, varies: Bool[Array, " 1"]) -> Conclusion:
        sizes = self._points_of_batches(state.level)
        weights = shares(sizes**_POOLING_POWER, 0)
        estimate = weighted_sum(state.levels, weights)
        # The sample may lack one more hit as heavy as its heaviest, or of weight 1 if it has none.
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

    def _flags(self, state: SearchState) -> FailureFlags:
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

    def freeze(self, state: SearchState, key: Key, rounds: Index, conclusion: Conclusion) -> Record:
        mixture = state.search.mixture
        factors = shares((mixture.share[:, None] * mixture.centre**2).sum(0), 0)
        density = Density(mixture, state.search.is_flipped, state.search.unaccounted)
        fields = density, DesignPoint(*state.likeliest), factors, None, self._flags(state)
        kind = FailureRecord if self._searches else _Unlearned
        return kind("probability", "probability", key, mixture.strata(), *fields, self.evaluations)


class _Unlearned(FailureRecord):
    def describe_learning(self) -> str:
        return ""
