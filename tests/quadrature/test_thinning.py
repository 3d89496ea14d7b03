"""The correction of a surrogate, alone."""

import numpy as np
import pytest
from checks import assert_unbiased
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sslhs_jax._learners.search import Search
from sslhs_jax._numerics.error_bars import Estimate
from sslhs_jax._quadrature.failure import conclude_failure, systematic_sample, thin
from sslhs_jax._quadrature.importance import ImportanceBatch, ImportanceRule

SIZE, POOL, DISTANCE = 64, 1_024, 1.5
BAD_SURROGATES = {
    "sure, and shifted": (0.0, 0.6, 0.01),
    "sure, and the wrong way round": (np.pi, -DISTANCE, 0.01),
    "turned": (1.0, DISTANCE, 0.1),
    "without a clue": (0.3, 2.5, 30.0),
    "broken": (np.nan, DISTANCE, 1.0),
}

pytestmark = pytest.mark.usefixtures("on_the_host")


def corrected(key, angle, offset, deviation):
    def predict(scores):
        margins = offset - scores @ [np.cos(angle), np.sin(angle)]
        return np.nan_to_num(margins, nan=1.0), np.full(len(scores), deviation)

    batch = ImportanceBatch(Search.start(2), None, 0, SIZE, counts=True)
    batch = batch._replace(selection=thin(batch, POOL, key, predict, 10.0))
    rule = ImportanceRule.empty(key, np.dtype(float), np.zeros((1, 2)), np.zeros((2, 2)), batch)
    nodes = batch.draw(key, np.arange(SIZE), rule.precision)
    rule = rule.begin(batch).add(nodes, DISTANCE - nodes.points.T[:1])
    return np.ravel(conclude_failure(rule, Estimate(*np.zeros((3, 1)))).estimate[:2])


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", BAD_SURROGATES.values(), ids=BAD_SURROGATES)
def test_a_bad_surrogate_leaves_no_bias(surrogate):
    keys = np.random.default_rng(0).integers(2**32, size=(1_500, 2), dtype=np.uint32)
    means, errors = np.transpose([corrected(key, *surrogate) for key in keys])
    assert_unbiased(means, stats.norm.sf(DISTANCE))
    # A comb that matched the net's periods would make the true error several times the stated one.
    assert means.std() < 1.5 * np.sqrt(np.mean(errors**2))


@given(st.integers(0, 2**31), st.integers(1, SIZE), st.floats(0, 6))
def test_each_point_is_chosen_once_at_most_and_as_often_as_stated(seed, size, unevenness):
    rng, count = np.random.default_rng(seed), 500
    needs = np.exp(unevenness * rng.normal(size=256))
    needs, keys = (
        needs / needs.sum() + 0.05 / 256,
        rng.integers(2**32, size=(count, 2), dtype=np.uint32),
    )
    samples = [systematic_sample(key, 0, needs, np.zeros(256), size) for key in keys]
    chosen, chances = np.array([each for each, _ in samples]), samples[0][1]
    assert np.all(np.diff(np.sort(chosen)) > 0)
    assert 0 < chances.min() <= chances.max() <= 1
    assert chances.sum() == pytest.approx(size, rel=1e-12)
    low, high = stats.binom.interval(1 - 1e-9, count, chances)
    times = np.bincount(chosen.ravel(), minlength=256)
    assert np.all((low <= times) & (times <= high))
