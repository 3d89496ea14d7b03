"""Each learner alone, on samples whose right answer is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import qmc

import sslhs_jax as sj
from sslhs_jax._inputs import read_inputs
from sslhs_jax._learners import gaussian_process as process
from sslhs_jax._learners.basis import basis_for
from sslhs_jax._learners.partition import grow_partition
from sslhs_jax._learners.ridge import fit_ridge
from sslhs_jax._learners.sparse_polynomial import select_terms
from sslhs_jax._learners.surrogate import fit_with_residuals
from sslhs_jax._sampling.rotation import no_rotation, reflections_onto, rotate
from sslhs_jax._sampling.sample import Sample


def sample_of(model, dim, size):
    points = jnp.asarray(qmc.Sobol(dim, rng=0).random(size))
    return Sample(points, 1.0 * model(points)[None], jnp.ones(size)).sketch()


def test_every_basis_is_orthonormal_and_suits_its_input():
    given = [(2, 5), stats.triang(0.3), stats.bernoulli(0.4), sj.LogNormal(0.0, 1.0)]
    basis = basis_for(read_inputs(given))
    assert basis.is_unbounded.tolist() == [False, False, False, True]
    scores = np.linspace(-8, 8, 40_001)
    ranks, weights = stats.norm.cdf(scores), stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    table = np.asarray(jax.jit(basis.table)(np.tile(ranks[:, None], (1, 4))))[:4]
    for rows in table.swapaxes(0, 1):
        rows = np.vstack([np.ones_like(ranks), rows])
        assert_allclose(rows * weights @ rows.T, np.eye(5), atol=1e-6)
    own = (given[1].ppf(ranks) - given[1].mean()) / given[1].std()
    assert weights @ (table[0, 1] - own) ** 2 < 1e-7


def test_a_mixed_table_has_mean_0_and_its_stated_covariances():
    basis, scores = basis_for(read_inputs([(2, 5), sj.Normal()])), np.linspace(-8, 8, 40_001)
    ranks, weights = stats.norm.cdf(scores), stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    table = np.asarray(jax.jit(basis.mixed_table)(np.tile(ranks[:, None], (1, 2))))
    assert_allclose(table @ weights, 0, atol=1e-6)
    assert_allclose(np.einsum("mjs,njs,s->jmn", table, table, weights), basis.mixed_gram, atol=1e-4)


def test_the_process_levels_off_with_a_capped_model():
    def capped(y):
        return np.minimum(np.exp(stats.norm.ppf(y[:, 0])), 3)

    sample, basis = sample_of(capped, 2, 64), basis_for(read_inputs([sj.Normal()] * 2))
    fit, _ = jax.jit(fit_with_residuals)(basis, sample)
    far, near = fit.shape(basis, stats.norm.cdf(np.array([[4.0, 0], [2.0, 0]])))[0]
    assert fit.unexplained < 0.01
    assert abs(far - near) < 1  # In standard deviations of the model.


def test_the_likelihood_slope_is_that_of_the_restricted_likelihood():
    sample = sample_of(lambda y: jnp.sin(3 * y[:, 0]) * y[:, 1], 2, 16)
    table, mask = basis_for(read_inputs(2)).table(sample.points, 4), jnp.arange(16) < 13
    kernel = process.Kernel(0.3 ** jnp.arange(1.0, 9).reshape(4, 2), jnp.array(0.01))

    def likelihood(kernel):
        gram = kernel.between(table, table)[:13, :13]
        covariance = gram + kernel.nugget * jnp.trace(gram) / 13 * jnp.eye(13)
        contrasts = jnp.diff(jnp.eye(13), axis=0)
        covariance, values = contrasts @ covariance @ contrasts.T, contrasts @ sample.values[0, :13]
        return (
            -6 * jnp.log(values @ jnp.linalg.solve(covariance, values))
            - jnp.linalg.slogdet(covariance)[1] / 2
        )

    found = jax.jit(process._likelihood_slope)(kernel, table, mask, sample.values)
    jax.tree.map(
        lambda a, b: assert_allclose(a, b, 1e-7), found, jax.jit(jax.grad(likelihood))(kernel)
    )


def test_the_process_finds_the_input_that_matters_and_its_residuals_are_held_out():
    sample, basis = sample_of(lambda y: jnp.sin(3 * y[:, 1]), 3, 32), basis_for(read_inputs(3))
    table = basis.mixed_table(sample.points)
    kernel = jax.jit(process.learn_kernel)(table, sample.mask, sample.values, basis.is_unbounded)
    assert kernel.spectrum[0, 1] > 1e3 * kernel.spectrum[0, ::2].max()

    kernel, mask = kernel._replace(nugget=0.01), sample.mask
    _, held_out = jax.jit(kernel.solve)(table, mask, sample.values)
    gram, values = np.array(kernel.between(table, table)), np.array(sample.values[0])
    covariance = (gram + 0.01 * gram.trace() / 32 * np.eye(32))[1:, 1:]
    kriging = np.block([[covariance, np.ones((31, 1))], [np.ones((1, 31)), 0]])
    predicted = np.r_[gram[0, 1:], 1] @ np.linalg.solve(kriging, np.r_[values[1:], 0])
    assert held_out[0, 0] == pytest.approx(values[0] - predicted)


@pytest.mark.slow
def test_a_sparse_polynomial_is_recovered_exactly():
    sample = sample_of(lambda y: y[:, 0] ** 3 * y[:, 7] + y[:, 4] * y[:, 11], 12, 128)
    table = basis_for(read_inputs(12)).table(sample.points)
    terms, errors = jax.jit(select_terms)(table, sample.weights, sample.values)
    coefficients, held_out = terms.solve(table, sample.weights, sample.values)
    assert max(errors[0], abs(held_out).max()) < 1e-10
    used = terms.involves(12)[abs(coefficients[0]) > 1e-8].any(0)
    assert np.flatnonzero(used).tolist() == [0, 4, 7, 11]


@pytest.mark.slow
@pytest.mark.parametrize("profile", [lambda t: t > 0.5, np.abs], ids=["jump", "even"])
def test_a_ridge_is_found(profile):
    direction = np.array([3, -2, 0, 1, 1, 1]) / 4
    sample = sample_of(lambda y: profile(stats.norm.ppf(y) @ direction), 6, 1_024)
    assert abs(rotate(jnp.eye(6), jax.jit(fit_ridge)(sample))[0] @ direction) > 0.995


def test_strata_tile_the_cube_and_close_in_on_a_jump():
    sample = sample_of(lambda y: y[:, 2] > 0.3, 4, 512)
    grow = jax.jit(lambda sample: grow_partition(sample, no_rotation(4), lambda _: 6, 8))
    partition = grow(sample)
    volume, worst = partition.strata.volume, partition.residual[:, 0].argmax()
    assert (volume.sum(), (volume > 0).sum()) == (1, 6)
    assert partition.strata.lower[worst, 2] < 0.3 < partition.strata.upper[worst, 2]
    assert volume[worst] <= 1 / 8


@given(st.integers(0, 100))
def test_any_directions_give_a_rotation(seed):
    directions = (
        np.random.default_rng(seed).normal(size=(4, 6)) * (np.arange(4) != seed % 8)[:, None]
    )
    turned = jax.jit(lambda rows: rotate(jnp.eye(6), reflections_onto(rows)))(directions)
    assert_allclose(turned @ turned.T, np.eye(6), atol=1e-14)
    assert_allclose(abs(turned[0] @ directions[0]), np.linalg.norm(directions[0]))
