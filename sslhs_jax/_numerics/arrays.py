"""Operations for code that runs both in JAX and, on the host, in NumPy.

Such code takes its array module from `namespace`. Given NumPy arrays it then calls no JAX, so it
compiles nothing, and is safe inside a callback.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special
from jax import lax
from jaxtyping import Array, Float, Int

AnyArray = Any
"""An array of either module. The two have no common type."""


def namespace(*arrays: Any) -> Any:
    """Return `jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(each, jax.Array) for each in arrays) else np


def special(*arrays: Any) -> Any:
    """Return the special functions that go with `namespace`."""
    return scipy.special if namespace(*arrays) is np else jax.scipy.special


def matmul(left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
    """Multiply at full precision. By default a GPU may round float32 factors to 10 bits."""
    if namespace(left, right) is np:
        return left @ right
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def segment_sum(
    rows: Float[AnyArray, "rows *columns"], segment: Int[AnyArray, " rows"], segments: int
) -> Float[AnyArray, "segments *columns"]:
    """Add up the rows of each segment. NumPy takes at most two axes."""
    if namespace(rows, segment) is jnp:
        return jax.ops.segment_sum(rows, segment, segments)
    if rows.size == len(rows):
        return np.bincount(segment, rows.ravel(), segments).reshape(segments, *rows.shape[1:])
    return membership(segment, segments) @ rows


def membership(segment: Int[np.ndarray, " rows"], segments: int) -> scipy.sparse.csc_array:
    """Return the matrix that adds up the rows of each segment."""
    entries = np.ones(len(segment)), segment, np.arange(len(segment) + 1, dtype=segment.dtype)
    return scipy.sparse.csc_array(entries, shape=(segments, len(segment)))


def padded(array: np.ndarray, length: int, fill: Any = 0, axis: int = 0) -> np.ndarray:
    """Lengthen one axis. Runs that learn differ in size, and are stacked in a result."""
    shape = list(array.shape)
    shape[axis] = length - shape[axis]
    return np.concatenate([array, np.full(shape, fill, array.dtype)], axis)
