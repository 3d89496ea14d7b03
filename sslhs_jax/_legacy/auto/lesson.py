"""What a run has learned: a map of the cube, and a fit to take off the model."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from ..._inputs.base import strictly_inside
from ..._methods.adaptive.budget import CELL
from ..._methods.adaptive.design import Design
from ..._workarounds.batching import only_if
from .orthonormal import polynomial_table
from .rotation import DIRECTIONS, rotate
from .sparse import FACTORS, Polynomial

Points = Float[Array, "samples dim"]


class Route(enum.IntEnum):
    """Where a run goes after it has judged its values. The numbers are part of the saved format."""

    PLAIN = 0
    """On with `sj.Adaptive`'s steps, as if it had learned nothing."""
    LEARN = 1
    """To more points over the whole cube, and then to judge again."""
    FIT = 2
    """To a larger fit, and nets on what that leaves."""
    STRATA = 3
    """To `sj.Adaptive`'s steps anew, with a fit where it helps."""
    GROWN = 4
    """To strata that are grown from the points so far, in a rotated cube or for lack of rounds."""


class Lesson(NamedTuple):
    route: Int[Array, ""]
    mirrors: Float[Array, "directions dim"]
    """Zeros if the cube is not rotated."""
    polynomial: Polynomial
    """Without its constant, so that its mean is 0, and in units of `scale`."""
    scale: Float[Array, " outputs"]
    residual: Float[Array, " outputs"]
    """The root of the variance that it leaves, in the same units."""
    subtracts: Bool[Array, " outputs"]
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
        """Map uniform points to uniform points."""
        mirrors = self.mirrors[::-1] if back else self.mirrors

        def turn(points: Points) -> Points:
            return strictly_inside(ndtr(rotate(ndtri(points), mirrors)))

        return only_if(applies & self.is_rotated, turn, points, points)

    def correction(
        self, points: Points, applies: Bool[Array, ""]
    ) -> Float[Array, "outputs samples"]:
        """Return what to take off the values at these points. Its mean over the cube is 0."""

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

    def allow_for_tails(self, design: Design) -> Design:
        """Nets over the whole cube gain nothing on what they seldom hit."""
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
