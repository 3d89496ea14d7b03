"""The surrogate of a limit state: Gaussian processes and planes, in series or in parallel."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

from .._inputs.scores import REACH
from .._sampling.mixture import Scores
from .._sampling.sample import Sample
from .gaussian_process import inverse_root
from .kriging import ByPoint, Kriging, Points, Prediction, fit_kriging, prior_position

# A limit state as the least of a few planes, each in units of its own: a system in series.
#
# The least of several margins lies under each of them. So a plane is fitted from above: a value
# over
# it pulls it up, and a value far under it belongs to another. The next plane takes the values that
# are left. A system in parallel is the same with the sign turned.

MAX_PLANES = 8

Terms = Float[np.ndarray, "samples terms"]
"""A constant, and then the inputs, each with a spread of about 1."""
Mask = Bool[np.ndarray, " samples"]

# These numbers change which of two or three planes a run finds first, and little else.
_SORTING_STEPS, _PRESSING_STEPS = 16, 12
_FIRST_BAND, _THINNEST_BAND = 0.3, 1e-3  # In units of the slope.
_ANNEALING, _FLATTENING = 0.6, 0.8  # The most by which a step may shrink the band, and the slope.
_FADING, _CLOSE = 1.4, 4
"""In bands: where a plane's responsibility for a value fades, and where the value is explained."""
_SAFE_MARGIN, _SAFE_DOUBT = 0.5, 0.2
"""In slopes: what is assumed of a plane at another's safe point."""
_PRIOR_SLOPE, _PRIOR_LEVEL = 2.0, 5.0


class Plane(NamedTuple):
    coefficients: Float[np.ndarray, " terms"]
    root: Float[np.ndarray, "terms terms"]
    """R, such that RᵀR is the covariance of the coefficients."""
    band: float
    """The size of the residuals of the values that it is responsible for."""
    slope: float

    def variances(self, terms: Terms) -> ByPoint:
        return ((terms @ self.root.T) ** 2).sum(1)

    def predict(self, points: Points) -> Prediction:
        """Scale it to a slope of 1."""
        terms = _terms(points)
        deviation = np.sqrt(self.variances(terms) + self.band**2)
        return terms @ self.coefficients / self.slope, deviation / self.slope


def fit_planes(
    points: Points, values: ByPoint, is_own: Mask, least_share: float
) -> tuple[list[Plane], ByPoint]:
    """Return too each point's margin when it is left out, in standard deviations.

    It fits the values that are `is_own`, and spares all safe points. A plane starts from those that
    are at least `least_share` of the most negative in size. Smaller ones may be in other units.
    """
    terms, planes, is_open = _terms(points), list[Plane](), is_own.copy()
    standardised = np.full(len(values), np.inf)
    while len(planes) < MAX_PLANES:
        is_missed = is_open & (values <= 0) & (standardised > 0)
        if not is_missed.any() and is_open.sum() <= terms.shape[1]:
            break
        is_alike = abs(values) >= -least_share * values[is_open].min()
        plane, responsibility = _fit_from_above(terms, values, is_open & is_alike, is_open)
        planes.append(plane)

        residuals, variances = values - terms @ plane.coefficients, plane.variances(terms)
        from_others = np.maximum(1 - responsibility * variances / plane.band**2, 1e-4)
        deviations = np.sqrt(variances / from_others + plane.band**2)
        standardised = np.minimum(standardised, (values - residuals / from_others) / deviations)
        is_open &= abs(residuals) > _CLOSE * plane.band
    return planes, standardised


