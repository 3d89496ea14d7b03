"""What a result keeps of a run: `sj.Adaptive`'s nets, seen through what was learned."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._methods.adaptive.record import NetsRecord
from ..._quadrature.prior import Prior
from ..._quadrature.record import (
    VIRTUAL_NETS,
    VIRTUAL_POINTS,
    VIRTUAL_STREAM,
    Control,
    Index,
)
from ..._sampling.nets import scrambled_net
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
        def at(points: Float[Array, "*cells samples dim"]) -> Float[Array, "outputs points"]:
            return self.lesson.correction(points.reshape(-1, points.shape[-1]), jnp.array(True))

        def on_a_net(stream: Index) -> Float[Array, "outputs points"]:
            return at(
                scrambled_net(self.key, stream, jnp.arange(self.axes.shape[1]), VIRTUAL_POINTS)
            )

        def values() -> tuple[Array, ...]:
            streams = VIRTUAL_STREAM + jnp.arange(VIRTUAL_NETS, dtype=jnp.int32)
            virtual = jnp.hstack(list(jax.lax.map(on_a_net, streams)))
            return at(self.sample_points()), virtual, *jnp.zeros((2, len(virtual), 1))

        return Control(values, self.lesson.subtracts)

    def prior(self) -> Prior:
        return super().prior()._replace(reflections=self.lesson.mirrors)

    def describe_learning(self) -> str:
        return describe_lessons(*jax.device_get((self.lesson, self.cells, self.is_split)))
