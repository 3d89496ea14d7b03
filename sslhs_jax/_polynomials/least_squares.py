"""Polynomial chaos coefficients from samples."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from .._numerics.arrays import matmul
from .._workarounds.platforms import by_platform, short_loop
from .basis import Columns

_MAX_ELIMINATION_TERMS = 64
_MAX_FUSED_SUMS = 40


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
    """Run Gauss-Jordan on the normal equations. After k pivots it has fitted the first k terms."""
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
    terms, columns = len(design), len(design) + values.shape[1]

    def by_product() -> Array:
        matrix = jnp.asarray(design)
        return matmul(matrix, jnp.concatenate([matrix, values.T]).T)

    def in_one_pass() -> Array:
        """For a small system, a CPU spends longer in starting a product than in computing it."""
        rows, pairs = [*design, *values.T], np.triu_indices(terms, m=columns)
        products = [rows[i] * rows[j] for i, j in zip(*pairs, strict=True)]
        zeros = [np.zeros((), values.dtype)] * len(products)
        sums = lax.reduce(products, zeros, lambda a, b: list(map(jnp.add, a, b)), [0])
        place = np.zeros((columns, columns), np.int32)
        place[pairs] = place[pairs[::-1]] = np.arange(len(products))
        return jnp.stack(sums)[place[:terms]]

    is_small = terms * columns - terms * (terms - 1) // 2 <= _MAX_FUSED_SUMS
    return by_platform(cpu=in_one_pass, other=by_product) if is_small else by_product()
