"""The paper's polynomial chaos: Legendre bases, least squares fits, and Sobol variances."""

import itertools
import math
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from ._numerics.arrays import matmul
from ._workarounds.platforms import short_loop

Columns = Float[Array, "terms samples"] | list[Float[Array, " samples"]]
"""A design matrix by its columns. A small one is a list, so that XLA need never store it whole."""

_MAX_SEPARATE_TERMS = 24  # The most columns in such a list.

_MAX_ELIMINATION_TERMS = 64  # Larger fits use QR instead of the normal equations.
_MAX_FUSED_SUMS = 40  # The most distinct entries of normal equations that a CPU sums in one pass.

# Orthonormal Legendre bases on the unit cube (the paper's Algorithm 2).


def legendre(points: Float[Array, "*shape"], order: int) -> Float[Array, "*shape order+1"]:
    """Evaluate the orthonormal polynomials on [0, 1] of degrees 0 to `order`.

    For a uniform weight, the paper's Stieltjes procedure gives this recurrence in closed form.

    Args:
        points: Numbers from 0 to 1, in an array of any shape.
        order: The highest degree.

    Returns:
        The values, with the degrees along a new last axis.
    """
    return jnp.stack(legendre_by_degree(jnp.asarray(points), order), axis=-1)


def total_order_size(dim: int, order: int) -> int:
    """Count the terms of a total-order basis."""
    return math.comb(dim + order, order)


def total_order_indices(dim: int, order: int) -> Int[np.ndarray, "terms dim"]:
    """List the multi-indices whose degrees sum to at most `order`.

    They rise in total degree, and within a degree the terms of one input come first.

    Args:
        dim: The number of inputs.
        order: The highest total degree.

    Raises:
        ValueError: If `dim` is under 1, or `order` is negative.

    >>> sj.blocks.total_order_indices(2, 2).tolist()
    [[0, 0], [1, 0], [0, 1], [2, 0], [0, 2], [1, 1]]
    """
    if dim < 1 or order < 0:
        raise ValueError(f"Need `dim` >= 1 and `order` >= 0, not {dim} and {order}.")
    terms = (
        axes
        for degree in range(order + 1)
        for axes in itertools.combinations_with_replacement(range(dim), degree)
    )
    ranked = sorted(terms, key=lambda axes: (len(axes), len(set(axes))))
    return np.array([np.bincount(np.array(axes, int), minlength=dim) for axes in ranked])


def additive_indices(dim: int, order: int) -> Int[np.ndarray, "terms dim"]:
    """List the constant, then the terms of a single input, degree by degree."""
    by_degree = [degree * np.eye(dim, dtype=int) for degree in range(1, order + 1)]
    return np.concatenate([np.zeros((1, dim), int), *by_degree])


def design_matrix(
    points: Float[Array, "samples dim"], indices: Int[np.ndarray, "terms dim"]
) -> Float[Array, "samples terms"]:
    """Evaluate the product polynomial of each multi-index at points of the unit cube.

    Args:
        points: One in each row.
        indices: The degree of each term in each input, as from `total_order_indices`.

    Returns:
        A row for each point, and a column for each term.

    Raises:
        ValueError: If the points and the indices differ in their number of inputs.
    """
    return jnp.asarray(design_columns(jnp.asarray(points), np.asarray(indices))).T


def design_columns(
    points: Float[Array, "samples dim"], indices: Int[np.ndarray, "terms dim"]
) -> Columns:
    """Return the transpose of `design_matrix`, in whichever form of `Columns` is fastest."""
    samples, dim = points.shape
    if indices.shape[1] != dim:
        raise ValueError(f"The points have {dim} axes, but the indices have {indices.shape[1]}.")
    _, *by_degree = legendre_by_degree(points.T, int(indices.max()))
    additive = jnp.concatenate([jnp.ones((1, samples), points.dtype), *by_degree])

    # A term has few factors other than 1, however many inputs there are, so multiply only those.
    # `factors[k, term]` is the row of `additive` with the term's k-th factor. Row 0 is constant.
    rows = np.where(indices > 0, 1 + (indices - 1) * dim + np.arange(dim), 0)
    factors = -np.sort(-rows, axis=1).T[: max(1, (indices > 0).sum(1).max())]
    if np.array_equal(factors, [np.arange(len(additive))]):
        return additive
    if len(indices) <= _MAX_SEPARATE_TERMS:  # Much faster than a gather, but slower to compile.
        single = [jnp.ones(samples, points.dtype), *(row for degree in by_degree for row in degree)]
        return [math.prod((single[row] for row in term), start=single[0]) for term in factors.T]
    return math.prod((additive[factor] for factor in factors[1:]), start=additive[factors[0]])


def derivative_products(order: int) -> Float[np.ndarray, "order order"]:
    """Return E[p_i' p_j'] for the orthonormal Legendre polynomials of degrees 1 to `order`."""
    i, j = np.indices((order, order)) + 1
    least = np.minimum(i, j)
    return 2 * np.sqrt((2 * i + 1) * (2 * j + 1)) * least * (least + 1) * ((i + j) % 2 == 0)


