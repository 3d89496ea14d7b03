"""Random numbers by their address: a run's key, a stream, and a place in the stream.

The generator is JAX's own, Threefry. It is written out here because on a CPU JAX runs its rounds
as a loop over whole arrays, which is several times slower than one fused pass.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

Words = UInt32[Array, "*shape"]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def random_words(
    key: PRNGKeyArray, stream: Int[Array, ""], places: Int[Array, "*shape"]
) -> tuple[Words, Words]:
    """Return two independent words for each place: Threefry-2x32 with 20 rounds."""
    first, second = jax.random.key_data(key)
    keys = (first, second, first ^ second ^ _PARITY)
    left, right = places.astype(jnp.uint32) + first, stream.astype(jnp.uint32) + second
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = rotate(right, bits) ^ left
        left, right = left + keys[group % 3], right + (keys[(group + 1) % 3] + np.uint32(group))
    return left, right


def rotate(word: Words, bits: int) -> Words:
    return (word << bits) | (word >> (32 - bits))


def to_unit_interval(leading: Words, trailing: Words) -> Float[Array, "*shape"]:
    """Read two words as the binary digits of a number strictly between 0 and 1."""
    if jnp.result_type(float) == jnp.float32:
        return ((leading >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23
    digits = (leading.astype(jnp.uint64) << 20) | (trailing >> 12).astype(jnp.uint64)
    one = np.float64(1).view(np.uint64)
    return jax.lax.bitcast_convert_type(digits | one, jnp.float64) - (1 - 2.0**-53)
