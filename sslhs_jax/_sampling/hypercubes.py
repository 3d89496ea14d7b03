"""Latin hypercubes, and independent random points, strictly inside the unit cube.

A sort is slow on a CPU, so the permutations avoid one: a small hypercube uses `insertion_shuffle`,
and a large one `permute_indices`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .._arguments import Key, as_key
from .._workarounds.platforms import computed_once
from .streams import (
    Stream,
    mix,
    quick_uniform,
    random_words,
    substream_key,
    to_unit_interval,
    uniform,
)

MAX_INSERTION_SIZE = 127  # Ranks fit in one byte, and the quadratic cost is still small.
LANES = 32  # Bytes in a vector register. Rows are padded to it, as a partial one is slow.
_FEISTEL_ROUND_PAIRS = 4


def insertion_shuffle(positions: Int[Array, "dim width"], size: int) -> Int[Array, "dim width"]:
    """Insert item i at `positions[i]`, from 0 to i, pushing others along. Return the final ranks.

    Uniform positions give a uniform permutation of the first `size` items. The rest are padding.
    """
    ranks, items = positions, np.arange(positions.shape[1])[None]
    # With constant slices and masks, XLA fuses all the steps into one kernel.
    for item in range(1, size):
        is_pushed = (ranks >= lax.slice_in_dim(positions, item, item + 1, axis=1)) & (items < item)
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
    counters = jnp.arange((_FEISTEL_ROUND_PAIRS + 1) * dim).reshape(-1, dim, 1)
    round_keys = jnp.stack(random_words(key, 0, counters), axis=1)

    def network(index: UInt32[Array, "dim count"]) -> UInt32[Array, "dim count"]:
        def stir(pair: int, position: tuple[Array, Array]) -> tuple[Array, Array]:
            row, column = position
            row = (row + _hash(column ^ round_keys[pair, 0])) % rows
            return row, (column + _hash(row ^ round_keys[pair, 1])) % columns

        row, column = lax.fori_loop(0, _FEISTEL_ROUND_PAIRS, stir, divmod(index, columns))
        return row * columns + column

    shuffled = lax.while_loop(
        lambda index: (index >= size).any(),
        lambda index: jnp.where(index >= size, network(index), index),
        network(jnp.broadcast_to(indices.astype(jnp.uint32), (dim, len(indices)))),
    )
    rotation = (to_unit_interval(*round_keys[-1]) * size).astype(jnp.uint32)
    return (shuffled + rotation) % size


def _hash(word: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """Scramble a word into 31 bits, so that adding a grid coordinate cannot overflow."""
    return mix(word) >> 1


def latin_hypercube(key: PRNGKeyArray | int, samples: int, dim: int) -> Float[Array, "samples dim"]:
    """Draw points with exactly one in each of `samples` equal bins along every axis.

    Args:
        key: A JAX random key, or an integer seed.
        samples: The number of points.
        dim: The number of inputs.

    Raises:
        ValueError: If `samples` or `dim` is under 1.

    >>> points = sj.blocks.latin_hypercube(jax.random.key(0), 4, 2)
    >>> sorted((4 * points[:, 0]).astype(int).tolist())
    [0, 1, 2, 3]
    """
    if samples < 1 or dim < 1:
        raise ValueError(f"`samples` and `dim` must be at least 1, not {samples} and {dim}.")
    # Draw an extra axis and drop the first, since the points may be sorted along it.
    points = jax.jit(hypercube_of_stream, static_argnums=(2, 3))(as_key(key), 0, samples, dim + 1)
    return points[:, 1:]


def hypercube_of_stream(
    key: Key, stream: Stream, samples: int, dim: int
) -> Float[Array, "samples dim"]:
    """Draw one of a key's many independent Latin hypercubes. It may be sorted by its first axis."""
    if samples > MAX_INSERTION_SIZE:
        return latin_hypercube_rows(substream_key(key, stream), jnp.arange(samples), samples, dim)
    # Stretch item i's uniform number to (0, i + 1). Its integer part is the position at which the
    # item is inserted, and its fractional part, which is independent, is the offset within a bin.
    width = samples + -samples % LANES
    items = jnp.arange(width, dtype=jnp.int8)[None]
    stretched = quick_uniform(key, stream, dim, width) * (items.astype(float) + 1)
    shuffled = insertion_shuffle(stretched[1:].astype(jnp.int8), samples)
    bins = computed_once(lambda: jnp.concatenate([items, shuffled]))[:, :samples]
    offsets = (stretched - jnp.floor(stretched))[:, :samples]
    return computed_once(lambda: _place_in_bins(bins, offsets, samples)).T


def latin_hypercube_rows(
    key: Key, rows: Int[Array, " count"], samples: int, dim: int
) -> Float[Array, "count dim"]:
    """Draw consecutive `rows` of a Latin hypercube that may be too large to hold in memory."""
    bins = permute_indices(key, rows, samples, dim)
    return _place_in_bins(bins, uniform(key, rows[0] + 1, *bins.shape), samples).T


def independent_points(
    key: Key, stream: Stream, samples: int, dim: int
) -> Float[Array, "samples dim"]:
    """Draw independent uniform points."""
    return uniform(key, stream, dim, samples).T


def _place_in_bins(
    bins: Int[Array, "dim count"], offsets: Float[Array, "dim count"], samples: int
) -> Float[Array, "dim count"]:
    info = jnp.finfo(offsets.dtype)
    margin = min(samples * float(info.eps), 0.5)  # Or rounding could cross into the next bin.
    points = (bins.astype(offsets.dtype) + jnp.clip(offsets, margin, 1 - margin)) / samples
    return jnp.minimum(points, 1 - info.epsneg)
