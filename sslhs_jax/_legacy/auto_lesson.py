"""What `sj.Auto` learned in format 2: a rotation of the cube, and a control variate.

A result keeps them in a `LessonRecord`.
"""

import enum
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from .._arguments import Key
from .._inputs.base import strictly_inside
from .._methods.adaptive.method import NetsRecord
from .._numerics.arrays import matmul
from .._quadrature.record import VIRTUAL_NETS, VIRTUAL_POINTS, VIRTUAL_STREAM, Control, Index, Prior
from .._sampling.nets import scrambled_net
from .._sampling.streams import substream_key
from .._workarounds.platforms import only_if

Points = Float[Array, "samples dim"]

DIRECTIONS = 8
"""The most directions that a rotation turns onto the first axes."""
_FACTORS = 5  # The most inputs in one term.
_MOST_TERMS, _FITTING_STEPS = 640, 20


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
    """The order of the fields is part of the saved format."""

    route: Int[Any, ""]
    mirrors: Float[Any, "directions dim"]
    """The unit normals of the rotation's reflections. Zeros if the cube is not rotated."""
    rows: Int[Any, "terms factors"]
    """Each term of the control variate is a product of these rows of `_polynomial_table`."""
    coefficients: Float[Any, "terms outputs"]
    """In units of `scale`. The constant term is 0, and so is the control variate's mean."""
    scale: Float[Any, " outputs"]
    residual: Float[Any, " outputs"]
    """The standard deviation of the polynomial's residual, in the same units."""
    subtracts: Bool[Any, " outputs"]
    """The outputs for which the control variate is used."""
    is_unbounded: Bool[Any, " dim"]
    """Which inputs have Hermite polynomials."""

    @staticmethod
    def blank(route: Route, dim: int, outputs: int, terms: int, precision: np.dtype) -> "Lesson":
        return Lesson(
            np.int32(route),
            np.zeros((min(DIRECTIONS, dim), dim), precision),
            np.zeros((terms, _FACTORS), np.int32),
            np.zeros((terms, outputs), precision),
            np.zeros(outputs, precision),
            np.zeros(outputs, precision),
            np.zeros(outputs, bool),
            np.zeros(dim, bool),
        )

    @property
    def is_rotated(self) -> Bool[Any, "*runs"]:
        return (self.mirrors != 0).any((-2, -1))

    def rotated(self, points: Points) -> Points:
        """Rotate the points' normal scores, by Householder reflections. They stay uniform."""

        def reflect(scores: Points, mirror: Float[Array, " dim"]) -> tuple[Points, None]:
            return scores - 2 * (scores * mirror[None]).sum(1, keepdims=True) * mirror[None], None

        def rotate(points: Points) -> Points:
            scores, _ = lax.scan(reflect, ndtri(points), self.mirrors, reverse=True)
            return strictly_inside(ndtr(scores))

        return only_if(self.is_rotated, rotate, points, points)

    def correction(self, points: Points) -> Float[Array, "outputs samples"]:
        """Return the control variate at these points. Its mean over the cube is 0."""

        def evaluate(points: Points) -> Float[Array, "outputs samples"]:
            table = _polynomial_table(points, self.is_unbounded)
            first, *others = (table[factor] for factor in self.rows.T)
            polynomial = matmul(self.coefficients.T, math.prod(others, start=first))
            return jnp.where(self.subtracts[:, None], self.scale[:, None] * polynomial, 0)

        nothing = jnp.zeros((len(self.scale), len(points)))
        return only_if(self.subtracts.any(), evaluate, points, nothing)

    def terms_by_input(self) -> Int[np.ndarray, " dim"]:
        """Count the terms in use that involve each input."""
        dim, rows = len(self.is_unbounded), self.rows[(self.coefficients != 0).any(1)]
        inputs = np.where(rows > 0, (rows - 1) % dim, -1)
        return (inputs[..., None] == np.arange(dim)).any(1).sum(0)

    def errs_in_the_tails(self) -> Bool[np.ndarray, " outputs"]:
        """Mark the outputs whose control variate has Hermite terms, which err most in the tails."""
        return self.subtracts & self.terms_by_input()[self.is_unbounded].any()

    def rounding(self) -> Float[np.ndarray, " outputs"]:
        """Return how far rounding may move the mean of the correction from 0."""
        size = self.scale * abs(self.coefficients).sum(0)
        return np.where(self.subtracts, 4 * np.finfo(size.dtype).eps * size, 0)


