import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_tiles_the_cube
from hypothesis import given
from hypothesis import strategies as st

import sslhs_jax as sj
from sslhs_jax._methods.sslhs.method import choose_split
from sslhs_jax._sampling.strata import map_into_box


@given(st.lists(st.tuples(st.integers(0, 99), st.integers(0, 2)), max_size=15))
def test_any_bisections_tile_the_cube(splits):
    strata = sj.Strata.whole_cube(3, 16)
    for row, (stratum, axis) in enumerate(splits, 1):
        strata = strata.bisect(stratum % row, axis, row)
    assert_tiles_the_cube(strata)
    assert (strata.volume > 0).sum() == len(splits) + 1


def uneven_strata():
    """Volumes 1/4, 1/2, 1/4 and an unused row."""
    return sj.Strata.whole_cube(2, 4).bisect(0, 0, 1).bisect(0, 1, 2)


def test_split_maximises_squared_volume_times_sobol_variance():
    # By volume alone stratum 0 would win, with 3/4 against 1/2. The unused row holds junk.
    variances = jnp.array([[3.0, 0], [0, 1], [0, 0], [jnp.nan, 1e9]])
    assert choose_split(uneven_strata(), jnp.sqrt(variances)[..., None]) == (1, 1)


def test_with_nothing_seen_the_largest_stratum_is_cut_across_its_widest_axis():
    assert choose_split(uneven_strata(), jnp.zeros((4, 2, 1))) == (1, 1)


@pytest.mark.usefixtures("float32")
def test_points_stay_below_the_upper_face():
    points = map_into_box(jnp.array([[1 - 2**-24]]), jnp.array([1 - 2**-12]), jnp.ones(1))
    assert points.max() < 1


@pytest.mark.usefixtures("float32")
def test_strata_stop_at_the_resolution_of_the_floats():
    result = sj.estimate(lambda y: (1 - y[0]) ** -0.99, 1, key=0, budget=50_000)
    assert_tiles_the_cube(result.strata)
    assert 2**-20 < np.min(result.strata.volume) < 2**-14
    assert np.isfinite(result.mean)
