"""A run of `sj.probability` in format 2: a search, and then batches of nets in its density."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import ndtr, ndtri

from .._arguments import Key
from .._engine.plan import Conclusion
from .._inputs.mapping import tabulate
from .._inputs.precision import STALL_SCORES, rounded_tails
from .._methods.adaptive.budget import MAX_PACKETS_A_ROUND, MAX_WHOLE_NETS, PACKET, equal_nets
from .._methods.adaptive.sums import Sums, combine_nets
from .._numerics.arrays import norm, normalised, padded, ratio_or_zero
from .._numerics.error_bars import Estimate, weighted_sum, with_rounding_error
from .._quadrature.failure import Density, DesignPoint, FailureFlags, FailureRecord
from .._quadrature.record import Index
from .._sampling.mixture import Mixture, Scores
from .._sampling.nets import scrambled_net
from .._workarounds.host import narrowed, stack_trees
from .probability_search import Search, next_search
from .replay import OldPlan, Replay, padded_range, unpacked

_MIN_BUDGET, _LEAST_BATCH, _MOST_SEARCHED = 256, 768, 12_288
_USUAL_BUDGET = 8_192  # A run that may stop searches no more than one of this budget.
_POOLING_POWER = 1.25  # Batches are weighted by their evaluations to this power.
# A result is flagged if its hits have a smaller effective size, or if a larger fraction of the
# probability may lie in regions that the search did not find.
_LEAST_EFFECTIVE_SIZE, _MOST_UNACCOUNTED = 25, 0.04


class Batch(NamedTuple):
    """A set of equal final nets. A run has several only if it may stop, or is extended."""

    nets: int
    net_packets: int

    @property
    def packets(self) -> int:
        return self.nets * self.net_packets


class ProbabilityRound(NamedTuple):
    number: int
    """The index of the round in the search, or of the batch."""
    packets: range
    batch: Batch | None = None
    """None in the search."""

    @property
    def evaluations(self) -> int:
        return PACKET * len(self.packets)

    @property
    def concludes(self) -> bool:
        return self.batch is not None and self.packets.stop == self.batch.packets


@dataclasses.dataclass(frozen=True)
class ProbabilityPlan(OldPlan):
    rounds: tuple[ProbabilityRound, ...]
    searches: int
    """The number of rounds of the search."""
    components: int
    batches: tuple[Batch, ...]

    @property
    def is_probability(self) -> bool:
        return True


def plan_probability(
    dim: int, budgets: tuple[int, ...], *, may_stop: bool, max_rounds: int | None, reuses: bool
) -> ProbabilityPlan:
    """Give the search a half of a small budget, and 3/8 of a large one, up to a limit."""
    for before, budget in itertools.pairwise((0, *budgets)):
        if budget - before < _MIN_BUDGET:
            raise ValueError(
                f"A probability needs at least {_MIN_BUDGET} evaluations. "
                f"Raise `budget` to {before + _MIN_BUDGET:,}."
            )
    may_stop = may_stop and max_rounds is None
    size = min(budgets[0], _USUAL_BUDGET) if may_stop else budgets[0]
    searched = min(size // 2 if size < 4_096 else 3 * size // 8, _MOST_SEARCHED)
    searches = 4 if searched < 256 else 5 if searched < 1_024 else 6 if searched < 6_000 else 8
    if reuses:
        searches = 0
    elif max_rounds is not None:
        searches = min(searches, max_rounds - 1)
    batches = _batches(budgets[0] - (searched if searches else 0), may_stop)
    if not may_stop:  # The search gets what the nets leave.
        searched = min(budgets[0] - PACKET * batches[0].packets, _MOST_SEARCHED)
    for before, budget in itertools.pairwise(budgets):
        batches += _batches(budget - before, may_stop)

    packets, rounds = max(1, searched // PACKET // max(searches, 1)), []
    for number in range(searches):
        rounds += [ProbabilityRound(number, range(packets)), ProbabilityRound(number, range(0))]
    for number, batch in enumerate(batches):
        most = MAX_PACKETS_A_ROUND if max_rounds is None else batch.packets
        for first in range(0, batch.packets, most):
            rounds.append(
                ProbabilityRound(number, range(batch.packets)[first : first + most], batch)
            )
    searched = searches * packets * PACKET
    components = 8 if searched < 1_024 else 16 if searched < 6_000 else 32
    return ProbabilityPlan(dim, tuple(rounds), False, searches, components, tuple(batches))


def _batches(size: int, may_stop: bool) -> list[Batch]:
    sizes = [size]
    while may_stop and sizes[0] >= 2 * _LEAST_BATCH:
        sizes[:1] = [sizes[0] // 2, sizes[0] - sizes[0] // 2]
    return [Batch(*equal_nets(size // PACKET)) for size in sizes]


class ProbabilityReplay(Replay[ProbabilityPlan]):
    def _start(self, outputs: int) -> None:
        plan, precision = self._plan, self._precision
        search = narrowed(Search.start(plan.dim, plan.components), precision)
        if self._earlier is not None:
            search = jax.tree.unflatten(jax.tree.structure(search), self._earlier)
        self._search: Search = search
        self._design_point = DesignPoint(np.array(np.inf), np.zeros(plan.dim))
        self._rounded_tails = np.asarray(rounded_tails(tabulate(self._view, STALL_SCORES)))

        # The search's rounds, with padding for those to come. See `next_search`.
        shape = plan.searches, plan.rounds[0].evaluations
        self._scores = np.zeros((*shape, plan.dim), precision)
        self._values = np.zeros(shape, precision)
        self._drawn_from = [search.mixture] * plan.searches
        self._tried = np.zeros(math.prod(shape), np.int32)

        # For each batch so far: the importance weight of each hit, and 0 at the other points.
        self._weighted: list[Float[np.ndarray, " points"]] = []
        self._estimates: list[Estimate] = []

    def _draw(self) -> Scores:
        number, packets, batch = self._round
        numbers = packets.start + padded_range(len(packets))
        if batch is None:
            streams, positions, most = np.full_like(numbers, -1 - number), numbers, len(packets)
        else:
            nets, positions = divmod(numbers, batch.net_packets)
            streams, most = MAX_WHOLE_NETS * number + nets, batch.net_packets
        drawn = _from_mixture(most, self._search.mixture, self._key, streams, positions)
        scores, weights = (np.asarray(each)[: len(packets)] for each in drawn)
        self._weights = weights.ravel()
        return scores.reshape(-1, self._plan.dim)

    def _absorb(self, values: Float[np.ndarray, "count 1"]) -> None:
        (number, packets, batch), scores, fails = self._round, self._points, values[:, 0] <= 0
        distances = np.where(fails, np.linalg.norm(scores, axis=1), np.inf)
        if distances.min() < self._design_point.distance:
            self._design_point = DesignPoint(distances.min(), scores[distances.argmin()])
        if batch is None:
            self._scores[number], self._values[number] = scores, values[:, 0]
            self._drawn_from[number] = self._search.mixture
            return
        weighted = np.where(fails != self._search.is_flipped, self._weights, 0).astype(float)
        if packets.start:
            weighted = np.concatenate([self._weighted.pop(), weighted])
        self._weighted.append(weighted)
        if self._round.concludes:
            self._estimates.append(self._estimate_of_nets(weighted.reshape(batch.nets, -1)))

    def _estimate_of_nets(self, weighted: Float[np.ndarray, "nets points"]) -> Estimate:
        nets, size = weighted.shape
        # Most weights are 0, and around any other origin than 0 their sum could round below that.
        zeros, eighths = np.zeros((MAX_WHOLE_NETS, 1)), weighted.reshape(nets, 8, -1, 1).mean(2)
        sums = Sums(zeros, padded(eighths / 2, MAX_WHOLE_NETS))  # type: ignore[arg-type]
        in_use = np.arange(MAX_WHOLE_NETS) < nets
        arguments = sums, in_use / nets, in_use * (size // PACKET), zeros, False
        return jax.device_get(_combine_nets(*narrowed(arguments, self._precision)))

    def _take_lesson(self) -> None:
        number = self._round.number

        def learn() -> Float[np.ndarray, " numbers"]:
            gathered = self._scores, self._values, stack_trees(self._drawn_from), self._tried
            search = next_search(self._search, *gathered, np.int32(number + 1))
            return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(search)], dtype=float)

        self._search = unpacked(self._lessons.learned(self._number, learn), self._search)
        self._tried[self._search.seeds[self._search.seeds >= 0]] = number + 1

    def _conclude(self) -> Conclusion:
        search, batches, done = self._search, len(self._plan.batches), len(self._estimates)
        blank = Estimate(*np.zeros((3, 1), self._precision))
        levels = stack_trees(self._estimates + [blank] * (batches - done))
        sizes = padded(np.array([len(each) for each in self._weighted[:done]], float), batches)
        weights = normalised(sizes**_POOLING_POWER, 0)
        estimate = weighted_sum(levels, weights)
        # The sample may lack one more hit as heavy as its heaviest, or of weight 1 if it has none.
        heaviest = max((each.max() for each in self._weighted), default=0) or 1
        stderr = np.hypot(estimate.stderr, heaviest / max(sizes.sum(), 1))
        misplaced = estimate.mean * search.mixture.fraction_misplaced(self._rounded_tails)
        estimate = narrowed(estimate.no_surer_than(np.maximum(stderr, misplaced)), self._precision)
        if search.is_flipped:
            estimate, levels = (each._replace(mean=1 - each.mean) for each in (estimate, levels))
        estimate = with_rounding_error(estimate, np.ones(1, bool))
        return Conclusion(estimate, levels, weights, np.array(False))  # type: ignore[arg-type]

    def _record(self) -> FailureRecord:
        search, mixture = self._search, self._search.mixture
        factors = normalised((mixture.share[:, None] * mixture.centre**2).sum(0), 0)
        density = Density(mixture, search.is_flipped, search.unaccounted)
        fields = density, self._design_point, factors, None, self._flags(), self._plan.evaluations
        kind = FailureRecord if self._plan.searches else _Unlearned
        return kind("probability", "probability", self._key, mixture.strata(), *fields)

    def _flags(self) -> FailureFlags:
        search, mixture = self._search, self._search.mixture
        weighted = np.concatenate(self._weighted or [np.zeros(1)])
        is_uneven = ratio_or_zero(weighted.sum(), norm(weighted, 0)) ** 2 < _LEAST_EFFECTIVE_SIZE
        # These are the hits that the defensive normal alone would make in a flat region with a
        # tenth of the probability. If there are enough, no search is needed to find such a region.
        distance = -ndtri(weighted.mean() / 10)
        hits = len(weighted) * mixture.share[1] * ndtr(-distance / mixture.along[1])
        may_lack = (search.unaccounted > _MOST_UNACCOUNTED) & ~(hits > 3)
        no_failure = self._design_point.distance == np.inf
        return FailureFlags(no_failure, search.is_flipped & ~weighted.any(), is_uneven | may_lack)


class _Unlearned(FailureRecord):
    def describe_learning(self) -> str:
        return ""


_combine_nets = jax.jit(combine_nets)


@functools.partial(jax.jit, static_argnums=0)
def _from_mixture(
    most: int,
    mixture: Mixture,
    key: Key,
    streams: Int[Any, " packets"],
    positions: Int[Any, " packets"],
) -> tuple[Float[Array, "packets samples dim"], Float[Array, "packets samples"]]:
    """Draw packets of nets that have at most `most` of them. Return their scores and weights."""

    def draw(stream: Index, position: Index) -> tuple[Scores, Array]:
        scores, _ = mixture.from_cube(
            scrambled_net(key, stream, mixture.axes, PACKET, position, most)
        )
        return scores, mixture.weights(scores)

    return jax.vmap(draw)(streams, positions)
