"""What a run of `sj.Auto` stored in format 2: a map of the cube, and a control variate."""

import enum
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from .._inputs import Inputs
from .._inputs.base import strictly_inside
from .._methods.adaptive.budget import CELL
from .._methods.adaptive.design import FinalNets
from .._numerics.arrays import matmul
from .._workarounds.platforms import only_if

# Polynomials of one input that have mean 0 and variance 1, for bounded and unbounded inputs.

_DEPTHS = (1e-5, 1e-3, 0.1)
_STEEPENING = 5


@jax.jit
def unbounded_inputs(inputs: Inputs) -> Bool[Array, " dim"]:
    """Mark the inputs whose quantile function grows steep at an end, as a normal one's does."""
    depths = jnp.array(_DEPTHS)
    ranks = jnp.concatenate([depths, 1 - depths])
    points = jax.vmap(lambda rank: inputs.quantile(jnp.full(inputs.dim, rank)))(ranks)
    slopes = jnp.abs(jnp.diff(points.reshape(2, 3, -1), axis=1)) / jnp.diff(depths)[None, :, None]
    return ((slopes[:, 0] > _STEEPENING * slopes[:, 1]) & (slopes[:, 1] > 0)).any(0)


def polynomial_table(
    points: Float[Array, "samples dim"], is_unbounded: Bool[Array, " dim"], degree: int
) -> Float[Array, "1+degree*dim samples"]:
    """Evaluate 1, and then each input's polynomial of degree 1, of degree 2, and so on.

    They are Legendre's in the point itself, or Hermite's in its normal score.
    """
    unit, is_unbounded = points.T, is_unbounded[:, None]
    variable = jnp.where(is_unbounded, ndtri(unit), 2 * unit - 1)
    legendre, hermite = (jnp.asarray(each, unit.dtype) for each in _recurrences(degree))

    def raise_degree(last_two: tuple[Array, Array], steps: tuple[Array, Array]) -> tuple:
        before, last = last_two
        below, above = (jnp.where(is_unbounded, h, e) for e, h in zip(*steps, strict=True))
        new = (variable * last - below * before) / above
        return (last, new), new

    first_two = (jnp.zeros_like(unit), jnp.ones_like(unit))
    rows: Array = lax.scan(raise_degree, first_two, (legendre, hermite))[1]
    return jnp.concatenate([jnp.ones_like(unit[:1]), rows.reshape(-1, unit.shape[1])])


@functools.lru_cache(maxsize=8)
def _recurrences(degree: int) -> Float[np.ndarray, "2 degree 2"]:
    """Return each b[k] and b[k + 1], where x p[k] = b[k + 1] p[k + 1] + b[k] p[k - 1]."""
    k = np.arange(degree + 1)
    families = np.stack([k / np.sqrt(np.abs(4 * k**2 - 1)), np.sqrt(k)])
    return np.stack([families[:, :-1], families[:, 1:]], axis=-1)


# A rotation of the inputs' normal scores, whose first axes are the directions that matter.

DIRECTIONS = 8

Scores = Float[Array, "samples dim"]


def rotate(scores: Scores, mirrors: Float[Array, "directions dim"]) -> Scores:
    """Apply the Householder reflections `mirrors`. Standard normals keep their distribution."""
    return lax.scan(lambda z, mirror: (_reflect(z, mirror), None), scores, mirrors, reverse=True)[0]


def _reflect(rows: Float[Array, "count dim"], mirror: Float[Array, " dim"]) -> Array:
    return rows - 2 * (rows * mirror[None]).sum(1, keepdims=True) * mirror[None]


# A sparse polynomial chaos, as it was stored.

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
        """Tell which inputs each term involves. A term whose coefficients are 0 involves none."""
        is_used = (self.rows > 0) & (self.coefficients != 0).any(1, keepdims=True)
        inputs = jnp.where(is_used, (self.rows - 1) % dim, -1)
        return (inputs[..., None] == jnp.arange(dim)[None, None]).any(1)


