"""Exact rescaling."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sslhs_jax._numerics.arrays import binary_scale


@pytest.mark.parametrize("bits", [32, 64])
@given(data=st.data())
def test_the_scale_is_the_power_of_two_below_the_largest_magnitude(bits, data):
    numbers = st.lists(st.floats(width=bits, allow_nan=False), min_size=3, max_size=3)
    values = np.array(data.draw(numbers), f"float{bits}")
    tiny = float(np.finfo(values.dtype).tiny)
    largest = np.clip(float(np.abs(values).max()), tiny, 0.25 / tiny)
    assert binary_scale(jnp.asarray(values), 0) == 2.0 ** (np.frexp(largest)[1] - 1)
