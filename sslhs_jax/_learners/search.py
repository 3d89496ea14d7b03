"""The search for failure regions, which moves the components of a mixture and starts new ones.

The mixture is in normal scores. Its first `WIDE` parts lie on the origin, and each other part, a
component, follows one region. A hit is a point in the rare event, which is failure unless most
points fail. `search_on` is one step of the search, and `climb` moves the components in it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr, ndtri

from .._inputs.base import REACH
from .._numerics.arrays import normalised, ratio_or_zero
from .._sampling.mixture import WIDE, ByPart, Mixture, Scores, log_sum_exp
from .._sampling.sample import Sample, effective_sample_size

# One step of each component toward the most likely part of the failure region near it.
#
# There are two kinds of step. Newton's goes to the zero of a local plane, and is exact in any
# dimension if the limit state is flat. The cross-entropy step goes to the weighted mean of the
# hits, and needs no smoothness. All components step at once, so arrays have a row for each.

ByPoint = Float[np.ndarray, "parts samples"]
Vectors = Float[np.ndarray, "parts dim"]
Flags = Bool[np.ndarray, " parts"]

_POWERS = (1, 0.6, 0.35, 0.2, 0.1, 0.04, 0)  # The exponents that `_tempered` tries, in order.
# A component with too few hits moves toward this fraction of its points, those of the lowest
# margin, but never toward one above this many typical margins.
_ELITE_FRACTION, _HIGHEST_ELITE = 0.15, 4.0
_LEAST_HITS = 4
_LEAST_POINTS = 12  # The effective sample size that a cross-entropy step asks for, at most.
# A limit state counts as flat if a plane leaves less than this fraction of its variance.
_FLAT = 0.15
# A plane's direction is trusted if its gradient has a relative squared error under this.
_AIMED = 0.5
# Limits on a component's standard deviations, along its direction and across it.
_NARROWEST_ALONG, _NARROWEST_ACROSS, _WIDEST = 0.7, 0.4, 3.5
_BEYOND = 0.3  # The hits beyond a plane have their mean about this far past it.
_SHORT_CUT = 1.3  # A rough plane is followed only if it is this much nearer than the hits' mean.
_MOST_ITERATIONS = 16  # Steps of conjugate gradients. A plane only aims the next round.
# Tempering keeps this fraction of the elite's effective sample size, up to `_LEAST_POINTS`.
_KEPT_FRACTION = 0.4
# A rough plane's probability is held between these fractions of what the hits so far give, since
# an error in its distance is a large factor in a normal tail.
_ROUGH_PLANE_FRACTIONS = (0.02, 0.3)
# A component is at one region if no standard deviation is over the first number, and over the
# second fraction of its points hit. One that lies between regions is wide, and mostly misses.
_SHARP_DEVIATION, _SHARP_HIT_RATE = 1.45, 0.15
# A component that is too narrow gives huge weights, and one that is too wide only wastes points.
# So its deviation along its direction gets this factor, and its log deviation across it gets this
# term over the root of the number of other directions.
_WIDENING_ALONG, _WIDENING_ACROSS = 1.1, 0.15
# A plane is fitted to an effective sample of this many points for each input, and this many more.
_PLANE_POINTS_AN_INPUT, _PLANE_SPARE_POINTS = 1.3, 6
# A margin of this many typical ones has half the weight in a plane. It may be another branch's.
_OUTLYING_MARGIN = 8
_SIGNIFICANT = 12  # Noise gives a square of this many variances in one entry of 2,000.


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


class ComponentStep(NamedTuple):
    parts: Mixture
    """The moved components. Each one's `share` is the probability of the region that it covers."""
    is_settled: Flags
    """Whether a component has enough hits to estimate its region's mean without tempering."""
    is_placed: Flags
    """Whether it is settled, or has taken Newton's step to a plane."""
    is_sharp: Flags
    """Whether it is placed at one region, and not spread between several."""
    has_hits: Flags

    def take(self, chosen: Flags) -> "ComponentStep":
        return ComponentStep(self.parts.take(chosen), *(flags[chosen] for flags in self[1:]))


class _Plane(NamedTuple):
    descent: Vectors
    """The unit vector down the plane's gradient."""
    distance: ByPart
    """The signed distance from the origin to the plane's zero."""
    is_close: Flags
    """Whether the plane fits closely, so that the limit state is flat."""
    is_aimed: Flags
    """Whether the plane's direction is well determined, even if the fit is rough."""


