"""Orthonormal polynomials of each input, from which both surrogates are built.

Every one has mean 0 under the uniform law of the cube. That makes a surrogate's mean exactly known.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float
from scipy import special

from .._inputs import Inputs
from .._inputs.base import strictly_inside
from .._workarounds.compiling import compiled

Table = Float[Array, "degree dim samples"]
"""The polynomials of degree 1 and up."""

_PIECES = 256
_KNOTS = np.sin(np.linspace(0, np.pi / 2, _PIECES + 1)) ** 2  # They crowd where quantiles bend.
_TAIL_SCORES = np.array([0, 0.75, 4, 4.75])
_OPEN_TAIL, _LONG_TAIL = 0.2, 1.5
"""How far an input moves in a tail, over how far it does in its middle, for each unit of score.

With two open tails, or one long one, it counts as unbounded.
"""
_STRAIGHT = 1e-3  # A quantile function this near a line is a uniform input's, with rounding.
_MOST_MIXED_ROWS = 16
_MOST_HERMITE_ROWS = 6  # Higher ones fit the middle a little better, and the tails far worse.
_GRAM_NODES = 300  # Gauss's rule then has 12 digits.


class Basis(NamedTuple):
    """An unbounded input has Hermite's polynomials in its normal score.

    A bounded one has polynomials in its own value, in which a model is smoothest. That value is
    interpolated linearly between quantiles, so that Gauss's rule gives its moments exactly.
    """

    is_unbounded: Bool[Array, " dim"]
    quantiles: Float[Array, "knots dim"]
    """Scaled to run from -1 to 1."""
    recurrence: Float[Array, "degree 2 dim"]
    """Each a[k] and b[k + 1], where t p[k] = b[k + 1] p[k + 1] + a[k] p[k] + b[k] p[k - 1]."""

    @staticmethod
    def blank(dim: int) -> "Basis":
        shapes = (_PIECES + 1, dim), (_highest_degree(dim), 2, dim)
        return Basis(jnp.zeros(dim, bool), *map(jnp.zeros, shapes))

    def table(self, points: Float[Array, "samples dim"], degree: int | None = None) -> Table:
        unit, knots = strictly_inside(points.T), jnp.asarray(_KNOTS, points.dtype)
        angle = jnp.arcsin(jnp.sqrt(unit)) * (2 * _PIECES / np.pi)
        piece = jnp.clip(angle.astype(jnp.int32), 0, _PIECES - 1)
        low, high = (jnp.take_along_axis(self.quantiles.T, piece + i, axis=1) for i in (0, 1))
        own_value = low + (high - low) * (unit - knots[piece]) / jnp.diff(knots)[piece]
        variable = jnp.where(self.is_unbounded[:, None], ndtri(unit), own_value)
        return _by_recurrence(variable, self.recurrence[:degree])

    def mixed_table(self, points: Float[Array, "samples dim"]) -> Table:
        """Give an unbounded input a few of Hermite's polynomials, and then Legendre's in its rank.

        The first follow a model that grows in the tails, and the second one that levels off.
        """
        rows, hermite = mixed_rows(len(self.is_unbounded))
        table, degrees = self.table(points, rows), np.arange(1, rows - hermite + 1)
        legendre = np.stack([0 * degrees, degrees / np.sqrt(4 * degrees**2 - 1)], axis=1)
        in_rank = _by_recurrence(2 * points.T - 1, jnp.asarray(legendre[..., None], float))
        later = jnp.where(self.is_unbounded[None, :, None], in_rank, table[hermite:])
        return jnp.concatenate([table[:hermite], later])

    @property
    def mixed_gram(self) -> Float[Array, "dim degree degree"]:
        """The covariances between the rows of `mixed_table`."""
        rows, hermite = mixed_rows(len(self.is_unbounded))
        scores, weights = special.roots_hermitenorm(_GRAM_NODES)
        low, high = (np.arange(1, count + 1)[:, None] for count in (hermite, rows - hermite))
        by_node = np.concatenate(
            [
                special.eval_hermitenorm(low, scores) / np.sqrt(special.factorial(low)),
                special.eval_sh_legendre(high, special.ndtr(scores)) * np.sqrt(2 * high + 1),
            ]
        )
        gram = jnp.asarray(by_node * weights / weights.sum() @ by_node.T, float)
        return jnp.where(self.is_unbounded[:, None, None], gram[None], jnp.eye(rows)[None])


def mixed_rows(dim: int) -> tuple[int, int]:
    """Count the rows of a mixed table, and those of them that may be Hermite's."""
    rows = min(_highest_degree(dim), _MOST_MIXED_ROWS)
    return rows, min(rows // 2, _MOST_HERMITE_ROWS)


def _by_recurrence(
    variable: Float[Array, "dim samples"], recurrence: Float[Array, "degree 2 #dim"]
) -> Table:
    def raise_degree(last: tuple[Array, Array], step: Array) -> tuple[tuple, Array]:
        (lower_term, polynomial), (a, b) = last, step[..., None]
        raised = ((variable - a) * polynomial - lower_term) / b
        return (b * polynomial, raised), raised

    constant = (jnp.zeros_like(variable), jnp.ones_like(variable))
    return lax.scan(raise_degree, constant, recurrence)[1]


@compiled(static=0)
def basis_for(inputs: Inputs) -> Basis:
    dim, degree = inputs.dim, _highest_degree(inputs.dim)
    inner = np.r_[_KNOTS[1] / 2, _KNOTS[1:-1], 1 - _KNOTS[1] / 2]
    ranks = jnp.asarray(np.r_[special.ndtr(np.r_[_TAIL_SCORES, -_TAIL_SCORES]), inner], float)
    values = jax.vmap(lambda rank: inputs.quantile(jnp.full(dim, rank)))(ranks)

    moves = jnp.abs(jnp.diff(values[:8].reshape(2, 2, 2, dim), axis=2))[:, :, 0]
    tails, middle = moves[:, 1], moves[:, 0].mean(0, keepdims=True)
    is_unbounded = (tails > _OPEN_TAIL * middle).all(0) | (tails > _LONG_TAIL * middle).any(0)
    is_unbounded |= not inputs.independent  # A copula is smooth in the scores.

    quantiles = values[8:] - values[8:9]
    ends = 2 * quantiles[np.array([0, -1])] - quantiles[np.array([1, -2])]
    quantiles = (
        2 * (quantiles.at[np.array([0, -1])].set(ends) - ends[:1]) / jnp.diff(ends, axis=0) - 1
    )
    line = jnp.asarray(2 * _KNOTS[:, None] - 1, float)
    # A polynomial of high degree in a discrete input would be huge between its values.
    has_no_atoms = (jnp.diff(quantiles[_PIECES // 8 : -_PIECES // 8], axis=0) > 0).all(0)
    is_curved = jnp.abs(quantiles - line).max(0) > _STRAIGHT
    quantiles = jnp.where((has_no_atoms & is_curved & ~is_unbounded)[None], quantiles, line)

    hermite = np.stack([np.zeros(degree), np.sqrt(np.arange(1, degree + 1))], axis=1)[..., None]
    recurrence = jnp.where(is_unbounded[None, None], hermite, _stieltjes(quantiles, degree))
    return Basis(is_unbounded, quantiles, recurrence.astype(float))


def _stieltjes(quantiles: Float[Array, "knots dim"], degree: int) -> Float[Array, "degree 2 dim"]:
    """The paper's Algorithm 2, for a density that is constant between the quantiles."""
    nodes, weights = special.roots_sh_legendre(degree // 2 + 1)
    weights = jnp.asarray(np.outer(np.diff(_KNOTS), weights)[..., None], float)
    within = jnp.asarray(nodes, float)[None, :, None]
    variable = quantiles[:-1, None] + within * jnp.diff(quantiles, axis=0)[:, None]

    def mean(by_node: Array) -> Float[Array, "1 1 dim"]:
        return (weights * by_node).sum((0, 1), keepdims=True)

    def raise_degree(last: tuple[Array, Array], _: None) -> tuple[tuple, Array]:
        lower_term, polynomial = last
        a = mean(variable * polynomial**2)
        raised = (variable - a) * polynomial - lower_term
        b = jnp.sqrt(mean(raised**2))
        return (b * polynomial, raised / b), jnp.concatenate([a[0], b[0]])

    constant = (jnp.zeros_like(variable), jnp.ones_like(variable))
    return lax.scan(raise_degree, constant, length=degree)[1]


def _highest_degree(dim: int) -> int:
    """With many inputs, no affordable sample resolves high degrees."""
    return 24 if dim <= 16 else 12 if dim <= 64 else 6 if dim <= 256 else 3
