"""From an importance sample to a failure probability, its error and its record.

`thin` chooses the points of a pool that the model sees, `conclude_failure` makes the estimate, and
`FailureRecord` is what a result keeps. importance.py gives the estimator.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import ndtr

from .._arguments import Key
from .._learners.kriging import Prediction
from .._learners.search import CLOSE_LOOK, MOST_UNACCOUNTED, is_well_defended
from .._numerics.arrays import AnyArray, namespace, normalised, ratio_or_zero
from .._numerics.error_bars import Estimate, weighted_sum
from .._sampling.mixture import WIDE, Mixture, Scores
from .._sampling.sample import Sample
from .._sampling.streams import mix, random_words, substream_key, to_unit_interval
from .estimate import CheckedEstimate
from .importance import ImportanceBatch, ImportanceRule, Selection, moments_of
from .record import Index, Quadrature, Record, StratifiedSample
from .sums import NetSums

ByPoint = Float[np.ndarray, " pool"]

LEAST_EFFECTIVE_SIZE = 25
"""With a smaller effective sample size, a probability's error bar is not to be trusted."""

_PACKET = 64  # The points that a derivative draws at a time.
_NOTABLE_WEIGHT = 0.02  # A printed result counts the components with more weight in the mixture.
_SUBSTREAM = 2**31 - 5  # No other draw uses it.
_SURE = 2.5  # Beyond this standardised margin, a guess is exactly 0 or 1.
# In the allocation, weights are capped at this many typical ones. Otherwise the points near the
# origin would take every evaluation.
_HEAVIEST = 8.0
_CAUTION = 3.0  # A kink or a jump makes errors this many times those that the surrogate expects.
_CAUTIOUS_WEIGHT = 0.5  # The weight of an allocation for such errors, beside 1 for Neyman's.
_UNIFORM_WEIGHTS = (0.05, 0.15)
"""The weight of a uniform allocation, in a round that learns and in one that counts.

It keeps every chance above 0, which bounds the harm of a wrong surrogate.
"""
_EXPLORING, _AT_LEISURE, _SETTLED = 0.3, 2.0, 0.02
"""A round that learns also looks for unlikely failures, with a weight of 0.3 to 0.3 + 2.

Half of that rise comes once the surrogate's uncertainty is down to 0.02 of the probability.
"""
_LOOKING = 4.0  # The weight of a close look's points, which then take about two thirds of a round.
_LARGEST_CHANCE = 1 - 1e-9  # Under 1, so that rounding cannot select a point twice.


def thin(
    batch: ImportanceBatch,
    pool: int,
    key: Key,
    predict: Callable[[Scores], Prediction],
    heaviest_hit: float,
) -> Selection:
    """Choose `batch.size` of `pool` points, mostly where the surrogate is unsure of the sign.

    `heaviest_hit` is the greatest weight at which the event has been seen, or 0 if it has not.
    """
    scores, parts = batch.search.mixture.draw(key, batch.stream, np.arange(pool))
    (mean, deviation), weights = predict(scores), batch.search.mixture.weights(scores)
    standardised, guesses = batch.search.sign * mean / deviation, np.zeros(pool)
    if heaviest_hit > 0:
        # The surrogate does not know that the event is rare. Where it is unsure, the event is
        # unlikely to reach far likelier places than it has been seen in.
        standardised += np.log(np.maximum(weights / heaviest_hit, 1))
        guesses = np.clip((ndtr(-standardised) - 0.5) / (1 - 2 * ndtr(-_SURE)) + 0.5, 0, 1)

    def sign_variance(caution: float) -> ByPoint:
        """Return the variance of the event's indicator, if errors are `caution` times larger."""
        wrong = ndtr(-abs(standardised) / caution)
        return wrong * (1 - wrong)

    chance, variance = ndtr(-standardised), sign_variance(1)
    typical = np.exp(normalised(chance**4 * weights, 0) @ np.log(weights + np.finfo(float).tiny))
    capped = np.minimum(ratio_or_zero(weights, typical), _HEAVIEST)
    needs = (
        normalised(capped * np.sqrt(variance), 0)  # Neyman's allocation, if the surrogate is right.
        + _CAUTIOUS_WEIGHT * normalised(capped * sign_variance(_CAUTION), 0)
        + _LOOKING * normalised(1.0 * (parts == CLOSE_LOOK), 0)
        + _UNIFORM_WEIGHTS[batch.counts] / pool
    )
    if not batch.counts:
        unsettled = ratio_or_zero(capped @ variance, capped @ chance)
        exploring = _EXPLORING + _AT_LEISURE / (1 + unsettled / _SETTLED)
        needs += exploring * normalised(sign_variance(2) * chance, 0)
    chosen, chances = systematic_sample(key, batch.stream, needs, standardised, batch.size)

    terms = weights * guesses
    guessed = NetSums.of_one_net(terms[None]).estimate(np.ones(1), True).estimate
    # One more point like the heaviest may be missing.
    guessed = guessed._replace(stderr=np.hypot(guessed.stderr, terms.max() / pool))
    expected_error = typical * np.sqrt(capped**2 @ (variance / chances)) / pool
    moments = moments_of(scores, terms / pool)
    return Selection(
        pool, chosen, chances[chosen], guesses[chosen], guessed, expected_error, moments
    )


