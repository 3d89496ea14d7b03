"""Orthonormal polynomials of each input, from which both surrogates are built.

Every one has mean 0 under the uniform law of the cube. That makes a surrogate's mean exactly known.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from .cache import remembered

Points = Float[np.ndarray, "samples dim"]
Table = Float[np.ndarray, "degree dim samples"]
"""The polynomials of degree 1 and up."""
Recurrence = Float[np.ndarray, "degree 2 #dim"]
"""Each a[k] and b[k + 1], where t p[k] = b[k + 1] p[k + 1] + a[k] p[k] + b[k] p[k - 1]."""

_PIECES = 256
_KNOTS = np.sin(np.linspace(0, np.pi / 2, _PIECES + 1)) ** 2  # They crowd where quantiles bend.
_TAIL_SCORES = np.array([0, 0.75, 4, 4.75])
RANKS = np.r_[
    special.ndtr(np.r_[_TAIL_SCORES, -_TAIL_SCORES]), _KNOTS[1] / 2, _KNOTS[1:-1], 1 - _KNOTS[1] / 2
]
"""A basis is built from the inputs' quantiles at these."""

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

    is_unbounded: Bool[np.ndarray, " dim"]
    quantiles: Float[np.ndarray, "knots dim"]
    """Scaled to run from -1 to 1."""
    recurrence: Recurrence
    eps: float
    """That of the run's floats. No fit need follow the values more closely."""

    @property
    def dim(self) -> int:
        return len(self.is_unbounded)

    def table(self, points: Points, degree: int | None = None) -> Table:
        variable = np.empty(points.T.shape)
        for axis, unit in enumerate(points.T):
            if self.is_unbounded[axis]:
                variable[axis] = special.ndtri(unit)
            else:
                variable[axis] = np.interp(unit, _KNOTS, self.quantiles[:, axis])
        return _by_recurrence(variable, self.recurrence[:degree])

    def mixed_table(self, points: Points) -> Table:
        """Give an unbounded input a few of Hermite's polynomials, and then Legendre's in its rank.

        The first follow a model that grows in the tails, and the second one that levels off.
        """
        rows, hermite = mixed_rows(self.dim)
        table = self.table(points, rows)
        table[hermite:, self.is_unbounded] = legendre(points.T[self.is_unbounded], rows - hermite)
        return table

    @property
    def mixed_gram(self) -> Float[np.ndarray, "dim degree degree"]:
        """The covariances between the rows of `mixed_table`."""
        gram = _gram_of_an_unbounded_input(*mixed_rows(self.dim))
        return np.where(self.is_unbounded[:, None, None], gram, np.eye(len(gram)))


def mixed_rows(dim: int) -> tuple[int, int]:
    """Count the rows of a mixed table, and those of them that may be Hermite's."""
    rows = min(_highest_degree(dim), _MOST_MIXED_ROWS)
    return rows, min(rows // 2, _MOST_HERMITE_ROWS)


def legendre(unit: Float[np.ndarray, "dim samples"], degree: int) -> Table:
    """Return the orthonormal polynomials of a uniform number, from degree 1 up."""
    degrees = np.arange(1, degree + 1)
    recurrence = np.stack([0 * degrees, degrees / np.sqrt(4 * degrees**2 - 1)], axis=1)
    return _by_recurrence(2 * unit - 1, recurrence[..., None])


@remembered
def basis_for(at_ranks: Float[np.ndarray, "ranks dim"], are_independent: bool) -> Basis:
    """Take the inputs at the `RANKS`, in the run's precision."""
    eps, at_ranks = float(np.finfo(at_ranks.dtype).eps), at_ranks.astype(float)
    dim, degree = at_ranks.shape[1], _highest_degree(at_ranks.shape[1])
    at_scores, at_knots = np.split(at_ranks, [2 * len(_TAIL_SCORES)])

    moves = abs(np.diff(at_scores.reshape(2, 2, 2, dim), axis=2))[:, :, 0]
    tails, middle = moves[:, 1], moves[:, 0].mean(0)
    is_unbounded = (tails > _OPEN_TAIL * middle).all(0) | (tails > _LONG_TAIL * middle).any(0)
    is_unbounded |= not are_independent  # A copula is smooth in the scores.

    quantiles = at_knots - at_knots[0]
    quantiles[[0, -1]] = 2 * quantiles[[0, -1]] - quantiles[[1, -2]]
    quantiles = 2 * (quantiles - quantiles[0]) / (quantiles[-1] - quantiles[0]) - 1
    line = 2 * _KNOTS[:, None] - 1
    # A polynomial of high degree in a discrete input would be huge between its values.
    has_no_atoms = (np.diff(quantiles[_PIECES // 8 : -_PIECES // 8], axis=0) > 0).all(0)
    is_curved = abs(quantiles - line).max(0) > _STRAIGHT
    quantiles = np.where(has_no_atoms & is_curved & ~is_unbounded, quantiles, line)

    recurrence = np.where(is_unbounded, _hermite_recurrence(degree), _stieltjes(quantiles, degree))
    return Basis(is_unbounded, quantiles, recurrence, eps)


def _by_recurrence(variable: Float[np.ndarray, "dim samples"], recurrence: Recurrence) -> Table:
    table = np.empty((len(recurrence), *variable.shape))
    lower_term, polynomial = 0.0, 1.0
    for raised, (a, b) in zip(table, recurrence[..., None], strict=True):
        np.divide((variable - a) * polynomial - lower_term, b, out=raised)
        lower_term, polynomial = b * polynomial, raised
    return table


def _hermite_recurrence(degree: int) -> Recurrence:
    return np.stack([np.zeros(degree), np.sqrt(np.arange(1, degree + 1))], axis=1)[..., None]


def _stieltjes(quantiles: Float[np.ndarray, "knots dim"], degree: int) -> Recurrence:
    """The paper's Algorithm 2, for a density that is constant between the quantiles."""
    nodes, weights = special.roots_sh_legendre(degree // 2 + 1)
    weights = np.outer(np.diff(_KNOTS), weights).ravel()
    variable = quantiles[:-1, None] + nodes[:, None] * np.diff(quantiles, axis=0)[:, None]
    variable = variable.reshape(len(weights), -1)
    recurrence, lower_term, polynomial = [], 0.0, np.ones_like(variable)
    for _ in range(degree):
        a = weights @ (variable * polynomial**2)
        raised = (variable - a) * polynomial - lower_term
        b = np.sqrt(weights @ raised**2)
        recurrence.append((a, b))
        lower_term, polynomial = b * polynomial, raised / b
    return np.array(recurrence)


@functools.cache
def _gram_of_an_unbounded_input(rows: int, hermite: int) -> Float[np.ndarray, "rows rows"]:
    scores, weights = special.roots_hermitenorm(_GRAM_NODES)
    growing = _by_recurrence(scores[None], _hermite_recurrence(hermite))
    by_node = np.concatenate([growing, legendre(special.ndtr(scores)[None], rows - hermite)])[:, 0]
    return by_node * weights / weights.sum() @ by_node.T


def _highest_degree(dim: int) -> int:
    """With many inputs, no affordable sample resolves high degrees."""
    return 24 if dim <= 16 else 12 if dim <= 64 else 6 if dim <= 256 else 3
