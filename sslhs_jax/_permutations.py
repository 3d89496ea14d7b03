"""Random permutations without a sort, which is slow on a CPU."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from ._arguments import Key
from ._platform import short_loop
from ._random import random_words, to_unit_interval

MAX_INSERTION_SIZE = 127  # Ranks fit in one byte, and the quadratic cost is still small.
_LANES = 32  # Bytes in a vector register. A ragged end would cost more than the rest of a row.
_FEISTEL_ROUND_PAIRS = 4


def insertion_shuffle(
    uniform: Float[Array, "dim size"],
) -> tuple[Int[Array, "dim size"], Float[Array, "dim size"]]:
    """Turn each row of uniform numbers into a uniform permutation, and new uniform numbers.

    Item i is inserted at a random one of i + 1 places, and pushes later items along. The whole
    part of `(i + 1) * uniform` picks the place. Its fraction is independent of the place, and is
    returned too, so one random number serves twice.
    """
    size = uniform.shape[-1]
    stretched = uniform * jnp.arange(1, size + 1, dtype=uniform.dtype)[None]
    places = stretched.astype(jnp.int8)
    padded = jnp.pad(places, ((0, 0), (0, -size % _LANES)))
    items = jnp.arange(padded.shape[1], dtype=jnp.int8)[None]

    def insert(item: Int[Array, ""], ranks: Int[Array, "dim size"]) -> Int[Array, "dim size"]:
        place = lax.dynamic_index_in_dim(padded, item, axis=1, allow_negative_indices=False)
        return ranks + ((ranks >= place) & (items < item.astype(jnp.int8))).astype(jnp.int8)

    ranks = short_loop(1, size, insert, padded)[:, :size]
    return ranks, stretched - places.astype(uniform.dtype)


def permute_indices(
    key: Key, indices: Int[Array, " count"], size: int, dim: int
) -> UInt32[Array, "dim count"]:
    """Look `indices` up in `dim` random permutations of `range(size)` that are never stored.

    Each is a Feistel network on a grid just large enough to hold `size`, applied again to any
    index that lands beyond it. A final random rotation makes every entry uniform whatever the
    quality of the network, so averages over the entries are unbiased.
    """
    rows = math.isqrt(size - 1) + 1
    columns = -(-size // rows)
    places = jnp.arange((_FEISTEL_ROUND_PAIRS + 1) * dim).reshape(-1, dim, 1)
    secrets = jnp.stack(random_words(key, 0, places), axis=1)

    def network(index: UInt32[Array, "dim count"]) -> UInt32[Array, "dim count"]:
        def mix(pair: int, position: tuple[Array, Array]) -> tuple[Array, Array]:
            row, column = position
            row = (row + _hash(column ^ secrets[pair, 0])) % rows
            return row, (column + _hash(row ^ secrets[pair, 1])) % columns

        row, column = lax.fori_loop(0, _FEISTEL_ROUND_PAIRS, mix, divmod(index, columns))
        return row * columns + column

    shuffled = lax.while_loop(
        lambda index: (index >= size).any(),
        lambda index: jnp.where(index >= size, network(index), index),
        network(jnp.broadcast_to(indices.astype(jnp.uint32), (dim, len(indices)))),
    )
    rotation = (to_unit_interval(*secrets[-1]) * size).astype(jnp.uint32)
    return (shuffled + rotation) % size


def _hash(word: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """Scramble a word into 31 bits, so that adding a grid coordinate cannot overflow."""
    word = word * jnp.uint32(0x9E3779B1)
    word = (word ^ (word >> 15)) * jnp.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * jnp.uint32(0xC2B2AE35)
    return word >> 1
