"""The loop that replays one run of format 2 from its key.

The run's state is in NumPy. Only what leads to a point is compiled, so that it rounds as it did.
"""

import abc
import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._arguments import Key
from .._engine.plan import Conclusion, Plan
from .._engine.run import Counters, Outcome, outcome_of
from .._engine.tolerance import CHECKS_TO_STOP, Tolerance
from .._inputs import Inputs
from .._methods.adaptive.budget import PACKET, power_of_two
from .._quadrature.record import Record, StratifiedSample
from .._sampling.streams import substream_key
from .._workarounds.host import narrowed

Numbers = Float[np.ndarray, " numbers"]

_outcome_of = jax.jit(outcome_of, static_argnums=0)


class MustLearn(Exception):
    """The file lacks a lesson that only the old release could have learned."""


class DamagedLesson(Exception):
    """A stored lesson has another size than its plan gives it."""


class Lessons(Protocol):
    def stored(self, number: int, spent: int) -> Numbers:
        """Return the lesson of a round that follows `spent` evaluations, or raise `MustLearn`."""

    def learned(self, number: int, learn: Callable[[], Numbers]) -> Numbers:
        """Return a round's lesson. Only if none is stored, `learn` and store it."""


@dataclasses.dataclass(frozen=True)
class OldPlan(Plan):
    rounds: tuple[Any, ...]
    """Each has `evaluations` and `concludes`. In one without evaluations, a run takes a lesson.

    A file stores each lesson under the index of its round here.
    """
    stops_at_once: bool
    """Whether one estimate within the tolerance stops a run, whatever the one before it."""
    packet_size: ClassVar[int] = PACKET

    @property
    def evaluations(self) -> int:
        return sum(each.evaluations for each in self.rounds)

    @property
    def checkpoints(self) -> tuple[int, ...]:
        spent = itertools.accumulate(each.evaluations for each in self.rounds)
        return tuple(itertools.compress(spent, (each.concludes for each in self.rounds)))

    @property
    def width(self) -> int:
        """The most points in any round."""
        return max(each.evaluations for each in self.rounds)


_Plan = TypeVar("_Plan", bound=OldPlan)


