"""The surrogates of a limit state, alone."""

import jax
import numpy as np
import pytest

from sslhs_jax._learners.boundary import (
    _by_units,
    first_hyperparameters,
    fit_boundary,
    normal_quantiles,
)
from sslhs_jax._sampling.sample import Sample

DIM = 4
LIMIT_STATES = {
    "curved": lambda z: 2 - z[:, 0] + 0.2 * z[:, 1] ** 2 + np.sin(z[:, 2]),
    "huge": lambda z: 1e200 * (2 - z[:, 0]),
    "series": lambda z: np.minimum(1e4 * (1.5 - z[:, 0]), 1e-2 * (2 - z[:, 1:].sum(1))),
    "parallel": lambda z: np.maximum(1e4 * (1 - z[:, 0]), 1e-2 * (1 - z[:, 1:].sum(1))),
    "curved series": lambda z: np.minimum(
        1e9 * (2 - np.exp(0.4 * z[:, 0] + 0.2 * z[:, 1])), 1e-3 * (3 - z[:, 2] + 0.2 * z[:, 3] ** 2)
    ),
}


@jax.jit
def predict(sample, scores):
    boundary = fit_boundary(sample, normal_quantiles(DIM), first_hyperparameters(DIM))
    return boundary.predict(scores)


def fitted(limit_state):
    known, fresh = np.split(np.random.default_rng(0).normal(0, 2, (1_128, DIM)), [128])
    mask = np.arange(128) < 100
    sample = Sample(known, np.where(mask, limit_state(known), np.nan)[None], 1.0 * mask)
    return *predict(sample, fresh), limit_state(fresh)


@pytest.mark.parametrize("limit_state", LIMIT_STATES.values(), ids=LIMIT_STATES)
def test_it_finds_the_sign_and_is_not_sure_of_a_wrong_one(limit_state):
    mean, deviation, true = fitted(limit_state)
    is_wrong = (mean <= 0) != (true <= 0)
    assert is_wrong.mean() < 0.03
    assert np.all(abs(mean[is_wrong]) < 4 * deviation[is_wrong])


@pytest.mark.parametrize("value", [0.0, 1.0, -3.0])
def test_a_constant_gives_finite_predictions(value):
    mean, deviation, _ = fitted(lambda z: np.full(len(z), value))
    assert np.all(np.isfinite(mean) & (deviation > 0))


@pytest.mark.parametrize("sign", [1, -1], ids=["series", "parallel"])
@pytest.mark.parametrize("units", [(1e-3, 1, 1e3), (1e-2, 30, 1e8)])
def test_values_are_sorted_by_their_units(units, sign):
    """In parallel, the two larger share a class."""
    scores = np.random.default_rng(0).normal(0, 2, (128, 3))
    margins = np.array(units)[None] * (1.5 - scores)
    classes, found = jax.jit(_by_units)(scores, sign * margins.min(1), np.ones(128, bool))
    assert found == sign
    assert (classes.argmax(0) == margins.argmin(1).clip(max=1 + (sign > 0))).mean() > 0.95
    assert (classes.sum(0) == 1).all()