def legendre_by_degree(points: Float[Array, "*shape"], order: int) -> list[Float[Array, "*shape"]]:
    """Return `legendre` as a list with one array for each degree, by Bonnet's recurrence."""
    centred = 2 * points - 1
    classical = [jnp.ones_like(centred), centred]
    for n in range(1, order):
        classical.append(
            (2 * n + 1) / (n + 1) * centred * classical[n] - n / (n + 1) * classical[n - 1]
        )
    return [math.sqrt(2 * n + 1) * classical[n] for n in range(order + 1)]


# Polynomial chaos coefficients from samples.


def least_squares(
    design: Float[Array, "samples terms"], values: Float[Array, " samples *outputs"]
) -> Float[Array, " terms *outputs"]:
    """Return the coefficients that minimise the squared residuals, by a QR factorisation.

    The columns of `design` must be linearly independent.

    Args:
        design: The basis at the samples, as from `design_matrix`.
        values: The model's outputs, with the samples along the first axis.

    Raises:
        ValueError: If there are more terms than samples.

    >>> points = sj.blocks.latin_hypercube(jax.random.key(0), 10, 1)
    >>> design = sj.blocks.design_matrix(points, sj.blocks.total_order_indices(1, 1))
    >>> print(f"{sj.blocks.least_squares(design, 6 * points[:, 0])[0]:.3f}")
    3.000
    """
    design = jnp.asarray(design)
    samples, terms = design.shape
    if terms > samples:
        raise ValueError(
            f"{samples} samples cannot determine {terms} terms. Lower the order, or use `project`."
        )
    values = jnp.asarray(values, design.dtype)
    (coefficients,) = _fit_by_qr(design, values.reshape(samples, -1), [terms])
    return coefficients.reshape(terms, *values.shape[1:])


def project(
    design: Float[Array, "samples terms"], values: Float[Array, " samples *outputs"]
) -> Float[Array, " terms *outputs"]:
    """Estimate each coefficient alone, as a sample mean. There may be more terms than samples.

    Args:
        design: An orthonormal basis at the samples, as from `design_matrix`.
        values: The model's outputs, with the samples along the first axis.
    """
    products = jnp.tensordot(design, values, (0, 0), precision=lax.Precision.HIGHEST)
    return products / len(values)


def nested_least_squares(
    design: Columns,
    values: Float[Array, "samples outputs"],
    sizes: Sequence[int],
    *,
    well_conditioned: bool,
) -> list[Float[Array, "_ outputs"]]:
    """Fit the first `size` columns for each of `sizes`, sharing the work.

    The normal equations are several times faster than QR, but square the condition number.
    """
    if not well_conditioned or len(design) > _MAX_ELIMINATION_TERMS:
        return _fit_by_qr(jnp.asarray(design).T, values, sizes)
    return _fit_by_elimination(design, values, sizes)


def _fit_by_qr(
    design: Float[Array, "samples terms"],
    values: Float[Array, "samples outputs"],
    sizes: Sequence[int],
) -> list[Float[Array, "_ outputs"]]:
    q, r = jnp.linalg.qr(design)
    rotated = matmul(q.T, values)
    # Rounding can zero a pivot of a nearly square design. The fit must stay finite.
    r = jnp.where(jnp.eye(len(r), dtype=bool) & (r == 0), 1, r)
    return [solve_triangular(r[:size, :size], rotated[:size]) for size in sizes]


def _fit_by_elimination(
    design: Columns,
    values: Float[Array, "samples outputs"],
    sizes: Sequence[int],
) -> list[Float[Array, "_ outputs"]]:
    """Solve the normal equations by Gauss-Jordan. The first k pivots fit the first k terms."""
    terms = len(design)
    system = _normal_equations(design, values)

    def eliminate(pivot: Int[Array, ""], system: Float[Array, "terms _"]) -> Array:
        row = system[pivot][None] / system[pivot, pivot]
        is_pivot = (jnp.arange(terms) == pivot)[:, None]
        return jnp.where(is_pivot, row, system - system[:, pivot][:, None] * row)

    fits = []
    for done, size in zip([0, *sizes], sizes, strict=False):
        system = short_loop(done, size, eliminate, system)
        fits.append(system[:size, terms:])
    return fits


