"""`sj.Auto`."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from checks import assert_covers, assert_identical, assert_unbiased, assert_within_errors
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sslhs_jax as sj
from sslhs_jax._learners import cache
from sslhs_jax._quadrature.rule import PROBES

SMALL, LARGE = 64, 1_024
NORMALS = [sj.Normal()] * 5
CUBE = [(0, 1)] * 5
RATES = np.array([1.5, 1.0, 0.6, 0.3, 0.1])
SMOOTH_MEAN = np.prod(np.expm1(RATES) / RATES)
STRADDLE_MEAN = 2 * stats.norm.pdf(0.3) + 0.3 * (2 * stats.norm.cdf(0.3) - 1)


def smooth(y, rates=RATES):
    return jnp.exp(rates @ y)


def straddle(z, strike=0.3):
    return jnp.abs(z.sum() / 5**0.5 - strike)


def disc(y):
    return y[1] ** 2 + y[3] ** 2 < 0.25


KINDS = {
    "smooth": (smooth, CUBE, SMOOTH_MEAN, "that leaves"),
    "lognormal": (lambda z: smooth(z / 4), NORMALS, np.exp(RATES @ RATES / 32), "that leaves"),
    "oblique": (straddle, NORMALS, STRADDLE_MEAN, "rotation"),
    "disc": (disc, CUBE, np.pi / 16, "strata"),
}


def auto(model, inputs, **options):
    options = {"key": 0, "budget": SMALL, "method": sj.Auto()} | options
    return sj.estimate(model, inputs, **options)


def test_a_smooth_model_is_learned_from_few_points():
    result = auto(smooth, CUBE)
    assert "Gaussian process" in str(result)
    assert_within_errors(result, SMOOTH_MEAN)


@pytest.mark.slow
def test_a_thousand_small_runs_show_no_bias():
    """They would show a bias of an eighth of one run's error. `unbiased=False` has nearly one."""
    runs = auto(lambda z: (smooth(z / 4), straddle(z)), NORMALS, budget=16, replications=1_000)
    assert (runs.evaluations == 16).all()
    assert_unbiased(runs.mean[0], KINDS["lognormal"][2])
    assert_unbiased(runs.mean[1], STRADDLE_MEAN)


@pytest.mark.slow
def test_a_fit_to_every_point_is_more_accurate_and_says_that_it_is_biased():
    fair, biased = (
        auto(smooth, CUBE, method=sj.Auto(unbiased=u), replications=100) for u in (True, False)
    )
    assert "biased" in str(biased)
    assert "biased" not in str(fair)
    assert np.mean((biased.mean - SMOOTH_MEAN) ** 2) < np.mean((fair.mean - SMOOTH_MEAN) ** 2) / 3
    assert_covers(fair, SMOOTH_MEAN)
    assert_covers(biased, SMOOTH_MEAN)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_it_learns_the_kind_and_its_intervals_hold(kind):
    """A run that keeps its fits takes seconds. Other tests cover those with many smaller runs."""
    model, inputs, exact, learned = KINDS[kind]
    count = 8 if learned == "that leaves" else 24
    runs = auto(model, inputs, budget=LARGE, replications=count)
    assert learned in str(runs)
    assert (runs.evaluations == LARGE).all()
    assert_unbiased(runs.mean, exact)
    assert_covers(runs, exact)
    net = auto(model, inputs, budget=LARGE, replications=24, method=sj.Sobol())
    assert np.var(runs.mean) < np.var(net.mean) / 2


@pytest.mark.slow
def test_a_cap_that_no_counted_point_reaches_still_widens_the_error():
    cap = 2.9
    runs = auto(lambda z: jnp.minimum(z.sum() / 5**0.5, cap), NORMALS, budget=128, replications=50)
    assert_covers(runs, cap * stats.norm.sf(cap) - stats.norm.pdf(cap))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kink", "mean"),
    [(lambda y: y[1] - 0.9, 0.1**2 / 2), (lambda y: y[0] + y[1] - 2 + 0.2**0.5, 0.2**1.5 / 6)],
    ids=["along an input", "in a corner"],
)
def test_a_kink_that_sixteen_points_all_miss_is_within_the_error(kink, mean):
    runs = auto(lambda y: y.sum() + jnp.maximum(kink(y), 0), 2, budget=16, replications=200)
    assert_covers(runs, 1 + mean)
    assert_within_errors(runs, 1 + mean, errors=5)


