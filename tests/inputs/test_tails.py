"""Every kind of input keeps its far tails, even in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_within_errors
from numpy.testing import assert_allclose
from scipy import stats

import sslhs_jax as sj
from sslhs_jax._inputs import read_inputs
from sslhs_jax._inputs.base import InScores
from sslhs_jax._workarounds.float64 import through_float64


def openturns():
    return pytest.importorskip("openturns")


def chaospy():
    return pytest.importorskip("chaospy")


TABLE = {
    "log-normal": (lambda: sj.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
    "copula": (lambda: sj.GaussianCopula([sj.LogNormal(0.0, 0.5)], [[1.0]]), stats.lognorm(0.5)),
    "NumPyro gamma": (lambda: dist.Gamma(3.0, 1.0), stats.gamma(3)),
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
# In float64 no precision is switched, so one input of each kind is enough there.
IN_FLOAT64 = ["log-normal", "NumPyro gamma", "NumPyro Poisson", "SciPy gamma"]


@pytest.mark.parametrize(
    ("name", "x64"), [(name, False) for name in TABLE] + [(name, True) for name in IN_FLOAT64]
)
@pytest.mark.slow
def test_scores_reach_one_in_a_billion_at_both_ends(name, x64):
    make, law = TABLE[name]
    scores = np.array([-6.0, -4.0, 0.1, 4.0, 6.0])
    with jax.enable_x64(x64):
        points = jax.jit(jax.vmap(InScores.of(read_inputs([make()])).quantile))(scores[:, None])
    tails = stats.norm.sf(abs(scores))
    assert_allclose(
        np.ravel(points), np.where(scores < 0, law.ppf(tails), law.isf(tails)), rtol=2e-6
    )


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_the_probability_of_a_far_tail():
    law = stats.gamma(3)
    edge = float(law.isf(1e-8)) + 0.25
    tail = sj.probability(lambda y: edge - y[0], dist.Gamma(3.0, 1.0), key=0, budget=1_024)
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
    derivative = jax.jit(jax.grad(lambda scale: jax.vmap(tail, (None, 0))(scale, x).sum()))(1.0)
    assert_allclose(derivative, (x * law.pdf(x)).sum(), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_the_derivative_of_a_gamma_tail_in_float32():
    def point_and_score(rate, normal):
        inputs = InScores.of(read_inputs(dist.Gamma(3.0, rate)))
        point = inputs.quantile(normal)
        return point[0], inputs.density_shift(normal, jax.lax.stop_gradient(point))

    normals = np.array([0.1, 5.0, 6.0])
    derivatives = jax.jacrev(point_and_score, (0, 1))
    (by_rate, by_normal), (score, _) = jax.jit(jax.vmap(derivatives, (None, 0)))(
        1.0, normals[:, None]
    )
    law = stats.gamma(3)
    points = law.isf(stats.norm.sf(normals))
    assert_allclose(by_rate, -points, rtol=1e-4)
    assert_allclose(by_normal[:, 0], stats.norm.pdf(normals) / law.pdf(points), rtol=1e-4)
    assert_allclose(score, 3 - points, rtol=1e-4)
