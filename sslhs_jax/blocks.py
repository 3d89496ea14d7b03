"""The paper's steps, as pure functions on the unit cube. They work under `jit` and `vmap`."""

from ._methods.sslhs.levels import inverse_variance_weights
from ._polynomials import (
    design_matrix,
    least_squares,
    legendre,
    project,
    sobol_variance,
    superposition_dimension,
    total_order_indices,
    total_sobol_variances,
    truncation_dimension,
)
from ._sampling.hypercubes import latin_hypercube

__all__ = [
    "design_matrix",
    "inverse_variance_weights",
    "latin_hypercube",
    "least_squares",
    "legendre",
    "project",
    "sobol_variance",
    "superposition_dimension",
    "total_order_indices",
    "total_sobol_variances",
    "truncation_dimension",
]
