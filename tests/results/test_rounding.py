"""In float32 an estimate is right, or the user hears that precision is the cause.

Warnings are errors in these tests, so a run outside `pytest.warns` has drawn none.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_within_errors
from jax import lax
from scipy import stats

import sslhs_jax as sj
from sslhs_jax._model.integrand import trace_model
from sslhs_jax._model.shadow import values_and_errors

pytestmark = pytest.mark.usefixtures("float32")

SIZES = {"bore": sj.Normal(250.01, 0.002), "shaft": sj.Normal(250.0, 0.002)}
JAM = stats.norm(0.01, 0.002 * 2**0.5).cdf(0)
NARROW, IN_MODEL = r"Input '(bore|shaft)'.*float32.*enable_x64", r"model loses.*float32.*enable_x64"
either_kind = pytest.mark.parametrize(
    "wrap", [lambda model: model, pytest.param(sj.BlackBox, marks=pytest.mark.slow)]
)


def clearance(y):
    return y["bore"] - y["shaft"]


def mean(model, inputs, **settings):
    return sj.estimate(model, inputs, key=0, budget=4_096, method=sj.LatinHypercube(), **settings)


def probability(limit_state, inputs, **settings):
    return sj.probability(limit_state, inputs, key=0, budget=512, **settings)


@either_kind
@pytest.mark.parametrize(("run", "exact"), [(mean, 0.01), (probability, JAM)])
@pytest.mark.slow
def test_narrow_inputs_are_named_and_both_remedies_work(wrap, run, exact):
    with pytest.warns(UserWarning, match=NARROW):
        result = run(wrap(clearance), SIZES)
    assert result.status == sj.Status.ROUNDED
    assert "float32" in repr(result)
    deviations = {"bore": sj.Normal(0.01, 0.002), "shaft": sj.Normal(0.0, 0.002)}
    assert_within_errors(run(wrap(clearance), deviations), exact)
    if wrap is not sj.BlackBox:
        with jax.enable_x64(True):
            assert_within_errors(run(clearance, SIZES), exact)


def test_rounding_that_the_error_bar_covers_passes():
    result = mean(lambda y: y["bore"], SIZES)
    assert result.status == sj.Status.OK
    assert_within_errors(result, 250.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit_state", "args"),
    [
        (jax.jit(lambda y: (1e6 + 3) - (1e6 + y[0])), None),
        (lambda y: (1e9 + 3) - (1e9 + y[0]), None),
        (lambda y: jnp.exp(-30 * y[0]), None),
        (lambda y, sizes: sizes[0] - sizes[1] - 0.0005 * y[0], (250.0015, 250.0)),
        (sj.BlackBox(lambda y: 1e-50 * (3 - y[0])), None),
        (sj.BlackBox(lambda y: np.float32(250.006) - np.float32(250 + 0.002 * y[0])), None),
    ],
    ids=["cancels", "all zero", "underflows", "args", "box underflows", "box cancels"],
)
def test_a_margin_whose_sign_is_rounded_away(limit_state, args):
    with pytest.warns(UserWarning, match=IN_MODEL):
        result = probability(limit_state, [sj.Normal()], args=args)
    assert result.status != sj.Status.OK


@pytest.mark.slow
@pytest.mark.parametrize(
    "limit_state", [lambda y: jnp.maximum(3 - y[0], 0), lambda y: 2 - jnp.floor(y[0] - 1)]
)
def test_true_ties_at_zero_are_no_rounding(limit_state):
    assert_within_errors(probability(limit_state, [sj.Normal()]), stats.norm.sf(3))


def test_a_black_box_that_clips_its_margin_at_zero_loses_no_digits():
    box = sj.BlackBox(lambda y: max(3 - y.sum() / 3**0.5, 0))
    result = sj.probability(box, [sj.Normal()] * 3, key=0, budget=128)
    assert_within_errors(result, stats.norm.sf(3))
    assert result.status == sj.Status.OK


@pytest.mark.slow
def test_a_tail_beyond_float32_ranks():
    class Exponential:
        def icdf(self, rank):
            return -jnp.log1p(-rank)

    with pytest.warns(UserWarning, match=r"`icdf`.*upper tail.*enable_x64"):
        probability(lambda y: 20 - y[0], [Exponential()])


@either_kind
def test_a_mean_that_cancels_in_the_model(wrap):
    with pytest.warns(UserWarning, match=IN_MODEL):
        mean(wrap(lambda y: (1e5 + jnp.float32(y[0])) - 1e5), 1)


def test_a_comparison_of_rounded_sums():
    with pytest.warns(UserWarning, match=IN_MODEL):
        mean(jax.jit(lambda y: 1e6 + y[0] > 1e6 + 0.3), 1)
    assert_within_errors(mean(lambda y: (1e6 + y[0] > 0) * y[0], 1), 0.5)


@pytest.mark.slow
def test_the_status_is_set_under_jit():
    def status(spread):
        sizes = {"bore": sj.Normal(250.01, spread), "shaft": sj.Normal(250.0, spread)}
        return mean(clearance, sizes, throw=False).status

    found = jax.jit(jax.vmap(status))(jnp.array([0.002, 2.0]))
    assert found.tolist() == [sj.Status.ROUNDED, sj.Status.OK]


@pytest.mark.filterwarnings("ignore:The model draws random numbers")
@pytest.mark.newest
def test_the_float64_twin_follows_loops_branches_and_solvers():
    def model(y):
        total = lax.scan(lambda total, _: (total + y[0] / 64, None), 2.0**20, length=64)[0]
        halved = lax.while_loop(lambda x: x > 0.125, lambda x: x / 2, y[1])
        solved = jnp.linalg.solve(jnp.diag(1 + y), y)[0] + jax.nn.relu(y[1])
        noise = jax.random.uniform(jax.random.key(0)) * jnp.fft.fft(y)[0].real
        return total - 2.0**20, lax.cond(y[0] > 0, jnp.sin, jnp.cos, halved), solved, noise

    found = values_and_errors(trace_model(model, None, 2), jnp.array([[0.5, 0.25]]))
    values, errors, _ = np.asarray(found)[0, :, :4]
    np.testing.assert_allclose(values[:3], [0.5, np.sin(0.125), 1 / 3 + 0.25], rtol=1e-6)
    np.testing.assert_allclose(errors, [-0.5, 0, 0, 0], atol=1e-6)


def test_a_model_with_a_callback_is_not_called_again():
    calls = []

    def count(y):
        calls.append(y.size)
        return y

    model = trace_model(lambda y: jax.pure_callback(count, y, y), None, 1)
    assert not values_and_errors(model, jnp.ones((2, 1))).any()
    assert not calls


@pytest.mark.parametrize("statistic", ["quantile", "tail_mean"])
def test_a_level_that_rounds_to_one_is_out_of_reach(statistic):
    at_level = getattr(mean(lambda y: y["bore"], SIZES).distribution(), statistic)
    with pytest.warns(UserWarning, match=r"beyond.*float32.*enable_x64"):
        found = at_level(1 - 1e-8)
    assert np.isfinite(found.value)
    assert np.isinf(found.stderr)
    with pytest.raises(ValueError, match="float32"):
        at_level(jnp.array(1 - 1e-8))


def test_statistics_of_an_output_with_few_floats():
    output, law = mean(lambda y: 1e6 + y[0], 1).distribution(), stats.uniform(1e6)
    below, edge = output.cdf(1e6 + 0.5), output.quantile(0.41)
    assert abs(float(below.value) - 0.5) < 4 * below.stderr < 0.3
    assert abs(float(edge.value) - law.ppf(0.41)) < 4 * edge.stderr
