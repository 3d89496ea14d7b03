"""Designs that are taken over from an earlier run, or grown in few rounds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from checks import (
    assert_covers,
    assert_tiles_the_cube,
    assert_unbiased,
    assert_within_errors,
    finish,
)
from scipy import stats

import sslhs_jax as sj
from sslhs_jax._inputs import read_inputs
from sslhs_jax._inputs.mapping import to_cube


def disc(y, radius):
    return y @ y < radius**2


@functools.cache
def learned():
    return sj.estimate(disc, 2, key=0, budget=10_500, args=0.4)


@pytest.mark.parametrize("radius", [0.4, 0.43, 0.7])
@pytest.mark.slow
def test_unbiased_and_honest_with_the_same_key_and_a_model_that_moved(radius):
    runs = sj.estimate(disc, 2, key=0, budget=2_048, args=radius, reuse=learned(), replications=400)
    exact = np.pi * radius**2 / 4
    assert np.all(runs.evaluations == 2_048)
    assert_unbiased(runs.mean, exact)
    assert_covers(runs, exact)
    assert_tiles_the_cube(jax.tree.map(lambda field: field[0], runs.strata))
    if radius == 0.4:
        assert runs.mean.var() < exact * (1 - exact) / 2_048 / 100


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sj.estimate(jnp.sum, 3, key=0, budget=512, reuse=learned()), "has 2 inputs"),
        (lambda: sj.estimate(jnp.sin, 2, key=0, budget=512, reuse=learned()), "1 outputs"),
        (lambda: sj.probability(jnp.sum, 2, key=0, budget=512, reuse=learned()), "sj.estimate"),
        (
            lambda: sj.estimate(jnp.sum, 2, key=0, budget=512, reuse=learned(), method=sj.Auto()),
            "leave it out",
        ),
        (lambda: sj.estimate(jnp.sum, 2, key=0, budget=512, reuse=0.3), "earlier `sj.Result`"),
        (lambda: sj.Auto(max_rounds=0), "at least 1"),
    ],
)
def test_what_does_not_fit_is_refused(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


@pytest.mark.slow
def test_a_result_can_be_carried_through_a_scan_and_differentiated():
    def ramp(y, edge):
        return jnp.maximum(edge - y @ y, 0)

    def step(earlier, edge):
        def mean(edge):
            result = sj.estimate(ramp, 2, key=0, budget=1_024, args=edge, reuse=earlier)
            return result.mean, result

        slope, result = jax.grad(mean, has_aux=True)(edge)
        return result, (slope, result)

    first, edges = (
        sj.estimate(ramp, 2, key=0, budget=1_024, args=0.16, reuse=learned()),
        jnp.linspace(0.16, 0.4, 6),
    )
    _, (slopes, results) = jax.lax.scan(step, first, edges)
    assert_within_errors(results, np.pi * edges**2 / 8)
    np.testing.assert_allclose(slopes, np.pi * edges / 4, atol=4 * (0.25 / 1_024) ** 0.5)


@pytest.mark.slow
def test_a_fit_is_reused_but_gives_no_stale_indices():
    def model(y, tilt):
        return jnp.exp(y[0] / 2) + tilt * y[1]

    earlier = sj.estimate(model, 3, key=0, budget=512, args=0.0, method=sj.Auto())
    same = sj.estimate(model, 3, key=0, budget=512, args=0.0, method=sj.Auto(), reuse=earlier)
    assert same.stderr < 1e-8
    moved = sj.estimate(model, 3, key=0, budget=512, args=5.0, reuse=earlier)
    assert_within_errors(moved, 2 * np.expm1(0.5) + 2.5)
    assert moved.sensitivity().first_order[1] > 0.9


@pytest.mark.slow
def test_a_probability_is_reused():
    run = functools.partial(
        sj.probability, lambda y, t: t - y.sum() / 2**0.5, [sj.Normal()] * 2, key=0
    )
    runs = run(budget=512, args=4.5, reuse=run(budget=2_048, args=4.0), replications=400)
    assert np.all(runs.evaluations == 512)
    assert_unbiased(runs.mean, stats.norm.sf(4.5))
    assert_covers(runs, stats.norm.sf(4.5))


@pytest.mark.slow
def test_a_saved_study_needs_the_earlier_result_no_more(tmp_path):
    study = sj.Study(2, key=1, budget=512, reuse=learned())
    assert len(study.ask()) == 512
    study.save(tmp_path / "study")
    result = finish(sj.Study.load(tmp_path / "study"), lambda y: disc(y, 0.4)).result()
    expected = sj.estimate(disc, 2, key=1, budget=512, args=0.4, reuse=learned())
    assert result.mean == pytest.approx(float(expected.mean))


def wave(y):
    return jnp.sin(y["phase"]) * y["height"]


WAVE = {"phase": (0, 2), "height": sj.LogNormal(0.0, 0.3)}
WAVE_MEAN = (1 - np.cos(2)) / 2 * np.exp(0.045)


@functools.cache
def known_runs():
    study = sj.Study(WAVE, key=0, budget=50, method=sj.Sobol())
    study.tell(wave(study.ask()))
    return study.points, study.values


@pytest.mark.slow
def test_runs_that_the_user_has_train_the_fit_and_add_no_bias():
    options = {"key": 0, "budget": 16, "method": sj.Auto(), "replications": 64}
    points, values = known_runs()
    helped, alone = (sj.estimate(wave, WAVE, reuse=r, **options) for r in ((points, values), None))
    assert (helped.evaluations == 16).all()
    assert_covers(helped, WAVE_MEAN)
    assert helped.mean.var() < alone.mean.var() / 100
    misled = sj.estimate(wave, WAVE, reuse=(points, values**2 + 5), **options)
    assert_unbiased(misled.mean, WAVE_MEAN)
    assert_covers(misled, WAVE_MEAN)


@pytest.mark.slow
def test_a_study_keeps_the_runs_that_it_was_given_and_draws_others(tmp_path):
    points, values = known_runs()
    sj.Study(WAVE, key=0, budget=20, reuse=(pd.DataFrame(points), values)).save(tmp_path / "a")
    study = sj.Study.load(tmp_path / "a")
    while not study.done:
        study.tell(wave(study.ask()))
    assert len(study.values) == 20
    assert not np.isin(study.points["phase"], points["phase"]).any()
    assert_within_errors(study.result(), WAVE_MEAN)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x, y: {"reuse": ({"phase": x["phase"]}, y)}, "lack"),
        (lambda x, y: {"reuse": (np.zeros((50, 3)), y)}, "2 columns"),
        (lambda x, y: {"reuse": (x, y[1:])}, "50"),
        (lambda x, y: {"reuse": (x | {"phase": x["phase"] + 5}, y)}, "phase that its distribution"),
        (lambda x, y: {"reuse": (x, np.c_[y, y])}, "2 outputs"),
        (lambda x, y: {"reuse": (x, y), "method": sj.Adaptive()}, "Only `sj.Auto`"),
    ],
)
def test_runs_that_do_not_fit_are_refused(change, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        sj.estimate(wave, WAVE, key=0, budget=16, **change(*known_runs()))


@pytest.mark.parametrize(
    "given",
    [
        [(-3, 5), sj.LogNormal(1.0, 0.5), stats.poisson(3), stats.triang(0.3)],
        sj.MultivariateNormal(np.ones(3), np.eye(3) * 1.4 - 0.4),
    ],
)
@pytest.mark.slow
def test_points_are_mapped_back_to_the_cube(given):
    inputs = read_inputs(given)
    points = jax.vmap(inputs.quantile)(np.random.default_rng(0).random((50, inputs.dim)))
    unit, is_possible = to_cube(inputs, points)
    assert is_possible.all()
    np.testing.assert_allclose(jax.vmap(inputs.quantile)(unit), points, atol=1e-9)


@pytest.mark.slow
def test_a_large_last_round_counts_all_its_points():
    result = sj.estimate(disc, 2, key=0, budget=65_536, args=0.4, method=sj.Auto(max_rounds=2))
    assert_within_errors(result, np.pi * 0.04)
    assert result.stderr < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("max_rounds", "budget"), [(1, 100), (2, 2_000), (4, 2_000)])
def test_few_rounds_are_unbiased(max_rounds, budget):
    method = sj.Auto(max_rounds=max_rounds)
    runs = sj.estimate(disc, 2, key=0, budget=budget, args=0.4, method=method, replications=24)
    assert_unbiased(runs.mean, np.pi * 0.04)
    assert_covers(runs, np.pi * 0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "budget", "max_rounds"), [(6, 64, None), (6, 64, 1), (50, 512, 1)])
def test_a_campaign_starts_a_probability_without_bias(dim, budget, max_rounds):
    def margin(y):
        return np.exp(0.5 * 2.5) - jnp.exp(0.5 * y.sum(-1) / dim**0.5)

    points, exact = np.random.default_rng(0).normal(size=(200, dim)), stats.norm.sf(2.5)
    options = {"key": 0, "budget": budget, "max_rounds": max_rounds, "replications": 12}
    started, cold = (
        sj.probability(margin, sj.Normal(np.zeros(dim)), reuse=reuse, **options)
        for reuse in ((points, margin(points)), None)
    )
    assert_unbiased(started.mean, exact)
    assert np.mean((started.mean - exact) ** 2) < np.mean((cold.mean - exact) ** 2)


def test_a_saved_probability_keeps_the_runs_that_started_it(tmp_path):
    points = np.random.default_rng(0).normal(size=(30, 2))
    options = {"key": 0, "budget": 64, "max_rounds": 2}
    study = sj.Study.probability([sj.Normal()] * 2, reuse=(points, 2 - points[:, 0]), **options)
    study.save(tmp_path / "study")
    first, second = (
        finish(each, lambda y: 2 - y[0]).result()
        for each in (study, sj.Study.load(tmp_path / "study"))
    )
    assert first.mean == second.mean
    assert abs(first.mean - stats.norm.sf(2)) < 4 * first.stderr
    with pytest.raises(TypeError, match="booleans"):
        sj.Study.probability([sj.Normal()] * 2, reuse=(points, points[:, 0] > 2), **options)
