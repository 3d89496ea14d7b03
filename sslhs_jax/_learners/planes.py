"""A limit state as the least of a few planes, each in units of its own: a system in series.

The least of several margins lies under each of them. So a plane is fitted from above: a value over
it pulls it up, and a value far under it belongs to another. The next plane takes the values that
are left. A system in parallel is the same with the sign turned.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from .._numerics.products import matmul

MAX_PLANES = 8

Terms = Float[Array, "samples terms"]
"""A constant, and then the inputs, each with a spread of about 1."""
ByPoint = Float[Array, " samples"]
Mask = Bool[Array, " samples"]
Prediction = tuple[ByPoint, ByPoint]
"""A margin's mean and standard deviation."""

# These numbers change which of two or three planes a run finds first, and little else.
_SORTING_STEPS, _PRESSING_STEPS = 16, 12
_FIRST_BAND, _THINNEST_BAND = 0.3, 1e-3  # In units of the slope.
_ANNEALING, _FLATTENING = 0.6, 0.8  # The most by which a step may shrink the band, and the slope.
_CLAIM, _CLOSE = 1.4, 4  # In bands: where a claim on a value fades, and where it is explained.
_SAFE_MARGIN, _SAFE_DOUBT = 0.5, 0.2
"""In slopes: what is assumed of a plane at another's safe point."""
_PRIOR_SLOPE, _PRIOR_LEVEL = 2.0, 5.0


class Planes(NamedTuple):
    """Each is scaled to a slope of 1."""

    coefficients: Float[Array, "planes terms"]
    roots: Float[Array, "planes terms terms"]
    """R, such that RᵀR is the covariance of the coefficients."""
    noise: Float[Array, " planes"]
    size: Int[Array, ""]
    """The number in use."""

    def predict(self, terms: Terms) -> Prediction:
        def lower(number: Array, least: Prediction) -> Prediction:
            mean = matmul(terms, self.coefficients[number])
            variance = (matmul(terms, self.roots[number].T) ** 2).sum(1) + self.noise[number] ** 2
            return likelier_to_fail(least, (mean, jnp.sqrt(variance)))

        start = jnp.full(len(terms), 1e9, float), jnp.ones(len(terms))
        return lax.fori_loop(jnp.int32(0), self.size, lower, start)


class _Fit(NamedTuple):
    coefficients: Float[Array, " terms"]
    root: Float[Array, "terms terms"]
    band: Float[Array, ""]
    """The size of the residuals of the values that it claims."""
    slope: Float[Array, ""]
    claims: ByPoint
    is_pressed: Mask
    """Safe points of other planes, at which this one is held above 0."""


def fit_planes(
    terms: Terms, values: ByPoint, mask: Mask, is_own: Mask, least_share: Float[Array, ""]
) -> tuple[Planes, ByPoint]:
    """Return too each point's clearance: its margin when it is left out, in standard deviations.

    It fits the values that are `is_own`, and spares all safe points. A plane starts from those that
    are at least `least_share` of the most negative in size. Smaller ones may be in other units.
    """
    size = terms.shape[1]

    def add_plane(carried: tuple[Planes, Mask, ByPoint]) -> tuple[Planes, Mask, ByPoint]:
        planes, is_open, clearances = carried
        is_alike = jnp.abs(values) >= -least_share * values.min(where=is_open, initial=jnp.inf)
        fit = _fit_from_above(terms, values, is_open & is_alike, is_open, mask & (values > 0))

        predicted, variances = matmul(terms, fit.coefficients), _variances(terms, fit)
        from_others = jnp.maximum(1 - fit.claims * variances / fit.band**2, 1e-4)
        left_out = values - (values - predicted) / from_others
        clearance = left_out / jnp.sqrt(variances / from_others + fit.band**2)
        new = (fit.coefficients, fit.root, fit.band)
        stored = (a.at[planes.size].set(b / fit.slope) for a, b in zip(planes, new, strict=False))
        is_open &= jnp.abs(values - predicted) > _CLOSE * fit.band
        planes = Planes._make([*stored, planes.size + 1])
        return planes, is_open, jnp.minimum(clearances, clearance)

    def is_unfinished(carried: tuple[Planes, Mask, ByPoint]) -> Bool[Array, ""]:
        planes, is_open, clearances = carried
        is_missed = is_open & (values <= 0) & (clearances > 0)
        return (planes.size < MAX_PLANES) & (is_missed.any() | (is_open.sum() > size))

    shapes = [(MAX_PLANES, size), (MAX_PLANES, size, size), MAX_PLANES]
    empty = Planes._make([*map(jnp.zeros, shapes), jnp.int32(0)])
    start = empty, is_own, jnp.full(len(values), jnp.inf, float)
    planes, _, clearances = lax.while_loop(is_unfinished, add_plane, start)
    return planes, clearances


