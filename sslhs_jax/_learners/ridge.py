"""The directions, in the inputs' normal scores, along which a model varies most.

The first is that of a ridge function g(a·z), fitted by Gauss-Newton steps. The others are those
in which the residual curves (principal Hessian directions).
"""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from .._numerics.arrays import shares
from .._sampling.rotation import MAX_DIRECTIONS, Reflections, reflections_onto, unit_vector
from .._sampling.sample import Sample

Scores = Float[np.ndarray, "samples dim"]
ByPoint = Float[np.ndarray, " samples"]
Direction = Float[np.ndarray, " dim"]

_KNOTS = np.linspace(-3.4, 3.4, 35)[:, None]
_GRID = np.linspace(-5, 5, 251)  # A profile is smoothed on these bins, and read between them.
_WIDTHS = (0.6, 0.45, 0.35, 0.25, 0.2, 0.15, 0.12, 0.12)
"""Of the window in which the profile along a direction is smoothed, step by step."""
_POWER_STEPS = 6
_CURVED_PENALTY = 1.5  # A direction found from curvature is the noisier, so it must fit better.
_STEERING = 1e-3  # Points with less of the largest pull change a step by too little to pay.


def fit_ridge(sample: Sample) -> Reflections:
    """Return a rotation onto the directions of a standardised sample's first output."""
    scores, target, dim = ndtri(sample.points), sample.values[0], sample.points.shape[1]
    weights = shares(sample.weights, 0)
    slope = (weights * target) @ scores
    # A model that is even about the centre has no slope, but it curves.
    curved = _leading(scores, weights * (target - scores @ slope), np.zeros((1, dim)), 1)[0]
    (sloped, error), (curved, curved_error) = (_refine(scores, target, a) for a in (slope, curved))
    direction = curved if _CURVED_PENALTY * curved_error < error else sloped

    along = scores @ direction
    left = weights * (target - _profile(along, target, _WIDTHS[-1])[0])
    across = scores - np.outer(along, direction)
    shapes = np.stack([along**0, along, (along**2 - 1) / 2**0.5])
    others = _leading(across, left, shapes * left @ across, min(MAX_DIRECTIONS, dim) - 1)
    return reflections_onto(np.vstack([direction, others]))


def _refine(scores: Scores, target: ByPoint, direction: Direction) -> tuple[Direction, float]:
    """Take Gauss-Newton steps. At a jump, only the points near it steer, ever more sharply.

    A regression needs no weights, and gains from the points that crowd at a jump.
    """
    dim, direction = len(direction), unit_vector(direction)
    for width in _WIDTHS:
        along = scores @ direction
        fitted, steepness = _profile(along, target, width)
        residual, pull = target - fitted, steepness**2
        if not pull.any():
            break
        steers = pull > _STEERING * pull.max()
        slopes = steepness[steers, None] * (scores[steers] - np.outer(along[steers], direction))
        # With few points that steer, the step is mostly noise. So it is damped by that noise.
        damping = 10 * dim * (pull @ residual**2) / pull.sum() + 1e-3 * pull.sum()
        move = np.linalg.solve(slopes.T @ slopes + damping * np.eye(dim), residual[steers] @ slopes)
        direction = unit_vector(direction + move)
    return direction, float(np.mean(residual**2))


def _profile(along: ByPoint, values: ByPoint, width: float) -> tuple[ByPoint, ByPoint]:
    """Smooth the values along a direction by local lines. Return the curve and its slope."""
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
    blend = shares(windows**2, 0)
    curve, steepness = levels @ blend + slopes @ (blend * offsets), slopes @ blend
    below = position.astype(int)
    return curve[below] + (position - below) * np.diff(curve)[below], steepness[nearest]


def _leading(
    scores: Scores, residual: ByPoint, slopes: Float[np.ndarray, "slopes dim"], count: int
) -> Float[np.ndarray, "count dim"]:
    """Find the directions in which a weighted residual curves most, or has these `slopes`.

    A few steps of subspace iteration find them without forming the Hessian.
    """

    def bend(rows: Float[np.ndarray, "count dim"]) -> Float[np.ndarray, "count dim"]:
        return rows @ scores.T * residual @ scores

    rows = np.cos(np.outer(np.arange(1, count + 1), np.arange(1, scores.shape[1] + 1)) * 0.7 + 0.3)
    for _ in range(_POWER_STEPS):
        rows = np.linalg.qr((bend(bend(rows)) / 2 + rows @ slopes.T @ slopes).T)[0].T
    return rows