def climb(evidence: Evidence, log_ratios: ByPoint, log_responsibility: ByPoint) -> ComponentStep:
    """Move each component by Newton's step or by the cross-entropy step.

    `log_ratios` has each component's log density over that of the inputs. A component's
    responsibility for a point is its fraction of the mixture's density there.
    """
    scores, hit = evidence.scores, evidence.is_hit
    # The `near` weights make all points a sample of the component's own density. The `owned` ones
    # make them a sample of the inputs' density times the component's responsibility.
    log_near = log_ratios + evidence.log_weight
    log_owned, near = log_responsibility + evidence.log_weight, _normalised(log_near)
    margins = _rescaled(evidence.margin, near)
    plane = _fit_plane(scores, margins, log_near)

    has_hits = near @ hit * _effective_size(near) >= _LEAST_HITS
    is_elite = hit | (~has_hits[:, None] & (margins <= _elite_level(evidence, margins, near)))
    own, wanted = (np.where(is_elite, each, -np.inf) for each in (log_near, log_owned))
    least_size = np.minimum(_KEPT_FRACTION * _effective_size(_normalised(own)), _LEAST_POINTS)
    weights, power = _tempered(own, wanted, least_size)
    is_settled = has_hits & (power == 1)
    moved = _moments(scores, weights, plane.descent, is_settled)

    # From far out in many inputs, even a rough plane shows a shorter way than the mean does.
    is_short_cut = plane.is_aimed & has_hits & (plane.distance + _SHORT_CUT < moved.offset)
    takes_newton = ~is_settled & (plane.is_close | is_short_cut) & ~_is_refuted(plane, evidence)
    predicted = ndtr(-plane.distance)
    limited = np.clip(predicted, *np.multiply(_ROUGH_PLANE_FRACTIONS, evidence.probability))
    predicted = np.where(plane.is_close, predicted, limited)
    parts = Mixture(
        np.where(takes_newton[:, None], plane.descent, moved.direction),
        np.where(takes_newton, np.clip(plane.distance + _BEYOND, 0, REACH), moved.offset),
        np.where(takes_newton, 1, moved.along),
        np.where(takes_newton, 1, moved.across),
        np.where(takes_newton, predicted, np.exp(log_owned[:, hit]).sum(1)),
    )
    is_narrow = np.maximum(moved.along, moved.across) < _SHARP_DEVIATION
    is_narrow &= near @ hit > _SHARP_HIT_RATE
    is_placed, is_sharp = is_settled | takes_newton, (is_settled & is_narrow) | takes_newton
    return ComponentStep(parts, is_settled, is_placed, is_sharp, has_hits)


def _is_refuted(plane: _Plane, evidence: Evidence) -> Flags:
    """Tell whether the likeliest points beyond a plane are mostly safe, as at a corner or jump."""
    ahead, distance = plane.descent @ evidence.scores.T, plane.distance[:, None]
    log_near = distance * ahead + evidence.log_weight
    near = _normalised(np.where(ahead > distance + _BEYOND, log_near, -np.inf))
    # The majority must be the clearer, the fewer points there are. One alone refutes nothing.
    return near @ ~evidence.is_hit > 0.5 + 0.6 / _effective_size(near)


def _moments(scores: Scores, weights: ByPoint, descent: Vectors, is_settled: Flags) -> Mixture:
    """Take the cross-entropy step: fit each component to the moments of its weighted points.

    In many inputs a mean is mostly noise, so it is shrunk toward the line of the plane's `descent`.
    """
    size, others = _effective_size(weights), max(1, scores.shape[1] - 1)
    squares = np.vecdot(scores, scores)
    mean = weights @ scores
    ahead = np.vecdot(mean, descent)[:, None] * descent
    variance = np.maximum((weights @ squares - np.vecdot(mean, mean)) / scores.shape[1], 0.5)
    centre = ahead + _denoised(mean - ahead, variance / size, 1 + 1.5 / others**0.5)
    direction, offset = _unit(centre), np.linalg.norm(centre, axis=1)

    lengths = direction @ scores.T
    along = np.sqrt(np.vecdot(weights, (lengths - offset[:, None]) ** 2))
    asides = np.maximum(squares - lengths**2, 1e-6)
    first, second = np.vecdot(weights, asides), np.vecdot(weights, asides**2)
    # For an isotropic normal, both ratios of moments give the variance across the direction. The
    # second is larger if the region is long one way.
    aside = np.maximum(first / others, ratio_or_zero(second, first) / (others + 2))
    log_across, noise = np.log(np.maximum(aside, 1e-6)) / 2, 1 / (2 * others * size)
    log_across *= np.maximum(1 - 2 * noise / (log_across**2 + 1e-12), 0)
    across = np.exp(log_across + _WIDENING_ACROSS / others**0.5)
    along = np.clip(_WIDENING_ALONG * along, np.where(is_settled, _NARROWEST_ALONG, 1), _WIDEST)
    return Mixture(direction, offset, along, np.clip(across, _NARROWEST_ACROSS, _WIDEST), size)


