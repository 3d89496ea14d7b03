"""The paper's steps, as pure functions on the unit cube. They work under `jit` and `vmap`."""

from ._methods.sslhs.levels import inverse_variance_weights
from ._polynomials import design_matrix
from ._polynomials import least_squares
from ._polynomials import legendre
from ._polynomials import project
from ._polynomials import sobol_variance
from ._polynomials import superposition_dimension
from ._polynomials import total_order_indices
from ._polynomials import total_sobol_variances
from ._polynomials import truncation_dimension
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
