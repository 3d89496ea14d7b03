"""A surrogate of the whole model: one polynomial, plus a constant in each stratum.

The polynomial follows what is smooth, and the constants follow the jumps that the strata found.
"""

import collections
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from ..._numerics.products import matmul
from ..._numerics.scaling import ratio_or_zero
from ..._polynomials.basis import design_matrix
from ..._quadrature.record import StratifiedSample
from ..._sampling.strata import Strata

_MAX_DEGREE = 12
_MAX_DEGREE_PRODUCT = 48
_MAX_TERMS = 512
_MAX_LINEAR_TERMS = 2_048
_SAMPLES_PER_TERM = 4


class Surrogate(NamedTuple):
    indices: Int[np.ndarray, "terms dim"]
    coefficients: Float[Array, "terms outputs"]
    constants: Float[Array, "strata outputs"]
    residual_variance: Float[Array, " outputs"]
    """By cross-validation, so that a close fit of few points claims nothing."""


def fit_surrogate(
    points: Float[Array, "cells samples dim"], sample: StratifiedSample, strata: Strata
) -> Surrogate:
    """Fit by least squares, weighted by probability. Each output gets its best number of terms."""
    cells, samples, dim = points.shape
    indices, sizes = hyperbolic_indices(dim, cells * samples // _SAMPLES_PER_TERM)
    live, stratum = sample.live.ravel(), jnp.repeat(sample.stratum, samples)
    counts = jax.ops.segment_sum(live.astype(float), stratum, len(strata.volume))
    share = ratio_or_zero(live.astype(float), counts[stratum])
    root_weight = jnp.sqrt(share * strata.volume[stratum])[:, None]

    def split(columns: Float[Array, "points _"]) -> tuple[Array, Array]:
        """Return the means of the strata, and the weighted deviations from them."""
        columns = jnp.where(live[:, None], columns, 0)
        means = jax.ops.segment_sum(share[:, None] * columns, stratum, len(counts))
        return means, root_weight * (columns - means[stratum])

    design_means, design = split(design_matrix(points.reshape(-1, dim), indices))
    value_means, values = split(sample.values.swapaxes(1, 2).reshape(cells * samples, -1))

    # Within small strata, different polynomials look alike. The ridge keeps them apart.
    ridge = 1_000 * jnp.finfo(design.dtype).eps ** 0.85 * jnp.eye(len(indices))
    factor = jnp.linalg.cholesky(matmul(design.T, design) + ridge)
    orthonormal = solve_triangular(factor, design.T, lower=True).T
    projections = matmul(orthonormal.T, values)
    terms = jnp.arange(len(indices))

    def leave_one_out(size: Int[Array, ""]) -> Float[Array, " outputs"]:
        used = jnp.where(terms[None] < size, orthonormal, 0)
        slack = jnp.maximum(1 - share - (used**2).sum(1), 1e-3)
        return (((values - matmul(used, projections)) / slack[:, None]) ** 2).sum(0)

    errors = lax.map(leave_one_out, jnp.asarray(sizes))
    chosen = terms[:, None] < jnp.asarray(sizes)[errors.argmin(0)][None]
    coefficients = solve_triangular(factor.T, jnp.where(chosen, projections, 0))
    constants = value_means - matmul(design_means, coefficients)
    return Surrogate(indices, coefficients, constants, errors.min(0))


@functools.lru_cache(maxsize=8)
def hyperbolic_indices(dim: int, most: int) -> tuple[Int[np.ndarray, "terms dim"], list[int]]:
    """List terms other than the constant, simplest first, and the sizes at which to cut the list.

    Terms come in whole families, such as all products of two linear factors, so that no input is
    favoured. A family that does not fit is left out.
    """
    rows: list[np.ndarray] = []
    sizes = [0]
    for degrees in sorted(_families(), key=lambda each: (_complexity(each), len(each))):
        repeats = map(math.factorial, collections.Counter(degrees).values())
        count = math.perm(dim, len(degrees)) // math.prod(repeats)
        room = min(most, _MAX_LINEAR_TERMS if degrees == (1,) else _MAX_TERMS) - len(rows)
        if 0 < count <= room:
            for axes in itertools.combinations(range(dim), len(degrees)):
                for order in sorted(set(itertools.permutations(degrees))):
                    rows.append(np.bincount(axes, order, dim).astype(int))
            sizes.append(len(rows))
    # Arrays need one term even if none can be used.
    return np.array(rows or np.eye(1, dim, dtype=int)), sizes


def _families(start: tuple[int, ...] = ()) -> Iterator[tuple[int, ...]]:
    for degree in range(1, min(start, default=_MAX_DEGREE) + 1):
        if _complexity(degrees := (*start, degree)) <= _MAX_DEGREE_PRODUCT:
            yield degrees
            yield from _families(degrees)


def _complexity(degrees: tuple[int, ...]) -> int:
    return math.prod(degree + 1 for degree in degrees)