def _normal_equations(
    design: Columns, values: Float[Array, "samples outputs"]
) -> Float[Array, "terms terms+outputs"]:
    """Return the augmented matrix [AᵀA | Aᵀy], for the design matrix A and the values y."""
    terms, columns = len(design), len(design) + values.shape[1]

    def by_product() -> Array:
        matrix = jnp.asarray(design)
        return matmul(matrix, jnp.concatenate([matrix, values.T]).T)

    def in_one_pass() -> Array:
        """Sum all entries in one reduction. A CPU is slow to start a small matrix product."""
        rows, pairs = [*design, *values.T], np.triu_indices(terms, m=columns)
        products = [rows[i] * rows[j] for i, j in zip(*pairs, strict=True)]
        zeros = [np.zeros((), values.dtype)] * len(products)
        sums = lax.reduce(products, zeros, lambda a, b: list(map(jnp.add, a, b)), [0])
        sum_index = np.zeros((columns, columns), np.int32)
        sum_index[pairs] = sum_index[pairs[::-1]] = np.arange(len(products))
        return jnp.stack(sums)[sum_index[:terms]]

    is_small = terms * columns - terms * (terms - 1) // 2 <= _MAX_FUSED_SUMS
    return lax.platform_dependent(cpu=in_one_pass, default=by_product) if is_small else by_product()


# Sobol variances and effective dimensions, read off polynomial chaos coefficients.


def sobol_variance(
    coefficients: Float[Array, "*batch terms"],
    indices: Int[np.ndarray, "terms dim"],
    subset: Iterable[int],
) -> Float[Array, "*batch"]:
    """Return the variance of the terms that involve exactly the inputs in `subset`.

    Args:
        coefficients: Those of an orthonormal basis, with the terms along the last axis.
        indices: The degree of each term in each input, as from `total_order_indices`.
        subset: The inputs, numbered from 0.

    Raises:
        ValueError: If `subset` names an input that does not exist.

    >>> indices = sj.blocks.total_order_indices(2, 2)
    >>> float(sj.blocks.sobol_variance(jnp.array([9.0, 1, 0, 2, 0, 3]), indices, [0]))
    5.0
    """
    involved = np.asarray(indices) > 0
    subset, axes = set(subset), range(involved.shape[1])
    if not subset <= set(axes):
        raise ValueError(f"`subset` must hold inputs from 0 to {axes[-1]}, not {sorted(subset)}.")
    members = (involved == [axis in subset for axis in axes]).all(1) & involved.any(1)
    return _variance_of_groups(coefficients, members[:, None])[..., 0]


def total_sobol_variances(
    coefficients: Float[Array, "*batch terms"], indices: Int[np.ndarray, "terms dim"]
) -> Float[Array, "*batch dim"]:
    """Return, for each input, the variance of all the terms that involve it.

    Args:
        coefficients: Those of an orthonormal basis, with the terms along the last axis.
        indices: The degree of each term in each input, as from `total_order_indices`.
    """
    return _variance_of_groups(coefficients, np.asarray(indices) > 0)


def superposition_dimension(
    coefficients: Float[Array, "*batch terms"],
    indices: Int[np.ndarray, "terms dim"],
    threshold: float = 0.99,
) -> Int[Array, "*batch"]:
    """Return the least k for which terms of at most k inputs hold `threshold` of the variance.

    Args:
        coefficients: Those of an orthonormal basis, with the terms along the last axis.
        indices: The degree of each term in each input, as from `total_order_indices`.
        threshold: A fraction of the variance.

    Raises:
        ValueError: Unless `threshold` is over 0 and at most 1.
    """
    return _least_sufficient_rank(coefficients, (np.asarray(indices) > 0).sum(1), threshold)


def truncation_dimension(
    coefficients: Float[Array, "*batch terms"],
    indices: Int[np.ndarray, "terms dim"],
    threshold: float = 0.99,
) -> Int[Array, "*batch"]:
    """Return the least k for which the first k inputs hold `threshold` of the variance.

    Args:
        coefficients: Those of an orthonormal basis, with the terms along the last axis.
        indices: The degree of each term in each input, as from `total_order_indices`.
        threshold: A fraction of the variance.

    Raises:
        ValueError: Unless `threshold` is over 0 and at most 1.
    """
    involved = np.asarray(indices) > 0
    last_input = (involved * np.arange(1, involved.shape[1] + 1)).max(1)
    return _least_sufficient_rank(coefficients, last_input, threshold)


def _variance_of_groups(
    coefficients: Float[Array, "*batch terms"], members: Bool[np.ndarray, "terms groups"]
) -> Float[Array, "*batch groups"]:
    # Drop the constant term before squaring: its square may overflow, and inf * 0 is NaN.
    varying = np.flatnonzero(members.any(1))
    squares = jnp.asarray(coefficients)[..., varying] ** 2
    return matmul(squares, jnp.asarray(members[varying], squares.dtype))


def _least_sufficient_rank(
    coefficients: Float[Array, "*batch terms"], ranks: Int[np.ndarray, " terms"], threshold: float
) -> Int[Array, "*batch"]:
    """Return the least k for which the terms of rank 1 to k hold `threshold` of the variance."""
    if not 0 < threshold <= 1:
        raise ValueError(f"`threshold` is a fraction of the variance in (0, 1], not {threshold}.")
    members = (ranks[:, None] > 0) & (ranks[:, None] == np.arange(ranks.max() + 1))
    held = jnp.cumsum(_variance_of_groups(coefficients, members), axis=-1)
    return jnp.argmax(held >= threshold * held[..., -1:], axis=-1)