def systematic_sample(
    key: Key, stream: int, needs: ByPoint, ranking: ByPoint, size: int
) -> tuple[Int[np.ndarray, " size"], ByPoint]:
    """Return the chosen indices, and each point's exact chance, proportional to its need up to 1.

    The points are laid end to end, each as long as its chance. Marks one unit apart, from a random
    offset, choose among them. The points lie in the order of `ranking`, since a net's own order has
    periods that the marks would match.
    """
    rising = np.sort(needs)
    # If the k neediest points are certain, the others share the remaining size - k in proportion to
    # their needs. The right k is the one that gives the largest factor.
    left = size - _LARGEST_CHANCE * np.arange(size)
    chances = np.minimum(needs * (left / rising.cumsum()[::-1][:size]).max(), _LARGEST_CHANCE)

    words = random_words(substream_key(key, _SUBSTREAM), stream, np.zeros(1, int))
    marks = to_unit_interval(*words, np.dtype(float)) + np.arange(size)
    order = np.lexsort((mix(np.arange(len(needs), dtype=np.uint32)), ranking))
    return order[np.searchsorted(chances[order].cumsum()[:-1], marks, "right")], chances


def conclude_failure(rule: ImportanceRule, earlier: Estimate) -> CheckedEstimate:
    """Pool the latest block with the `earlier` ones, by weights that depend on sizes alone."""
    batch, search = rule.batch, rule.batch.search
    block, noise = _of_block(rule)
    rare = block.mean[0]
    if search.is_flipped:
        block = block._replace(mean=1 - block.mean)
    fraction = batch.weight / rule.weight if rule.weight else 1.0
    both = Estimate(*np.stack([earlier, block], 1))
    estimate = weighted_sum(both, np.array([1 - fraction, fraction]))
    estimate = estimate.no_surer_than(rare * search.mixture.fraction_misplaced(rule.rounded_tails))

    is_defended = batch.selection is None and is_well_defended(search.mixture, batch.size, rare)
    may_lack = search.unaccounted > MOST_UNACCOUNTED and not is_defended
    is_uneven = not rare > LEAST_EFFECTIVE_SIZE**0.5 * noise
    is_outside = (estimate.mean < 0) | (estimate.mean > 1)
    return CheckedEstimate(estimate, is_outside | may_lack | is_uneven)


def importance_factors(rule: ImportanceRule) -> Float[np.ndarray, " dim"]:
    """Return each input's importance factor. The factors sum to 1.

    An input's factor is proportional to its score's squared mean given the event, plus any rise in
    its variance. For a plane these are the squares of the unit normal, as in FORM.
    """
    undefined, selection = np.full(rule.dim, np.nan), rule.batch.selection
    if not rule.spent:
        return undefined
    block, noise = _of_block(rule)
    mean, square = (rule.terms.moments + (selection.moments if selection else 0)) / block.mean
    noise = np.minimum(noise / block.mean, LEAST_EFFECTIVE_SIZE**-0.5)
    # What the sample's own noise would give an input of no importance is taken off.
    shift, growth = mean**2 - noise**2, square - mean**2 - 1 - 3 * noise
    factors = normalised(np.maximum(shift, 0) + np.maximum(growth, 0), 0)
    return factors if block.mean[0] > 0 and factors.sum() > 0 else undefined


