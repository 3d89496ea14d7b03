"""An importance sample for a rare event, of which the model may see only a part.

A round draws a pool of N points z from a mixture, with weights w(z). A surrogate guesses the chance
c(z) of the event at each. The model is evaluated at a random few, each with a known chance π(z):

    estimate = Σ_pool w c / N + Σ_evaluated w (1[event] - c) / (π N).

That is unbiased whatever the guesses (Horvitz and Thompson). With every π = 1 and c = 0 it is plain
importance sampling.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from .._arguments import Key
from .._learners.boundary import Positions, Quantiles
from .._learners.search import Search
from .._numerics.arrays import ratio_or_zero
from .._numerics.error_bars import Estimate
from .._sampling.mixture import WIDE, Mixture, Scores, log_sum_exp
from .._sampling.sample import Sample
from .design import Nodes
from .sums import NetSums

Moments = Float[np.ndarray, "2 dim"]
"""The means of each score and of its square, times the event's indicator."""

MAX_TRAINING = 384
"""The most training points of the surrogate, whose time grows as the cube of their number."""

# This many of the first points, which are widely spread, always stay among the training points.
_FIRST_TRAINING = 64
# The most training points that the user's runs may take. The rest are for new ones.
_MAX_KNOWN = 256
# A half-space is negligible if its probability is under this fraction of a rough estimate of the
# event's, and under this absolute limit.
_NEGLIGIBLE_FRACTION, _NEGLIGIBLE = 1e-3, 1e-7
_MOST_SPARING_DIM = 20  # In more inputs the search may not find a region that it hit far out.
# A block's weight is this power of its size. It is over 1 as a later, larger one has learned more.
_POOLING_POWER = 1.5


class Selection(NamedTuple):
    """The points of a pool that are evaluated, and what the surrogate made of the whole pool."""

    pool: int
    places: Int[np.ndarray, " samples"]
    """The evaluated points' indices in the pool. `chances` are their π, and `guesses` their c."""
    chances: Float[np.ndarray, " samples"]
    guesses: Float[np.ndarray, " samples"]
    guessed: Estimate
    """The sum Σ_pool w c / N, with its error."""
    expected_error: float
    """The standard error of the correction, if the surrogate's uncertainty is right."""
    moments: Moments


class ImportanceBatch(NamedTuple):
    """The points of one round: a scrambled Sobol sequence mapped to a mixture, or a part of it."""

    search: Search
    hyperparameters: Positions
    """The surrogate's hyperparameters, from which the next fit starts."""
    stream: int
    size: int
    counts: bool
    """Whether the round is a block of the estimate. Otherwise it only learns."""
    selection: Selection | None = None

    @property
    def weight(self) -> float:
        """The round's weight in the estimate, before it is normalised."""
        return self.counts * self.size**_POOLING_POWER

    def draw(self, key: Key, index: Int[np.ndarray, " samples"], precision: np.dtype) -> Nodes:
        in_pool = index if self.selection is None else self.selection.places[index]
        scores, _ = self.search.mixture.draw(key, self.stream, in_pool)
        return Nodes(scores.astype(precision).astype(float), 0 * index, index)

    def can_spare(self, nodes: Nodes) -> Bool[np.ndarray, " samples"]:
        """Mark the points so far out that the half-space behind them is negligible.

        A NaN there counts as a failure. So if its region does matter, the search goes there, and
        soon meets a NaN that cannot be spared.
        """
        parts, scores = self.search.mixture.take(slice(WIDE, None)), nodes.points
        rough_probability = ndtr(-parts.offset).max(initial=0)
        # Each of the other directions adds about 1 to a point's squared length.
        depth = np.sqrt(np.maximum((scores**2).sum(1) - (scores.shape[1] - 1), 0))
        is_far = ndtr(-depth) < min(_NEGLIGIBLE_FRACTION * rough_probability, _NEGLIGIBLE)
        return is_far & (scores.shape[1] <= _MOST_SPARING_DIM)

    def to_arrays(self) -> dict[str, Any]:
        """Return the arrays to save, which docs/development/format.md describes."""
        arrays = self._asdict() | self.search._asdict() | self.search.mixture._asdict()
        arrays |= {"weight": self.weight, "pool": self.size}
        if self.selection:
            arrays |= self.selection._asdict() | self.selection.guessed._asdict()
        nested = "search", "mixture", "selection", "guessed", "counts"
        return {name: each for name, each in arrays.items() if name not in nested}

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray]) -> "ImportanceBatch":
        """Read a saved batch. Files of an earlier release pad `born` and `seeds` with -1."""
        arrays = {k: a.astype(float) if a.dtype.kind == "f" else a for k, a in arrays.items()}
        born, seeds, size = arrays["born"], arrays["seeds"], int(arrays["size"])
        mixture = Mixture(*(arrays[name] for name in Mixture._fields))
        mixture = mixture.take(np.r_[[True] * WIDE, born >= 0])
        diagnostics = bool(arrays["is_flipped"]), float(arrays["unaccounted"])
        search, selection = Search(mixture, born[born >= 0], seeds[seeds >= 0], *diagnostics), None
        if arrays["pool"] > size:
            arrays["guessed"] = Estimate(*(arrays[name] for name in Estimate._fields))  # type: ignore[assignment]
            selection = Selection(*(arrays[name] for name in Selection._fields))  # type: ignore[arg-type]
        stream, counts = int(arrays["stream"]), bool(arrays["weight"] > 0)
        return ImportanceBatch(search, arrays["hyperparameters"], stream, size, counts, selection)


