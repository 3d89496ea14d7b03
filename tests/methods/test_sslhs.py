"""The estimator's statistics, against exact means."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_covers, assert_tiles_the_cube, assert_unbiased
from numpy.testing import assert_allclose
from scipy import stats

import sslhs_jax as sj
from sslhs_jax._engine.plan import TracedRound
from sslhs_jax._engine.run import start_run
from sslhs_jax._methods.sslhs.stratum_fit import choose_order, fit_stratum
from sslhs_jax._numerics.error_bars import interval_factor
from sslhs_jax.problems import P1, P2, P3

RUNS = 384


def test_the_driver_gives_what_the_papers_plain_loop_does():
    model, plan = P1(0.1), sj.SSLHS()._plan(2, (750,))
    key, state, *_ = jax.jit(start_run, static_argnums=(0, 1))(plan, 1, np.uint32([0, 7]), 0)
    (kind,) = plan.round_kinds

    @jax.jit
    def sample_and_fit(state, round_, stratum):
        packet = kind.propose(state, key, round_, stratum)
        return kind.summarise(packet, jax.vmap(model)(packet.points)[None])

    for round_ in map(TracedRound.of, plan.rows):
        fits = [
            sample_and_fit(state, round_, min(i, round_.packets - 1)) for i in range(plan.levels)
        ]
        stacked = jax.tree.map(lambda *each: np.stack(each), *fits)
        state = jax.jit(kind.update)(state, round_, stacked)
    expected = jax.jit(plan.conclude)(state, plan.levels, jnp.array([True])).estimate

    result = sj.estimate(model, 2, key=7, budget=750)
    assert_allclose([result.mean, result.stderr], np.ravel(expected[:2]), rtol=1e-12)


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (P1(0.1), sj.SSLHS()),
        (P2(3, 4), sj.SSLHS()),
        (P3(dim=10), sj.SSLHS()),
        (P1(1.0), sj.LatinHypercube()),
        (P2(), sj.MonteCarlo()),
    ],
)
@pytest.mark.slow
def test_unbiased_with_error_bars_that_hold(problem, method):
    result = sj.estimate(
        problem, problem.dim, key=1, budget=2_750, method=method, replications=RUNS
    )
    assert_unbiased(result.mean, problem.mean)
    assert_covers(result, problem.mean)
    ratio = np.sqrt(np.mean(result.stderr**2) / np.mean((result.mean - problem.mean) ** 2))
    assert 1 - 4 / np.sqrt(2 * RUNS) < ratio < 1.4
    assert (result.evaluations == 2_750).all()


@pytest.mark.slow
def test_variance_falls_faster_than_latin_hypercube_sampling():
    problem, runs = P2(), 128
    result = sj.estimate(problem, 2, key=2, budget=41_000, replications=runs)
    assert_unbiased(result.levels.mean, problem.mean)
    means, weights = np.asarray(result.levels.mean), np.asarray(result.levels.weight[0])
    early = means[:, :14] @ weights[:14] / weights[:14].sum()
    span = np.log(41_000 / 5_250)
    exponent = np.log(np.var(result.mean) / np.var(early)) / span
    assert exponent < -1.7 + 4 * np.sqrt(4 / runs) / span
    for lower, upper in itertools.islice(
        zip(result.strata.lower, result.strata.upper, strict=True), 10
    ):
        assert_tiles_the_cube(sj.Strata(lower, upper))


def test_result_is_the_weighted_ensemble_and_only_active_inputs_are_cut():
    result = sj.estimate(lambda y: jnp.exp(3 * y[1]), 3, key=0, budget=2_799)
    levels, cubes = result.levels, np.arange(1, 11) ** 3
    assert result.evaluations == 2_750
    assert_allclose(levels.weight, cubes / cubes.sum())
    assert_allclose(result.mean, levels.weight @ levels.mean)
    assert_allclose(result.stderr**2, levels.weight**2 @ levels.variance)
    assert ((result.strata.upper - result.strata.lower)[:, ::2] == 1).all()


def test_paper_variance_is_the_sample_variance_over_n():
    rng = np.random.default_rng(0)
    points, values = rng.random((50, 2)), rng.normal(size=(1, 50))
    fit = jax.jit(lambda *data: fit_stratum(*data, 2, paper_variance=True))(points, values)
    assert_allclose(fit.estimate.stderr**2, values.var(ddof=1) / 50)
    assert_allclose(fit.estimate.mean, values.mean())


@pytest.mark.slow
def test_paper_weights_and_their_warning():
    def run(radius):
        method = sj.SSLHS(weights="inverse_variance")
        return sj.estimate(
            inside, 3, key=0, budget=2_750, args=radius, method=method, replications=32
        )

    def inside(y, radius):
        return y @ y < radius**2

    result = run(0.9)
    precisions = 1 / np.asarray(result.levels.variance)
    assert_allclose(result.levels.weight, precisions / precisions.sum(1, keepdims=True))
    assert_allclose(result.stderr**-2, precisions.sum(1))

    with pytest.warns(RuntimeWarning, match="zero variance took all the weight"):
        result = run(0.3)
    collapsed = result.status == sj.Status.ZERO_VARIANCE_LEVEL
    assert collapsed.any()
    assert (result.stderr[collapsed] == 0).all()
    assert "understated" in str(result)


def test_default_order_keeps_under_half_as_many_terms_as_samples():
    assert [choose_order(dim, 50, None) for dim in (1, 5, 6, 100)] == [2, 2, 1, 1]


@pytest.mark.parametrize(
    ("dim", "method"),
    [
        (100, sj.SSLHS()),
        (2, sj.SSLHS(order=8)),
        (2, sj.SSLHS(samples_per_stratum=2)),
        (3, sj.SSLHS(samples_per_stratum=300)),
    ],
)
@pytest.mark.slow
def test_unusual_settings(dim, method):
    result = sj.estimate(
        lambda y: y[0] + y[-1] < 1, dim, key=0, budget=1_800, method=method, replications=64
    )
    assert_unbiased(result.mean, 0.5)
    assert_covers(result, 0.5)


def test_latin_hypercube_is_one_hypercube_of_the_whole_budget():
    # Every bin holds one point, so the mean of the bin numbers has no error.
    result = sj.estimate(
        lambda y: jnp.floor(y * 1_543), 2, key=0, budget=1_543, method=sj.LatinHypercube()
    )
    assert result.evaluations == 1_543
    assert_allclose(result.mean, 771, rtol=1e-14)


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999])
def test_interval_factor_is_students(confidence):
    dof = np.array([1, 2.5, 30, 1e6])
    expected = stats.t.ppf((1 + confidence) / 2, dof)
    assert_allclose(interval_factor(confidence, jnp.asarray(1 / dof)), expected, rtol=1e-4)


@pytest.mark.parametrize("problem", [*sj.problems.paper_cases().values(), P1(0.5, 1.5), P2(c=10)])
def test_exact_means_agree_with_sobol_points(problem):
    nets = [stats.qmc.Sobol(problem.dim, rng=seed).random_base2(14) for seed in range(16)]
    assert_unbiased(problem(np.array(nets)).mean(1), problem.mean)


@pytest.mark.parametrize(("method", "budget"), [(sj.SSLHS(), 5e6), (sj.Adaptive(), 1e5)])
@pytest.mark.slow
def test_an_error_bar_allows_for_the_grid_of_float32(method, budget, float32):
    edge = np.float32(0.999)
    runs = sj.estimate(
        lambda y: y[0] > edge, 1, key=0, budget=budget, method=method, replications=4
    )
    assert runs.mean.dtype == runs.stderr.dtype == jnp.float32
    assert (np.abs(np.float64(runs.mean) - (1 - float(edge))) < 2 * runs.stderr).all()
