"""Keys and seeds as inputs, and named inputs of any shape."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_covers, assert_identical, assert_within_errors
from scipy import stats

import sslhs_jax as sj
from sslhs_jax._inputs import read_inputs
from sslhs_jax._inputs.built_in import key_of
from sslhs_jax._inputs.mapping import in_units

NOISY = {"x": (0, 1), "noise": sj.Noise()}


def noisy(y, key):
    return (y["x"] + jax.random.normal(key)) ** 2


@pytest.mark.slow
def test_each_point_gets_a_key_of_its_own():
    runs = sj.estimate(lambda y: noisy(y, y["noise"]), NOISY, key=0, budget=300, replications=99)
    assert_covers(runs, 4 / 3)
    with pytest.raises(ValueError, match="Noise"):
        runs.sensitivity()


@pytest.mark.parametrize(("x64", "count"), [(True, 2**31), (False, 2**23)])
def test_the_first_and_the_last_seeds_give_different_keys(x64, count):
    expected = np.array([0, 1, 2, count - 2, count - 1])
    with jax.enable_x64(x64):
        seeds = in_units(read_inputs({"noise": sj.Noise()}), (expected[:, None] + 0.5) / count)
        keys = jax.jit(jax.vmap(lambda seed: jax.random.key_data(key_of(seed[0]))))(seeds)
    assert seeds[:, 0].tolist() == expected.tolist()
    assert len(np.unique(keys, axis=0)) == len(expected)


def test_a_fixed_key_warns_and_noise_needs_a_name():
    with pytest.warns(UserWarning, match=r"sj\.Noise"):
        sj.estimate(noisy, NOISY, key=0, budget=16, args=jax.random.key(0), method=sj.MonteCarlo())
    with pytest.raises(TypeError, match="needs a name"):
        sj.estimate(jnp.sum, [sj.Noise()], key=0, budget=100)


def test_a_study_hands_out_seeds_and_matrices_and_saves_them(tmp_path):
    inputs = {"seed": sj.Noise(), "weights": sj.Normal(np.ones((2, 3)))}

    def simulate(y):
        assert type(y["seed"]) is int
        return y["weights"][1, 2] + np.random.default_rng(y["seed"]).normal()

    options = {"key": 0, "budget": 64, "method": sj.LatinHypercube()}
    path = tmp_path / "study.db"
    result = sj.estimate(sj.BlackBox(simulate), inputs, checkpoint=path, **options)
    assert_within_errors(result, 1)
    study = sj.Study.load(path)
    assert study.points["weights"].shape == (64, 2, 3)
    assert len({*study.points["seed"]}) == 64
    assert_identical(study.result().mean, result.mean)


def test_named_inputs_have_any_shape():
    grid = np.arange(6.0).reshape(2, 3)
    inputs = {
        "normal": sj.Normal(grid, np.ones(3)),
        "pair": (grid, grid + 2),
        "numpyro": dist.Laplace(grid[0]).expand((2, 3)),
        "scipy": stats.expon(grid, scale=2),
    }
    result = sj.estimate(lambda y: dict(y), inputs, key=0, budget=200, method=sj.MonteCarlo())
    exact = {"normal": grid, "pair": grid + 1, "numpyro": grid[[0, 0]], "scipy": grid + 2}
    assert_within_errors(result, exact)
