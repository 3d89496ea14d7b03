import functools
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_covers
from numpy.testing import assert_allclose
from scipy import stats

import sslhs_jax as sj

LAWS = (stats.norm(), stats.lognorm(0.7), stats.binom(2, 0.3))


def outputs(y):
    return jnp.stack([y.sum() / 2**0.5, jnp.exp(0.7 * y[0]), (y > stats.norm.isf(0.3)).sum()])


@functools.cache
def small_run():
    return sj.estimate(lambda y: {"a": y[0], "b": 10 * y}, 2, key=0, budget=1_000)


# `sj.LatinHypercube` and `sj.MonteCarlo` keep one kind of record, so one of them is enough.
@pytest.mark.parametrize(
    "method",
    [sj.SSLHS(), sj.Adaptive(), sj.Auto(), sj.MonteCarlo()],
    ids=lambda method: type(method).__name__,
)
@pytest.mark.slow
def test_intervals_hold_on_smooth_skewed_and_discrete_outputs(method):
    # Each statistic of `sj.Auto` evaluates the surrogate of every run.
    count, budget = (16, 256) if method == sj.Auto() else (200, 3_000)
    runs = sj.estimate(
        outputs, [sj.Normal()] * 2, key=0, budget=budget, method=method, replications=count
    )
    output, edges = runs.distribution(), np.array([law.ppf(0.9) for law in LAWS])
    excess = [
        law.expect(lambda x, e=e: np.maximum(x - e, 0), lb=e)
        for law, e in zip(LAWS, edges, strict=True)
    ]
    assert_covers(output.std(), [law.std() for law in LAWS])
    below = output.cdf(1.0)
    assert_covers(below, [law.cdf(1) for law in LAWS])
    assert_covers(output.quantile(0.9), edges)
    assert_covers(output.tail_mean(0.9), edges + np.array(excess) / 0.1)
    assert np.median(below.stderr) < 0.03


@pytest.mark.slow
def test_the_default_methods_quantile_beats_plain_sampling_with_an_honest_error():
    count, law = 200, stats.lognorm(1)
    runs = sj.estimate(
        lambda y: jnp.exp(y.sum() / 2), [sj.Normal()] * 4, key=0, budget=4_096, replications=count
    )
    quantile, exact = runs.distribution().quantile(0.95), law.ppf(0.95)
    error = np.sqrt(np.mean((quantile.value - exact) ** 2))
    plain_error, noise = np.sqrt(0.95 * 0.05 / 4_096) / law.pdf(exact), 4 / np.sqrt(2 * count)
    assert error < plain_error / 1.3
    assert abs(np.sqrt(np.mean(quantile.stderr**2)) / error - 1) < noise


@pytest.mark.parametrize("budgets", [(50,), (750, 6_000), (50_000,)])
@pytest.mark.slow
def test_the_kept_levels_are_whole_and_hold_their_own_values(budgets):
    study = sj.Study(1, key=0, budget=budgets[0])
    for budget in budgets:
        study.extend(budget)
        while not study.done:
            study.tell(study.ask()[:, 0])
    sample = jax.jit(lambda record: record.whole_sample())(study.result()._full_record)
    is_live = np.asarray(sample.mask[:, 0])
    assert sample.weights.sum() == pytest.approx(1)
    assert (sample.weights * sample.values[:, 0]).sum() == pytest.approx(0.5, abs=0.01)
    assert sample.mask.sum() >= min(study.result().evaluations, 2_048)
    assert np.isin(sample.values[is_live], study.values).all()


@pytest.mark.slow
def test_levels_broadcast_and_intervals_nest():
    quantiles = small_run().distribution().quantile(np.array([[0.2], [0.5], [0.8]]))
    assert quantiles.value["b"].shape == (3, 2)
    assert np.all(
        np.abs(quantiles.value["b"] - np.array([[2], [5], [8]])) < 4 * quantiles.stderr["b"]
    )
    lows = [quantiles.interval(confidence)[0]["b"] for confidence in (0.5, 0.93, 0.95, 0.99)]
    assert np.all(np.diff(lows, axis=0) <= 0)


def test_the_order_of_a_hypercubes_first_axis_does_not_widen_an_error():
    quantile = small_run().distribution().quantile(0.9)
    plain_error = np.sqrt(0.9 * 0.1 / 250)  # Of as many independent points as the last level has.
    assert abs(quantile.value["a"] - 0.9) < 4 * quantile.stderr["a"] < 4 * plain_error


def test_a_level_beyond_the_samples_is_flagged():
    with pytest.warns(UserWarning, match="beyond"):
        far = small_run().distribution().quantile(np.full((3, 1), 1 - 1e-6))
    assert np.isinf(far.stderr["a"]).all()
    assert np.isinf(far.interval()[1]["a"]).all()


