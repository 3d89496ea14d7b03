"""Arrays, pytrees and complex outputs."""

import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_within_errors
from numpy.testing import assert_allclose

import sslhs_jax as sj


def mixed(y, units):
    return {
        "constants": jnp.array([1, 1e60]),
        "small": jnp.array([0, units[0] * y.sum(), 0]),
        "jump": units[1] * (y @ y < 0.5),
        "wave": jnp.exp(1j * y[0]),
        "offset": 1e12 + y[1] ** 2,
    }


# These methods weigh the outputs against each other. The others treat each one alone.
@pytest.mark.parametrize(
    "method", [sj.SSLHS(), sj.Adaptive(), sj.Auto()], ids=["SSLHS", "Adaptive", "Auto"]
)
@pytest.mark.slow
def test_each_output_is_right_whatever_its_units(method):
    def run(*units):
        return sj.estimate(mixed, 2, key=0, budget=5_000, args=units, method=method)

    result = run(1e-8, 1.0)
    exact = {
        "constants": np.array([1, 1e60]),
        "small": np.array([0, 1e-8, 0]),
        "jump": np.pi / 8,
        "wave": (np.exp(1j) - 1) / 1j,
        "offset": 1e12 + 1 / 3,
    }
    assert_within_errors(result, exact)
    assert not result.stderr["constants"].any()
    assert result.stderr["offset"] < 0.01
    assert "['small'][1]" in str(result)

    rescaled = run(2.0**200 * 1e-8, 2.0**-100)
    assert (rescaled.strata.lower == result.strata.lower).all()
    assert_allclose(rescaled.stderr["jump"] * 2.0**100, result.stderr["jump"])


def test_every_output_gets_its_splits():
    def model(y):
        return 1e30 * (y[0] + y[1] < 0.7), 1e-30 * (y[2] + y[3] < 0.7)

    strata = sj.estimate(model, 4, key=0, budget=10_500).strata
    assert ((strata.upper - strata.lower).min(0) < 1).all()
