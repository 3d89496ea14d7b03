"""Ask and tell."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from checks import assert_identical, assert_within_errors, each_method, finish
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from simulators import wave

import sslhs_jax as sj

EXACT = (1 - np.cos(3)) / 3 + 0.7


def new_study(budget=500, **options):
    return sj.Study(2, key=0, budget=budget, **options)


@given(st.integers(0, 2**31 - 1))
def test_values_may_come_in_parts_in_any_order_and_any_container(seed):
    rng, study = np.random.default_rng(seed), new_study()
    while not study.done:
        ids, points = study.ids, study.ask()
        assert_array_equal(points, study.ask())
        part = rng.permutation(len(ids))[: rng.integers(1, 60)]
        container = rng.choice([list, tuple, np.array, pd.Series])
        study.tell(container([wave(y) for y in points[part]]), ids[part])
        assert not set(ids[part]) & set(study.ids)
    assert_identical(study.result(), sj.estimate(sj.BlackBox(wave), 2, key=0, budget=500))
    assert_array_equal(study.values, [wave(y) for y in study.points])


@pytest.mark.slow
def test_tables_of_outputs():
    by_rows, by_columns = new_study(50), new_study(50)
    by_rows.tell([{"a": a, "b": b > 0.5} for a, b in by_rows.ask()])
    points = by_columns.ask()
    by_columns.tell(pd.DataFrame({"a": points[:, 0], "b": points[:, 1] > 0.5}))
    assert_identical(by_rows.result(), by_columns.result())
    assert by_rows.result().mean["b"] == 0.5


@pytest.mark.parametrize(
    ("values", "ids", "complaint"),
    [
        ([1.0] * 48, None, "49 points, but 48 values"),
        (1.0, None, "49 points"),
        (["1.0"] * 49, None, "must be numbers"),
        (np.ones((49, 2)), None, "same form"),
        ([1.0] * 48 + [np.nan], None, r"ids \[49\]"),
        ([1.0] * 48 + [None], None, "missing"),
        (pd.Series([1] * 48 + [None], dtype="Int64"), None, "missing"),
        (np.ma.masked_equal(np.arange(49), 3), None, "missing"),
        (pd.Series(np.arange(49.0)).sort_values(ascending=False), None, "reordered"),
        ([1.0, 2.0], [1, 1], "repeated"),
        ([1.0, 2.0], [1, 0], "already has"),
        ([1.0, 2.0], [1, 50], "No point"),
        ([1.0], [1.5], "whole numbers"),
    ],
)
def test_a_wrong_tell_changes_nothing(values, ids, complaint):
    study = new_study()
    study.tell(5.0, study.ids[0])
    before = study.ask()
    with pytest.raises((TypeError, ValueError), match=complaint):
        study.tell(values, ids)
    assert_array_equal(study.ask(), before)
    assert study.values.tolist() == [5]


def test_result_midway():
    study = new_study()
    with pytest.raises(RuntimeError, match="no estimate yet"):
        study.result()
    study.tell([np.nan, *map(wave, study.ask()[1:])], substitute=0.5)
    study.tell([np.inf], study.ids[:1], substitute=0.5)
    result = study.result()
    assert (result.evaluations, result.substitutions) == (50, 1)
    assert result.status == sj.Status.IN_PROGRESS
    assert_within_errors(result, EXACT)


@each_method
@pytest.mark.slow
def test_more_budget_repeats_nothing(method, tmp_path):
    study = finish(new_study(method=method), wave)
    before, points = study.result(), study.points
    study.extend(1_800)
    study.tell(map(wave, study.ask()))
    assert_within_errors(study.result(), EXACT)
    study.save(tmp_path / "study")
    study = finish(sj.Study.load(tmp_path / "study"), wave)
    result = study.result()
    assert_array_equal(study.points[: len(points)], points)
    assert 1_700 < len(np.unique(study.points, axis=0)) == result.evaluations <= 1_800
    assert result.stderr < before.stderr
    assert_within_errors(result, EXACT)
    if isinstance(method, sj.SSLHS):
        assert_allclose(result.mean, finish(new_study(1_800), wave).result().mean, rtol=1e-13)


@pytest.mark.slow
def test_a_tighter_tolerance_goes_on_and_a_looser_one_wastes_nothing():
    study = finish(new_study(5_000, rtol=0.03), wave)
    loose = study.result()
    study.extend(5_000, rtol=0.002)
    tight = finish(study, wave).result()
    assert loose.evaluations < tight.evaluations
    assert_identical(tight, finish(new_study(5_000, rtol=0.002), wave).result())
    study.extend(5_000, rtol=0.03)
    assert_identical(study.result(), tight)


def test_inputs_of_every_package_come_back_from_a_file(tmp_path):
    copula = sj.GaussianCopula([(0, 1), sj.LogNormal(0, 0.2)], np.array([[1, 0.5], [0.5, 1]]))
    inputs = [copula, stats.gamma(2, scale=3), dist.Normal(1.0, 2.0)]
    study = sj.Study(inputs, key=0, budget=20, method=sj.MonteCarlo())
    study.save(tmp_path / "study")
    assert_array_equal(sj.Study.load(tmp_path / "study").ask(), study.ask())


def test_inputs_of_an_unknown_class_must_be_passed_again(tmp_path):
    class Square:
        def ppf(self, probability):
            return probability**2

    path, study = tmp_path / "study", sj.Study(Square(), key=0, budget=20, method=sj.MonteCarlo())
    study.save(path)
    with pytest.raises(sj.StudyFileError, match="inputs=inputs"):
        sj.Study.load(path).ask()
    with pytest.raises(sj.StudyFileError, match="other `inputs`"):
        sj.Study.load(path, inputs=1)
    assert_array_equal(sj.Study.load(path, inputs=Square()).ask(), study.ask())
