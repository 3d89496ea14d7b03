"""`sj.estimate_gradient`, and the derivatives of risk measures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_covers, assert_unbiased, assert_within_errors
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats

import sslhs_jax as sj

PLANE = sj.Normal(np.zeros(2))


@pytest.mark.slow
def test_the_result_has_the_shape_of_args():
    def model(y, args):
        return args["scale"] * (args["rates"] @ y) ** args["power"]

    args = {"scale": 2.0, "rates": np.array([1.0, 3.0]), "power": 2}
    found = sj.estimate_gradient(model, PLANE, args=args, key=0, budget=500)
    assert [*found.mean] == [*args]
    assert found.evaluations <= 500
    assert_within_errors(found, {"scale": 10, "rates": np.array([4, 12]), "power": None})


def test_refusals():
    options = {"key": 0, "budget": 100}
    with pytest.raises(TypeError, match="no float"):
        sj.estimate_gradient(jnp.multiply, 1, args=3, **options)
    with pytest.raises(TypeError, match="black box"):
        sj.estimate_gradient(sj.BlackBox(np.multiply), 1, args=3.0, **options)
    with pytest.raises(ValueError, match="has no derivative"):
        jax.eval_shape(
            jax.grad(lambda a: sj.estimate_gradient(jnp.dot, 1, args=a, **options).mean[0]),
            np.ones(1),
        )


def knocked_out(y, limits):
    return jnp.exp(limits[0] * y[0]) * (y < limits[1]).all()


def knocked_out_mean(limits):
    rate, limit = limits
    return jnp.exp(rate**2 / 2) * norm.cdf(limit - rate) * norm.cdf(limit)


@pytest.mark.slow
def test_intervals_hold_through_jumps_and_a_tolerance_is_met():
    at = jnp.array([0.5, 0.8])
    options = {"args": at, "key": 0, "method": sj.LatinHypercube(), "replications": 100}
    found = sj.estimate_gradient(knocked_out, PLANE, budget=20_000, atol=0.03, **options)
    exact, (low, high) = jax.grad(knocked_out_mean)(at), found.interval()
    assert_covers(found, exact)
    assert np.all(found.status == sj.Status.OK)
    assert np.all(high - low <= 0.06)
    assert found.evaluations.max() < 4 * 20_000


def exact_measures(parameters):
    loc, scale, level, x = parameters
    score, mean = norm.ppf(level), jnp.exp(loc + scale**2 / 2)
    return jnp.array(
        [
            mean * jnp.sqrt(jnp.expm1(scale**2)),
            norm.cdf(jnp.log(x), loc, scale),
            jnp.exp(loc + scale * score),
            mean * norm.cdf(scale - score) / (1 - level),
            mean * norm.cdf(-score - scale) / (1 - level),
        ]
    )


@pytest.mark.slow
def test_risk_measures_have_derivatives():
    def measures(parameters):
        loc, scale, level, x = parameters
        options = {"key": 0, "budget": 4_096, "method": sj.Sobol()}
        result = sj.estimate(lambda y: jnp.exp(loc + scale * y.sum() / 2**0.5), PLANE, **options)
        law = result.distribution()
        tails = law.tail_mean(level), law.tail_mean(1 - level, side="lower")
        return jnp.array([a.value for a in (law.std(), law.cdf(x), law.quantile(level), *tails)])

    at = jnp.array([0.1, 0.3, 0.9, 1.5])
    found, values = jax.jit(jax.jacrev(lambda a: (measures(a),) * 2, has_aux=True))(at)
    assert_allclose(values, exact_measures(at), rtol=0.01)
    assert_allclose(found, jax.jacfwd(exact_measures)(at), rtol=0.03)


@pytest.mark.slow
def test_a_quantile_on_an_atom_or_in_noise():
    def measures(cap):
        def model(y):
            draw = jax.random.normal(y["noise"])
            return jnp.array([jnp.minimum(draw, cap), cap * draw])

        options = {"key": 0, "budget": 2_000, "method": sj.MonteCarlo(), "replications": 16}
        return (
            sj.estimate(model, {"noise": sj.Noise()}, **options).distribution().quantile(0.9).value
        )

    found = jax.jvp(measures, (0.5,), (1.0,))[1]
    assert_allclose(found[:, 0], 1, rtol=1e-9)
    assert_unbiased(found[:, 1], stats.norm.ppf(0.9))