def _fit_plane(scores: Scores, margins: ByPoint, log_near: ByPoint) -> _Plane:
    """Fit a plane at each component by least squares, widening its weights until enough count."""
    dim = scores.shape[1]
    least_size = np.full(len(margins), _PLANE_POINTS_AN_INPUT * dim + _PLANE_SPARE_POINTS)
    weights, _ = _tempered(np.zeros_like(log_near), log_near, least_size)
    weights = normalised(weights / (1 + (margins / _OUTLYING_MARGIN) ** 2), 1)
    centre, level = weights @ scores, np.vecdot(weights, margins)
    target = margins - level[:, None]

    def heights(gradient: Vectors) -> ByPoint:
        return gradient @ scores.T - np.vecdot(gradient, centre)[:, None]

    # Conjugate gradients, with a step of its own for each row. SciPy's take one row at a time, and
    # in many inputs would spend their time reading the points again for each.
    residual = direction = weights * target @ scores
    gradient = np.zeros_like(residual)
    for _ in range(min(dim + 1, _MOST_ITERATIONS)):
        product = weights * heights(direction) @ scores + 1e-4 * direction
        before = (residual**2).sum(1)
        length = (before / (np.vecdot(direction, product) + 1e-12))[:, None]
        gradient, residual = gradient + length * direction, residual - length * product
        direction = residual + ((residual**2).sum(1) / (before + 1e-12))[:, None] * direction

    size, whole = _effective_size(weights), np.vecdot(weights, target**2)
    # The error is that of generalised cross-validation, where `spare` is 1 - parameters / points.
    spare = np.maximum(1 - (dim + 1) / size, 0.02)
    error = np.vecdot(weights, (target - heights(gradient)) ** 2) / spare**2
    gradient = _denoised(gradient, error / size, 0.9 * (dim > 3))
    gradient_norm = np.linalg.norm(gradient, axis=1)
    distance = ratio_or_zero(level - np.vecdot(gradient, centre), gradient_norm)
    is_known = (spare > 0.1) & (gradient_norm > 0)
    is_aimed = is_known & (error * spare * dim / size < _AIMED * gradient_norm**2)
    return _Plane(_unit(-gradient), distance, is_known & (error < _FLAT * whole), is_aimed)


def _denoised(vectors: Vectors, noise: ByPart, caution: float) -> Vectors:
    """Keep the entries that stand out of the noise, and shrink the rest as James and Stein do."""
    is_small = vectors**2 < _SIGNIFICANT * noise[:, None]
    energy = (is_small * vectors**2).sum(1)
    count = np.minimum(is_small.sum(1), vectors.shape[1] - 1)
    kept = np.maximum(1 - ratio_or_zero(caution * count * noise, energy), 0)
    return np.where(is_small, kept[:, None] * vectors, vectors)


def _tempered(log_start: ByPoint, log_goal: ByPoint, least: ByPart) -> tuple[ByPoint, ByPart]:
    """Return weights ∝ start^(1 - p) goal^p for each row, and the power p.

    The power is the largest of `_POWERS` that leaves an effective sample size of `least`, or 0.
    """
    gap = np.where(log_start > -np.inf, np.maximum(log_goal - log_start, -1e30), 0)
    weights, powers, rows = np.empty_like(gap), np.empty(len(gap)), np.arange(len(gap))
    for power in _POWERS:
        weights[rows], powers[rows] = _normalised(log_start[rows] + power * gap[rows]), power
        if not len(rows := rows[_effective_size(weights[rows]) < least[rows]]):
            break
    return weights, powers


