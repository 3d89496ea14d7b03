"""`sj.Auto`. Most tests have five inputs and one budget, so that they share compiled code."""

import contextlib
import sqlite3

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import (
    assert_covers,
    assert_identical,
    assert_unbiased,
    assert_within_errors,
    cases,
    finish,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sslhs_jax as sj
from sslhs_jax._engine import programs
from sslhs_jax._methods.auto.lesson import Route
from sslhs_jax._methods.auto.rotation import _mirrors, rotate
from sslhs_jax._polynomials.orthonormal import polynomial_table

BUDGET, RUNS = 512, 128
NORMALS = [sj.Normal()] * 5
CUBE = [(0, 1)] * 5
RATES = np.array([1.5, 1.0, 0.6, 0.3, 0.1])
SMOOTH_MEAN = np.prod(np.expm1(RATES) / RATES)


def smooth(y):
    return jnp.exp(RATES @ y)


def straddle(z, strike=0.3):
    return jnp.abs(z.sum() / 5**0.5 - strike)


STRADDLE_MEAN = 2 * stats.norm.pdf(0.3) + 0.3 * (2 * stats.norm.cdf(0.3) - 1)
KINDS = {
    "smooth": (smooth, CUBE, SMOOTH_MEAN, "polynomial"),
    "lognormal": (lambda z: smooth(z / 4), NORMALS, np.exp(RATES @ RATES / 32), "polynomial"),
    "exact": (lambda y: 1e3 + y[0] * y[1] ** 2, CUBE, 1e3 + 1 / 6, "polynomial"),
    "oblique": (straddle, NORMALS, STRADDLE_MEAN, "rotation"),
}


def auto(model, inputs, **options):
    options = {"key": 0, "budget": BUDGET, "method": sj.Auto()} | options
    return sj.estimate(model, inputs, **options)


@pytest.mark.parametrize("kind", cases(KINDS, quick={"smooth"}))
def test_it_learns_the_kind_and_its_intervals_hold(kind):
    model, inputs, exact, learned = KINDS[kind]
    runs = auto(model, inputs, replications=RUNS)
    assert learned in str(runs)
    assert runs.evaluations.max() <= BUDGET
    assert_unbiased(runs.mean, exact)
    assert_covers(runs, exact)
    nets = auto(model, inputs, replications=RUNS, method=sj.Adaptive())
    assert np.var(runs.mean) < np.var(nets.mean) / 3


@pytest.mark.slow
def test_intervals_hold_where_a_jump_clips_rotated_strata():
    runs = auto(lambda z: 1.0 * (RATES @ z > 1), NORMALS, budget=2_048, replications=400)
    exact = stats.norm.sf(1 / np.linalg.norm(RATES))
    assert "rotation" in str(runs)
    assert_unbiased(runs.mean, exact)
    assert_covers(runs, exact)


@pytest.mark.slow
def test_strata_are_grown_from_a_survey_too_large_to_keep():
    result = auto(straddle, NORMALS, budget=2**18)
    assert "rotation" in str(result)
    assert 0.8 * 2**18 < result.evaluations <= 2**18
    assert_within_errors(result, STRADDLE_MEAN)


@pytest.mark.slow
def test_without_a_lesson_it_is_adaptive():
    disc = sj.problems.P2(dim=5)
    ours, theirs = (
        auto(disc, CUBE, replications=RUNS, method=m) for m in (sj.Auto(), sj.Adaptive())
    )
    assert np.isclose(ours.mean, theirs.mean, rtol=1e-12).mean() > 0.95


@pytest.mark.slow
def test_sobol_indices_come_from_the_fit():
    squares = np.expm1(2 * RATES) / (2 * RATES) / (np.expm1(RATES) / RATES) ** 2
    whole = squares.prod() - 1
    indices = auto(smooth, CUBE).sensitivity()
    assert_allclose(indices.first_order, (squares - 1) / whole, atol=1e-3)
    assert_allclose(indices.total, (squares - 1) / squares * squares.prod() / whole, atol=1e-3)


@pytest.mark.slow
def test_each_output_gets_what_suits_it(float32):
    def outputs(z):
        return {"kink": 1e20 * straddle(z), "smooth": 1e-20 * (1 + z[0] * z[1]), "constant": 2.0}

    result = auto(outputs, NORMALS)
    assert_within_errors(result, {"kink": 1e20 * STRADDLE_MEAN, "smooth": 1e-20, "constant": 2})
    assert result.stderr["smooth"] < 1e-25


@pytest.mark.slow
def test_jit_vmap_and_grad_agree_with_the_plain_call():
    def mean(strike):
        return auto(straddle, NORMALS, args=strike).mean

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(jnp.array([0.3, -0.5]))
    assert_allclose(values[0], mean(0.3), rtol=1e-8)
    # The slope is the mean of a sign, from at least half of the budget.
    exact = 2 * stats.norm.cdf([0.3, -0.5]) - 1
    assert_allclose(slopes, exact, atol=4 / np.sqrt(BUDGET / 2))


@pytest.mark.slow
def test_it_lowers_for_cuda_without_a_call_to_the_host():
    traced = jax.jit(lambda key: auto(smooth, CUBE, key=key, throw=False).mean).trace(0)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_a_tolerance_is_met_early_or_said_to_be_missed():
    options = {"budget": 1_200, "replications": 8}
    met, missed = (auto(smooth, CUBE, rtol=rtol, **options) for rtol in (1e-2, 1e-13))
    assert np.median(met.evaluations) <= 256
    assert (met.status == sj.Status.OK).all()
    assert (missed.status == sj.Status.BUDGET_EXHAUSTED).all()
    assert 900 < missed.evaluations.min() <= missed.evaluations.max() <= 1_200
    assert_within_errors(missed, SMOOTH_MEAN, errors=5)


NEAR_MISS = {"budget": 1_200, "atol": 2e-2}  # The first try's half-width is about 0.027.


@pytest.mark.slow
def test_a_near_miss_is_made_up_in_the_same_design():
    runs = auto(straddle, NORMALS, replications=RUNS, **NEAR_MISS)
    low, high = runs.interval()
    is_met = runs.status == sj.Status.OK
    # A second try would bring the total over 700.
    assert (is_met & (runs.evaluations > 256) & (runs.evaluations < 700)).mean() > 0.2
    assert ((high - low)[is_met] <= 2 * NEAR_MISS["atol"]).all()
    assert_covers(runs, STRADDLE_MEAN)


@pytest.mark.slow
def test_a_derivative_takes_every_net_that_the_mean_does():
    def scaled(z, scale):
        return scale * straddle(z)

    def mean(scale):
        result = auto(scaled, NORMALS, args=scale, replications=16, **NEAR_MISS)
        return result.mean, result.evaluations

    means, slopes, evaluations = jax.jvp(mean, (1.0,), (1.0,), has_aux=True)
    assert ((evaluations > 256) & (evaluations < 700)).any()
    assert_allclose(slopes, means, rtol=1e-10)


@pytest.mark.slow
def test_a_study_can_be_saved_between_repeats_of_its_nets(tmp_path):
    function, totals = jax.jit(straddle), []
    for key in range(4):
        study = sj.Study(NORMALS, key=key, method=sj.Auto(), **NEAR_MISS)
        while not study.done:
            study.tell(jax.vmap(function)(study.ask()))
            study.save(tmp_path / f"{key}")
            study = sj.Study.load(tmp_path / f"{key}")
        totals.append(study.result().evaluations)
        assert len(np.unique(study.points, axis=0)) == totals[-1]
        direct = auto(straddle, NORMALS, key=key, **NEAR_MISS)
        assert_allclose(study.result().mean, direct.mean, rtol=1e-10)
    assert any(256 < total < 700 for total in totals)


@pytest.mark.slow
def test_a_study_that_missed_its_tolerance_can_be_extended():
    function = jax.jit(straddle)
    study = finish(sj.Study(NORMALS, key=0, method=sj.Auto(), budget=1_200, atol=1e-4), function)
    before = study.result()
    study.extend(2_400)
    assert finish(study, function).result().stderr < before.stderr
    assert_within_errors(study.result(), STRADDLE_MEAN)


@pytest.mark.slow
def test_a_study_says_what_it_learned_only_at_its_end():
    study, function = sj.Study(CUBE, key=0, budget=BUDGET, method=sj.Auto()), jax.jit(smooth)
    study.tell([function(y) for y in study.ask()])
    assert "Learned" not in str(study.result())
    assert "Learned: a polynomial" in str(finish(study, function).result())


@pytest.mark.slow
def test_a_saved_study_keeps_what_it_learned(tmp_path, monkeypatch):
    path, function = tmp_path / "study", jax.jit(smooth)
    study = finish(sj.Study(CUBE, key=0, budget=BUDGET, method=sj.Auto()), function)
    assert len(study.values) == study.result().evaluations
    assert_allclose(study.result().mean, auto(smooth, CUBE).mean, rtol=1e-10)
    study.save(path)

    class NoLearning:
        trace = programs.learn.quick.trace

    with monkeypatch.context() as patch:
        patch.setattr(programs.learn, "quick", NoLearning())
        loaded = sj.Study.load(path)
        assert_identical(loaded.result(), study.result())
    with contextlib.closing(sqlite3.connect(path)) as file, file:
        assert file.execute("PRAGMA user_version").fetchone() == (2,)
        file.execute("UPDATE lessons SET numbers = zeroblob(length(numbers))")
    with pytest.raises(sj.StudyFileError, match="checksum"):
        sj.Study.load(path)

    loaded.extend(2 * BUDGET)
    assert_array_equal(finish(loaded, function).points[:BUDGET], study.points)
    assert_within_errors(loaded.result(), SMOOTH_MEAN)


@given(st.integers(1, 1_000), st.integers(128, 10**7), st.booleans())
def test_no_route_exceeds_the_budget(dim, budget, may_stop):
    plan = sj.Auto()._plan(dim, (budget,), may_stop=may_stop)
    for number, rung in enumerate(plan.rungs):
        spent = dict.fromkeys([None, *Route], 0)
        for leg, round_ in zip(plan.legs, plan.schedule, strict=True):
            spent[leg.route] += round_.evaluations * (leg.stage.number == number)
        learned = spent[Route.LEARN] + max(spent[r] for r in Route if r > Route.LEARN)
        assert spent[None] + max(spent[Route.PLAIN], learned) <= rung.size <= budget


def test_nearby_budgets_share_their_shapes():
    first, second = (sj.Auto()._plan(3, (budget,)).with_room() for budget in (20_000, 24_000))
    assert (first.phases, first.pauses) == (second.phases, second.pauses)
    assert jax.eval_shape(lambda: first.init(1)) == jax.eval_shape(lambda: second.init(1))


@given(st.integers(0, 100))
def test_any_directions_give_a_rotation(seed):
    directions = (
        np.random.default_rng(seed).normal(size=(4, 6)) * (np.arange(4) != seed % 8)[:, None]
    )
    turned = jax.jit(lambda rows: rotate(jnp.eye(6), _mirrors(rows)))(directions)
    assert_allclose(turned @ turned.T, np.eye(6), atol=1e-14)
    assert_allclose(abs(turned[0] @ directions[0]), np.linalg.norm(directions[0]))


def test_both_families_are_orthonormal():
    (unit, weights), (scores, masses) = (
        np.polynomial.legendre.leggauss(12),
        np.polynomial.hermite_e.hermegauss(12),
    )
    points = np.stack([(unit + 1) / 2, stats.norm.cdf(scores)], axis=1)
    table = np.asarray(polynomial_table(points, jnp.array([False, True]), 8))
    for axis, weight in enumerate((weights, masses)):
        rows = np.concatenate([table[:1], table[1 + axis :: 2]])
        assert_allclose(rows * weight / weight.sum() @ rows.T, np.eye(9), atol=1e-7)


@pytest.mark.parametrize(
    ("dim", "budget", "message"), [(1_001, 512, "up to 1,000 inputs"), (2, 127, "at least 128")]
)
def test_limits(dim, budget, message):
    with pytest.raises(ValueError, match=message):
        auto(jnp.sum, dim, budget=budget)
