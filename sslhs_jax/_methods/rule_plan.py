"""Sizes the rule of a mean, and reads it for results and derivatives."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._inputs import Inputs
from .._learners.basis import Basis, basis_for
from .._learners.surrogate import MAX_SAMPLES
from .._numerics.error_bars import with_rounding_error
from .._quadrature.control_variate import MAX_FOLDS, ControlVariate, trainable, training_order
from .._quadrature.design import Nodes
from .._quadrature.estimate import Finding
from .._quadrature.rule import ROW, Capacity, Rule
from .._sampling.strata import Strata
from . import protocol
from .budgets import rounded_up
from .method import Problem, Round, RuleMethod, State, points_of
from .prior import Prior
from .protocol import Briefing, Conclusion, Index, Plan, Record
from .rule_steps import CHUNK
from .scheduled_plan import ScheduledPlan

MAX_KEPT = 8_192
"""Of a block's points. Quantiles and indices read these."""
MAX_PILOT = 32_768


@dataclasses.dataclass(frozen=True)
class RulePlan(ScheduledPlan):
    known: int
    rare_event_dof = 12

    @staticmethod
    def of(method: RuleMethod, problem: Problem) -> "RulePlan":
        rounds = tuple(method.schedule(problem))
        return RulePlan(problem.dim, method, rounds, problem.may_stop, problem.known)

    @functools.cached_property
    def capacity(self) -> Capacity:
        """Sizes are rounded up, so that nearby budgets share their compiled code."""
        starts = [0, *(each.end for each in self.rounds)]
        pilot = max(start for start, each in zip(starts, self.rounds, strict=False) if each.step)
        nets = max(each.nets for each in self.rounds)
        nets = nets if nets <= MAX_FOLDS else rounded_up(nets)
        kept = min(rounded_up(self.evaluations), max(MAX_KEPT, ROW * nets))
        return Capacity(nets, kept, min(rounded_up(self.known + pilot), max(MAX_PILOT, self.known)))

    @property
    def is_kept_whole(self) -> bool:
        return self.evaluations <= self.capacity.kept

    @functools.cached_property
    def fit_capacities(self) -> tuple[int, ...]:
        return tuple(sorted({each.trains for each in self.rounds} - {0}))

    def sizes(self, round_: Round) -> tuple[int, int]:
        return self.capacity.pilot, self.capacity.kept

    def examine(self, view: Inputs) -> Basis | None:
        return basis_for(view, hasty=True) if self.fit_capacities or self.source == "Auto" else None

    def init(self, outputs: int, briefing: Briefing = Briefing()) -> State:
        prior = Prior.from_arrays(briefing.earlier, outputs) if briefing.earlier else None
        rule = Rule.empty(self.dim, outputs, self.capacity, prior and prior.sample)
        control = prior.control if prior else None
        if self.fit_capacities or (control is None and self.source == "Auto"):
            basis = Basis.blank(self.dim) if briefing.of_inputs is None else briefing.of_inputs
            control = ControlVariate.blank(basis, outputs, self.fit_capacities or (1,))
        if prior:
            design = rule.design._replace(reflections=prior.reflections)
            rule = rule._replace(design=design)
        was_split = prior.is_split if prior else jnp.array(False)
        return State(rule, control, Finding.blank(outputs), jnp.full((), jnp.inf, float), was_split)

    def conclude(self, state: State, rounds: Index, varies: Bool[Array, " outputs"]) -> Conclusion:
        estimate = with_rounding_error(state.finding.estimate, varies)
        levels = jax.tree.map(lambda field: field[None], estimate)
        return Conclusion(estimate, levels, jnp.ones(1), jnp.array(False))

    def keep(self, state: State, rounds: Index) -> tuple[Strata, State]:
        """Drop what can be drawn again or is no longer needed, since a result holds many runs."""
        rule = state.rule
        values = rule.kept.values[
            : len(rule.kept.values) * (rule.kept.values.size <= protocol.MAX_KEPT_VALUES)
        ]
        pilot = rule.pilot.first(MAX_SAMPLES * bool(self.fit_capacities))
        slim = rule._replace(
            design=rule.design._replace(strata=None, axes=rule.design.axes.astype(jnp.int16)),  # type: ignore[arg-type]
            sums=None,  # type: ignore[arg-type]
            kept=rule.kept._replace(points=None, values=values, weights=rule.kept.mask),  # type: ignore[arg-type]
            pilot=pilot._replace(values=pilot.values[: len(values)]),
        )
        return rule.design.strata, state._replace(rule=slim)

    def rule_of(self, record: Record) -> Rule:
        rule = record.kept.rule
        design = rule.design._replace(strata=record.strata)
        kept = rule.kept._replace(weights=rule.kept.weights.astype(float))
        rule = rule._replace(design=design, kept=kept)
        _, net, place = rule.kept_nodes
        return rule._replace(kept=kept._replace(points=design.draw(record.key, net, place).points))

    def quadrature(self, record: Record, weights: Float[Array, " levels"]) -> protocol.Quadrature:
        """The pilot's points, which have signed weights through the control, and the block's."""
        rule, control = self.rule_of(record), record.kept.control
        by_point, in_block = rule.point_weights, -(-rule.size // CHUNK)

        def of_block(number: Index) -> tuple[Array, Array]:
            index = CHUNK * number + jnp.arange(CHUNK, dtype=jnp.int32)
            nodes = rule.node(record.key, jnp.minimum(index, rule.size - 1))
            return nodes.points, jnp.where(index < rule.size, by_point[nodes.net], 0)

        most = -(-self.evaluations // CHUNK)
        if not self.fit_capacities:
            return protocol.Quadrature(in_block, most, of_block)
        signed = control.signed_weights(rule, points_of(rule, record.key, self.is_kept_whole))
        sample = trainable(rule)
        # The block's own points take their signed weights with them, and so cost nothing more.
        in_pilot = len(rule.pilot.weights)
        starts = in_pilot + rule.room.cumsum(dtype=jnp.int32) - rule.room
        pilot_cells = -(-in_pilot // CHUNK)

        def cell(number: Index) -> tuple[Array, Array]:
            slots = CHUNK * number + jnp.arange(CHUNK, dtype=jnp.int32)
            index = slots - CHUNK * pilot_cells
            nodes: Nodes = rule.node(record.key, jnp.clip(index, 0, rule.size - 1))
            is_counted = (index >= 0) & (index < rule.size)
            is_pilot = (slots < in_pilot) & sample.mask[slots]
            is_signed = is_pilot | (is_counted & (nodes.place < rule.room[nodes.net]))
            slots = jnp.where(is_pilot, slots, starts[nodes.net] + nodes.place)
            plain = jnp.where(is_counted, by_point[nodes.net], 0)
            points = jnp.where(is_pilot[:, None], sample.points[slots], nodes.points)
            return points, plain[:, None] + jnp.where(is_signed[:, None], signed[:, slots].T, 0)

        return protocol.Quadrature(pilot_cells + in_block, pilot_cells + most, cell)

    def sample(self, record: Record) -> protocol.Sample:
        rule = self.rule_of(record)
        values = rule.kept.values.reshape(-1, len(rule.kept.mask) // ROW, ROW).swapaxes(0, 1)
        mask = rule.kept.mask.reshape(-1, ROW)
        values = jnp.where(mask[:, None], values, values[..., :1])
        return protocol.Sample(values, mask, rule.design.stratum_of(rule.kept_nodes.net[::ROW]))

    def sample_points(self, record: Record) -> Float[Array, "cells samples dim"]:
        return self.rule_of(record).kept.points.reshape(-1, ROW, self.dim)

    def control(self, record: Record) -> protocol.Control | None:
        control, rule = record.kept.control, self.rule_of(record)
        if control is None:
            return None

        def at(points: Float[Array, "samples dim"], fold: Index) -> Float[Array, "outputs samples"]:
            fit = control.surrogate(fold % jnp.maximum(control.folds, 1))
            return fit.scale[:, None] * fit.shape(control.basis, points)

        twins = control.at_kept_points(rule)
        applies = control.applies & ~record.kept.finding.is_contradicted
        return protocol.Control(at, twins, applies)

    def training(self, record: Record) -> protocol.Training | None:
        control, rule = record.kept.control, self.rule_of(record)
        if control is None:
            return None
        sample = trainable(rule)
        is_open = jnp.ones(len(sample.weights), bool)
        chosen = training_order(
            rule, is_open, min(rounded_up(self.known + self.evaluations, bits=2), MAX_SAMPLES)
        )
        has_strata = rule.design.is_split & ~rule.design.reflections.any()
        return protocol.Training(
            control.basis,
            sample.take(chosen),
            has_strata if self.capacity.nets > MAX_FOLDS else None,
        )

    def prior(self, record: Record) -> Prior:
        rule, control = self.rule_of(record), record.kept.control
        block = rule.sample
        sample = block._replace(weights=block.weights * block.mask.sum(dtype=float))
        frozen = control and control.frozen()
        return Prior(sample, rule.design.reflections, rule.design.is_split, frozen)

    def take_over(self, earlier: Plan[Any], record: Record) -> list[Array]:
        return jax.tree.leaves(earlier.prior(record))

    def describe_learning(self, kept: State) -> str:
        return self.method.describe_learning(jax.device_get(kept))
