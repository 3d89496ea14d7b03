"""What a result keeps of a run: `sj.Adaptive`'s nets, seen through what was learned."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._methods.adaptive.record import NetsRecord
from ..._quadrature.prior import Prior
from ..._quadrature.record import Control, Expansion, Index
from .description import describe_lessons
from .lesson import Lesson, Route
from .steps import key_for


class LessonRecord(NetsRecord):
    lesson: Lesson
    is_fitted_here: bool = eqx.field(static=True)

    def sample_points(self) -> Float[Array, "cells samples dim"]:
        key = key_for(self.key, self.lesson.route > Route.PLAIN)
        points = NetsRecord.sample_points(eqx.tree_at(lambda each: each.key, self, key))
        turned = self.lesson.turned(points.reshape(-1, points.shape[2]), jnp.array(True))
        return turned.reshape(points.shape)

    def surrogate(self) -> Control:
        def at(points: Array, _: Index | None = None) -> Array:
            return self.lesson.correction(points, jnp.array(True))

        def twins() -> Array:
            points = self.sample_points()
            return at(points.reshape(-1, points.shape[2]))

        return Control(at, twins, self.lesson.subtracts)

    def for_indices(self) -> Expansion | None:
        if not self.is_fitted_here:
            return None
        lesson = self.lesson
        coefficients = lesson.scale[None] * lesson.polynomial.coefficients
        applies = (lesson.route == Route.FIT) | lesson.is_rotated
        involves = lesson.polynomial.involves(self.axes.shape[1])
        return Expansion(involves, coefficients, lesson.scale * lesson.residual, applies)

    def prior(self) -> Prior:
        return super().prior()._replace(reflections=self.lesson.mirrors)

    def describe_learning(self) -> str:
        return describe_lessons(*jax.device_get((self.lesson, self.cells, self.is_split)))