def _rescaled(margin: Float[np.ndarray, " samples"], near: ByPoint) -> ByPoint:
    """Divide the margins by their geometric mean size near each component.

    Each branch of a limit state may have units of its own.
    """
    logarithm = np.log(np.where(margin == 0, 1, abs(margin)))
    typical = ratio_or_zero(near @ logarithm, near @ (margin != 0))
    return np.sign(margin) * np.exp(np.minimum(logarithm - typical[:, None], 10))


def _elite_level(
    evidence: Evidence, margins: ByPoint, near: ByPoint
) -> Float[np.ndarray, "parts 1"]:
    """Return the `_ELITE_FRACTION` quantile of the margin under each component's density."""
    order = np.argsort(evidence.margin)
    reached = order[(near[:, order].cumsum(1) >= _ELITE_FRACTION).argmax(1)]
    return np.clip(margins[np.arange(len(near)), reached], 0, _HIGHEST_ELITE)[:, None]


def _normalised(log_weights: ByPoint) -> ByPoint:
    """Exponentiate each row and scale it to sum to 1. A row without any weight stays 0."""
    largest = log_weights.max(1, keepdims=True, initial=-np.finfo(float).max)
    return normalised(np.exp(log_weights - largest), 1)


def _effective_size(weights: ByPoint) -> ByPart:
    return np.maximum(effective_sample_size(weights), 1)


def _unit(vectors: Vectors) -> Vectors:
    length = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.where(length > 1e-12, ratio_or_zero(vectors, length), np.eye(1, vectors.shape[1]))


# After each round, the components move and merge, and new ones start.
#
# The wide parts hit a region whatever the limit state does on the way there. A point is behind a
# component if it lies about as far along its direction as its centre, or farther. A hit that lies
# behind no component starts one, and that is how hidden branches are found.

BySample = Float[np.ndarray, " samples"]

MAX_COMPONENTS = 32
MOST_UNACCOUNTED = 0.04
"""A larger `Search.unaccounted` may flag the estimate as incomplete."""
CLOSE_LOOK = 0
"""The wide part that `with_a_close_look` moves. After the first round it has no other use."""

