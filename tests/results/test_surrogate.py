"""`sj.Surrogate`, against closed forms."""

import functools
import itertools
import math
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import qmc

import sslhs_jax as sj
from sslhs_jax._results.surrogate import statistics

INPUTS = {"load": sj.LogNormal(0.0, 0.3), "grade": stats.randint(0, 3), "span": (2.0, 3.0)}
FACTORS = np.array([1.0, 3.0, 2.0])


def beam(y):
    peak = y["load"] * y["span"] * jnp.asarray(FACTORS)[jnp.asarray(y["grade"], int)]
    return {"peak": peak, "field": y["span"] * jnp.arange(-1.0, 2)}


@functools.cache
def campaign():
    return sj.estimate(beam, INPUTS, key=0, budget=64, method=sj.Auto())


@functools.cache
def of_the_beam():
    return campaign().surrogate()


@pytest.fixture(autouse=True)
def _small_net(monkeypatch):
    """An interval allows for its net of any size, and the largest takes seconds for each fit."""
    monkeypatch.setattr(statistics, "_LARGEST_NET", 2**15)


def holds(statistic, exact, confidence=0.95):
    low, high = statistic.interval(confidence)
    return np.asarray((low <= exact) & (exact <= high))


def assert_mostly(hits, rate=0.95):
    assert np.all(np.mean(hits, 0) >= rate - 4 * np.sqrt(rate * (1 - rate) / len(hits)))


def ishigami(unit):
    x = np.pi * (2 * unit.T - 1)
    return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2


