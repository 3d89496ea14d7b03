"""Derivatives of means, against exact ones."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_unbiased, each_method
from numpy.testing import assert_allclose
from scipy import stats

import sslhs_jax as sj

# Most rules read only a run's points and weights, so most tests take the simplest method.
PLAIN = sj.MonteCarlo()


def mean(model, inputs, budget=500, method=PLAIN, **options):
    return sj.estimate(model, inputs, key=0, budget=budget, method=method, **options).mean


def means(model, inputs, budget=2_000, replications=32, **options):
    return mean(model, inputs, budget, replications=replications, **options)


def for_methods(*methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: type(method).__name__)


def runs_for(method):
    """`sj.Auto` spends its time on each run's fits, so it gets fewer runs."""
    return 12 if isinstance(method, sj.Auto) else 32


def pathwise(model, inputs):
    return mean(model, inputs, gradient=sj.Pathwise())


def exceeds_one(y):
    return y[0] > 1


def disc(y, radius):
    return y @ y < radius**2


@for_methods(sj.SSLHS(), sj.Auto())
@pytest.mark.slow
def test_pathwise_is_unbiased_at_a_kink_and_replays_the_run(method):
    def call_price(parameters):
        amount, strike, loc, scale = parameters

        def payoff(y, strike):
            return amount * jnp.maximum(y[0] - strike, 0)

        options = {"method": method, "replications": runs_for(method)}
        return means(payoff, sj.Normal(loc, scale), args=strike, **options)

    at = jnp.array([1.0, 0.7, 0.2, 1.0])
    jacobian, prices = jax.jacrev(lambda a: (call_price(a),) * 2, has_aux=True)(at)
    above = stats.norm.sf(0.5)
    assert_unbiased(jacobian[:, 1:], np.array([-above, above, stats.norm.pdf(0.5)]))
    # The mean is linear in the amount, so that derivative must be the very same weighted sum.
    assert_allclose(jacobian[:, 0], prices, rtol=1e-12)


@each_method
@pytest.mark.slow
def test_a_run_that_stops_early_is_replayed_as_far_as_it_went(method):
    def scaled(amount):
        result = sj.estimate(
            lambda y: amount * jnp.sqrt(y.prod()), 2, key=0, budget=50_000, rtol=0.01, method=method
        )
        return result.mean, result.evaluations

    (value, evaluations), derivative = jax.value_and_grad(scaled, has_aux=True)(1.0)
    assert evaluations < 25_000
    assert_allclose(derivative, value, rtol=1e-12)


@pytest.mark.slow
def test_vmap_over_a_bound():
    def half(high):
        return means(jnp.sum, [sj.Uniform(0, high)])

    highs = jnp.array([1.0, 2.0, 3.0])
    values, derivatives = jax.jit(jax.vmap(lambda high: jax.jvp(half, (high,), (1.0,))))(highs)
    assert_unbiased(values.T, np.array([0.5, 1, 1.5]))
    assert_unbiased(derivatives.T, 0.5)


@pytest.mark.slow
def test_hessian():
    def log_normal_mean(parameters):
        return means(jnp.sum, sj.LogNormal(*parameters))

    exact = np.exp(0.045) * np.array([[1, 0.3], [0.3, 1.09]])
    assert_unbiased(jax.hessian(log_normal_mean)(jnp.array([0.0, 0.3])), exact)


@pytest.mark.slow
def test_weights_of_a_module_and_pytree_outputs():
    @eqx.filter_grad
    def gradient(layer):
        output = mean(lambda y: {"wave": 1j * layer(y), "fixed": y[0] < 0.5}, 2)
        return output["wave"].imag

    layer = gradient(eqx.nn.Linear(2, "scalar", key=jax.random.key(0)))
    assert_allclose(layer.bias, 1)
    assert_allclose(layer.weight, 0.5, atol=4 / np.sqrt(12 * 500))


@pytest.mark.parametrize("gradient", [sj.Pathwise(), sj.ScoreFunction(), sj.CentralDifference(0.1)])
@pytest.mark.slow
def test_a_constant_model_has_finite_derivatives(gradient):
    def constant(level, loc):
        return mean(lambda y: level, [sj.Normal(loc), sj.Normal(0, 0)], gradient=gradient)

    assert_allclose(jax.grad(constant, (0, 1))(2.0, 0.0), (1, 0), atol=1e-12)


