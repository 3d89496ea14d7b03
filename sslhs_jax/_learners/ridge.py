"""The directions, in the inputs' normal scores, along which a model varies most.

The first is that of a ridge function g(a·z), fitted by Gauss-Newton steps. The others are those
in which the residual curves (principal Hessian directions).
"""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from .._numerics.arrays import normalised
from .._sampling.rotation import MAX_DIRECTIONS, Reflections, reflections_onto, unit_vector
from .._sampling.sample import Sample

Scores = Float[np.ndarray, "samples dim"]
ByPoint = Float[np.ndarray, " samples"]
Direction = Float[np.ndarray, " dim"]

_KNOTS = np.linspace(-3.4, 3.4, 35)[:, None]
_GRID = np.linspace(-5, 5, 251)  # A profile is smoothed on these bins, and read between them.
_WIDTHS = (0.6, 0.45, 0.35, 0.25, 0.2, 0.15, 0.12, 0.12)
"""The width of the window that smooths the profile, at each Gauss-Newton step."""
_POWER_STEPS = 6  # The later directions only order the axes of a net, so they may be rough.
_CURVED_PENALTY = 1.5  # A direction found from curvature is the noisier, so it must fit better.
# A step ignores points whose squared derivative of the profile is under this fraction of the
# largest, since they would hardly change it.
_STEERING = 1e-3
# A step is damped by the residuals' variance times this, for each input. That is a prior under
# which the direction moves by about a third of a radian.
_NOISE_DAMPING = 10
_LEAST_DAMPING = 1e-3  # As a fraction of the total leverage, for a fit that is exact.


def fit_ridge(sample: Sample) -> Reflections:
    """Return a rotation onto the directions of a standardised sample's first output."""
    scores, target, dim = ndtri(sample.points), sample.values[0], sample.points.shape[1]
    weights = normalised(sample.weights, 0)
    gradient = (weights * target) @ scores
    # A model that is even about the centre has a mean gradient of 0, so try its curvature too.
    nonlinear = weights * (target - scores @ gradient)
    curved = _leading_directions(scores, nonlinear, np.zeros((1, dim)), 1)[0]
    linear, error = _refine(scores, target, gradient)
    curved, curved_error = _refine(scores, target, curved)
    direction = curved if _CURVED_PENALTY * curved_error < error else linear

    along = scores @ direction
    residual = weights * (target - _profile(along, target, _WIDTHS[-1])[0])
    across = scores - np.outer(along, direction)
    hermite = np.stack([along**0, along, (along**2 - 1) / 2**0.5])
    gradients = hermite * residual @ across
    others = _leading_directions(across, residual, gradients, min(MAX_DIRECTIONS, dim) - 1)
    return reflections_onto(np.vstack([direction, others]))


def _refine(scores: Scores, target: ByPoint, direction: Direction) -> tuple[Direction, float]:
    """Improve a direction by Gauss-Newton steps. Return it with the fit's mean squared residual.

    The window narrows at each step, so at a jump ever closer points decide the direction. A
    regression needs no weights, and gains from the points that crowd at a jump.
    """
    dim, direction = len(direction), unit_vector(direction)
    for width in _WIDTHS:
        along = scores @ direction
        fitted, derivative = _profile(along, target, width)
        residual, leverage = target - fitted, derivative**2
        if not leverage.any():
            break
        is_used = leverage > _STEERING * leverage.max()
        across = scores[is_used] - np.outer(along[is_used], direction)
        jacobian = derivative[is_used, None] * across
        # If few points have leverage, the step is mostly noise. So it is damped by that noise.
        noise = leverage @ residual**2 / leverage.sum()
        damping = _NOISE_DAMPING * dim * noise + _LEAST_DAMPING * leverage.sum()
        damped_gram = jacobian.T @ jacobian + damping * np.eye(dim)
        move = np.linalg.solve(damped_gram, residual[is_used] @ jacobian)
        direction = unit_vector(direction + move)
    return direction, float(np.mean(residual**2))


def _profile(along: ByPoint, values: ByPoint, width: float) -> tuple[ByPoint, ByPoint]:
    """Smooth the values by local linear regression. Return the curve and its derivative."""
    position = np.clip((along - _GRID[0]) / (_GRID[1] - _GRID[0]), 0, len(_GRID) - 1.001)
    nearest = np.rint(position).astype(int)
    counts, sums = (np.bincount(nearest, each, len(_GRID)) for each in (None, values))

    widths = width * (1 + (_KNOTS / 2.5) ** 2)  # Points are scarce far out.
    offsets = _GRID - _KNOTS
    windows = (1 / (1 + (offsets / widths) ** 2 / 8) ** 2) ** 2
    local = windows / (windows @ counts)[:, None]
    offsets = offsets - (local * offsets @ counts)[:, None]
    spreads = local * offsets**2 @ counts + 0.02 * widths[:, 0] ** 2
    levels, slopes = local @ sums, local * offsets @ sums / spreads
    blend = normalised(windows**2, 0)
    curve, derivative = levels @ blend + slopes @ (blend * offsets), slopes @ blend
    below = position.astype(int)
    return curve[below] + (position - below) * np.diff(curve)[below], derivative[nearest]


def _leading_directions(
    scores: Scores, residual: ByPoint, gradients: Float[np.ndarray, "slopes dim"], count: int
) -> Float[np.ndarray, "count dim"]:
    """Find the directions in which a weighted residual curves most, or has these `gradients`.

    They are the leading eigenvectors of H² / 2 + GᵀG, where H = Σ residual z zᵀ and G holds the
    `gradients`. A few steps of subspace iteration find them without forming H.
    """

    def times_hessian(rows: Float[np.ndarray, "count dim"]) -> Float[np.ndarray, "count dim"]:
        return rows @ scores.T * residual @ scores

    # Any start with no pattern would do. A fixed one keeps the fit a pure function of the sample.
    rows = np.cos(np.outer(np.arange(1, count + 1), np.arange(1, scores.shape[1] + 1)) * 0.7 + 0.3)
    for _ in range(_POWER_STEPS):
        product = times_hessian(times_hessian(rows)) / 2 + rows @ gradients.T @ gradients
        rows = np.linalg.qr(product.T)[0].T
    return rows