def _of_block(rule: ImportanceRule) -> tuple[Estimate, float]:
    """Estimate the rare event's probability from the latest block alone.

    The second result is the standard error that independent points would give.
    """
    size, selection = rule.batch.size, rule.batch.selection
    seen = rule.terms.sums.estimate(np.ones(1), True).estimate
    noise, largest = rule.terms.squares**0.5 / size, rule.terms.largest / size
    if not (noise or (selection and selection.guessed.mean.any())):
        return seen._replace(stderr=np.array([1 / size])), noise
    if selection is None:  # One more point like the heaviest may be missing.
        return seen._replace(stderr=np.hypot(seen.stderr, largest)), noise

    # A correction may see no misjudged point, so its error is at least what the surrogate expects.
    noise = max(noise, float(selection.expected_error))
    by_outliers = ratio_or_zero(np.array([largest]), np.array([noise])) ** 2 / 4
    correction = Estimate(seen.mean, np.array([noise]), by_outliers)
    halves = weighted_sum(Estimate(*np.stack([selection.guessed, correction], 1)), np.full(2, 0.5))
    mean = selection.guessed.mean + seen.mean
    return Estimate(mean, 2 * halves.stderr, halves.inverse_dof), noise


class FailureFlags(NamedTuple):
    """The diagnostics of a probability."""

    no_failure: Bool[AnyArray, ""]
    only_failures: Bool[AnyArray, ""]
    incomplete: Bool[AnyArray, ""]


class DesignPoint(NamedTuple):
    """The failing point with the least distance from the origin of the scores."""

    distance: Float[AnyArray, ""]
    """Infinite if none has been seen."""
    scores: Float[AnyArray, " dim"]


class Density(NamedTuple):
    """What a later run takes over. In this order, its leaves are part of the saved format."""

    mixture: Mixture
    is_flipped: Bool[AnyArray, ""]
    unaccounted: Float[AnyArray, ""]


class FailureRecord(Record):
    """What the result of a probability keeps of its run. Its points are normal scores."""

    density: Density
    design_point: DesignPoint
    importance_factors: Float[AnyArray, " dim"]
    training: Sample | None
    """The surrogate's training points, for plots. A study of format 2 has none."""
    flags: FailureFlags
    evaluations: int = eqx.field(static=True)
    reads_in_numpy = True

    def quadrature(self) -> Quadrature:
        """Return a fresh importance sample of the last mixture, as large as the run."""
        mixture, packets = self.density.mixture, -(-self.evaluations // _PACKET)

        def packet(number: Index) -> tuple[Scores, Float[Array, " samples"]]:
            index = _PACKET * number + jnp.arange(_PACKET, dtype=jnp.int32)
            scores, _ = mixture.draw(self.key, self.evaluations, index)
            return scores, mixture.weights(scores) / (_PACKET * packets)

        return Quadrature(jnp.int32(packets), packets, packet)

    def sample(self) -> StratifiedSample:
        xp = namespace(self.key)
        none = xp.zeros((1, 0, 1)), xp.zeros((1, 1), bool)
        return StratifiedSample(*none, xp.zeros(1, np.int32), xp.ones(1))

    def sample_points(self) -> Float[AnyArray, "packets samples dim"]:
        return namespace(self.key).zeros((1, 1, len(self.importance_factors)))

    def prior(self) -> Density:
        """Return the density for a later run, in which the boundary may have moved.

        So each component gets a standard deviation of at least 0.9 along its direction.
        """
        mixture = self.density.mixture
        along = namespace(mixture.along).maximum(mixture.along, 0.9)
        return self.density._replace(mixture=mixture._replace(along=along))

    def describe_learning(self) -> str:
        weights = np.asarray(self.density.mixture.share)[..., WIDE:]
        places = int(np.median((weights > _NOTABLE_WEIGHT).sum(-1)))
        found = places > 0 and bool(np.isfinite(self.design_point.distance).any())
        return f"Learned: {places} place{'s' * (places != 1)} at which to sample." * found
