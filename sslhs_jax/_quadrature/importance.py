"""An importance sample for a rare event, of which the model may see only a part.

A round draws a pool of N points z from a mixture, with weights w(z). A surrogate guesses the chance
c(z) of the event at each. The model is evaluated at a random few, each with a known chance π(z):

    estimate = Σ_pool w c / N + Σ_evaluated w (1[event] - c) / (π N).

That is unbiased whatever the guesses (Horvitz and Thompson). With every π = 1 and c = 0 it is plain
importance sampling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from .._arguments import Key
from .._learners.boundary import first_hyperparameters
from .._learners.mixture import Mixture, Scores
from .._learners.search import Search
from .._numerics.error_bars import Estimate
from .._numerics.products import matmul
from .._numerics.scaling import norm, ratio_or_zero
from .._sampling.nets import net_points
from .._sampling.sample import Sample
from .._sampling.streams import substream_key
from .design import Nodes
from .sums import NetSums

Moments = Float[Array, "2 dim"]
"""The means of each score and of its square, times the event's indicator."""

_SUBSTREAM = 2**31 - 4  # No other method draws from it.
_POOLING_POWER = 1.5  # A later block is larger, and has learned more.
_FIRST_SHARE = 6  # Of the training points, one part in so many stay the first, which are wide.


class Proposal(NamedTuple):
    """The design of a round: one scrambled Sobol sequence, mapped to a mixture."""

    search: Search
    hyperparameters: Float[Array, "processes hyperparameters"]
    """The surrogate's, from which the next fit starts."""
    stream: Int[Array, ""]

    def draw(
        self, key: Key, place: Int[Array, " samples"]
    ) -> tuple[Scores, Int[Array, " samples"]]:
        """Return the points, and the component that each is from."""
        mixture, key = self.search.mixture, substream_key(key, _SUBSTREAM)
        net = net_points(key, self.stream, mixture.axes[None], jnp.zeros_like(place), place)
        return mixture.from_cube(net)

    def weights(self, scores: Scores) -> Float[Array, " samples"]:
        return jnp.exp(-self.search.mixture.log_ratio(scores))


class Selection(NamedTuple):
    """The points of a round that are evaluated, and what the surrogate made of the whole pool."""

    size: Int[Array, ""]
    weight: Float[Array, ""]
    """In proportion to its share of the estimate. It is 0 for a round that only learns."""
    pool: Int[Array, ""]
    """If it is the same as `size`, all points are evaluated, and the fields below are 0."""
    places: Int[Array, " capacity"]
    chances: Float[Array, " capacity"]
    guesses: Float[Array, " capacity"]
    guessed: Estimate
    expected_error: Float[Array, ""]
    """That of the correction, if the surrogate's doubts are right."""
    moments: Moments

    @staticmethod
    def of_all(
        size: Int[Array, ""], counts: Bool[Array, ""], capacity: int, dim: int
    ) -> "Selection":
        weight = jnp.where(counts, size.astype(float) ** _POOLING_POWER, 0)
        places, zeros = jnp.zeros(capacity, jnp.int32), jnp.zeros(capacity)
        unguessed = Estimate.zeros(1), jnp.zeros(()), jnp.zeros((2, dim))
        return Selection(size, weight, size, places, zeros, zeros, *unguessed)

    @property
    def counts(self) -> Bool[Array, ""]:
        return self.weight > 0

    @property
    def is_thinned(self) -> Bool[Array, ""]:
        return self.pool > self.size

    def draw(self, design: Proposal, key: Key, index: Int[Array, " samples"]) -> Nodes:
        place = jnp.where(self.is_thinned, self.places.at[index].get(mode="clip"), index)
        return Nodes(design.draw(key, place)[0], jnp.zeros_like(index), index)


class DesignPoint(NamedTuple):
    """The failing point with the least distance from the origin of the scores."""

    distance: Float[Array, ""]
    """Infinite if none has been seen."""
    scores: Float[Array, " dim"]


class Pilot(NamedTuple):
    """The rounds of a search that follows the model itself, each with its density."""

    sample: Sample
    mixtures: Mixture
    sizes: Int[Array, " rounds"]
    tried: Int[Array, " samples"]
    """The round after which each point was a seed, or 0."""

    @property
    def log_weights(self) -> Float[Array, " samples"]:
        """Of all points, as one sample of the average of the densities that drew them."""
        log_ratios = lax.map(lambda mixture: mixture.log_ratio(self.sample.points), self.mixtures)
        return -logsumexp(log_ratios + jnp.log(self.sizes.astype(float))[:, None], axis=0)


