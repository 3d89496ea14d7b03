"""Stopping at `rtol` and `atol`."""

import numpy as np
import pytest
from checks import assert_covers, each_compiled_method

import sslhs_jax as sj

BUDGET = 20_000
RIDGE, RARE, ZERO = np.eye(3)
# One method needs two estimates within the tolerance, and the other stops at the first.
by_rule = pytest.mark.parametrize("method", [sj.SSLHS(), sj.Sobol()], ids=["SSLHS", "Sobol"])


def any_model(y, choice):
    """One model for all the tests, so that they share a compilation."""
    rare = y[0] + 100 * (y[0] > 0.96) * (y[1] > 0.95)
    return choice[0] * sj.problems.P1()(y) + choice[1] * rare


def run(method, rtol, choice=RIDGE, **options):
    options |= {"method": method, "rtol": rtol, "args": choice, "replications": 200}
    return sj.estimate(any_model, 2, key=0, budget=BUDGET, **options)


@each_compiled_method
@pytest.mark.slow
def test_a_run_stops_early_with_an_interval_that_holds(method):
    met = run(method, 0.02)
    low, high = met.interval()
    assert (met.status == sj.Status.OK).all()
    assert met.evaluations.max() < BUDGET / 2
    assert ((high - low) / 2 <= 0.02 * np.abs(met.mean)).all()
    assert_covers(met, sj.problems.P1().mean)


@by_rule
@pytest.mark.slow
def test_a_run_that_cannot_stop_says_so(method):
    missed = run(method, 1e-9)
    assert (missed.status == sj.Status.BUDGET_EXHAUSTED).all()
    assert "budget ran out" in str(missed)
    assert_covers(missed, sj.problems.P1().mean)

    # Equal samples meet any tolerance, but a rare event may still be out there.
    assert run(method, 0.02, ZERO).evaluations.min() > 0.9 * BUDGET


@pytest.mark.parametrize("rtol", [-1, np.nan, "0.1", np.ones(3)])
def test_bad_tolerance(rtol):
    with pytest.raises(ValueError, match="rtol"):
        run(sj.SSLHS(), rtol)


@by_rule
@pytest.mark.slow
def test_min_evaluations_keeps_a_run_going_until_it_can_see_a_rare_event(method):
    assert (run(method, 0.2, RARE).mean < 0.55).any()
    patient = run(method, 0.2, RARE, min_evaluations=1e4)
    assert patient.evaluations.min() >= 10_000
    assert_covers(patient, 0.7)


def test_a_study_keeps_its_min_evaluations_and_can_raise_them(tmp_path):
    def finish(study):
        while not study.done:
            study.tell(study.ask().sum(1))
        return study.result().evaluations

    sj.Study(2, key=0, budget=1_050, rtol=0.5, min_evaluations=400).save(tmp_path / "study")
    study = sj.Study.load(tmp_path / "study")
    assert finish(study) == 500
    study.extend(1_050, min_evaluations=501)
    assert finish(study) == 750
    study.save(tmp_path / "study")
    options = {"rtol": 0.5, "min_evaluations": 751, "checkpoint": tmp_path / "study"}
    assert sj.estimate(sj.BlackBox(sum), 2, key=0, budget=1_050, **options).evaluations == 1_050
