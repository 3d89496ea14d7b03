"""Models whose values are extreme, constant or not finite."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_within_errors, each_compiled_method, each_method
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sslhs_jax as sj


def model(y, args):
    offset, scale, edge, beyond = args
    return jnp.where(y[0] > edge, beyond, offset + scale * jnp.abs(y[0] - 0.7 * y[1] ** 2))


def run(method, offset=0.0, scale=1.0, edge=2.0, beyond=jnp.nan, **options):
    args = (offset, scale, edge, beyond)
    return sj.estimate(model, 2, key=0, budget=1_051, args=args, method=method, **options)


@each_method
@settings(max_examples=6)
@example(value=0.1)
@example(value=np.finfo(float).max.item())
@example(value=-1e-300)
@given(value=st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False))
@pytest.mark.slow
def test_a_constant_comes_back_exactly(method, value):
    result = run(method, offset=value, scale=0.0)
    assert (result.mean, result.stderr, result.status) == (value, 0, sj.Status.ALL_EQUAL)
    assert result.interval() == (value, value)
    assert "every sample was equal" in str(result)


@each_compiled_method
@settings(max_examples=4)
@example(exponent=-900)
@example(exponent=1000)
@given(exponent=st.integers(-900, 1000))
def test_units_change_nothing(method, exponent):
    plain, scaled = run(method), run(method, scale=2.0**exponent)
    assert_allclose(scaled.mean / 2.0**exponent, plain.mean, rtol=1e-12)
    assert_allclose(scaled.stderr / 2.0**exponent, plain.stderr, rtol=1e-9)
    assert (scaled.strata.lower == plain.strata.lower).all()
    assert scaled.status == sj.Status.OK


@each_method
def test_a_large_mean_keeps_a_small_spread(method):
    plain, shifted = run(method), run(method, offset=1e11)
    assert abs(shifted.mean - 1e11 - plain.mean) <= 2 * np.spacing(1e11)
    if isinstance(method, sj.Sobol | sj.Auto):
        # Their errors come near the spacing of floats at that mean, which then widens them.
        assert abs(shifted.stderr - plain.stderr) < np.spacing(1e11)
    else:
        assert_allclose(shifted.stderr, plain.stderr, rtol=1e-3)


@each_method
@pytest.mark.parametrize("bad", [jnp.nan, jnp.inf, -jnp.inf])
def test_non_finite_values_raise_with_a_count_and_a_point(method, bad):
    with pytest.raises(sj.NonFiniteError, match=r"at [1-9]\d* of the first") as caught:
        run(method, edge=0.9, beyond=bad)
    assert float(re.search(r"y = \[(.*?),", str(caught.value))[1]) > 0.9

    result = run(method, edge=0.9, beyond=bad, throw=False)
    assert result.status == sj.Status.NON_FINITE
    assert np.isnan([result.mean, result.stderr, *result.interval()]).all()
    assert "NaN or infinity" in str(result)


def test_count_of_failures_is_exact():
    with pytest.raises(sj.NonFiniteError, match="at 5 of the first 50 points"):
        run(sj.SSLHS(), edge=0.9)


def test_a_failed_replication_leaves_the_others_alone():
    clean = run(sj.SSLHS(), replications=20, throw=False)
    result = run(sj.SSLHS(), edge=0.999, replications=20, throw=False)
    failed = np.asarray(result.status == sj.Status.NON_FINITE)
    assert 0 < failed.sum() < 20
    assert np.isnan(result.mean[failed]).all()
    assert (result.mean[~failed] == clean.mean[~failed]).all()
    with pytest.raises(sj.NonFiniteError, match=f"in replication {failed.argmax()},"):
        run(sj.SSLHS(), edge=0.999, replications=20)


def test_failure_raises_inside_jit():
    mean = jax.jit(lambda edge: run(sj.MonteCarlo(), edge=edge).mean)
    assert np.isfinite(mean(2.0))
    with pytest.raises(Exception, match="NaN or infinity"):
        mean(0.5).block_until_ready()


def test_boolean_and_integer_outputs():
    def model(y):
        return y[0] < 0.3, (10 * y[1]).astype(jnp.int8)

    result = sj.estimate(model, 2, key=0, budget=999, method=sj.MonteCarlo())
    assert_within_errors(result, (0.3, 4.5))
