"""A limit state as the least of a few planes, each in units of its own: a system in series.

The least of several margins lies under each of them. So a plane is fitted from above: a value over
it pulls it up, and a value far under it belongs to another. The next plane takes the values that
are left. A system in parallel is the same with the sign turned.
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