@pytest.mark.slow
def test_the_indices_of_a_very_close_fit_survive_rounding():
    runs = auto(smooth, CUBE, budget=512, replications=8)
    excess = np.expm1(2 * RATES) * RATES / (2 * np.expm1(RATES) ** 2) - 1
    exact, indices = excess / (np.prod(1 + excess) - 1), runs.sensitivity()
    low, high = indices.interval()
    assert np.all((low <= exact[None]) & (exact[None] <= high))
    assert (high - low).max() < 1e-3


@pytest.mark.slow
def test_a_block_too_large_to_keep_counts_all_its_points():
    result = auto(disc, CUBE, budget=2**16, method=sj.Auto(max_rounds=3))
    assert result.evaluations == 2**16
    assert result.stderr < 5e-5
    assert_within_errors(result, np.pi / 16)


@pytest.mark.slow
def test_each_output_gets_what_suits_it(float32):
    def outputs(z):
        return {"kink": 1e20 * straddle(z), "smooth": 1e-20 * (1 + z[0] * z[1]), "constant": 2.0}

    result = auto(outputs, NORMALS, budget=512)
    assert_within_errors(result, {"kink": 1e20 * STRADDLE_MEAN, "smooth": 1e-20, "constant": 2})
    assert result.stderr["smooth"] < 1e-25


@pytest.mark.slow
def test_a_long_time_series_shares_its_fits():
    times = np.linspace(0.1, 1, 4_000)
    result, plain = (
        auto(lambda y: jnp.exp(times * (RATES @ y)), CUBE, budget=128, method=method)
        for method in (sj.Auto(), sj.Sobol())
    )
    exact = np.prod(np.expm1(np.outer(times, RATES)) / np.outer(times, RATES), axis=1)
    assert_within_errors(result, exact)
    assert (result.stderr < plain.stderr / 10).all()


@pytest.mark.slow
def test_a_derivative_has_the_weights_of_the_mean_and_beats_a_plain_net():
    def mean(scale, rates, key, method):
        options = {"args": (scale, rates), "budget": 128, "key": key, "method": method}
        return auto(lambda y, a: a[0] * smooth(y, a[1]), CUBE, **options).mean

    exact = jax.grad(lambda rates: jnp.prod(jnp.expm1(rates) / rates))(RATES)[None]
    both = jax.jit(
        jax.vmap(jax.value_and_grad(mean, (0, 1)), (None, None, 0, None)), static_argnums=3
    )
    values, (by_scale, by_rates) = both(1.0, RATES, jnp.arange(8), sj.Auto())
    assert_allclose(by_scale, values, rtol=1e-7)
    plain = both(1.0, RATES, jnp.arange(8), sj.Sobol())[1][1]
    assert np.mean((by_rates - exact) ** 2) < np.mean((plain - exact) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"budget": LARGE, "replications": 2}, {"budget": 400, "rtol": 0.05, "replications": 3}],
    ids=["small", "in strata", "to a tolerance"],
)
def test_a_transformation_calls_back_to_the_same_run(options):
    def run(key):
        result = auto(disc, CUBE, key=key, throw=False, **options)
        return result.mean, result.stderr, result.evaluations, result.strata

    keys = jax.random.split(jax.random.key(0), 2)
    plain = jax.tree.map(lambda *each: np.stack(each), *map(run, keys))
    cache.forget()
    assert_identical(jax.jit(jax.vmap(run))(keys), plain)


@pytest.mark.slow
def test_threads_that_call_back_do_not_wait_for_each_other_for_ever():
    run = jax.jit(lambda key: auto(smooth, CUBE, key=key, replications=4).mean)
    with ThreadPoolExecutor(4) as pool:
        found = [*pool.map(lambda key: np.asarray(run(key)), range(8), timeout=120)]
    assert_array_equal(found, [run(key) for key in range(8)])


