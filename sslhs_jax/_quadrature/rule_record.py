"""What a result keeps of a `Rule` and its control variate."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._learners.surrogate import MAX_SAMPLES
from .control_variate import MAX_FOLDS, ControlVariate, points_of, trainable, training_order
from .description import describe_learning
from .prior import Prior
from .record import MAX_KEPT_VALUES, Control, Index, Quadrature, Record, StratifiedSample, Training
from .rule import CHUNK, ROW, Rule


class RuleRecord(Record):
    slim_rule: Rule
    control: ControlVariate | None
    is_contradicted: Bool[Array, " outputs"]
    most_points: int = eqx.field(static=True)
    most_trained: int = eqx.field(static=True)
    """Of the fit behind Sobol indices."""
    is_kept_whole: bool = eqx.field(static=True)
    is_fitted_here: bool = eqx.field(static=True)
    """If not, any control variate came from another run, and is a fixed function."""

    @property
    def rule(self) -> Rule:
        rule = self.slim_rule
        design = rule.design._replace(strata=self.strata)
        kept = rule.kept._replace(weights=rule.kept.weights.astype(float))
        rule = rule._replace(design=design, kept=kept)
        _, net, place = rule.kept_nodes
        return rule._replace(kept=kept._replace(points=design.draw(self.key, net, place).points))

    def quadrature(self) -> Quadrature:
        """The pilot's points, which have signed weights through the control, and the block's."""
        rule = self.rule
        by_point, in_block = rule.point_weights, -(-rule.size // CHUNK)

        def of_block(number: Index) -> tuple[Array, Array]:
            index = CHUNK * number + jnp.arange(CHUNK, dtype=jnp.int32)
            nodes = rule.node(self.key, jnp.minimum(index, rule.size - 1))
            return nodes.points, jnp.where(index < rule.size, by_point[nodes.net], 0)

        most = -(-self.most_points // CHUNK)
        if self.control is None or not self.is_fitted_here:
            return Quadrature(in_block, most, of_block)
        signed = self.control.signed_weights(rule, points_of(rule, self.key, self.is_kept_whole))
        sample = trainable(rule)
        # The block's own points take their signed weights with them, and so cost nothing more.
        in_pilot = len(rule.pilot.weights)
        starts = in_pilot + rule.room.cumsum(dtype=jnp.int32) - rule.room
        pilot_cells = -(-in_pilot // CHUNK)

        def cell(number: Index) -> tuple[Array, Array]:
            slots = CHUNK * number + jnp.arange(CHUNK, dtype=jnp.int32)
            index = slots - CHUNK * pilot_cells
            nodes = rule.node(self.key, jnp.clip(index, 0, rule.size - 1))
            is_counted = (index >= 0) & (index < rule.size)
            is_pilot = (slots < in_pilot) & sample.mask[slots]
            is_signed = is_pilot | (is_counted & (nodes.place < rule.room[nodes.net]))
            slots = jnp.where(is_pilot, slots, starts[nodes.net] + nodes.place)
            plain = jnp.where(is_counted, by_point[nodes.net], 0)
            points = jnp.where(is_pilot[:, None], sample.points[slots], nodes.points)
            return points, plain[:, None] + jnp.where(is_signed[:, None], signed[:, slots].T, 0)

        return Quadrature(pilot_cells + in_block, pilot_cells + most, cell)

    def sample(self) -> StratifiedSample:
        rule = self.rule
        values = rule.kept.values.reshape(-1, len(rule.kept.mask) // ROW, ROW).swapaxes(0, 1)
        mask = rule.kept.mask.reshape(-1, ROW)
        values = jnp.where(mask[:, None], values, values[..., :1])
        stratum = rule.design.stratum_of(rule.kept_nodes.net[::ROW])
        return StratifiedSample(values, mask, stratum, self.strata.volume)

    def sample_points(self) -> Float[Array, "cells samples dim"]:
        points = self.rule.kept.points
        return points.reshape(-1, ROW, points.shape[1])

    def surrogate(self) -> Control | None:
        if (control := self.control) is None:
            return None

        def at(points: Float[Array, "samples dim"], fold: Index) -> Float[Array, "outputs samples"]:
            fit = control.surrogate(fold % jnp.maximum(control.folds, 1))
            return fit.scale[:, None] * fit.shape(control.basis, points)

        applies = control.applies & ~self.is_contradicted
        return Control(at, lambda: control.at_kept_points(self.rule), applies)

    def without_control(self) -> "RuleRecord":
        return dataclasses.replace(self, control=None)

    def for_indices(self) -> Training | None:
        if self.control is None:
            return None
        rule = self.rule
        sample = trainable(rule)
        chosen = training_order(rule, jnp.ones(len(sample.weights), bool), self.most_trained)
        has_strata = rule.design.is_split & ~rule.design.reflections.any()
        may_split = len(rule.room) > MAX_FOLDS
        return Training(self.control.basis, sample.take(chosen), has_strata if may_split else None)

    def prior(self) -> Prior:
        rule = self.rule
        block = rule.sample
        sample = block._replace(weights=block.weights * block.mask.sum(dtype=float))
        frozen = self.control and self.control.frozen()
        return Prior(sample, rule.design.reflections, rule.design.is_split, frozen)

    def describe_learning(self) -> str:
        if self.source is None:
            return ""
        return describe_learning(*jax.device_get((self.slim_rule.design, self.control)))


def slimmed(rule: Rule, keeps_pilot: bool) -> Rule:
    """Drop what can be drawn again or is no longer needed."""
    nothing: Any = None
    values = rule.kept.values
    values = values[: len(values) * (values.size <= MAX_KEPT_VALUES)]
    pilot = rule.pilot.first(MAX_SAMPLES * keeps_pilot)
    return rule._replace(
        design=rule.design._replace(strata=nothing, axes=rule.design.axes.astype(jnp.int16)),
        sums=nothing,
        kept=rule.kept._replace(points=nothing, values=values, weights=rule.kept.mask),
        pilot=pilot._replace(values=pilot.values[: len(values)]),
    )
