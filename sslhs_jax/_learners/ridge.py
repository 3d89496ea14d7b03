"""The directions, in the inputs' normal scores, along which a model varies most.

The first is that of a ridge function g(a·z), fitted by Gauss-Newton steps. The others are those
in which the residual curves (principal Hessian directions).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int

from .._numerics.products import matmul
from .._numerics.scaling import ratio_or_zero, shares
from .._sampling.rotation import MAX_DIRECTIONS, Reflections, reflections_onto, unit_vector
from .._sampling.sample import Sample

Scores = Float[Array, "samples dim"]

_KNOTS = np.linspace(-3.4, 3.4, 35)
_WIDTHS = np.array([0.6, 0.45, 0.35, 0.25, 0.2, 0.15, 0.12, 0.12])
"""Of the window in which the profile along a direction is smoothed, step by step."""
_POWER_STEPS = 6
_CURVED_PENALTY = 1.5  # A direction found from curvature is the noisier, so it must fit better.


def fit_ridge(sample: Sample) -> Reflections:
    """Return a rotation onto the directions of a standardised sample's first output."""
    scores, target, dim = ndtri(sample.points), sample.values[0], sample.points.shape[1]
    weights, evenly = shares(sample.weights, 0), shares(sample.mask.astype(float), 0)
    slope = matmul(weights * target, scores)
    # A model that is even about the centre has no slope, but it curves.
    curved = _leading(scores, weights * (target - matmul(scores, slope)), slope[None] * 0, 1)[0]
    # A regression needs no weights, and gains from the points that crowd at a jump.
    refine = jax.vmap(lambda start: _refine(scores, target, evenly, start))
    directions, errors = refine(jnp.stack([unit_vector(slope), curved]))
    direction = directions[(errors * jnp.array([1, _CURVED_PENALTY])).argmin()]

    along = matmul(scores, direction)
    left = weights * (target - _profile(along, target[None], evenly, _WIDTHS[-1])[0][0])
    across = scores - along[:, None] * direction[None]
    shapes = jnp.stack([along**0, along, (along**2 - 1) / 2**0.5])
    slopes = matmul(shapes * left[None], across)
    others = _leading(across, left, slopes, min(MAX_DIRECTIONS, dim) - 1)
    return reflections_onto(jnp.concatenate([direction[None], others]))


def _refine(
    scores: Scores,
    target: Float[Array, " samples"],
    weights: Float[Array, " samples"],
    start: Float[Array, " dim"],
) -> tuple[Float[Array, " dim"], Float[Array, ""]]:
    """Take Gauss-Newton steps. At a jump, only the points near it steer, ever more sharply."""

    def step(direction: Array, width: Array) -> tuple[Array, Array]:
        along = matmul(scores, direction)
        (fitted,), (steepness,) = _profile(along, target[None], weights, width)
        residual, pull = target - fitted, weights * steepness**2
        across = scores - along[:, None] * direction[None]
        # With few points that steer, the step is mostly noise. So it is damped by that noise.
        noise = ratio_or_zero(matmul(pull, residual**2), pull.sum()) * weights.max()
        damping = 10 * len(direction) * noise + 1e-3 * pull.sum()

        def curvature(move: Float[Array, " dim"]) -> Float[Array, " dim"]:
            return matmul(pull * matmul(across, move), across) + damping * move

        move = cg(curvature, matmul(weights * steepness * residual, across), maxiter=8)[0]
        return unit_vector(direction + move), matmul(weights, residual**2)

    direction, errors = lax.scan(step, start, jnp.asarray(_WIDTHS, start.dtype))
    return direction, errors[-1]


def _profile(
    along: Float[Array, " samples"],
    values: Float[Array, "outputs samples"],
    weights: Float[Array, " samples"],
    width: float | Array,
) -> tuple[Float[Array, "outputs samples"], Float[Array, "outputs samples"]]:
    """Smooth the values along a direction by local lines. Return the curve and its slope."""
    knots = jnp.asarray(_KNOTS, along.dtype)[:, None]
    widths = width * (1 + (knots / 2.5) ** 2)  # Points are scarce far out.
    offsets = along[None] - knots
    windows = 1 / (1 + (offsets / widths) ** 2 / 8) ** 4
    shares = ratio_or_zero(windows * weights[None], matmul(windows, weights)[:, None])
    offsets -= (shares * offsets).sum(1, keepdims=True)
    spreads = (shares * offsets**2).sum(1, keepdims=True) + 0.02 * widths**2
    levels, slopes = matmul(values, shares.T), matmul(values, (shares * offsets / spreads).T)
    blend = ratio_or_zero(windows**2, (windows**2).sum(0, keepdims=True))
    return matmul(levels, blend) + matmul(slopes, blend * offsets), matmul(slopes, blend)


def _leading(
    scores: Scores,
    residual: Float[Array, " samples"],
    slopes: Float[Array, "count dim"],
    count: int,
) -> Float[Array, "count dim"]:
    """Find the directions in which a weighted residual curves most, or has these `slopes`."""
    dim = scores.shape[1]
    if count == 0:
        return jnp.zeros((0, dim))

    def bend(rows: Float[Array, "count dim"]) -> Float[Array, "count dim"]:
        return matmul(matmul(rows, scores.T) * residual[None], scores)

    def improve(_: int, rows: Float[Array, "count dim"]) -> Float[Array, "count dim"]:
        return _orthonormal(bend(bend(rows)) / 2 + matmul(matmul(rows, slopes.T), slopes))

    start = np.cos(np.outer(np.arange(1, count + 1), np.arange(1, dim + 1)) * 0.7 + 0.3)
    return lax.fori_loop(0, _POWER_STEPS, improve, jnp.asarray(start, scores.dtype))


def _orthonormal(rows: Float[Array, "count dim"]) -> Float[Array, "count dim"]:
    def settle(place: Int[Array, ""], done: Float[Array, "count dim"]) -> Array:
        return done.at[place].set(
            unit_vector(rows[place] - matmul(matmul(done, rows[place]), done))
        )

    return lax.fori_loop(0, len(rows), settle, jnp.zeros_like(rows))
