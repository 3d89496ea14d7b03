"""Format 3: a file holds what was measured, and what was learned is only a cache."""

import contextlib
import sqlite3

import numpy as np
import pytest
from checks import assert_covers, assert_identical, assert_within_errors
from numpy.testing import assert_allclose, assert_array_equal

import sslhs_jax as sj
from sslhs_jax._learners import cache
from sslhs_jax._quadrature.design import Batch

EXACT = np.expm1(1) ** 2


def smooth(y):
    return np.exp(y.sum(1))


def disc(y):
    return (y**2).sum(1) < 0.25


def finish(study, model, between_rounds=lambda study: study):
    while not study.done:
        study.tell(model(study.ask()))
        study = between_rounds(study)
    return study


def execute(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as file, file:
        return file.execute(statement).fetchall()


@pytest.fixture
def saved(tmp_path):
    study = finish(sj.Study(2, key=0, budget=32, method=sj.Auto()), smooth)
    study.result()
    study.save(tmp_path / "study")
    return study, tmp_path / "study"


def test_a_closed_block_is_never_computed_again(saved, monkeypatch):
    study, path = saved
    for name in ("design", "control", "conclude"):
        monkeypatch.setattr(sj.Auto, name, None)
    monkeypatch.setattr(Batch, "draw", None)
    assert_identical(sj.Study.load(path).result(), study.result())
    assert execute(path, "PRAGMA user_version") == [(3,)]


@pytest.mark.parametrize("kind", ["design", "points 0", "estimate"])
def test_a_damaged_record_is_refused_and_left_alone(saved, kind):
    _, path = saved
    execute(path, f"UPDATE records SET arrays = zeroblob(length(arrays)) WHERE kind = '{kind}'")
    before = path.read_bytes()
    with pytest.raises(sj.StudyFileError, match="checksum"):
        sj.Study.load(path)
    assert path.read_bytes() == before


@pytest.mark.slow
def test_a_study_agrees_with_a_direct_run(saved):
    direct = sj.estimate(lambda y: np.e ** y.sum(), 2, key=0, budget=32, method=sj.Auto())
    assert abs(saved[0].result().mean - direct.mean) < 0.1 * direct.stderr


@pytest.mark.slow
@pytest.mark.parametrize("key", range(2))
def test_forgetting_its_fits_after_every_round_changes_nothing(key, tmp_path):
    def forgetting(study):
        study.ask()
        study.save(tmp_path / "study")
        cache.forget()
        return sj.Study.load(tmp_path / "study")

    study = finish(sj.Study(2, key=key, budget=1_024, method=sj.Auto()), disc, forgetting)
    unbroken = finish(sj.Study(2, key=key, budget=1_024, method=sj.Auto()), disc)
    assert len(np.unique(study.points, axis=0)) == study.result().evaluations == 1_024
    assert_within_errors(study.result(), np.pi / 16)
    assert_allclose(study.points, unbroken.points, rtol=1e-12)
    assert_allclose(study.result().mean, unbroken.result().mean, rtol=1e-12)


@pytest.mark.slow
def test_an_extension_is_as_good_as_one_run_and_repeats_nothing(saved):
    study = sj.Study.load(saved[1])
    study.extend(64)
    assert study.result().evaluations == 32
    assert_array_equal(finish(study, smooth).points[:32], saved[0].points)
    assert_within_errors(study.result(), EXACT)
    whole = finish(sj.Study(2, key=0, budget=64, method=sj.Auto()), smooth)
    assert_allclose(study.result().mean, whole.result().mean, atol=whole.result().stderr)
    assert len(np.unique(study.points, axis=0)) == 64


@pytest.mark.slow
def test_a_black_box_stops_at_a_tolerance_and_goes_on_to_a_tighter_one(tmp_path):
    box = sj.BlackBox(disc, vectorized=True)
    options = {"key": 0, "budget": 256, "method": sj.Auto(), "replications": 8}
    loose, tight = (
        sj.estimate(box, 2, atol=atol, checkpoint=tmp_path / "run", **options)
        for atol in (0.1, 0.03)
    )
    assert loose.evaluations.mean() < tight.evaluations.mean() < 256
    assert_covers(tight, np.pi / 16)
