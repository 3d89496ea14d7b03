"""The search for failure regions, which moves the components of a mixture and starts new ones."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr, ndtri

from .._inputs.scores import REACH
from .._numerics.arrays import ratio_or_zero, shares
from .._sampling.mixture import WIDE, ByPart, Mixture, Scores, log_sum_exp
from .._sampling.sample import Sample, effective_sample_size

# One step of each component toward the most likely part of the failure region near it.
#
# Two steps are weighed. Newton's goes to the zero of a local plane, and is exact in any dimension
# if the limit state is flat. The cross-entropy step goes to the weighted mean of the failures, and
# needs no smoothness. All components step at once, so arrays have a row for each.

ByPoint = Float[np.ndarray, "parts samples"]
Vectors = Float[np.ndarray, "parts dim"]
Flags = Bool[np.ndarray, " parts"]

_POWERS = (1, 0.6, 0.35, 0.2, 0.1, 0.04, 0)
_ELITE_SHARE, _HIGHEST_ELITE = 0.15, 4.0  # The second is in typical margins.
_LEAST_HITS = 4
_LEAST_POINTS = 12  # In effect, behind a mean.
_FLAT = 0.15  # The share of the variance that a plane may leave.
_AIMED = 0.5  # The squared error of its direction.
_NARROWEST_ALONG, _NARROWEST_ACROSS, _WIDEST = 0.7, 0.4, 3.5
_BEYOND = 0.3  # The failures behind a plane have their mean about so far past it.
_SHORT_CUT = 1.3  # A rough plane is followed only if it is so much nearer than the mean.
_MOST_ITERATIONS = 16


class Evidence(NamedTuple):
    """All points so far, as one sample of the average of the densities that drew them."""

    scores: Scores
    margin: Float[np.ndarray, " samples"]
    """The limit state, with its sign turned if safety is the rare event."""
    is_hit: Bool[np.ndarray, " samples"]
    log_weight: Float[np.ndarray, " samples"]

    @property
    def probability(self) -> float:
        return np.exp(self.log_weight[self.is_hit]).sum()


class Step(NamedTuple):
    parts: Mixture
    """With the probability that each stands for as its `share`."""
    is_settled: Flags
    """Whether its own points cover the failures that matter to it."""
    is_placed: Flags
    """Whether it is settled, or a flat boundary has shown it where to go."""
    is_sharp: Flags
    """Whether it is placed at one region, and not spread between several."""
    has_hits: Flags

    def take(self, chosen: Flags) -> "Step":
        return Step(self.parts.take(chosen), *(flags[chosen] for flags in self[1:]))


class _Plane(NamedTuple):
    descent: Vectors
    distance: ByPart
    """From the origin to its zero."""
    is_close: Flags
    """Whether the limit state is flat."""
    is_aimed: Flags
    """Whether its direction at least is clear."""


def climb(evidence: Evidence, log_ratios: ByPoint, log_responsibility: ByPoint) -> Step:
    """A component's responsibility for a point is its share of the mixture's density there."""
    scores, hit = evidence.scores, evidence.is_hit
    log_near = log_ratios + evidence.log_weight  # With these, all points are the component's own.
    log_owned, near = log_responsibility + evidence.log_weight, _normalised(log_near)
    margins = _rescaled(evidence.margin, near)
    plane = _fit_plane(scores, margins, log_near)

    has_hits = near @ hit * _size(near) >= _LEAST_HITS
    is_elite = hit | (~has_hits[:, None] & (margins <= _elite_level(evidence, margins, near)))
    own, wanted = (np.where(is_elite, each, -np.inf) for each in (log_near, log_owned))
    weights, power = _tempered(
        own, wanted, np.minimum(0.4 * _size(_normalised(own)), _LEAST_POINTS)
    )
    is_settled = has_hits & (power == 1)
    moved = _moments(scores, weights, plane.descent, is_settled)

    # From far out in many inputs, even a rough plane shows a shorter way than the mean does.
    is_short_cut = plane.is_aimed & has_hits & (plane.distance + _SHORT_CUT < moved.offset)
    jumps = ~is_settled & (plane.is_close | is_short_cut) & ~_is_refuted(plane, evidence)
    promised, seen = ndtr(-plane.distance), evidence.probability
    promised = np.where(plane.is_close, promised, np.clip(promised, 0.02 * seen, 0.3 * seen))
    parts = Mixture(
        np.where(jumps[:, None], plane.descent, moved.direction),
        np.where(jumps, np.clip(plane.distance + _BEYOND, 0, REACH), moved.offset),
        np.where(jumps, 1, moved.along),
        np.where(jumps, 1, moved.across),
        np.where(jumps, promised, np.exp(log_owned[:, hit]).sum(1)),
    )
    is_narrow = (np.maximum(moved.along, moved.across) < 1.45) & (near @ hit > 0.15)
    return Step(parts, is_settled, is_settled | jumps, (is_settled & is_narrow) | jumps, has_hits)


def _is_refuted(plane: _Plane, evidence: Evidence) -> Flags:
    """At a corner or a jump, the points nearest to where a plane promises failure are safe."""
    ahead, distance = plane.descent @ evidence.scores.T, plane.distance[:, None]
    log_near = distance * ahead + evidence.log_weight
    near = _normalised(np.where(ahead > distance + _BEYOND, log_near, -np.inf))
    return near @ ~evidence.is_hit > 0.5 + 0.6 / _size(near)


def _moments(scores: Scores, weights: ByPoint, descent: Vectors, is_settled: Flags) -> Mixture:
    """In many inputs a mean is mostly noise. So it leaves the plane's normal only on evidence."""
    size, others, squares = _size(weights), max(1, scores.shape[1] - 1), np.vecdot(scores, scores)
    mean = weights @ scores
    ahead = np.vecdot(mean, descent)[:, None] * descent
    variance = np.maximum((weights @ squares - np.vecdot(mean, mean)) / scores.shape[1], 0.5)
    centre = ahead + _denoised(mean - ahead, variance / size, 1 + 1.5 / others**0.5)
    direction, offset = _unit(centre), np.linalg.norm(centre, axis=1)

    lengths = direction @ scores.T
    along = np.sqrt(np.vecdot(weights, (lengths - offset[:, None]) ** 2))
    asides = np.maximum(squares - lengths**2, 1e-6)
    first, second = np.vecdot(weights, asides), np.vecdot(weights, asides**2)
    # Both give a round normal's variance. The second is larger if the region is long one way.
    aside = np.maximum(first / others, ratio_or_zero(second, first) / (others + 2))
    log_across, noise = np.log(np.maximum(aside, 1e-6)) / 2, 1 / (2 * others * size)
    log_across *= np.maximum(1 - 2 * noise / (log_across**2 + 1e-12), 0)
    across = np.exp(log_across + 0.15 / others**0.5)  # Too narrow costs far more than too wide.
    along = np.clip(1.1 * along, np.where(is_settled, _NARROWEST_ALONG, 1), _WIDEST)
    return Mixture(direction, offset, along, np.clip(across, _NARROWEST_ACROSS, _WIDEST), size)


