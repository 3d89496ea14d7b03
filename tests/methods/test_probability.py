import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from checks import assert_covers, assert_unbiased, assert_within_errors, cases, finish
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sslhs_jax as sj
from sslhs_jax._methods.probability import MIN_BUDGET, Probability
from sslhs_jax._sampling.mixture import Mixture

TAIL = stats.norm.sf
PLANE = [sj.Normal()] * 2
run = functools.partial(sj.probability, key=0, budget=128)
RUNS = 24


def hidden(score, distance):
    return jnp.where(score > distance - 0.3, distance - score, 10)


KINDS = {
    "far plane": (lambda y: 6 - y.sum() / 2**0.5, TAIL(6)),
    "four regions": (lambda y: 4.5 - abs(y).max(), 1 - (1 - 2 * TAIL(4.5)) ** 2),
    "hidden branch": (
        lambda y: jnp.minimum(4.3 - y[0], hidden(y[1], 4)),
        TAIL(4.3) + TAIL(4) * TAIL(-4.3),
    ),
    "jump": (lambda y: jnp.where(y[0] > 5, -1, 1), TAIL(5)),
    "ring": (lambda y: 30 - y @ y, np.exp(-15)),
    "even odds": (lambda y: y[0] - 0.1, TAIL(-0.1)),
    "nearly certain": (lambda y: y[0] - 5, TAIL(-5)),
    "infinite": (lambda y: jnp.where(y[0] > 3, -jnp.inf, 3 - y[0]), TAIL(3)),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_unbiased_with_intervals_that_hold(kind):
    limit_state, exact = KINDS[kind]
    runs = run(limit_state, PLANE, replications=RUNS)
    assert_unbiased(runs.mean, exact)
    assert_covers(runs, exact)
    assert np.median(runs.stderr) < 0.1 * min(exact, 1 - exact)
    assert np.median(runs.status) == sj.Status.OK


@pytest.mark.slow
def test_a_thousand_runs_with_a_poor_surrogate_show_no_bias():
    """One round of learning leaves the surrogate wrong about a ripple, so the correction counts."""

    def rippled(y):
        return 2 + jnp.sin(3 * y[1]) - y[0]

    exact = stats.norm.expect(lambda score: TAIL(2 + np.sin(3 * score)))
    runs = run(rippled, PLANE, budget=MIN_BUDGET, max_rounds=2, replications=1_000)
    assert_unbiased(runs.mean, exact)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["four regions", "ring", "nearly certain"])
def test_a_large_budget_follows_the_limit_state_itself(kind):
    limit_state, exact = KINDS[kind]
    runs = run(limit_state, PLANE, budget=2_048, replications=16)
    assert_unbiased(runs.mean, exact)
    assert_covers(runs, exact)
    assert np.median(runs.stderr) < 0.03 * min(exact, 1 - exact)


SYSTEMS = {
    "series": (
        lambda y: jnp.minimum(1e3 * (3.5 - y[0]), 1e-2 * (3.7 - y[1])),
        1 - TAIL(-3.5) * TAIL(-3.7),
    ),
    "parallel": (lambda y: jnp.maximum(1e3 * (2.2 - y[0]), 0.1 * (2 - y[1])), TAIL(2.2) * TAIL(2)),
}


@pytest.mark.parametrize("kind", cases(SYSTEMS, quick=()))
def test_a_system_may_have_margins_in_unlike_units(kind):
    limit_state, exact = SYSTEMS[kind]
    runs = run(limit_state, PLANE, replications=RUNS)
    assert_covers(runs, exact)
    assert np.median(abs(runs.mean / exact - 1)) < 0.02


@pytest.mark.slow
def test_many_inputs_need_no_surrogate():
    inputs = [sj.Normal()] * 60
    runs = run(lambda y: 4 - y.sum() / 60**0.5, inputs, budget=1_024, replications=RUNS)
    assert_unbiased(runs.mean, TAIL(4))
    assert_covers(runs, TAIL(4))


@pytest.mark.slow
def test_the_reliability_index_importance_factors_and_design_point_are_those_of_form():
    inputs = {"strength": sj.Normal(20, 3), "load": sj.Normal(5, 4)}
    runs = run(lambda y: y["strength"] - y["load"], inputs, replications=RUNS)
    index, factors = runs.reliability_index, runs.importance_factors
    assert np.all(abs(index.value - 3) < 4 * index.stderr)
    np.testing.assert_allclose(index.interval()[0], stats.norm.isf(runs.interval()[1]))
    np.testing.assert_allclose(factors["strength"] + factors["load"], 1)
    np.testing.assert_allclose(factors["load"], 16 / 25, atol=0.02)
    point = runs.design_point
    assert list(point) == ["strength", "load"]
    assert np.all(point["strength"] <= point["load"])
    assert abs(np.median(point["load"]) - (5 + 15 * 16 / 25)) < 0.3


