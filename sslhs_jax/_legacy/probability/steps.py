"""The rounds of a probability: search, learn, and sample the frozen density."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from ..._arguments import Key
from ..._engine.plan import Cell, Phase, Turn
from ..._methods.adaptive.budget import CELL, MAX_WHOLE_NETS
from ..._methods.adaptive.sums import Sums, combine_nets
from ..._numerics.error_bars import Estimate
from ..._numerics.scaling import norm
from ..._quadrature.record import Index
from ..._sampling.mixture import Mixture, Scores
from ..._sampling.nets import scrambled_net
from ..replay import LessonStep
from .budget import Stage
from .climbing import Evidence
from .search import Search, next_search


class Likeliest(NamedTuple):
    """The failing point with the least distance from the origin of the scores."""

    distance: Float[Array, "*cells"]
    """Infinite if none has been seen."""
    scores: Float[Array, "*cells dim"]

    @staticmethod
    def among(scores: Scores, fails: Bool[Array, " samples"]) -> "Likeliest":
        distances = jnp.where(fails, jnp.sqrt((scores**2).sum(1)), jnp.inf)
        return Likeliest(distances.min(), scores[distances.argmin()])

    def joined(self, cells: "Likeliest", live: Bool[Array, " cells"]) -> "Likeliest":
        distances = jnp.where(live, cells.distance, jnp.inf)
        is_better, best = distances.min() < self.distance, distances.argmin()
        return jax.tree.map(lambda new, old: jnp.where(is_better, new[best], old), cells, self)


class Gathered(NamedTuple):
    scores: Float[Array, "rounds samples dim"]
    values: Float[Array, "rounds samples"]
    drawn_from: Mixture
    """That of each round."""
    tried: Int[Array, " rounds*samples"]


class State(NamedTuple):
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
class Drawing(Phase[State]):
    parts: int
    net_cells: int
    """The most in one net."""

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
    def propose(self, state: State, key: Key, turn: Turn, index: Index) -> Cell:
        scores, _ = self.draw(state.search.mixture, key, -1 - Stage.of(turn).number, index)
        return Cell(scores, scores, jnp.ones(CELL, bool))

    def summarise(self, cell: Cell, values: Float[Array, "1 samples"]) -> tuple[Scores, Array]:
        return cell.points, values[0]

    def update(self, state: State, turn: Turn, summaries: tuple[Array, Array]) -> State:
        number, (scores, values) = Stage.of(turn).number, summaries
        new = Gathered(scores.reshape(-1, self.dim), values.ravel(), state.search.mixture, None)  # type: ignore[arg-type]
        before = state.gathered._replace(tried=None)  # type: ignore[arg-type]
        gathered = jax.tree.map(lambda all_, one: all_.at[number].set(one), before, new)
        found = jax.vmap(Likeliest.among)(scores, values <= 0)
        return state._replace(
            gathered=gathered._replace(tried=state.gathered.tried),
            likeliest=state.likeliest.joined(found, jnp.ones(len(values), bool)),
        )


@dataclasses.dataclass(frozen=True)
class Learning(LessonStep[State]):
    dim: int
    parts: int
    samples: int
    """Those of all rounds of the search."""
    can_learn = True

    def learn(self, state: State, turn: Turn) -> Search:
        stage, gathered = Stage.of(turn), state.gathered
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

    def update(self, state: State, turn: Turn, learned: Search) -> State:
        seeds = jnp.where(learned.seeds < 0, self.samples, learned.seeds)
        tried = state.gathered.tried.at[seeds].set(Stage.of(turn).number + 1, mode="drop")
        return state._replace(search=learned, gathered=state.gathered._replace(tried=tried))


class Sampling(Drawing):
    """These values no longer move the density, so the estimate is unbiased."""

    def final_cell(
        self, mixture: Mixture, key: Key, batch: Index, net_cells: Index, cell: Index
    ) -> tuple[Scores, Int[Array, " samples"]]:
        net, place = divmod(cell, net_cells)
        return self.draw(mixture, key, MAX_WHOLE_NETS * batch + net, place)

    def propose(self, state: State, key: Key, turn: Turn, index: Index) -> Cell:
        stage, search = Stage.of(turn), state.search
        cell = stage.first_cell + index
        scores, _ = self.final_cell(search.mixture, key, stage.number, stage.net_cells, cell)
        weights = jnp.exp(-search.mixture.log_ratio(scores))
        return Cell(scores, scores, jnp.ones(CELL, bool), (weights, search.is_flipped))

    def summarise(self, cell: Cell, values: Float[Array, "1 samples"]) -> tuple[Array, Likeliest]:
        weights, is_flipped = cell.context
        weighted = jnp.where((values <= 0) != is_flipped, weights[None], 0)
        return weighted, Likeliest.among(cell.points, values[0] <= 0)

    def update(self, state: State, turn: Turn, summaries: tuple[Array, Likeliest]) -> State:
        stage, (weighted, found) = Stage.of(turn), summaries
        numbers = jnp.arange(len(weighted), dtype=jnp.int32)
        live, net_cells = numbers < turn.cells, jnp.full_like(numbers, stage.net_cells)
        sums = jax.tree.map(lambda field: jnp.where(stage.first_cell == 0, 0, field), state.sums)
        net, place = divmod(stage.first_cell + numbers, net_cells)
        # Most weights are 0, and around any other origin their sum could round below that.
        sums = sums.add(weighted, net, place, net_cells, live, around_the_first=False)
        in_use = jnp.arange(MAX_WHOLE_NETS) < stage.nets
        cells, no_spread = in_use * stage.net_cells, jnp.zeros((MAX_WHOLE_NETS, 1))
        shares = in_use.astype(float) / stage.nets.astype(float)
        estimate = combine_nets(sums, shares, cells, no_spread, jnp.array(False))

        weights = jnp.where(live[:, None, None], weighted, 0).ravel()
        total, root, largest = state.moments
        root, largest = jnp.hypot(root, norm(weights, 0)), jnp.maximum(largest, weights.max())
        return state._replace(
            likeliest=state.likeliest.joined(found, live),
            sums=sums,
            moments=jnp.stack([total + weights.sum(), root, largest]),
            levels=jax.tree.map(lambda a, new: a.at[stage.number].set(new), state.levels, estimate),
            level=stage.number + stage.is_last,
        )
