"""The search of format 2: after each round, move the components, and start new ones.

Wide normals hit a region whatever the limit state does on the way there. A failure that lies
behind no component starts one, and that is how hidden branches are found.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp, ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import matmul
from ..._numerics.scaling import ratio_or_zero, shares
from ..._sampling.mixture import WIDE, ByPart, Mixture
from .climbing import Evidence, Step, climb

_FIRST_SCALES, _FIRST_SHARES = (1.0, 2.0, 3.2), (0.3, 0.35, 0.35)
_SCOUTING, _DEFENCE = 0.22, 0.1  # Shares of a round.
_SAME_PLACE = 1.2
_BEHIND = 1.2  # A component accounts for failures from this far in front of its centre.
_NEGLIGIBLE = 1e-3
_MOST_STARTS = 8
_NOBODY = -1


class Search(NamedTuple):
    """What is known after a round. The order of the fields is part of the saved format."""

    mixture: Mixture
    """The density of the next round."""
    born: Int[Array, " components"]
    """The round after which each was started, or -1 for an empty place."""
    seeds: Int[Array, " starts"]
    """The points at which components were just started, or -1."""
    is_flipped: Bool[Array, ""]
    """Whether most points fail, so that safety is the rare event."""
    unaccounted: Float[Array, ""]
    """A rough share of the probability that lies in regions without a component."""

    @staticmethod
    def start(dim: int, components: int) -> "Search":
        """One component stands on the origin, from where it follows the limit state down."""
        scale = jnp.array([*_FIRST_SCALES, *[1.0] * components])
        share = jnp.array([*_FIRST_SHARES, *[0.0] * components])
        born = jnp.full(components, _NOBODY, jnp.int32).at[0].set(0)
        seeds = jnp.full(_MOST_STARTS, _NOBODY, jnp.int32)
        mixture = Mixture.on_the_origin(dim, scale, share)
        return Search(mixture, born, seeds, jnp.array(False), jnp.ones(()))


def next_search(
    before: Search,
    evidence: Evidence,
    tried: Int[Array, " samples"],
    number: Int[Array, ""],
    round_size: int,
    is_last: Bool[Array, ""],
) -> Search:
    """`number` counts rounds from 1. `tried` is the round after which a point was a seed, or 0."""
    dim, is_alive = evidence.scores.shape[1], before.born != _NOBODY
    log_ratios = before.mixture.log_ratios(evidence.scores)
    claims = before.mixture.share + jnp.pad(is_alive, (WIDE, 0)) * jnp.where(number > 1, 1e-3, 1)
    log_claims = log_ratios + jnp.log(claims)[:, None]
    log_claims -= logsumexp(log_claims, axis=0, keepdims=True)
    step = climb(evidence, log_ratios[WIDE:], log_claims[WIDE:])
    parts, is_alive = _merged(step, is_alive)

    seen = jnp.where(evidence.is_hit, jnp.exp(evidence.log_weight), 0).sum()
    probability = jnp.maximum(seen, parts.share.sum())
    importance = ratio_or_zero(parts.share, probability)
    rests = step.is_placed & (importance < _NEGLIGIBLE) & (probability > 0)
    is_active = is_alive & ~rests

    is_behind = matmul(parts.direction, evidence.scores.T) > (parts.offset - _BEHIND)[:, None]
    is_new = evidence.is_hit & ~(is_behind & (is_alive & step.is_sharp)[:, None]).any(0)
    room = (1 - _SCOUTING - _DEFENCE) * round_size // (2.2 * dim + 10)
    wanted = jnp.maximum(room - (is_active & ~step.is_placed).sum() - 1, 1) * ~is_last
    vacancy = jnp.where(is_active, 0, 1 + ~is_alive - importance)
    parts, seeds, is_started = _started(parts, vacancy, evidence, is_new & (tried == 0), wanted)

    is_placed = step.is_placed & ~is_started
    searching = jnp.where(is_placed, 0.15 + 1.5 * jnp.sqrt(importance), 1) * (
        is_active | is_started
    )
    final = (importance**0.85 + jnp.where(is_placed, 0, 0.02)) * is_active
    defence = jnp.clip(2.5 * (1 - importance.sum()), _DEFENCE, 0.6)  # For what no component claims.
    mixture = _with_wide_parts(
        defence, parts, jnp.where(is_last, final, searching), probability, is_last
    )

    # If the latest components found regions of their own, or are under way, more may be out there.
    latest = jnp.where(tried.max() > 1, tried.max() - 1, 1)
    is_own = (before.born >= latest) & (importance > 0.2 / len(importance))
    successes = (is_active & (is_own | (step.has_hits & ~step.is_placed))).sum()
    success_rate = jnp.minimum(ratio_or_zero(1.0 * successes, 1.0 * (tried >= latest).sum()), 1)
    is_far = evidence.is_hit & (logsumexp(log_claims[:WIDE], axis=0) > jnp.log(0.5))
    strays = (is_new & is_far).sum() / (is_far.sum() + 2)
    # A component without enough points for a plane says nothing by failing.
    unaccounted = strays * jnp.where((tried.max() > 0) & (room >= 1), success_rate, 1)

    born = jnp.where(is_started, number, jnp.where(is_alive, before.born, _NOBODY))
    return Search(mixture, born, seeds, before.is_flipped, unaccounted.astype(float))


def is_well_defended(mixture: Mixture, points: Array, probability: Array) -> Bool[Array, ""]:
    """Tell whether the wide parts alone would hit a flat region with a tenth of the probability."""
    distance = -ndtri(probability / 10)
    return points * mixture.share[1] * ndtr(-distance / mixture.along[1]) > 3


def _merged(step: Step, is_alive: Bool[Array, " components"]) -> tuple[Mixture, Array]:
    """Of components in one place, or one behind another, the best stays, and stands for all."""
    parts = step.parts._replace(share=jnp.where(is_alive, step.parts.share, 0))
    gaps = ((parts.centre[:, None] - parts.centre[None]) ** 2).sum(2)
    is_behind = matmul(parts.direction, parts.centre.T) > parts.offset[:, None] - 0.3
    is_same = (gaps < _SAME_PLACE**2) | (
        is_behind & (step.is_settled & step.is_sharp & (parts.offset > 1))[:, None]
    )
    merit = 2 * step.is_settled + step.is_placed + shares(parts.share, 0) / 2
    order, places = jnp.argsort(-merit), jnp.arange(len(merit))

    def absorb(rank: Array, carried: tuple[ByPart, Array]) -> tuple[ByPart, Array]:
        (share, is_alive), best = carried, order[rank]
        goes = is_alive & is_alive[best] & is_same[best] & (places != best)
        gained = jnp.where(goes & step.is_settled, share, 0).sum()
        return jnp.where(goes, 0, share).at[best].add(gained), is_alive & ~goes

    share, is_alive = lax.fori_loop(0, len(merit), absorb, (parts.share, is_alive))
    return parts._replace(share=share), is_alive


def _started(
    parts: Mixture,
    vacancy: ByPart,
    evidence: Evidence,
    is_open: Bool[Array, " samples"],
    wanted: Array,
) -> tuple[Mixture, Int[Array, " starts"], Bool[Array, " components"]]:
    """Put components on the likeliest open points, in the places of the greatest `vacancy`."""
    scores, places = evidence.scores, jnp.arange(len(vacancy))
    lengths = jnp.sqrt((scores**2).sum(1)) + 1e-12

    def start_one(carried: tuple[Mixture, Array, Array], count: Array) -> tuple[tuple, Array]:
        parts, is_open, is_started = carried
        seed = jnp.where(is_open, lengths, jnp.inf).argmin()
        free = jnp.where(is_started, 0, vacancy)
        starts = is_open.any() & (count < wanted) & (free.max() > 0)
        here, direction = starts & (places == free.argmax()), scores[seed] / lengths[seed]
        parts = Mixture(
            jnp.where(here[:, None], direction[None], parts.direction),
            jnp.where(here, lengths[seed], parts.offset),
            jnp.where(here, 1, parts.along),
            jnp.where(here, 1, parts.across),
            jnp.where(here, 0, parts.share),
        )
        is_open &= matmul(scores, direction) < 0.7 * lengths[seed] - 0.3
        return (parts, is_open, is_started | here), jnp.where(starts, seed, _NOBODY)

    nobody = jnp.zeros(len(vacancy), bool)
    (parts, _, is_started), seeds = lax.scan(
        start_one, (parts, is_open, nobody), jnp.arange(_MOST_STARTS)
    )
    return parts, seeds.astype(jnp.int32), is_started


def _with_wide_parts(
    defence: Float[Array, ""],
    parts: Mixture,
    claims: ByPart,
    probability: Float[Array, ""],
    is_last: Bool[Array, ""],
) -> Mixture:
    """Add a normal as wide as a region in an unknown direction asks, and a wider one to scout."""
    dim = parts.direction.shape[1]
    distance = jnp.clip(-ndtri(jnp.minimum(probability, 0.5)), 0, 6)
    scouting = jnp.clip((distance + 0.5) / 1.6, 1.5, 4)
    scale = jnp.stack([jnp.ones(()), jnp.sqrt(1.1 + (distance**2 + 1) / dim) - 0.05, scouting])
    share = jnp.stack(
        [0.0, jnp.where(is_last, defence, _DEFENCE), jnp.where(is_last, 0, _SCOUTING)]
    )
    share = jnp.concatenate([share, (1 - share.sum()) * shares(claims, 0)])
    wide = Mixture.on_the_origin(dim, scale, scale)
    joined = jax.tree.map(lambda *both: jnp.concatenate(both), wide, parts)
    return joined._replace(share=shares(share, 0))
