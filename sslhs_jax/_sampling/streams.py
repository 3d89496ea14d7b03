"""Counter-based random numbers: each is a function of a run's key, a stream and an index.

The generator is JAX's own, Threefry. It is written out here because on a CPU JAX runs its rounds
as a loop that copies whole arrays, and so that no setting of `jax.random` changes a saved study.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .._arguments import Key
from .._numerics.arrays import AnyArray, namespace
from .._workarounds.platforms import computed_once

Words = UInt32[AnyArray, "*shape"]
Stream = int | np.uint32 | Int[Array, ""]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN_RATIO = np.uint32(0x9E3779B9)


def uniform(key: Key, stream: Stream, rows: int, columns: int) -> Float[Array, "rows columns"]:
    """Draw a stream's first numbers, which lie strictly between 0 and 1."""
    indices = jnp.arange(rows * columns, dtype=jnp.uint32).reshape(rows, columns)
    return computed_once(lambda: to_unit_interval(*random_words(key, stream, indices)))


def quick_uniform(
    key: Key, stream: Stream, rows: int, columns: int
) -> Float[Array, "rows columns"]:
    """Draw short rows cheaply: Threefry keys each row, and a hash fills it.

    In any one column, the map from the row's two random words to the number's two words is a
    bijection. So every number is exactly uniform, whatever the quality of the hash.
    """
    xp = namespace(key)
    first, second = once(xp, lambda: random_words(key, stream, xp.arange(rows)[:, None]))
    trailing = mix(first + xp.arange(columns, dtype=np.uint32)[None] * _GOLDEN_RATIO)
    return to_unit_interval(mix(trailing ^ second), trailing)


def once(xp: Any, draw: Callable[[], Any]) -> Any:
    """Call `draw`. In JAX, keep XLA from recomputing the numbers for each of their uses."""
    return draw() if xp is np else computed_once(draw)


def mix(word: Words) -> Words:
    """Hash a word by MurmurHash3's finaliser, a bijection in which every bit affects all others."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def substream_key(key: Key, stream: Stream) -> Key:
    """Turn one of a key's streams into a key, which has streams of its own."""
    xp = namespace(key, stream)
    return xp.stack(random_words(key, stream, xp.zeros((), np.uint32)))


def random_words(key: Key, stream: Stream, indices: Int[AnyArray, "*shape"]) -> tuple[Words, Words]:
    """Return two independent words for each index, by Threefry-2x32 with 20 rounds."""
    if namespace(key, stream, indices) is np:
        with np.errstate(over="ignore"):  # NumPy warns when a scalar wraps around.
            return _threefry(key, np.asarray(stream), indices)
    return _compiled_threefry(key, jnp.asarray(stream), indices)


def _threefry(
    key: Words, stream: Int[AnyArray, ""], indices: Int[AnyArray, "*shape"]
) -> tuple[Words, Words]:
    keys = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = indices.astype(np.uint32) + keys[0], stream.astype(np.uint32) + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = rotate(right, bits) ^ left
        left, right = left + keys[group % 3], right + (keys[(group + 1) % 3] + np.uint32(group))
    return left, right


_compiled_threefry = jax.jit(_threefry)


def rotate(word: Words, bits: int) -> Words:
    return (word << bits) | (word >> (32 - bits))


def to_unit_interval(
    leading: Words, trailing: Words, precision: np.dtype | None = None
) -> Float[AnyArray, "*shape"]:
    """Read two words as the binary digits of a number strictly between 0 and 1.

    The number has as many digits as a float of `precision` holds. The default is JAX's precision.
    """
    if (jnp.result_type(float) if precision is None else precision) == np.float32:
        return ((leading >> 9).astype(np.int32).astype(float) + 0.5) * 2.0**-23
    # Use 52 digits as the mantissa of a float in [1, 2). Then subtract 1, and add half a step.
    digits = (leading.astype(np.uint64) << 20) | (trailing >> 12).astype(np.uint64)
    one = np.float64(1).view(np.uint64)
    return (digits | one).view(np.float64) - (1 - 2.0**-53)
