"""Rotations of the inputs' normal scores, as products of Householder reflections.

Whatever the rotation, independent normal scores keep their law. So it maps uniform points of the
cube to uniform points, and a poor one adds no bias.
"""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Int

from .._workarounds.batching import only_if

MAX_DIRECTIONS = 8

Points = Float[Array, "samples dim"]
Reflections = Float[Array, "directions dim"]
"""The unit normals of Householder reflections. Zeros give the identity."""


def no_rotation(dim: int) -> Reflections:
    return jnp.zeros((min(MAX_DIRECTIONS, dim), dim))


def rotate_cube(points: Points, reflections: Reflections, *, inverse: bool = False) -> Points:
    info = jnp.finfo(points.dtype)

    def rotated(points: Points) -> Points:
        scores = rotate(ndtri(points), reflections[::-1] if inverse else reflections)
        return jnp.clip(ndtr(scores), info.tiny, 1 - info.epsneg)

    return only_if((reflections != 0).any(), rotated, points, points)


def rotate(scores: Points, reflections: Reflections) -> Points:
    return lax.scan(
        lambda z, normal: (_reflect(z, normal), None), scores, reflections, reverse=True
    )[0]


def reflections_onto(directions: Float[Array, "count dim"]) -> Reflections:
    """Return the rotation that takes axis i to direction i or its opposite."""
    axes = jnp.arange(directions.shape[1])

    def next_reflection(left: Array, place: Int[Array, ""]) -> tuple[Array, Array]:
        row = unit_vector(jnp.where(axes >= place, left[place], 0))
        normal = unit_vector(row + jnp.where(row[place] < 0, -1, 1) * (axes == place))
        return _reflect(left, normal), normal

    return lax.scan(next_reflection, directions, jnp.arange(len(directions)))[1]


def unit_vector(vector: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """Scale it to length 1. One too short for that, or not finite, becomes 0."""
    square = (vector**2).sum()
    is_sound = jnp.isfinite(square) & (square > 1e-30)
    return jnp.where(is_sound, vector * lax.rsqrt(jnp.where(is_sound, square, 1)), 0)


def _reflect(rows: Points, normal: Float[Array, " dim"]) -> Points:
    return rows - 2 * (rows * normal[None]).sum(1, keepdims=True) * normal[None]
