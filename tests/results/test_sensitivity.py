"""Sobol indices of whole models, against exact ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_covers, each_method
from numpy.testing import assert_allclose
from scipy import stats

import sslhs_jax as sj


def ishigami(x):
    return jnp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * jnp.sin(x[1]) ** 2


@each_method
@pytest.mark.slow
def test_ishigami(method):
    result = sj.estimate(ishigami, [(-np.pi, np.pi)] * 3, key=0, budget=100_800, method=method)
    indices = result.sensitivity()
    first, second, joint = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    whole = first + second + joint
    assert_allclose(indices.first_order, np.array([first, second, 0]) / whole, atol=0.002)
    assert_allclose(indices.total, np.array([first + joint, second, joint]) / whole, atol=0.002)
    assert indices.unexplained < 0.002
    assert "0.314 0.442 0.000" in str(indices)


@pytest.mark.slow
def test_a_sum_of_twenty_inputs():
    indices = sj.estimate(jnp.sum, 20, key=0, budget=100_800).sensitivity()
    assert_allclose([indices.first_order, indices.total], 0.05, atol=1e-5)


@pytest.mark.slow
def test_what_is_unexplained_bounds_the_error_at_a_jump():
    result = sj.estimate(lambda y: y[0] + y[1] < 1, 3, key=0, budget=20_000, replications=4)
    indices = result.sensitivity()
    assert (indices.unexplained < 0.15).all()
    for found, exact in ((indices.first_order, 1 / 3), (indices.total, 2 / 3)):
        shortfall = np.array([exact, exact, 0]) - np.mean(found, 0)
        noise = 4 * np.std(found, 0, ddof=1) / np.sqrt(len(found))
        assert (np.abs(shortfall) <= indices.unexplained.mean() + noise).all()


@pytest.mark.parametrize("method", [sj.SSLHS(), sj.Adaptive()], ids=["SSLHS", "Adaptive"])
@pytest.mark.slow
def test_intervals_hold_where_strata_crowd_onto_a_jump(method):
    options = {"key": 0, "budget": 100_800, "method": method, "replications": 16}
    indices = sj.estimate(lambda y: y[0] + y[1] < 1, 2, **options).sensitivity()
    assert_covers(indices, [1 / 3, 1 / 3], kind="first_order")
    assert_covers(indices, [2 / 3, 2 / 3], kind="total")


@pytest.mark.slow
def test_a_model_beyond_the_surrogate_is_reported_as_unexplained():
    result = sj.estimate(lambda y: jnp.sin(1e4 * y.sum()), 3, key=0, budget=5_000)
    assert result.sensitivity().unexplained > 0.8


@pytest.mark.slow
def test_many_outputs_under_jit_and_vmap():
    def indices(weight):
        def model(y):
            return {"wave": y[0] + 1j * weight * y[1], "pair": jnp.array([7, 1e9 + 1e-2 * y[1]])}

        return sj.estimate(model, 2, key=0, budget=1_000, replications=2).sensitivity()

    found = jax.jit(jax.vmap(indices))(jnp.array([1.0, 2.0]))
    assert found.total["pair"].shape == (2, 2, 2, 2)
    assert_allclose(found.first_order["wave"][:, 0], [[0.5, 0.5], [0.2, 0.8]], atol=1e-6)
    assert_allclose(found.total["pair"][0, 0], [[np.nan, np.nan], [0, 1]], atol=1e-4)
    assert "undefined" in str(found)


def test_independent_blocks_of_correlated_inputs_have_indices():
    covariance = np.array([[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]])
    result = sj.estimate(
        jnp.sum, sj.MultivariateNormal(np.zeros(3), covariance), key=0, budget=128, method=sj.Auto()
    )
    for source in (result, result.surrogate()):
        indices = source.sensitivity(groups={"pair": [0, 2], "alone": 1})
        assert_allclose([indices.first_order, indices.total], [[0.75, 0.25]] * 2, atol=1e-4)
        with pytest.raises(ValueError, match=r"'y\[0\]' and 'y\[2\]'.*Shapley"):
            source.sensitivity(groups={"some": [0, 1]})


@pytest.mark.slow
@pytest.mark.parametrize("method", [sj.Auto(), sj.SSLHS()], ids=["Auto", "SSLHS"])
def test_a_category_has_its_exact_index(method):
    gains = jnp.array([3.0, -1.0, 4.0, 0.0, 2.5])
    inputs = [stats.randint(0, 5), (0, 1)]
    result = sj.estimate(
        lambda y: gains[y[0].astype(int)] + y[1], inputs, key=0, budget=500, method=method
    )
    exact = gains.var() / (gains.var() + 1 / 12)
    assert_allclose(result.sensitivity().first_order, [exact, 1 - exact], atol=1e-4)


RATES = np.array([1.5, 1.0, 0.6, 0.3, 0.1])
EXCESS = np.expm1(2 * RATES) / (2 * RATES) / (np.expm1(RATES) / RATES) ** 2 - 1
"""The variance of each factor of the model below, over its squared mean."""
WHOLE = (1 + EXCESS).prod() - 1


@functools.cache
def runs_of_a_product(count=None):
    def product(y):
        return jnp.exp(RATES @ jnp.hstack([y["soil"], y["wind"], y["snow"]]))

    inputs = {"soil": [(0, 1)] * 3, "wind": (0, 1), "snow": (0, 1)}
    return sj.estimate(product, inputs, key=0, budget=64, method=sj.Auto(), replications=count)


@pytest.mark.slow
def test_intervals_hold():
    indices = runs_of_a_product(50).sensitivity()
    variances = {
        "first_order": EXCESS,
        "total": EXCESS / (1 + EXCESS) * (1 + WHOLE),
        "second_order": np.outer(EXCESS, EXCESS) * (1 - np.eye(5)),
    }
    for kind, variance in variances.items():
        assert_covers(indices, variance / WHOLE, kind=kind)
        low, high = indices.interval(kind)
        assert np.median(high - low) < 0.1 / 64**0.5, kind  # A tenth of plain sampling's error.


@pytest.mark.slow
def test_groups_take_names_labels_and_positions():
    indices = runs_of_a_product().sensitivity(groups={"weather": ["wind", 4], "top": "soil[0]"})
    assert indices.names == ("weather", "top")
    assert list(indices.to_pandas()["input"]) == ["weather", "top"]
    # A group's index is a sum of those of its inputs, whose intervals are tested above.
    by_input = runs_of_a_product().sensitivity()
    alone, pairs = by_input.first_order, by_input.second_order
    assert_allclose(indices.first_order, [alone[3] + alone[4] + pairs[3, 4], alone[0]])
    excess = np.array([(1 + EXCESS[3:]).prod() - 1, EXCESS[0]])
    for kind, exact in (("first_order", excess), ("second_order", excess.prod() * (1 - np.eye(2)))):
        low, high = indices.interval(kind, 0.9999)
        assert ((low <= exact / WHOLE) & (exact / WHOLE <= high)).all()


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        (["wind"], "must be a dict"),
        ({"a": []}, "is empty"),
        ({"a": ["rain"]}, "'rain', which is no input"),
        ({"a": [5]}, "from 0 to 4"),
        ({"a": ["soil"], "b": [1]}, "in two groups"),
    ],
)
def test_bad_groups_are_refused(groups, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        runs_of_a_product().sensitivity(groups=groups)
