"""The search for failure regions in format 2.

After each round, `next_search` moves the components of the importance mixture, merges those that
meet, and starts new ones. A hit is a point in the rare event, which is usually failure. The size of
a weighted sample is its effective sample size.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp, ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from .._inputs.base import REACH
from .._numerics.arrays import matmul, normalised, ratio_or_zero
from .._sampling.mixture import WIDE, ByPart, Mixture, Scores
from .._sampling.sample import effective_sample_size

# One step of each component toward the most likely part of the failure region near it.
#
# Two steps are weighed. Newton's goes to the zero of a local plane, and is exact in any dimension
# if the limit state is flat. The cross-entropy step goes to the weighted mean of the failures, and
# needs no smoothness. All components step at once, so arrays have a row for each.

ByPoint = Float[Array, "parts samples"]
Vectors = Float[Array, "parts dim"]

_POWERS = (1, 0.6, 0.35, 0.2, 0.1, 0.04, 0)  # The exponents that `_tempered` tries.
_ELITE_FRACTION = 0.15
_LEAST_HITS = 4
_LEAST_POINTS = 12  # The effective sample size that a weighted mean should have.
_FLAT = 0.15  # A limit state counts as flat if a plane leaves under this fraction of its variance.
_AIMED = 0.5  # A plane's direction counts as known if its squared error is under this.
_NARROWEST_ALONG, _NARROWEST_ACROSS, _WIDEST = 0.7, 0.4, 3.5


class Evidence(NamedTuple):
    """All points so far, as one sample of the average of the densities that drew them."""

    scores: Scores
    margin: Float[Array, " samples"]
    """The limit state, negated if safety is the rare event."""
    is_hit: Bool[Array, " samples"]
    log_weight: Float[Array, " samples"]
    """Minus infinity on padding."""


class Step(NamedTuple):
    """The components after a step, and how far each has converged."""

    parts: Mixture
    """Here a component's `share` is the probability of the region that it covers."""
    is_settled: Bool[Array, " parts"]
    """Whether the component's own points cover the failures that it is responsible for."""
    is_placed: Bool[Array, " parts"]
    """Whether the component is settled, or has jumped to the zero of a plane."""
    is_sharp: Bool[Array, " parts"]
    """Whether the component is placed at one region, and not spread between several."""
    has_hits: Bool[Array, " parts"]


class Plane(NamedTuple):
    """A linear fit to the limit state around each component."""

    descent: Vectors
    distance: ByPart
    """The distance from the origin to the plane's zero."""
    is_close: Bool[Array, " parts"]
    """Whether the limit state is flat."""
    is_aimed: Bool[Array, " parts"]
    """Whether the direction of descent is well determined, even if the fit is rough."""


def _step(evidence: Evidence, log_ratios: ByPoint, log_responsibility: ByPoint) -> Step:
    """Move each component by Newton's step or by the cross-entropy step.

    A component's responsibility for a point is its fraction of the mixture's density there.
    """
    scores, log_weight = evidence.scores, evidence.log_weight[None]
    # These weights turn all points into a sample of each component.
    log_near = log_ratios + log_weight
    near = _normalised(log_near)
    margins = _rescaled(evidence.margin, near)
    plane = _fit_plane(scores, margins, log_near)

    hit = evidence.is_hit[None]
    has_hits = (near * hit).sum(1) * _size(near) >= _LEAST_HITS
    is_elite = hit | (~has_hits[:, None] & (margins <= _elite_level(margins, near)[:, None]))
    own, wanted = (
        jnp.where(is_elite, a, -jnp.inf) for a in (log_near, log_responsibility + log_weight)
    )
    least = jnp.minimum(0.4 * _size(_normalised(own)), _LEAST_POINTS)
    weights, power = _tempered(own, wanted, least)
    is_settled = has_hits & (power == 1)
    moved = _moments(scores, weights, plane.descent, is_settled)

    # From far out in many inputs, even a rough plane shows a shorter way than the mean does.
    is_short_cut = plane.is_aimed & has_hits & (plane.distance + 1.3 < moved.offset)
    jumps = ~is_settled & (plane.is_close | is_short_cut) & ~_is_refuted(plane, evidence)
    mass = jnp.where(hit, jnp.exp(log_responsibility + log_weight), 0).sum(1)
    promised, seen = ndtr(-plane.distance), jnp.where(hit, jnp.exp(log_weight), 0).sum()
    promised = jnp.where(plane.is_close, promised, jnp.clip(promised, 0.02 * seen, 0.3 * seen))
    parts = Mixture(
        jnp.where(jumps[:, None], plane.descent, moved.direction),
        jnp.where(jumps, jnp.clip(plane.distance + 0.3, 0, REACH), moved.offset),
        jnp.where(jumps, 1, moved.along),
        jnp.where(jumps, 1, moved.across),
        jnp.where(jumps, promised, mass),
    )
    is_narrow = (jnp.maximum(moved.along, moved.across) < 1.45) & ((near * hit).sum(1) > 0.15)
    return Step(parts, is_settled, is_settled | jumps, (is_settled & is_narrow) | jumps, has_hits)


