"""Rotations of the inputs' normal scores, as products of Householder reflections.

Whatever the rotation, independent normal scores keep their law. So it maps uniform points of the
cube to uniform points, and a poor one adds no bias.
"""

import numpy as np
from jaxtyping import Float

from .._numerics.arrays import AnyArray, matmul, namespace, special
from .._workarounds.platforms import only_if

MAX_DIRECTIONS = 8

Points = Float[AnyArray, "samples dim"]
Reflections = Float[AnyArray, "directions dim"]
"""The unit normals of Householder reflections. Zeros give the identity."""


def no_rotation(dim: int) -> Reflections:
    return np.zeros((min(MAX_DIRECTIONS, dim), dim))


def rotate_cube(points: Points, reflections: Reflections, precision: np.dtype) -> Points:
    """Rotate the points' scores. The reflections in reverse order undo it."""
    xp, functions, info = namespace(points), special(points), np.finfo(precision)

    def rotated(points: Points) -> Points:
        scores = rotate(functions.ndtri(points), reflections)
        return xp.clip(functions.ndtr(scores), info.tiny, 1 - info.epsneg)

    return only_if((reflections != 0).any(), rotated, points, points)


def rotate(scores: Points, reflections: Reflections) -> Points:
    for normal in reflections[::-1]:
        scores = scores - 2 * matmul(scores, normal)[:, None] * normal[None]
    return scores


def reflections_onto(directions: Float[np.ndarray, "count dim"]) -> Reflections:
    """Return the rotation that takes axis i to what is new in direction i, or its opposite."""
    axes, normals = np.arange(directions.shape[1]), []
    for place in range(len(directions)):
        row = unit_vector(np.where(axes >= place, directions[place], 0))
        normals.append(unit_vector(row + (-1 if row[place] < 0 else 1) * (axes == place)))
        directions = rotate(directions, normals[-1][None])
    return np.stack(normals)


def unit_vector(vector: Float[np.ndarray, " dim"]) -> Float[np.ndarray, " dim"]:
    """Scale it to length 1. One too short for that, or not finite, becomes 0."""
    square = (vector**2).sum()
    return vector / np.sqrt(square) if 1e-30 < square < np.inf else np.zeros_like(vector)
