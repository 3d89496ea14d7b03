import functools
import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Legendre
from numpy.testing import assert_allclose

from sslhs_jax import blocks
from sslhs_jax._polynomials import derivative_products, nested_least_squares


def design_matrix(points, indices):
    """Compile the whole function, which is several times faster than compiling each step."""
    return np.asarray(jax.jit(lambda points: blocks.design_matrix(points, indices))(points))


def gauss_grid(dim, nodes):
    x, w = np.polynomial.legendre.leggauss(nodes)
    choices = np.array(list(itertools.product(range(nodes), repeat=dim)))
    return (x[choices] + 1) / 2, (w[choices] / 2).prod(1)


def expand(function, dim, order):
    points, weights = gauss_grid(dim, order + 1)
    indices = blocks.total_order_indices(dim, order)
    return (weights * function(*points.T)) @ design_matrix(points, indices), indices


@pytest.mark.parametrize(("dim", "order"), [(1, 12), (2, 5), (4, 3), (6, 1), (2, 0)])
def test_basis_is_orthonormal(dim, order):
    points, weights = gauss_grid(dim, order + 1)
    design = design_matrix(points, blocks.total_order_indices(dim, order))
    assert_allclose(design.T * weights @ design, np.eye(design.shape[1]), atol=1e-12)


@given(st.integers(1, 6), st.integers(0, 5))
def test_total_order_lists_each_index_once(dim, order):
    indices = blocks.total_order_indices(dim, order)
    assert len(np.unique(indices, axis=0)) == len(indices) == math.comb(dim + order, dim)
    assert indices.sum(1).max() == order


def test_legendre_and_its_derivatives_match_numpy():
    points, weights = gauss_grid(1, 8)
    basis = [math.sqrt(2 * n + 1) * Legendre.basis(n, [0, 1]) for n in range(7)]
    assert_allclose(blocks.legendre(points[:, 0], 6).T, [p(points[:, 0]) for p in basis])
    derivatives = np.array([p.deriv()(points[:, 0]) for p in basis[1:]])
    assert_allclose(derivative_products(6), derivatives * weights @ derivatives.T, atol=1e-9)


@pytest.mark.parametrize(("dim", "order"), [(2, 2), (10, 1), (2, 7)])
def test_least_squares_matches_numpy(dim, order):
    rng = np.random.default_rng(0)
    design = design_matrix(rng.random((50, dim)), blocks.total_order_indices(dim, order))
    values = rng.normal(size=(50, 3))
    expected = np.linalg.lstsq(design, values)[0]
    assert_allclose(jax.jit(blocks.least_squares)(design, values), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(("dim", "well_conditioned"), [(2, True), (3, True), (3, False)])
def test_nested_fits_match_numpy(dim, well_conditioned):
    rng = np.random.default_rng(0)
    design = design_matrix(rng.random((50, dim)), blocks.total_order_indices(dim, 2))
    sizes = [1 + 2 * dim, design.shape[1]]
    values = rng.normal(size=(50, 2))
    fit_all = functools.partial(
        nested_least_squares, sizes=sizes, well_conditioned=well_conditioned
    )
    fits = jax.jit(fit_all)(design.T, values)
    for size, fit in zip(sizes, fits, strict=True):
        assert_allclose(fit, np.linalg.lstsq(design[:, :size], values)[0], atol=1e-12)


def test_projection_estimates_each_coefficient():
    count = 20_000
    design = blocks.design_matrix(
        np.random.default_rng(0).random((count, 2)), blocks.total_order_indices(2, 1)
    )
    values = design @ np.array([1.0, 2, -3])
    error = (design * values[:, None]).std(0) / math.sqrt(count)
    assert (abs(blocks.project(design, values) - np.array([1, 2, -3])) < 4 * error).all()


def test_sobol_variances_of_a_known_polynomial():
    # x y = (x - 1/2) / 2 + (y - 1/2) / 2 + (x - 1/2) (y - 1/2) + 1/4, and Var z^2 = 4/45.
    coefficients, indices = expand(lambda x, y, z: x * y + z**2, 3, 2)
    exact = {(0,): 1 / 48, (1,): 1 / 48, (2,): 4 / 45, (0, 1): 1 / 144, (0, 2): 0, (): 0}
    for subset, variance in exact.items():
        assert_allclose(blocks.sobol_variance(coefficients, indices, subset), variance, atol=1e-15)
    totals = blocks.total_sobol_variances(coefficients, indices)
    assert_allclose(totals, [1 / 36, 1 / 36, 4 / 45])


@pytest.mark.parametrize(
    ("function", "superposition", "truncation"),
    [
        (lambda x, y, z: x + z, 1, 3),
        (lambda x, y, z: x * y, 2, 2),
        (lambda x, y, z: x + 1e-3 * y * z, 1, 1),
        (lambda x, y, z: (x - 0.5) * (y - 0.5) * (z - 0.5), 3, 3),
    ],
)
def test_effective_dimensions(function, superposition, truncation):
    expansion = expand(function, 3, 3)
    assert blocks.superposition_dimension(*expansion) == superposition
    assert blocks.truncation_dimension(*expansion) == truncation


def test_blocks_refuse_bad_input():
    indices = blocks.total_order_indices(2, 2)
    with pytest.raises(ValueError, match="cannot determine 6 terms"):
        blocks.least_squares(np.ones((5, 6)), np.ones(5))
    with pytest.raises(ValueError, match="inputs from 0 to 1"):
        blocks.sobol_variance(np.ones(6), indices, [2])
    with pytest.raises(ValueError, match="fraction of the variance"):
        blocks.truncation_dimension(np.ones(6), indices, 99)
    with pytest.raises(ValueError, match="3 axes"):
        blocks.design_matrix(np.ones((9, 3)), indices)
