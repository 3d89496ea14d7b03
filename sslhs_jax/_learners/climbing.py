"""One step of each component toward the most likely part of the failure region near it.

Two steps are weighed. Newton's goes to the zero of a local plane, and is exact in any dimension
if the limit state is flat. The cross-entropy step goes to the weighted mean of the failures, and
needs no smoothness. All components step at once, so arrays have a row for each.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

from .._inputs.scores import REACH
from .._numerics.scaling import ratio_or_zero, shares
from .._sampling.mixture import ByPart, Mixture, Scores
from .._sampling.sample import effective_sample_size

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
