"""Files that 47d0ec1 wrote. They are never made again: if these fail, users lose their work."""

import json
import lzma
import math
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from checks import assert_identical, assert_reads_alike, cases
from fixtures.e096adc import models as older_models
from fixtures.release_47d0ec1 import models, pinned
from fixtures.release_47d0ec1.reading import read_study
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sslhs_jax as sj

FOLDER = Path(pinned.__file__).parent  # Its `write.py` says what it holds.
COURSES = sorted({file.name.split(".")[0] for file in FOLDER.glob("*.json.xz")} - {"pinned"})
MODELS = vars(older_models) | vars(models)
WITH_STATISTICS = {"auto_small", "auto_strata", "auto_rotated", "sobol_noise"}
FROM_A_NEW_FIT = {"text", "distribution", "sensitivity", "second_order", "index_intervals"}
"""A fit is a cache, which a later release makes again. What it tells must only agree."""
BY_JAX_IN_FLOAT64 = {"SSLHS, 40 levels", "Adaptive, tolerance", "LatinHypercube, large"}
MOST_PINNED_POINTS = 2**15
ONLY_OPENED = {
    *("auto_fit.first_net1", "auto_fit.final1", "auto_met.nets1", "auto_missed.more2"),
    *("probability.learn1", "probability.learn4"),
}
"""These are slow to finish, and other files that stopped in the same kind of round are finished."""


def recorded(name):
    return json.loads(lzma.decompress((FOLDER / f"{name}.json.xz").read_bytes()))


def rounding():
    return 1e-7 if jax.config.jax_enable_x64 else 1e-4


def flat(tree):
    return np.array(jax.tree.leaves(tree), float)


def assert_within_errors(new, old, value="mean"):
    gap, errors = flat(new[value]) - flat(old[value]), (flat(each["stderr"]) for each in (new, old))
    assert np.all(abs(gap) <= 4 * np.hypot(*errors))


def boxes_in_use(strata):
    is_used = np.array(strata["volume"]) > 0
    return {name: np.array(field)[is_used].tolist() for name, field in strata.items()}


def assert_same_result(new, old):
    if "raises" in old:
        assert new == old
        return
    new, old = (each | {"strata": boxes_in_use(each["strata"])} for each in (new, old))
    kept = old.keys() - FROM_A_NEW_FIT
    assert_reads_alike({k: new[k] for k in kept}, {k: old[k] for k in kept}, rounding(), "result")
    assert new["text"].splitlines()[0] == old["text"].splitlines()[0]
    if "distribution" in new:
        for name, statistic in old["distribution"].items():
            assert_within_errors(new["distribution"][name], statistic, "value")
    if "index_intervals" in new:
        for kind, ends in old["index_intervals"].items():
            (low, high), (new_low, new_high) = ends, new["index_intervals"][kind]
            assert np.isfinite(flat([new_low, new_high])).all()
            # That release's indices of a rotated design are NaN, and so pin nothing.
            assert not np.any((flat(new_low) > flat(high)) | (flat(low) > flat(new_high)))


def assert_opens_whole(study, record, cut, statistics):
    new, old = read_study(study, statistics=statistics), record["opened"][cut]
    fields = old.keys() - {"result"}
    if not (record["pending_in_file"][cut] or old["done"]):  # Today's method lays the next round.
        fields -= {"pending_ids", "pending_points", "pending_table"}
    assert_reads_alike({k: new[k] for k in fields}, {k: old[k] for k in fields}, rounding(), cut)
    if old["done"]:
        assert_same_result(new["result"], old["result"])
    elif "raises" not in old["result"] and old["result"]["stderr"] != 0:
        assert_within_errors(new["result"], old["result"])


def finish(study, record):
    while not study.done:
        study.tell(MODELS[record["model"]](study.ask()), substitute=record["substitute"])


