"""The loop that replays a study of format 2 from its key.

An `OldPlan` is a compiled plan with two additions: rounds without points, in which a run takes in a
lesson, and rounds after which it chooses where in the schedule to go on.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments import Key
from .._engine.plan import CompiledPlan, State, TracedRound
from .._engine.run import Outcome, Run, start_run
from .._engine.stepwise import StepwiseRun
from .._engine.tolerance import Tolerance
from .._inputs import Inputs
from .._quadrature.record import Index, Record, StratifiedSample

Numbers = Float[np.ndarray, " numbers"]


class MustLearn(Exception):
    """The file lacks a lesson that only the old release could have learned."""


class DamagedLesson(Exception):
    """A stored lesson has another size than its plan gives it."""


class Lessons(Protocol):
    def stored(self, number: int) -> Numbers:
        """Return a round's lesson, or raise `MustLearn`."""

    def learned(self, number: int, learn: Callable[[], Numbers]) -> Numbers:
        """Return a round's lesson. Only if none is stored, `learn` and store it."""


class Round(NamedTuple):
    """The engine's `Round`, plus `branches`. A round without cells runs a `LessonStep`."""

    kind: int
    """An index into the plan's `round_kinds` followed by its `lesson_steps`."""
    cells: int
    evaluations: int
    concludes: bool
    stage: tuple[int, ...]
    branches: bool = False
    """Whether `next_round` chooses what follows. Otherwise it is the next in the schedule."""


@dataclasses.dataclass(frozen=True)
class LessonStep(abc.ABC, Generic[State]):
    """A round without points, in which a run takes in what it learned from its values."""

    can_learn = False
    """If false, `learn` gives only the shapes of a lesson, whose numbers must be in the file."""

    @abc.abstractmethod
    def learn(self, state: State, round_: TracedRound) -> Any:
        """Return a pytree of arrays. Their order is part of the saved format."""

    @abc.abstractmethod
    def update(self, state: State, round_: TracedRound, learned: Any) -> State: ...


@dataclasses.dataclass(frozen=True)
class OldPlan(CompiledPlan[State]):
    @property
    def lesson_steps(self) -> tuple[LessonStep[State], ...]:
        return ()

    def examine(self, view: Inputs) -> Any:
        """Return what `init` needs to know of the inputs, which it receives as `of_inputs`."""
        return None

    @abc.abstractmethod
    def init(self, outputs: int, of_inputs: Any = None, earlier: list[Any] | None = None) -> State:
        """Return the state before the first round. `earlier` has the leaves of a reused design."""

    def next_round(self, state: State, number: Index, spent: Index, shortfall: Array) -> Index:
        """Choose a later round to follow one that branches, or the schedule's length to end."""
        return number + 1


