"""What a method becomes once its dimension and budget are settled.

A compiled plan is a fixed schedule of rounds. A round is a number of packets: sets of points, all
of one size, that do not depend on each other's values. For SS-LHS-gPC a round is a level, and a
packet is one stratum's Latin hypercube. A `RoundKind` holds the code for one packet of one
replication. The driver batches that code, and calls the model.

Methods that learn in NumPy have a `LearningPlan` instead, which is in `learning.py`.
"""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Iterable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arguments import Key
from .._inputs import Inputs
from .._inputs.base import InScores
from .._numerics.arrays import namespace
from .._numerics.error_bars import Estimate, with_rounding_error
from .._quadrature.record import Index, Record

State = TypeVar("State")


class Packet(NamedTuple):
    """A fixed number of points at which to evaluate the model."""

    points: Float[Array, "samples dim"]
    """In the unit cube."""
    local: Float[Array, "samples dim"]
    """The same points, with their stratum stretched to the unit cube."""
    mask: Bool[Array, " samples"]
    """False on padding, which repeats the first point."""
    context: Any = None
    """Whatever else the method needs to summarise the packet."""


class CompiledRound(NamedTuple):
    """One entry of a compiled plan's schedule."""

    kind: int
    """An index into the plan's `round_kinds`."""
    packets: int
    evaluations: int
    concludes: bool = True
    """Whether the round brings a new estimate, at which a run may stop."""
    details: tuple[int, ...] = ()
    """Further integers for the `RoundKind` to read. The length is the same throughout a plan."""


class TracedRound(NamedTuple):
    """A round as traced integers, so that one compilation serves many rounds and budgets."""

    number: Index
    packets: Index
    details: Int[Array, " numbers"]

    @staticmethod
    def of(row: Int[Array, " numbers+2"]) -> "TracedRound":
        return TracedRound(row[0], row[1], row[2:])


@dataclasses.dataclass(frozen=True)
class RoundKind(abc.ABC, Generic[State]):
    """The code for one kind of round. Equal kinds share a compilation, even across plans."""

    dim: int
    samples: int
    """Points in a packet, padding included."""
    max_packets: int
    scratch: ClassVar[tuple[str, ...]] = ()
    """Fields of the state that only later rounds read. An ended run need not preserve them."""

    @property
    def work(self) -> int:
        """The working memory of `summarise`, in numbers per point, besides inputs and outputs."""
        return 0

    def summary_size(self, outputs: int) -> int:
        """Count the numbers that `summarise` returns, roughly."""
        return (self.dim + self.samples) * outputs

    @abc.abstractmethod
    def propose(self, state: State, key: Key, round_: TracedRound, index: Index) -> Packet:
        """Draw one packet from the replication's key."""

    @abc.abstractmethod
    def summarise(self, packet: Packet, values: Float[Array, "outputs samples"]) -> Any:
        """Reduce a packet's values to what `update` needs."""

    @abc.abstractmethod
    def update(self, state: State, round_: TracedRound, summaries: Any) -> State:
        """Fold the summaries into the state. Those from index `round_.packets` on are padding."""


class Conclusion(NamedTuple):
    """The estimate from the rounds so far, with the levels and weights that it combines."""

    estimate: Estimate
    levels: Estimate
    weights: Float[Array, " levels"]
    zero_variance_level: Bool[Array, ""]
    """Whether a level took all the weight because its samples showed no variance."""

    @staticmethod
    def of_one_level(estimate: Estimate, varies: Bool[Array, " outputs"]) -> "Conclusion":
        estimate = with_rounding_error(estimate, varies)
        xp, levels = namespace(estimate.mean), jax.tree.map(lambda field: field[None], estimate)
        return Conclusion(estimate, levels, xp.ones(1), xp.array(False))


@dataclasses.dataclass(frozen=True)
class Plan(abc.ABC):
    """A method with its dimension and budget settled. A plan holds no arrays, and is hashable."""

    dim: int
    rare_event_dof: ClassVar[float] = 25
    """The degrees of freedom from which an error bar is trusted on a rare event or narrow peak."""

    @property
    def is_probability(self) -> bool:
        """Whether the points are normal scores, and the estimate is P(model <= 0)."""
        return False

    @property
    @abc.abstractmethod
    def evaluations(self) -> int:
        """The most evaluations that one run takes."""

    @property
    @abc.abstractmethod
    def checkpoints(self) -> tuple[int, ...]:
        """The evaluations after each round that brings an estimate."""

    def view(self, inputs: Inputs) -> Inputs:
        """Return the map from the plan's points to the inputs."""
        return InScores.of(inputs) if self.is_probability else inputs


class Method(eqx.Module):
    """A user's choice of method and settings."""

    @abc.abstractmethod
    def _plan(self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False) -> Plan:
        """Lay out a run, or raise `ValueError` if the settings cannot serve this problem.

        `budgets` are rising totals. The rounds of each begin with those of the one before, so that
        a finished run can go on. With `may_stop`, the plan must bring estimates along the way.
        """

    def _in_a_study(self) -> "Method":
        """Return the method in the form that a study runs."""
        return self


@dataclasses.dataclass(frozen=True)
class CompiledPlan(Plan, Generic[State]):
    """A plan whose rounds run in JAX.

    Where a method takes `rounds`, that is the index of the last round taken, plus one.
    """

    least_dof: ClassVar[int] = 25
    """The degrees of freedom from which an error bar is trusted to stop a run."""
    stops_at_once: ClassVar[bool] = False
    """Whether one estimate within the tolerance stops a run, whatever the one before it."""

    @functools.cached_property
    def schedule(self) -> tuple[CompiledRound, ...]:
        return tuple(self._rounds())

    @functools.cached_property
    def rows(self) -> Int[np.ndarray, "rounds numbers"]:
        """The schedule as an integer table, with one row for each call of `TracedRound.of`."""
        for each in self.schedule:  # Packets beyond `max_packets` would be dropped silently.
            assert each.packets <= self.round_kinds[each.kind].max_packets
        rounds = enumerate(self.schedule)
        return np.array(
            [(number, each.packets, *each.details) for number, each in rounds], np.int32
        )

    @property
    def evaluations(self) -> int:
        return sum(round_.evaluations for round_ in self.schedule)

    @property
    def checkpoints(self) -> tuple[int, ...]:
        spent = itertools.accumulate(each.evaluations for each in self.schedule)
        return tuple(itertools.compress(spent, (each.concludes for each in self.schedule)))

    @functools.cached_property
    def width(self) -> int:
        """The most points in any round, padding included."""
        return max(kind.max_packets * kind.samples for kind in self.round_kinds)

    def with_spare_capacity(self) -> "CompiledPlan[State]":
        """Return the plan with array sizes rounded up, so that nearby budgets compile once."""
        return self

    @abc.abstractmethod
    def _rounds(self) -> Iterable[CompiledRound]: ...

    @property
    @abc.abstractmethod
    def round_kinds(self) -> tuple[RoundKind[State], ...]: ...

    @abc.abstractmethod
    def init(self, outputs: int) -> State:
        """Return the state before the first round."""

    @abc.abstractmethod
    def conclude(self, state: State, rounds: Index, varies: Bool[Array, " outputs"]) -> Conclusion:
        """Combine the rounds. `varies` tells which outputs took more than one value."""

    @abc.abstractmethod
    def freeze(self, state: State, key: Key, rounds: Index, conclusion: Conclusion) -> Record:
        """Return the run's rule, for results and derivatives to read."""
