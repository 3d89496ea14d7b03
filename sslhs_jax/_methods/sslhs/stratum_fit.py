"""The polynomial chaos fit in one stratum: its order, its Sobol variances and its error."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.arrays import standardise
from ..._numerics.error_bars import Estimate, independent_estimate
from ..._polynomials import (
    design_columns,
    legendre,
    nested_least_squares,
    project,
    total_order_indices,
    total_order_size,
    total_sobol_variances,
)
from ..baselines import latin_hypercube_estimate

MAX_TERMS = 1_024  # A fit's cost for each sample grows as the square of its terms.


class LocalFit(NamedTuple):
    estimate: Estimate
    effects: Float[Array, "dim outputs"]
    """The root of each input's total Sobol variance."""


def choose_order(dim: int, samples: int, requested: int | None) -> int:
    """Check the user's order, or pick a low one: high orders fit noise, and split worse."""
    if requested is None:
        quadratic_terms = total_order_size(dim, 2)
        return 2 if 2 * quadratic_terms < samples and quadratic_terms <= MAX_TERMS else 1
    terms = total_order_size(dim, requested)
    if terms > MAX_TERMS:
        raise ValueError(
            f"Order {requested} in {dim} dimensions has more terms than the limit of "
            f"{MAX_TERMS:,}. Lower `order`, or leave it as None."
        )
    if terms > samples:
        raise ValueError(
            f"Order {requested} in {dim} dimensions has {terms} terms, more than the {samples} "
            "samples of a stratum. Lower `order`, leave it as None, or raise `samples_per_stratum`."
        )
    return requested


def fit_stratum(
    local: Float[Array, "samples dim"],
    values: Float[Array, "outputs samples"],
    order: int,
    *,
    paper_variance: bool,
) -> LocalFit:
    """Estimate a stratum's mean from its Latin hypercube, and how much each input matters."""
    samples, dim = local.shape
    mask = jnp.ones(samples, bool)
    deviations, origin, scale = standardise(values)
    estimate = independent_estimate(deviations, samples, mask)

    if _needs_projection(dim, samples, order):
        centred = deviations - estimate.mean[:, None]
        variances = project(legendre(local, 1)[..., 1], centred.T) ** 2
    else:
        indices = total_order_indices(dim, order)
        design = design_columns(local, indices)
        additive_terms = 1 + dim * min(order, 2)  # These terms come first in the basis.
        additive_fit, fit = nested_least_squares(
            design,
            deviations.T,
            [additive_terms, len(indices)],
            well_conditioned=_is_well_conditioned(dim, samples, order),
        )
        variances = total_sobol_variances(fit.T, indices).T
        if not paper_variance and additive_terms < samples:
            additive_design = design[:additive_terms]
            estimate = latin_hypercube_estimate(
                deviations, samples, mask, additive_design, additive_fit, dim=dim, bins=samples
            )
    return LocalFit(estimate.in_units(origin, scale), scale[None] * jnp.sqrt(variances))


def _needs_projection(dim: int, samples: int, order: int) -> bool:
    """Tell whether a linear fit has too many terms for least squares to leave a residual."""
    return order == 1 and dim + 1 >= min(samples, MAX_TERMS + 1)


def _is_well_conditioned(dim: int, samples: int, order: int) -> bool:
    """Tell whether the order is low enough, and the samples many enough, for normal equations."""
    terms = total_order_size(dim, order)
    return order <= 2 and samples >= max(2 * terms, terms + 10)
