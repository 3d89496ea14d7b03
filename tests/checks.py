"""Statistical assertions, whose tolerances come from standard errors."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sslhs_jax as sj


def cases(values, *, quick, label=str):
    """Mark all but the `quick` ones as slow."""
    return [
        pytest.param(each, id=label(each), marks=[pytest.mark.slow] * (label(each) not in quick))
        for each in values
    ]


def _each(*methods):
    return pytest.mark.parametrize(
        "method", cases(methods, quick={"SSLHS"}, label=lambda method: type(method).__name__)
    )


COMPILED = (sj.SSLHS(), sj.Adaptive(), sj.LatinHypercube(), sj.MonteCarlo(), sj.Sobol())
each_method = _each(*COMPILED, sj.Auto())
each_compiled_method = _each(*COMPILED)
"""For tests of many large runs, in each of which `sj.Auto` would spend seconds on its fits."""


def assert_within_errors(result, exact, errors=4):
    def check(mean, stderr, exact):
        assert np.all(np.abs(np.asarray(mean) - np.asarray(exact)) <= errors * np.asarray(stderr))

    jax.tree.map(check, result.mean, result.stderr, exact)


def assert_unbiased(samples, exact, rounding=1e-14):
    samples = np.asarray(samples)
    error = samples.std(0, ddof=1) / np.sqrt(len(samples))
    assert np.all(np.abs(samples.mean(0) - exact) <= 4 * error + rounding * np.abs(exact))


def assert_covers(result, exact, rate=0.95, **options):
    low, high = result.interval(**options)
    hits = np.asarray((low <= np.asarray(exact)[None]) & (np.asarray(exact)[None] <= high))
    assert np.all(hits.mean(0) >= rate - 4 * np.sqrt(rate * (1 - rate) / len(hits)))


def assert_tiles_the_cube(strata):
    lower, upper = np.asarray(strata.lower), np.asarray(strata.upper)
    overlap = np.minimum(upper[:, None], upper[None]) - np.maximum(lower[:, None], lower[None])
    shared = overlap.clip(0).prod(-1)
    assert lower.min() >= 0
    assert upper.max() <= 1
    assert np.trace(shared) == 1
    assert not np.triu(shared, 1).any()


def assert_identical(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


def holds_a_dict(data):
    return isinstance(data, dict) or (isinstance(data, list) and any(map(holds_a_dict, data)))


def assert_reads_alike(found, recorded, rtol, path):
    """Floats may differ by another compiler's rounding. Ids, counts and texts may not differ."""
    if isinstance(recorded, dict):
        assert found.keys() == recorded.keys(), path
        for name in recorded:
            assert_reads_alike(found[name], recorded[name], rtol, f"{path}/{name}")
    elif holds_a_dict(recorded):
        assert_reads_alike(dict(enumerate(found)), dict(enumerate(recorded)), rtol, path)
    elif (numbers := np.array(recorded)).dtype.kind == "f":
        size = np.abs(numbers[np.isfinite(numbers)]).max(initial=0)
        assert_allclose(found, numbers, rtol=0, atol=rtol * size, err_msg=path, strict=True)
    else:
        assert found == recorded, path


def finish(study, function):
    while not study.done:
        study.tell([function(y) for y in study.ask()])
    return study
