"""Orthonormal polynomials of each input, from which the surrogates are built.

Every one has mean 0 under the uniform law of the cube. That makes a surrogate's mean exactly known.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from .._numerics import arrays
from .._numerics.arrays import AnyArray, namespace, scan
from .._sampling.sample import Sample
from .cache import remembered

Points = Float[np.ndarray, "samples dim"]
Variables = Float[AnyArray, "samples dim"]
"""The polynomials' arguments: a normal score, a value from -1 to 1, or the index of a level."""
Table = Float[AnyArray, "degree dim samples"]
"""The polynomials of degree 1 and up."""
Recurrence = Float[np.ndarray, "degree 2 #dim"]
"""Each a[k] and b[k + 1], where t p[k] = b[k + 1] p[k + 1] + a[k] p[k] + b[k] p[k - 1]."""

_PIECES = 256  # Straight pieces of a bounded input's quantile function.
# Ranks at which quantiles are tabulated. They crowd at both ends, where quantiles bend.
_KNOTS = np.sin(np.linspace(0, np.pi / 2, _PIECES + 1)) ** 2
_TAIL_SCORES = np.array([0, 0.75, 4, 4.75])
RANKS = np.r_[
    special.ndtr(np.r_[_TAIL_SCORES, -_TAIL_SCORES]), _KNOTS[1] / 2, _KNOTS[1:-1], 1 - _KNOTS[1] / 2
]
"""A basis is built from the inputs' quantiles at these ranks, and from the steps between levels."""

_OPEN_TAIL, _LONG_TAIL = 0.2, 1.5
"""Limits on how far an input moves between the scores 4 and 4.75, relative to between 0 and 0.75.

An input counts as unbounded if both tails pass the first limit, or one passes the second.
"""
_STRAIGHT = 1e-3  # A quantile function this near a line is a uniform input's, with rounding.
_MOST_MIXED_ROWS = 16  # A kernel's time grows with its rows, and its prior all but ignores more.
_MOST_HERMITE_ROWS = 6  # Higher degrees fit the middle a little better, and the tails far worse.


