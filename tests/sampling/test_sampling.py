import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

from sslhs_jax import blocks
from sslhs_jax._sampling.hypercubes import _place_in_bins, insertion_shuffle, permute_indices
from sslhs_jax._sampling.streams import quick_uniform, random_words

hypercube = jax.jit(blocks.latin_hypercube, static_argnums=(1, 2))


def hypercubes(count, samples, dim):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.vmap(lambda key: hypercube(key, samples, dim))(keys))


def assert_uniform(labels, kinds):
    assert stats.chisquare(np.bincount(labels.ravel(), minlength=kinds)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("samples", "dim", "x64"),
    [(1, 1, True), (50, 2, True), (127, 2, False), (128, 2, True), (4099, 5, False)],
)
@given(seed=st.integers(0, 2**31 - 1))
@pytest.mark.slow
def test_one_point_in_every_bin(samples, dim, x64, seed):
    with jax.enable_x64(x64):
        points = np.asarray(hypercube(jax.random.key(seed), samples, dim), float)
    assert 0 < points.min() <= points.max() < 1
    assert (np.sort((points * samples).astype(int), axis=0) == np.arange(samples)[:, None]).all()


@pytest.mark.parametrize(("samples", "count"), [(5, 20_000), (50, 2_000), (131, 2_000)])
def test_pairs_of_bins_are_uniform(samples, count):
    bins = (hypercubes(count, samples, 2) * samples).astype(int)
    assert_uniform(bins[..., 0] * samples + bins[..., 1], samples**2)


@pytest.mark.parametrize("samples", [6, 130])
@pytest.mark.slow
def test_two_rows_take_any_two_bins(samples):
    bins = (hypercubes(20_000, samples, 1)[..., 0] * samples).astype(int)
    assert_uniform((bins[:, 1] - bins[:, 0]) % samples - 1, samples - 1)


def test_the_offset_in_a_bin_is_uniform_and_independent_of_the_bin():
    fine_bins = (hypercubes(20_000, 5, 1)[:, -1] * 5 * 8).astype(int)
    assert_uniform(fine_bins, 40)


@given(st.tuples(*(st.integers(0, item) for item in range(7))))
def test_insertion_shuffle_matches_list_insertion(positions):
    order = []
    for item, position in enumerate(positions):
        order.insert(position, item)
    ranks = jax.jit(insertion_shuffle, static_argnums=1)(jnp.int8([[*positions, 3]]), 7)
    assert ranks[0, :7].tolist() == np.argsort(order).tolist()


def test_the_generator_is_threefry():
    key, positions = np.uint32([123, 456]), np.arange(9, dtype=np.uint32)
    expected = threefry_2x32(key, np.concatenate([positions, np.full(9, 77, np.uint32)]))
    assert (np.concatenate(random_words(key, 77, positions)) == expected).all()


@pytest.mark.parametrize("lag", [1, 2, 16])
def test_quick_numbers_are_independent_along_a_row(lag):
    numbers = np.asarray(quick_uniform(np.uint32([0, 1]), 0, 4_000, 64))
    for digits in (numbers, numbers * 2**28 % 1):
        bins = (16 * digits).astype(int).reshape(-1, 2, lag)
        assert_uniform(16 * bins[:, 0] + bins[:, 1], 256)


def test_rows_of_a_permutation_can_be_drawn_apart():
    key, indices = np.uint32([0, 3]), jnp.arange(1000)
    whole = permute_indices(key, indices, 1000, 2)
    assert (permute_indices(key, indices[400:450], 1000, 2) == whole[:, 400:450]).all()


@pytest.mark.usefixtures("float32")
def test_extreme_offsets_stay_in_their_bins():
    bins = jnp.array([[0, 49, 24, 24]])
    points = np.asarray(_place_in_bins(bins, jnp.array([[0, 1 - 2**-24, 0, 1 - 2**-24]]), 50))
    assert 0 < points.min() <= points.max() < 1
    assert ((points.astype(float) * 50).astype(int) == bins).all()
