"""Rotations of the inputs' normal scores, as products of Householder reflections.

Independent standard normals keep their distribution under any rotation. So a rotation maps uniform
points of the cube to uniform points, and a poorly chosen one adds no bias.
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
    """Map points to normal scores, rotate those, and map back. Reversed reflections undo this."""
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
    """Return the rotation whose first axes are the orthonormalised `directions`, up to sign.

    The reflections are those of a Householder QR factorisation.
    """
    axes, normals = np.arange(directions.shape[1]), []
    for axis in range(len(directions)):
        row = unit_vector(np.where(axes >= axis, directions[axis], 0))
        normals.append(unit_vector(row + (-1 if row[axis] < 0 else 1) * (axes == axis)))
        directions = rotate(directions, normals[-1][None])
    return np.stack(normals)


def unit_vector(vector: Float[np.ndarray, " dim"]) -> Float[np.ndarray, " dim"]:
    """Scale a vector to length 1. Return zeros if it is too short for that, or not finite."""
    square = (vector**2).sum()
    return vector / np.sqrt(square) if 1e-30 < square < np.inf else np.zeros_like(vector)