def _fit_plane(scores: Scores, margins: ByPoint, log_near: ByPoint) -> _Plane:
    """Fit by least squares, on points from as far around as the number of inputs needs."""
    dim = scores.shape[1]
    weights, _ = _tempered(np.zeros_like(log_near), log_near, np.full(len(margins), 1.3 * dim + 6))
    weights = shares(weights / (1 + (margins / 8) ** 2), 1)
    centre, level = weights @ scores, np.vecdot(weights, margins)
    target = margins - level[:, None]

    def heights(slope: Vectors) -> ByPoint:
        return slope @ scores.T - np.vecdot(slope, centre)[:, None]

    # Conjugate gradients, with a step of its own for each row. SciPy's take one row at a time, and
    # in many inputs would spend their time reading the points again for each.
    residual = heading = weights * target @ scores
    slope = np.zeros_like(residual)
    for _ in range(min(dim + 1, _MOST_ITERATIONS)):
        bent, before = weights * heights(heading) @ scores + 1e-4 * heading, (residual**2).sum(1)
        length = (before / (np.vecdot(heading, bent) + 1e-12))[:, None]
        slope, residual = slope + length * heading, residual - length * bent
        heading = residual + ((residual**2).sum(1) / (before + 1e-12))[:, None] * heading

    size, whole = _size(weights), np.vecdot(weights, target**2)
    spare = np.maximum(1 - (dim + 1) / size, 0.02)
    left = np.vecdot(weights, (target - heights(slope)) ** 2) / spare**2
    slope = _denoised(slope, left / size, 0.9 * (dim > 3))
    steepness = np.linalg.norm(slope, axis=1)
    distance = ratio_or_zero(level - np.vecdot(slope, centre), steepness)
    is_known = (spare > 0.1) & (steepness > 0)
    is_aimed = is_known & (left * spare * dim / size < _AIMED * steepness**2)
    return _Plane(_unit(-slope), distance, is_known & (left < _FLAT * whole), is_aimed)


