"""Random points strictly inside the unit cube."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._arguments import Key, as_key
from .._workarounds.platforms import computed_once
from .permutations import LANES, MAX_INSERTION_SIZE, insertion_shuffle, permute_indices
from .streams import Stream, quick_uniform, substream_key, uniform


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
    # One axis more, since the first comes in order.
    points = jax.jit(hypercube_of_stream, static_argnums=(2, 3))(as_key(key), 0, samples, dim + 1)
    return points[:, 1:]


def hypercube_of_stream(
    key: Key, stream: Stream, samples: int, dim: int
) -> Float[Array, "samples dim"]:
    """Draw one of a key's many independent Latin hypercubes. It may be sorted by its first axis."""
    if samples > MAX_INSERTION_SIZE:
        return latin_hypercube_rows(substream_key(key, stream), jnp.arange(samples), samples, dim)
    # The whole part of a stretched number picks a place. Its fraction is independent of that.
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
    """Draw one run of rows of a Latin hypercube that may be too large to hold."""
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
