"""Random permutations without a sort, which is slow on a CPU."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, UInt32

from .._arguments import Key
from .streams import mix, random_words, to_unit_interval

MAX_INSERTION_SIZE = 127  # Ranks fit in one byte, and the quadratic cost is still small.
LANES = 32  # Bytes in a vector register. A ragged end would cost more than the rest of a row.
_FEISTEL_ROUND_PAIRS = 4


def insertion_shuffle(places: Int[Array, "dim width"], size: int) -> Int[Array, "dim width"]:
    """Insert item i at `places[i]`, from 0 to i, pushing later items along. Return their ranks.

    Uniform places give a uniform permutation of the first `size` items. The rest are padding.
    """
    ranks, items = places, np.arange(places.shape[1])[None]
    # With constant slices and masks, XLA fuses all the steps into one kernel.
    for item in range(1, size):
        is_pushed = (ranks >= lax.slice_in_dim(places, item, item + 1, axis=1)) & (items < item)
        ranks += is_pushed.astype(jnp.int8)
    return ranks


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
        def stir(pair: int, position: tuple[Array, Array]) -> tuple[Array, Array]:
            row, column = position
            row = (row + _hash(column ^ secrets[pair, 0])) % rows
            return row, (column + _hash(row ^ secrets[pair, 1])) % columns

        row, column = lax.fori_loop(0, _FEISTEL_ROUND_PAIRS, stir, divmod(index, columns))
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
    return mix(word) >> 1