def _is_refuted(plane: Plane, evidence: Evidence) -> Bool[Array, " parts"]:
    """Tell whether most points just beyond a plane's zero are safe, as at a corner or a jump."""
    ahead = matmul(plane.descent, evidence.scores.T)
    log_near = plane.distance[:, None] * ahead + evidence.log_weight[None]
    near = _normalised(jnp.where(ahead > plane.distance[:, None] + 0.3, log_near, -jnp.inf))
    return (near * ~evidence.is_hit[None]).sum(1) > 0.5 + 0.6 / _size(near)


def _moments(scores: Scores, weights: ByPoint, descent: Vectors, is_settled: Array) -> Mixture:
    """Fit each component to the weighted mean and variances of its points.

    In many inputs a sample mean is mostly noise, so it is shrunk toward the plane's normal.
    """
    size, others = _size(weights), max(1, scores.shape[1] - 1)
    mean = matmul(weights, scores)
    squares = matmul(weights, (scores**2).sum(1))
    ahead = (mean * descent).sum(1, keepdims=True) * descent
    variance = jnp.maximum((squares - (mean**2).sum(1)) / scores.shape[1], 0.5)
    centre = ahead + _denoised(mean - ahead, variance / size, 1 + 1.5 / others**0.5)
    direction, offset = _unit(centre), jnp.sqrt((centre**2).sum(1))

    lengths = matmul(direction, scores.T)
    along = jnp.sqrt((weights * (lengths - offset[:, None]) ** 2).sum(1))
    asides = jnp.maximum((scores**2).sum(1)[None] - lengths**2, 1e-6)
    first, second = ((weights * asides**power).sum(1) for power in (1, 2))
    # Both ratios estimate an isotropic normal's variance. The second is larger if the region is
    # elongated.
    aside = jnp.maximum(
        jnp.maximum(first / others, ratio_or_zero(second, first) / (others + 2)), 1e-6
    )
    log_across, noise = jnp.log(aside) / 2, 1 / (2 * others * size)
    log_across *= jnp.maximum(1 - 2 * noise / (log_across**2 + 1e-12), 0)
    across = jnp.exp(log_across + 0.15 / others**0.5)  # Too narrow costs far more than too wide.
    along = jnp.clip(1.1 * along, jnp.where(is_settled, _NARROWEST_ALONG, 1), _WIDEST)
    return Mixture(direction, offset, along, jnp.clip(across, _NARROWEST_ACROSS, _WIDEST), size)


def _fit_plane(scores: Scores, margins: ByPoint, log_near: ByPoint) -> Plane:
    """Fit planes by weighted least squares, with weights flattened until enough points count."""
    dim = scores.shape[1]
    evenly = jnp.where(log_near > -jnp.inf, 0, -jnp.inf)
    weights, _ = _tempered(evenly, log_near, jnp.full(len(margins), 1.3 * dim + 6))
    weights = _normalised(jnp.log(weights) - jnp.log1p((margins / 8) ** 2))
    centre, level = matmul(weights, scores), (weights * margins).sum(1)
    target = margins - level[:, None]

    def heights(gradient: Vectors) -> ByPoint:
        return matmul(gradient, scores.T) - (gradient * centre).sum(1, keepdims=True)

    def iterate(_: int, carried: tuple[Vectors, Vectors, Vectors]) -> tuple[Array, Array, Array]:
        """Conjugate gradients, with a step of its own for each row."""
        gradient, residual, heading = carried
        bent = matmul(weights * heights(heading), scores) + 1e-4 * heading
        before = (residual**2).sum(1, keepdims=True)
        length = before / ((heading * bent).sum(1, keepdims=True) + 1e-12)
        residual -= length * bent
        beta = (residual**2).sum(1, keepdims=True) / (before + 1e-12)
        return gradient + length * heading, residual, residual + beta * heading

    pull = matmul(weights * target, scores)
    gradient = lax.fori_loop(0, min(dim + 1, 16), iterate, (jnp.zeros_like(pull), pull, pull))[0]
    size, whole = _size(weights), (weights * target**2).sum(1)
    spare = jnp.maximum(1 - (dim + 1) / size, 0.02)
    left = (weights * (target - heights(gradient)) ** 2).sum(1) / spare**2
    gradient = _denoised(gradient, left / size, 0.9 * (dim > 3))
    steepness = jnp.sqrt((gradient**2).sum(1))
    distance = ratio_or_zero(level - (gradient * centre).sum(1), steepness)
    is_known = (spare > 0.1) & (steepness > 0)
    is_aimed = is_known & (left * spare * dim / size < _AIMED * steepness**2)
    return Plane(_unit(-gradient), distance, is_known & (left < _FLAT * whole), is_aimed)