def term_capacity(samples: int) -> int:
    """Return the length of a stored polynomial, which was fitted to at most so many `samples`."""
    terms = min(_MOST_TERMS, samples * 5 // 12)
    return 1 + _FITTING_STEPS * math.ceil(terms / _FITTING_STEPS)


def key_after_a_lesson(key: Key) -> Key:
    """Switch keys, so that new points are independent of those that trained the lesson."""
    return substream_key(key, 2**31 - 2)


def _polynomial_table(
    points: Points, is_unbounded: Bool[Array, " dim"]
) -> Float[Array, "1+degree*dim samples"]:
    """Evaluate 1, and then each input's polynomial of degree 1, of degree 2, and so on.

    They are Legendre's in the point itself, or Hermite's in its normal score, and have variance 1.
    Both follow x p[k] = b[k + 1] p[k + 1] + b[k] p[k - 1].
    """
    unit, is_unbounded, dim = points.T, is_unbounded[:, None], points.shape[1]
    variable = jnp.where(is_unbounded, ndtri(unit), 2 * unit - 1)
    degree = 24 if dim <= 16 else 12 if dim <= 64 else 6 if dim <= 256 else 3
    k = np.arange(degree + 1)
    legendre, hermite = (
        jnp.asarray(np.stack([b[:-1], b[1:]], axis=1), unit.dtype)
        for b in (k / np.sqrt(np.abs(4 * k**2 - 1)), np.sqrt(k))
    )

    def raise_degree(last_two: tuple[Array, Array], steps: tuple[Array, Array]) -> tuple:
        before, last = last_two
        below, above = (jnp.where(is_unbounded, h, e) for e, h in zip(*steps, strict=True))
        new = (variable * last - below * before) / above
        return (last, new), new

    first_two = (jnp.zeros_like(unit), jnp.ones_like(unit))
    rows: Array = lax.scan(raise_degree, first_two, (legendre, hermite))[1]
    return jnp.concatenate([jnp.ones_like(unit[:1]), rows.reshape(-1, unit.shape[1])])


class LessonRecord(NetsRecord):
    """The record of `sj.Adaptive`'s nets, with the lesson's rotation and control variate."""

    lesson: Lesson

    def sample_points(self) -> Float[Array, "packets samples dim"]:
        key = jnp.where(self.lesson.route > Route.PLAIN, key_after_a_lesson(self.key), self.key)
        points = NetsRecord.sample_points(eqx.tree_at(lambda each: each.key, self, key))
        return self.lesson.rotated(points.reshape(-1, points.shape[2])).reshape(points.shape)

    def surrogate(self) -> Control:
        dim, correction = self.axes.shape[1], self.lesson.correction

        def on_a_net(stream: Index) -> Float[Array, "outputs points"]:
            return correction(scrambled_net(self.key, stream, jnp.arange(dim), VIRTUAL_POINTS))

        def values() -> tuple[Array, ...]:
            streams = VIRTUAL_STREAM + jnp.arange(VIRTUAL_NETS, dtype=jnp.int32)
            virtual = jnp.hstack(list(lax.map(on_a_net, streams)))
            no_probes = jnp.zeros((2, len(virtual), 1))
            return correction(self.sample_points().reshape(-1, dim)), virtual, *no_probes

        return Control(values, self.lesson.subtracts)

    def prior(self) -> Prior:
        return super().prior()._replace(reflections=self.lesson.mirrors)

    def describe_learning(self) -> str:
        lesson, net_sizes, is_split = jax.device_get((self.lesson, self.packets, self.is_split))
        subtracts = lesson.subtracts.any(-1)
        terms = (lesson.coefficients != 0).any(-1).sum(-1)
        left = np.where(lesson.subtracts, lesson.residual**2, 0).max(-1)
        strata = (net_sizes > 0).sum(-1)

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
        if lesson.is_rotated.any():
            parts.append(f"a rotation of the inputs{in_runs(lesson.is_rotated)}")
        if is_split.any():
            parts.append(f"{typical(strata, is_split):.0f} strata{in_runs(is_split)}")
        return f"Learned: {'; '.join(parts) or 'plain Sobol nets serve best'}."
