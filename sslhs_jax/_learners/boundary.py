"""The surrogate of a limit state: Gaussian processes and planes, in series or in parallel.

A value of the limit state is a margin, and a margin of at most 0 is a failure. A system in series
has the least of several margins, and one in parallel the greatest. `fit_boundary` tries systems of
planes and Gaussian processes, and keeps the candidate that best predicts the signs of left-out
points. Where the margins fall into classes of very different size, they may come from branches in
different units, and each class may have a fit of its own.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from .._inputs.base import REACH
from .._sampling.mixture import Scores
from .._sampling.sample import Sample
from .kriging import ByPoint, Kriging, Points, Prediction, fit_kriging, prior_position
from .planes import Mask, Plane, fit_planes

Quantiles = Float[np.ndarray, "knots dim"]
"""Each input at the `KNOTS`, less its median, over its spread."""
Positions = Float[np.ndarray, "processes parameters"]
"""The hyperparameters of the process of all values, and then of each class's process."""

KNOTS = np.linspace(-REACH, REACH, 257)

# The cap on a standardised input. A heavy tail would otherwise drown the rest of its range.
_FARTHEST = 40
_LARGEST = 1e15  # The cap on a margin over the typical one, since infinity is a valid margin.
# The first points alone set the typical margin, so that it is the same in every round.
_UNIT_POINTS = 16
_LEAST_FRACTIONS = (0.03, 0.15)
"""The values of `least_fraction` that `fit_planes` is tried with, since one try may go astray."""
# A floor on the probability of a point's true sign, so that one wild miss cannot decide the loss.
_LEAST_CHANCE = 1e-3
_UNLIKE = 10
"""Large values are in other units if their mean is this many times the largest small one."""
# A third class needs this factor, and at most this cosine between its direction and the second's.
_UNLIKE_AMONG_LARGE, _APART = 50, 0.6
_CLASSES = 3
# The standard deviations by which one process must predict the signs of the larger classes.
_CLEARLY = 2.0
_HANDICAP = 2.0  # Added to the loss of planes. They choose their own points, which flatters them.
_CHUNK = 256  # Points predicted at a time, so that their covariances stay in the CPU's cache.


class BoundaryFit(NamedTuple):
    """A candidate surrogate, whose margin is `sign` times the least of its parts.

    Planes are fitted to `sign` times the margin. A process is fitted to the margin itself, so its
    prediction is multiplied by `sign` first.
    """

    parts: list[Kriging | Plane]
    sign: int
    """1 for a system in series, and -1 for one in parallel."""
    standardised_margins: ByPoint
    """Each point's leave-one-out prediction, over its standard deviation."""

    def beside(self, other: "BoundaryFit") -> "BoundaryFit":
        """Join two fits into one system, in series or in parallel as `other` is."""
        both = other.sign * np.array([self.standardised_margins, other.standardised_margins])
        return BoundaryFit(self.parts + other.parts, other.sign, other.sign * both.min(0))

    def loss(self, margins: ByPoint, is_judged: Mask | slice = slice(None)) -> float:
        """Return the leave-one-out log loss of the margins' signs."""
        chances = np.nan_to_num(ndtr(np.where(margins > 0, 1, -1) * self.standardised_margins))
        return -np.log((_LEAST_CHANCE + chances[is_judged]) / (_LEAST_CHANCE + 1)).sum()


