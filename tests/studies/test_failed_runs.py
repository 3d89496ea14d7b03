"""Runs that fail: filled in by the surrogate, mended later, or spared."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_covers, assert_identical, finish
from scipy import stats

import sslhs_jax as sj

WEIGHTS = 0.6 ** np.arange(4) / np.linalg.norm(0.6 ** np.arange(4))
INPUTS, EXACT = sj.Normal(np.zeros(4)), np.exp(0.125) - 1


def model(y):
    return np.exp(0.5 * y @ WEIGHTS) - 1


def begun(budget=64):
    study = sj.Study(INPUTS, key=0, budget=budget, method=sj.Auto())
    return study, study.ids, model(study.ask())


@pytest.mark.slow
@pytest.mark.parametrize("where", ["at random", "in a tail"])
def test_filled_runs_cost_little_and_the_error_bar_holds(where):
    def flaky(y):
        fails = 1e4 * y.sum() % 1 < 0.03 if where == "at random" else y @ WEIGHTS > 1.9
        return None if fails else model(y)

    options = {"key": 0, "budget": 64, "method": sj.Auto(), "replications": 40}
    filled = sj.estimate(sj.BlackBox(flaky, substitute="surrogate"), INPUTS, **options)
    assert ((filled.status == sj.Status.SUBSTITUTED) == (filled.substitutions > 0)).all()
    assert 1 < filled.substitutions.mean() < 3
    assert_covers(filled, EXACT)
    if where == "at random":
        whole = sj.estimate(sj.BlackBox(model), INPUTS, **options)
        assert np.mean((filled.mean - EXACT) ** 2) < 1.5**2 * np.mean((whole.mean - EXACT) ** 2)


@pytest.mark.parametrize("substitute", ["surrogate", 0.0])
def test_a_true_value_replaces_a_substitute_in_a_saved_study(substitute, tmp_path):
    study, ids, values = begun()
    failed = ids % 20 == 5
    study.tell(np.where(failed, np.nan, values), substitute=substitute)
    flagged = study.result()
    study.save(tmp_path / "study")

    later = sj.Study.load(tmp_path / "study")
    assert_identical(later.result(), flagged)
    assert (flagged.status, flagged.substitutions) == (sj.Status.SUBSTITUTED, 3)
    assert flagged.surrogate().mean().value == pytest.approx(EXACT, abs=0.01)
    later.tell(values[failed], ids[failed])
    later.save(tmp_path / "study")
    whole = finish(begun()[0], model).result()
    assert sj.Study.load(tmp_path / "study").result().mean == pytest.approx(
        float(whole.mean), rel=1e-9
    )
    with pytest.raises(ValueError, match="already has another value"):
        later.tell(values[failed] + 1, ids[failed])
    with pytest.raises(sj.StudyFileError, match="holds values"):
        study.save(tmp_path / "study")


def test_jobs_that_are_still_out_give_a_flagged_estimate_and_change_nothing():
    study, ids, values = begun()
    study.tell(values[:20], ids[:20])
    with pytest.raises(RuntimeError, match="no estimate yet"):
        study.result()
    study.tell(values[20:60], ids[20:60])
    early = study.result()
    assert (early.status, early.substitutions) == (sj.Status.IN_PROGRESS, 4)
    assert abs(early.mean - EXACT) < 4 * early.stderr < 0.05
    study.tell(values[60:])
    whole = finish(begun()[0], model).result()
    assert study.result().mean == pytest.approx(float(whole.mean), rel=1e-9)


def test_a_region_that_fails_whole_is_not_taken_for_known():
    box = sj.BlackBox(lambda y: None if y[0] > 0.7 else y[0], substitute="surrogate")
    result = sj.estimate(box, 2, key=0, budget=64, method=sj.Auto())
    assert result.stderr > 0.05
    with pytest.warns(UserWarning, match="beyond the runs"):
        result.surrogate()
    with pytest.raises(ValueError, match="which of its values are substitutes"):
        pickle.loads(pickle.dumps(result)).surrogate()


def test_only_a_method_with_a_surrogate_fills_in():
    with pytest.raises(ValueError, match=r"needs a mean by `method=sj.Auto\(\)`"):
        sj.estimate(sj.BlackBox(model, substitute="surrogate"), INPUTS, key=0, budget=100)
    with pytest.raises(TypeError, match='or "surrogate"'):
        sj.BlackBox(model, substitute="mean")


def test_a_failed_probe_stops_nothing():
    def solver(y):
        if np.any(y @ WEIGHTS > 3.6):
            raise RuntimeError("diverged")
        return model(y)

    def traced(y):
        return jnp.where(y @ WEIGHTS > 3.6, jnp.nan, jnp.exp(0.5 * y @ WEIGHTS) - 1)

    options = {"key": 0, "budget": 96, "method": sj.Auto()}
    boxes = sj.BlackBox(solver), sj.BlackBox(solver, vectorized=True)
    results = [sj.estimate(each, INPUTS, **options) for each in (*boxes, traced)]
    study = finish(sj.Study(INPUTS, **options), lambda y: float(traced(y)))
    assert [int(each.substitutions) for each in (*results, study.result())] == [1, 1, 1, 1]
    for result in results:
        assert abs(result.mean - EXACT) < 4 * result.stderr < 0.05


@pytest.mark.parametrize("edge", [-5.8, -3.2])
def test_a_margin_may_be_nan_only_where_that_cannot_matter(edge):
    box = sj.BlackBox(lambda y: np.where(y[:, 0] < edge, np.nan, 3 + y[:, 0]), vectorized=True)
    options = {"key": 0, "budget": 128, "replications": 4}
    if edge > -5:
        with pytest.raises(sj.NonFiniteError):
            sj.probability(box, [sj.Normal()] * 2, **options)
        return
    result = sj.probability(box, [sj.Normal()] * 2, **options)
    assert result.substitutions.any()
    assert (abs(result.mean - stats.norm.sf(3)) < 4 * result.stderr).all()


def test_in_many_inputs_no_nan_is_spared():
    box = sj.BlackBox(lambda y: np.where(y[:, 1] > 3, np.nan, 4 - y[:, 0]), vectorized=True)
    with pytest.raises(sj.NonFiniteError):
        sj.probability(box, sj.Normal(np.zeros(100)), key=0, budget=256)
