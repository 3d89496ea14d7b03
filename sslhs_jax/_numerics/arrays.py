"""Operations for code that runs both in JAX and, on the host, in NumPy.

Such code takes its array module from `namespace`. Given NumPy arrays it then calls no JAX, so it
compiles nothing, and is safe inside a callback.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special
from jax import lax
from jaxtyping import Float, Int

from .._workarounds.host import stack_trees

_State = TypeVar("_State")

AnyArray = Any
"""An array of either module. The two have no common type."""


def namespace(*arrays: Any) -> Any:
    """Return `jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(each, jax.Array) for each in arrays) else np


def special(*arrays: Any) -> Any:
    """Return the special functions that go with `namespace`."""
    return scipy.special if namespace(*arrays) is np else jax.scipy.special


def run_eps() -> float:
    """Return the spacing of the run's floats at 1. NumPy's own may be finer."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def matmul(left: Float[AnyArray, "..."], right: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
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


def while_loop(
    goes_on: Callable[[_State], Any], step: Callable[[_State], _State], state: _State
) -> _State:
    if namespace(*jax.tree.leaves(state)) is jnp:
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def repeated(step: Callable[[AnyArray], AnyArray], start: AnyArray, times: int) -> AnyArray:
    """In JAX this is a loop, so the step is compiled once."""
    return while_loop(lambda a: a[0] < times, lambda a: (a[0] + 1, step(a[1])), (0, start))[1]


def scan(step: Callable[[Any, Any], tuple[Any, AnyArray]], state: Any, items: AnyArray) -> AnyArray:
    """Carry a state along the `items`, and stack the second answer of each step."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return lax.scan(step, state, items)[1]
    rows = []
    for item in items:
        state, row = step(state, item)
        rows.append(row)
    return np.stack(rows)


def mapped(function: Callable[[Any], Any], stacked: Any) -> Any:
    """Map over the first axis of every array in `stacked`, one item at a time."""
    leaves, tree = jax.tree.flatten(stacked)
    if namespace(*leaves) is jnp:
        return lax.map(function, stacked)
    items = (jax.tree.unflatten(tree, item) for item in zip(*leaves, strict=True))
    return stack_trees([*map(function, items)])


def overwritten(table: AnyArray, first: AnyArray, rows: AnyArray) -> AnyArray:
    """Put in `rows`, from the row `first` on. A NumPy table is changed in place."""
    if namespace(table) is jnp:
        return lax.dynamic_update_slice_in_dim(table, rows.astype(table.dtype), first, 0)
    table[first : first + len(rows)] = rows
    return table


def for_first(
    count: Int[AnyArray, ""], most: int, columns: int, function: Callable[[AnyArray], AnyArray]
) -> Float[AnyArray, "most columns"]:
    """Fill the first `count` rows of a table, from a function of their indices.

    It takes blocks of one size, and the last repeats an index. So little is paid for the rest.
    """
    xp, block = namespace(count), max(4, most // 10)

    def fill(state: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        first, table = state
        index = xp.minimum(first + xp.arange(block, dtype=np.int32), count - 1)
        return first + block, overwritten(table, first, function(index))

    start = xp.int32(0), xp.zeros((-(-most // block) * block, columns))
    return while_loop(lambda state: state[0] < count, fill, start)[1][:most]


def padded(array: np.ndarray, length: int, fill: Any = 0, axis: int = 0) -> np.ndarray:
    """Lengthen one axis. Runs that learn differ in size, and are stacked in a result."""
    shape = list(array.shape)
    shape[axis] = length - shape[axis]
    return np.concatenate([array, np.full(shape, fill, array.dtype)], axis)