def _denoised(vectors: Vectors, noise: ByPart, caution: float) -> Vectors:
    """Keep the components that stand out, and shrink the others as one (James and Stein)."""
    is_small = vectors**2 < 12 * noise[:, None]
    energy = (is_small * vectors**2).sum(1)
    count = np.minimum(is_small.sum(1), vectors.shape[1] - 1)
    kept = np.maximum(1 - ratio_or_zero(caution * count * noise, energy), 0)
    return np.where(is_small, kept[:, None] * vectors, vectors)


def _tempered(log_start: ByPoint, log_goal: ByPoint, least: ByPart) -> tuple[ByPoint, ByPart]:
    """Go as far from one set of weights toward another as leaves `least` points in effect."""
    gap = np.where(log_start > -np.inf, np.maximum(log_goal - log_start, -1e30), 0)
    weights, powers, rows = np.empty_like(gap), np.empty(len(gap)), np.arange(len(gap))
    for power in _POWERS:
        weights[rows], powers[rows] = _normalised(log_start[rows] + power * gap[rows]), power
        if not len(rows := rows[_size(weights[rows]) < least[rows]]):
            break
    return weights, powers


def _rescaled(margin: Float[np.ndarray, " samples"], near: ByPoint) -> ByPoint:
    """Each branch of a limit state may have units of its own."""
    logarithm = np.log(np.where(margin == 0, 1, abs(margin)))
    typical = ratio_or_zero(near @ logarithm, near @ (margin != 0))
    return np.sign(margin) * np.exp(np.minimum(logarithm - typical[:, None], 10))


def _elite_level(
    evidence: Evidence, margins: ByPoint, near: ByPoint
) -> Float[np.ndarray, "parts 1"]:
    """Return the margin under which a share of each component's own points lie."""
    order = np.argsort(evidence.margin)
    reached = order[(near[:, order].cumsum(1) >= _ELITE_SHARE).argmax(1)]
    return np.clip(margins[np.arange(len(near)), reached], 0, _HIGHEST_ELITE)[:, None]


def _normalised(log_weights: ByPoint) -> ByPoint:
    """A row without any weight stays 0."""
    largest = log_weights.max(1, keepdims=True, initial=-np.finfo(float).max)
    return shares(np.exp(log_weights - largest), 1)


def _size(weights: ByPoint) -> ByPart:
    """In effect, the number of points."""
    return np.maximum(effective_sample_size(weights), 1)


def _unit(vectors: Vectors) -> Vectors:
    length = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.where(length > 1e-12, ratio_or_zero(vectors, length), np.eye(1, vectors.shape[1]))


# The search for failure regions: after each round, move the components, and start new ones.
#
# Wide normals hit a region whatever the limit state does on the way there. A failure that lies
# behind no component starts one, and that is how hidden branches are found.

BySample = Float[np.ndarray, " samples"]

MAX_COMPONENTS = 32
MOST_UNACCOUNTED = 0.04
CLOSE_LOOK = 0
"""After the first round, this wide part has no other use."""

_FIRST_SCALES, _FIRST_SHARES = (1.0, 2.0, 3.2), (0.3, 0.35, 0.35)
_SCOUTING, _DEFENCE = 0.22, 0.1  # Shares of a round.
_SAME_PLACE = 1.2
_BEHIND = 1.2  # A component accounts for failures from this far in front of its centre.
_NEGLIGIBLE, _NOTABLE = 1e-3, 0.0125  # Shares of the probability.
_MOST_STARTS = 8
_MOSTLY = 0.6  # If so much fails, safety is the rare event.
_STRAY_SHARE = 0.1  # Of the probability, for each unexpected hit. One is enough to raise doubt.
_TOKEN_SHARE = 0.03  # A component that has found no region yet gets less.
_WILD_MISS = 5.0  # In the surrogate's standard deviations.
_LOOK = (0.7, 0.7, 0.1)  # A close look's two widths, and its share of a pool.


class Search(NamedTuple):
    """What is known after a round."""

    mixture: Mixture
    """The density of the next round: the wide parts, and then the components."""
    born: Int[np.ndarray, " components"]
    """The round after which each was started."""
    seeds: Int[np.ndarray, " starts"]
    """The points at which components were just started."""
    is_flipped: bool
    """Whether most points fail, so that safety is the rare event."""
    unaccounted: float
    """A rough share of the probability that lies in regions without a component."""

    @staticmethod
    def start(dim: int) -> "Search":
        """One component stands on the origin, from where it follows the limit state down."""
        scale, share = np.array([*_FIRST_SCALES, 1]), np.array([*_FIRST_SHARES, 0])
        mixture = Mixture.on_the_origin(dim, scale, share)
        return Search(mixture, np.zeros(1, int), np.zeros(0, int), False, 1.0)

    @property
    def sign(self) -> int:
        """A margin times this is negative in the rare event."""
        return -1 if self.is_flipped else 1

    def is_hit(self, margins: BySample) -> Bool[np.ndarray, " samples"]:
        """Tell which points lie in the rare event."""
        return (margins <= 0) != self.is_flipped