def _denoised(vectors: Vectors, noise: ByPart, caution: float) -> Vectors:
    """Keep the components that stand out, and shrink the others as one (James and Stein)."""
    is_small = vectors**2 < 12 * noise[:, None]
    energy = jnp.where(is_small, vectors**2, 0).sum(1)
    count = jnp.minimum(is_small.sum(1), vectors.shape[1] - 1)
    kept = jnp.maximum(1 - ratio_or_zero(caution * count * noise, energy), 0)
    return jnp.where(is_small, kept[:, None] * vectors, vectors)


def _tempered(log_start: ByPoint, log_goal: ByPoint, least: ByPart) -> tuple[ByPoint, ByPart]:
    """Interpolate log weights toward `log_goal` while the effective size stays at least `least`.

    Return the weights, and the exponent that was reached, from 0 to 1.
    """
    powers = jnp.array(_POWERS, log_start.dtype)
    gap = jnp.where(log_start > -jnp.inf, jnp.maximum(log_goal - log_start, -1e30), 0)
    sizes = lax.map(lambda power: _size(_normalised(log_start + power * gap)), powers)
    power = jnp.where(sizes >= least[None], powers[:, None], 0).max(0)
    return _normalised(log_start + power[:, None] * gap), power


def _rescaled(margin: Float[Array, " samples"], near: ByPoint) -> ByPoint:
    """Divide the margins by their geometric mean near each component.

    Each branch of a limit state may have units of its own.
    """
    is_zero = jnp.abs(margin) < jnp.finfo(margin.dtype).tiny
    logarithm = jnp.log(jnp.where(is_zero, 1, jnp.abs(margin)))
    typical = ratio_or_zero(matmul(near, logarithm), matmul(near, 1.0 - is_zero))
    size = jnp.exp(jnp.minimum(logarithm[None] - typical[:, None], 10))
    return jnp.sign(margin)[None] * size


def _elite_level(margins: ByPoint, near: ByPoint) -> ByPart:
    """Bisect for the `_ELITE_FRACTION` quantile of the margins near each component."""

    def halve(_: int, ends: tuple[ByPart, ByPart]) -> tuple[ByPart, ByPart]:
        middle = (ends[0] + ends[1]) / 2
        is_enough = (near * (margins <= middle[:, None])).sum(1) >= _ELITE_FRACTION
        return jnp.where(is_enough, ends[0], middle), jnp.where(is_enough, middle, ends[1])

    zeros = jnp.zeros(len(near))
    return lax.fori_loop(0, 16, halve, (zeros, zeros + 4))[1]


def _normalised(log_weights: ByPoint) -> ByPoint:
    return jnp.nan_to_num(jax.nn.softmax(log_weights, axis=1))


def _size(weights: ByPoint) -> ByPart:
    """Return the effective sample size, or 1 if that is more."""
    return jnp.maximum(effective_sample_size(weights), 1)


def _unit(vectors: Vectors) -> Vectors:
    length = jnp.sqrt((vectors**2).sum(1, keepdims=True))
    first_axis = jnp.eye(1, vectors.shape[1])
    return jnp.where(length > 1e-12, ratio_or_zero(vectors, length), first_axis)


# The search as a whole: after each round, move the components, and start new ones.
#
# Wide normals can hit a region whatever the limit state does on the way there. A failure that lies
# behind no component starts a new one, which is how hidden branches are found.

_FIRST_SCALES, _FIRST_WEIGHTS = (1.0, 2.0, 3.2), (0.3, 0.35, 0.35)
_SCOUTING, _DEFENCE = 0.22, 0.1  # The mixture weights of the two wide normals.
_SAME_CENTRE = 1.2  # Components whose centres are nearer than this are merged.
_BEHIND = 1.2  # A component accounts for failures from this far in front of its centre.
_NEGLIGIBLE = 1e-3
_MOST_STARTS = 8
_NOBODY = -1