def _fit_from_above(
    terms: Terms, values: ByPoint, is_alike: Mask, is_open: Mask
) -> tuple[Plane, ByPoint]:
    """Ridge regression, reweighted to sort out its own values, and then to spare safe points.

    Return too its responsibility for each value, from 0 to 1.
    """
    size = terms.shape[1]
    precisions = np.r_[_PRIOR_LEVEL**-2, np.full(size - 1, (size - 1) / _PRIOR_SLOPE**2)]
    scale = np.sqrt(np.mean(values[is_alike] ** 2)) + 1e-15
    plane = Plane(np.zeros(size), np.eye(size), _FIRST_BAND * scale, scale)
    responsibility, is_pressed = 1.0 * is_alike, np.zeros(len(values), bool)

    def refitted(annealing: float) -> Plane:
        noise = plane.band / plane.slope
        weights = np.where(is_pressed, min(noise / _SAFE_DOUBT, 1) ** 2, responsibility)
        targets = np.where(is_pressed, _SAFE_MARGIN * plane.slope, values)
        weighted, ridge = terms.T * weights, precisions * noise**2
        root = inverse_root(weighted @ terms, ridge)
        coefficients = root @ (weighted @ targets) @ root
        squares = responsibility @ (values - terms @ coefficients) ** 2
        freedom = max(responsibility.sum() - size + (root**2 @ ridge).sum(), 1)
        slope = max((coefficients[1:] @ coefficients[1:]) ** 0.5, _FLATTENING * plane.slope)
        spread = annealing * (squares / freedom) ** 0.5
        band = max(_ANNEALING * plane.band, spread, _THINNEST_BAND * slope)
        return Plane(coefficients, root * plane.band, band, slope)

    for _ in range(_SORTING_STEPS):
        plane = refitted(_ANNEALING)
        residuals = values - terms @ plane.coefficients
        closeness = 1 / (1 + (residuals / (_FADING * plane.band)) ** 2) ** 2
        responsibility = np.where(residuals > 0, 1, closeness) * is_alike
    # Small values join in wherever the plane is now sure enough to tell whether they are its own.
    is_verified = is_open & ~is_alike & (plane.variances(terms) < 4 * plane.band**2)
    responsibility = np.where(is_verified, closeness, responsibility)
    plane = refitted(_ANNEALING)

    for _ in range(_PRESSING_STEPS - 1):
        # The plane is held above 0 at the safe point of another plane that it fails most.
        is_foreign = (values > 0) & ~is_pressed & (responsibility < 0.1)
        offences = np.where(is_foreign, terms @ plane.coefficients, 0)
        if offences[worst := offences.argmin()] < 0:
            is_pressed[worst], responsibility[worst] = True, 0
        before, plane = plane, refitted(1)
        if offences[worst] == 0 and abs(plane.band / before.band - 1) < 0.01:
            break
    return plane, responsibility


def _terms(points: Points) -> Terms:
    return np.column_stack([np.ones(len(points.scores)), points.own_units])


# The surrogate of a limit state: Gaussian processes and planes, in series or in parallel.
#
# Each kind of fit is a candidate, and the one that best predicts the signs of left-out points wins.
# Where the values fall into classes of far unlike size, each class may have a fit of its own.

Quantiles = Float[np.ndarray, "knots dim"]
"""Each input at the `KNOTS`, less its median, over its spread."""
Positions = Float[np.ndarray, "processes parameters"]
"""The parameters of the process of all values, and then of each class's."""

KNOTS = np.linspace(-REACH, REACH, 257)

_FARTHEST = 40  # In spreads. A heavy tail would otherwise drown the rest of its input.
_LARGEST = 1e15  # Of a margin over the typical one. Infinity is a valid margin.
_UNIT_POINTS = 16  # The first set the typical margin, so that it stays from round to round.
_LEAST_SHARES = (0.03, 0.15)
"""Of the largest failure: a smaller value may belong to another plane. One try may go astray."""
_LEAST_CHANCE = 1e-3  # Of a point's true sign, in the loss. One wild miss must not decide it.
_UNLIKE = 10
"""Large values are in other units if their mean is so many times the largest small one."""
_UNLIKE_AMONG_LARGE, _APART = 50, 0.6  # For a third class: that factor, and the greatest cosine.
_CLASSES = 3
_CLEARLY = 2.0  # Standard deviations.
_HANDICAP = 2.0  # Added to the loss of planes. They choose their own points, which flatters them.
_CHUNK = 256  # The covariances of so many points stay in the cache.


class Fit(NamedTuple):
    """The margin is `sign` times the least of its parts. A process's sign is turned first."""

    parts: list[Kriging | Plane]
    sign: int
    """1 for a system in series, and -1 for one in parallel."""
    standardised_margins: ByPoint
    """Each point's margin when it is left out, in standard deviations."""

    def beside(self, other: "Fit") -> "Fit":
        both = other.sign * np.array([self.standardised_margins, other.standardised_margins])
        return Fit(self.parts + other.parts, other.sign, other.sign * both.min(0))

    def loss(self, margins: ByPoint, is_judged: Mask | slice = slice(None)) -> float:
        chances = np.nan_to_num(ndtr(np.where(margins > 0, 1, -1) * self.standardised_margins))
        return -np.log((_LEAST_CHANCE + chances[is_judged]) / (_LEAST_CHANCE + 1)).sum()