class Boundary(NamedTuple):
    quantiles: Quantiles
    fit: BoundaryFit
    positions: Positions
    is_scarce: Mask
    """Marks the values of a class in larger units, while they are too few to fix a plane."""

    @property
    def standardised_margins(self) -> ByPoint:
        return np.nan_to_num(self.fit.standardised_margins)

    def predict(self, scores: Scores) -> Prediction:
        """Return a margin with the limit state's sign, and its standard deviation."""
        points, sign = _in_both_units(self.quantiles, scores), self.fit.sign
        mean, deviation = np.full(len(scores), np.inf), np.ones(len(scores))
        for part in self.fit.parts:
            chunks = (points.take(slice(at, at + _CHUNK)) for at in range(0, len(scores), _CHUNK))
            own, own_deviation = np.hstack([*map(part.predict, chunks)])
            own *= sign if isinstance(part, Kriging) else 1
            is_lower = own / own_deviation < mean / deviation
            mean[is_lower], deviation[is_lower] = own[is_lower], own_deviation[is_lower]
        is_known = np.isfinite(mean) & np.isfinite(deviation) & (deviation > 0)
        return np.where(is_known, sign * mean, 1), np.where(is_known, deviation, 1)


def fit_boundary(sample: Sample, quantiles: Quantiles, starts: Positions) -> Boundary:
    """Fit the candidates and keep the best. The sample has normal scores and their margins."""
    points, positions = _in_both_units(quantiles, sample.points), starts.copy()
    margins = _in_typical_units(_off_zero(sample.values[0]))
    (smallest, *larger), sign = classes_by_units(sample.points, margins)
    everything = np.ones(len(margins), bool)

    def process(is_own: Mask, number: int) -> BoundaryFit:
        fit = fit_kriging(points.take(is_own), _in_typical_units(margins[is_own]), starts[number])
        positions[number] = fit.posterior.position
        standardised = np.empty(len(margins))
        standardised[is_own] = fit.standardised_margins
        if not is_own.all():
            standardised[~is_own] = np.divide(*fit.predict(points.take(~is_own)))
        return BoundaryFit([fit], sign if number else 1, standardised)

    def planes(is_own: Mask, side: int, least_fraction: float = 0) -> BoundaryFit:
        parts, standardised = fit_planes(points, side * margins, is_own, least_fraction)
        return BoundaryFit([*parts], side, side * standardised)

    def best_of(fits: list[BoundaryFit]) -> BoundaryFit:
        return min(fits, key=lambda fit: fit.loss(margins))

    # A single Gaussian process can explain a second margin away as noise. So it wins over classes
    # only if it predicts their signs clearly.
    smooth = process(everything, 0)
    cautious = smooth.standardised_margins + _CLEARLY * sign * ~smallest
    candidates, is_scarce = [smooth._replace(standardised_margins=cautious)], ~everything
    if larger:
        of_smallest = by_class = process(smallest, 1)
        for number, is_own in enumerate(larger, 2):
            # A fit to few values may do harm, so a class may also go without.
            options = [
                of_smallest._replace(parts=[]),
                process(is_own, number),
                planes(is_own, sign),
            ]
            losses = [of_smallest.beside(each).loss(margins, smallest | is_own) for each in options]
            by_class = by_class.beside(options[np.argmin(losses + _HANDICAP * np.arange(3))])
            is_few = is_own.sum() < 2 * sample.points.shape[1]
            is_scarce |= is_own & is_few & (sign * of_smallest.standardised_margins > 0)
        candidates.append(by_class)

    best = best_of(candidates)
    if (to_beat := best.loss(margins) - _HANDICAP) > 0:
        in_series, in_parallel = (
            best_of([planes(everything, side, fraction) for fraction in _LEAST_FRACTIONS])
            for side in (1, -1)
        )
        # A process in series with the planes follows a branch that is curved.
        systems = [in_series, in_parallel, smooth.beside(in_series)]
        handicapped = np.add([each.loss(margins) for each in systems], [0, 0, _HANDICAP / 2])
        best = systems[handicapped.argmin()] if handicapped.min() < to_beat else best
    return Boundary(quantiles, best, positions, is_scarce)


def first_positions(dim: int) -> Positions:
    return np.stack([prior_position(dim)] * (1 + _CLASSES))


def margins_at(sample: Sample, scores: Scores) -> ByPoint:
    """Fit a surrogate from scratch, in the normal scores alone, and predict at `scores`."""
    dim = scores.shape[1]
    quantiles = np.repeat(KNOTS[:, None], dim, axis=1)
    return fit_boundary(sample, quantiles, first_positions(dim)).predict(scores)[0]


