"""Methods that learn, and the one loop that takes their runs through the rounds.

These methods run in NumPy on the host, and never call the model. A `Replication` is asked for
points and told their values. The caller is the driver of a JAX model, a callback from inside a
transformation, or a study.
"""

import abc
import dataclasses
import functools
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from .._arguments import Key
from .._inputs import Inputs
from .._inputs.base import dependent
from .._quadrature.design import Nodes
from .._quadrature.estimate import CheckedEstimate
from .._quadrature.record import Record
from .._sampling.streams import substream_key
from .._workarounds.host import narrowed
from .plan import Conclusion, Method, Plan
from .run import Counters, Outcome, outcome_of
from .tolerance import CHECKS_TO_STOP, Tolerance


class Problem(NamedTuple):
    """All that a schedule may depend on."""

    dim: int
    budgets: tuple[int, ...]
    """Rising totals. The schedule for each must begin with the schedule for the one before."""
    may_stop: bool = False
    """Whether there is a tolerance, which needs estimates along the way."""
    known: int = 0
    """The number of earlier evaluations that the user passed in `reuse`."""


class Round(NamedTuple):
    """One entry of a `LearningPlan`'s schedule."""

    end: int
    """The total number of evaluations once this round is done."""
    budget: int
    """The total that the run is working toward."""
    step: Hashable = None
    """What the method should do before the round. With `None`, the design stays as it is."""
    nets: int = 1
    """The most nets that the round's design may have."""
    probes: bool = False
    """Whether two of the round's points check the tails."""
    concludes: bool = False
    """Whether the round brings an estimate at which a run may stop."""


class Context(eqx.Module):
    """What a run knows before its first point."""

    quantiles: Float[Any, "knots dim"]
    """What the method's `tabulate` gives, in the run's precision."""
    is_dependent: tuple[bool, ...] = eqx.field(static=True)
    prior: list[Any] | None = None
    """The leaves of what an earlier run learned, or of the runs that the user brought."""

    @staticmethod
    def of(plan: "LearningPlan", view: Inputs, prior: list[Any] | None) -> "Context":
        """Each leaf of `prior` has a leading axis, with an entry for each run or one for all."""
        return Context(plan.method.tabulate(view), dependent(view.blocks), prior)

    def for_replication(self, number: Any) -> "Context":
        prior = jax.tree.map(lambda leaf: leaf[number % len(leaf)], self.prior)
        return Context(self.quantiles, self.is_dependent, prior)


class LearningMethod(Method):
    """A method that fits surrogates on the host. The object holds only settings.

    What a run has measured is in a state, which is never changed in place. A state has `spent`,
    `key` and `precision`, and its `begin(batch)` and `add(nodes, values)` return the next state.

    A batch describes one round's points. It has `size`, `draw(key, index, precision)` and
    `to_arrays()`, and its `can_spare(nodes)` marks the points whose values may be NaN.
    """

    is_probability: ClassVar[bool] = False

    @property
    def has_surrogate(self) -> bool:
        """Whether the method fits the whole model, and so can fill in for failed evaluations."""
        return False

    @abc.abstractmethod
    def tabulate(self, view: Inputs) -> Float[Any, "knots dim"]:
        """Return a table of the inputs' quantiles. The method sees nothing else of the inputs."""

    @abc.abstractmethod
    def schedule(self, problem: Problem) -> Iterable[Round]:
        """List the rounds, or raise `ValueError` if the settings cannot serve this problem."""

    @abc.abstractmethod
    def start(self, key: Key, context: Context, outputs: int) -> Any:
        """Return the state before the first round."""

    @abc.abstractmethod
    def lay_out(self, state: Any, round_: Round, shortfall: float) -> Any:
        """Learn from the state, and return the round's batch.

        `shortfall` is `Tolerance.shortfall` of the latest estimate, or infinite if there is none.
        """

    @abc.abstractmethod
    def read_batch(self, arrays: dict[str, np.ndarray]) -> Any:
        """Undo a batch's `to_arrays`, of this release or an earlier one."""

    @abc.abstractmethod
    def conclude(self, state: Any, previous: CheckedEstimate, shortfall: float) -> CheckedEstimate:
        """Return the estimate after the latest round."""

    @abc.abstractmethod
    def record(self, plan: "LearningPlan", run: "Replication") -> Record:
        """Return what a result keeps. Its shapes depend on the plan, and not on the values."""

    def _plan(
        self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False, known: int = 0
    ) -> "LearningPlan":
        rounds = tuple(self.schedule(Problem(dim, budgets, may_stop, known)))
        return LearningPlan(dim, self, rounds, known)


@dataclasses.dataclass(frozen=True)
class LearningPlan(Plan):
    method: LearningMethod
    rounds: tuple[Round, ...]
    known: int
    rare_event_dof = 12

    @property
    def is_probability(self) -> bool:
        return self.method.is_probability

    @property
    def evaluations(self) -> int:
        return self.rounds[-1].end

    @functools.cached_property
    def checkpoints(self) -> tuple[int, ...]:
        return tuple(each.end for each in self.rounds if each.concludes)

    @functools.cached_property
    def most_nets(self) -> int:
        return max(each.nets for each in self.rounds)


