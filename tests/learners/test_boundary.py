"""The surrogates of a limit state, and the search for its regions, alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sslhs_jax._learners.boundary import KNOTS, classes_by_units, first_positions, fit_boundary
from sslhs_jax._learners.kriging import Points, Posterior
from sslhs_jax._learners.planes import fit_planes
from sslhs_jax._learners.search import Search, search_on
from sslhs_jax._sampling.mixture import WIDE
from sslhs_jax._sampling.sample import Sample

DIM = 4
LIMIT_STATES = {
    "curved": lambda z: 2 - z[:, 0] + 0.2 * z[:, 1] ** 2 + np.sin(z[:, 2]),
    "huge": lambda z: 1e200 * (2 - z[:, 0]),
    "series": lambda z: np.minimum(1e4 * (1.5 - z[:, 0]), 1e-2 * (2 - z[:, 1:].sum(1))),
    "parallel": lambda z: np.maximum(1e4 * (1 - z[:, 0]), 1e-2 * (1 - z[:, 1:].sum(1))),
    "curved series": lambda z: np.minimum(
        1e9 * (2 - np.exp(0.4 * z[:, 0] + 0.2 * z[:, 1])), 1e-3 * (3 - z[:, 2] + 0.2 * z[:, 3] ** 2)
    ),
}

pytestmark = pytest.mark.usefixtures("on_the_host")


def fitted(limit_state):
    known, fresh = np.split(np.random.default_rng(0).normal(0, 2, (1_128, DIM)), [128])
    sample, quantiles = Sample.even(known, limit_state(known)[None]), np.tile(KNOTS[:, None], DIM)
    boundary = fit_boundary(sample.first(100), quantiles, first_positions(DIM))
    return *boundary.predict(fresh), limit_state(fresh)


@pytest.mark.parametrize("limit_state", LIMIT_STATES.values(), ids=LIMIT_STATES)
def test_it_finds_the_sign_and_is_not_sure_of_a_wrong_one(limit_state):
    mean, deviation, true = fitted(limit_state)
    is_wrong = (mean <= 0) != (true <= 0)
    assert is_wrong.mean() < 0.03
    assert np.all(abs(mean[is_wrong]) < 4 * deviation[is_wrong])


@pytest.mark.parametrize("value", [0.0, 1.0, -3.0])
def test_a_constant_gives_finite_predictions(value):
    mean, deviation, _ = fitted(lambda z: np.full(len(z), value))
    assert np.all(np.isfinite(mean) & (deviation > 0))


@pytest.mark.parametrize("sign", [1, -1], ids=["series", "parallel"])
@pytest.mark.parametrize("units", [(1e-3, 1, 1e3), (1e-2, 30, 1e8)])
def test_values_are_sorted_by_their_units(units, sign):
    """In parallel, the two larger share a class."""
    scores = np.random.default_rng(0).normal(0, 2, (128, 3))
    margins = np.array(units)[None] * (1.5 - scores)
    classes, found = classes_by_units(scores, sign * margins.min(1))
    assert found == sign
    assert (np.argmax(classes, 0) == margins.argmin(1).clip(max=1 + (sign > 0))).mean() > 0.95
    assert (np.sum(classes, 0) == 1).all()


def test_the_slope_of_the_kriging_likelihood_is_that_of_autodiff():
    rng = np.random.default_rng(0)
    scores, position = rng.normal(size=(20, 2)), rng.normal(0, 0.3, 13) + 1.5 * (np.arange(13) > 10)
    units, margins = np.sinh(scores), 1 - scores[:, 0] + np.sin(2 * scores[:, 1])

    def likelihood(position):
        softness, rates, relevance, roughness, trends, noise = jnp.split(position, [1, 3, 5, 7, 11])
        scale = jnp.exp(2 * softness[0])
        unit = jnp.arcsinh(1 / scale)
        values = jnp.arcsinh(margins / scale) / unit
        z, x = (jnp.exp(relevance) / 2**0.5 * each for each in (scores, units))
        rates = 0.18 * jnp.exp(1.2 * rates[:, None] + 0.6 * roughness)
        scaled = jnp.hstack([rates[0] * z, rates[1] * x])
        distance = jnp.sqrt(5 * ((scaled[:, None] - scaled) ** 2).sum(2) + 1e-30)
        plane, square, in_units, product = jnp.exp(2.5 * trends - np.array([1, 4, 2, 2]))
        linear = jnp.hstack([plane * z, square * z * scores, in_units * x])
        steady, relative = jnp.exp(5 * noise - np.array([12, 9]))
        covariance = 1 + (1 + distance + distance**2 / 3) * jnp.exp(-distance) + linear @ linear.T
        covariance += (product / 9 * z @ z.T) ** 2 + jnp.diag(steady + relative * values**2)
        fit = -10 * jnp.log(values @ jnp.linalg.solve(covariance, values))
        warp = -jnp.log(jnp.hypot(scale, margins) * unit).sum()
        return fit - jnp.linalg.slogdet(covariance)[1] / 2 + warp

    with jax.numpy_rank_promotion("allow"):
        expected = jax.jit(jax.grad(likelihood))(position)
    assert_allclose(
        Posterior(position, Points(scores, units), margins).likelihood_gradient(), expected, 1e-6
    )


def test_planes_recover_a_system_in_series():
    scores = np.random.default_rng(0).normal(0, 2, (120, 3))
    margins = np.minimum(1.5 - scores[:, 0], 2 - scores[:, 1] - scores[:, 2])
    planes, _ = fit_planes(Points(scores, scores), margins, np.ones(120, bool), 0.03)
    found = sorted(plane.coefficients.round(1).tolist() for plane in planes[:2])
    assert_allclose(found, [[1.5, -1, 0, 0], [2, 0, -1, -1]])


def test_the_search_finds_both_sides_and_their_shares():
    search, key, tried = Search.start(2), np.array([1, 2], np.uint32), np.zeros(2_048, int)
    for number in range(1, 5):
        scores, _ = search.mixture.draw(key, number, np.arange(2_048))
        sample = Sample.even(scores, np.minimum(3 - scores[:, 0], 3.3 + scores[:, 0])[None])
        log_weights = -search.mixture.log_ratio(scores) - np.log(2_048)
        search = search_on(search, sample, log_weights, tried, number, 2_048, number == 4)
    parts = search.mixture.take(slice(WIDE, None))
    is_right = parts.centre[:, 0] > 0
    assert np.all(abs(parts.centre[parts.share > 0.05, 0]) > 2.8)
    odds = (stats.norm.sf(3) / stats.norm.sf(3.3)) ** 0.85
    assert parts.share[is_right].sum() / parts.share[~is_right].sum() == pytest.approx(odds, 0.3)
