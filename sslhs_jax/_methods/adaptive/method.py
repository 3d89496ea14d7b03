"""The three steps as one method."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.error_bars import weighted_sum, with_rounding_error
from ..._numerics.scaling import shares
from ..._sampling.nets import scrambled_net
from ..._sampling.strata import Strata, map_into_box
from ..protocol import (
    Briefing,
    Conclusion,
    Index,
    Method,
    Plan,
    Quadrature,
    Record,
    Round,
    Sample,
)
from .budget import CELL, Attempt, plan_attempts
from .design import Design
from .steps import Probing, Sampling, State, Step, Surveying, final_cell, stream_of
from .sums import RATE
from .timetable import FINAL, KEPT_ROW, PROBES, SURVEY, Sizes, Stage, stages_of


class Adaptive(Method):
    """Explore with about a third of the budget, then spend the rest on fresh Sobol nets.

    It cuts the cube into many strata around kinks, jumps and peaks, and leaves it whole for a
    smooth model. It has no settings.

    >>> result = sj.estimate(lambda y: y @ y < 1, 2, key=0, budget=4_096, method=sj.Adaptive())
    >>> bool(abs(result.mean - jnp.pi / 4) < 4 * result.stderr < 0.005)
    True
    """

    def _plan(self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False) -> Plan[Any]:
        attempts = enumerate(plan_attempts(dim, budgets, may_stop))
        stages = tuple(stage for each in attempts for stage in stages_of(dim, *each))
        return AdaptivePlan(dim, stages, pools=len(budgets) > 1)


class Kept(NamedTuple):
    design: Design
    """Without its boxes, which are the record's strata."""
    values: Float[Array, "rows outputs row"]
    level: Index


@dataclasses.dataclass(frozen=True)
class AdaptivePlan(Plan[State]):
    """The phases are the survey, the final nets, and then one for each size of probe."""

    stages: tuple[Stage, ...]
    pools: bool
    """Whether all attempts count. Otherwise only the last does, which is by far the largest."""
    is_roomy: bool = False
    scratch = ("survey", "quarter_error", "exploration", "sums", "seen")
    least_dof = 0  # Its error bars have few by design, and are wide to match.
    rare_event_dof = 6

    @functools.cached_property
    def attempts(self) -> tuple[Attempt, ...]:
        return tuple({stage.number: stage.attempt for stage in self.stages}.values())

    @functools.cached_property
    def sizes(self) -> Sizes:
        sizes = Sizes.of(self.stages)
        return sizes.rounded_up() if self.is_roomy else sizes

    @functools.cached_property
    def phases(self) -> tuple[Step, ...]:
        dim, sizes = self.dim, self.sizes
        return (
            Surveying(dim, CELL, sizes.surveyed, sizes),
            Sampling(dim, CELL, sizes.sampled, sizes),
            *(Probing(dim, size, 2 * sizes.splits, sizes) for size in self._probe_sizes),
        )

    @property
    def _probe_sizes(self) -> list[int]:
        return sorted({stage.attempt.probe for stage in self.stages if stage.step == PROBES})

    def _rounds(self) -> Iterable[Round]:
        return map(self.round_of, self.stages)

    def round_of(self, stage: Stage) -> Round:
        if stage.step == PROBES:
            phase = 2 + self._probe_sizes.index(stage.attempt.probe)
            return Round(phase, stage.cells, stage.cells * stage.attempt.probe, False, stage.flat())
        concludes = stage.is_last and (stage.step == FINAL or stage.number == 0)
        phase = int(stage.step == FINAL)
        return Round(phase, stage.cells, stage.cells * CELL, concludes, stage.flat())

    def with_room(self) -> "AdaptivePlan":
        return dataclasses.replace(self, is_roomy=True)

    @property
    def source(self) -> str:
        return "Adaptive"

    def describe(self, evaluations: int) -> str:
        return "Adaptive"

    def init(self, outputs: int, briefing: Briefing = Briefing()) -> State:
        return State.start(self.dim, outputs, self.sizes, len(self.attempts))

    def conclude(self, state: State, rounds: Index, varies: Bool[Array, " outputs"]) -> Conclusion:
        last, numbers = state.level, jnp.arange(1 + len(self.attempts))
        weights = (numbers == last).astype(float)
        if self.pools:
            sizes = jnp.array([0.0, *(attempt.budget for attempt in self.attempts)])
            weights = shares(jnp.where(numbers <= last, sizes**RATE, 0), 0) + weights * (last == 0)
        estimate = with_rounding_error(weighted_sum(state.levels, weights), varies)
        return Conclusion(estimate, state.levels, weights, jnp.array(False))

    def keep(self, state: State, rounds: Index) -> tuple[Strata, Kept]:
        sizes = Sizes.of(self.stages)
        design, values = state.design.trimmed(sizes.slots), state.values[: sizes.kept_rows]
        return design.boxes, Kept(design._replace(boxes=None), values, state.level)  # type: ignore[arg-type]

    def quadrature(self, record: Record, weights: Float[Array, " levels"]) -> Quadrature:
        assert not self.pools  # Only a study is extended, and it has no derivatives.
        design, attempt = _design_of(record), record.kept.level - 1

        def cell(number: Index) -> tuple[Array, Array]:
            points, weight = final_cell(design, self.sizes, record.key, attempt, number)
            return points, jnp.full(CELL, weight)

        return Quadrature(design.ends[-1], self.sizes.final_cells, cell)

    def sample(self, record: Record) -> Sample:
        design, values, _ = record.kept
        nets, _, live = design.kept_rows(len(values))
        live = jnp.broadcast_to(live[:, None], (len(live), KEPT_ROW))
        return Sample(values, live, nets * design.is_split)

    def sample_points(self, record: Record) -> Float[Array, "cells samples dim"]:
        design, level = _design_of(record), record.kept.level
        nets, places, _ = design.kept_rows(len(record.kept.values))
        most_rows = self.sizes.final_cells * CELL // KEPT_ROW

        def draw(net: Index, place: Index) -> Float[Array, "samples dim"]:
            stream = jnp.where(
                level == 0, stream_of(0, SURVEY, 0), stream_of(level - 1, FINAL, net)
            )
            axes = jnp.where(level == 0, jnp.arange(self.dim), design.axes[net])
            local = scrambled_net(record.key, stream, axes, KEPT_ROW, place, most_rows)
            box = design.box(net)
            return map_into_box(local, box.lower, box.upper)

        return jax.vmap(draw)(nets, places)


def _design_of(record: Record) -> Design:
    return record.kept.design._replace(boxes=record.strata)
