"""The three steps as one method."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._arguments import Key
from ..._engine.plan import CompiledPlan, Conclusion, Method, Round
from ..._numerics.error_bars import weighted_sum, with_rounding_error
from ..._numerics.scaling import shares
from ..._quadrature.record import Index
from .budget import CELL, Block, plan_blocks
from .record import NetsRecord
from .steps import Piloting, Probing, Sampling, State, Step
from .sums import RATE
from .timetable import FINAL, PROBES, Sizes, Stage, stages_of


class Adaptive(Method):
    """Explore with about a third of the budget, then spend the rest on fresh Sobol nets.

    It cuts the cube into many strata around kinks, jumps and peaks, and leaves it whole for a
    smooth model. It has no settings.

    >>> result = sj.estimate(lambda y: y @ y < 1, 2, key=0, budget=4_096, method=sj.Adaptive())
    >>> bool(abs(result.mean - jnp.pi / 4) < 4 * result.stderr < 0.005)
    True
    """

    def _plan(
        self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False
    ) -> CompiledPlan[Any]:
        blocks = enumerate(plan_blocks(dim, budgets, may_stop))
        stages = tuple(stage for each in blocks for stage in stages_of(dim, *each))
        return AdaptivePlan(dim, stages, pools=len(budgets) > 1)


@dataclasses.dataclass(frozen=True)
class AdaptivePlan(CompiledPlan[State]):
    """The phases are the pilot, the final nets, and then one for each size of probe."""

    stages: tuple[Stage, ...]
    pools: bool
    """Whether all blocks count. Otherwise only the last does, which is by far the largest."""
    is_roomy: bool = False
    scratch = ("pilot", "quarter_error", "exploration", "sums", "seen")
    least_dof = 0  # Its error bars have few by design, and are wide to match.
    rare_event_dof = 6

    @functools.cached_property
    def blocks(self) -> tuple[Block, ...]:
        return tuple({stage.number: stage.block for stage in self.stages}.values())

    @functools.cached_property
    def sizes(self) -> Sizes:
        sizes = Sizes.of(self.stages)
        return sizes.rounded_up() if self.is_roomy else sizes

    @functools.cached_property
    def phases(self) -> tuple[Step, ...]:
        dim, sizes = self.dim, self.sizes
        return (
            Piloting(dim, CELL, sizes.piloted, sizes),
            Sampling(dim, CELL, sizes.sampled, sizes),
            *(Probing(dim, size, 2 * sizes.splits, sizes) for size in self._probe_sizes),
        )

    @property
    def _probe_sizes(self) -> list[int]:
        return sorted({stage.block.probe for stage in self.stages if stage.step == PROBES})

    def _rounds(self) -> Iterable[Round]:
        return map(self.round_of, self.stages)

    def round_of(self, stage: Stage) -> Round:
        if stage.step == PROBES:
            phase = 2 + self._probe_sizes.index(stage.block.probe)
            return Round(phase, stage.cells, stage.cells * stage.block.probe, False, stage.flat())
        concludes = stage.is_last and (stage.step == FINAL or stage.number == 0)
        phase = int(stage.step == FINAL)
        return Round(phase, stage.cells, stage.cells * CELL, concludes, stage.flat())

    def with_room(self) -> "AdaptivePlan":
        return dataclasses.replace(self, is_roomy=True)

    def init(self, outputs: int) -> State:
        return State.start(self.dim, outputs, self.sizes, len(self.blocks))

    def conclude(self, state: State, rounds: Index, varies: Bool[Array, " outputs"]) -> Conclusion:
        last, numbers = state.level, jnp.arange(1 + len(self.blocks))
        weights = (numbers == last).astype(float)
        if self.pools:
            sizes = jnp.array([0.0, *(block.budget for block in self.blocks)])
            weights = shares(jnp.where(numbers <= last, sizes**RATE, 0), 0) + weights * (last == 0)
        estimate = with_rounding_error(weighted_sum(state.levels, weights), varies)
        return Conclusion(estimate, state.levels, weights, jnp.array(False))

    def freeze(self, state: State, key: Key, rounds: Index, conclusion: Conclusion) -> NetsRecord:
        sizes, design = Sizes.of(self.stages), state.design
        by_net = design.boxes, design.cells, design.axes.astype(np.min_scalar_type(self.dim))
        strata, cells, axes = jax.tree.map(lambda field: field[: sizes.slots], by_net)
        kept = design.is_split, state.values[: sizes.kept_rows], state.level, sizes.final_cells
        return NetsRecord("Adaptive", "Adaptive", key, strata, cells, axes, *kept)