def likelier_to_fail(one: Prediction, other: Prediction) -> Prediction:
    is_lower = other[0] / other[1] < one[0] / one[1]
    return jnp.where(is_lower, other[0], one[0]), jnp.where(is_lower, other[1], one[1])


def _fit_from_above(
    terms: Terms, values: ByPoint, is_alike: Mask, is_open: Mask, is_safe: Mask
) -> _Fit:
    """Ridge regression, reweighted to sort out its own values, and then to spare safe points."""
    size = terms.shape[1]
    precisions = jnp.full(size, (size - 1) / _PRIOR_SLOPE**2, float).at[0].set(_PRIOR_LEVEL**-2)

    def sort(number: Array, fit: _Fit, predicted: ByPoint) -> _Fit:
        closeness = 1 / (1 + ((values - predicted) / (_CLAIM * fit.band)) ** 2) ** 2
        claims = jnp.where((values > predicted) | (number == 0), 1, closeness) * is_alike
        is_verified = is_open & ~is_alike & (_variances(terms, fit) < 4 * fit.band**2)
        is_verified &= number == _SORTING_STEPS
        return fit._replace(claims=jnp.where(is_verified, closeness, claims))

    def press(number: Array, fit: _Fit, predicted: ByPoint) -> _Fit:
        offences = jnp.where(is_safe & ~fit.is_pressed & (fit.claims < 0.1), predicted, 0)
        is_pressed = fit.is_pressed | ((offences < 0) & (offences == offences.min()))
        return fit._replace(is_pressed=is_pressed, claims=fit.claims * ~is_pressed)

    def step(number: Array, fit: _Fit) -> _Fit:
        is_sorting = number <= _SORTING_STEPS
        fit = lax.cond(is_sorting, sort, press, number, fit, matmul(terms, fit.coefficients))
        noise = fit.band / fit.slope
        weights = jnp.where(fit.is_pressed, jnp.minimum(noise / _SAFE_DOUBT, 1) ** 2, fit.claims)
        targets = jnp.where(fit.is_pressed, _SAFE_MARGIN * fit.slope, values)
        gram, ridge = matmul(terms.T * weights[None], terms), precisions * noise**2
        gram += jnp.diag(ridge + 30 * jnp.finfo(gram.dtype).eps * jnp.diag(gram))
        root = solve_triangular(lax.linalg.cholesky(gram), jnp.eye(size), lower=True)
        coefficients = matmul(matmul(root, matmul(weights * targets, terms)), root)

        squares = (fit.claims * (values - matmul(terms, coefficients)) ** 2).sum()
        freedom = fit.claims.sum() - size + ((root**2).sum(0) * ridge).sum()
        spread = jnp.sqrt(squares / jnp.maximum(freedom, 1)) * jnp.where(is_sorting, _ANNEALING, 1)
        slope = jnp.maximum(jnp.sqrt((coefficients[1:] ** 2).sum()), _FLATTENING * fit.slope)
        band = jnp.maximum(jnp.maximum(_ANNEALING * fit.band, spread), _THINNEST_BAND * slope)
        return _Fit(coefficients, root * fit.band, band, slope, fit.claims, fit.is_pressed)

    scale = jnp.sqrt((values**2).sum(where=is_alike) / is_alike.sum(dtype=float)) + 1e-15
    none = jnp.zeros(len(values))
    first = _Fit(jnp.zeros(size), jnp.eye(size), _FIRST_BAND * scale, scale, none, none > 0)
    return lax.fori_loop(0, _SORTING_STEPS + _PRESSING_STEPS, step, first)


def _variances(terms: Terms, fit: _Fit) -> ByPoint:
    return (matmul(terms, fit.root.T) ** 2).sum(1)
