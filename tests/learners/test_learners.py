"""Each learner of a mean alone, on samples whose right answer is known."""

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
from sslhs_jax._inputs.mapping import with_steps
from sslhs_jax._learners import cache, matern
from sslhs_jax._learners import product_kernel as process
from sslhs_jax._learners.basis import RANKS, basis_for
from sslhs_jax._learners.blend import fit_blend
from sslhs_jax._learners.gaussian_process import fit_process
from sslhs_jax._learners.partition import grow_partition
from sslhs_jax._learners.ridge import fit_ridge
from sslhs_jax._learners.sparse_polynomial import _forward_selection, fit_polynomial
from sslhs_jax._sampling.rotation import no_rotation, reflections_onto, rotate
from sslhs_jax._sampling.sample import Sample

SCORES = np.linspace(-8, 8, 40_001)
GRID, WEIGHTS = stats.norm.cdf(SCORES), stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()

pytestmark = pytest.mark.usefixtures("on_the_host")


def sample_of(model, dim, size):
    points = qmc.Sobol(dim, rng=0).random(size)
    return Sample.even(points, 1.0 * model(points)[None]).sketch()


def basis_of(given):
    inputs = read_inputs(given)
    return basis_for(with_steps(inputs, RANKS), (False,) * inputs.dim)


def test_every_basis_is_orthonormal_and_suits_its_input():
    given = [(2, 5), stats.triang(0.3), stats.randint(0, 30), sj.LogNormal(0.0, 1.0)]
    basis = basis_of(given)
    assert basis.is_unbounded.tolist() == [False, False, False, True]
    table = basis.table(basis.variables(np.tile(GRID[:, None], 4)), 4)
    for rows in table.swapaxes(0, 1):
        rows = np.vstack([np.ones_like(GRID), rows])
        assert_allclose(rows * WEIGHTS @ rows.T, np.eye(5), atol=1e-6)
    own = (given[1].ppf(GRID) - given[1].mean()) / given[1].std()
    assert WEIGHTS @ (table[0, 1] - own) ** 2 < 1e-7


def test_a_mixed_table_has_mean_0():
    basis = basis_of([(2, 5), sj.Normal()])
    table = basis.mixed_table(basis.variables(np.tile(GRID[:, None], 2)))
    assert_allclose(table @ WEIGHTS, 0, atol=1e-6)


def test_an_input_with_a_few_levels_gets_every_function_of_the_level():
    law = stats.rv_discrete(values=([1, 2, 10, 500], [0.123, 0.4, 0.3, 0.177]))
    basis = basis_of([law])
    assert_allclose(basis.steps[:4, 0], [0.123, 0.523, 0.823, 1], atol=1e-6)
    table = basis.table(basis.variables(np.array([[0.1], [0.2], [0.6], [0.9]])))[:, 0]
    rows = np.vstack([np.ones(4), table[:3]])
    assert_allclose(rows * law.pk @ rows.T, np.eye(4), atol=1e-5)
    assert not table[3:].any()


def test_the_process_levels_off_with_a_capped_model():
    def capped(y):
        return np.minimum(np.exp(stats.norm.ppf(y[:, 0])), 3)

    basis = basis_of([sj.Normal()] * 2)
    fit = fit_blend(basis, basis.in_variables(sample_of(capped, 2, 64)), True)
    far, near = fit.shape(basis, np.array([[4.0, 0], [2.0, 0]]))[0]
    assert fit.unexplained < 0.01
    assert abs(far - near) < 1  # In standard deviations of the model.


def test_the_likelihood_gradient_is_that_of_autodiff():
    sample = sample_of(lambda y: np.sin(3 * y[:, 0]) * y[:, 1], 2, 16)
    table, values = basis_of(2).table(2 * sample.points - 1, 4).swapaxes(0, 1), sample.values
    kernel = process.ProductKernel(0.3 ** np.arange(1.0, 9).reshape(2, 4), 0.01)

    def likelihood(kernel):
        gram = (1 + jnp.einsum("jm,jms,jmt->jst", kernel.spectrum, table, table)).prod(0) - 1
        covariance = gram + kernel.nugget * jnp.trace(gram) / 16 * jnp.eye(16)
        contrasts = jnp.diff(jnp.eye(16), axis=0)
        covariance, changes = contrasts @ covariance @ contrasts.T, contrasts @ values[0]
        misfit = changes @ jnp.linalg.solve(covariance, changes)
        return -7.5 * jnp.log(misfit) - jnp.linalg.slogdet(covariance)[1] / 2

    found, expected = (
        process.likelihood_gradient(kernel, table, values),
        jax.grad(likelihood)(kernel),
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-7), found, tuple(expected))


