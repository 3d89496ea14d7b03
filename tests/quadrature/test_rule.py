"""Designs, sums and control variates, alone."""

import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sslhs_jax as sj
from sslhs_jax._engine.learning import Context
from sslhs_jax._inputs import read_inputs
from sslhs_jax._learners import cache
from sslhs_jax._numerics.error_bars import Estimate
from sslhs_jax._quadrature.control_variate import cross_fit
from sslhs_jax._quadrature.design import Design, locate
from sslhs_jax._quadrature.estimate import conclude, steadied
from sslhs_jax._quadrature.sums import NetSums
from sslhs_jax._sampling.rotation import reflections_onto

STRATA = jax.device_get(sj.Strata.whole_cube(2, 3).bisect(0, 0, 1).bisect(1, 1, 2))
KEY = np.array([3, 4], np.uint32)

pytestmark = pytest.mark.usefixtures("on_the_host")


def rule_of(model, dim, size, nets):
    method = sj.Auto()
    context = Context.of(method._plan(dim, (size,)), read_inputs(dim), None)
    rule = method.start(KEY, context, 1)
    batch = rule.next_batch(Design.whole_cube(dim, nets), size, False)
    nodes = batch.draw(KEY, np.arange(size), rule.precision)
    return rule.begin(batch).add(nodes, model(nodes.points)[None])


@given(
    st.lists(st.floats(1e-9, 1), min_size=3, max_size=3),
    st.integers(12, 10**9),
    st.integers(0, 10**9),
)
def test_a_larger_total_only_adds_points(allocation, total, more):
    design, none = Design.in_strata(STRATA, np.array(allocation)), np.zeros(3, int)
    before = design.grown(none, total)
    after = design.grown(before, more)
    assert (before.sum(), after.sum()) == (total, total + more)
    assert (before >= 4).all()
    assert (after >= before).all()
    assert np.count_nonzero(before & (before - 1)) <= 1
    assert_array_equal(after, design.grown(none, total + more))


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_the_host_and_a_derivative_draw_the_same_points(precision):
    design = Design.in_strata(STRATA, np.ones(3))._replace(stream=7)
    net, place = locate(np.array([4, 8, 300]), np.arange(312))
    rotated = design._replace(reflections=reflections_onto(np.array([[3.0, 1], [0, 1]])))
    eps = np.finfo(precision).eps
    with jax.enable_x64(precision == "float64"):
        draw = jax.jit(lambda design, key: design.draw(key, net, place, np.dtype(precision)).points)
        # A rotation mixes the inputs' scores, so its rounding is not relative to each coordinate.
        for each, rtol, atol in ((design, eps, 0), (rotated, 0, 100 * eps)):
            on_host = each.draw(KEY, net, place, np.dtype(precision)).points
            assert_allclose(draw(each.padded(5), KEY), on_host, rtol, atol)


@given(st.integers(1, 199))
def test_sums_do_not_depend_on_how_the_rounds_cut_a_net(first):
    place, values = np.arange(200), np.random.default_rng(0).normal(size=(1, 200))
    at_once, start = NetSums.of_one_net(values), NetSums.of_one_net(values[:, :first])
    in_two = start.add(0 * place[first:], place[first:], values[:, first:], np.array([200]))
    assert_allclose(in_two.means, at_once.means, atol=1e-15)
    assert_allclose(at_once.means[0, 1, 0], values[0, 16:32].mean())


@given(st.lists(st.integers(1, 60), min_size=2, max_size=2), st.floats(-1e6, 1e6))
@example([1, 55], 121.0)
def test_flat_nets_at_different_levels_have_no_error(counts, level):
    net, place = locate(counts := np.array(counts), np.arange(counts.sum()))
    sums = NetSums.empty(2, 1).add(net, place, np.where(net == 0, 0.1, level)[None], counts)
    found = sums.estimate(np.array([0.75, 0.25]), False).estimate
    assert found.stderr == 0
    assert_allclose(found.mean, 0.075 + level / 4, atol=1e-15)


def test_a_lone_net_in_many_inputs_allows_for_what_it_confounds():
    rules = (rule_of(lambda y: np.sign(y[:, 0] - 0.5), dim, 32, 1) for dim in (2, 20))
    few, many = (conclude(rule, None).estimate for rule in rules)
    assert few.stderr == 0  # Every pair of the net's points has one on each side.
    assert many.stderr == pytest.approx(0.3 * 32**-0.5)
    assert many.inverse_dof == 0.5 > few.inverse_dof


def test_an_error_bar_cannot_dip_by_luck():
    previous, lucky = (Estimate(*np.array([[0.5], [stderr], [0.1]])) for stderr in (0.01, 1e-6))
    assert 0.004 < steadied(lucky, previous, np.array([0.29]), 64, 80).stderr < 0.01
    assert steadied(previous, previous, np.array([0.29]), 64, 80).stderr == previous.stderr


def test_no_net_has_a_part_in_the_fit_that_corrects_it():
    """This is why the mean is unbiased: a net's values may change at will, and its fit stays."""

    def fits(change):
        cache.forget()
        rule = rule_of(lambda y: np.exp(y.sum(1)) + change * (np.arange(32) < 16), 2, 32, 2)
        return [fold.blend for fold in cross_fit(rule).folds]

    before, after = fits(0), fits(1e6 * np.sin(np.arange(32)))
    jax.tree.map(assert_array_equal, before[0], after[0])
    assert before[1].scale != after[1].scale


@pytest.mark.parametrize("size", [32, 256], ids=["a process", "a blend"])
def test_signed_weights_give_the_corrected_mean(size):
    rule = rule_of(lambda y: np.exp(y.sum(1)) + abs(y[:, 0] - 0.4), 3, size, 2)
    control = cross_fit(rule)
    weights = 1 / size + control.signed_weights(rule)
    assert_allclose(
        (weights * rule.block.values).sum(), conclude(rule, control).estimate.mean, 1e-9
    )