@pytest.mark.parametrize("level", [0, 1, 95, -0.1, np.nan])
def test_a_level_outside_the_unit_interval_is_refused(level):
    with pytest.raises(ValueError, match=r"pass 0\.95"):
        small_run().distribution().tail_mean(level)


def test_a_derivative_is_refused_rather_than_zero():
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda x: small_run().distribution().cdf(x).value["a"])(0.5)


@pytest.mark.slow
def test_a_study_of_format_1_has_a_distribution(tmp_path):
    saved = Path(__file__).parents[1] / "fixtures" / "version_1_Adaptive.sqlite"
    study = sj.Study.load(saved)
    medians = jax.tree.leaves(study.result().distribution().quantile(0.5).value)
    for median, values in zip(medians, jax.tree.leaves(study.values), strict=True):
        assert np.all((values.min(0) <= median) & (median <= values.max(0)))


@pytest.mark.parametrize("budget", [300, 1_000, 7_000])
@pytest.mark.slow
def test_a_level_that_the_weights_reach_exactly_is_not_passed_by_rounding(budget):
    law = sj.estimate(jnp.sum, 1, key=0, budget=budget, method=sj.MonteCarlo()).distribution()
    levels = np.arange(1, 10) / 10
    assert_allclose(law.cdf(law.quantile(levels).value).value, levels, rtol=1e-12)


@functools.cache
def lognormal_runs(scale, count, **settings):
    weights = 0.6 ** np.arange(6) / np.linalg.norm(0.6 ** np.arange(6))

    def model(y):  # The shift keeps a fit to the logarithm from being exact.
        return jnp.exp(scale * y @ weights) - 1

    options = {"budget": 128, "method": sj.Auto(**settings), "replications": count}
    return sj.estimate(model, sj.Normal(np.zeros(6)), key=0, **options)


def test_a_cdf_never_decreases_and_undoes_the_quantile():
    output = lognormal_runs(0.7, 2).distribution()
    assert (np.diff(output.cdf(np.linspace(-1, 6, 16)[:, None]).value, axis=0) >= 0).all()
    levels = np.linspace(0.9, 0.93, 16)[:, None]
    reached = output.cdf(output.quantile(levels).value).value
    assert (np.diff(reached, axis=0) >= 0).all()
    assert (reached >= levels - 1e-9).all()


@pytest.mark.slow
def test_a_run_keeps_its_own_answer_whether_or_not_another_uses_its_fit():
    runs = lognormal_runs(0.7, 2)

    def error_with_fits(*are_used):
        weights = jnp.array(are_used)[:, None] * runs._record.fit.share
        changed = eqx.tree_at(lambda each: each._record.fit.share, runs, weights)
        return changed.distribution().quantile(0.8).stderr

    fitted, plain = error_with_fits(True, True), error_with_fits(False, False)
    assert (fitted < plain).all()
    assert_allclose(error_with_fits(True, False), [fitted[0], plain[1]])


@pytest.mark.slow
@pytest.mark.parametrize("unbiased", [True, False])
def test_a_close_fit_is_used_whatever_the_probes_find_and_its_intervals_hold(unbiased):
    output, law = lognormal_runs(0.5, 24, unbiased=unbiased).distribution(), stats.lognorm(0.5, -1)
    quantile = output.quantile(0.95)
    plain_error = np.sqrt(0.95 * 0.05 / 128) / law.pdf(law.ppf(0.95))
    assert np.median(abs(quantile.value - law.ppf(0.95))) < plain_error / 10
    assert_covers(quantile, law.ppf(0.95))
    assert_covers(output.std(), law.std())


def test_limits_for_one_output_give_a_table_of_that_output():
    below = small_run().distribution().cdf({"a": np.array([0.2, 0.7])})
    assert [*below.value] == ["a"]
    table = below.to_pandas()
    assert [*table] == ["output", "x", "value", "stderr", "low", "high"]
    assert_allclose(table["x"], [0.2, 0.7])
    assert ((table["low"] < table["x"]) & (table["x"] < table["high"])).all()
    with pytest.raises(ValueError, match=r"names \['c'\].*\['a', 'b'\]"):
        small_run().distribution().cdf({"c": 0.5})


@pytest.mark.slow
def test_a_tail_mean_holds_where_its_quantile_may_lie_on_either_of_two_atoms():
    """9% of the values are 2, and the next are 1. One run in seven sees over 10% at 2."""
    options = {"key": 0, "budget": 1_000, "method": sj.MonteCarlo(), "replications": 400}
    tail = sj.estimate(lambda y: (y < 0.3).sum(), 2, **options).distribution().tail_mean(0.9)
    assert_covers(tail, 1.9)
    assert np.mean(abs(tail.value - 1.9) > 3 * tail.stderr) < 0.05
