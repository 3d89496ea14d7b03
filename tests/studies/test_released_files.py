"""Files that a release wrote. They are never made again: if these fail, users lose their work."""

import contextlib
import json
import lzma
import shutil
import sqlite3
from pathlib import Path

import jax
import numpy as np
import pytest
import simulators
from checks import assert_identical, assert_reads_alike, cases, finish
from fixtures.e096adc import models
from fixtures.e096adc.reading import read_study
from numpy.testing import assert_allclose

import sslhs_jax as sj

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXPECTED = json.loads((FIXTURES / "version_1.json").read_text())
EXPECTED_2 = json.loads((FIXTURES / "version_2.json").read_text())
E096ADC = FIXTURES / "e096adc"  # Its `write.py` says what it holds.
FILES = json.loads((E096ADC / "index.json").read_text())["files"]
COURSES = sorted({name.split(".")[0] for name in FILES})
QUICK_COURSES = {"probability", "sslhs_substituted"}
# Statistics take longer to compile than all the rest, so they are read for only a few plans.
WITH_STATISTICS = {
    *("auto_fit", "auto_plain", "auto_strata", "auto_rotated", "auto_grown"),
    *("probability", "adaptive", "sslhs_met"),
}
FIRST_SURVEY = 32
ARGS = {"scale": 2.0, "mesh": "fine"}


def recorded(course):
    return json.loads(lzma.decompress((E096ADC / f"{course}.json.xz").read_bytes()))


def copy_of(name, folder, version=1):
    for file in FIXTURES.glob(f"version_{version}_{name}.sqlite*"):
        shutil.copy(file, folder)
    return folder / f"version_{version}_{name}.sqlite"


@pytest.mark.parametrize("name", [name for name in EXPECTED if name != "killed"])
@pytest.mark.slow
def test_version_1_studies_open_and_go_on(name, tmp_path):
    with jax.enable_x64(name != "float32"):
        study = sj.Study.load(copy_of(name, tmp_path))
        assert len(study.values) == EXPECTED[name]["told"]
        result = finish(study, simulators.wave).result()
    mean, stderr = EXPECTED[name]["result"]
    assert_allclose(result.mean, mean, rtol=1e-6 if name == "float32" else 1e-9)
    assert_allclose(result.stderr, stderr, rtol=1e-4 if name == "float32" else 1e-9)


def test_a_killed_version_1_checkpoint_with_args_goes_on(tmp_path):
    calls = []

    def wave(y, args):
        calls.append(y)
        return args["scale"] * simulators.wave(y)

    args = {"scale": 2.0, "mesh": "fine", "loads": np.arange(3.0)}
    path = copy_of("killed", tmp_path)
    result = sj.estimate(sj.BlackBox(wave), 2, key=5, budget=500, args=args, checkpoint=path)
    assert len(calls) == 500 - EXPECTED["killed"]["told"]
    assert_allclose([result.mean, result.stderr], EXPECTED["killed"]["result"], rtol=1e-9)


@pytest.mark.parametrize("name", cases(EXPECTED_2, quick={"probability"}))
@pytest.mark.slow
def test_version_2_studies_open_and_go_on(name, tmp_path):
    """Each has learned all that it will, and lacks some values of its last round."""
    study, expected = sj.Study.load(copy_of(name, tmp_path, 2)), EXPECTED_2[name]
    assert len(study.values) == expected["told"]
    while not study.done:
        study.tell(getattr(simulators, expected["model"])(study.ask()))
    result = study.result()
    assert_allclose(result.mean, expected["result"][0], rtol=1e-9)
    assert_allclose(result.stderr, expected["result"][1], rtol=1e-4)


def finished(study, path, file):
    """Finish it the way that it was begun: as a checkpoint, or by ask and tell."""
    model = getattr(models, file["model"])
    if path.name.endswith(".killed.sqlite"):
        calls = []

        def scaled(y, args):
            calls.extend(y)
            return model(y, args)

        box, options = sj.BlackBox(scaled, vectorized=True), {"args": ARGS, "checkpoint": path}
        result = sj.estimate(box, 5, key=7, budget=512, method=sj.Auto(), **options)
        assert file["told"] + len(calls) == result.evaluations
        return sj.Study.load(path)
    while not study.done:
        study.tell(model(study.ask()), substitute=file["substitute"])
    return study