def term_capacity(terms: int) -> int:
    return 1 + _STEPS * -(-terms // _STEPS)


def _columns(
    table: Float[Array, "rows samples"], rows: Int[Array, "terms factors"]
) -> Float[Array, "terms samples"]:
    return math.prod((table[factor] for factor in rows.T[1:]), start=table[rows[:, 0]])


# The lesson: a route, a rotation of the cube, and a control variate.

Points = Float[Array, "samples dim"]


class Route(enum.IntEnum):
    """The strategy that a run chose from its pilot. The numbers are part of the saved format."""

    PLAIN = 0
    """Go on with `sj.Adaptive`'s steps, without a fit or a rotation."""
    LEARN = 1
    """Take more points over the whole cube, and then choose again."""
    FIT = 2
    """Fit a larger polynomial, and integrate its residual on nets over the whole cube."""
    STRATA = 3
    """Start `sj.Adaptive`'s steps anew, with a control variate where it helps."""
    GROWN = 4
    """Grow strata from the points so far, in a rotated cube or for lack of rounds."""


class Lesson(NamedTuple):
    route: Int[Array, ""]
    mirrors: Float[Array, "directions dim"]
    """The unit normals of the rotation's reflections. Zeros if the cube is not rotated."""
    polynomial: Polynomial
    """The control variate in units of `scale`. It has no constant term, so its mean is 0."""
    scale: Float[Array, " outputs"]
    residual: Float[Array, " outputs"]
    """The standard deviation of the polynomial's residual, in the same units."""
    subtracts: Bool[Array, " outputs"]
    """The outputs for which the control variate is used."""
    is_unbounded: Bool[Array, " dim"]
    """Which inputs have Hermite polynomials."""

    @staticmethod
    def blank(is_unbounded: Bool[Array, " dim"], outputs: int, terms: int) -> "Lesson":
        dim = len(is_unbounded)
        return Lesson(
            jnp.int32(Route.PLAIN),
            jnp.zeros((min(DIRECTIONS, dim), dim)),
            Polynomial(jnp.zeros((terms, FACTORS), jnp.int32), jnp.zeros((terms, outputs))),
            jnp.zeros(outputs),
            jnp.zeros(outputs),
            jnp.zeros(outputs, bool),
            is_unbounded,
        )

    @property
    def is_rotated(self) -> Bool[Array, ""]:
        return (self.mirrors != 0).any()

    def turned(self, points: Points, applies: Bool[Array, ""], *, back: bool = False) -> Points:
        """Rotate the points' normal scores if `applies`. Uniform points stay uniform."""
        mirrors = self.mirrors[::-1] if back else self.mirrors

        def rotated(points: Points) -> Points:
            return strictly_inside(ndtr(rotate(ndtri(points), mirrors)))

        return only_if(applies & self.is_rotated, rotated, points, points)

    def correction(
        self, points: Points, applies: Bool[Array, ""]
    ) -> Float[Array, "outputs samples"]:
        """Return the control variate at these points. Its mean over the cube is 0."""

        def evaluate(points: Points) -> Float[Array, "outputs samples"]:
            table = polynomial_table(points, self.is_unbounded, degree_for(points.shape[1]))
            scaled = self.scale[:, None] * self.polynomial(table)
            return jnp.where(self.subtracts[:, None], scaled, 0)

        nothing = jnp.zeros((len(self.scale), len(points)))
        return only_if(applies & self.subtracts.any(), evaluate, points, nothing)

    @property
    def has_wild_tails(self) -> Bool[Array, ""]:
        """Whether the fit has Hermite terms. It then errs most where few points fall."""
        return (self.polynomial.involves(len(self.is_unbounded)) & self.is_unbounded[None]).any()

    def allow_for_tails(self, design: FinalNets) -> FinalNets:
        """Floor the error of nets over the whole cube at that of independent points.

        This applies to a fit with Hermite terms, whose residual lies in tails that a net seldom
        hits.
        """
        is_at_risk = self.has_wild_tails & self.subtracts & ~design.is_split
        unseen = is_at_risk * design.spread[0] / jnp.sqrt(CELL * 1.0 * design.ends[-1])
        return design._replace(grid_error=jnp.maximum(design.grid_error, unseen))

    @property
    def rounding(self) -> Float[Array, " outputs"]:
        """How far rounding may move the mean of the correction from 0."""
        size = self.scale * jnp.abs(self.polynomial.coefficients).sum(0)
        return jnp.where(self.subtracts, 4 * jnp.finfo(size.dtype).eps * size, 0)


def degree_for(dim: int) -> int:
    """The highest degree in one input. It is part of the saved format."""
    return 24 if dim <= 16 else 12 if dim <= 64 else 6 if dim <= 256 else 3


def describe_lessons(
    lesson: Lesson, cells: Int[np.ndarray, "*runs nets"], is_split: Bool[np.ndarray, "*runs"]
) -> str:
    """Say in one line what was learned, from NumPy arrays of one run or of many stacked."""
    subtracts = lesson.subtracts.any(-1)
    is_rotated = (lesson.mirrors != 0).any((-2, -1))
    terms = (lesson.polynomial.coefficients != 0).any(-1).sum(-1)
    left = np.where(lesson.subtracts, lesson.residual**2, 0).max(-1)
    strata = (cells > 0).sum(-1)

    def typical(numbers: Any, runs: Any) -> float:
        return float(np.median(np.asarray(numbers)[runs]))

    def in_runs(runs: Any) -> str:
        return "" if runs.all() else f" in {runs.sum():,} of the runs"

    parts = []
    if subtracts.any():
        parts.append(
            f"a polynomial of {typical(terms, subtracts):.0f} terms that leaves "
            f"{typical(left, subtracts):.0e} of the variance{in_runs(subtracts)}"
        )
    if is_rotated.any():
        parts.append(f"a rotation of the inputs{in_runs(is_rotated)}")
    if is_split.any():
        parts.append(f"{typical(strata, is_split):.0f} strata{in_runs(is_split)}")
    return f"Learned: {'; '.join(parts) or 'plain Sobol nets serve best'}."