@pytest.mark.slow
def test_the_indices_of_a_rotated_design_are_those_of_the_inputs():
    result = auto(straddle, NORMALS, budget=LARGE)
    assert "rotation" in str(result)
    low, high = result.sensitivity().interval("total")
    assert low.max() < high.min() < 1  # By symmetry, all five are the same.


def test_a_mean_near_the_largest_float_is_right(float32):
    result = auto(lambda y: jnp.where(y[0] > 0.3, 3e38, -3e38), 3, budget=128)
    assert result.status == sj.Status.OK
    assert_within_errors(result, 1.2e38)


@pytest.mark.slow
def test_a_tolerance_is_met_early_or_said_to_be_missed():
    options = {"budget": 128, "replications": 8}
    met, missed = (auto(smooth, CUBE, rtol=rtol, **options) for rtol in (1e-2, 1e-13))
    assert np.median(met.evaluations) <= 80
    assert (met.status == sj.Status.OK).all()
    assert (missed.status == sj.Status.BUDGET_EXHAUSTED).all()
    assert (missed.evaluations == 128).all()
    assert_within_errors(missed, SMOOTH_MEAN, errors=5)


@given(
    st.lists(st.integers(16, 10**7) | st.integers(16, 3_000), min_size=1, max_size=3, unique=True),
    st.none() | st.integers(1, 9),
    st.booleans(),
    st.sampled_from([0, 5, 300, 20_000]),
)
@example([16, 17], None, True, 0)
@example([1_024], 2, False, 0)
def test_rounds_spend_each_budget_exactly_and_keep_to_their_limit(budgets, limit, may_stop, known):
    budgets = tuple(sorted(budgets))
    plan = sj.Auto(max_rounds=limit)._plan(3, budgets, may_stop=may_stop, known=known)
    ends = [each.end for each in plan.rounds]
    assert set(budgets) <= {each.end for each in plan.rounds if each.concludes}
    assert all(a < b for a, b in itertools.pairwise(ends))
    assert plan.evaluations == budgets[-1]
    assert sum(end <= budgets[0] for end in ends) <= (limit or len(ends))
    for start, each in zip([0, *(each.end for each in plan.rounds)], plan.rounds, strict=False):
        assert not each.probes or each.end - start >= PROBES + 8 * (each.step is not None)
    shorter = sj.Auto(max_rounds=limit)._plan(3, budgets[:1], may_stop=may_stop, known=known)
    assert plan.rounds[: len(shorter.rounds)] == shorter.rounds


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: auto(jnp.sum, 1_001), "up to 1,000 inputs"),
        (lambda: auto(jnp.sum, 2, budget=15), "at least 16"),
        (lambda: sj.Auto(unbiased="no"), "True or False"),
        (lambda: sj.Auto(max_rounds=False), "whole number"),
    ],
)
def test_bad_options_are_refused(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


@pytest.mark.slow
def test_threads_may_fit_at_once():
    """They share the memory of fits, and the limit on BLAS, which is lifted again afterwards."""
    limits = threadpoolctl.threadpool_info()
    alone = auto(smooth, CUBE, replications=4).mean
    with ThreadPoolExecutor(4) as pool:
        for means in pool.map(lambda _: auto(smooth, CUBE, replications=4).mean, range(16)):
            assert_array_equal(means, alone)
    assert threadpoolctl.threadpool_info() == limits


@pytest.mark.slow
def test_the_pilots_process_serves_where_a_net_has_too_many_points_for_one():
    """Hermite's polynomials cannot follow a model that levels off, and the process can."""
    inputs = [sj.Normal(0.0, 0.6), (1.5, 4)]
    result = auto(lambda y: jax.nn.sigmoid(y[0] * y[1]), inputs, budget=4_096)
    assert "Gaussian process" in str(result)
    assert_within_errors(result, 0.5)