@pytest.mark.slow
def test_an_input_that_fails_on_both_sides_is_important():
    runs = run(lambda y: 3.5 - abs(y[1]), PLANE, replications=8)
    assert np.median(runs.importance_factors[:, 1]) > 0.95


def test_a_lognormal_from_its_moments():
    given = sj.LogNormal.from_moments([300, 2], [30, 3])
    law = stats.lognorm(given.scale, scale=np.exp(given.loc))
    np.testing.assert_allclose([law.mean(), law.std()], [[300, 2], [30, 3]])
    assert jax.grad(lambda mean: sj.LogNormal.from_moments(mean, 0).loc)(4.0) == 0.25
    with pytest.raises(ValueError, match="positive mean"):
        sj.LogNormal.from_moments(-1, 1)


def test_a_small_budget_is_refused_with_a_remedy():
    with pytest.raises(ValueError, match="Raise `budget` to 64"):
        run(jnp.sum, PLANE, budget=63)


@pytest.mark.slow
def test_a_probability_outside_its_range_is_flagged():
    def margin(y, strength):
        return strength - y.sum() / 2**0.5

    weak = run(margin, PLANE, args=-2.0, replications=RUNS)
    strong = run(margin, PLANE, args=3.0, replications=RUNS, reuse=weak)
    assert np.any(strong.mean < 0)
    assert np.all((strong.mean >= 0) | (strong.status != sj.Status.OK))


@pytest.mark.slow
def test_a_hidden_branch_among_many_inputs_is_found_or_flagged():
    def limit_state(y):
        return jnp.minimum(4.2 - y[:15].sum() / 15**0.5, hidden(y[15:].sum() / 15**0.5, 4))

    runs = sj.probability(limit_state, [sj.Normal()] * 30, key=0, budget=8_192, replications=16)
    assert_covers(runs, TAIL(4.2) + TAIL(4) * TAIL(-4.2))


@pytest.mark.slow
def test_nothing_found_is_said_and_is_no_bare_zero():
    for sign, status in ((1, sj.Status.NO_FAILURE), (-1, sj.Status.ONLY_FAILURES)):
        runs = run(lambda y, sign: sign * (1 + y @ y), PLANE, args=sign, replications=4)
        assert np.all(runs.status == status)
        assert np.all(runs.mean == (sign < 0))
        assert np.all(runs.stderr > 0)
        assert "Note" in str(runs)
        assert np.isnan(runs.design_point).all() == (sign > 0)


@pytest.mark.parametrize(
    ("given", "law"),
    [
        (sj.LogNormal(0, 0.5), stats.lognorm(0.5)),
        (stats.gumbel_r(), stats.gumbel_r()),
        pytest.param(dist.Exponential(1.0), stats.expon(), marks=pytest.mark.slow),
        pytest.param(dist.Poisson(3.0), stats.poisson(3), marks=pytest.mark.slow),
        pytest.param(dist.LogNormal(0.0, 0.5), stats.lognorm(0.5), marks=pytest.mark.slow),
        pytest.param(
            sj.GaussianCopula([stats.expon()], [[1.0]]), stats.expon(), marks=pytest.mark.slow
        ),
    ],
)
def test_the_upper_tail_reaches_one_in_a_billion_in_float32(float32, given, law):
    edge = float(law.isf(1e-9)) + 1e-3
    result = run(lambda y: edge - y[0], [given], budget=2_048)
    assert_within_errors(result, law.sf(edge))
    assert result.stderr < 0.05 * result.mean


@pytest.mark.slow
def test_rounding_at_a_bound_widens_the_error(float32):
    result = run(lambda y: 1 - 2e-7 - y[0], [(0, 1)], budget=2_048)
    assert_within_errors(result, 2e-7, errors=2)


@pytest.mark.parametrize(
    ("limit_state", "advice"),
    [
        (lambda y: y[0] > 3, "margin"),
        (lambda y: 3 - y, "return the least"),
        (lambda y: 1j * y[0], "one real number"),
    ],
)
def test_other_outputs_are_refused_with_a_remedy(limit_state, advice):
    with pytest.raises(TypeError, match=advice):
        run(limit_state, PLANE)


