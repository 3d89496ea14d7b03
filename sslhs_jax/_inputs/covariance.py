"""From a covariance or correlation matrix, which may be singular, to a triangular factor."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components

from .._numerics.arrays import AnyArray, namespace

Matrix = Float[AnyArray, "dim dim"]

_ASYMMETRY = 1e-5
"""The asymmetry allowed in a correlation. A matrix computed in float32 stays below it."""
_ROUNDING = 1e-6
"""An eigenvalue may be negative by this fraction of the largest, as after rounding to float32."""
_NEGLIGIBLE = 16
"""A column of the factor is set to 0 if no square in it exceeds this multiple of the jitter."""


def cholesky_factor(matrix: Matrix) -> Matrix:
    """Return a lower triangular L with L Lᵀ = `matrix`, or NaN if that is no covariance."""
    xp = namespace(matrix)
    deviations = abs(matrix.diagonal()) ** 0.5
    is_symmetric = abs(matrix - matrix.T) <= _ASYMMETRY * xp.outer(deviations, deviations)
    matrix = (matrix + matrix.T) / 2
    if xp is jnp:
        return jnp.where(is_symmetric.all(), _traced_factor(matrix), jnp.nan)
    if not is_symmetric.all():
        return np.full(matrix.shape, np.nan)
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return _semidefinite_factor(matrix)


@jax.jit  # Without it, each call under `grad` alone would compile the branches again.
def _traced_factor(matrix: Matrix) -> Matrix:
    is_definite = jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(matrix))).all()
    return lax.cond(is_definite, jnp.linalg.cholesky, _semidefinite_factor, matrix)


def _semidefinite_factor(matrix: Matrix) -> Matrix:
    """Factor a singular covariance, or return NaN if it is not positive semidefinite.

    Add just enough jitter to the diagonal of the correlation matrix to make it definite, factor
    that, and zero the columns that are due to the jitter. Inputs with a correlation of 1 thus come
    out exactly equal, and an input of variance 0 is constant.
    """
    xp, dim = namespace(matrix), len(matrix)
    is_constant = matrix.diagonal() == 0
    deviations = xp.sqrt(abs(xp.where(is_constant, 1, matrix.diagonal())))
    correlation = matrix / xp.outer(deviations, deviations) + xp.diag(1.0 * is_constant)
    eigenvalues = xp.linalg.eigvalsh(correlation if xp is np else lax.stop_gradient(correlation))
    least, largest = eigenvalues[0], abs(eigenvalues).max()
    jitter = 2 * xp.maximum(-least, 0) + 4 * xp.finfo(matrix.dtype).eps * largest
    factor = xp.linalg.cholesky(correlation + jitter * xp.eye(dim))
    factor = xp.where((factor**2).max(0, keepdims=True) > _NEGLIGIBLE * jitter, factor, 0)

    is_valid = (least >= -_ROUNDING * largest) & xp.all(~is_constant[:, None] | (matrix == 0))
    lengths = xp.sqrt((factor**2).sum(1, keepdims=True) + ~is_valid)
    factor = factor / lengths * xp.where(is_constant, 0, deviations)[:, None]
    return xp.where(is_valid, factor, np.nan)


def independent_blocks(matrix: Any) -> tuple[int, ...]:
    """Return `Inputs.blocks`. The zeros of a traced matrix are not known, so it is one block."""
    if not isinstance(matrix, np.ndarray):
        return (0,) * len(matrix)
    labels = connected_components(matrix != 0, directed=False)[1]
    return tuple(np.unique(labels, return_index=True)[1][labels].tolist())
