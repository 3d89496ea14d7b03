import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import sslhs_jax as sj


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def runs():
    return sj.estimate(sj.problems.P2(), 2, key=0, budget=1_050, replications=4)


@pytest.mark.slow
def test_strata_are_drawn_over_the_model(runs):
    ax = sj.plot.strata(runs, lambda y: y[0])
    corners = [patch.get_xy().min(0) for patch in ax.patches]
    assert_allclose(corners, runs.strata.lower[0])
    image = ax.images[0].get_array()
    assert image[0, 0] == image[-1, 0] < image[0, -1]


def test_convergence_ends_at_the_result(runs):
    first = jax.tree.map(lambda a: a[0], runs)
    spread = np.var(runs.mean, ddof=1)
    for results, variance in ((runs, spread), ([runs], spread), (first, first.stderr**2)):
        assert_allclose(sj.plot.convergence(results).lines[0].get_xydata()[-1], [1_050, variance])


@pytest.mark.slow
def test_sensitivity_bars(runs):
    indices = runs.sensitivity()
    # As in the mean, the replication is the first index, and here also the last.
    for output in (1, lambda each: each[1], lambda each: each[..., 1]):
        ax = sj.plot.sensitivity(indices, names=["a", "b"], output=output)
        heights = [bar.get_height() for bar in ax.patches]
        assert_allclose(heights, [*indices.first_order[1], *indices.total[1]])
    with pytest.raises(ValueError, match="Pick one"):
        sj.plot.sensitivity(indices)


def test_a_model_is_not_drawn_over_the_wrong_inputs():
    inputs = [(0, 4), sj.Normal()]
    result = sj.estimate(sum, inputs, key=0, budget=50)
    with pytest.raises(ValueError, match="Pass its `inputs`"):
        sj.plot.strata(result, sum)
    ax = sj.plot.strata(result, lambda y: y[0], inputs=inputs)
    assert ax.images[0].get_array().max() > 3.9
    assert ax.get_xlabel().startswith("quantile")


class Peak(NamedTuple):
    height: Any


def several(y):
    return {"stress": jnp.stack([y[0], 10 + y[1]]), "peak": Peak(20 + y[0]), "mass": 30 + y[1]}


@pytest.fixture(scope="module")
def outputs():
    return sj.estimate(several, 2, key=0, budget=150)


@pytest.mark.parametrize(
    ("output", "least", "input_"),
    [
        ("mass", 30, 1),
        ("stress[1]", 10, 1),
        (("stress", 0), 0, 0),
        (("stress", np.int64(-1)), 10, 1),
        ("peak.height", 20, 0),
        (("peak", "height"), 20, 0),
        (("peak", 0), 20, 0),
        (lambda out: out["stress"][..., 1], 10, 1),
        (lambda out: [*out.values()][-1], 30, 1),
    ],
)
@pytest.mark.slow
def test_output_is_a_name_a_path_or_a_function(outputs, output, least, input_):
    ax = sj.plot.distribution(outputs, output=output)
    values, probabilities = ax.lines[0].get_data()
    assert len(ax.collections) == 1  # The band of the intervals.
    assert_allclose(probabilities, np.clip(values - least, 0, 1), atol=0.1)
    assert_allclose(values[[0, -1]], [least, least + 1], atol=0.1)
    bars = sj.plot.sensitivity(outputs, output=output).patches
    assert_allclose([bar.get_height() for bar in bars[:2]], np.eye(2)[input_], atol=1e-6)


@pytest.mark.parametrize("plot", [sj.plot.distribution, sj.plot.sensitivity])
@pytest.mark.parametrize(
    "output",
    [
        (),
        "stress",
        "strain",
        1,
        0.5,
        None,
        ("stress", 2),
        ("mass", "size"),
        lambda o: o["stress"][2],
    ],
)
def test_an_output_that_is_not_one_number_is_refused_with_the_choices(outputs, plot, output):
    with pytest.raises(ValueError, match=r"Pick one with `output`.*'stress\[1\]'"):
        plot(outputs, output=output)


def test_a_plot_neither_warns_of_its_axis_nor_touches_the_filters(outputs, monkeypatch):
    ax = pyplot.subplots()[1]
    with pytest.warns(UserWarning, match="beyond"):
        outputs.distribution().quantile(0.998)
    with monkeypatch.context() as patch:
        patch.setattr(warnings, "simplefilter", lambda *_: pytest.fail("Threads share filters."))
        sj.plot.distribution(outputs, output="mass", ax=ax)


@pytest.mark.slow
def test_a_boundary_is_drawn_in_the_inputs_that_matter():
    inputs = {"idle": sj.Normal(), "strength": sj.Normal(10, 1), "load": sj.Normal(5, 1)}
    result = sj.probability(lambda y: y["strength"] - y["load"], inputs, key=0, budget=64)
    ax = sj.plot.boundary(result)
    assert "strength" in ax.get_xlabel()
    assert "load" in ax.get_ylabel()
    strength, load = ax.collections[-1].get_paths()[0].vertices.T
    np.testing.assert_allclose(load - strength, 5, atol=0.1)
    with pytest.raises(ValueError, match=r"sj\.probability"):
        sj.plot.boundary(sj.estimate(jnp.sum, 2, key=0, budget=500))


@pytest.mark.slow
def test_a_series_has_a_band_and_indices_along_it():
    weights = np.array([0.0, 0.5, 1.0])

    def model(y):
        series = weights * y[0] + (1 - weights) * y[1]
        return {"mass": y[0], "field": jnp.stack([0 * series, series])}

    result = sj.estimate(model, 2, key=0, budget=1_050)
    ax = sj.plot.band(result, levels=(0.125, 0.875), x=weights, output=("field", 1))
    assert_allclose(ax.lines[0].get_xydata(), np.c_[weights, result.mean["field"][1]])
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert_allclose([y[x == 0.5].min(), y[x == 0.5].max()], [0.25, 0.75], atol=0.03)
    ax = sj.plot.sensitivity_along(result, output=lambda out: out["field"][1])
    assert_allclose([line.get_ydata() for line in ax.lines[::2]], [weights, 1 - weights], atol=1e-6)
    for output in ("mass", "field", ()):
        with pytest.raises(ValueError, match="no single series"):
            sj.plot.band(result, output=output)
    with pytest.raises(ValueError, match="has 3 outputs"):
        sj.plot.band(result, x=[0, 1], output=("field", 1))
    with pytest.raises(ValueError, match="two rising"):
        sj.plot.band(result, levels=(0.9, 0.1))