class Replay(StepwiseRun):
    _plan: OldPlan[Any]

    def __init__(
        self,
        plans: list[Any],
        key: Key,
        replication: int,
        view: Inputs,
        earlier: list[np.ndarray] | None,
        lessons: Lessons,
    ) -> None:
        self._of_inputs, self._lessons = plans[-1].examine(view), lessons
        self._earlier = earlier and [each[replication % len(each)] for each in earlier]
        self._tolerance: Tolerance | None = None
        super().__init__(plans, key, replication)

    def ask(self) -> Float[np.ndarray, "count dim"]:
        while not (round_ := self._plan.schedule[self._number]).cells:
            self._take_in(self._plan.lesson_steps[round_.kind - len(self._plan.round_kinds)])
            self._move_to(self._next_number(self._tolerance))
        return super().ask()

    def _take_in(self, step: LessonStep[Any]) -> None:
        """Read or learn the round's lesson, unflatten its numbers, and update the state."""
        arguments = step, self._run.state, self._row
        forms, tree = jax.tree.flatten(_learn.trace(*arguments).out_info)

        def learn() -> Numbers:
            leaves = jax.tree.leaves(_learn(*arguments))
            return np.concatenate([np.asarray(leaf, np.float64).ravel() for leaf in leaves])

        if step.can_learn:
            numbers = self._lessons.learned(self._number, learn)
        else:
            numbers = self._lessons.stored(self._number)
        ends = np.cumsum([form.size for form in forms])
        if len(numbers) != ends[-1]:
            raise DamagedLesson
        parts = zip(np.split(numbers, ends[:-1]), forms, strict=True)
        lesson = jax.tree.unflatten(tree, [a.reshape(to.shape).astype(to.dtype) for a, to in parts])
        state = jax.device_get(_update(*arguments, lesson))
        self._run = self._run._replace(state=state, rounds=jnp.int32(self._number + 1))

    def _next_number(self, tolerance: Tolerance | None) -> int:
        self._tolerance, round_ = tolerance, cast(Round, self._plan.schedule[self._number])
        if self._run.ended or not round_.branches:
            return self._number + 1

        def chosen() -> Numbers:
            return np.array([_next_round(self._plan, tolerance, np.int32(self._number), self._run)])

        # The choice after a missed tolerance is stored, since a later tolerance might differ.
        is_stored = tolerance is not None and round_.concludes
        return int((self._lessons.learned(self._number, chosen) if is_stored else chosen())[0])

    def _start(self, outputs: int) -> Run:
        given = self._key, np.int32(self._replication), self._of_inputs, self._earlier
        return jax.device_get(_start(self._plan, outputs, *given))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _start(plan: OldPlan[Any], outputs: int, key: Key, replication: Index, *known: Any) -> Run:
    return start_run(plan, outputs, key, replication)._replace(state=plan.init(outputs, *known))


@functools.partial(jax.jit, static_argnums=0)
def _learn(step: LessonStep[Any], state: Any, row: Array) -> Any:
    return step.learn(state, TracedRound.of(row))


@functools.partial(jax.jit, static_argnums=0)
def _update(step: LessonStep[Any], state: Any, row: Array, lesson: Any) -> Any:
    return step.update(state, TracedRound.of(row), lesson)


@functools.partial(jax.jit, static_argnums=0)
def _next_round(plan: OldPlan[Any], tolerance: Tolerance | None, number: Index, run: Run) -> Index:
    shortfall = jnp.array(jnp.inf)
    if tolerance is not None:
        estimate = plan.conclude(run.state, run.rounds, run.varies).estimate
        shortfall = jnp.where(run.varies.any(), tolerance.shortfall(estimate), shortfall)
    return plan.next_round(run.state, number, run.counters.evaluations, shortfall)


# A common record for a study in which some replications ended under the schedule of format 2, and
# others under the current one. Records can be stacked only if they have one structure.

_ROW = 4  # The size of every record's cells is a multiple of this.


class MixedRecord(Record):
    kept: StratifiedSample
    points: Float[Array, "cells samples dim"]

    def sample(self) -> StratifiedSample:
        return self.kept

    def sample_points(self) -> Float[Array, "cells samples dim"]:
        return jnp.where(self.kept.mask[..., None], self.points, 0.5)


def as_mixed(outcome: Outcome) -> Outcome:
    """Convert the record in one run's outcome to a `MixedRecord`."""
    record = jax.tree.map(jnp.asarray, outcome.record)
    values, mask, stratum, mass, _ = record.sample()
    rows = values.reshape(*values.shape[:2], -1, _ROW).swapaxes(1, 2)
    stratum, rows = jnp.repeat(stratum, rows.shape[1]), rows.reshape(-1, *rows.shape[2:])
    kept = StratifiedSample(rows, mask.reshape(-1, _ROW), stratum, mass)
    points = record.sample_points().reshape(-1, _ROW, record.strata.lower.shape[1])
    mixed = MixedRecord("Auto", "Auto", record.key, record.strata, kept, points)
    return outcome._replace(record=jax.device_get(mixed))