class Basis(NamedTuple):
    """An unbounded input has Hermite's polynomials in its normal score.

    A bounded one has polynomials in its own value, in which a model is smoothest. That value is
    interpolated linearly between quantiles, so that Gauss's rule gives its moments exactly. The
    polynomials of an input with a few levels span every function of the level.
    """

    is_unbounded: Bool[np.ndarray, " dim"]
    levels: Int[np.ndarray, " dim"]
    """The number of levels of a discrete input that has only a few, and 0 for any other input."""
    steps: Float[np.ndarray, "steps dim"]
    """The ranks at which the next level starts."""
    quantiles: Float[np.ndarray, "knots dim"]
    """Each input at the `_KNOTS`, scaled to run from -1 to 1."""
    recurrence: Recurrence
    eps: float
    """The machine epsilon of the run's floats. No fit need follow the values more closely."""

    @property
    def dim(self) -> int:
        return len(self.is_unbounded)

    def variables(self, points: Points) -> Variables:
        """Map points of the unit cube to the polynomials' arguments."""
        variables = np.empty(points.T.shape)
        for axis, unit in enumerate(points.T):
            if self.levels[axis]:
                variables[axis] = np.searchsorted(self.steps[:, axis], unit, "right")
            elif self.is_unbounded[axis]:
                variables[axis] = special.ndtri(unit)
            else:
                variables[axis] = np.interp(unit, _KNOTS, self.quantiles[:, axis])
        return variables.T

    def in_variables(self, sample: Sample) -> Sample:
        return sample._replace(points=self.variables(sample.points))

    def table(self, variables: Variables, degree: int | None = None) -> Table:
        table = _by_recurrence(variables.T, self.recurrence[:degree])
        if not self.levels.any():
            return table
        exists = (self.levels == 0) | (np.arange(1, len(table) + 1)[:, None] < self.levels)
        return table * exists[..., None]

    def mixed_table(self, variables: Variables) -> Table:
        """Give an unbounded input a few of Hermite's polynomials, and then Legendre's in its rank.

        The first follow a model that grows in the tails, and the second one that levels off.
        """
        xp, (rows, hermite) = namespace(variables), mixed_rows(self.dim)
        table = self.table(variables, rows)
        if not self.is_unbounded.any():
            return table
        ranks = arrays.special(variables).ndtr(variables.T[self.is_unbounded])
        both = xp.concatenate([table[hermite:], legendre(ranks, rows - hermite)], axis=1)
        legendre_column = self.dim + self.is_unbounded.cumsum() - 1
        column = np.where(self.is_unbounded, legendre_column, range(self.dim))
        return xp.concatenate([table[:hermite], both[:, column]])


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
def basis_for(summary: Float[np.ndarray, "rows dim"], is_dependent: tuple[bool, ...]) -> Basis:
    """Build the basis from the inputs' quantiles at the `RANKS`, stacked on their steps' ranks.

    The `summary` must be in the run's precision, since its dtype sets `eps`.
    """
    eps, dim = float(np.finfo(summary.dtype).eps), summary.shape[1]
    (at_ranks, steps), degree = np.split(summary.astype(float), [len(RANKS)]), _highest_degree(dim)
    at_scores, at_knots = np.split(at_ranks, [2 * len(_TAIL_SCORES)])

    moves = abs(np.diff(at_scores.reshape(2, 2, 2, dim), axis=2))[:, :, 0]
    tails, middle = moves[:, 1], moves[:, 0].mean(0)
    is_unbounded = (tails > _OPEN_TAIL * middle).all(0) | (tails > _LONG_TAIL * middle).any(0)
    levels = np.where(steps[0] > 0, 1 + (steps < 1).sum(0), 0)
    is_unbounded = (is_unbounded & (levels == 0)) | is_dependent  # A copula is smooth in scores.

    quantiles = at_knots - at_knots[0]
    # The ranks 0 and 1 are not tabulated, so extrapolate to them from halfway along the end pieces.
    quantiles[[0, -1]] = 2 * quantiles[[0, -1]] - quantiles[[1, -2]]
    quantiles = 2 * (quantiles - quantiles[0]) / (quantiles[-1] - quantiles[0]) - 1
    line = 2 * _KNOTS[:, None] - 1
    # A polynomial of high degree in a discrete input would be huge between its values.
    has_no_atoms = (np.diff(quantiles[_PIECES // 8 : -_PIECES // 8], axis=0) > 0).all(0)
    is_curved = abs(quantiles - line).max(0) > _STRAIGHT
    quantiles = np.where(has_no_atoms & is_curved & ~is_unbounded, quantiles, line)

    recurrence = _stieltjes(*_gauss_rule(quantiles, degree), degree)
    recurrence = np.where(is_unbounded, _hermite_recurrence(degree), recurrence)
    for axis in np.flatnonzero(levels):
        masses, highest = np.diff(np.r_[0, steps[: levels[axis] - 1, axis], 1]), levels[axis] - 1
        recurrence[..., axis] = 0, 1  # No polynomial exists from the degree `levels` on.
        of_levels = _stieltjes(np.arange(highest + 1.0)[:, None], masses, min(highest, degree))
        recurrence[:highest, :, axis] = of_levels.reshape(-1, 2)
    return Basis(is_unbounded, levels, steps, quantiles, recurrence, eps)


def _by_recurrence(variable: Float[AnyArray, "dim samples"], recurrence: Recurrence) -> Table:
    def raised(last: tuple[AnyArray, AnyArray], step: AnyArray) -> tuple[Any, AnyArray]:
        (lower_term, polynomial), (a, b) = last, step[..., None]
        row = ((variable - a) * polynomial - lower_term) / b
        return (b * polynomial, row), row

    xp = namespace(variable)
    return scan(raised, (xp.zeros_like(variable), xp.ones_like(variable)), recurrence)


def _hermite_recurrence(degree: int) -> Recurrence:
    return np.stack([np.zeros(degree), np.sqrt(np.arange(1, degree + 1))], axis=1)[..., None]


def _gauss_rule(
    quantiles: Float[np.ndarray, "knots dim"], degree: int
) -> tuple[Float[np.ndarray, "nodes dim"], Float[np.ndarray, " nodes"]]:
    """Return nodes and weights for a density that is constant between the quantiles."""
    nodes, weights = special.roots_sh_legendre(degree // 2 + 1)
    weights = np.outer(np.diff(_KNOTS), weights).ravel()
    variable = quantiles[:-1, None] + nodes[:, None] * np.diff(quantiles, axis=0)[:, None]
    return variable.reshape(len(weights), -1), weights


def _stieltjes(
    variable: Float[np.ndarray, "nodes dim"], weights: Float[np.ndarray, " nodes"], degree: int
) -> Recurrence:
    """Find a discrete measure's recurrence by Stieltjes' procedure (the paper's Algorithm 2)."""
    recurrence, lower_term, polynomial = [], 0.0, np.ones_like(variable)
    for _ in range(degree):
        a = weights @ (variable * polynomial**2)
        raised = (variable - a) * polynomial - lower_term
        b = np.sqrt(weights @ raised**2)
        recurrence.append((a, b))
        lower_term, polynomial = b * polynomial, raised / b
    return np.array(recurrence)


def _highest_degree(dim: int) -> int:
    """With many inputs, no affordable sample resolves high degrees."""
    return 24 if dim <= 16 else 12 if dim <= 64 else 6 if dim <= 256 else 3
