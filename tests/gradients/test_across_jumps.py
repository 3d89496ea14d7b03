"""The default rule, at jumps and kinks whose derivatives are known."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_unbiased
from jax import lax
from numpy.testing import assert_allclose
from scipy import stats

import sslhs_jax as sj
from sslhs_jax._gradients.guarded import Guarded
from sslhs_jax._gradients.search import Cubics, _roulette
from sslhs_jax._inputs import read_inputs
from sslhs_jax._model.integrand import Integrand, trace_model
from sslhs_jax._workarounds.staging import all_equations

PLANE, PDF = sj.Normal(np.zeros(2)), stats.norm.pdf


def means(model, inputs=PLANE, budget=512, runs=24, **options):
    options = {"method": sj.Sobol(), "replications": runs} | options
    return sj.estimate(model, inputs, key=0, budget=budget, **options).mean


def derivative(function, at):
    return jax.jvp(function, (at,), (1.0,))[1]


def quick_mean(model, inputs=PLANE, **options):
    """For tests of what a derivative says, rather than of its accuracy."""
    return means(model, inputs, 16, None, method=sj.MonteCarlo(), **options)


def survives(y, limit):
    return lax.scan(lambda alive, each: (alive & (each < limit), None), True, y)[0]


def solved(y, limit):
    return lax.while_loop(lambda x: x < limit, lambda x: x + 1, y[0])


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))

STEPS = np.arange(-20, 20)
KINDS = {
    "comparison": (lambda y, a: y[0] > a, -PDF(0.3)),
    "the same twice": (lambda y, a: (y[0] > a) * jnp.where(y[0] <= a, 0.0, 2.0), -2 * PDF(0.3)),
    "sign": (lambda y, a: jnp.sign(y[1] - a), -2 * PDF(0.3)),
    "scan": (survives, 2 * PDF(0.3) * stats.norm.cdf(0.3)),
    "cond": (
        lambda y, a: lax.cond(y[0] > 0, jax.jit(lambda: 1.0 * (y[1] > a)), lambda: 0.0),
        -PDF(0.3) / 2,
    ),
    "extremes": (
        lambda y, a: jnp.minimum(y.max(), 2 - y[0]) > a,
        -PDF(0.3) * 2 * stats.norm.cdf(0.3) - PDF(1.7),
    ),
    "disc": (lambda y, a: y @ y < 3 * a, 3 * stats.chi2(2).pdf(0.9)),
    "corridor": (lambda y, a: abs(y[0] - 1) < a, PDF([0.7, 1.3]).sum()),
    "with a smooth part": (lambda y, a: a * y[0] * (y[0] > a), PDF(0.3) * (1 - 0.09)),
}


@pytest.mark.parametrize(
    "kinds", [[*KINDS][:3], pytest.param([*KINDS][3:], marks=pytest.mark.slow)], ids=["few", "more"]
)
def test_each_kind_of_jump_is_unbiased(kinds):
    def all_kinds(a):
        return means(
            lambda y: jnp.array([KINDS[each][0](y, a) for each in kinds], float), PLANE, 4_096, 12
        )

    found, exact = derivative(all_kinds, 0.3), np.array([KINDS[each][1] for each in kinds])
    assert_unbiased(found, exact, rounding=1e-5)
    assert np.all(found.std(0) < 0.3 * abs(exact))


@pytest.mark.newest
@pytest.mark.parametrize(
    ("model", "count", "is_unread"),
    [
        (lambda y, a: jnp.maximum(y[0], a) + jax.nn.softplus(a * y[1]), 0, False),
        (lambda y, a: a * (y[0] > 0) + (a > 0) * y[1], 0, False),
        (lambda y, a: y[0] > lax.stop_gradient(a), 0, False),
        (lambda y, a: jnp.floor(y[0] + a) > 1, 1, False),
        (survives, 2, False),
        (lambda y, a: jnp.minimum(a - y[0], jnp.maximum(y[1], 0)) < 0, 1, False),
        (lambda y, a: y.max() > a, 2, False),
        (lambda y, a: jnp.argsort(a * jnp.append(y, 1))[0], 3, False),
        (lambda y, a: jnp.where(y[0] > a, y[0] - a, 0), 0, False),
        (lambda y, a: jnp.where(y[0] > a, y[1] - a, 0), 1, False),
        (lambda y, a: jnp.where((y > a)[:, None], y[None] - a, 0), 2, False),
        (lambda y, a: lax.stop_gradient(jnp.round(y + a)), 0, False),
        (solved, 0, True),
        (lambda y, a: jnp.isnan(jnp.log(y[0] - a)), 1, False),
    ],
)
def test_only_guards_that_move_are_read(model, count, is_unread):
    integrand = Integrand(read_inputs(PLANE), trace_model(model, jnp.array(0.3), 2))
    guarded = Guarded.of(integrand, (len(jax.tree.leaves(integrand)) - 1,))
    assert (guarded.count, bool(guarded.reading.jumps.unread)) == (count, is_unread)


def test_the_roulette_keeps_each_bracket_with_its_stated_chance():
    importance = jnp.array(np.random.default_rng(0).lognormal(0, 2, 40)).at[3].set(0)
    draws = (jnp.arange(4_000) + 0.5) / 4_000
    chances = jax.vmap(lambda draw: _roulette(importance, importance.sum(), 0.1, 12, draw))(draws)
    assert (chances > 0).sum(1).max() <= 12
    assert_allclose((chances > 0).mean(0), chances.max(0), atol=2 / 4_000)
    assert_allclose(chances.max(0) > 0, importance > 0)


@pytest.mark.slow
def test_the_parameters_of_continuous_and_discrete_inputs():
    def chance(parameters):
        loc, high, p = parameters
        inputs = [sj.Normal(loc), (0, high), dist.Bernoulli(p), stats.expon()]
        return means(lambda y: (y > 0.5).all(), inputs)

    def exact(parameters):
        loc, high, p = parameters
        return jax.scipy.stats.norm.cdf(loc - 0.5) * (1 - 0.5 / high) * p * np.exp(-0.5)

    at = jnp.array([0.2, 2.0, 0.4])
    assert_unbiased(jax.jacfwd(chance)(at), jax.grad(exact)(at))


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_reverse_mode_through_a_custom_vjp_with_many_weights_in_float32():
    def chance(weights):
        inputs = sj.Normal(np.zeros(20))
        return means(lambda y: doubled(weights @ y).sum() > 1, inputs, 4_096, None)

    weights = jnp.full((100, 20), 1 / (200 * 20**0.5))
    found = jax.jit(jax.grad(chance))(weights)
    assert_allclose((found * weights).sum(), PDF(1), rtol=2e-3)  # Twice the brackets' width.


@pytest.mark.slow
def test_gamma_is_right_across_kinks_and_refused_across_a_jump():
    def prices(spot):
        def payoffs(y):
            gain = spot * jnp.exp(0.3 * y.sum() / 2**0.5 - 0.045) - 100
            kinks = jnp.maximum(gain, 0), jax.nn.relu(gain), jnp.where(gain > 0, gain, 0), abs(gain)
            return jnp.array([*kinks, gain > 0], float)

        return means(payoffs, runs=8)

    with pytest.warns(sj.GradientWarning, match="second derivative across a jump"):
        gammas = derivative(lambda spot: derivative(prices, spot), 100.0)
    assert_unbiased(gammas[:, :4], PDF(0.15) / 30 * np.array([1, 1, 1, 2]), rounding=1e-4)
    assert np.isnan(gammas[:, 4]).all()


@pytest.mark.slow
def test_a_jump_that_cannot_be_read_warns():
    with pytest.warns(sj.GradientWarning, match="cannot read"):
        jax.eval_shape(jax.jacfwd(lambda a: quick_mean(solved, args=a)), 0.3)


@pytest.mark.slow
def test_a_jump_that_only_noise_crosses_warns():
    def model(y, a):
        return jax.random.normal(y["noise"]) > a

    with pytest.warns(sj.GradientWarning, match="Noise"):
        jax.eval_shape(jax.grad(lambda a: quick_mean(model, {"noise": sj.Noise()}, args=a)), 0.3)


@pytest.mark.slow
def test_what_has_no_derivative_says_so_only_when_it_is_asked():
    def run(a):
        return sj.estimate(lambda y: a * y[0] + y[1], 2, key=0, budget=100)

    def with_the_rest(a):
        result = run(a)
        return result.interval()[1], (result, result.sensitivity())

    assert_allclose(jax.grad(with_the_rest, has_aux=True)(1.0)[0], 0.5, atol=4 / 1_200**0.5)
    with pytest.warns(sj.GradientWarning, match="stderr"):
        jax.grad(lambda a: run(a).stderr)(1.0)
    assert np.isnan(derivative(lambda a: run(a).stderr, 1.0))
    with pytest.raises(ValueError, match="Sobol indices have no"):
        jax.grad(lambda a: run(a).sensitivity().total[0])(1.0)
    assert np.isnan(derivative(lambda a: run(a).sensitivity().total[0], 1.0))


def test_a_batch_of_gradients_calls_the_host_once_for_values_and_once_for_derivatives():
    def mean(design):
        return quick_mean(lambda y: jnp.exp(design * y[0]), 1)

    lowered = jax.jit(jax.vmap(jax.value_and_grad(mean))).lower(jnp.ones(50))
    assert lowered.as_text().count("python_cpu_callback") == 2


@pytest.mark.slow
def test_a_guard_that_oscillates_between_the_probes_warns():
    def at(frequency):
        return derivative(lambda a: means(lambda y: jnp.sin(frequency * y[0]) > a), 0.3)

    roots = np.add.outer([np.arcsin(0.3), np.pi - np.arcsin(0.3)], 2 * np.pi * STEPS)
    assert_unbiased(at(1.0), -PDF(roots).sum() / 0.91**0.5, rounding=1e-4)
    with pytest.warns(sj.GradientWarning, match="oscillates"):
        at(12.0)


@pytest.mark.slow
def test_a_derivative_of_a_batch_of_keys_has_each_keys_own():
    @jax.jit
    def answers(scale, key):
        options = {"key": key, "budget": 64, "method": sj.MonteCarlo()}
        result = sj.estimate(lambda y: scale**2 * y[0], 1, **options)
        return jnp.stack([result.mean, result.distribution().std().value])

    def batch(scale):
        return jax.vmap(answers, (None, 0))(scale, jnp.arange(3))

    found = batch(1.0)  # Each is in proportion to the square of the scale.
    assert_allclose(jax.jacrev(batch)(1.0), 2 * found, rtol=0.02)
    assert_allclose(derivative(batch, 1.0)[:, 0], 2 * found[:, 0], rtol=1e-12)


@pytest.mark.slow
def test_a_second_derivative_of_a_batch_of_keys_has_each_keys_own():
    def call(strike, key):
        options = {"key": key, "budget": 64, "method": sj.MonteCarlo()}
        return sj.estimate(lambda y: jnp.maximum(y @ y - strike, 0), PLANE, **options).mean

    delta, keys = jax.jit(jax.grad(call)), jnp.arange(2)
    together = derivative(lambda strike: jax.vmap(delta, (None, 0))(strike, keys), 1.0)
    apart = [derivative(lambda strike, key=key: delta(strike, key), 1.0) for key in keys]
    assert_allclose(together, apart, rtol=1e-6)


def test_the_far_side_of_a_ring_is_not_placed_out_in_the_tail():
    """There its density would look negligible, so it would almost never survive the roulette."""
    root, last = (each.ravel() for each in np.meshgrid(np.linspace(1, 5), np.linspace(-0.9, 0.9)))
    times = np.stack([np.full_like(root, -7.9), last * root])
    width = times[1] - times[0]
    guess = times[0] + width * Cubics(*(root**2 - times**2), *(-2 * times * width)).roots()
    assert (np.exp((root**2 - guess**2) / 2) > 0.05).all()


def test_a_straight_through_rounding_counts_once():
    def model(y, shift):
        x = y[0] + shift
        return x + lax.stop_gradient(jnp.round(x) - x)

    assert_allclose(derivative(lambda a: quick_mean(model, args=a), 0.1), 1, rtol=1e-12)


@pytest.mark.newest
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad, lambda f: jax.jit(jax.grad(f))])
@pytest.mark.slow
def test_a_derivative_that_is_nan_warns(mode):
    def mean(variance):
        return quick_mean(lambda y: jnp.sqrt(jnp.maximum(variance + y[0], 0)))

    with pytest.warns(sj.GradientWarning, match="NaN or infinite"):
        assert np.isnan(mode(mean)(0.5))


@pytest.mark.newest
def test_a_probability_beyond_the_reach_of_the_lines_warns():
    def chance(limit):
        return sj.probability(lambda y: limit - y.sum() / 2**0.5, PLANE, key=0, budget=128).mean

    assert_allclose(jax.grad(chance)(6.0), -PDF(6), rtol=0.1)  # Its error is about 2%.
    with pytest.warns(sj.GradientWarning, match="beyond the lines"):
        jax.grad(chance)(9.0)


@pytest.mark.slow
def test_the_search_on_the_host_is_the_compiled_one():
    def chance(radius):
        options = {"runs": None, "method": sj.Auto()}
        return means(lambda y: ((y - 0.5) ** 2).sum() < radius, budget=128, **options)

    assert_allclose(jax.grad(chance)(1.0), jax.jit(jax.grad(chance))(1.0), rtol=1e-6)


@pytest.mark.slow
def test_a_gap_in_a_mixture_that_moves_warns():
    def mean(weight):
        choice = dist.Categorical(jnp.array([weight, 1 - weight]))
        parts = [dist.Uniform(0.0, 1.0), dist.Uniform(2.0, 3.0)]
        mixture = dist.MixtureGeneral(choice, parts, support=dist.constraints.real)
        return quick_mean(jnp.sum, mixture)

    with pytest.warns(sj.GradientWarning, match="mixture"):
        derivative(mean, 0.4)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    ("model", "most"), [(lambda y, a: a * y[0], 3_100), (lambda y, a: y[0] > a, 5_400)]
)
@pytest.mark.slow
def test_a_gradient_traces_to_few_equations(model, most):
    """The time to trace and compile it follows their count.

    The inputs are uniform, since the size of JAX's own normal quantile varies with its version.
    """
    gradient = jax.grad(lambda a: means(model, 2, args=a, budget=1_024, runs=None))
    traced = jax.make_jaxpr(gradient)(0.3)
    assert sum(1 for _ in all_equations(traced.jaxpr)) <= most


@pytest.mark.slow
def test_noise_beside_an_input_that_moves_draws_no_warning():
    def mean(loc):
        inputs = {"x": sj.Normal(loc), "noise": sj.Noise()}
        return quick_mean(lambda y: y["x"] + jax.random.normal(y["noise"]), inputs)

    assert_allclose(derivative(mean, 0.3), 1, rtol=1e-12)
