"""Every way of giving inputs, against exact moments and quantiles."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_within_errors
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import sslhs_jax as sj
from sslhs_jax._inputs import read_inputs
from sslhs_jax._inputs.mapping import in_units

COVARIANCE = np.array([[2.0, -0.9], [-0.9, 1.0]])
PLAIN = {"key": 0, "budget": 500, "method": sj.MonteCarlo()}  # The method that compiles fastest.
RANKS = np.array([1e-4, 0.013, 0.21, 0.52, 0.77, 0.993])


def quantiles(inputs, ranks=RANKS):
    return jax.jit(jax.vmap(read_inputs(inputs).quantile))(jnp.asarray(ranks)[:, None])[:, 0]


def identity(y):
    return y


def moments(y):
    return y, jnp.outer(y, y)


@pytest.mark.parametrize("method", [sj.SSLHS(), sj.Auto()], ids=["compiled", "learning"])
@pytest.mark.slow
def test_mixed_inputs(method):
    inputs = [
        (1, 4),
        np.array([0.1, 0.7], np.float32),
        sj.Uniform(3, 3),
        sj.Normal(jnp.array([1.0, -2.0]), 3),
        sj.LogNormal(0.2, 0.5),
        stats.poisson(2.5),
        dist.Exponential(4.0),
    ]
    result = sj.estimate(identity, inputs, key=0, budget=1_000, method=method)
    middle = (float(np.float32(0.1)) + float(np.float32(0.7))) / 2
    assert_within_errors(result, np.array([2.5, middle, 3, 1, -2, np.exp(0.325), 2.5, 0.25]))
    assert (result.mean[2], result.stderr[2]) == (3, 0)


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        (sj.Normal(1, 2), stats.norm(1, 2)),
        (sj.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (stats.binom(7, 0.3), stats.binom(7, 0.3)),
        (dist.Normal(1, 2), stats.norm(1, 2)),
        (dist.TruncatedNormal(0.0, 1.0, low=0.5), stats.truncnorm(0.5, np.inf)),
        (dist.Gamma(2.0, 3.0), stats.gamma(2, scale=1 / 3)),
        (dist.Beta(0.5, 3.0), stats.beta(0.5, 3)),
        (dist.StudentT(3.0), stats.t(3)),
        (dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
        (dist.Bernoulli(0.3), stats.bernoulli(0.3)),
        (dist.Binomial(20, 0.3), stats.binom(20, 0.3)),
        (dist.Categorical(jnp.array([0.25, 0.5, 0.25])), stats.binom(2, 0.5)),
        (dist.DiscreteUniform(1, 6), stats.randint(1, 7)),
        (dist.Poisson(40.0), stats.poisson(40)),
        (dist.Geometric(0.2), stats.geom(0.2, loc=-1)),
    ],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.slow
def test_quantiles_match_scipy(given, exact):
    assert_allclose(quantiles([given]), exact.ppf(RANKS), rtol=1e-7)


@pytest.mark.parametrize(
    "joint",
    [
        sj.MultivariateNormal([1, 2], COVARIANCE),
        stats.multivariate_normal([1, 2], COVARIANCE),
        dist.MultivariateNormal(jnp.array([1.0, 2.0]), jnp.asarray(COVARIANCE)),
        sj.GaussianCopula(
            [sj.Normal(1, 2**0.5), stats.norm(2, 1)], [[1, -0.9 / 2**0.5], [-0.9 / 2**0.5, 1]]
        ),
    ],
    ids=lambda joint: type(joint).__name__,
)
@pytest.mark.slow
def test_correlated_moments(joint):
    result = sj.estimate(moments, joint, key=0, budget=10_000, method=sj.LatinHypercube())
    assert_within_errors(result, (np.array([1, 2]), COVARIANCE + np.outer([1, 2], [1, 2])))
    with pytest.raises(ValueError, match="correlated inputs"):
        result.sensitivity()


def test_vectors_of_inputs():
    inputs = [
        dist.Normal(1.0).expand([2]).to_event(1),
        stats.expon(scale=[2, 3]),
        dist.Bernoulli(jnp.array([0.2, 0.9])),
    ]
    laws = [stats.norm(1)] * 2 + [stats.expon(0, 2), stats.expon(0, 3)]
    laws += [stats.bernoulli(0.2), stats.bernoulli(0.9)]
    ranks = np.stack([np.roll(RANKS, shift) for shift in range(6)], 1)
    exact = np.stack([law.ppf(column) for law, column in zip(laws, ranks.T, strict=True)], 1)
    assert_allclose(in_units(read_inputs(inputs), ranks), exact)


@pytest.mark.slow
def test_any_object_with_a_quantile_function():
    class Scaled:
        def __init__(self, scale, sqrt):
            self.icdf = lambda rank: scale * sqrt(rank)

    for sqrt in (np.sqrt, jnp.sqrt):
        assert_allclose(quantiles(Scaled(3.0, sqrt)), 3 * RANKS**0.5)

    def mean(scale):
        return sj.estimate(jnp.sum, Scaled(scale, jnp.sqrt), **PLAIN).mean

    value, derivative = jax.jit(jax.value_and_grad(mean))(3.0)
    assert_allclose(derivative, value / 3)


@pytest.mark.slow
def test_scipy_inputs_under_jit_and_vmap():
    gamma = stats.gamma(2)

    def run(key):
        return sj.estimate(jnp.sum, [gamma], **PLAIN | {"key": key}, replications=2).mean

    assert_allclose(jax.jit(jax.vmap(run))(jnp.arange(2))[1], run(1))


@given(st.floats(-1e100, 1e100), st.floats(0, 1e100))
def test_points_stay_within_bounds(low, width):
    points = in_units(read_inputs([(low, low + width)] * 2), np.array([0.0, 1.0]))
    assert low <= points.min() <= points.max() <= low + width + np.spacing(abs(low) + width)


@pytest.mark.usefixtures("float32")
@pytest.mark.slow
def test_normal_points_are_finite_deep_in_the_tails():
    copula = sj.GaussianCopula([sj.Normal(), stats.norm()], [[1, 0.9], [0.9, 1]])
    corners = np.array([[0.0] * 3, [1.0] * 3])
    assert np.isfinite(in_units(read_inputs([sj.Normal(), copula]), corners)).all()
    result = sj.estimate(lambda y: jnp.exp(4 * jnp.abs(y[0])), sj.Normal(), key=0, budget=100_800)
    assert np.isfinite(result.mean)
    assert (result.strata.upper - result.strata.lower).min() < 1e-5


@pytest.mark.parametrize(
    ("inputs", "error", "message"),
    [
        ([(0, 1), (2, 1)], ValueError, "Input 1: `low` is above"),
        ([(0, 1), (0, np.inf)], ValueError, "Input 1: `high` must be finite"),
        ([sj.Normal(np.zeros(2), [1, -1])], ValueError, "Input 1: `scale` is negative"),
        ([sj.Normal(np.nan)], ValueError, "Input 0: `loc` must be finite"),
        ([sj.Normal([0, 0], [1, 1, 1])], ValueError, "one length"),
        ([(0, 1), sj.MultivariateNormal([0, 0], [[1, 2], [2, 1]])], ValueError, "Inputs 1 to 2"),
        (sj.MultivariateNormal([0, 0], [[1, 0.5], [0, 1]]), ValueError, "symmetric"),
        (sj.MultivariateNormal([0, 0], np.eye(3)), ValueError, "shape"),
        (sj.GaussianCopula([(0, 1), (0, 1)], COVARIANCE), ValueError, "ones on its diagonal"),
        ([(0, 1), stats.norm(0, -1)], ValueError, "Input 1 has a median"),
        ([dist.Normal(0.0, -1.0, validate_args=False)], ValueError, "Input 0: `scale`"),
        ([dist.Dirichlet(jnp.ones(3))], ValueError, "no quantile function"),
        ([stats.gamma], TypeError, "all its parameters"),
        ((0, 1), TypeError, r"write `\[\(low, high\)\]`"),
        ([("a", "b")], TypeError, "real number"),
        ("normal", TypeError, "must be a"),
        ([], ValueError, "empty"),
    ],
)
def test_bad_inputs_are_named(inputs, error, message):
    with pytest.raises(error, match=message):
        sj.estimate(jnp.sum, inputs, key=0, budget=100)


@pytest.mark.slow
def test_a_bad_traced_parameter_never_gives_a_number():
    def run(scale, throw=False):
        inputs = [(0, 1), sj.Normal(0, scale)]
        return sj.estimate(lambda y: y[1] > 0, inputs, **PLAIN, throw=throw)

    result = jax.jit(jax.vmap(run))(np.array([1.0, -1.0]))
    assert result.status.tolist() == [sj.Status.OK, sj.Status.NON_FINITE]
    with pytest.raises(Exception, match="Input 1 was nan"):
        jax.block_until_ready(jax.jit(lambda scale: run(scale, throw=True))(-1.0))


def test_a_failing_point_is_given_in_the_inputs_units():
    with pytest.raises(sj.NonFiniteError, match=r"y = \[-[5-7]\."):
        sj.estimate(jnp.log, [(-7, -5)], **PLAIN)