class Replication:
    """One run. `ask` and `tell` alternate until it is `done`."""

    def __init__(
        self, plan: LearningPlan, key: Key, number: int, context: Context, outputs: int
    ) -> None:
        self.plan, self.is_dependent = plan, context.is_dependent
        self.state = plan.method.start(substream_key(key, np.uint32(number)), context, outputs)
        self.counters = Counters.empty(plan.dim, outputs, np)
        self.checked = CheckedEstimate.blank(outputs)
        self.shortfall, self.converged, self.spared = np.inf, False, 0
        self._batch: Any = None
        self._asked: Nodes | None = None
        self._told = 0  # How many of the open round's points have their values.

    @property
    def done(self) -> bool:
        has_ended = self._batch is None and self.state.spent >= self.plan.evaluations
        return bool(has_ended or self.converged or self.counters.failed)

    def ask(self, most: int | None = None) -> Float[np.ndarray, "count dim"]:
        """Return the next points of the open round. If none is open, learn and open one."""
        if self._batch is None:
            self._batch = self._lay_out()
        stop = self._batch.size if most is None else min(self._told + most, self._batch.size)
        self._asked = self._draw(np.arange(self._told, stop))
        return self._asked.points

    def can_spare(self) -> Bool[np.ndarray, " count"]:
        """Mark the points of `ask` at which a NaN or infinity need not stop the run."""
        return self._batch.can_spare(self._asked)

    def tell(
        self,
        values: Float[np.ndarray, "count outputs"],
        tolerance: Tolerance | None,
        must_go_on: bool = False,
        may_fill: Bool[np.ndarray, " count"] | bool = False,
    ) -> None:
        """Take the values at the points of `ask`. With `must_go_on`, no tolerance stops the run.

        A NaN or infinity stops the run, unless the method can spare that point, or `may_fill` lets
        the surrogate stand in for it. Neither excuse holds while the run has no finite value.
        """
        assert self._asked is not None
        values = np.asarray(values, float)
        is_excused = ~np.isfinite(values).all(1)
        if is_excused.any():
            has_a_value = not is_excused.all() or np.isfinite(self.counters.least).all()
            is_excused &= (self.can_spare() | may_fill) & has_a_value
            self.spared += int((is_excused & self.can_spare()).sum())
        nodes, self._asked = self._asked, None
        self.counters = self.counters.with_values(nodes.points, values, is_excused)
        if self.counters.failed:
            return
        if not self._told:
            self.state = self.state.begin(self._batch)
        self.state = self.state.add(nodes, np.where(is_excused, np.nan, values.T))
        self._told += len(values)
        if self._told < self._batch.size:
            return
        self._batch, self._told = None, 0
        if self._closed_round.concludes:
            self.checked = self._conclude()
            if tolerance is not None:
                self._check(tolerance, must_go_on)

    def outcome(self) -> Outcome:
        """Return the run as it stood at its latest estimate, in the run's precision."""
        record = dataclasses.replace(self.plan.method.record(self.plan, self), spared=self.spared)
        ending = self._narrowed((record, self.counters, self.converged))
        return self._narrowed(outcome_of(self.plan, self._conclusion(), *ending))

    @property
    def _closed_round(self) -> Round:
        """The last round of the plan that the run has reached the end of.

        The ends need not match exactly, since a saved study may hold rounds from another release.
        """
        ended = (each for each in self.plan.rounds[::-1] if each.end <= self.state.spent)
        return next(ended, Round(self.state.spent, self.plan.evaluations))

    def _lay_out(self) -> Any:
        round_ = next(each for each in self.plan.rounds if each.end > self.state.spent)
        return self.plan.method.lay_out(self.state, round_, self.shortfall)

    def _draw(self, index: np.ndarray) -> Nodes:
        return self._batch.draw(self.state.key, index, self.state.precision)

    def _conclude(self) -> CheckedEstimate:
        return self.plan.method.conclude(self.state, self.checked, self.shortfall)

    def _conclusion(self) -> Conclusion:
        varies = self.counters.varies | self.plan.is_probability
        return Conclusion.of_one_level(self._narrowed(self.checked.estimate), varies)

    def _check(self, tolerance: Tolerance, must_go_on: bool) -> None:
        estimate, counters = self._conclusion().estimate, self.counters
        # Counting one check as already passed lets a single estimate stop the run.
        passed = tolerance.check(estimate, counters.varies, 1, counters.evaluations, least_dof=0)
        self.converged = bool(passed == CHECKS_TO_STOP) and not must_go_on
        self.shortfall = float(tolerance.shortfall(estimate)) if counters.varies.any() else np.inf

    def _narrowed(self, tree: Any) -> Any:
        return narrowed(tree, self.state.precision)