class Search(NamedTuple):
    """What is known after a round. The order of the fields is part of the saved format."""

    mixture: Mixture
    """The density of the next round."""
    born: Int[Any, " components"]
    """The round after which each component was started, or -1 if it is not in use."""
    seeds: Int[Any, " starts"]
    """The points at which components were just started, or -1."""
    is_flipped: Bool[Any, ""]
    """Whether most points fail, so that safety is the rare event."""
    unaccounted: Float[Any, ""]
    """A rough fraction of the probability that lies in regions without a component."""

    @staticmethod
    def start(dim: int, components: int) -> "Search":
        """Start with one component on the origin, from where it descends the limit state."""
        scale = np.array([*_FIRST_SCALES, *[1.0] * components])
        weights = np.array([*_FIRST_WEIGHTS, *[0.0] * components])
        born = np.array([0, *[_NOBODY] * (components - 1)])
        mixture = Mixture.on_the_origin(dim, scale, weights)
        return Search(mixture, born, np.full(_MOST_STARTS, _NOBODY), np.array(False), np.ones(()))


@jax.jit
def next_search(
    before: Search,
    scores: Float[Array, "rounds samples dim"],
    values: Float[Array, "rounds samples"],
    drawn_from: Mixture,
    tried: Int[Array, " rounds*samples"],
    number: Int[Array, ""],
) -> Search:
    """Learn from the first `number` rounds. The later ones are padding.

    `drawn_from` stacks the rounds' mixtures. `tried` is the round after which each point was a
    seed, counted from 1, or else 0.
    """
    rounds, size, dim = scores.shape
    scores, values, is_done = scores.reshape(-1, dim), values.ravel(), jnp.arange(rounds) < number
    log_ratios = lax.map(lambda mixture: mixture.log_ratio(scores), drawn_from)
    log_density = logsumexp(jnp.where(is_done[:, None], log_ratios, -jnp.inf), axis=0)
    mask = jnp.repeat(is_done, size)
    log_weight = jnp.where(mask, -log_density - jnp.log(1.0 * size), -jnp.inf)

    most_fail = (jax.nn.softmax(log_weight) * (values <= 0)).sum() > 0.6
    is_flipped = jnp.where(number == 1, most_fail, before.is_flipped)
    is_hit = mask & ((values <= 0) != is_flipped)
    evidence = Evidence(scores, jnp.where(is_flipped, -values, values), is_hit, log_weight)
    before = before._replace(is_flipped=is_flipped)
    return _updated(before, evidence, tried, number, size, number == rounds)


def _updated(
    before: Search,
    evidence: Evidence,
    tried: Int[Array, " samples"],
    number: Int[Array, ""],
    round_size: int,
    is_last: Bool[Array, ""],
) -> Search:
    dim, is_alive = evidence.scores.shape[1], before.born != _NOBODY
    log_ratios = before.mixture.log_ratios(evidence.scores)
    weights = before.mixture.share + jnp.pad(is_alive, (WIDE, 0)) * jnp.where(number > 1, 1e-3, 1)
    log_responsibility = log_ratios + jnp.log(weights)[:, None]
    log_responsibility -= logsumexp(log_responsibility, axis=0, keepdims=True)
    step = _step(evidence, log_ratios[WIDE:], log_responsibility[WIDE:])
    parts, is_alive = _merged(step, is_alive)

    seen = jnp.where(evidence.is_hit, jnp.exp(evidence.log_weight), 0).sum()
    probability = jnp.maximum(seen, parts.share.sum())
    importance = ratio_or_zero(parts.share, probability)
    rests = step.is_placed & (importance < _NEGLIGIBLE) & (probability > 0)
    is_active = is_alive & ~rests

    is_behind = matmul(parts.direction, evidence.scores.T) > (parts.offset - _BEHIND)[:, None]
    is_new = evidence.is_hit & ~(is_behind & (is_alive & step.is_sharp)[:, None]).any(0)
    capacity = (1 - _SCOUTING - _DEFENCE) * round_size // (2.2 * dim + 10)
    wanted = jnp.maximum(capacity - (is_active & ~step.is_placed).sum() - 1, 1) * ~is_last
    vacancy = jnp.where(is_active, 0, 1 + ~is_alive - importance)
    parts, seeds, is_started = _started(parts, vacancy, evidence, is_new & (tried == 0), wanted)

    is_placed = step.is_placed & ~is_started
    is_in_use = is_active | is_started
    searching = jnp.where(is_placed, 0.15 + 1.5 * jnp.sqrt(importance), 1) * is_in_use
    final = (importance**0.85 + jnp.where(is_placed, 0, 0.02)) * is_active
    defence = jnp.clip(2.5 * (1 - importance.sum()), _DEFENCE, 0.6)  # For what no component covers.
    mixture = _with_wide_parts(
        defence, parts, jnp.where(is_last, final, searching), probability, is_last
    )

    # If the latest components found regions of their own, or are under way, more may be out there.
    latest = jnp.where(tried.max() > 1, tried.max() - 1, 1)
    is_own = (before.born >= latest) & (importance > 0.2 / len(importance))
    successes = (is_active & (is_own | (step.has_hits & ~step.is_placed))).sum()
    success_rate = jnp.minimum(ratio_or_zero(1.0 * successes, 1.0 * (tried >= latest).sum()), 1)
    is_far = evidence.is_hit & (logsumexp(log_responsibility[:WIDE], axis=0) > jnp.log(0.5))
    strays = (is_new & is_far).sum() / (is_far.sum() + 2)
    # If a component had too few points to fit a plane, its lack of success is no evidence.
    unaccounted = strays * jnp.where((tried.max() > 0) & (capacity >= 1), success_rate, 1)

    born = jnp.where(is_started, number, jnp.where(is_alive, before.born, _NOBODY))
    return Search(mixture, born, seeds, before.is_flipped, unaccounted.astype(float))