class Boundary(NamedTuple):
    quantiles: Quantiles
    fit: Fit
    positions: Positions
    is_scarce: Mask
    """Values of a margin in larger units, while they are too few to fix a plane."""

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
    """The sample's points are normal scores, and its one output is the margin."""
    points, positions = _in_both_units(quantiles, sample.points), starts.copy()
    margins = _over_typical(_off_zero(sample.values[0]))
    (smallest, *larger), sign = classes_by_units(sample.points, margins)
    everything = np.ones(len(margins), bool)

    def process(is_own: Mask, number: int) -> Fit:
        fit = fit_kriging(points.take(is_own), _over_typical(margins[is_own]), starts[number])
        positions[number] = fit.posterior.position
        standardised = np.empty(len(margins))
        standardised[is_own] = fit.standardised_margins
        if not is_own.all():
            standardised[~is_own] = np.divide(*fit.predict(points.take(~is_own)))
        return Fit([fit], sign if number else 1, standardised)

    def planes(is_own: Mask, side: int, least_share: float = 0) -> Fit:
        parts, standardised = fit_planes(points, side * margins, is_own, least_share)
        return Fit([*parts], side, side * standardised)

    def best_of(fits: list[Fit]) -> Fit:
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
            best_of([planes(everything, side, share) for share in _LEAST_SHARES])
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
    """Fit a surrogate from scratch, in the scores alone, and read it."""
    dim = scores.shape[1]
    quantiles = np.repeat(KNOTS[:, None], dim, axis=1)
    return fit_boundary(sample, quantiles, first_positions(dim)).predict(scores)[0]


def standardised_quantiles(at_knots: Float[np.ndarray, "knots dim"]) -> Quantiles:
    at_knots, middle, two_scores = (
        at_knots.astype(float),
        len(KNOTS) // 2,
        round(len(KNOTS) / REACH),
    )
    spread = abs(at_knots[middle + two_scores] - at_knots[middle - two_scores]) / 4
    return np.clip(np.nan_to_num((at_knots - at_knots[middle]) / spread), -_FARTHEST, _FARTHEST)


def classes_by_units(scores: Scores, margins: ByPoint) -> tuple[list[Mask], int]:
    """Sort the values into classes, from the smallest units up. Return the system's sign too.

    The least of several margins shows one in larger units only where that is negative, and the
    greatest only where it is positive.
    """
    sign = -1 if margins[abs(margins).argmax()] > 0 else 1
    is_large = _far_below(sign * margins, _UNLIKE)
    is_largest = _far_below(sign * margins * is_large, _UNLIKE_AMONG_LARGE, is_large.sum())
    is_middle = _far_below(sign * margins * ~is_large, _UNLIKE, (~is_large).sum())
    if is_middle.any() and not is_largest.any():
        is_largest = is_large
    is_large = is_large | is_middle
    # Values near 0 are small in any units. Those of another margin lie another way.
    first, second = is_largest @ scores, (is_large & ~is_largest) @ scores
    is_apart = first @ second < _APART * np.linalg.norm(first) * np.linalg.norm(second)
    is_largest = is_largest & is_apart & (sign > 0)
    return [~is_large, *filter(np.any, [is_large & ~is_largest, is_largest])], sign


def _far_below(values: ByPoint, factor: float, count: int | None = None) -> Mask:
    """Split the sizes where two exponential laws fit them best, if the large ones are negative.

    Only `count` values take part, and the others are 0.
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
    """A count fails at exactly 0, so its boundary lies halfway to the next value."""
    if (margins == 0).any() and (margins > 0).any():
        return margins - margins[margins > 0].min() / 2
    return margins


def _over_typical(margins: ByPoint) -> ByPoint:
    sizes = np.sort(abs(margins[:_UNIT_POINTS]))[::-1]
    typical = sizes[np.count_nonzero(sizes) // 2]
    return np.clip(margins / (typical or 1), -_LARGEST, _LARGEST)