@pytest.mark.parametrize("in_float64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_it_is_a_jax_model_that_agrees_with_predict(in_float64):
    y = {"load": 1.1, "grade": 2.0, "span": 2.4}
    with jax.enable_x64(in_float64):
        surrogate = sj.estimate(beam, INPUTS, key=0, budget=64, method=sj.Auto()).surrogate()
        found, predicted = jax.jit(surrogate)(y), surrogate.predict(pd.DataFrame([y]))
        derivatives = jax.grad(lambda y: surrogate(y)["peak"])(y)
    assert [*predicted.value] == ["peak", "field"]
    for name, exact in beam(y).items():
        assert_allclose(found[name], exact, rtol=1e-3)
        assert_allclose(found[name], predicted.value[name][0], rtol=1e-6)
    assert_allclose([derivatives["load"], derivatives["span"]], [4.8, 2.2], rtol=1e-2)


@pytest.mark.slow
def test_estimate_probability_and_their_derivatives_take_it(float32):
    points = np.random.default_rng(0).normal(size=(40, 2))
    surrogate = sj.Surrogate.fit([sj.Normal()] * 2, points, 3 - points.sum(1) / 2**0.5)
    failure = sj.probability(surrogate, [sj.Normal()] * 2, key=0, budget=128)
    assert abs(failure.mean / stats.norm.sf(3) - 1) < 0.01 + 4 * failure.stderr / failure.mean

    def mean(shift):
        inputs = [sj.Normal(shift), sj.Normal()]
        return sj.estimate(surrogate, inputs, key=0, budget=256, method=sj.Sobol()).mean

    assert jax.grad(mean)(0.0) == pytest.approx(-(0.5**0.5), rel=1e-3)


def test_a_what_if_needs_no_new_runs():
    heavier = of_the_beam().with_inputs({**INPUTS, "load": sj.LogNormal(0.1, 0.3)}).mean()
    low, high = heavier.interval(0.999)
    assert low["peak"] < np.exp(0.1 + 0.045) * 2.5 * 2 < high["peak"] < 1.01 * low["peak"]
    assert "From a surrogate of 64 runs" in str(heavier)


@pytest.mark.parametrize("span", [(2.4, 2.4), (2.4, 2.401)])
def test_a_what_if_may_fix_an_input_between_the_runs(span):
    surrogate = of_the_beam().with_inputs({**INPUTS, "span": span})
    low, high = surrogate.mean().interval(0.999)
    assert low["peak"] < np.exp(0.045) * np.mean(span) * 2 < high["peak"]


def test_a_what_if_on_one_input_of_a_joint_names_the_remedy():
    joint = {("load", "span"): sj.MultivariateNormal([1.0, 2.5], np.eye(2)), "span": (2, 3)}
    with pytest.raises(ValueError, match=r"\['span'\].*whole joint"):
        of_the_beam().with_inputs(joint)


def test_a_statistic_of_one_named_output_is_a_float():
    output = of_the_beam().distribution()
    median = output.quantile({"peak": 0.5})
    assert float(median) == median.value["peak"]
    with pytest.raises(TypeError, match="one number"):
        float(output.std())


def test_what_lies_beyond_the_runs_warns():
    with pytest.warns(UserWarning, match="no run lies in 100% of the probability of 'span'"):
        of_the_beam().with_inputs({**INPUTS, "span": (3.2, 3.2)})
    with pytest.warns(UserWarning, match="beyond the runs.*'span'"):
        of_the_beam().with_inputs({**INPUTS, "span": (2.5, 3.5)})
    with pytest.warns(UserWarning, match="level lies beyond the runs") as caught:
        of_the_beam().distribution().quantile({"peak": 0.999})
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_a_result_of_too_few_runs_warns_at_the_users_line():
    result = sj.estimate(jnp.sum, 1, key=0, budget=4, method=sj.MonteCarlo())
    with pytest.warns(UserWarning, match="cannot be judged") as caught:
        result.surrogate()
    assert caught[0].filename == __file__


def test_a_level_that_no_run_had_is_not_taken_for_known():
    inputs = {"a": (0, 1), "n": stats.randint(1, 4), "fixed": (2, 2)}
    points = {"a": POINTS[:, 0], "n": 1 + np.arange(12) % 3, "fixed": np.full(12, 2)}
    surrogate = sj.Surrogate.fit(inputs, points, points["a"] + points["n"])
    found = surrogate.predict({"a": [0.5] * 4, "n": [3, 6, 0, 3], "fixed": [2, 2, 2, 2.1]})
    assert np.isinf(found.stderr).tolist() == [False, True, True, True]
    for name, other in (("n", stats.randint(1, 7)), ("fixed", (3, 3))):
        with pytest.warns(UserWarning, match=f"beyond the runs.*'{name}'"):
            surrogate.with_inputs(inputs | {name: other})


@pytest.mark.parametrize("labels", ["an index", "an index of ids", "a column of ids"])
def test_points_and_values_from_one_sorted_table_stay_paired(labels):
    table = pd.DataFrame({"a": POINTS[:, 0], "b": POINTS[:, 1], "out": POINTS @ [1, 2]})
    table = table.sort_values("a").rename_axis(None if labels == "an index" else "id")
    table = table.reset_index() if labels == "a column of ids" else table
    values, inputs = table.drop(columns=["a", "b"]), {"a": (0, 1), "b": (0, 1)}
    assert jax.tree.leaves(sj.Surrogate.fit(inputs, table, values).unexplained)[0] < 1e-3
    with pytest.raises(ValueError, match="one table"):
        sj.Surrogate.fit(inputs, table[::-1], values)


def test_a_constant_output_is_exact_and_has_no_indices():
    surrogate = of_the_beam()
    assert surrogate.unexplained["field"][1] == 0
    assert surrogate.distribution().std().value["field"][1] == 0
    assert_allclose(surrogate.distribution().cdf({"field": 0.0}).value["field"], [1, 1, 0])
    assert np.isnan(surrogate.sensitivity().total["field"][1]).all()


def test_a_results_indices_are_those_of_its_surrogate():
    ours, theirs = campaign().sensitivity(), of_the_beam().sensitivity()
    assert_allclose(ours.total["peak"], theirs.total["peak"], atol=1e-3)


def test_a_result_that_lost_its_inputs_asks_for_them():
    lost = pickle.loads(pickle.dumps(campaign()))
    with pytest.raises(ValueError, match=r"result\.surrogate\(inputs\)"):
        lost.surrogate()
    assert lost.surrogate(INPUTS).unexplained["peak"] == of_the_beam().unexplained["peak"]


@pytest.mark.slow
def test_replications_of_a_complex_output_give_one():
    def model(y):
        return jnp.exp(y[0]) + 1j * y[1]

    runs = sj.estimate(model, [(0, 1), (0, 4)], key=0, budget=300, replications=2)
    assert runs.surrogate().mean().value == pytest.approx(math.e - 1 + 2j, abs=1e-5)


def noisy(unit, rng):
    return stats.norm.ppf(unit[:, 0]) + 0.5 * rng.normal(size=len(unit))


MODELS = {
    "nearly exact": (lambda u, _: np.exp(0.5 * stats.norm.ppf(u[:, 0])), stats.lognorm(0.5)),
    "jump": (lambda u, _: 1.0 * (u[:, 0] > 0.3), stats.bernoulli(0.7)),
    "noisy": (noisy, stats.norm(0, 1.25**0.5)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_intervals_hold_and_are_not_far_too_wide(name):
    (model, law), rng, hits, widths = MODELS[name], np.random.default_rng(0), [], []
    for _ in range(20):
        unit, new = qmc.Sobol(3, rng=rng).random(64), rng.random((1, 3))
        surrogate = sj.Surrogate.fit([sj.Normal()] * 3, stats.norm.ppf(unit), model(unit, rng))
        output, (low, high) = surrogate.distribution(), surrogate.sensitivity().interval("total")
        pairs = [(surrogate.mean(), law.mean()), (output.std(), law.std())]
        pairs += [(output.cdf(0.5), law.cdf(0.5)), (output.quantile(0.95), law.ppf(0.95))]
        pairs += [(surrogate.predict(stats.norm.ppf(new)), model(new, rng))]
        hits.append([*(holds(*pair).all() for pair in pairs), low[1] == 0, high[0] >= 0.8])
        widths.append(float(surrogate.mean().stderr))
    assert_mostly(hits)
    assert np.median(widths) < 1.5 * law.std() / 64**0.5


def sweeps(rng):
    points = np.tile(rng.random(3), (60, 1))
    points[np.arange(60), np.arange(60) // 20] = np.tile(np.linspace(0, 1, 20), 3)
    return points


DESIGNS = {
    "repeated": lambda rng: np.repeat(rng.random((20, 3)), 6, axis=0),
    "clustered": lambda rng: (rng.random((20, 1, 3)) * 0.98 + rng.random((6, 3)) / 50).reshape(
        -1, 3
    ),
    "swept": sweeps,
    "in a corner": lambda rng: rng.random((100, 3)) * [0.6, 1, 1],
}


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_blind_runs_widen_the_intervals_or_warn(design):
    rng, hits = np.random.default_rng(0), []
    for _ in range(16):
        points = DESIGNS[design](rng)
        with warnings.catch_warnings(record=True, action="always") as caught:
            surrogate = sj.Surrogate.fit(3, points, ishigami(points))
        low, high = surrogate.sensitivity().interval("total")
        total = np.array([0.557589, 0.442411, 0.243684])
        held = [holds(surrogate.mean(), 3.5), *((low <= total) & (total <= high))]
        hits.append(np.array(held) | any("beyond the runs" in str(a.message) for a in caught))
    assert_mostly(hits)


def test_sweeps_give_no_finite_error():
    points = sweeps(np.random.default_rng(0))
    with pytest.warns(UserWarning, match="cannot be judged"):
        surrogate = sj.Surrogate.fit(3, points, ishigami(points))
    assert (surrogate.unexplained, surrogate.mean().stderr) == (1, np.inf)


@pytest.mark.parametrize("wild", [-9999, 60])
def test_one_wild_value_is_named(wild):
    points = np.random.default_rng(0).random((90, 3))
    values = ishigami(points)
    values[7] = wild
    with pytest.warns(UserWarning, match="row 7"):
        sj.Surrogate.fit(3, points, values)
    with pytest.warns(UserWarning, match="row 7"):
        sj.Study(3, key=0, budget=16, reuse=(points, values))


def exact_shapley(covariance, weights):
    def explained(known):
        across = covariance[[*known]] @ weights
        return across @ np.linalg.solve(covariance[np.ix_(known, known)], across) if known else 0

    orders, effects = [*itertools.permutations(range(len(weights)))], np.zeros(len(weights))
    for order in orders:
        effects[[*order]] += np.diff([explained(order[:k]) for k in range(len(order) + 1)])
    return effects / effects.sum()


def test_shapley_effects_of_a_plane_and_of_a_product():
    covariance = np.array([[1, 0, 0], [0, 4, 1.4], [0, 1.4, 1]])
    points = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 100)
    values = {"plane": points @ [1, 0.5, 0], "product": points[:, 0] * points[:, 1]}
    inputs = sj.MultivariateNormal(np.zeros(3), covariance)
    effects = sj.Surrogate.fit(inputs, points, values).shapley_effects()
    # Without the second input, the third explains this fraction of it.
    shared = 0.7**2
    exact = {
        "plane": exact_shapley(covariance, np.array([1, 0.5, 0])),
        "product": np.array([1 / 2 + shared / 6, 1 / 2 - shared / 3, shared / 6]),
    }
    for name in values:
        assert effects.value[name].sum() == pytest.approx(1)
        assert np.all(abs(effects.value[name] - exact[name]) < 4 * effects.stderr[name])
        assert effects.stderr[name].max() < 0.01
    assert [*effects.to_pandas()["input"][:3]] == ["y[0]", "y[1]", "y[2]"]


@settings(max_examples=4)
@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6), st.integers(0, 100))
def test_statistics_are_in_order_in_any_units(origin, unit, seed):
    points = np.random.default_rng(seed).random((24, 2))
    values = origin + unit * (points[:, 0] + (points[:, 1] > 0.5))
    output = sj.Surrogate.fit(2, points, values).distribution()
    levels = np.linspace(0.1, 0.9, 9)
    quantiles = output.quantile(levels).value
    assert (np.diff(quantiles) >= 0).all()
    assert (output.cdf(quantiles).value >= levels).all()
    assert (output.tail_mean(levels, "lower").value <= quantiles + 1e-6 * unit).all()
    assert (output.tail_mean(levels).value >= quantiles).all()


POINTS = np.random.default_rng(0).random((12, 2))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sj.Surrogate.fit(3, POINTS, POINTS[:, 0]), "3 columns"),
        (lambda: sj.Surrogate.fit(2, POINTS, POINTS[:9, 0]), "one for each of 12"),
        (lambda: sj.Surrogate.fit(2, POINTS[:5], POINTS[:5, 0]), "at least 8 runs"),
        (lambda: sj.Surrogate.fit({"a": (0, 1)}, {"b": POINTS[:, 0]}, POINTS), r"lack \['a'\]"),
        (lambda: sj.Surrogate.fit(1_001, np.ones((9, 1_001)), np.ones(9)), "1,000 inputs"),
        (lambda: of_the_beam().with_inputs(3), "same names"),
        (lambda: of_the_beam()(jnp.ones((5, 3))), "one point"),
        (lambda: jax.jit(lambda x: of_the_beam().distribution().cdf(x).value)(1.0), "traced"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


def test_runs_that_are_not_finite_are_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="1 of the 12 runs"):
        surrogate = sj.Surrogate.fit(2, POINTS, [None, *POINTS[1:, 0]])
    assert surrogate.mean().value == pytest.approx(0.5, abs=1e-3)


def test_the_plot_sets_predictions_against_true_values():
    true, predicted = sj.plot.surrogate(of_the_beam(), output="peak").lines[1].get_data()
    assert len(true) == 64
    assert_allclose(predicted, true, rtol=0.05)
