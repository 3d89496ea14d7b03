"""Random points strictly inside the unit cube."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ._permutations import MAX_INSERTION_SIZE, insertion_shuffle, permute_indices


def latin_hypercube(key: PRNGKeyArray, samples: int, dim: int) -> Float[Array, "samples dim"]:
    """Draw points with exactly one in each of `samples` equal bins along every axis.

    >>> points = sj.blocks.latin_hypercube(jax.random.key(0), 4, 2)
    >>> sorted((4 * points[:, 0]).astype(int).tolist())
    [0, 1, 2, 3]
    """
    if samples < 1 or dim < 1:
        raise ValueError(f"`samples` and `dim` must be at least 1, not {samples} and {dim}.")
    if samples > MAX_INSERTION_SIZE:
        return latin_hypercube_rows(key, jnp.arange(samples), samples, dim)
    bins, offsets = insertion_shuffle(jax.random.uniform(key, (dim, samples)))
    return _place_in_bins(bins, offsets, samples).T


def latin_hypercube_rows(
    key: PRNGKeyArray, rows: Int[Array, " count"], samples: int, dim: int
) -> Float[Array, "count dim"]:
    """Draw one run of rows of a Latin hypercube that may be too large to hold."""
    bin_key, offset_key = jax.random.split(key)
    bins = permute_indices(bin_key, rows, samples, dim)
    offsets = jax.random.uniform(jax.random.fold_in(offset_key, rows[0]), bins.shape)
    return _place_in_bins(bins, offsets, samples).T


def independent_points(key: PRNGKeyArray, samples: int, dim: int) -> Float[Array, "samples dim"]:
    """Draw independent uniform points."""
    points = jax.random.uniform(key, (dim, samples)).T
    return points + jnp.finfo(points.dtype).epsneg  # Half a step of the grid, which starts at 0.


def _place_in_bins(
    bins: Int[Array, "dim count"], offsets: Float[Array, "dim count"], samples: int
) -> Float[Array, "dim count"]:
    info = jnp.finfo(offsets.dtype)
    margin = min(samples * float(info.eps), 0.5)  # Or rounding could cross into the next bin.
    points = (bins.astype(offsets.dtype) + jnp.clip(offsets, margin, 1 - margin)) / samples
    return jnp.minimum(points, 1 - info.epsneg)
