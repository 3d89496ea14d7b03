"""A rotation of the inputs' normal scores, whose first axes are the directions that matter."""

from jax import lax
from jaxtyping import Array, Float

DIRECTIONS = 8

Scores = Float[Array, "samples dim"]


def rotate(scores: Scores, mirrors: Float[Array, "directions dim"]) -> Scores:
    """However poor the directions, this leaves independent normal scores as they were in law."""
    return lax.scan(lambda z, mirror: (_reflect(z, mirror), None), scores, mirrors, reverse=True)[0]


def _reflect(rows: Float[Array, "count dim"], mirror: Float[Array, " dim"]) -> Array:
    return rows - 2 * (rows * mirror[None]).sum(1, keepdims=True) * mirror[None]