def assert_ends_alike(study, record, cut):
    """It keeps what was told and asked, repeats nothing, and agrees with the old ending."""
    old, new = record["opened"][cut], read_study(study, statistics=False)
    points = study.to_pandas().set_index("id")
    asked = [("told_ids", "table"), ("pending_ids", "pending_table")]
    for ids, table in asked[: 1 + bool(record["pending_in_file"][cut])]:
        assert set(old[ids]) <= set(points.index)
        cells = {**old[table]["cells"]}
        rows = points.loc[cells.pop("id")]
        for column, numbers in cells.items():
            assert_array_equal(rows[column], numbers)
    assert not points.duplicated().any()
    assert np.sum(new["result"]["evaluations"]) == len(points)
    assert np.max(new["result"]["evaluations"]) <= study._setup.budgets[-1]
    assert_within_errors(new["result"], record["finished"]["result"])


@pytest.mark.parametrize("course", cases(COURSES, quick={"auto_tiny", "probability_none"}))
def test_a_study_opens_whole_and_ends_as_it_did(course, tmp_path):
    record = recorded(course)
    for file in FOLDER.glob(f"{course}.*.sqlite*"):
        shutil.copy(file, tmp_path)
    for cut in record["opened"]:
        path = tmp_path / f"{course}.{cut}.sqlite"
        with jax.enable_x64(record["precision"] == "float64"):
            study = sj.Study.load(path)
            assert_opens_whole(study, record, cut, course in WITH_STATISTICS and cut == "ended")
            assert path.read_bytes() == (FOLDER / path.name).read_bytes()
            if cut == "ended" or path.stem in ONLY_OPENED:
                continue
            finish(study, record)
            assert_ends_alike(study, record, cut)
            study.save(path)
            assert_identical(sj.Study.load(path).result().mean, study.result().mean)


def test_a_reused_rotation_that_its_release_could_not_draw_goes_on(tmp_path):
    study = sj.Study.load(shutil.copy(FOLDER / "reused_rotated.new.sqlite", tmp_path))
    finish(study, {"model": "shifted_jump", "substitute": None})
    result, exact = study.result(), stats.norm.sf(0.6 / 5**0.5) - 0.002
    assert "rotation" in str(result)
    assert abs(result.mean - exact) < 4 * result.stderr < 0.02


@pytest.mark.slow
def test_a_killed_checkpoint_repeats_no_evaluation(tmp_path):
    def smooth(y):
        calls.extend(y)
        return older_models.smooth(y)

    calls, record = [], recorded("auto_killed")
    for file in FOLDER.glob("auto_killed.killed.sqlite*"):
        shutil.copy(file, tmp_path)
    options = {"method": sj.Auto(), "checkpoint": tmp_path / "auto_killed.killed.sqlite"}
    result = sj.estimate(sj.BlackBox(smooth, vectorized=True), 5, key=7, budget=128, **options)
    assert len(calls) == 128 - len(record["opened"]["killed"]["told_ids"]) < 128
    assert_within_errors(vars(result), record["finished"]["result"])


def pinned_model(points):
    """Pad the points to one shape, or the model would be compiled for the size of every round."""
    padded = np.resize(points, (MOST_PINNED_POINTS, points.shape[1]))
    return np.asarray(pinned.model(padded))[: len(points)]


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("name", cases(pinned.RUNS, quick={"SSLHS"}))
def test_a_key_keeps_its_points(name, precision):
    """A study shows its points, and three replications show theirs through their means.

    The model of those is a black box in one precision, which shares the study's compiled code, and
    a JAX function in the other.
    """
    model, options = pinned.model, {"key": 11, **pinned.RUNS[name]}
    if (precision == "float64") != (name in BY_JAX_IN_FLOAT64):
        model = sj.BlackBox(pinned_model, vectorized=True)
    with jax.enable_x64(precision == "float64"):
        study = sj.Study(pinned.INPUTS, **options)
        while not study.done:
            study.tell(pinned_model(study.ask()))
        points, runs = study.points, sj.estimate(model, pinned.INPUTS, replications=3, **options)
    found = {
        "some points": points[:: math.ceil(len(points) / pinned.SHOWN_POINTS)],
        "mean of all points": points.mean(0),
        "evaluations": [len(points), *runs.evaluations.tolist()],
        "means": np.asarray(runs.mean)[[0, 0, 1, 2]],  # The study is the first replication.
    }
    slack = 1e-11 if precision == "float64" else 5e-6
    for field, numbers in recorded("pinned")[precision][name].items():
        assert_allclose(found[field], numbers, rtol=slack, atol=slack, err_msg=field)
