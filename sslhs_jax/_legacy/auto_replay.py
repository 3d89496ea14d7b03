"""A run of `sj.Auto` or `reuse` in format 2.

Its rounds are those of `sj.Adaptive`, run in a rotated cube on the model less a control variate.
Every fit comes from the file, so the values that only trained a fit are not read.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arguments import Key
from .._engine.plan import Conclusion, Packet, TracedRound
from .._methods.adaptive.budget import FINAL, PACKET, PILOT, PROBES, BlockRound
from .._methods.adaptive.design import FinalNets, whole_cube
from .._methods.adaptive.method import (
    AdaptivePlan,
    AdaptiveRound,
    AdaptiveState,
    Probing,
    final_packet,
    stream_of,
)
from .._methods.adaptive.sums import RATE
from .._numerics.arrays import normalised, padded
from .._numerics.error_bars import weighted_sum, with_rounding_error
from .._quadrature.record import Index
from .._sampling.nets import scrambled_net
from .._sampling.streams import substream_key
from .auto_lesson import DIRECTIONS, Lesson, LessonRecord, Route, key_after_a_lesson
from .auto_schedule import EXPLORE, FIT, GATHER, GROW, JUDGE, MOST_JUDGED, AutoPlan
from .replay import Replay, padded_range, unpacked

Packets = Float[Any, "packets samples dim"]
Values = Float[Any, "packets outputs samples"]

_TAIL_ALLOWANCE = 1.3  # Widens the error bar where the control variate has Hermite terms.
_FIRST_EXPLORING_SUBSTREAM = 2**30


class AutoReplay(Replay[AutoPlan]):
    _state: Any
    """An `AdaptiveState` of NumPy arrays."""
    _lesson: Lesson

    def _start(self, outputs: int) -> None:
        plan = self._plan
        route = Route.PLAIN if plan.learns else Route.STRATA
        self._state = jax.device_get(_init(plan.adaptive, outputs))
        self._lesson = Lesson.blank(route, plan.dim, outputs, plan.terms, self._precision)
        if plan.learns:
            return
        design, seen = self._nets_over_the_cube(plan.rounds[0].details), self._state.seen
        if self._earlier is not None:
            blanks, tree = jax.tree.flatten((design, self._lesson, seen))
            arrays = map(_cycled_to_fit, self._earlier, blanks)
            design, self._lesson, seen = jax.tree.unflatten(tree, list(arrays))
        self._state = self._state._replace(design=design, seen=seen)

    def _extend(self) -> None:
        """Start in the new plan's larger arrays. Only the estimates carry over."""
        levels, level = self._state.levels, self._state.level
        self._start(outputs=levels.mean.shape[1])
        levels = jax.tree.map(lambda field: padded(field, 1 + len(self._plan.rungs)), levels)
        self._state = self._state._replace(levels=levels, level=level)

    def _take_lesson(self) -> None:
        details, state = self._round.details, self._state
        numbers = self._lessons.stored(self._number, self.spent)
        if details.step == GROW:
            _, design = unpacked(numbers, (np.zeros(self._size_of_a_tree()), state.design))
            # The pilot's range is that of the model itself, so forget it where a fit is subtracted.
            seen = np.where(self._lesson.subtracts[:, None], 0, state.seen)
            self._state = state._replace(design=design, seen=seen)
            return
        self._lesson = unpacked(numbers, self._lesson)
        if details.step == FIT:
            design = self._nets_over_the_cube(details)
            self._state = state._replace(design=design, seen=np.zeros_like(state.seen))

    def _size_of_a_tree(self) -> int:
        """Count the numbers ahead of the design in a lesson of `GROW`, which nothing reads now.

        Each stratum has two corners, and two spreads for each output. Then come the cube's spread,
        the evidence for each axis, and the stratum of each point.
        """
        plan, (strata, outputs) = self._plan, self._state.design.spread.shape
        # Without a limit on rounds, strata were grown only along a rotation's directions.
        axes = plan.dim if plan.max_rounds else min(DIRECTIONS, plan.dim)
        packets = max(
            each.details.first_packet for each in plan.rounds if each.details.step == GROW
        )
        return (2 * strata + 1) * (axes + outputs) + PACKET * packets

    def _nets_over_the_cube(self, details: BlockRound) -> FinalNets:
        """Lay out the nets for the residual of the lesson's control variate."""
        lesson, block = self._lesson, details.block
        # Inputs with many terms hold most of the residual, so they get Sobol's first axes.
        importance = lesson.terms_by_input().astype(self._precision)
        spread, capacity = lesson.scale * lesson.residual, len(self._state.design.packets)
        nets, packets = np.int32(block.whole_nets), np.int32(block.final_packets)
        design = jax.device_get(_whole_cube(importance, spread, nets, packets, capacity))
        # A net seldom hits the tails, so there it is no better than independent points.
        unseen = lesson.errs_in_the_tails() * spread / math.sqrt(PACKET * block.final_packets)
        return design._replace(grid_error=unseen)

    def _draw(self) -> Float[np.ndarray, "count dim"]:
        details, dim = self._round.details, self._plan.dim
        if details.step == GATHER:
            numbers = details.first_packet + padded_range(details.packets)
            packets = _gathered(dim, self._key, np.int32(details.number), numbers)
            return np.asarray(packets)[: details.packets].reshape(-1, dim)
        if details.step == EXPLORE:
            key = substream_key(self._key, _FIRST_EXPLORING_SUBSTREAM + self._number)
            most = self._plan.adaptive.sizes.final_packets
            packets, mask = _explored(most, self._state.design, key, padded_range(details.packets))
        else:
            kind, row = self._step_of_adaptive()
            key = key_after_a_lesson(self._key) if self._applies_the_lesson else self._key
            self._proposed = _propose(kind, self._state, key, row)
            packets, mask = self._proposed.points, self._proposed.mask
        if self._applies_the_lesson and self._lesson.is_rotated:
            packets = _rotated(self._lesson, packets)
        self._packets = np.asarray(packets)  # `_absorb` needs these with their padding.
        return self._packets[: details.packets][np.asarray(mask)[: details.packets]].reshape(
            -1, dim
        )

    def _absorb(self, values: Float[np.ndarray, "count outputs"]) -> None:
        details, before = self._round.details, self._state
        if details.step not in (PILOT, PROBES, FINAL):
            return
        kind, row = self._step_of_adaptive()
        values = values.reshape(-1, kind.samples, values.shape[1]).swapaxes(1, 2)
        values = values[padded_range(len(values), kind.max_packets)]
        residuals = values
        if self._applies_the_lesson and self._lesson.subtracts.any():
            residuals = values - np.asarray(_corrections(self._lesson, self._packets))
        state = jax.device_get(_update(kind, before, row, self._proposed, residuals, values))
        if details.step == PILOT:
            # Restart the range of values, since earlier ones may lack this pilot's control variate.
            state = state._replace(seen=np.sort(state.pilot.extremes.values, axis=1))
            if self._round.route is not None:  # Only the first pilot's estimate is shown.
                state = state._replace(levels=before.levels)
        self._state = state

    @property
    def _applies_the_lesson(self) -> bool:
        return self._round.route not in (None, Route.PLAIN)

    def _step_of_adaptive(self) -> tuple[AdaptiveRound, Int[np.ndarray, " numbers"]]:
        """Return the code of the open round, and the row that describes the round to it."""
        details, adaptive = self._round.details, self._plan.adaptive
        row = np.array([self._number, details.packets, *details.flat()], np.int32)
        return adaptive.round_kinds[adaptive.round_of(details).kind], row

    def _next_number(self, shortfall: float | None) -> int:
        plan, details, route = self._plan, self._round.details, Route(int(self._lesson.route))
        if details.step == JUDGE:
            return plan.first_round(details.number, route)
        if not (plan.learns and details.step == FINAL and details.is_last):
            return self._number + 1
        if shortfall is None:
            return len(plan.rounds)

        def choose() -> Float[np.ndarray, " 1"]:
            return np.array([plan.after_a_miss(details.number, route, self.spent, shortfall)])

        # The choice after a missed tolerance is stored, since a later tolerance might differ.
        return int(self._lessons.learned(self._number, choose)[0])

    def _conclude(self) -> Conclusion:
        """Average the last attempt and its repeats. An extended study pools all its attempts."""
        rungs, lesson, design = self._plan.rungs, self._lesson, self._state.design
        levels, last = self._state.levels, int(self._state.level)  # Level 0 is the first pilot.
        numbers, budgets = np.arange(1 + len(rungs)), len({rung.limit for rung in rungs})
        if last == 0 or budgets == 1:
            first = last - rungs[last - 1].repeat if last else 0
            weights = 1.0 * ((first <= numbers) & (numbers <= last))
        else:
            was_skipped = (levels.inverse_dof == 0).all(1) & (budgets < len(rungs))
            counts = (numbers == last) | ((numbers < last) & ~was_skipped)
            weights = counts * np.array([0.0, *(rung.size for rung in rungs)]) ** (2 * RATE)
        weights = normalised(weights, 0).astype(self._precision)

        estimate = weighted_sum(levels, weights)
        estimate = estimate.no_surer_than(design.is_split * design.grid_error)  # It is a bias.
        for_tails = np.where(lesson.errs_in_the_tails(), _TAIL_ALLOWANCE * estimate.stderr, 0)
        estimate = estimate.no_surer_than(np.maximum(for_tails, lesson.rounding()))
        estimate = with_rounding_error(estimate, self._counters.varies)
        return Conclusion(estimate, levels, weights, np.array(False))  # type: ignore[arg-type]

    def _record(self) -> LessonRecord:
        plan = self._plan
        nets = plan.adaptive.freeze(self._state, self._key, None, None)  # type: ignore[arg-type]
        fields: dict[str, Any] = vars(nets) | {"name": plan.name, "source": plan.source}
        return LessonRecord(**fields, lesson=self._lesson)