def test_the_matern_slope_is_that_of_autodiff():
    sample = sample_of(lambda y: np.sin(3 * y[:, 0]) * y[:, 1], 2, 16)
    kernel = matern.Matern(np.array([1.5, 0.7]), 0.01)

    def likelihood(logs):
        table = jnp.exp(logs[0])[:, None] * sample.points.T
        covariance = kernel.between(table, table) + jnp.exp(logs[1]) * jnp.eye(16)
        contrasts = jnp.diff(jnp.eye(16), axis=0)
        covariance, changes = contrasts @ covariance @ contrasts.T, contrasts @ sample.values[0]
        misfit = changes @ jnp.linalg.solve(covariance, changes)
        return -7.5 * jnp.log(misfit) - jnp.linalg.slogdet(covariance)[1] / 2

    found = matern.likelihood_gradient(kernel, sample.points.T, sample.values)
    expected = jax.grad(likelihood)(tuple(map(np.log, kernel)))
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-6), found, expected)


@pytest.mark.parametrize("kind", ["polynomial", "process"])
def test_leaving_a_group_out_is_fitting_the_rest(kind):
    basis = basis_of(2)
    sample = basis.in_variables(sample_of(lambda y: abs(y[:, 0] - y[:, 1]), 2, 64))
    is_out = np.arange(64) < 8
    rest = sample.take(~is_out)
    if kind == "polynomial":
        fit = fit_polynomial(basis, sample)[0]
        design = np.vstack([fit.features(basis, rest.points), np.ones(56)])
        expected = np.linalg.lstsq(design.T, rest.values[0])[0][:-1]
    else:
        fit = fit_process(matern.learn_matern, basis, sample)[0]
        covariance = fit.features(basis, rest.points)[8:] + fit.kernel.nugget * np.eye(56)
        kriging = np.block([[covariance, np.ones((56, 1))], [np.ones((1, 56)), 0]])
        expected = np.r_[np.zeros(8), np.linalg.solve(kriging, np.r_[rest.values[0], 0])[:-1]]
    found = fit.without(basis, sample, is_out[None])[0, 0]
    assert_allclose(found, expected, atol=1e-6 * abs(expected).max())


@pytest.mark.parametrize("sign", [1, -1])
def test_a_product_of_powers_is_fitted_in_logarithms(sign):
    basis = basis_of([sj.Normal()] * 6)
    scores = stats.norm.ppf(qmc.Sobol(6, rng=0).random(64))
    sample = Sample.even(scores, sign * np.exp(scores.sum(1) / 2)[None])
    assert fit_blend(basis, sample, True).unexplained > 1e-2
    assert fit_blend(basis, sample, False).unexplained < 1e-6


def test_the_prior_pulls_slopes_back_as_differences_do():
    prior, rng = (
        process.KernelPrior(np.array([False, True]), np.array([True, False])),
        np.random.default_rng(0),
    )
    position = rng.normal(0, 0.5, prior.size)
    kernel, pull_back = prior.kernel_at(position)
    by_spectrum = rng.normal(size=kernel.spectrum.shape) / kernel.spectrum

    def total(position):
        spectrum, nugget = prior.kernel_at(position)[0]
        return (by_spectrum * spectrum).sum() + nugget / kernel.nugget

    steps = 1e-6 * np.eye(prior.size)
    differences = [(total(position + step) - total(position - step)) / 2e-6 for step in steps]
    assert_allclose(pull_back(by_spectrum, 1 / kernel.nugget), differences, rtol=1e-6, atol=1e-7)


