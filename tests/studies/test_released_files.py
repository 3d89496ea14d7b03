"""Files that a release wrote. They are never made again: if these fail, users lose their work."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import simulators
from checks import cases, finish
from numpy.testing import assert_allclose

import sslhs_jax as sj

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXPECTED = json.loads((FIXTURES / "version_1.json").read_text())
EXPECTED_2 = json.loads((FIXTURES / "version_2.json").read_text())


def copy_of(name, folder, version=1):
    for file in FIXTURES.glob(f"version_{version}_{name}.sqlite*"):
        shutil.copy(file, folder)
    return folder / f"version_{version}_{name}.sqlite"


@pytest.mark.parametrize("name", [name for name in EXPECTED if name != "killed"])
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
def test_version_2_studies_open_and_go_on(name, tmp_path):
    """Each has learned all that it will, and lacks some values of its last round."""
    study, expected = sj.Study.load(copy_of(name, tmp_path, 2)), EXPECTED_2[name]
    assert len(study.values) == expected["told"]
    while not study.done:
        study.tell(getattr(simulators, expected["model"])(study.ask()))
    result = study.result()
    assert_allclose(result.mean, expected["result"][0], rtol=1e-9)
    assert_allclose(result.stderr, expected["result"][1], rtol=1e-4)
