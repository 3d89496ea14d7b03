import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc

import sslhs_jax as sj
from sslhs_jax._inputs import read_inputs
from sslhs_jax._learners.basis import basis_for
from sslhs_jax._numerics.error_bars import Estimate
from sslhs_jax._quadrature.control_variate import ControlVariate
from sslhs_jax._quadrature.design import Design, Nodes, locate
from sslhs_jax._quadrature.estimate import conclude, steadied
from sslhs_jax._quadrature.rule import Capacity, Rule
from sslhs_jax._quadrature.sums import NetSums

STRATA = sj.Strata.whole_cube(2, 4).bisect(0, 0, 1).bisect(1, 1, 2)
counts_of, add, estimate_of = map(jax.jit, (Design.counts, NetSums.add, NetSums.estimate))


@given(
    st.lists(st.floats(1e-9, 1), min_size=3, max_size=3),
    st.integers(12, 10**9),
    st.integers(0, 10**9),
)
def test_a_larger_total_only_adds_points(allocation, total, more):
    design = Design.in_strata(STRATA, jnp.array([*allocation, 0]))
    before, after = (np.array(counts_of(design, jnp.int32(n))) for n in (total, total + more))
    assert (before.sum(), after.sum(), after[3]) == (total, total + more, 0)
    assert (before[:3] >= 4).all()
    assert (after >= before).all()
    assert np.count_nonzero(before & (before - 1)) <= 1


@given(st.integers(1, 199))
def test_sums_do_not_depend_on_how_the_rounds_cut_a_net(first):
    place, values = jnp.arange(200, dtype=jnp.int32), np.random.default_rng(0).normal(size=(1, 200))
    nodes, whole = Nodes(None, 0 * place, place), jnp.array([200], jnp.int32)
    at_once = add(NetSums.empty(1, 1), nodes, values, place >= 0, whole)
    start = add(NetSums.empty(1, 1), nodes, values, place < first, jnp.array([first], jnp.int32))
    in_two = add(start, nodes, values, place >= first, whole)
    assert_allclose(in_two.means, at_once.means, atol=1e-15)
    assert_allclose(at_once.means[0, 1, 0], values[0, 16:32].mean())


@given(st.lists(st.integers(1, 60), min_size=2, max_size=2), st.floats(-1e6, 1e6))
def test_flat_nets_at_different_levels_have_no_error(counts, level):
    net, place = locate(counts := jnp.array(counts, jnp.int32), jnp.arange(120, dtype=jnp.int32))
    values = jnp.where(net == 0, 0.1, level)[None]
    sums = add(NetSums.empty(2, 1), Nodes(None, net, place), values, place < counts[net], counts)
    found = estimate_of(sums, jnp.array([0.75, 0.25]), jnp.array(False)).estimate
    assert found.stderr == 0
    assert_allclose(found.mean, 0.075 + level / 4, atol=1e-15)


def rule_of_one_net(dim, *ends):
    rule, design = Rule.empty(dim, 1, Capacity(1, ends[-1], 0)), Design.whole_cube(dim, 1)
    for end in ends:
        rule = rule.begin(*rule.next_batch(design, jnp.int32(end), jnp.array(False)))
        design = rule.design
    nodes = rule.node(jnp.zeros(2, jnp.uint32), jnp.arange(ends[-1], dtype=jnp.int32))
    return rule.add(nodes, nodes.points[None, :, 0], nodes.place >= 0)


def test_a_lone_net_in_many_inputs_allows_for_what_it_confounds():
    few, many = (
        jax.jit(lambda dim=dim: conclude(rule_of_one_net(dim, 32), None, None).estimate)()
        for dim in (2, 20)
    )
    assert many.stderr == pytest.approx(0.3 * (12 * 32) ** -0.5, rel=0.02)
    assert many.inverse_dof == 0.5 > few.inverse_dof


def test_an_error_bar_cannot_dip_by_luck():
    previous, lucky = (Estimate(*jnp.array([[0.5], [stderr], [0.1]])) for stderr in (0.01, 1e-6))
    steady = jax.jit(lambda now: steadied(now, previous, rule_of_one_net(2, 64, 80)).stderr)
    assert 0.004 < steady(lucky) < 0.01
    assert steady(previous) == previous.stderr


def test_no_net_has_a_part_in_the_fit_that_corrects_it():
    """This is why the mean is unbiased: a net's values may change at will, and its fit stays."""
    points, place = qmc.Sobol(2, rng=0).random(32), jnp.arange(32, dtype=jnp.int32)
    blank = ControlVariate.blank(basis_for(read_inputs(2)), 1, (16,))

    @jax.jit
    def fits(values):
        rule = Rule.empty(2, 1, Capacity(3, 32, 0))
        rule = rule.begin(*rule.next_batch(Design.whole_cube(2, 3, 2), 32, jnp.array(False)))
        rule = rule.add(Nodes(points, place // 16, place % 16), values[None], place >= 0)
        return blank.fitted(rule, 16, jnp.array(True), jnp.array(False)).surrogates

    values = np.exp(points.sum(1))
    before, after = fits(values), fits(np.r_[1e6 * np.sin(1e3 * values[:16]), values[16:]])
    jax.tree.map(lambda a, b: assert_array_equal(a[0], b[0]), before, after)
    assert before.scale[1] != after.scale[1]
