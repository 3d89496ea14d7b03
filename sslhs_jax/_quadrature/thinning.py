"""Which points of a pool the model sees: those at which the surrogate is in doubt."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from .._arguments import Key
from .._learners.mixture import Scores
from .._learners.planes import Prediction
from .._learners.search import CLOSE_LOOK
from .._numerics.scaling import norm, ratio_or_zero, shares
from .._sampling.streams import mix, random_words, substream_key
from .design import Nodes
from .importance import Moments, Proposal, Selection, moments_of
from .sums import NetSums

CHUNK = 1_024
"""The points of a pool that are predicted at a time. A pool is a multiple of this."""

ByPoint = Float[Array, " pool"]
Predictor = Callable[[Scores], Prediction]
"""Gives a margin that is 0 or less in the rare event."""

_SUBSTREAM = 2**31 - 5  # No other method draws from it.
_SURE = 2.5  # Standard deviations from 0, beyond which a guess is exactly 0 or 1.
_HEAVIEST = 8.0  # Doubt counts up to this many typical weights, or the origin would take it all.
_CAUTION = 3.0  # A kink or a jump makes errors this many times those that the surrogate expects.
_CAUTIOUS_SHARE = 0.5
_BLIND_SHARES = (0.05, 0.15)
"""Of a round that learns, and of one that counts. They bound the harm of a wrong surrogate."""
_EXPLORING, _AT_LEISURE, _SETTLED = 0.3, 2.0, 0.02
"""A round that learns looks for unlikely failures too, and more so once so little is in doubt."""
_LOOKING = 4.0  # A close look takes about two thirds of a round.
_HALVINGS = 24


class _Pool(NamedTuple):
    weights: ByPoint
    """0 on padding."""
    clearances: ByPoint
    """The surrogate's margin, in its standard deviations."""
    guesses: ByPoint
    is_close_look: ByPoint
    moments: Moments


def thin(
    design: Proposal,
    key: Key,
    predict: Predictor,
    heaviest_hit: Float[Array, ""],
    blank: Selection,
    capacity: int,
) -> Selection:
    """Choose `blank.size` of `blank.pool` points, which are at most `capacity`.

    `heaviest_hit` is the greatest weight at which the event has been seen, or 0 if it has not.
    """
    pool = _predicted(design, key, predict, heaviest_hit, blank.pool, capacity)
    places, count = jnp.arange(capacity, dtype=jnp.int32), blank.pool.astype(float)
    in_pool, chance = places < blank.pool, ndtr(-pool.clearances)

    def doubt(caution: float) -> ByPoint:
        wrong = ndtr(-jnp.abs(pool.clearances) / caution)
        return jnp.where(in_pool, wrong * (1 - wrong), 0)

    log_weights = jnp.log(pool.weights + jnp.finfo(chance.dtype).tiny)
    typical = jnp.exp((shares(chance**4 * pool.weights, 0) * log_weights).sum())
    capped = jnp.minimum(ratio_or_zero(pool.weights, typical), _HEAVIEST)
    unsettled = ratio_or_zero((capped * doubt(1)).sum(), (capped * chance).sum())
    exploring = jnp.where(blank.counts, 0, _EXPLORING + _AT_LEISURE / (1 + unsettled / _SETTLED))
    needs = (
        shares(capped * jnp.sqrt(doubt(1)), 0)  # Neyman's allocation, if the surrogate is right.
        + _CAUTIOUS_SHARE * shares(capped * doubt(_CAUTION), 0)
        + exploring * shares(doubt(2) * chance, 0)
        + _LOOKING * shares(pool.is_close_look, 0)
        + jnp.where(in_pool, jnp.array(_BLIND_SHARES)[blank.counts.astype(int)] / count, 0)
    )
    chosen, chances = systematic_sample(key, design.stream, needs, pool.clearances, blank)

    nodes = Nodes(None, jnp.zeros_like(places), jnp.minimum(places, blank.pool - 1))  # type: ignore[arg-type]
    terms = (pool.weights * pool.guesses)[None]
    sums = NetSums.empty(1, 1).add(nodes, terms, in_pool, blank.pool[None])
    guessed = sums.estimate(jnp.ones(1), jnp.array(True)).estimate
    # One more point like the heaviest may be missing.
    guessed = guessed._replace(stderr=jnp.hypot(guessed.stderr, terms.max() / count))
    errors = capped * jnp.sqrt(ratio_or_zero(doubt(1), chances))
    return blank._replace(
        places=chosen,
        chances=chances.at[chosen].get(mode="fill", fill_value=0),
        guesses=pool.guesses.at[chosen].get(mode="fill", fill_value=0),
        guessed=guessed,
        expected_error=typical * norm(errors, 0) / count,
        moments=pool.moments / count,
    )