def standardised_quantiles(at_knots: Float[np.ndarray, "knots dim"]) -> Quantiles:
    """Centre each input on its median, and divide by a quarter of its range from score -2 to 2."""
    at_knots = at_knots.astype(float)
    middle, two_scores = len(KNOTS) // 2, round(len(KNOTS) / REACH)
    spread = abs(at_knots[middle + two_scores] - at_knots[middle - two_scores]) / 4
    return np.clip(np.nan_to_num((at_knots - at_knots[middle]) / spread), -_FARTHEST, _FARTHEST)


def classes_by_units(scores: Scores, margins: ByPoint) -> tuple[list[Mask], int]:
    """Sort the values into classes, from the smallest units up, and return the system's sign.

    In series, a branch in larger units shows only where it is negative, and in parallel only where
    it is positive. So the largest value's sign tells which system this is.
    """
    sign = -1 if margins[abs(margins).argmax()] > 0 else 1
    is_large = _far_below(sign * margins, _UNLIKE)
    is_largest = _far_below(sign * margins * is_large, _UNLIKE_AMONG_LARGE, is_large.sum())
    is_middle = _far_below(sign * margins * ~is_large, _UNLIKE, (~is_large).sum())
    if is_middle.any() and not is_largest.any():
        is_largest = is_large
    is_large = is_large | is_middle
    # Values near 0 are small in any units. So a third class must also lie in another direction.
    first, second = is_largest @ scores, (is_large & ~is_largest) @ scores
    is_apart = first @ second < _APART * np.linalg.norm(first) * np.linalg.norm(second)
    is_largest = is_largest & is_apart & (sign > 0)
    return [~is_large, *filter(np.any, [is_large & ~is_largest, is_largest])], sign


def _far_below(values: ByPoint, factor: float, count: int | None = None) -> Mask:
    """Mark the negative values that are far larger in size than all the others.

    The sizes are split where two exponential laws fit them best. The large ones are marked if their
    mean is over `factor` times the next size. Only `count` values take part, and the others must be
    0.
    """
    ordered = values[np.argsort(-abs(values), stable=True)]
    large, next_size = np.arange(1.0, len(values) + 1), np.append(abs(ordered[1:]), 0)
    counts = np.stack([large, (len(values) if count is None else count) - large])
    sums = np.stack([-ordered.cumsum(), next_size[::-1].cumsum()[::-1]])
    likelihood = (counts * (2 * np.log(counts) - np.log(sums))).sum(0)
    is_valid = ((ordered >= 0).cumsum() == 0) & (sums[1] > 0)
    split = np.where(is_valid, likelihood, -np.inf).argmax()
    is_clear = is_valid[split] and sums[0, split] > factor * large[split] * next_size[split]
    return is_clear & (values < -next_size[split])


def _in_both_units(quantiles: Quantiles, scores: Scores) -> Points:
    scores = np.clip(scores, -REACH, REACH)
    position = (scores / REACH + 1) * (len(KNOTS) // 2)
    knot, inputs = np.minimum(position.astype(int), len(KNOTS) - 2), np.arange(scores.shape[1])
    low, high = quantiles[knot, inputs], quantiles[knot + 1, inputs]
    return Points(scores, low + (position - knot) * (high - low))


def _off_zero(margins: ByPoint) -> ByPoint:
    """Shift margins that hit exactly 0, as counts do: the boundary is halfway to the next value."""
    if (margins == 0).any() and (margins > 0).any():
        return margins - margins[margins > 0].min() / 2
    return margins


def _in_typical_units(margins: ByPoint) -> ByPoint:
    sizes = np.sort(abs(margins[:_UNIT_POINTS]))[::-1]
    typical = sizes[np.count_nonzero(sizes) // 2]
    return np.clip(margins / (typical or 1), -_LARGEST, _LARGEST)