def search_on(
    before: Search,
    sample: Sample,
    log_weights: BySample,
    tried: Int[np.ndarray, " samples"],
    number: int,
    round_size: int,
    is_last: bool,
) -> Search:
    """Take a step on an importance sample of the margin. The first decides which event is rare.

    `number` counts the steps from 1. `tried` is the step at which a point was a seed, or 0. Weights
    come as logarithms, since in many inputs those of wide points are under the least float.
    """
    scores, margins, dim = sample.points, sample.values[0], sample.points.shape[1]
    if number == 1:
        failing = shares(np.exp(log_weights - log_weights.max()), 0) @ (margins <= 0)
        before = before._replace(is_flipped=bool(failing > _MOSTLY))
    evidence = Evidence(scores, before.sign * margins, before.is_hit(margins), log_weights)

    # A component without a share of the last round still answers for some points.
    priors = before.mixture.share + (np.arange(len(before.mixture.share)) >= WIDE) * (
        1 if number == 1 else _NEGLIGIBLE
    )
    log_ratios = before.mixture.log_ratios(scores)
    log_responsibility = log_ratios + np.log(priors)[:, None]
    log_responsibility -= log_sum_exp(log_responsibility)
    step, stays = _merged(climb(evidence, log_ratios[WIDE:], log_responsibility[WIDE:]))
    parts, born = step.parts, before.born[stays]

    probability = max(evidence.probability, parts.share.sum())
    importance = ratio_or_zero(parts.share, probability)
    is_active = ~(step.is_placed & (importance < _NEGLIGIBLE) & (probability > 0))
    is_new = evidence.is_hit & ~_is_behind(parts.take(step.is_sharp), scores)
    # A component needs some two points an input to fix a plane.
    affordable = int((1 - _SCOUTING - _DEFENCE) * round_size // (2.2 * dim + 10))
    wanted = 0 if is_last else max(affordable - (is_active & ~step.is_placed).sum() - 1, 1)
    wanted = min(wanted, _MOST_STARTS, MAX_COMPONENTS - len(born))
    seeds = _seeds(scores, is_new & (tried == 0), wanted)

    if is_last:
        needs = (importance**0.85 + 0.02 * ~step.is_placed) * is_active
        defence = np.clip(2.5 * (1 - importance.sum()), _DEFENCE, 0.6)  # For what none explains.
        wide = _wide_parts(dim, probability, defence, 0)
    else:
        needs = np.where(step.is_placed, 0.15 + 1.5 * np.sqrt(importance), 1) * is_active
        wide = _wide_parts(dim, probability, _DEFENCE, _SCOUTING)
    parts = parts._replace(share=needs).join(_on_points(scores[seeds], 1, 1, 1))
    mixture = wide.join(parts._replace(share=(1 - wide.share.sum()) * shares(parts.share, 0)))

    # If the latest components found regions of their own, or are under way, more may be out there.
    is_far = evidence.is_hit & (np.exp(log_responsibility[:WIDE]).sum(0) > 0.5)
    unaccounted = (is_new & is_far).sum() / (is_far.sum() + 2)
    if tried.any() and affordable:  # A component without enough points says nothing by failing.
        latest = max(tried.max() - 1, 1)
        has_found = (born >= latest) & (importance > _NOTABLE)
        successes = (is_active & (has_found | (step.has_hits & ~step.is_placed))).sum()
        unaccounted *= min(successes / (tried >= latest).sum(), 1)

    born = np.append(born, np.full(len(seeds), number))
    mixture = mixture._replace(share=shares(mixture.share, 0))
    return Search(mixture, born, seeds, before.is_flipped, float(unaccounted))


def unaccounted_for(search: Search, sample: Sample, standardised_margins: BySample) -> float:
    """Guess the share of the probability in regions that a surrogate and its components both lack.

    Each hit that the surrogate did not expect adds to it, unless it was a near miss at a component.
    """
    parts, dim = search.mixture.take(slice(WIDE, None)), sample.points.shape[1]
    if (distance := parts.share @ parts.offset) <= 1:  # The wide parts cover every region.
        return 0.0
    misses = search.sign * standardised_margins
    is_explained = _is_behind(parts.take(parts.share > _TOKEN_SHARE), sample.points)
    # In few inputs, a point far out shows that its region is far out too.
    reach = (distance + _BEHIND) ** 2 + (dim - 1) * _FIRST_SCALES[-1] ** 2
    matters = search.is_hit(sample.values[0]) & ((sample.points**2).sum(1) < reach)
    is_stray = matters & ~(is_explained & (misses < _WILD_MISS))
    return float(_STRAY_SHARE * ndtr(misses[is_stray] - 1).sum())


def with_a_close_look(
    search: Search, sample: Sample, standardised_margins: BySample, is_scarce: np.ndarray
) -> Search:
    """Put the part `CLOSE_LOOK` on the likeliest lone hit that a surrogate cannot account for.

    A few values around it show which way that branch falls.
    """
    scores, dim = sample.points, sample.points.shape[1]
    squares = (scores**2).sum(1)
    is_lone = (squares[:, None] + squares - 2 * scores @ scores.T < dim).sum(1) <= 1 + dim // 2
    is_missed = is_lone & (search.sign * standardised_margins > _WILD_MISS)
    is_odd = search.is_hit(sample.values[0]) & (is_scarce | is_missed)
    if not is_odd.any():
        return search
    look = _on_points(scores[[np.where(is_odd, squares, np.inf).argmin()]], *_LOOK)
    mixture = look.join(search.mixture.take(slice(CLOSE_LOOK + 1, None)))
    return search._replace(mixture=mixture._replace(share=shares(mixture.share, 0)))


def is_well_defended(mixture: Mixture, points: int, probability: float) -> bool:
    """Tell whether the wide parts alone would hit a flat region with a tenth of the probability."""
    distance = -ndtri(probability / 10)
    return bool(points * mixture.share[1] * ndtr(-distance / mixture.along[1]) > 3)


def _is_behind(parts: Mixture, scores: Scores) -> Bool[np.ndarray, " samples"]:
    return (parts.direction @ scores.T > (parts.offset - _BEHIND)[:, None]).any(0)


def _merged(step: Step) -> tuple[Step, Bool[np.ndarray, " components"]]:
    """Of components in one place, or one behind another, the best stays, and stands for all."""
    parts, share = step.parts, step.parts.share.copy()
    is_near = ((parts.centre[:, None] - parts.centre) ** 2).sum(2) < _SAME_PLACE**2
    is_behind = parts.direction @ parts.centre.T > parts.offset[:, None] - 0.3
    is_same = is_near | is_behind & (step.is_settled & step.is_sharp & (parts.offset > 1))[:, None]
    np.fill_diagonal(is_same, False)
    merit, stays = (
        2 * step.is_settled + step.is_placed + shares(share, 0) / 2,
        np.ones_like(is_same[0]),
    )
    for best in np.argsort(-merit, stable=True):
        if stays[best]:
            goes = stays & is_same[best]
            share[best] += share[goes & step.is_settled].sum()
            stays &= ~goes
    return step._replace(parts=parts._replace(share=share)).take(stays), stays


def _seeds(scores: Scores, is_open: np.ndarray, wanted: int) -> Int[np.ndarray, " starts"]:
    """Pick the likeliest open points, each well away from the directions of those before."""
    lengths, seeds = np.linalg.norm(scores, axis=1) + 1e-12, list[int]()
    while is_open.any() and len(seeds) < wanted:
        seeds.append(seed := int(np.where(is_open, lengths, np.inf).argmin()))
        is_open = is_open & (scores @ scores[seed] / lengths[seed] < 0.7 * lengths[seed] - 0.3)
    return np.array(seeds, int)


def _on_points(scores: Scores, along: float, across: float, share: float) -> Mixture:
    lengths = np.linalg.norm(scores, axis=1) + 1e-12
    others: list[ByPart] = [np.full(len(scores), each, float) for each in (along, across, share)]
    return Mixture(scores / lengths[:, None], lengths, *others)


def _wide_parts(dim: int, probability: float, defence: float, scouting: float) -> Mixture:
    """Return a normal wide enough for a region in any direction, and a wider one to scout."""
    distance = np.clip(-ndtri(min(probability, 0.5)), 0, 6)
    scales = (
        1,
        np.sqrt(1.1 + (distance**2 + 1) / dim) - 0.05,
        np.clip((distance + 0.5) / 1.6, 1.5, 4),
    )
    return Mixture.on_the_origin(dim, np.array(scales), np.array([0, defence, scouting]))