@pytest.mark.slow
def test_an_indicator_of_numbers_is_flagged():
    def ending(limit_state):
        study = sj.Study.probability(PLANE, key=0, budget=128)
        return finish(study, limit_state).result()

    result = ending(lambda y: int(y[0] > 2))
    assert result.status == sj.Status.INDICATOR
    assert "probability of its 0" in str(result)
    assert ending(lambda y: max(2 - y[0], 0)).status == sj.Status.OK


def test_nan_is_refused_with_a_remedy():
    with pytest.raises(sj.NonFiniteError, match="negative number"):
        run(lambda y: jnp.sqrt(3 - y[0]), PLANE, replications=RUNS)


def test_a_study_refuses_booleans_and_several_values():
    study = sj.Study.probability(PLANE, key=0, budget=2_048)
    points = study.ask()
    for values in (points[:, 0] > 3, pd.Series(points[:, 0] > 3), (points[:, 0] > 3).tolist()):
        with pytest.raises(TypeError, match="margin"):
            study.tell(values)
    with pytest.raises(TypeError, match="return the least"):
        study.tell(points)


@pytest.mark.slow
def test_a_checkpoint_a_study_and_a_jax_model_agree(tmp_path):
    def limit_state(y):
        return 4 - y[0] - 0.1 * y[1] ** 2

    expected, path, calls = run(limit_state, PLANE), tmp_path / "run", []

    def interrupted(y):
        calls.append(y)
        return limit_state(y) if len(calls) != 70 else None

    with pytest.raises(sj.EvaluationError):
        run(sj.BlackBox(interrupted), PLANE, checkpoint=path)
    resumed = run(sj.BlackBox(interrupted), PLANE, checkpoint=path)
    assert len(calls) == expected.evaluations + 1
    assert resumed.mean == pytest.approx(float(expected.mean), rel=1e-6)
    study = sj.Study.load(path)
    study.extend(512)
    assert finish(study, limit_state).result().stderr < resumed.stderr


@pytest.mark.slow
def test_a_tolerance_stops_early():
    runs = sj.probability(
        lambda y: 25 - y @ y, PLANE, key=0, budget=2_000, rtol=0.05, replications=8
    )
    low, high = runs.interval()
    assert np.all((high - low) / 2 <= 0.05 * runs.mean)
    assert np.all(runs.evaluations < 1_000)
    assert_covers(runs, np.exp(-12.5))


@pytest.mark.parametrize(
    ("limit_state", "inputs", "exact"),
    [
        pytest.param(
            lambda y, t: 4 + t - y[0],
            lambda t: [sj.Normal(0, 1 + t / 2), (0, 1)],
            lambda t: jax.scipy.stats.norm.sf((4 + t) / (1 + t / 2)),
            id="both kinds",
        ),
        pytest.param(
            lambda y, t: jnp.where(y[0] > 4 - t / 2, -1.0, 1.0),
            lambda t: [sj.Normal(t / 2), (0, 1)],
            lambda t: jax.scipy.stats.norm.sf(4 - t),
            id="jump",
        ),
        pytest.param(
            lambda y, t: jnp.minimum(1e3 * (4.2 + t - y[0]), 1e-2 * (4.2 + 2 * t - y[1])),
            lambda t: PLANE,
            lambda t: jax.scipy.stats.norm.sf(4.2 + t) + jax.scipy.stats.norm.sf(4.2 + 2 * t),
            id="either of two branches in unlike units",
        ),
        pytest.param(
            lambda y, t: jnp.maximum(1e3 * (2 + t - y[0]), 1e-2 * (2 + 2 * t - y[1])),
            lambda t: PLANE,
            lambda t: jax.scipy.stats.norm.sf(2 + t) * jax.scipy.stats.norm.sf(2 + 2 * t),
            id="both of them",
        ),
        pytest.param(
            lambda y, t: 25 + t - y @ y,
            lambda t: PLANE,
            lambda t: jnp.exp(-(25 + t) / 2),
            id="a ring about the safe bulk",
        ),
        pytest.param(
            lambda y, t: y[0] - 4 - t,
            lambda t: PLANE,
            lambda t: jax.scipy.stats.norm.cdf(4 + t),
            id="nearly certain",
        ),
        pytest.param(
            lambda y, t: 25 + t - y[0],
            lambda t: [stats.expon(), (0, 1)],
            lambda t: jnp.exp(-25 - t),
            id="on the host",
        ),
    ],
)
@pytest.mark.slow
def test_the_gradient_needs_no_step(limit_state, inputs, exact):
    def estimates(t):
        options = {"budget": 1_024, "max_rounds": 4, "replications": 12}
        return run(limit_state, inputs(t), args=t, **options).mean

    slopes, true = jax.jvp(estimates, (0.0,), (1.0,))[1], jax.grad(exact)(0.0)
    assert_unbiased(slopes, true, rounding=1e-4)
    assert slopes.std() < 0.1 * abs(true)


