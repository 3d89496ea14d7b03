"""A covariance may be singular, and the labels of parameters are matched."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from checks import assert_within_errors
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sslhs_jax as sj
from sslhs_jax._inputs import read_inputs
from sslhs_jax._inputs.covariance import cholesky_factor

NAMES = ("area", "depth", "porosity")
COVARIANCE = pd.DataFrame([[1, 0.1, 0], [0.1, 4, 2.4], [0, 2.4, 9]], NAMES, NAMES)
MEAN = pd.Series([1.0, 2.0, 3.0], NAMES)
LOADS = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], ["north", "south"], ["wind", "snow"])


def points_of(inputs):
    return sj.Study(inputs, key=0, budget=16, method=sj.MonteCarlo()).to_pandas(pending=True)


def kernel(length, size=20):
    x = np.linspace(0, 1, size)
    return jnp.exp(-0.5 * (x[:, None] - x[None]) ** 2 / length**2)


@given(st.integers(0, 999), st.integers(1, 30), st.integers(1, 30))
def test_a_factor_of_any_rank_and_units_gives_its_matrix_back(seed, dim, rank):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-8, 8, dim) * (rng.random(dim) > 0.1)
    root = units[:, None] * rng.normal(size=(dim, rank))
    matrix = root @ root.T
    factor, deviations = cholesky_factor(matrix), matrix.diagonal() ** 0.5
    assert not np.triu(factor, 1).any()
    assert (abs(factor @ factor.T - matrix) <= 1e-6 * np.outer(deviations, deviations)).all()


def test_inputs_with_a_correlation_of_one_are_equal():
    points = points_of(sj.GaussianCopula([(0, 1)] * 3, [[1, 1, 0], [1, 1, 0], [0, 0, 1]]))
    assert_array_equal(points["y[0]"], points["y[1]"])


@pytest.mark.parametrize("matrix", [[[1, 1.001], [1.001, 1]], [[0, 1e-9], [1e-9, 1]], -np.eye(2)])
def test_a_matrix_that_is_no_covariance_is_refused(matrix):
    with pytest.raises(ValueError, match="positive semidefinite"):
        points_of(sj.MultivariateNormal([0, 0], matrix))
    assert np.isnan(jax.jit(cholesky_factor)(np.array(matrix, float))).all()


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow
def test_a_smooth_field_can_be_traced_and_differentiated(x64):
    def variance_of_average(length):
        inputs = read_inputs(sj.MultivariateNormal(np.zeros(20), kernel(length)))
        # The field is linear in its scores, so their variances add.
        return (jax.vmap(inputs.from_scores)(jnp.eye(20)).mean(1) ** 2).sum()

    def with_derivative(function):
        return jax.jit(lambda length: jax.jvp(function, (length,), (1.0,)))(0.3)

    with jax.enable_x64(x64):
        exact = with_derivative(lambda length: kernel(length).mean())
        assert_allclose(with_derivative(variance_of_average), exact, rtol=1e-3)


def test_runs_of_a_smooth_field_can_be_reused():
    covariance, rng = np.asarray(kernel(0.5, 16)), np.random.default_rng(0)
    inputs = sj.MultivariateNormal(np.zeros(16), covariance)
    points = rng.multivariate_normal(inputs.mean, covariance, 40)
    box = sj.BlackBox(lambda y: y.mean() ** 2)
    result = sj.estimate(box, inputs, key=0, budget=32, reuse=(points, points.mean(1) ** 2))
    assert_within_errors(result, covariance.mean())


def test_equal_inputs_share_their_shapley_effect():
    inputs = sj.MultivariateNormal(np.zeros(3), [[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    points = np.random.default_rng(0).normal(size=(60, 2))[:, [0, 0, 1]]
    effects = sj.Surrogate.fit(inputs, points, points.sum(1)).shapley_effects()
    assert_allclose(effects.value, [0.4, 0.4, 0.2], atol=0.02)


@pytest.mark.parametrize(
    "container",
    [
        lambda table: table,
        lambda table: table[::-1].rename(columns=str.upper),
        lambda table: table.reset_index(drop=True),
        lambda table: pl.DataFrame(table.to_dict("list")),
        xr.DataArray,
    ],
)
def test_labelled_parameters_are_matched_to_the_names(container):
    order = ["depth", "porosity", "area"]
    table, plain = container(COVARIANCE.loc[order, order]), COVARIANCE.to_numpy()
    expected = points_of({NAMES: sj.MultivariateNormal(MEAN.to_numpy(), plain)})
    assert points_of({NAMES: sj.MultivariateNormal(MEAN[::-1], table)}).equals(expected)
    # Without names, the first labelled parameter sets the order.
    assert_array_equal(points_of(sj.MultivariateNormal(MEAN, table)), expected)


def test_labelled_vectors_are_matched_and_other_labels_go_by_position():
    expected = points_of({NAMES: sj.Normal(MEAN.to_numpy(), MEAN.to_numpy())})
    assert points_of({NAMES: sj.Normal(MEAN[::-1], MEAN)}).equals(expected)
    other = MEAN.set_axis(["x", "y", "z"])
    assert points_of({NAMES: sj.Normal(other, other[::-1])}).equals(expected)
    by_case = points_of({("t", "T"): sj.Normal(pd.Series({"T": 300, "t": 1}), 0)})
    assert by_case[["t", "T"]].iloc[0].tolist() == [1, 300]
    with pytest.raises(ValueError, match="does not match"):
        points_of({NAMES: sj.Normal(MEAN.set_axis(["depth", "area", "phi"]))})


@pytest.mark.parametrize("family", [sj.Normal, stats.norm])
@pytest.mark.parametrize(
    "reordered",
    [
        lambda table: table[::-1],
        lambda table: table.iloc[::-1, ::-1].rename(columns=str.upper),
        lambda table: pl.DataFrame(table.iloc[:, ::-1].to_dict("list")),
        lambda table: xr.DataArray(table.iloc[::-1, ::-1]),
    ],
)
def test_the_labelled_parameters_of_a_matrix_are_matched(family, reordered):
    expected = points_of({"load": family(LOADS.to_numpy(), LOADS.to_numpy())})
    assert points_of({"load": family(LOADS, reordered(LOADS))}).equals(expected)


def test_a_labelled_row_is_matched_to_the_columns_of_a_matrix():
    row = LOADS.iloc[0]
    expected = points_of({"load": sj.Normal(LOADS.to_numpy(), row.to_numpy())})
    assert points_of({"load": sj.Normal(LOADS, row[::-1])}).equals(expected)


@pytest.mark.parametrize(
    ("loc", "scale", "message"),
    [
        (LOADS, LOADS.set_axis(["south", "east"]), "does not match"),
        (LOADS, LOADS.T, "different axes"),
        (LOADS["wind"], LOADS, "different axes"),
        (xr.DataArray(np.ones((2, 2)), dims=["x", "t"]), xr.DataArray([1, 2], dims="x"), "'x' on"),
    ],
)
def test_a_matrix_whose_labels_cannot_be_matched_is_refused(loc, scale, message):
    with pytest.raises(ValueError, match=f"Input 'load'.*{message}.*to_numpy"):
        read_inputs({"load": sj.Normal(loc, scale)})


@pytest.mark.parametrize("holder", [lambda x: x, lambda x: [x], lambda x: {"x": x}])
@pytest.mark.slow
def test_measured_data_are_refused_with_a_remedy_that_works(holder):
    data = np.random.default_rng(0).random(20_000)
    for form in (np.array, list, pd.Series, stats.gaussian_kde):
        with pytest.raises(TypeError, match="rv_histogram") as caught:
            points_of(holder(form(data)))
        assert len(str(caught.value)) < 600
    histogram = stats.rv_histogram(np.histogram(data, "auto"), density=False)
    assert points_of(holder(histogram)).iloc[:, 1].between(0, 1).all()


@pytest.mark.parametrize(
    "inputs",
    [
        lambda: {f"x{number}": "not even read" for number in range(10_001)},
        lambda: {f"x{number}": sj.Normal(np.zeros(6_000)) for number in range(2)} | {"y": None},
        lambda: {"x": sj.Normal(np.zeros((10**6, 1)), np.ones(10**6))},
        lambda: [None] * 10_001,
    ],
)
def test_too_many_inputs_are_refused_before_they_are_read(inputs):
    with pytest.raises(ValueError, match="over the limit of 10,000"):
        points_of(inputs())


@pytest.mark.parametrize("family", [sj.Normal, stats.norm, stats.logistic])
def test_the_labelled_vectors_of_any_family_are_matched(family):
    loc, scale = pd.Series({"b": 2.0, "a": 1.0}), pd.Series({"a": 0.1, "b": 0.2})
    inputs = read_inputs({("a", "b"): family(loc, scale)})
    assert_allclose(inputs.quantile(jnp.full(2, 0.5)), [1, 2])
    assert_allclose(np.diff(inputs.quantile(jnp.full(2, 0.9)) / np.array([1, 2])), 0, atol=1e-12)
