"""Which points of a pool the model sees: those at which the surrogate is in doubt."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr

from .._arguments import Key
from .._learners.kriging import Prediction
from .._learners.search import CLOSE_LOOK
from .._numerics.scaling import ratio_or_zero, shares
from .._sampling.mixture import Scores
from .._sampling.streams import mix, random_words, substream_key, to_unit_interval
from .importance import ImportanceBatch, Selection, moments_of
from .sums import NetSums

ByPoint = Float[np.ndarray, " pool"]

_SUBSTREAM = 2**31 - 5  # No other draw uses it.
_SURE = 2.5  # Standard deviations from 0, beyond which a guess is exactly 0 or 1.
_HEAVIEST = 8.0  # Doubt counts up to this many typical weights, or the origin would take it all.
_CAUTION = 3.0  # A kink or a jump makes errors this many times those that the surrogate expects.
_CAUTIOUS_SHARE = 0.5
_BLIND_SHARES = (0.05, 0.15)
"""Of a round that learns, and of one that counts. They bound the harm of a wrong surrogate."""
_EXPLORING, _AT_LEISURE, _SETTLED = 0.3, 2.0, 0.02
"""A round that learns looks for unlikely failures too, and more so once so little is in doubt."""
_LOOKING = 4.0  # A close look takes about two thirds of a round.
_LARGEST_CHANCE = 1 - 1e-9  # Rounding then cannot bring one point under two teeth of the comb.


def thin(
    batch: ImportanceBatch,
    pool: int,
    key: Key,
    predict: Callable[[Scores], Prediction],
    heaviest_hit: float,
) -> Selection:
    """Choose `batch.size` of so many points, by a surrogate of the margin.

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

    def doubt(caution: float) -> ByPoint:
        wrong = ndtr(-abs(standardised) / caution)
        return wrong * (1 - wrong)

    chance, stated_doubt = ndtr(-standardised), doubt(1)
    typical = np.exp(shares(chance**4 * weights, 0) @ np.log(weights + np.finfo(float).tiny))
    capped = np.minimum(ratio_or_zero(weights, typical), _HEAVIEST)
    needs = (
        shares(capped * np.sqrt(stated_doubt), 0)  # Neyman's allocation, if the surrogate is right.
        + _CAUTIOUS_SHARE * shares(capped * doubt(_CAUTION), 0)
        + _LOOKING * shares(1.0 * (parts == CLOSE_LOOK), 0)
        + _BLIND_SHARES[batch.counts] / pool
    )
    if not batch.counts:
        unsettled = ratio_or_zero(capped @ stated_doubt, capped @ chance)
        exploring = _EXPLORING + _AT_LEISURE / (1 + unsettled / _SETTLED)
        needs += exploring * shares(doubt(2) * chance, 0)
    chosen, chances = systematic_sample(key, batch.stream, needs, standardised, batch.size)

    terms = weights * guesses
    guessed = NetSums.of_one_net(terms[None]).estimate(np.ones(1), True).estimate
    # One more point like the heaviest may be missing.
    guessed = guessed._replace(stderr=np.hypot(guessed.stderr, terms.max() / pool))
    expected_error = typical * np.sqrt(capped**2 @ (stated_doubt / chances)) / pool
    moments = moments_of(scores, terms / pool)
    return Selection(
        pool, chosen, chances[chosen], guesses[chosen], guessed, expected_error, moments
    )


def systematic_sample(
    key: Key, stream: int, needs: ByPoint, ranking: ByPoint, size: int
) -> tuple[Int[np.ndarray, " size"], ByPoint]:
    """Return the chosen places, and each point's exact chance, which follows its need up to 1.

    The points lie side by side, each as long as its chance, under a comb with a random offset.
    They lie in the order of `ranking`, since a net's own order has periods that a comb would match.
    """
    rising = np.sort(needs)
    # If the k neediest are certain, the others share what is left. The right k allows the most.
    left = size - _LARGEST_CHANCE * np.arange(size)
    chances = np.minimum(needs * (left / rising.cumsum()[::-1][:size]).max(), _LARGEST_CHANCE)

    words = random_words(substream_key(key, _SUBSTREAM), stream, np.zeros(1, int))
    teeth = to_unit_interval(*words, np.dtype(float)) + np.arange(size)
    order = np.lexsort((mix(np.arange(len(needs), dtype=np.uint32)), ranking))
    return order[np.searchsorted(chances[order].cumsum()[:-1], teeth, "right")], chances
