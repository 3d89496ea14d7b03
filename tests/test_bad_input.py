import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sslhs_jax as sj

GOOD = {"model": jnp.sum, "inputs": 2, "key": 0, "budget": 1_000}


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"budget": 49}, ValueError, "under the 50 samples"),
        ({"budget": 100.5}, ValueError, "whole number"),
        ({"budget": math.nan}, ValueError, "whole number"),
        ({"budget": "many"}, TypeError, "whole number"),
        ({"budget": 1e12}, ValueError, "over the limit"),
        ({"budget": 1, "method": sj.MonteCarlo()}, ValueError, "two samples"),
        ({"inputs": 0}, ValueError, "at least 1"),
        ({"inputs": 10**6}, ValueError, "over the limit"),
        ({"replications": 0}, ValueError, "at least 1"),
        ({"replications": 10**7, "budget": 1e9}, ValueError, "Split `replications`"),
        ({"key": None}, TypeError, "one JAX key"),
        ({"key": np.zeros((3, 2), np.uint32)}, TypeError, "pass `replications`"),
        ({"method": sj.SSLHS}, TypeError, "such as"),
        ({"method": sj.SSLHS(order=9)}, ValueError, "55 terms, more than the 50"),
        ({"method": sj.SSLHS(order=50), "inputs": 100}, ValueError, "limit of 1,024"),
        ({"model": 3}, TypeError, "function of one point"),
        ({"model": lambda y: None}, TypeError, "no numbers"),
        ({"model": lambda y: "high"}, TypeError, "has no mean"),
        ({"model": lambda y: math.sin(y[0])}, TypeError, "cannot trace"),
        ({"model": lambda y: np.sin(y)}, TypeError, "cannot trace"),
        ({"model": lambda y: 1 if y[0] > 0 else 0}, TypeError, "cannot trace"),
        ({"model": lambda y: y[2]}, IndexError, "out of bounds"),
        ({"model": sj.problems.P2(dim=3)}, ValueError, "has 3 inputs"),
    ],
)
def test_estimate_refuses(change, error, message):
    with pytest.raises(error, match=message):
        sj.estimate(**GOOD | change)


@pytest.mark.parametrize(
    "settings", [{"samples_per_stratum": 1}, {"order": 0}, {"weights": "equal"}]
)
def test_method_refuses(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        sj.SSLHS(**settings)


def test_budget_cannot_be_traced():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda budget: sj.estimate(**GOOD | {"budget": budget}))(100)


def test_confidence_is_not_a_percentage():
    with pytest.raises(ValueError, match="between 0 and 1"):
        sj.estimate(**GOOD, method=sj.MonteCarlo()).interval(95)