def test_the_process_finds_the_input_that_matters():
    sample, basis = sample_of(lambda y: np.sin(3 * y[:, 1]), 3, 32), basis_of(3)
    fit, _, _ = fit_process(process.learn_product_kernel, basis, basis.in_variables(sample))
    assert fit.kernel.spectrum[1, 0] > 1e3 * fit.kernel.spectrum[::2, 0].max()


def test_the_residuals_of_the_process_are_held_out():
    sample, basis = sample_of(lambda y: np.sin(3 * y[:, 1]) + (y[:, 1] > 0.5), 3, 32), basis_of(3)
    sample = basis.in_variables(sample)
    fit, _, held_out = fit_process(process.learn_product_kernel, basis, sample)
    gram, values = fit.features(basis, sample.points), sample.values[0]
    covariance = (gram + fit.kernel.nugget * gram.trace() / 32 * np.eye(32))[1:, 1:]
    kriging = np.block([[covariance, np.ones((31, 1))], [np.ones((1, 31)), 0]])
    predicted = np.r_[gram[0, 1:], 1] @ np.linalg.solve(kriging, np.r_[values[1:], 0])
    assert held_out[0, 0] == pytest.approx(values[0] - predicted)


def test_a_sparse_polynomial_is_recovered_exactly():
    sample = sample_of(lambda y: y[:, 0] ** 3 * y[:, 7] + y[:, 4] * y[:, 11], 12, 128)
    fit, _, held_out = fit_polynomial(basis_of(12), basis_of(12).in_variables(sample))
    assert abs(held_out).max() < 1e-10
    used = fit.degrees[abs(fit.coefficients[0]) > 1e-8].any(0)
    assert np.flatnonzero(used).tolist() == [0, 4, 7, 11]


def test_selection_goes_on_after_a_candidate_is_used_up_exactly():
    matches = np.array([[1.0], [3.0], [0.0], [2.0]])
    chosen, _ = _forward_selection(np.eye(4), np.eye(4), matches, np.full(4, 1e-3), most=4)
    assert chosen == [1, 3, 0]


@pytest.mark.parametrize("profile", [lambda t: t > 0.5, np.abs], ids=["jump", "even"])
def test_a_ridge_is_found(profile):
    direction = np.array([3, -2, 0, 1, 1, 1]) / 4
    sample = sample_of(lambda y: profile(stats.norm.ppf(y) @ direction), 6, 1_024)
    assert abs(rotate(np.eye(6), fit_ridge(sample))[0] @ direction) > 0.995


def test_strata_tile_the_cube_and_close_in_on_a_jump():
    sample = sample_of(lambda y: y[:, 2] > 0.3, 4, 512)
    partition = grow_partition(sample, no_rotation(4), lambda _: 6, 1e-16)
    volume, worst = partition.strata.volume, partition.residual[:, 0].argmax()
    assert (volume.sum(), len(volume)) == (1, 6)
    assert partition.strata.lower[worst, 2] < 0.3 < partition.strata.upper[worst, 2]
    assert volume[worst] <= 1 / 8


@given(st.integers(0, 100))
def test_any_directions_give_a_rotation(seed):
    is_given = (np.arange(4) != seed % 8)[:, None]
    directions = np.random.default_rng(seed).normal(size=(4, 6)) * is_given
    turned = rotate(np.eye(6), reflections_onto(directions))
    assert_allclose(turned @ turned.T, np.eye(6), atol=1e-14)
    assert_allclose(abs(turned[0] @ directions[0]), np.linalg.norm(directions[0]))


def test_fits_are_remembered_by_their_content_and_within_a_limit(monkeypatch):
    @cache.remembered
    def doubled(array):
        calls.append(array)
        return 2 * array

    calls, arrays = [], [np.full(100, 1.0), np.full(100, 2.0), np.full((10, 10), 1.0)]
    monkeypatch.setattr(cache, "MAX_BYTES", 2 * arrays[0].nbytes)
    for number in (0, 1, 0, 2, 0, 1):
        assert_allclose(doubled(arrays[number].copy()), 2 * arrays[number], strict=True)
    assert len(calls) == 4
