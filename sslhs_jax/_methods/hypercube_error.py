"""The error bar of a Latin hypercube, from an additive polynomial fit."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import matmul
from .._numerics.error_bars import Estimate, residual_variance
from .._polynomials.basis import Columns, slope_products


def latin_hypercube_estimate(
    values: Float[Array, "outputs samples"],
    count: int | Array,
    live: Bool[Array, " samples"],
    additive_design: Columns,
    additive_fit: Float[Array, "terms outputs"],
    *,
    dim: int,
    bins: int,
) -> Estimate:
    """Average `count` live values from a Latin hypercube with `bins` bins an axis.

    A Latin hypercube removes the additive part of a function from the error (Stein, 1987), but
    for its variation within a bin. So the variance has two parts: the residual of an additive
    fit, and that fit's mean squared slope times the variance of a position in a bin.
    """
    terms, outputs = additive_fit.shape
    fitted: Array | int
    if isinstance(additive_design, list):  # One fused pass, where a product would copy the design.
        fitted = sum(additive_fit[i][:, None] * additive_design[i][None] for i in range(terms))
    else:
        fitted = matmul(additive_fit.T, jnp.asarray(additive_design))
    residuals = values - fitted
    between_bins, inverse_dof = residual_variance(residuals, count, live, fitted=terms)

    by_degree = additive_fit[1:].reshape(-1, dim * outputs)
    products = jnp.asarray(slope_products(len(by_degree)), values.dtype)
    squared_slope = (by_degree * matmul(products, by_degree)).reshape(-1, outputs).sum(0)
    variance = between_bins + squared_slope / (12.0 * bins**2)

    mean = jnp.where(live[None], values, 0).sum(1) / count
    return Estimate(mean, jnp.sqrt(variance / count), inverse_dof)
