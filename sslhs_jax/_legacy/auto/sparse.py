"""A sparse polynomial chaos, as it was stored."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import matmul

FACTORS = 5
"""The most inputs in one term."""

_STEPS = 20


class Polynomial(NamedTuple):
    rows: Int[Array, "terms factors"]
    """Each term is a product of these rows of `polynomial_table`. The first is the constant."""
    coefficients: Float[Array, "terms outputs"]

    def __call__(self, table: Float[Array, "rows samples"]) -> Float[Array, "outputs samples"]:
        return matmul(self.coefficients.T, _columns(table, self.rows))

    def involves(self, dim: int) -> Bool[Array, "terms dim"]:
        """Tell which inputs each term has. One without a coefficient has none."""
        is_used = (self.rows > 0) & (self.coefficients != 0).any(1, keepdims=True)
        inputs = jnp.where(is_used, (self.rows - 1) % dim, -1)
        return (inputs[..., None] == jnp.arange(dim)[None, None]).any(1)


def room_for_terms(terms: int) -> int:
    return 1 + _STEPS * -(-terms // _STEPS)


def _columns(
    table: Float[Array, "rows samples"], rows: Int[Array, "terms factors"]
) -> Float[Array, "terms samples"]:
    return math.prod((table[factor] for factor in rows.T[1:]), start=table[rows[:, 0]])