class ImportanceRule(NamedTuple):
    design: Proposal
    batch: Selection
    sums: NetSums
    """Of the round's terms: each evaluation's part of the estimate, times the round's size."""
    magnitudes: Float[Array, " 2"]
    """The root of the sum of the terms' squares, and the largest term."""
    failures: Int[Array, ""]
    """The run's failing points."""
    moments: Moments
    design_point: DesignPoint
    training: Sample
    """The first points of the run, and the latest."""
    pilot: Pilot
    weight: Float[Array, ""]
    """That of all the blocks so far."""
    rounds: Int[Array, ""]
    spent: Int[Array, ""]

    @staticmethod
    def empty(
        search: Search, selected: int, training: int, pilot: int, pilot_rounds: int
    ) -> "ImportanceRule":
        dim, none = search.mixture.direction.shape[1], jnp.int32(0)
        mixtures = jax.tree.map(lambda a: jnp.repeat(a[None], pilot_rounds, 0), search.mixture)
        sizes, tried = jnp.zeros(pilot_rounds, jnp.int32), jnp.zeros(pilot, jnp.int32)
        return ImportanceRule(
            Proposal(search, first_hyperparameters(dim), none),
            Selection.of_all(none, jnp.array(False), selected, dim),
            NetSums.empty(1, 1),
            jnp.zeros(2),
            none,
            jnp.zeros((2, dim)),
            DesignPoint(jnp.full((), jnp.inf, float), jnp.zeros(dim)),
            Sample.empty(training, dim, 1),
            Pilot(Sample.empty(pilot, dim, 1), mixtures, sizes, tried),
            jnp.zeros(()),
            none,
            none,
        )

    def begin(self, design: Proposal, batch: Selection) -> "ImportanceRule":
        """Start a round."""
        pilot, seeds = self.pilot, design.search.seeds
        if len(pilot.sizes):
            mixtures, sizes = jax.tree.map(
                lambda all_, one: all_.at[self.rounds].set(one, mode="drop"),
                (pilot.mixtures, pilot.sizes),
                (design.search.mixture, batch.size),
            )
            seeds = jnp.where(seeds < 0, len(pilot.tried), seeds)
            tried = pilot.tried.at[seeds].set(self.rounds, mode="drop")
            pilot = Pilot(pilot.sample, mixtures, sizes, tried)
        return self._replace(
            design=design,
            batch=batch,
            sums=NetSums.empty(1, 1),
            magnitudes=jnp.zeros(2),
            moments=batch.moments,
            pilot=pilot,
            weight=self.weight + batch.weight,
            rounds=self.rounds + 1,
            spent=self.spent + batch.size,
        )

    def add(
        self, nodes: Nodes, values: Float[Array, "1 samples"], mask: Bool[Array, " samples"]
    ) -> "ImportanceRule":
        """Take in margins of the round."""
        batch, scores, fails = self.batch, nodes.points, mask & (values[0] <= 0)
        size, pool = batch.size.astype(float), batch.pool.astype(float)
        chances, guesses = (
            a.at[nodes.place].get(mode="clip") for a in (batch.chances, batch.guesses)
        )
        chances = jnp.where(batch.is_thinned, chances, 1) * pool / size
        is_hit = mask & self.design.search.is_hit(values[0])
        terms = self.design.weights(scores) * ratio_or_zero(is_hit.astype(float) - guesses, chances)
        terms = jnp.where(mask & (chances > 0), terms, 0)

        root, largest = self.magnitudes
        root, largest = jnp.hypot(root, norm(terms, 0)), jnp.maximum(largest, jnp.abs(terms).max())
        distances = jnp.where(fails, jnp.sqrt((scores**2).sum(1)), jnp.inf)
        nearest = DesignPoint(distances.min(), scores[distances.argmin()])
        is_nearer = nearest.distance < self.design_point.distance

        new, number = (
            Sample(scores, values, jnp.ones(len(mask))),
            self.spent - batch.size + nodes.place,
        )
        searched = self.pilot.sample.put(jnp.where(mask, number, len(self.pilot.tried)), new)
        return self._replace(
            sums=self.sums.add(nodes, terms[None], mask, batch.size[None]),
            magnitudes=jnp.stack([root, largest]),
            failures=self.failures + fails.sum(dtype=jnp.int32),
            moments=self.moments + moments_of(scores, terms / size),
            design_point=jax.tree.map(
                lambda new, old: jnp.where(is_nearer, new, old), nearest, self.design_point
            ),
            training=self.training.put(self._training_slots(number, mask), new),
            pilot=self.pilot._replace(sample=searched),
        )

    def _training_slots(
        self, number: Int[Array, " samples"], mask: Bool[Array, " samples"]
    ) -> Int[Array, " samples"]:
        capacity = len(self.training.weights)
        first = capacity // _FIRST_SHARE
        slots = jnp.where(number < first, number, first + (number - first) % (capacity - first))
        stays = (number < first) | (number >= self.spent - (capacity - first))
        return jnp.where(mask & stays, slots, capacity)


def moments_of(scores: Scores, weights: Float[Array, " samples"]) -> Moments:
    return jnp.stack([matmul(weights, scores), matmul(weights, scores**2)])