def _merged(step: Step, is_alive: Bool[Array, " components"]) -> tuple[Mixture, Array]:
    """Merge components that coincide or lie behind one another into the best of them."""
    parts = step.parts._replace(share=jnp.where(is_alive, step.parts.share, 0))
    gaps = ((parts.centre[:, None] - parts.centre[None]) ** 2).sum(2)
    is_behind = matmul(parts.direction, parts.centre.T) > parts.offset[:, None] - 0.3
    may_absorb = step.is_settled & step.is_sharp & (parts.offset > 1)
    is_same = (gaps < _SAME_CENTRE**2) | (is_behind & may_absorb[:, None])
    merit = 2 * step.is_settled + step.is_placed + normalised(parts.share, 0) / 2
    order, indices = jnp.argsort(-merit), jnp.arange(len(merit))

    def absorb(rank: Array, carried: tuple[ByPart, Array]) -> tuple[ByPart, Array]:
        (share, is_alive), best = carried, order[rank]
        goes = is_alive & is_alive[best] & is_same[best] & (indices != best)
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
    """Start components at the open points nearest the origin, where `vacancy` is greatest."""
    scores, indices = evidence.scores, jnp.arange(len(vacancy))
    lengths = jnp.sqrt((scores**2).sum(1)) + 1e-12

    def start_one(carried: tuple[Mixture, Array, Array], count: Array) -> tuple[tuple, Array]:
        parts, is_open, is_started = carried
        seed = jnp.where(is_open, lengths, jnp.inf).argmin()
        free = jnp.where(is_started, 0, vacancy)
        starts = is_open.any() & (count < wanted) & (free.max() > 0)
        here, direction = starts & (indices == free.argmax()), scores[seed] / lengths[seed]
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
    weights: ByPart,
    probability: Float[Array, ""],
    is_last: Bool[Array, ""],
) -> Mixture:
    """Add the normals on the origin: a defensive one, and a wider one that explores.

    The defensive normal is wide enough to reach a region of this `probability` in any direction.
    """
    dim = parts.direction.shape[1]
    distance = jnp.clip(-ndtri(jnp.minimum(probability, 0.5)), 0, 6)
    scouting = jnp.clip((distance + 0.5) / 1.6, 1.5, 4)
    scale = jnp.stack([jnp.ones(()), jnp.sqrt(1.1 + (distance**2 + 1) / dim) - 0.05, scouting])
    share = jnp.stack(
        [0.0, jnp.where(is_last, defence, _DEFENCE), jnp.where(is_last, 0, _SCOUTING)]
    )
    share = jnp.concatenate([share, (1 - share.sum()) * normalised(weights, 0)])
    wide = Mixture.on_the_origin(dim, scale, scale)
    joined = jax.tree.map(lambda *both: jnp.concatenate(both), wide, parts)
    return joined._replace(share=normalised(share, 0))
