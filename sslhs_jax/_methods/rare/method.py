"""The search and the final nets as one method."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int

from ..._inputs import Inputs
from ..._inputs.tails import rounded_tails
from ..._numerics.error_bars import Estimate, weighted_sum, with_rounding_error
from ..._numerics.scaling import ratio_or_zero, shares
from ..._sampling.strata import Strata
from ..adaptive.budget import CELL, MAX_WHOLE_NETS
from ..adaptive.sums import Sums
from ..adaptive.timetable import MAX_CELLS_A_ROUND
from ..protocol import (
    Briefing,
    Conclusion,
    Index,
    Method,
    Plan,
    Record,
    Round,
    Sample,
    Verdict,
    read_max_rounds,
)
from .budget import Division, Stage, divide
from .mixture import WIDE, Mixture, Scores
from .search import Search, is_well_defended
from .steps import Drawing, Gathered, Learning, Likeliest, Sampling, Searching, State

MAX_DIM = 1_000

_POOLING_POWER = 1.25
_LEAST_CARRIERS = 25
_MOST_UNACCOUNTED = 0.04
_MOST_SEARCHERS = 32


class Probability(Method):
    """The method behind `sj.probability`. Its fields are part of the saved format."""

    max_rounds: int | None = eqx.field(static=True, converter=read_max_rounds, default=None)
    reuses: bool = eqx.field(static=True, default=False)

    def _plan(self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False) -> Plan[Any]:
        if dim > MAX_DIM:
            raise ValueError(
                f"A probability takes up to {MAX_DIM:,} inputs, and there are {dim:,}. Combine "
                "some, or estimate the mean of the indicator with `sj.Adaptive()`."
            )
        is_limited = self.max_rounds is not None
        searches = 0 if self.reuses else self.max_rounds and self.max_rounds - 1
        division = divide(budgets, may_stop and not is_limited, searches)
        searched = division.rounds * division.round_cells * CELL
        searchers = 8 if searched < 1_024 else 16 if searched < 6_000 else _MOST_SEARCHERS
        return RarePlan(dim, division, _MOST_SEARCHERS if self.reuses else searchers, is_limited)


class Kept(NamedTuple):
    search: Search
    likeliest: Likeliest
    level: Index


@dataclasses.dataclass(frozen=True)
class RarePlan(Plan[State]):
    division: Division
    searchers: int
    is_limited: bool
    """Whether a batch must be one round, however large."""
    is_probability = True
    least_dof = 0
    scratch = ("sums",)

    @functools.cached_property
    def phases(self) -> tuple[Drawing, ...]:
        division, parts = self.division, WIDE + self.searchers
        net_cells = max(batch.net_cells for batch in division.batches)
        sampling = Sampling(self.dim, CELL, self._cells_a_round, parts, net_cells)
        cells = division.round_cells
        return (sampling, Searching(self.dim, CELL, cells, parts, cells))[: 1 + self._searches]

    @functools.cached_property
    def pauses(self) -> tuple[Learning, ...]:
        searched = self.division.rounds * self.division.round_cells * CELL
        return (Learning(self.dim, WIDE + self.searchers, searched),) * self._searches

    @property
    def _searches(self) -> bool:
        return self.division.rounds > 0

    @property
    def _cells_a_round(self) -> int:
        cells = max(batch.cells for batch in self.division.batches)
        return cells if self.is_limited else min(cells, MAX_CELLS_A_ROUND)

    def _rounds(self) -> Iterator[Round]:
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

    @property
    def source(self) -> str:
        return "probability"

    def describe(self, evaluations: int) -> str:
        return "probability"

    def examine(self, view: Inputs) -> Float[Array, "2 dim"]:
        return rounded_tails(view, hasty=True)

    def take_over(self, earlier: Plan[Any], record: Record) -> list[Array]:
        """The boundary may have moved, so no part stays narrower along it than the inputs are."""
        search = record.kept.search
        mixture = search.mixture._replace(along=jnp.maximum(search.mixture.along, 0.9))
        pairs = zip(
            *map(jax.tree.leaves, (self._no_search(), search._replace(mixture=mixture))),
            strict=True,
        )
        return [room.at[: len(new)].set(new) if new.ndim else new for room, new in pairs]

    def _no_search(self) -> Search:
        return Search.start(self.dim, self.searchers)

    def init(self, outputs: int, briefing: Briefing = Briefing()) -> State:
        search, (rounds, cells, batches) = self._no_search(), self.division
        gathered = Gathered(
            jnp.zeros((rounds, cells * CELL, self.dim)),
            jnp.zeros((rounds, cells * CELL)),
            jax.tree.map(lambda a: jnp.broadcast_to(a, (rounds, *a.shape)), search.mixture),
            jnp.zeros(rounds * cells * CELL, jnp.int32),
        )
        if briefing.earlier is not None:
            search = jax.tree.unflatten(jax.tree.structure(search), briefing.earlier)
        return State(
            search,
            gathered,
            Likeliest(jnp.full((), jnp.inf, float), jnp.zeros(self.dim)),
            Sums(jnp.zeros((MAX_WHOLE_NETS, 1)), jnp.zeros((MAX_WHOLE_NETS, 8, 1))),
            jnp.zeros(3),
            Estimate.zeros(len(batches), 1),
            jnp.int32(0),
            jnp.zeros((2, self.dim)) if briefing.of_inputs is None else briefing.of_inputs,
        )

    def conclude(self, state: State, rounds: Index, varies: Bool[Array, " 1"]) -> Conclusion:
        sizes = self._points_of_batches(state.level)
        weights = shares(sizes**_POOLING_POWER, 0)
        estimate = weighted_sum(state.levels, weights)
        # One more point like the heaviest may be missing. With none seen, that is a plain point.
        unseen = jnp.where(state.moments[2] > 0, state.moments[2], 1) / jnp.maximum(sizes.sum(), 1)
        stderr = jnp.hypot(estimate.stderr, unseen)
        estimate = estimate.no_surer_than(jnp.maximum(stderr, estimate.mean * _blur(state)))

        def as_failure(each: Estimate) -> Estimate:
            return each._replace(mean=jnp.where(state.search.is_flipped, 1 - each.mean, each.mean))

        estimate = with_rounding_error(as_failure(estimate), jnp.ones(1, bool))
        return Conclusion(estimate, as_failure(state.levels), weights, jnp.array(False))

    def verdict(self, state: State) -> Verdict:
        search, points = state.search, self._points_of_batches(state.level).sum()
        total, root, _ = state.moments
        is_uneven = ratio_or_zero(total, root) ** 2 < _LEAST_CARRIERS
        may_lack = search.unaccounted > _MOST_UNACCOUNTED
        may_lack &= ~is_well_defended(search.mixture, points, total / points)
        no_failure = state.likeliest.distance == jnp.inf
        return Verdict(no_failure, search.is_flipped & (total == 0), is_uneven | may_lack)

    def _points_of_batches(self, done: Index) -> Float[Array, " batches"]:
        sizes = jnp.array([CELL * batch.cells for batch in self.division.batches], float)
        return jnp.where(jnp.arange(len(sizes)) < done, sizes, 0)

    def keep(self, state: State, rounds: Index) -> tuple[Strata, Kept]:
        return state.search.mixture.strata(), Kept(state.search, state.likeliest, state.level)

    def redraw(
        self, record: Record, most: int
    ) -> tuple[Scores, Int[Array, " samples"], Float[Array, " samples"]]:
        """Return up to `most` points of the last batch, their parts, and their shares."""
        batches, sampling = self.division.batches, self.phases[0]
        assert isinstance(sampling, Sampling)
        batch = jnp.maximum(record.kept.level - 1, 0)
        nets, net_cells = jnp.array(batches, jnp.int32)[batch]
        room = min(max(each.cells for each in batches), most // CELL)
        taken = jnp.minimum(net_cells, 1 << (31 - jax.lax.clz(room // nets)))
        net, place = divmod(jnp.arange(room, dtype=jnp.int32), taken)
        draw = functools.partial(
            sampling.final_cell, record.kept.search.mixture, record.key, batch, net_cells
        )
        scores, parts = jax.vmap(draw)(net * net_cells + place)
        weights = shares(jnp.repeat(net < nets, CELL).astype(float), 0)
        return scores.reshape(-1, self.dim), parts.ravel(), weights

    def quadrature(self, record: Record, weights: Float[Array, " levels"]) -> NoReturn:
        raise NotImplementedError  # Its derivative lies on the boundary, not at the points.

    def sample(self, record: Record) -> Sample:
        return Sample(jnp.zeros((1, 0, 1)), jnp.zeros((1, 1), bool), jnp.zeros(1, jnp.int32))

    def sample_points(self, record: Record) -> Float[Array, "cells samples dim"]:
        return jnp.zeros((1, 1, self.dim))

    def describe_learning(self, kept: Kept) -> str:
        places = int(np.median((np.asarray(kept.search.mixture.share)[..., WIDE:] > 0.02).sum(-1)))
        found = np.isfinite(kept.likeliest.distance).any() and self._searches
        return f"Learned: {places} place{'s' * (places != 1)} at which to sample." * bool(found)


def _blur(state: State) -> Float[Array, ""]:
    """Return the share of the probability that the rounding of the inputs may misplace."""
    mixture: Mixture = state.search.mixture
    centre, (lower, upper) = mixture.centre, state.rounded_tails[:, None]
    by_part = (jnp.where(centre > 0, upper, lower) / ndtr(-jnp.abs(centre))).sum(1)
    return (mixture.share * jnp.minimum(by_part, 1)).sum()
