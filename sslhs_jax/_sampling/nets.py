"""Owen-scrambled Sobol nets. A net of 2^m points is also a Latin hypercube."""

import functools
import operator
import zlib
from collections.abc import Callable
from importlib import resources
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._arguments import Key
from .._numerics.arrays import AnyArray, namespace
from .._workarounds.platforms import computed_once
from .streams import Words, once, random_words, rotate, to_unit_interval

Nets = Callable[[int, int, int], Float[np.ndarray, "size dim"]]
"""A function that draws a net from `(stream, dim, size)`."""

_BITS = 32
_LANES = 8  # Words in a vector register. A CPU draws a whole register faster than a part.


def scrambled_net(
    key: Key,
    stream: Int[Array, ""],
    axes: Int[Array, " dim"],
    samples: int,
    part: Int[Array, ""] | None = None,
    max_parts: int = 1,
) -> Float[Array, "samples dim"]:
    """Draw the first `samples` points of a stream's sequence, or a later `part` of that length.

    `samples` is a power of two. Input i follows axis `axes[i]` of Sobol's sequence, whose first
    axes are the most even.
    """
    # Point i is the XOR of the direction numbers of i's set bits. The low bits are the same in
    # every part, so they are tabulated while tracing, and only the bits of `part` are traced.
    dim, low_bits = len(axes), samples.bit_length() - 1
    directions = _reversed_directions(dim)
    first_part = np.zeros((dim, 1), np.uint32)
    for bit in range(low_bits):
        first_part = np.concatenate([first_part, first_part ^ directions[:, bit, None]], axis=1)
    words = jnp.asarray(first_part)[axes]
    if part is not None and (bits := (max_parts - 1).bit_length()):
        is_set = (part >> jnp.arange(bits, dtype=part.dtype)) & 1 == 1
        terms = jnp.where(is_set[None], directions[:, low_bits : low_bits + bits], 0)
        words ^= lax.reduce(terms, np.uint32(0), lax.bitwise_xor, [1])[axes][:, None]

    # Each input needs two random indices. Round their number up to whole registers.
    indices = jnp.arange(2 * dim + -2 * dim % _LANES)
    first, second = (
        row[:, None] for row in computed_once(lambda: random_words(key, stream, indices))
    )
    offset, last_digits, factor = first[:dim], first[dim : 2 * dim], second[:dim]
    return computed_once(
        lambda: to_unit_interval(_reverse_bits(_scramble(words, offset, factor)), last_digits)
    ).T


def net_points(
    key: Key,
    stream: int | Int[Array, ""],
    axes: Int[AnyArray, "nets dim"],
    net: Int[AnyArray, " samples"],
    index: Int[AnyArray, " samples"],
    precision: np.dtype,
    nets: int | Int[Array, ""] | None = None,
) -> Float[AnyArray, "samples dim"]:
    """Draw points of several independent sequences: point `index[i]` of sequence `net[i]`.

    If `axes` is padded, `nets` counts the rows in use. With one net, the points are those of
    `scrambled_net`.
    """
    xp, dim = namespace(key, axes, index), axes.shape[1]
    addresses = xp.arange(axes.size).reshape(axes.shape)
    later_addresses = addresses + dim * (len(axes) if nets is None else nets)
    both = xp.stack([addresses, later_addresses])
    (offset, last_digits), (factor, _) = once(xp, lambda: random_words(key, stream, both))

    words = once(xp, lambda: _sobol_words(index, dim))
    words = xp.take_along_axis(words, axes[net].astype(np.int32), axis=1)
    scrambled = _scramble(words, offset[net], factor[net])
    return once(xp, lambda: to_unit_interval(_reverse_bits(scrambled), last_digits[net], precision))


def nets_for(points: Float[np.ndarray, "runs dim"]) -> Nets:
    """Return a function that draws nets, for integrating a surrogate trained on `points`.

    The key is a hash of the points. So one surrogate always gives the same answer, and two
    surrogates have independent integration errors.
    """
    key = np.array([zlib.crc32(points.astype(np.float32).tobytes()), 0], np.uint32)
    return functools.partial(_whole_net, key)


def _whole_net(key: Key, stream: int, dim: int, size: int) -> Float[np.ndarray, "size dim"]:
    indices = np.arange(size)
    return net_points(key, stream, np.arange(dim)[None], 0 * indices, indices, np.dtype(float))


def _sobol_words(indices: Int[AnyArray, " samples"], dim: int) -> Words:
    """Return unscrambled Sobol points, as words with their bits reversed.

    JAX handles all bits of the indices at once. NumPy loops over them, to hold only one array.
    """
    directions = _reversed_directions(dim).T
    if namespace(indices) is jnp:
        is_set = (indices[None] >> jnp.arange(_BITS - 1, dtype=np.int32)[:, None]) & 1
        return jnp.bitwise_xor.reduce(is_set.astype(np.uint32)[..., None] * directions[:-1, None])
    words = np.zeros((len(indices), dim), np.uint32)
    for bit in range(int(indices.max(initial=0)).bit_length()):
        words ^= ((indices[:, None] >> bit) & 1).astype(np.uint32) * directions[bit]
    return words


def _scramble(word: Words, offset: Words, factor: Words) -> Words:
    """Flip each bit by a hash of the bits below it, which on reversed digits is Owen's scramble.

    Every step is one to one, so the uniform `offset` makes each point exactly uniform.
    """
    word ^= word * np.uint32(0x9E3779B2)
    word = (word + offset) * (factor | 1)
    word ^= word * np.uint32(0x85EBCA6A)
    word += rotate(factor, 11)
    return word ^ (word * np.uint32(0xC2B2AE36))


def _reverse_bits(word: Any) -> Any:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        word = ((word >> shift) & mask) | ((word & mask) << shift)
    return rotate(word, 16)


@functools.lru_cache(maxsize=8)
def _reversed_directions(dim: int) -> Any:
    """Return the bit-reversed direction numbers, by the recurrence on Joe and Kuo's initial ones.

    The package has its own copy of their table, since saved studies need the same points whatever
    SciPy does with its copy. `joe_kuo.txt` gives the source and licence.
    """
    with (resources.files(__package__) / "joe_kuo.npz").open("rb") as file, np.load(file) as table:
        polynomials = table["polynomials"][:dim].tolist()
        first_numbers = table["first_numbers"][:dim].tolist()
    axes = [[1] * _BITS]
    for polynomial, numbers in zip(polynomials[1:], first_numbers[1:], strict=True):
        degree = polynomial.bit_length() - 1
        lags = [lag for lag in range(1, degree + 1) if polynomial >> (degree - lag) & 1]
        del numbers[degree:]
        while len(numbers) < _BITS:
            terms = (numbers[-lag] << lag for lag in lags)
            numbers.append(functools.reduce(operator.xor, terms, numbers[-degree]))
        axes.append(numbers)
    shifts = np.arange(_BITS - 1, -1, -1, dtype=np.uint32)
    return _reverse_bits(np.array(axes, np.uint32) << shifts[None])