@pytest.mark.slow
def test_the_gradient_beside_a_discrete_input():
    def estimates(limit):
        inputs = [stats.poisson(2), sj.Normal()]
        return run(lambda y: limit - y.sum(), inputs, replications=12).mean

    counts = np.arange(40)
    exact = -stats.poisson.pmf(counts, 2) @ stats.norm.pdf(10 - counts)
    assert_unbiased(jax.jvp(estimates, (10.0,), (1.0,))[1], exact)


@pytest.mark.slow
def test_a_margin_in_pascals_is_found_beside_one_in_metres():
    def margin(y):
        return jnp.minimum(1e8 * (3 - jnp.exp(0.3 * y[0])), 1e-3 * (2 - jnp.exp(0.2 * y[1])))

    exact = 1 - TAIL(-np.log(3) / 0.3) * TAIL(-np.log(2) / 0.2)
    runs = run(margin, PLANE, replications=8)
    assert_covers(runs, exact)
    assert np.median(abs(runs.mean / exact - 1)) < 0.01


@pytest.mark.slow
def test_a_second_derivative_is_refused():
    with pytest.raises(ValueError, match="first derivatives"):
        jax.eval_shape(jax.hessian(lambda t: run(lambda y: t - y[0], PLANE).mean), 3.0)


@pytest.mark.slow
def test_jit_and_vmap_agree_with_the_plain_call():
    """Learning turns another rounding into other points, so digits agree only without it."""

    def both(t, **options):
        result = run(lambda y: t - y[0] - 0.1 * y[1] ** 2, PLANE, throw=False, **options)
        return result.mean, result.stderr

    distances, unlearned = np.array([3.0, 5.0]), functools.partial(both, max_rounds=1)
    exact = [stats.chi2(1).expect(lambda x, t=t: TAIL(t - 0.1 * x), ub=200) for t in distances]
    # At 256 evaluations the error is about 0.7% of the mean, well within the bound on any build.
    means, errors = jax.jit(jax.vmap(functools.partial(both, budget=256)))(distances)
    assert np.all(abs(means - np.array(exact)) < 4 * errors)
    assert np.all(errors < 0.02 * means)
    batched = jax.jit(jax.vmap(unlearned))(distances)
    np.testing.assert_allclose(np.array(batched)[:, 1], unlearned(5.0), rtol=1e-6)


@given(st.integers(MIN_BUDGET, 10**6), st.booleans(), st.none() | st.integers(1, 10))
def test_a_plan_keeps_to_its_budget_and_rounds(budget, may_stop, max_rounds):
    plan = Probability(max_rounds)._plan(3, (budget,), may_stop=may_stop)
    assert plan.evaluations == budget
    assert len(plan.rounds) <= (max_rounds or (np.inf if may_stop else 10))
    assert np.all(np.diff([0, *(each.end for each in plan.rounds)]) > 0)
    assert plan.rounds[-1].concludes


@given(st.integers(0, 2**31))
def test_a_mixture_draws_from_the_density_that_it_states(seed):
    rng = np.random.default_rng(seed)
    direction = rng.normal(size=(4, 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    share = rng.dirichlet(np.ones(4)) * [1, 0, 1, 1]
    scales = rng.uniform(1, 1.5, (2, 4))
    mixture = Mixture(direction, rng.uniform(0, 1.5, 4), *scales, share / share.sum())
    scores, weights = draw_and_weigh(mixture, rng.random((4_000, 3)))
    assert_unbiased(weights, 1)
    assert_unbiased(weights[:, None] * scores, 0)


@jax.jit
def draw_and_weigh(mixture, unit):
    scores, _ = mixture.from_cube(unit)
    return scores, jnp.exp(-mixture.log_ratio(scores))
