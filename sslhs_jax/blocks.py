"""The paper's steps, as pure functions on the unit cube. They work under `jit` and `vmap`."""

from ._basis import design_matrix, legendre, total_order_indices
from ._fitting import least_squares, project
from ._sampling import latin_hypercube
from ._sobol import (
    sobol_variance,
    superposition_dimension,
    total_sobol_variances,
    truncation_dimension,
)
from ._weights import inverse_variance_weights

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
