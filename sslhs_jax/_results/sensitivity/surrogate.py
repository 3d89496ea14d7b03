"""A surrogate of the whole model: one polynomial, plus a constant in each stratum.

The polynomial follows what is smooth, and the constants follow the jumps that the strata found.
"""

import collections
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._learners.basis import legendre
from ..._learners.posterior import inverse_root
from ..._learners.sparse_polynomial import columns_of
from ..._numerics.arrays import segment_sum
from ..._numerics.scaling import ratio_or_zero
from ..._sampling.sample import Sample

_MAX_DEGREE = 12
_MAX_DEGREE_PRODUCT = 48
_MAX_TERMS = 512
_MAX_LINEAR_TERMS = 2_048
SAMPLES_PER_TERM = 4
_RIDGE = 1_000 * np.finfo(float).eps ** 0.85  # In small strata, different polynomials look alike.


class Surrogate(NamedTuple):
    indices: Int[np.ndarray, "terms dim"]
    coefficients: Float[np.ndarray, "terms outputs"]
    constants: Float[np.ndarray, "strata outputs"]
    residual_variance: Float[np.ndarray, " outputs"]
    """By cross-validation, so that a close fit of few points claims nothing."""


def fit_surrogate(
    sample: Sample, stratum: Int[np.ndarray, " samples"], strata: int, most_terms: int
) -> Surrogate:
    """Fit by least squares, weighted by probability. Each output gets its best number of terms."""
    indices, sizes = hyperbolic_indices(sample.points.shape[1], most_terms)
    share = ratio_or_zero(np.ones(sample.size), np.bincount(stratum)[stratum])

    def split(rows: Float[np.ndarray, "rows samples"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the means of the strata, and the weighted deviations from them."""
        means = segment_sum((share * rows).T, stratum, strata).T
        return means, np.sqrt(sample.weights) * (rows - means[:, stratum])

    design_means, design = split(columns_of(legendre(sample.points.T, indices.max()), indices))
    value_means, residuals = split(sample.values)
    root = inverse_root(design @ design.T, _RIDGE)
    orthonormal = root @ design
    projections = orthonormal @ residuals.T

    errors, slack = [], 1 - share
    for first, last in itertools.pairwise((0, *sizes)):
        residuals = residuals - projections[first:last].T @ orthonormal[first:last]
        slack = slack - (orthonormal[first:last] ** 2).sum(0)
        errors.append(((residuals / np.maximum(slack, 1e-3)) ** 2).sum(1))
    is_used = np.arange(len(indices))[:, None] < np.take(sizes, np.argmin(errors, axis=0))
    coefficients = root.T @ (projections * is_used)
    constants = value_means.T - design_means.T @ coefficients
    return Surrogate(indices, coefficients, constants, np.min(errors, axis=0))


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
