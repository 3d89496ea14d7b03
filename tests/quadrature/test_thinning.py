"""The correction of a surrogate, alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_unbiased
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sslhs_jax._learners.search import Search
from sslhs_jax._numerics.error_bars import Estimate
from sslhs_jax._quadrature.failure import conclude_failure
from sslhs_jax._quadrature.importance import ImportanceRule, Selection
from sslhs_jax._quadrature.thinning import CHUNK, systematic_sample, thin

SIZE, DISTANCE = 64, 1.5
BAD_SURROGATES = {
    "sure, and shifted": (0.0, 0.6, 0.01),
    "sure, and the wrong way round": (np.pi, -DISTANCE, 0.01),
    "turned": (1.0, DISTANCE, 0.1),
    "without a clue": (0.3, 2.5, 30.0),
    "broken": (np.nan, DISTANCE, 1.0),
}


def blank(size, pool):
    whole = Selection.of_all(jnp.int32(size), jnp.array(True), SIZE, 2)
    return whole._replace(pool=jnp.int32(pool))


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, None))
def corrected(key, surrogate):
    angle, offset, deviation = surrogate

    def predict(scores):
        margins = offset - scores @ jnp.array([jnp.cos(angle), jnp.sin(angle)])
        return jnp.nan_to_num(margins, nan=1.0), jnp.full(len(scores), deviation)

    rule = ImportanceRule.empty(Search.start(2, 1), SIZE, 16, 0, 0)
    batch = thin(rule.design, key, predict, jnp.array(10.0), blank(SIZE, CHUNK), CHUNK)
    nodes = batch.draw(rule.design, key, jnp.arange(SIZE, dtype=jnp.int32))
    margins = DISTANCE - nodes.points[:, 0]
    rule = rule.begin(rule.design, batch).add(nodes, margins[None], jnp.ones(SIZE, bool))
    estimate = conclude_failure(rule, Estimate.zeros(1), jnp.zeros((2, 2))).estimate
    return estimate.mean[0], estimate.stderr[0]


@pytest.mark.parametrize("surrogate", BAD_SURROGATES.values(), ids=BAD_SURROGATES)
def test_a_bad_surrogate_leaves_no_bias(surrogate):
    keys = np.random.default_rng(0).integers(2**32, size=(1_500, 2), dtype=np.uint32)
    means, errors = corrected(keys, surrogate)
    assert_unbiased(means, stats.norm.sf(DISTANCE))
    # A comb that matched the net's periods would make the true error several times the stated one.
    assert means.std() < 1.5 * np.sqrt(np.mean(errors**2))


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, None, None))
def comb(key, needs, size):
    return systematic_sample(
        key, jnp.int32(0), needs, jnp.zeros(len(needs)), blank(size, len(needs))
    )


@given(st.integers(0, 2**31), st.integers(1, SIZE), st.floats(0, 6))
def test_each_point_is_chosen_once_at_most_and_as_often_as_stated(seed, size, unevenness):
    rng, count = np.random.default_rng(seed), 2_000
    needs = np.exp(unevenness * rng.normal(size=256))
    keys = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
    chosen, chances = map(np.asarray, comb(keys, needs / needs.sum() + 0.05 / 256, size))
    assert np.all(np.diff(np.sort(chosen)) > 0)
    assert np.all(chosen[:, size:] >= 256)
    assert chances.min() > 0
    assert chances[0].sum() == pytest.approx(size, rel=0.01)
    times = np.bincount(chosen.ravel(), minlength=256)[:256]
    low, high = stats.binom.interval(1 - 1e-9, count, chances[0])
    assert np.all((low <= times) & (times <= high))
