"""Orthonormal Legendre bases on the unit cube (the paper's Algorithm 2)."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Columns = Float[Array, "terms samples"] | list[Float[Array, " samples"]]
"""A design matrix by its columns. A few are kept apart, so that they need never be stored."""

_MAX_SEPARATE_TERMS = 24


def legendre(points: Float[Array, "*shape"], order: int) -> Float[Array, "*shape order+1"]:
    """Evaluate the orthonormal polynomials on [0, 1] of degrees 0 to `order`.

    For a uniform weight, the paper's Stieltjes procedure gives this recurrence in closed form.

    Args:
        points: Numbers from 0 to 1, in an array of any shape.
        order: The highest degree.

    Returns:
        The values, with the degrees along a new last axis.
    """
    return jnp.stack(legendre_by_degree(jnp.asarray(points), order), axis=-1)


def total_order_size(dim: int, order: int) -> int:
    """Count the terms of a total-order basis."""
    return math.comb(dim + order, order)


def total_order_indices(dim: int, order: int) -> Int[np.ndarray, "terms dim"]:
    """List the multi-indices whose degrees sum to at most `order`.

    They rise in total degree, and within a degree the terms of one input come first.

    Args:
        dim: The number of inputs.
        order: The highest total degree.

    Raises:
        ValueError: If `dim` is under 1, or `order` is negative.

    >>> sj.blocks.total_order_indices(2, 2).tolist()
    [[0, 0], [1, 0], [0, 1], [2, 0], [0, 2], [1, 1]]
    """
    if dim < 1 or order < 0:
        raise ValueError(f"Need `dim` >= 1 and `order` >= 0, not {dim} and {order}.")
    terms = (
        axes
        for degree in range(order + 1)
        for axes in itertools.combinations_with_replacement(range(dim), degree)
    )
    ranked = sorted(terms, key=lambda axes: (len(axes), len(set(axes))))
    return np.array([np.bincount(np.array(axes, int), minlength=dim) for axes in ranked])


def additive_indices(dim: int, order: int) -> Int[np.ndarray, "terms dim"]:
    """List the constant, then the terms of a single input, degree by degree."""
    by_degree = [degree * np.eye(dim, dtype=int) for degree in range(1, order + 1)]
    return np.concatenate([np.zeros((1, dim), int), *by_degree])


def design_matrix(
    points: Float[Array, "samples dim"], indices: Int[np.ndarray, "terms dim"]
) -> Float[Array, "samples terms"]:
    """Evaluate the product polynomial of each multi-index at points of the unit cube.

    Args:
        points: One in each row.
        indices: The degree of each term in each input, as from `total_order_indices`.

    Returns:
        A row for each point, and a column for each term.

    Raises:
        ValueError: If the points and the indices differ in their number of inputs.
    """
    return jnp.asarray(design_columns(jnp.asarray(points), np.asarray(indices))).T


def design_columns(
    points: Float[Array, "samples dim"], indices: Int[np.ndarray, "terms dim"]
) -> Columns:
    samples, dim = points.shape
    if indices.shape[1] != dim:
        raise ValueError(f"The points have {dim} axes, but the indices have {indices.shape[1]}.")
    _, *by_degree = legendre_by_degree(points.T, int(indices.max()))
    additive = jnp.concatenate([jnp.ones((1, samples), points.dtype), *by_degree])

    # A term has few factors other than 1, however many axes there are. Multiply only those.
    rows = np.where(indices > 0, 1 + (indices - 1) * dim + np.arange(dim), 0)
    factors = -np.sort(-rows, axis=1).T[: max(1, (indices > 0).sum(1).max())]
    if np.array_equal(factors, [np.arange(len(additive))]):
        return additive
    if len(indices) <= _MAX_SEPARATE_TERMS:  # Much faster than a gather, but slower to compile.
        single = [jnp.ones(samples, points.dtype), *(row for degree in by_degree for row in degree)]
        return [math.prod((single[row] for row in term), start=single[0]) for term in factors.T]
    return math.prod((additive[factor] for factor in factors[1:]), start=additive[factors[0]])


def slope_products(order: int) -> Float[np.ndarray, "order order"]:
    """Return the mean products of the derivatives of the polynomials of degrees 1 to `order`."""
    i, j = np.indices((order, order)) + 1
    least = np.minimum(i, j)
    return 2 * np.sqrt((2 * i + 1) * (2 * j + 1)) * least * (least + 1) * ((i + j) % 2 == 0)


def legendre_by_degree(points: Float[Array, "*shape"], order: int) -> list[Float[Array, "*shape"]]:
    centred = 2 * points - 1
    classical = [jnp.ones_like(centred), centred]
    for n in range(1, order):
        classical.append(
            (2 * n + 1) / (n + 1) * centred * classical[n] - n / (n + 1) * classical[n - 1]
        )
    return [math.sqrt(2 * n + 1) * classical[n] for n in range(order + 1)]
