import jax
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


def test_sensitivity_bars(runs):
    indices = runs.sensitivity()
    ax = sj.plot.sensitivity(runs, names=["a", "b"], output=lambda each: each[1])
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
