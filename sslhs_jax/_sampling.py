"""Random points strictly inside the unit cube."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ._arguments import Key, as_key
from ._permutations import MAX_INSERTION_SIZE, insertion_shuffle, permute_indices
from ._platform import computed_once
from ._random import Stream, substream_key, uniform


def latin_hypercube(key: PRNGKeyArray | int, samples: int, dim: int) -> Float[Array, "samples dim"]:
    """Draw points with exactly one in each of `samples` equal bins along every axis.

    >>> points = sj.blocks.latin_hypercube(jax.random.key(0), 4, 2)
    >>> sorted((4 * points[:, 0]).astype(int).tolist())
    [0, 1, 2, 3]
    """
    if samples < 1 or dim < 1:
        raise ValueError(f"`samples` and `dim` must be at least 1, not {samples} and {dim}.")
    return jax.jit(hypercube_of_stream, static_argnums=(2, 3))(as_key(key), 0, samples, dim)


def hypercube_of_stream(
    key: Key, stream: Stream, samples: int, dim: int
) -> Float[Array, "samples dim"]:
    """Draw one of a key's many independent Latin hypercubes."""
    if samples > MAX_INSERTION_SIZE:
        return latin_hypercube_rows(substream_key(key, stream), jnp.arange(samples), samples, dim)
    bins, offsets = insertion_shuffle(uniform(key, stream, dim, samples))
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
