"""Stopping at `rtol` and `atol`."""

import numpy as np
import pytest
from checks import assert_covers, each_method

import sslhs_jax as sj

BUDGET = 20_000


def ridge(y, height):
    return height * sj.problems.P1()(y)


def run(method, rtol, height=1.0):
    options = {"method": method, "rtol": rtol, "args": height, "replications": 200}
    return sj.estimate(ridge, 2, key=0, budget=BUDGET, **options)


@each_method
def test_stops_early_or_says_that_it_could_not(method):
    met = run(method, 0.02)
    low, high = met.interval()
    assert (met.status == sj.Status.OK).all()
    assert met.evaluations.max() < BUDGET / 2
    assert ((high - low) / 2 <= 0.02 * np.abs(met.mean)).all()
    assert_covers(met, sj.problems.P1().mean)

    missed = run(method, 1e-9)
    assert (missed.status == sj.Status.BUDGET_EXHAUSTED).all()
    assert "budget ran out" in str(missed)
    assert_covers(missed, sj.problems.P1().mean)

    # Equal samples meet any tolerance, but a rare event may still be out there.
    assert run(method, 0.02, height=0.0).evaluations.min() > 0.9 * BUDGET


@pytest.mark.parametrize("rtol", [-1, np.nan, "0.1", np.ones(3)])
def test_bad_tolerance(rtol):
    with pytest.raises(ValueError, match="rtol"):
        run(sj.SSLHS(), rtol)
