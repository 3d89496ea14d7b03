"""Sobol variances and effective dimensions, read off polynomial chaos coefficients."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics.arrays import matmul


def sobol_variance(
    coefficients: Float[Array, "*batch terms"],
    indices: Int[np.ndarray, "terms dim"],
    subset: Iterable[int],
) -> Float[Array, "*batch"]:
    """Return the variance of the terms that involve exactly the inputs in `subset`.

    Args:
        coefficients: Those of an orthonormal basis, with the terms along the last axis.
        indices: The degree of each term in each input, as from `total_order_indices`.
        subset: The inputs, numbered from 0.

    Raises:
        ValueError: If `subset` names an input that does not exist.

    >>> indices = sj.blocks.total_order_indices(2, 2)
    >>> float(sj.blocks.sobol_variance(jnp.array([9.0, 1, 0, 2, 0, 3]), indices, [0]))
    5.0
    """
    involved = np.asarray(indices) > 0
    subset, axes = set(subset), range(involved.shape[1])
    if not subset <= set(axes):
        raise ValueError(f"`subset` must hold inputs from 0 to {axes[-1]}, not {sorted(subset)}.")
    members = (involved == [axis in subset for axis in axes]).all(1) & involved.any(1)
    return _variance_of_groups(coefficients, members[:, None])[..., 0]


def total_sobol_variances(
    coefficients: Float[Array, "*batch terms"], indices: Int[np.ndarray, "terms dim"]
) -> Float[Array, "*batch dim"]:
    """Return, for each input, the variance of all the terms that involve it.

    Args:
        coefficients: Those of an orthonormal basis, with the terms along the last axis.
        indices: The degree of each term in each input, as from `total_order_indices`.
    """
    return _variance_of_groups(coefficients, np.asarray(indices) > 0)


def superposition_dimension(
    coefficients: Float[Array, "*batch terms"],
    indices: Int[np.ndarray, "terms dim"],
    threshold: float = 0.99,
) -> Int[Array, "*batch"]:
    """Return the least k for which terms of at most k inputs hold `threshold` of the variance.

    Args:
        coefficients: Those of an orthonormal basis, with the terms along the last axis.
        indices: The degree of each term in each input, as from `total_order_indices`.
        threshold: A share of the variance.

    Raises:
        ValueError: Unless `threshold` is over 0 and at most 1.
    """
    return _least_sufficient_rank(coefficients, (np.asarray(indices) > 0).sum(1), threshold)


def truncation_dimension(
    coefficients: Float[Array, "*batch terms"],
    indices: Int[np.ndarray, "terms dim"],
    threshold: float = 0.99,
) -> Int[Array, "*batch"]:
    """Return the least k for which the first k inputs hold `threshold` of the variance.

    Args:
        coefficients: Those of an orthonormal basis, with the terms along the last axis.
        indices: The degree of each term in each input, as from `total_order_indices`.
        threshold: A share of the variance.

    Raises:
        ValueError: Unless `threshold` is over 0 and at most 1.
    """
    involved = np.asarray(indices) > 0
    last_input = (involved * np.arange(1, involved.shape[1] + 1)).max(1)
    return _least_sufficient_rank(coefficients, last_input, threshold)


def _variance_of_groups(
    coefficients: Float[Array, "*batch terms"], members: Bool[np.ndarray, "terms groups"]
) -> Float[Array, "*batch groups"]:
    # The constant goes first: its square may overflow, and infinity times zero is NaN.
    varying = np.flatnonzero(members.any(1))
    squares = jnp.asarray(coefficients)[..., varying] ** 2
    return matmul(squares, jnp.asarray(members[varying], squares.dtype))


def _least_sufficient_rank(
    coefficients: Float[Array, "*batch terms"], ranks: Int[np.ndarray, " terms"], threshold: float
) -> Int[Array, "*batch"]:
    if not 0 < threshold <= 1:
        raise ValueError(f"`threshold` is a share of the variance, in (0, 1], not {threshold}.")
    members = (ranks[:, None] > 0) & (ranks[:, None] == np.arange(ranks.max() + 1))
    held = jnp.cumsum(_variance_of_groups(coefficients, members), axis=-1)
    return jnp.argmax(held >= threshold * held[..., -1:], axis=-1)