def systematic_sample(
    key: Key, stream: Int[Array, ""], needs: ByPoint, ranking: ByPoint, blank: Selection
) -> tuple[Int[Array, " capacity"], ByPoint]:
    """Return the chosen places, and each point's exact chance, which follows its need up to 1.

    The points lie side by side, each as long as its chance, under a comb with a random offset.
    They lie in the order of `ranking`, since a net's own order has periods that a comb would match.
    Lengths are integers, so rounding biases nothing. A tooth past the end has no place in the pool.
    """
    capacity, size = len(blank.places), blank.size.astype(float)
    spacing, needs = 2**30 >> (capacity - 1).bit_length(), size * jnp.nan_to_num(needs)

    def halve(_: int, ends: Float[Array, " 2"]) -> Float[Array, " 2"]:
        is_too_many = jnp.minimum(needs * jnp.exp(ends.mean()), 1).sum() > size
        return ends.at[is_too_many.astype(jnp.int32)].set(ends.mean())

    factor = jnp.exp(lax.fori_loop(0, _HALVINGS, halve, jnp.array([-3.0, 6.0]))[0])
    longest = spacing * (1 - 1e-4) - blank.pool.astype(float) / size  # Room for rounding up.
    lengths = (jnp.minimum(needs * factor, 1) * longest).astype(jnp.int32)
    lengths += (jnp.arange(len(needs), dtype=jnp.int32) < blank.pool).astype(jnp.int32)
    word = random_words(substream_key(key, _SUBSTREAM), stream, jnp.zeros((), jnp.int32))[0]
    places = jnp.arange(len(needs), dtype=jnp.int32)
    order = lax.sort((ranking, mix(places.astype(jnp.uint32)), places), num_keys=2)[2]
    numbers, ends = jnp.arange(capacity, dtype=jnp.int32), lengths[order].cumsum(dtype=jnp.int32)
    teeth = (word % spacing).astype(jnp.int32) + spacing * numbers
    chosen = order.at[jnp.searchsorted(ends, teeth, "right")].get(mode="clip")
    chosen = jnp.where(teeth < ends[-1], chosen, len(needs) + numbers)
    return chosen, lengths.astype(float) / spacing


def _predicted(
    design: Proposal,
    key: Key,
    predict: Predictor,
    heaviest_hit: Float[Array, ""],
    size: Int[Array, ""],
    capacity: int,
) -> _Pool:
    def add_chunk(number: Int[Array, ""], pool: _Pool) -> _Pool:
        scores, parts = design.draw(key, CHUNK * number + jnp.arange(CHUNK, dtype=jnp.int32))
        (mean, deviation), weights = predict(scores), design.weights(scores)
        # The surrogate does not know that the event is rare. Where it is unsure, the event is
        # unlikely to reach far likelier places than it has been seen in.
        excess = jnp.where(heaviest_hit > 0, ratio_or_zero(weights, heaviest_hit), 1)
        clearances = mean / deviation + jnp.log(jnp.maximum(excess, 1))
        guesses = jnp.clip((ndtr(-clearances) - 0.5) / (1 - 2 * ndtr(-_SURE)) + 0.5, 0, 1)
        guesses = jnp.where(heaviest_hit > 0, guesses, 0)
        pairs = zip(pool, (weights, clearances, guesses, 1.0 * (parts == CLOSE_LOOK)), strict=False)
        stored = (lax.dynamic_update_slice(old, new, [CHUNK * number]) for old, new in pairs)
        return _Pool._make([*stored, pool.moments + moments_of(scores, weights * guesses)])

    zeros, dim = jnp.zeros(capacity), design.search.mixture.direction.shape[1]
    empty = _Pool(zeros, zeros, zeros, zeros, jnp.zeros((2, dim)))
    return lax.fori_loop(jnp.int32(0), size // CHUNK, add_chunk, empty)