class Replay(abc.ABC, Generic[_Plan]):
    """A run that takes one round for each `ask` and `tell`.

    Args:
        plans: A plan for each of the study's rising budgets. Each begins with the one before.
        earlier: The arrays of a reused design, with a first axis over the runs that made it.
    """

    def __init__(
        self,
        plans: list[_Plan],
        key: Key,
        replication: int,
        view: Inputs,
        earlier: list[np.ndarray] | None,
        lessons: Lessons,
    ) -> None:
        self._plan, *self._later_plans = plans
        self._key = substream_key(key, np.uint32(replication))
        self._view, self._lessons, self._precision = view, lessons, jnp.result_type(float)
        self._earlier = earlier and [each[replication % len(each)] for each in earlier]
        self._number, self._checks_passed = 0, 0
        self._latest: tuple[_Plan, tuple[Any, ...]] | None = None
        # The first points do not depend on the number of outputs, which is not known yet.
        self._counters = Counters.empty(self._plan.dim, 1, np)
        self._start(outputs=1)

    @property
    def done(self) -> bool:
        return self._has_stopped or self._number == len(self._plan.rounds)

    @property
    def spent(self) -> int:
        return int(self._counters.evaluations)

    @np.errstate(all="ignore")
    def ask(self) -> Float[np.ndarray, "count dim"]:
        """Return the points of the next round."""
        while not self._round.evaluations:
            self._take_lesson()
            self._number = self._next_number(None)
        self._points = self._draw()
        return self._points

    @np.errstate(all="ignore")
    def tell(
        self,
        values: Float[np.ndarray, "count outputs"],
        tolerance: Tolerance | None,
        must_go_on: bool,
    ) -> None:
        """Take the values at the points of `ask`. With `must_go_on`, no tolerance stops the run."""
        values, outputs = values.astype(self._precision), values.shape[1]
        if outputs != len(self._counters.least):
            self._counters = Counters.empty(self._plan.dim, outputs, np)
            self._start(outputs)
        is_excused = np.zeros(len(values), bool)
        self._counters = self._counters.with_values(self._points, values, is_excused)
        self._absorb(values)

        shortfall = None
        if self._round.concludes or self._counters.failed:
            conclusion = self._conclude()
            if tolerance is not None and self._round.concludes:
                shortfall = self._review(conclusion, tolerance, must_go_on)
            converged = self._checks_passed == CHECKS_TO_STOP
            self._latest = self._plan, (conclusion, self._record(), self._counters, converged)
        if self._has_stopped:
            return
        self._number = self._next_number(shortfall)
        while self.done and self._later_plans:
            self._plan = self._later_plans.pop(0)
            self._extend()

    def latest(self) -> tuple[Plan, Outcome] | None:
        """Return the run as it stood at its latest estimate."""
        if self._latest is None:
            return None
        plan, parts = self._latest
        return plan, jax.device_get(_outcome_of(plan, *narrowed(parts, self._precision)))

    def _review(self, conclusion: Conclusion, tolerance: Tolerance, must_go_on: bool) -> float:
        """Check the tolerance, and return the factor by which the estimate falls short of it."""
        estimate, counters = conclusion.estimate, self._counters
        before = max(self._checks_passed, int(self._plan.stops_at_once))
        varies, spent = counters.varies, counters.evaluations
        passed = int(tolerance.check(estimate, varies, before, spent, least_dof=0))
        self._checks_passed = min(passed, CHECKS_TO_STOP - 1) if must_go_on else passed
        return np.float64(tolerance.shortfall(estimate)) if varies.any() else np.inf

    @property
    def _round(self) -> Any:
        return self._plan.rounds[self._number]

    @property
    def _has_stopped(self) -> bool:
        return bool(self._counters.failed) or self._checks_passed == CHECKS_TO_STOP

    def _next_number(self, shortfall: float | None) -> int:
        """Choose the round after this one. `shortfall` is given if a tolerance was just missed."""
        return self._number + 1

    def _extend(self) -> None:
        """Adapt the state to the plan of the next budget."""

    @abc.abstractmethod
    def _start(self, outputs: int) -> None:
        """Set the state before the first round."""

    @abc.abstractmethod
    def _take_lesson(self) -> None: ...

    @abc.abstractmethod
    def _draw(self) -> Float[np.ndarray, "count dim"]: ...

    @abc.abstractmethod
    def _absorb(self, values: Float[np.ndarray, "count outputs"]) -> None:
        """Fold the values at `self._points` into the state."""

    @abc.abstractmethod
    def _conclude(self) -> Conclusion: ...

    @abc.abstractmethod
    def _record(self) -> Record: ...


def unpacked(numbers: Numbers, like: PyTree) -> PyTree:
    """Cut a lesson's numbers into arrays with the shapes and types of those in `like`."""
    forms, tree = jax.tree.flatten(like)
    ends = np.cumsum([form.size for form in forms])
    if len(numbers) != ends[-1]:
        raise DamagedLesson
    parts = zip(np.split(numbers, ends[:-1]), forms, strict=True)
    return jax.tree.unflatten(tree, [a.reshape(form.shape).astype(form.dtype) for a, form in parts])


def padded_range(count: int, capacity: int | None = None) -> Int[np.ndarray, " capacity"]:
    """Count from 0, and then repeat the last number, so that similar rounds compile once.

    The default `capacity` is the next power of two.
    """
    numbers = np.arange(capacity or power_of_two(2 * count - 1), dtype=np.int32)
    return np.minimum(numbers, count - 1)


# A common record for a study in which some replications ended under the schedule of format 2, and
# others under the current one. Records can be stacked only if they have one structure.

_ROW = 4  # The size of every record's packets is a multiple of this.


class MixedRecord(Record):
    kept: StratifiedSample
    points: Float[Array, "packets samples dim"]

    def sample(self) -> StratifiedSample:
        return self.kept

    def sample_points(self) -> Float[Array, "packets samples dim"]:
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