def assert_reads_as_recorded(study, reading, course, when, statistics):
    found, old = read_study(study, statistics=statistics), dict(reading["result"])
    new = found["result"]
    if not statistics:
        old = {name: old[name] for name in old.keys() - {"distribution", "sensitivity"}}
    if "distribution" in old:
        olds = old["distribution"] = dict(old["distribution"])
        # SSLHS now reads more levels, and a cdf with a control variate is now made monotone.
        for name in {"sslhs_met": [*olds], "auto_strata": ["cdf(mean)"]}.get(course, ()):
            now, then = new["distribution"].pop(name), olds.pop(name)
            assert abs(now["value"] - then["value"]) <= 4 * np.hypot(now["stderr"], then["stderr"])
    if "first_order" in old.get("sensitivity", ()):
        assert_indices_agree(new.pop("sensitivity"), old.pop("sensitivity"))
    rtol = 1e-7 if jax.config.jax_enable_x64 else 1e-4
    if course == "probability_float32" and when.endswith("finished"):
        rtol = 2e-3  # These points were never stored, and a search magnifies a CPU's rounding.
    assert_reads_alike(found, reading | {"result": old}, rtol, when)


@pytest.mark.parametrize("course", cases(COURSES, quick=QUICK_COURSES))
def test_studies_of_e096adc_read_and_end_as_they_did(course, tmp_path):
    record, checked = recorded(course), []
    for file in E096ADC.glob(f"{course}.*.sqlite*"):
        shutil.copy(file, tmp_path)

    def check(study, reading, when):
        """Several files lead to one result, whose statistics are read only the first time."""
        result = reading["result"]
        # Indices from a first survey alone have too few points for their fit, and follow rounding.
        is_new = result.get("evaluations") != FIRST_SURVEY and result.get("text") not in checked
        assert_reads_as_recorded(study, reading, course, when, course in WITH_STATISTICS and is_new)
        checked.append(result.get("text"))

    for cut, opened in record["opened"].items():
        path, file = tmp_path / f"{course}.{cut}.sqlite", FILES[f"{course}.{cut}"]
        with jax.enable_x64(file["precision"] == "float64"):
            study = sj.Study.load(path)
            if file["method"] == "Auto" and cut.endswith("_told"):
                assert_allclose(study.points, opened["points"])  # Today's method lays what is next.
            else:
                check(study, opened, f"{cut}, opened")
            assert path.read_bytes() == (E096ADC / path.name).read_bytes()
            if file["stage"] == "ended":
                continue
            study = finished(study, path, file)
            if (0, 0, "design") in study._ledger.records:
                assert file["stage"] in ("learning", "frozen block")
                assert_handed_over(study, opened, record["finished"], path)
            else:
                check(study, record["finished"], f"{cut}, finished")


def assert_indices_agree(new, old):
    """Indices come from a fit, which a later release makes again. Each errs by what it misses."""
    assert (new.keys(), new["names"]) == (old.keys(), old["names"])
    slack = sum(each["unexplained"] + each["unexplained"] ** 0.5 / 10 for each in (new, old))
    for kind in ("first_order", "total"):
        assert_allclose(new[kind], old[kind], rtol=0, atol=slack, err_msg=kind)


def assert_handed_over(study, opened, ending, path):
    """It keeps what was asked, repeats nothing, and agrees with the old ending."""
    for ids, points in (("told_ids", "points"), ("pending_ids", "pending_points")):
        if opened[ids] and not (ids == "pending_ids" and "_told" in path.name):
            assert_allclose(study.points[opened[ids]], opened[points], rtol=1e-5, atol=1e-6)
    assert len(np.unique(study.points, axis=0)) == len(study.points)
    result, old = study.result(), ending["result"]
    assert result.evaluations == len(study.points) <= study._setup.budgets[-1]
    assert abs(result.mean - old["mean"]) <= 4 * np.hypot(result.stderr, old["stderr"])
    study.save(path)
    assert_identical(sj.Study.load(path).result().mean, result.mean)


@pytest.mark.slow
def test_replications_that_are_handed_over_apart_make_one_result(tmp_path):
    """One run is cut back to its survey, so that it must learn while the other is frozen."""
    path = shutil.copy(E096ADC / "auto_replications.probes2.sqlite", tmp_path)
    with contextlib.closing(sqlite3.connect(path)) as file, file:
        file.execute("DELETE FROM lessons WHERE replication = 1")
        file.execute("DELETE FROM evaluations WHERE id % 2 = 1 AND id >= ?", (2 * FIRST_SURVEY,))
    study = sj.Study.load(path)
    while not study.done:
        study.tell(models.cusp(study.ask()))
    result, old = study.result(), recorded("auto_replications")["finished"]["result"]
    assert_allclose(result.mean[0], old["mean"][0], rtol=1e-9)
    assert abs(result.mean[1] - old["mean"][1]) < 4 * np.hypot(result.stderr[1], old["stderr"][1])
    medians = result.distribution().quantile(0.5)
    assert abs(np.diff(medians.value)) < 4 * np.hypot(*medians.stderr)
    total = result.sensitivity().total
    assert (total[:, :2].min(1) > total[:, 2:].max(1)).all()
