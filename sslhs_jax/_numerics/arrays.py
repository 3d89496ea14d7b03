"""Array operations for both JAX and NumPy that neither overflow nor let rounding decide.

Code that runs in both takes its array module from `namespace`. Given NumPy arrays it then calls no
JAX, so it compiles nothing, and is safe inside a callback.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special
from jax import lax
from jaxtyping import Array, Float, Int

from .._workarounds.host import stack_trees

_State = TypeVar("_State")

AnyArray = Any
"""An array of either module. The two have no common type."""

_KEPT_BITS = 8
"""The bits of mantissa that `coarse` keeps, which are about 3 digits."""
_INDEX_MASK = 2**15 - 1
"""The low bits of a float32, which `coarse` leaves at zero."""
_MAX_PAIRWISE = 64
"""The most scores that `ranks` compares pair by pair."""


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
    condition: Callable[[_State], Any], step: Callable[[_State], _State], state: _State
) -> _State:
    if namespace(*jax.tree.leaves(state)) is jnp:
        return lax.while_loop(condition, step, state)
    while condition(state):
        state = step(state)
    return state


def repeated(step: Callable[[AnyArray], AnyArray], start: AnyArray, times: int) -> AnyArray:
    """Apply `step` the given number of times. In JAX this is a loop, so `step` is compiled once."""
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
    """Write `rows` into the table, from the row `first` on. A NumPy table is changed in place."""
    if namespace(table) is jnp:
        return lax.dynamic_update_slice_in_dim(table, rows.astype(table.dtype), first, 0)
    table[first : first + len(rows)] = rows
    return table


def for_first(
    count: Int[AnyArray, ""], most: int, columns: int, function: Callable[[AnyArray], AnyArray]
) -> Float[AnyArray, "most columns"]:
    """Fill the first `count` rows of a table of `most` rows, from a function of their indices.

    The rows are computed in blocks of one size, and the last block is padded by repeating an index.
    So `count` may be traced, and the unused rows cost little.
    """
    xp, block = namespace(count), max(4, most // 10)

    def fill(state: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        first, table = state
        index = xp.minimum(first + xp.arange(block, dtype=np.int32), count - 1)
        return first + block, overwritten(table, first, function(index))

    start = xp.int32(0), xp.zeros((-(-most // block) * block, columns))
    return while_loop(lambda state: state[0] < count, fill, start)[1][:most]


def padded(array: np.ndarray, length: int, fill: Any = 0, axis: int = 0) -> np.ndarray:
    """Pad one axis to `length` with `fill`, so that arrays of different sizes can be stacked."""
    shape = list(array.shape)
    shape[axis] = length - shape[axis]
    return np.concatenate([array, np.full(shape, fill, array.dtype)], axis)


# Exact rescaling, so that squares of very large or very small values stay in range.


def binary_scale(
    values: Float[AnyArray, "..."], axis: int | tuple[int, ...]
) -> Float[AnyArray, "..."]:
    """Return a power of two near the largest magnitude along `axis`. Dividing by it is exact."""
    info = np.finfo(values.dtype)
    # The floats' exponents are compared as integers, which is several times faster on a CPU.
    bits = values.view(f"int{info.bits}")
    exponent = ((bits >> info.nmant) & (2**info.nexp - 1)).max(axis)
    # The upper limit keeps the reciprocal a normal number: XLA flushes smaller ones to zero.
    exponent = namespace(values).clip(exponent, 1, 2**info.nexp - 5)
    return (exponent << info.nmant).view(values.dtype)


def standardise(
    values: Float[AnyArray, "outputs samples"],
) -> tuple[
    Float[AnyArray, "outputs samples"], Float[AnyArray, " outputs"], Float[AnyArray, " outputs"]
]:
    """Return `(deviations, origin, scale)` such that `values = origin + scale * deviations`.

    The origin is the first value, so equal values give deviations of exactly zero, and a large
    mean costs a small spread none of its digits.
    """
    # The run's `Counters` need the same minimum and maximum, so these cost nothing extra.
    largest = namespace(values).maximum(-values.min(1), values.max(1))
    scale = binary_scale(largest[None], axis=0)
    scaled = values / scale[:, None]
    return scaled - scaled[:, :1], values[:, 0], scale


def ratio_or_zero(
    numerator: Float[AnyArray, "..."], denominator: Float[AnyArray, "..."]
) -> Float[AnyArray, "..."]:
    """Divide non-negative numbers, taking 0 / 0 as 0."""
    return numerator / namespace(denominator).where(denominator > 0, denominator, 1)


def norm(values: Float[AnyArray, "..."], axis: int) -> Float[AnyArray, "..."]:
    """Return the root of the sum of squares along `axis`."""
    xp, scale = namespace(values), binary_scale(values, axis)
    return scale * xp.sqrt(((values / xp.expand_dims(scale, axis)) ** 2).sum(axis))


def normalised(values: Float[AnyArray, "..."], axis: int) -> Float[AnyArray, "..."]:
    """Scale non-negative numbers to sum to 1 along `axis`. Zeros stay zeros."""
    return ratio_or_zero(values, values.sum(axis, keepdims=True))


def log_product(variances: Float[np.ndarray, " outputs"]) -> float:
    """Return the log of the product of the outputs' variances, as one score to compare fits by.

    A variance of zero adds a large constant, which cancels between two scores that both have it.
    """
    return float(np.log(variances + np.finfo(float).tiny).sum())


def variance_fractions(errors: Float[AnyArray, "*parts outputs"]) -> Float[AnyArray, "*parts"]:
    """Return each part's fraction of an output's variance, summed over the outputs.

    Fractions have no units, so no output outvotes another by its size. A constant output has none.
    """
    parts = errors.reshape(-1, errors.shape[-1])
    variances = (parts / binary_scale(parts, axis=0)[None]) ** 2
    return ratio_or_zero(variances, variances.sum(0)[None]).sum(1).reshape(errors.shape[:-1])


# Comparisons that rounding does not decide.
#
# A symmetric model gives scores that tie, and rounding, which varies with the batch size, would
# break the tie at random. So scores are compared at 3 digits.


def coarse(scores: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """Round `scores / e` to about 3 digits, for comparing with each other.

    The irrational factor keeps simple fractions off the boundaries between rounded values.
    """
    scaled = (scores / math.e).astype(np.float32)
    if namespace(scores) is np:
        fraction, exponent = np.frexp(scaled)
        return np.ldexp(np.round(fraction * 2 ** (_KEPT_BITS + 1)), exponent - _KEPT_BITS - 1)
    return lax.reduce_precision(scaled, 8, _KEPT_BITS)


def first_largest(scores: Float[Array, " count"]) -> Int[Array, ""]:
    """Return `coarse(scores).argmax()`, for scores of which one at least is not negative.

    XLA's `argmax` is slow on a CPU. Rounding frees the low bits of each score, so they can hold its
    index, and an integer maximum finds both. The index is complemented, so the first of a tie wins.
    """
    if len(scores) > _INDEX_MASK + 1:
        return coarse(scores).argmax().astype(jnp.int32)
    bits = lax.bitcast_convert_type(coarse(scores), jnp.int32)
    complemented_index = _INDEX_MASK - jnp.arange(len(scores), dtype=jnp.int32)
    largest = ((bits & ~_INDEX_MASK) | complemented_index).max()
    return ~largest & _INDEX_MASK


def ranks(scores: Float[AnyArray, "*rows count"]) -> Int[AnyArray, "*rows count"]:
    """Number the scores from the largest down. Equal ones keep their order. JAX takes one row."""
    xp, scores = namespace(scores), coarse(scores)
    if xp is np or len(scores) > _MAX_PAIRWISE:
        return xp.argsort(xp.argsort(-scores, stable=True)).astype(np.int32)
    # For a few scores, counting is much faster than XLA's sort.
    mine, other, index = scores[None], scores[:, None], jnp.arange(len(scores))
    ahead = (other > mine) | ((other == mine) & (index[:, None] < index[None]))
    return ahead.sum(0, dtype=jnp.int32)


def sorted_together(keys: AnyArray, others: AnyArray) -> tuple[AnyArray, ...]:
    """Sort two vectors by the first. Equal keys keep their order."""
    if namespace(keys, others) is jnp:
        return lax.sort((keys, others), num_keys=1)
    order = np.argsort(keys, stable=True)
    return keys[order], others[order]