class Terms(NamedTuple):
    """Sums of a round's terms: each evaluation's part of the estimate, times the round's size."""

    sums: NetSums
    squares: float
    largest: float
    moments: Moments


class Pilot(NamedTuple):
    """The rounds that only learn, each with its density."""

    sample: Sample
    rounds: tuple[tuple[Mixture, int], ...]
    """The mixture and the size of each."""
    tried: Int[np.ndarray, " samples"]
    """The round after which each point was a seed, or 0."""

    @property
    def log_weights(self) -> Float[np.ndarray, " samples"]:
        """The points' log weights, as one sample of the average of the densities that drew them."""
        rows = [each.log_ratio(self.sample.points) + np.log(size) for each, size in self.rounds]
        return -log_sum_exp(np.array(rows))


class ImportanceRule(NamedTuple):
    """All that a run of a probability has measured."""

    key: Key
    precision: np.dtype
    quantiles: Quantiles
    rounded_tails: Float[np.ndarray, "2 dim"]
    batch: ImportanceBatch
    """The latest round."""
    terms: Terms
    pilot: Pilot
    training: Sample
    """The first points of the run, and the latest."""
    design_point: Float[np.ndarray, " dim"] | None = None
    """The failing point with the least distance from the origin of the scores."""
    failures: int = 0
    weight: float = 0.0
    """The total weight of the blocks so far."""
    rounds: int = 0
    spent: int = 0

    @staticmethod
    def empty(
        key: Key,
        precision: np.dtype,
        quantiles: Quantiles,
        tails: np.ndarray,
        batch: ImportanceBatch,
    ) -> "ImportanceRule":
        nothing = Sample.empty(quantiles.shape[1], 1)
        pilot, terms = Pilot(nothing, (), np.zeros(0, int)), _no_terms(quantiles.shape[1])
        return ImportanceRule(key, precision, quantiles, tails, batch, terms, pilot, nothing)

    @property
    def dim(self) -> int:
        return self.quantiles.shape[1]

    def with_known(self, sample: Sample) -> "ImportanceRule":
        """Start from runs that the user brought, which are taken for a sample of the inputs.

        The surrogate trains on only some: the first, and those whose margins are nearest to 0.
        """
        rest = _FIRST_TRAINING + np.argsort(-abs(sample.values[0, _FIRST_TRAINING:]))
        chosen = np.r_[: min(_FIRST_TRAINING, sample.size), rest[_FIRST_TRAINING - _MAX_KNOWN :]]
        drawn = Mixture.on_the_origin(self.dim, np.ones(1), np.ones(1)), sample.size
        pilot = Pilot(sample, (drawn,), np.zeros(sample.size, int))
        return self._replace(training=sample.take(chosen), pilot=pilot)

    def begin(self, batch: ImportanceBatch) -> "ImportanceRule":
        """Start a round."""
        pilot = self.pilot
        if not batch.counts:
            tried = np.append(pilot.tried, np.zeros(batch.size, int))
            tried[batch.search.seeds[batch.search.seeds < len(pilot.tried)]] = self.rounds
            pilot = Pilot(pilot.sample, (*pilot.rounds, (batch.search.mixture, batch.size)), tried)
        return self._replace(
            batch=batch,
            terms=_no_terms(self.dim),
            pilot=pilot,
            weight=self.weight + batch.weight,
            rounds=self.rounds + 1,
            spent=self.spent + batch.size,
        )

    def add(self, nodes: Nodes, values: Float[np.ndarray, "1 samples"]) -> "ImportanceRule":
        """Add margins of the round. A NaN becomes minus the size of the nearest point's margin."""
        if (is_missing := np.isnan(values[0])).any():
            known = self.training.join(Sample.even(nodes.points, values).take(~is_missing))
            nearest = cdist(nodes.points[is_missing], known.points).argmin(1)
            values = values.copy()
            values[0, is_missing] = -abs(known.values[0, nearest])
        scores, net, index = nodes
        batch, new = self.batch, Sample.even(scores, values)
        corrections = 1.0 * batch.search.is_hit(values[0])
        if (selection := batch.selection) is not None:
            chances, guesses = selection.chances[index], selection.guesses[index]
            corrections = (corrections - guesses) * ratio_or_zero(1.0 * (chances > 0), chances)
            corrections *= batch.size / selection.pool
        new_terms = batch.search.mixture.weights(scores) * corrections
        terms = Terms(
            self.terms.sums.add(net, index, new_terms[None], np.array([batch.size])),
            self.terms.squares + new_terms @ new_terms,
            max(self.terms.largest, abs(new_terms).max()),
            self.terms.moments + moments_of(scores, new_terms / batch.size),
        )

        failing = [*scores[values[0] <= 0]]
        likeliest = failing + [self.design_point] * (self.design_point is not None)
        design_point = likeliest[np.linalg.norm(likeliest, axis=1).argmin()] if likeliest else None
        training = self.training.join(new)
        if training.size > MAX_TRAINING:
            training = training.take(np.r_[:_FIRST_TRAINING, _FIRST_TRAINING - MAX_TRAINING : 0])
        pilot = self.pilot
        if not batch.counts:
            pilot = pilot._replace(sample=pilot.sample.join(new))
        return self._replace(
            terms=terms,
            pilot=pilot,
            training=training,
            design_point=design_point,
            failures=self.failures + len(failing),
        )


def moments_of(scores: Scores, weights: Float[np.ndarray, " samples"]) -> Moments:
    return np.stack([weights @ scores, weights @ scores**2])


def _no_terms(dim: int) -> Terms:
    return Terms(NetSums.empty(1, 1), 0.0, 0.0, np.zeros((2, dim)))
