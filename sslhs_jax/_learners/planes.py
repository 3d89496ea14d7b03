"""A limit state as planes in series, each in units of its own.

The least of several margins lies under each of them. So a plane is fitted from above: a value over
it pulls it up, and a value far under it belongs to another plane. The next plane is fitted to the
values that are left. A system in parallel is the same with the sign turned.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .gaussian_process import inverse_root
from .kriging import ByPoint, Points, Prediction

MAX_PLANES = 8

Terms = Float[np.ndarray, "samples terms"]
"""A constant, and then the inputs, each with a spread of about 1."""
Mask = Bool[np.ndarray, " samples"]

# These numbers change which of two or three planes a run finds first, and little else.
_SORTING_STEPS, _CONSTRAINING_STEPS = 16, 12
# The first band over the values' root mean square, and the least band over the plane's slope.
_FIRST_BAND, _THINNEST_BAND = 0.3, 1e-3
# One step may shrink the band and the slope by at most these factors.
_ANNEALING, _FLATTENING = 0.6, 0.8
_FADING, _CLOSE = 1.4, 4
"""The residuals, in bands, at which a plane's responsibility fades, and that count as explained."""
_SAFE_MARGIN, _SAFE_DEVIATION = 0.5, 0.2
"""The margin that a plane is assumed to have at another's safe point, and its deviation.

Both are in units of the plane's slope.
"""
# The prior's standard deviations of a plane's gradient and of its height at the origin, in units of
# its slope. They are wide enough to matter only while a plane has fewer points than coefficients.
_PRIOR_SLOPE, _PRIOR_LEVEL = 2.0, 5.0


class Plane(NamedTuple):
    coefficients: Float[np.ndarray, " terms"]
    root: Float[np.ndarray, "terms terms"]
    """R, such that RᵀR is the covariance of the coefficients."""
    band: float
    """The standard deviation of the residuals of the values that the plane is responsible for."""
    slope: float
    """The norm of the gradient, which sets the plane's units."""

    def variances(self, terms: Terms) -> ByPoint:
        return ((terms @ self.root.T) ** 2).sum(1)

    def predict(self, points: Points) -> Prediction:
        """Predict the margin, scaled so that the plane has a slope of 1."""
        terms = _terms(points)
        deviation = np.sqrt(self.variances(terms) + self.band**2)
        return terms @ self.coefficients / self.slope, deviation / self.slope


def fit_planes(
    points: Points, values: ByPoint, is_own: Mask, least_fraction: float
) -> tuple[list[Plane], ByPoint]:
    """Return planes in series, and each point's standardised leave-one-out margin.

    The planes fit the values marked `is_own`, and are held above 0 at safe points. A plane starts
    from the values whose size is at least `least_fraction` of that of the most negative. Smaller
    ones may be in other units.
    """
    terms, planes, is_unexplained = _terms(points), list[Plane](), is_own.copy()
    standardised = np.full(len(values), np.inf)
    while len(planes) < MAX_PLANES:
        is_missed = is_unexplained & (values <= 0) & (standardised > 0)
        if not is_missed.any() and is_unexplained.sum() <= terms.shape[1]:
            break
        is_alike = abs(values) >= -least_fraction * values[is_unexplained].min()
        is_alike &= is_unexplained
        plane, responsibility = _fit_from_above(terms, values, is_alike, is_unexplained)
        planes.append(plane)

        residuals, variances = values - terms @ plane.coefficients, plane.variances(terms)
        from_others = np.maximum(1 - responsibility * variances / plane.band**2, 1e-4)
        deviations = np.sqrt(variances / from_others + plane.band**2)
        standardised = np.minimum(standardised, (values - residuals / from_others) / deviations)
        is_unexplained &= abs(residuals) > _CLOSE * plane.band
    return planes, standardised


def _fit_from_above(
    terms: Terms, values: ByPoint, is_alike: Mask, is_unexplained: Mask
) -> tuple[Plane, ByPoint]:
    """Fit one plane by reweighted ridge regression, starting from the values that are `is_alike`.

    The first steps narrow the band, and drop the values that lie far under the plane. The later
    steps hold the plane above 0 at safe points that it is not responsible for. Return the plane and
    its responsibility for each value, from 0 to 1.
    """
    size = terms.shape[1]
    precisions = np.r_[_PRIOR_LEVEL**-2, np.full(size - 1, (size - 1) / _PRIOR_SLOPE**2)]
    scale = np.sqrt(np.mean(values[is_alike] ** 2)) + 1e-15
    plane = Plane(np.zeros(size), np.eye(size), _FIRST_BAND * scale, scale)
    responsibility, is_constrained = 1.0 * is_alike, np.zeros(len(values), bool)

    def refitted(annealing: float) -> Plane:
        noise = plane.band / plane.slope
        weights = np.where(is_constrained, min(noise / _SAFE_DEVIATION, 1) ** 2, responsibility)
        targets = np.where(is_constrained, _SAFE_MARGIN * plane.slope, values)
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
    is_verified = is_unexplained & ~is_alike & (plane.variances(terms) < 4 * plane.band**2)
    responsibility = np.where(is_verified, closeness, responsibility)
    plane = refitted(_ANNEALING)

    for _ in range(_CONSTRAINING_STEPS - 1):
        # Constrain the plane at the safe point of another plane where it predicts the lowest
        # margin.
        is_foreign = (values > 0) & ~is_constrained & (responsibility < 0.1)
        violations = np.where(is_foreign, terms @ plane.coefficients, 0)
        if violations[worst := violations.argmin()] < 0:
            is_constrained[worst], responsibility[worst] = True, 0
        before, plane = plane, refitted(1)
        if violations[worst] == 0 and abs(plane.band / before.band - 1) < 0.01:
            break
    return plane, responsibility


def _terms(points: Points) -> Terms:
    return np.column_stack([np.ones(len(points.scores)), points.own_units])