def test_a_failed_run_has_no_derivative():
    assert np.isnan(
        jax.grad(lambda a: mean(lambda y: a + jnp.log(y[0] - 0.5), 1, throw=False))(1.0)
    )


@pytest.mark.slow
def test_pathwise_through_an_inverted_distribution_function():
    derivatives = jax.jacfwd(lambda shape: means(jnp.sum, dist.Gamma(shape, 2.0), budget=150))(3.0)
    assert_unbiased(derivatives, 0.5)


@pytest.mark.slow
def test_score_function_sees_a_jump():
    def probability(parameters):
        inputs = [sj.Normal(*parameters), (0, 1)]
        options = {"gradient": sj.ScoreFunction(), "method": sj.SSLHS()}
        return means(lambda y: 1e6 + exceeds_one(y), inputs, **options)

    derivatives = jax.jacfwd(probability)(jnp.array([0.0, 1.0]))
    assert_unbiased(derivatives, stats.norm.pdf(1))
    assert derivatives.std(0).max() < 0.05


@pytest.mark.slow
def test_score_function_hessian():
    def probability(loc):
        return means(exceeds_one, sj.LogNormal(loc, 1), gradient=sj.ScoreFunction())

    assert_unbiased(jax.hessian(probability)(0.5), -0.5 * stats.norm.pdf(0.5))


def correlation(rho):
    return jnp.array([[1, rho], [rho, 1]])


@pytest.mark.slow
def test_score_function_for_discrete_and_correlated_inputs():
    def probabilities(parameters):
        p, rate, normal_rho, copula_rho, loc = parameters
        inputs = [
            dist.Bernoulli(p),
            dist.Poisson(rate),
            sj.MultivariateNormal([0, 0], correlation(normal_rho)),
            sj.GaussianCopula([(-1, 1), stats.t(3)], correlation(copula_rho)),
            sj.GaussianCopula([sj.Normal(loc), dist.Normal(loc)], correlation(0.5)),
        ]

        def are_positive(y):
            return jnp.append(y[:2] > 0, (y[2:].reshape(3, 2) > 0).all(1))

        return means(are_positive, inputs, gradient=sj.ScoreFunction())

    in_rho = 1 / (2 * np.pi * np.sqrt(0.75))
    in_loc = 2 * stats.norm.pdf(0.5) * stats.norm.cdf(0.25 / np.sqrt(0.75))
    exact = np.diag([1, np.exp(-0.5), in_rho, in_rho, in_loc])
    assert_unbiased(jax.jacfwd(probabilities)(jnp.full(5, 0.5)), exact)


@pytest.mark.parametrize(
    "distribution",
    [
        lambda edge: (0, edge),
        lambda edge: dist.Uniform(0, edge),
        lambda edge: dist.Pareto(edge, 3.0),
        lambda edge: dist.TruncatedNormal(low=edge),
        lambda edge: dist.TransformedDistribution(
            dist.Exponential(), dist.transforms.AffineTransform(edge, 1.0)
        ),
        lambda edge: sj.GaussianCopula([(0, edge)], [[1]]),
    ],
)
@pytest.mark.slow
def test_score_function_refuses_to_move_the_support(distribution):
    def probability(edge):
        return mean(exceeds_one, [distribution(edge)], gradient=sj.ScoreFunction())

    with pytest.raises(ValueError, match="support"):
        jax.eval_shape(jax.grad(probability), 2.0)


@for_methods(sj.SSLHS(), sj.Auto())
@pytest.mark.slow
def test_central_difference_sees_a_jump(method):
    def area(radius):
        options = {"gradient": sj.CentralDifference(0.05), "method": method}
        return means(disc, 2, 256, runs_for(method), args=radius, **options)

    # The area is quadratic in the radius, so the difference has no bias.
    assert_unbiased(jax.jacfwd(area)(0.4), np.pi * 0.4 / 2)


@pytest.mark.parametrize(
    "model",
    [disc, lambda y, radius: disc(y, radius) + radius * y[0], lambda y, radius: y[0] > 1 + radius],
    ids=["alone", "beside a smooth part", "never hit"],
)
@pytest.mark.slow
def test_central_difference_warns_if_no_sample_crosses_the_jump(model):
    def area(radius):
        return mean(model, 2, args=radius, gradient=sj.CentralDifference(1e-9))

    with pytest.warns(sj.GradientWarning, match="Raise `step`"):
        jax.grad(area)(0.4)