def _cycled_to_fit(earlier: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """Repeat or cut an earlier run's array to the shape of `blank`.

    The number of outputs may differ, since a study assumes one until it is told a value.
    """
    for axis, length in enumerate(blank.shape):
        earlier = earlier.take(range(length), axis, mode="wrap")
    return earlier.astype(blank.dtype)


_init = jax.jit(AdaptivePlan.init, static_argnums=(0, 1))
_whole_cube = jax.jit(whole_cube, static_argnums=4)
_rotated = jax.jit(jax.vmap(Lesson.rotated, (None, 0)))
_corrections = jax.jit(jax.vmap(Lesson.correction, (None, 0)))


@functools.partial(jax.jit, static_argnums=0)
def _gathered(dim: int, key: Key, rung: Index, numbers: Int[Array, " packets"]) -> Packets:
    """Draw later packets of the pilot's Sobol sequence."""
    stream, axes, most = stream_of(rung, PILOT, 0), jnp.arange(dim), MOST_JUDGED // PACKET
    return jax.vmap(lambda number: scrambled_net(key, stream, axes, PACKET, number, most))(numbers)


@functools.partial(jax.jit, static_argnums=0)
def _explored(
    most: int, design: FinalNets, key: Key, numbers: Int[Array, " packets"]
) -> tuple[Packets, Bool[Array, " packets"]]:
    """Draw packets of the design's nets, and mark those that it has."""
    packets, weights = jax.vmap(lambda i: final_packet(design, most, key, jnp.int32(0), i))(numbers)
    return packets, weights > 0


@functools.partial(jax.jit, static_argnums=0)
def _propose(kind: AdaptiveRound, state: AdaptiveState, key: Key, row: Array) -> Packet:
    round_ = TracedRound.of(row)
    numbers = jnp.minimum(jnp.arange(kind.max_packets, dtype=jnp.int32), round_.packets - 1)
    return jax.vmap(lambda number: kind.propose(state, key, round_, number))(numbers)


@functools.partial(jax.jit, static_argnums=0)
def _update(
    kind: AdaptiveRound,
    state: AdaptiveState,
    row: Array,
    proposed: Packet,
    residuals: Values,
    values: Values,
) -> AdaptiveState:
    round_ = TracedRound.of(row)
    new = kind.update(state, round_, jax.vmap(kind.summarise)(proposed, residuals))
    if isinstance(kind, Probing):
        return new
    # A result keeps the model's own values, without the control variate.
    details = BlockRound.of(round_)
    return new._replace(
        values=new.design.keep(state.values, values, details.first_packet, details.packets)
    )
