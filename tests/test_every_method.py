"""What every method promises, on the same problems.

`make test-defaults` runs these again as a user would: in float32, with JAX's own settings.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_covers, assert_unbiased, assert_within_errors, each_method, finish
from numpy.testing import assert_allclose
from scipy import stats

import sslhs_jax as sj

pytestmark = pytest.mark.defaults

INPUTS = [(0, 1), (0, 1), sj.Normal()]
BUDGET = 300
PROBLEMS = {
    "smooth": (lambda y: jnp.exp(y[0] + y[1] + y[2] / 4), np.expm1(1) ** 2 * np.exp(1 / 32)),
    "kink": (lambda y: jnp.maximum(y[2] - 0.5, 0), stats.norm.pdf(0.5) - 0.5 * stats.norm.sf(0.5)),
    "jump": (lambda y: 1.0 * (y[0] ** 2 + y[1] ** 2 < 0.6), np.pi * 0.6 / 4),
    "constant": (lambda y: 0.25 + 0 * y[0], 0.25),
    "broken": (lambda y: jnp.log(y[0] - 0.2), np.nan),
}
PROBLEM = {name: np.int32(number) for number, name in enumerate(PROBLEMS)}


def any_model(y, number):
    """One model for all the problems, so that they share a compilation."""
    return jax.lax.switch(number, [model for model, _ in PROBLEMS.values()], y)


def run(method, name, key=0, **options):
    options |= {"budget": BUDGET, "method": method, "args": PROBLEM[name]}
    return sj.estimate(any_model, INPUTS, key=key, **options)


@functools.cache
def single_run(method):
    return run(method, "smooth")


def rounding():
    return jnp.finfo(jnp.result_type(float)).eps


@each_method
@pytest.mark.parametrize("name", ["smooth", "kink", "jump"])
def test_it_is_unbiased_and_its_intervals_hold(method, name):
    # Each run of `sj.Auto` fits surrogates. Its own tests take thousands of smaller runs.
    runs = run(method, name, replications=24 if isinstance(method, sj.Auto) else 400)
    assert runs.mean.dtype == runs.stderr.dtype == jnp.result_type(float)
    assert (runs.evaluations <= BUDGET).all()
    assert_unbiased(np.float64(runs.mean), PROBLEMS[name][1], rounding=4 * rounding())
    assert_covers(runs, PROBLEMS[name][1])


@each_method
def test_a_constant_is_exact_and_a_nan_is_reported(method):
    constant = run(method, "constant")
    assert (constant.mean, constant.stderr, constant.status) == (0.25, 0, sj.Status.ALL_EQUAL)
    with pytest.raises(sj.NonFiniteError):
        run(method, "broken")
    assert np.isnan(run(method, "broken", throw=False).mean)


@each_method
def test_a_key_repeats_its_run_and_another_key_does_not(method):
    assert single_run(method).mean == run(method, "smooth").mean != run(method, "smooth", 1).mean
    assert_within_errors(single_run(method), PROBLEMS["smooth"][1])


@each_method
def test_a_study_gives_the_estimate_of_a_jax_model(method):
    study = sj.Study(INPUTS, key=0, budget=BUDGET, method=method)
    result = finish(study, lambda y: np.exp(y[0] + y[1] + y[2] / 4)).result()
    assert result.evaluations == single_run(method).evaluations == len(study.values)
    assert abs(result.mean - single_run(method).mean) <= result.stderr / 4
    assert_allclose(result.stderr, single_run(method).stderr, rtol=0.25)


@pytest.mark.slow
def test_a_gradient_across_a_jump_and_a_probability():
    def area(radius):
        options = {"key": 0, "budget": 256, "method": sj.Sobol(), "replications": 32}
        return sj.estimate(lambda y: y @ y < radius**2, 2, **options).mean

    assert_unbiased(jax.jacfwd(area)(0.6), np.pi * 0.6 / 2)
    result = sj.probability(lambda z: 4 - z.sum() / 2, [sj.Normal()] * 4, key=0, budget=128)
    assert_within_errors(result, stats.norm.sf(4))


@pytest.mark.slow
def test_the_statistics_of_a_surrogate():
    surrogate = run(sj.Auto(), "kink").surrogate()
    found = surrogate.distribution().quantile(0.9)
    assert abs(found.value - (stats.norm.ppf(0.9) - 0.5)) <= 4 * found.stderr < 0.2
    assert_allclose(surrogate.sensitivity().first_order, [0, 0, 1], atol=0.01)
