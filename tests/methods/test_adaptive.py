"""`sj.Adaptive`, and the nets that it is made of."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_covers, assert_tiles_the_cube, assert_unbiased
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import sslhs_jax as sj
from sslhs_jax._methods.adaptive.design import allocate
from sslhs_jax._numerics.arrays import coarse, first_largest
from sslhs_jax._sampling.nets import _reverse_bits, _reversed_directions, scrambled_net

RUNS, BUDGET = 200, 6_000
MODELS = {
    "disc": (lambda y: 1.0 * ((y[1] - 0.45) ** 2 + (y[2] - 0.6) ** 2 < 0.09), 0.09 * np.pi),
    "smooth": (lambda y: jnp.sin(2 * np.pi * y[0]) * y[2] + jnp.sin(2 * np.pi * y[1]) ** 2, 0.5),
    "rare": (lambda y: 1.0 * (y[0] + y[1] > 1.94), 0.06**2 / 2),
}


def any_model(y, number):
    return jax.lax.switch(number, [model for model, _ in MODELS.values()], y)


@functools.cache
def run(name, replications=RUNS):
    options = {"args": list(MODELS).index(name), "method": sj.Adaptive()}
    return sj.estimate(any_model, 3, key=0, budget=BUDGET, replications=replications, **options)


def test_direction_numbers_give_scipys_points():
    directions = _reverse_bits(_reversed_directions(40))
    points = stats.qmc.Sobol(40, scramble=False, bits=32).random(1_024)
    for bit in range(10):  # In Gray code order, point 2^(k+1) - 1 is direction number k.
        assert (points[2 ** (bit + 1) - 1] * 2**32 == directions[:, bit]).all()
    # Its public interface reaches number k only by way of 2^k points.
    all_of_scipys = stats.qmc.Sobol(1_000, scramble=False, bits=32)._sv
    assert (_reverse_bits(_reversed_directions(1_000)) == all_of_scipys).all()


@jax.jit
def net_of_64(seed):
    def part(number):
        key = jnp.stack([seed, seed]).astype(jnp.uint32)
        return scrambled_net(key, 0, jnp.array([1, 2, 0]), 16, number, 4)

    return jax.vmap(part)(jnp.arange(4)).reshape(64, 3)


@given(st.integers(0, 2**31 - 1))
def test_a_net_has_one_point_in_every_dyadic_box(seed):
    points = np.asarray(net_of_64(seed))
    assert (np.sort((64 * points).astype(int), axis=0) == np.arange(64)[:, None]).all()
    for rows in 2 ** np.arange(7):
        boxes = (points[:, [0, 2]] * [rows, 64 // rows]).astype(int)
        assert len(np.unique(boxes, axis=0)) == 64


def test_each_point_of_a_net_is_uniform():
    bins = (8 * np.asarray(jax.vmap(net_of_64)(jnp.arange(10_000)))[:, 37]).astype(int)
    assert stats.chisquare(np.bincount(bins @ [64, 8, 1], minlength=512)).pvalue > 1e-4


@given(st.lists(st.floats(1e-9, 1), min_size=12, max_size=12), st.integers(12, 10**8))
def test_allocation_gives_powers_of_two_within_the_budget(needs, budget):
    wanted = np.array([*needs, 0]) / sum(needs)
    *packets, unused = np.asarray(jax.jit(allocate)(wanted, np.int32(budget))).tolist()
    assert unused == 0
    assert all(count.bit_count() == 1 for count in packets)
    assert 0 <= budget - sum(packets) < min(packets)


@given(st.integers(1, 200), st.integers(300, 10**7), st.booleans())
def test_nearly_all_of_any_budget_is_planned(dim, budget, may_stop):
    plan = sj.Adaptive()._plan(dim, (budget,), may_stop=may_stop)
    assert 0.9 * budget <= sum(round_.evaluations for round_ in plan.schedule) <= budget


@pytest.mark.parametrize("name", ["disc", "smooth", "rare"])
@pytest.mark.slow
def test_unbiased_with_intervals_that_hold(name):
    result = run(name)
    assert_unbiased(result.mean, MODELS[name][1])
    assert_covers(result, MODELS[name][1])
    assert 0.95 * BUDGET < result.evaluations.min() <= result.evaluations.max() <= BUDGET
    assert_tiles_the_cube(jax.tree.map(lambda corners: corners[0], result.strata))


def test_it_splits_at_a_jump_and_not_for_a_smooth_model():
    def strata(name):
        return np.median((run(name).strata.volume > 0).sum(1))

    assert strata("smooth") == 1
    assert strata("disc") > 20


def test_it_beats_eight_sobol_nets_at_a_jump():
    rng = np.random.default_rng(0)
    model, exact = MODELS["disc"]
    nets = [model(stats.qmc.Sobol(3, rng=rng).random(1_024).T).mean() for _ in range(RUNS)]
    assert np.mean((run("disc").mean - exact) ** 2) < np.var(nets) / 8


def test_a_result_holds_little_more_than_its_values_and_strata():
    result = run("disc")
    needed, whole = (
        sum(leaf.nbytes for leaf in jax.tree.leaves(each))
        for each in ((result.strata, result._record.values), result)
    )
    assert whole < 1.1 * needed


@pytest.mark.slow
def test_a_replication_is_the_same_alone_under_jit():
    alone = jax.jit(lambda: run.__wrapped__("disc", None).mean)()
    assert_allclose(alone, run("disc").mean[0], rtol=1e-12)


def test_convergence_plot_has_a_point_for_the_pilot_and_the_final_nets():
    (line,) = sj.plot.convergence(run("disc")).lines
    pilot, final = line.get_ydata()
    assert 0 < final < pilot


def test_a_tiny_budget_is_refused():
    with pytest.raises(ValueError, match="at least 128"):
        sj.estimate(jnp.sum, 1, key=0, budget=100, method=sj.Adaptive())


@given(st.lists(st.sampled_from([-1, 0, 1e-300, 0.5, 0.5001, 3, 1e30]), min_size=7, max_size=7))
def test_first_largest_is_argmax(scores):
    scores = jnp.array([*scores, 0.0])
    assert first_largest(scores) == coarse(scores).argmax()


@pytest.mark.parametrize("count", [2**15, 2**15 + 1])
def test_first_largest_reaches_the_last_index(count):
    assert first_largest(jnp.zeros(count).at[-1].set(1)) == count - 1
