"""`sj.estimate` and `sj.probability` take one table of inputs, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_unbiased, assert_within_errors, cases
from numpy.testing import assert_allclose
from scipy import stats

import sslhs_jax as sj
from sslhs_jax._inputs import read_inputs
from sslhs_jax._inputs.scores import InScores
from sslhs_jax._workarounds.float64 import through_float64


def openturns():
    return pytest.importorskip("openturns")


def chaospy():
    return pytest.importorskip("chaospy")


TABLE = {
    "log-normal": (lambda: sj.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
    "copula": (lambda: sj.GaussianCopula([dist.Gamma(3.0, 1.0)], [[1.0]]), stats.gamma(3)),
    "NumPyro gamma": (lambda: dist.Gamma(3.0, 1.0), stats.gamma(3)),
    "NumPyro beta": (lambda: dist.Beta(2.0, 5.0), stats.beta(2, 5)),
    "NumPyro t": (lambda: dist.StudentT(5.0), stats.t(5)),
    "NumPyro inverse gamma": (lambda: dist.InverseGamma(5.0), stats.invgamma(5)),
    "NumPyro Gumbel": (lambda: dist.Gumbel(0.0, 1.0), stats.gumbel_r()),
    "NumPyro Poisson": (lambda: dist.Poisson(3.0), stats.poisson(3)),
    "SciPy gamma": (lambda: stats.gamma(3), stats.gamma(3)),
    "SciPy's newer normal": (stats.Normal, stats.norm()),
    "OpenTURNS t": (lambda: openturns().Student(5), stats.t(5)),
    "OpenTURNS shifted": (lambda: openturns().Poisson(3) + 0.5, stats.poisson(3, loc=0.5)),
    "chaospy gamma": (lambda: chaospy().Gamma(3), stats.gamma(3)),
}
QUICK = {"log-normal", "NumPyro gamma", "SciPy gamma", "OpenTURNS shifted"}


@pytest.fixture(params=["float32", "float64"])
def _each_precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield


@pytest.mark.usefixtures("_each_precision")
@pytest.mark.parametrize("name", cases(TABLE, quick=QUICK))
@pytest.mark.slow
def test_scores_reach_one_in_a_billion_at_both_ends(name):
    make, law = TABLE[name]
    scores = np.array([-6.0, -4.0, 0.1, 4.0, 6.0])
    points = jax.jit(jax.vmap(InScores.of(read_inputs([make()])).quantile))(scores[:, None])
    tails = stats.norm.sf(abs(scores))
    assert_allclose(points[:, 0], np.where(scores < 0, law.ppf(tails), law.isf(tails)), rtol=2e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("_each_precision")
@pytest.mark.parametrize("name", ["NumPyro gamma", "OpenTURNS shifted"])
def test_a_mean_and_a_far_tail(name):
    make, law = TABLE[name]
    mean = sj.estimate(jnp.sum, [make()], key=0, budget=1_000, method=sj.MonteCarlo())
    assert_within_errors(mean, law.mean())
    edge = float(law.isf(1e-8)) + 0.25
    tail = sj.probability(lambda y: edge - y[0], [make()], key=0, budget=1_024)
    assert_within_errors(tail, law.sf(edge))
    assert tail.stderr < 0.1 * tail.mean


@pytest.mark.parametrize("family", ["Gumbel", "Student", "Galambos"])
def test_a_copula_gives_a_point_in_every_corner(family):
    ot = openturns()
    shape = ot.CorrelationMatrix(2, [1, 0.6, 0.6, 1])
    copula = getattr(ot, family + "Copula")(*((4.0, shape) if family == "Student" else (2.0,)))
    joint = ot.JointDistribution([ot.Normal(), ot.Normal()], copula)
    axis = [-7.9, -6, 0, 3, 6, 7, 7.9]
    scores = np.array([(first, second) for first in axis for second in axis])
    points = jax.vmap(InScores.of(read_inputs(joint)).quantile)(scores)
    assert np.isfinite(points).all()
    inner = abs(scores).max(1) <= 3
    exact = [joint.computeSequentialConditionalQuantile(u) for u in stats.norm.cdf(scores[inner])]
    assert_allclose(points[inner], exact, atol=1e-12)


@pytest.mark.usefixtures("float32")
def test_float64_survives_every_transformation():
    def tail(scale, x):
        return through_float64(lambda s, x: 1 - jax.scipy.special.gammainc(3.0, x / s), scale, x)

    x, law = jnp.array([20.0, 25.0]), stats.gamma(3)
    found = jax.jit(jax.vmap(jax.value_and_grad(tail), (None, 0)))(1.0, x)
    assert_allclose(found, [law.sf(x), x * law.pdf(x)], rtol=1e-5)
    slope = jax.jit(jax.grad(lambda scale: jax.vmap(tail, (None, 0))(scale, x).sum()))(1.0)
    assert_allclose(slope, (x * law.pdf(x)).sum(), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_the_derivative_of_a_gamma_tail_in_float32():
    def tail(rate):
        inputs = dist.Gamma(3.0, rate)
        return sj.probability(lambda y: 20 - y[0], inputs, key=0, budget=1_024, replications=8).mean

    slopes = np.asarray(jax.jacrev(tail)(1.0))
    # In one input the lines are exact, so what is left is float32's rounding of the tail.
    assert_unbiased(slopes, -20 * stats.gamma(3).pdf(20), rounding=1e-4)
