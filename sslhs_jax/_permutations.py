"""Random permutations without a sort, which is slow on a CPU."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

MAX_INSERTION_SIZE = 127  # Ranks fit in one byte, and the quadratic cost is still small.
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
    items = jnp.arange(size, dtype=jnp.int8)[None]
    stretched = uniform * (items + 1).astype(uniform.dtype)
    places = stretched.astype(jnp.int8)

    def insert(item: Int[Array, ""], ranks: Int[Array, "dim size"]) -> Int[Array, "dim size"]:
        place = lax.dynamic_index_in_dim(places, item, axis=1)
        return ranks + ((ranks >= place) & (items < item.astype(jnp.int8))).astype(jnp.int8)

    return lax.fori_loop(1, size, insert, places), stretched - places.astype(uniform.dtype)


def permute_indices(
    key: PRNGKeyArray, indices: Int[Array, " count"], size: int, dim: int
) -> UInt32[Array, "dim count"]:
    """Look `indices` up in `dim` random permutations of `range(size)` that are never stored.

    Each is a Feistel network on a grid just large enough to hold `size`, applied again to any
    index that lands beyond it. A final random rotation makes every entry uniform whatever the
    quality of the network, so averages over the entries are unbiased.
    """
    rows = math.isqrt(size - 1) + 1
    columns = -(-size // rows)
    network_key, rotation_key = jax.random.split(key)
    secrets = jax.random.bits(network_key, (_FEISTEL_ROUND_PAIRS, 2, dim, 1), jnp.uint32)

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
    rotation = jax.random.randint(rotation_key, (dim, 1), 0, size, jnp.int32)
    return (shuffled + rotation.astype(jnp.uint32)) % size


def _hash(word: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """Scramble a word into 31 bits, so that adding a grid coordinate cannot overflow."""
    word = word * jnp.uint32(0x9E3779B1)
    word = (word ^ (word >> 15)) * jnp.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * jnp.uint32(0xC2B2AE35)
    return word >> 1