@pytest.mark.slow
def test_central_difference_is_silent_on_a_jump_that_stays():
    def area(height):
        return mean(lambda y: disc(y, 0.4) + height, 2, gradient=sj.CentralDifference(1e-6))

    assert_allclose(jax.grad(area)(0.4), 1, rtol=1e-6)


@pytest.mark.slow
def test_central_difference_hessian():
    def area(sides):
        return means(lambda y: (y < sides).all(), 2, gradient=sj.CentralDifference(0.1))

    assert_unbiased(jax.hessian(area)(jnp.array([0.4, 0.6])), 1 - np.eye(2))


@pytest.mark.slow
def test_a_second_derivative_through_a_loop_is_right_or_refused():
    def total(amount):
        def square(key):
            options = {"budget": 10, "method": sj.MonteCarlo(), "throw": False}
            return sj.estimate(lambda y: amount, 1, key=key, **options).mean ** 2

        return jax.lax.map(square, jnp.arange(2)).sum()

    assert jax.jacfwd(jax.jacfwd(total))(3.0) == pytest.approx(4)
    with contextlib.suppress(NotImplementedError):
        assert jax.hessian(total)(3.0) == pytest.approx(4)


@pytest.mark.slow
def test_central_difference_takes_a_step_for_each_parameter():
    def cubes(args, scale=1.0):
        rule = sj.CentralDifference({"a": 0.1, "b": np.array([0.2, 0.3])})
        options = {"args": args, "gradient": rule, "budget": 16}
        return mean(lambda y, p: scale * (p["a"] ** 3 + (p["b"] ** 3).sum()) + y[0], 1, **options)

    at = {"b": jnp.zeros(2), "a": 0.0}
    found = jax.grad(cubes)(at)  # At 0, a cube's central difference is the square of the step.
    assert_allclose([found["a"], *found["b"]], [0.01, 0.04, 0.09])
    with pytest.raises(ValueError, match="not in `args`"):
        jax.grad(cubes, 1)(at, 1.0)


def test_central_difference_refuses():
    with pytest.raises(ValueError, match="positive"):
        sj.CentralDifference(0)
    with pytest.raises(ValueError, match="up to 1,000"):
        jax.grad(lambda a: mean(lambda y: a.sum(), 1, gradient=sj.CentralDifference(1)))(
            jnp.ones(1_001)
        )


@pytest.mark.parametrize(
    "function",
    [
        lambda a: pathwise(lambda y: jax.lax.while_loop(lambda x: x > a, lambda x: x / 2, y[0]), 1),
        lambda a: mean(disc, 2, args=a, gradient=sj.ScoreFunction()),
        lambda a: pathwise(jnp.sum, dist.Bernoulli(a)),
    ],
)
@pytest.mark.slow
def test_a_moving_jump_warns(function):
    with pytest.warns(sj.GradientWarning, match="jump that moves"):
        jax.jacfwd(function)(0.6)


@pytest.mark.usefixtures("float32")
@pytest.mark.slow
def test_a_moving_jump_warns_under_jit_in_float32():
    def differentiate():
        jax.jit(jax.grad(lambda a: mean(disc, 2, args=a, gradient=sj.Pathwise())))(0.6)
        jax.effects_barrier()

    with pytest.warns(sj.GradientWarning, match="jump that moves"):
        differentiate()


@pytest.mark.filterwarnings("error::sslhs_jax.GradientWarning")
@pytest.mark.parametrize(
    "function",
    [
        lambda a: pathwise(lambda y: a * (y[0] < 0.3), 1),
        lambda a: pathwise(lambda y: y[0] + 5 * (y[1] > 1), [sj.Normal(a), sj.Normal()]),
        lambda a: pathwise(lambda y: jax.nn.sigmoid(1e4 * (y[0] - a)), 1),
    ],
    ids=["fixed jump", "jump in another input", "steep"],
)
@pytest.mark.slow
def test_no_false_alarm(function):
    assert np.isfinite(jax.grad(function)(0.6))


@pytest.mark.slow
def test_memory_of_a_gradient_does_not_grow_with_the_budget():
    def scratch_bytes(budget):
        def loss(weights):
            return mean(lambda y: jnp.tanh(weights @ y).sum(), 2, budget, sj.SSLHS())

        compiled = jax.jit(jax.grad(loss)).lower(jnp.ones((64, 2))).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch_bytes(1_000_000) < 1.5 * scratch_bytes(100_000)
