import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_covers, assert_unbiased, cases
from scipy.stats import qmc

import sslhs_jax as sj

EXACT = np.array([np.expm1(1) ** 3, np.pi / 6])


def outputs(y):
    return jnp.stack([jnp.exp(y.sum()), y @ y < 1])


@pytest.mark.parametrize("budget", cases([16, 100], quick=()))
@pytest.mark.slow
def test_it_is_unbiased_and_its_intervals_hold(budget):
    runs = sj.estimate(outputs, 3, key=0, budget=budget, method=sj.Sobol(), replications=1_000)
    assert (runs.evaluations == budget).all()
    assert_unbiased(runs.mean, EXACT)
    assert_covers(runs, EXACT)


@pytest.mark.slow
def test_it_is_as_good_as_one_net_of_scipy():
    runs = sj.estimate(outputs, 3, key=0, budget=256, method=sj.Sobol(), replications=1_000)
    nets = np.stack([qmc.Sobol(3, rng=seed).random(256) for seed in range(1_000)])
    squares = (jax.vmap(jax.vmap(outputs))(nets).mean(1) - EXACT[None]) ** 2
    ours = (runs.mean - EXACT[None]) ** 2
    noise = np.hypot(ours.std(0), squares.std(0)) / 1_000**0.5
    assert (ours.mean(0) < squares.mean(0) + 4 * noise).all()


def test_an_extended_study_goes_on_in_the_same_net():
    short, whole = (sj.Study(3, key=0, budget=n, method=sj.Sobol()) for n in (100, 128))
    for study in (short, whole):
        study.tell(study.ask().sum(1))
    short.extend(128)
    short.tell(short.ask().sum(1))
    np.testing.assert_array_equal(short.points, whole.points)
    np.testing.assert_allclose(short.result().mean, whole.result().mean, rtol=1e-14)
    assert (np.sort((128 * whole.points).astype(int), axis=0) == np.arange(128)[:, None]).all()