# The wide parts of the first round. Between them they hit events of 1 in 2 to 1 in a billion.
_FIRST_SCALES, _FIRST_WEIGHTS = (1.0, 2.0, 3.2), (0.3, 0.35, 0.35)
# The mixture weights of the wide part that looks for new regions, and of the defensive one that
# bounds the importance weights.
_SCOUTING, _DEFENCE = 0.22, 0.1
_SAME_REGION = 1.2  # Components whose centres are closer than this are merged.
_BEHIND = 1.2  # A component accounts for failures from this far in front of its centre.
_NEGLIGIBLE, _NOTABLE = 1e-3, 0.0125  # Fractions of the probability.
_MOST_STARTS = 8  # New components in a step. More would each get too few points to move by.
# A new component needs these points for each input, and these more, to fix a plane.
_POINTS_AN_INPUT, _SPARE_POINTS = 2.2, 10
# A counted round weights a component by this power of its probability. The power 1 would be best
# if the probabilities were exact, and a lower one guards against a region that is underrated.
_COUNTING_POWER = 0.85
_UNPLACED_WEIGHT = 0.02  # In a counted round, for a component that is still on its way.
# The defensive part has this many times the probability that no component covers, up to a limit.
_DEFENCE_FACTOR, _MOST_DEFENCE = 2.5, 0.6
# In a round that learns, a component that is on its way has the weight 1. One that is placed has
# the first number, plus the second times the root of its fraction of the probability.
_UPKEEP, _REFINING = 0.15, 1.5
_MOSTLY = 0.6  # If more than this fraction fails, safety is the rare event.
# The fraction of the probability that an unexpected hit may stand for. One clear miss is enough to
# pass `MOST_UNACCOUNTED`.
_STRAY_FRACTION = 0.1
_TOKEN_WEIGHT = 0.03  # A component that has found no region yet has less mixture weight than this.
# A hit is a wild miss if the surrogate put it this many standard deviations outside the event.
_WILD_MISS = 5.0
_LOOK = (0.7, 0.7, 0.1)  # A close look's two standard deviations, and its mixture weight.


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
    """A rough fraction of the probability that lies in regions without a component."""

    @staticmethod
    def start(dim: int) -> "Search":
        """One component stands on the origin, from where it follows the limit state down."""
        scale, share = np.array([*_FIRST_SCALES, 1]), np.array([*_FIRST_WEIGHTS, 0])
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
    """Take a step of the search, on an importance sample of the margin.

    `number` counts the steps from 1, and the first decides which event is rare. `tried` is the step
    at which a point was a seed, or 0. Weights come as logarithms, since in many inputs those of the
    wide parts' points underflow.
    """
    scores, margins, dim = sample.points, sample.values[0], sample.points.shape[1]
    if number == 1:
        failing = normalised(np.exp(log_weights - log_weights.max()), 0) @ (margins <= 0)
        before = before._replace(is_flipped=bool(failing > _MOSTLY))
    evidence = Evidence(scores, before.sign * margins, before.is_hit(margins), log_weights)

    # A component that had no weight in the last round must still be responsible for some points.
    is_component = np.arange(len(before.mixture.share)) >= WIDE
    priors = before.mixture.share + is_component * (1 if number == 1 else _NEGLIGIBLE)
    log_ratios = before.mixture.log_ratios(scores)
    log_responsibility = log_ratios + np.log(priors)[:, None]
    log_responsibility -= log_sum_exp(log_responsibility)
    step, stays = _merged(climb(evidence, log_ratios[WIDE:], log_responsibility[WIDE:]))
    parts, born = step.parts, before.born[stays]

    probability = max(evidence.probability, parts.share.sum())
    importance = ratio_or_zero(parts.share, probability)
    is_active = ~(step.is_placed & (importance < _NEGLIGIBLE) & (probability > 0))
    is_new = evidence.is_hit & ~_is_behind(parts.take(step.is_sharp), scores)
    for_components = (1 - _SCOUTING - _DEFENCE) * round_size
    affordable = int(for_components // (_POINTS_AN_INPUT * dim + _SPARE_POINTS))
    wanted = 0 if is_last else max(affordable - (is_active & ~step.is_placed).sum() - 1, 1)
    wanted = min(wanted, _MOST_STARTS, MAX_COMPONENTS - len(born))
    seeds = _seeds(scores, is_new & (tried == 0), wanted)

    if is_last:
        needs = (importance**_COUNTING_POWER + _UNPLACED_WEIGHT * ~step.is_placed) * is_active
        defence = np.clip(_DEFENCE_FACTOR * (1 - importance.sum()), _DEFENCE, _MOST_DEFENCE)
        wide = _wide_parts(dim, probability, defence, 0)
    else:
        needs = np.where(step.is_placed, _UPKEEP + _REFINING * np.sqrt(importance), 1) * is_active
        wide = _wide_parts(dim, probability, _DEFENCE, _SCOUTING)
    parts = parts._replace(share=needs).join(_on_points(scores[seeds], 1, 1, 1))
    mixture = wide.join(parts._replace(share=(1 - wide.share.sum()) * normalised(parts.share, 0)))

    # Take the fraction of the wide parts' hits that lie behind no component. Scale it by how often
    # the latest seeds found regions of their own, or are still on their way to one.
    is_far = evidence.is_hit & (np.exp(log_responsibility[:WIDE]).sum(0) > 0.5)
    unaccounted = (is_new & is_far).sum() / (is_far.sum() + 2)
    if tried.any() and affordable:  # A component without enough points says nothing by failing.
        latest = max(tried.max() - 1, 1)
        has_found = (born >= latest) & (importance > _NOTABLE)
        successes = (is_active & (has_found | (step.has_hits & ~step.is_placed))).sum()
        unaccounted *= min(successes / (tried >= latest).sum(), 1)

    born = np.append(born, np.full(len(seeds), number))
    mixture = mixture._replace(share=normalised(mixture.share, 0))
    return Search(mixture, born, seeds, before.is_flipped, float(unaccounted))


def unaccounted_for(search: Search, sample: Sample, standardised_margins: BySample) -> float:
    """Guess the fraction of the probability in regions that the surrogate and components lack.

    Each hit that the surrogate did not expect adds to it, unless it was a near miss at a component.
    """
    parts, dim = search.mixture.take(slice(WIDE, None)), sample.points.shape[1]
    if (distance := parts.share @ parts.offset) <= 1:  # The wide parts cover every region.
        return 0.0
    misses = search.sign * standardised_margins
    is_explained = _is_behind(parts.take(parts.share > _TOKEN_WEIGHT), sample.points)
    # In few inputs, a point far out shows that its region is far out too.
    reach = (distance + _BEHIND) ** 2 + (dim - 1) * _FIRST_SCALES[-1] ** 2
    matters = search.is_hit(sample.values[0]) & ((sample.points**2).sum(1) < reach)
    is_stray = matters & ~(is_explained & (misses < _WILD_MISS))
    return float(_STRAY_FRACTION * ndtr(misses[is_stray] - 1).sum())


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
    return search._replace(mixture=mixture._replace(share=normalised(mixture.share, 0)))


def is_well_defended(mixture: Mixture, points: int, probability: float) -> bool:
    """Tell whether the wide parts alone would hit a flat region with a tenth of the probability."""
    distance = -ndtri(probability / 10)
    return bool(points * mixture.share[1] * ndtr(-distance / mixture.along[1]) > 3)


def _is_behind(parts: Mixture, scores: Scores) -> Bool[np.ndarray, " samples"]:
    return (parts.direction @ scores.T > (parts.offset - _BEHIND)[:, None]).any(0)


def _merged(step: ComponentStep) -> tuple[ComponentStep, Bool[np.ndarray, " components"]]:
    """Merge components that are close, or one behind another, into the best of them.

    Return the merged step, and a mask of the components that stay.
    """
    parts, share = step.parts, step.parts.share.copy()
    is_near = ((parts.centre[:, None] - parts.centre) ** 2).sum(2) < _SAME_REGION**2
    is_behind = parts.direction @ parts.centre.T > parts.offset[:, None] - 0.3
    is_same = is_near | is_behind & (step.is_settled & step.is_sharp & (parts.offset > 1))[:, None]
    np.fill_diagonal(is_same, False)
    merit = 2 * step.is_settled + step.is_placed + normalised(share, 0) / 2
    stays = np.ones_like(is_same[0])
    for best in np.argsort(-merit, stable=True):
        if stays[best]:
            goes = stays & is_same[best]
            share[best] += share[goes & step.is_settled].sum()
            stays &= ~goes
    return step._replace(parts=parts._replace(share=share)).take(stays), stays


def _seeds(scores: Scores, is_candidate: np.ndarray, wanted: int) -> Int[np.ndarray, " starts"]:
    """Pick the candidates nearest the origin, each well away from the earlier ones' directions."""
    lengths, seeds = np.linalg.norm(scores, axis=1) + 1e-12, list[int]()
    while is_candidate.any() and len(seeds) < wanted:
        seeds.append(seed := int(np.where(is_candidate, lengths, np.inf).argmin()))
        along_seed = scores @ scores[seed] / lengths[seed]
        # A point as far out as the seed stays a candidate if it is over 45 degrees or so away.
        is_candidate = is_candidate & (along_seed < 0.7 * lengths[seed] - 0.3)
    return np.array(seeds, int)


def _on_points(scores: Scores, along: float, across: float, share: float) -> Mixture:
    """Return one component centred on each point."""
    lengths = np.linalg.norm(scores, axis=1) + 1e-12
    others: list[ByPart] = [np.full(len(scores), each, float) for each in (along, across, share)]
    return Mixture(scores / lengths[:, None], lengths, *others)


def _wide_parts(dim: int, probability: float, defence: float, scouting: float) -> Mixture:
    """Return the `WIDE` parts: one without weight, the defensive one, and the scouting one.

    The defensive normal is wide enough to reach a region of this `probability` in any direction:
    its mean squared radius exceeds that of the inputs by about the region's squared distance. The
    scouting one puts such a region about 1.6 of its standard deviations out, which 1 point in 20
    reaches.
    """
    distance = np.clip(-ndtri(min(probability, 0.5)), 0, 6)
    scales = (
        1,
        np.sqrt(1.1 + (distance**2 + 1) / dim) - 0.05,
        np.clip((distance + 0.5) / 1.6, 1.5, 4),
    )
    return Mixture.on_the_origin(dim, np.array(scales), np.array([0, defence, scouting]))
