"""What a sampling method is: it proposes points and takes their values, and never calls a model.

A run is a sequence of rounds. A round is a number of cells, which are independent of each other's
values and all of one size. For SS-LHS-gPC a round is a level, and a cell is a stratum's Latin
hypercube. Everything here is written for one cell of one replication; the driver batches it.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arguments import Key, whole_number
from .._inputs import Inputs
from .._inputs.scores import InScores
from .._learners.basis import Basis
from .._numerics.error_bars import Estimate
from .._numerics.scaling import ratio_or_zero
from .._sampling import sample
from .._sampling.strata import Strata
from .prior import Prior

State = TypeVar("State")
Index = Int[Array, ""]

MAX_KEPT_VALUES = 2**24


class Cell(NamedTuple):
    """Points at which the model is wanted."""

    points: Float[Array, "samples dim"]
    """In the unit cube."""
    local: Float[Array, "samples dim"]
    """The same points, with their stratum stretched to the unit cube."""
    live: Bool[Array, " samples"]
    """False on padding, which repeats the first point."""
    context: Any = None
    """Whatever else the method needs to summarise the cell."""


class Round(NamedTuple):
    phase: int
    """A place in the plan's phases, which its pauses follow."""
    cells: int
    evaluations: int
    concludes: bool = True
    """Whether the round brings a new estimate, at which a run may stop."""
    stage: tuple[int, ...] = ()
    """Whatever else its phase must know of it. All rounds of a plan have as many numbers."""
    branches: bool = False
    """Whether `Plan.next_round` chooses what follows. Otherwise it is the next in the schedule."""


class Turn(NamedTuple):
    """A round as compiled code sees it. It is data, so one compilation serves many budgets."""

    number: Index
    cells: Index
    stage: Int[Array, " numbers"]

    @staticmethod
    def of(row: Int[Array, " numbers+2"]) -> "Turn":
        return Turn(row[0], row[1], row[2:])


@dataclasses.dataclass(frozen=True)
class Phase(abc.ABC, Generic[State]):
    """A kind of round. Equal phases share a compilation, whatever plan they are in."""

    dim: int
    samples: int
    """Points in a cell, padding included."""
    max_cells: int

    @property
    def work(self) -> int:
        """Numbers that `summarise` needs for a point, besides its inputs and outputs."""
        return 0

    @property
    def drawing_work(self) -> int:
        """The same for `propose`."""
        return 0

    def summary_size(self, outputs: int) -> int:
        return (self.dim + self.samples) * outputs

    @abc.abstractmethod
    def propose(self, state: State, key: Key, turn: Turn, index: Index) -> Cell:
        """Draw one cell from the replication's key."""

    @abc.abstractmethod
    def summarise(self, cell: Cell, values: Float[Array, "outputs samples"]) -> Any:
        """Reduce a cell's values to what `update` needs."""

    @abc.abstractmethod
    def update(self, state: State, turn: Turn, summaries: Any) -> State:
        """Close a round. Summaries past its own cells are junk."""


@dataclasses.dataclass(frozen=True)
class Pause(abc.ABC, Generic[State]):
    """A kind of round without points, in which a run learns from the values that it has.

    A study stores what was learned, so that another machine need not round a fit the same way.
    """

    @abc.abstractmethod
    def work(self, outputs: int) -> int:
        """Count the numbers that `learn` holds. Runs learn one at a time."""

    @abc.abstractmethod
    def learn(self, state: State, key: Key, turn: Turn) -> Any:
        """Return a pytree of arrays. Their order is part of the saved format."""

    @abc.abstractmethod
    def update(self, state: State, turn: Turn, learned: Any) -> State: ...


class Briefing(NamedTuple):
    """What a run knows before its first point."""

    of_inputs: Any = None
    """What `Plan.examine` found."""
    earlier: Any = None
    """The leaves of what `Plan.take_over` made of an earlier run."""

    def for_run(self, replication: Index) -> "Briefing":
        """`earlier` comes stacked: one for each run, or one for all."""
        earlier = jax.tree.map(lambda a: a[jnp.minimum(replication, len(a) - 1)], self.earlier)
        return self._replace(earlier=earlier)


class Record(NamedTuple):
    """What a result keeps of a run. With it the method can draw its points again."""

    key: Key
    rounds: Index
    """The number of the last round that it took, plus one."""
    strata: Strata
    """Those of the last estimate."""
    kept: Any
    """The rest, in the method's own form."""


class Conclusion(NamedTuple):
    """What a method makes of the rounds so far."""

    estimate: Estimate
    levels: Estimate
    weights: Float[Array, " levels"]
    zero_variance_level: Bool[Array, ""]
    """Whether a level took all the weight because its samples showed no variance."""


class Verdict(NamedTuple):
    """What casts doubt on a probability."""

    no_failure: Bool[Array, ""]
    only_failures: Bool[Array, ""]
    incomplete: Bool[Array, ""]


class Quadrature(NamedTuple):
    """A run's mean as a weighted sum of the model, at points that can be drawn again."""

    cells: Index
    max_cells: int
    cell: Callable[[Index], tuple[Float[Array, "samples dim"], Float[Array, "samples ..."]]]
    """The points and weights of a cell. Each output may have weights of its own."""


class Sample(NamedTuple):
    """Some of a run's values, spread over all its last strata."""

    values: Float[Array, "cells outputs samples"]
    live: Bool[Array, "cells samples"]
    stratum: Int[Array, " cells"]
    may_be_sorted: bool = False
    """Whether a cell's points may come in the order of one input."""


class Expansion(NamedTuple):
    """Orthonormal terms of a model, whose squared coefficients are their variances."""

    involves: Bool[Array, "terms dim"]
    coefficients: Float[Array, "terms outputs"]
    residual: Float[Array, " outputs"]
    """The root of the variance that they leave."""
    applies: Bool[Array, ""]
    """If not, the run's sample and strata tell more."""


class Training(NamedTuple):
    """All the points that a surrogate of the whole model may be fitted to."""

    basis: Basis
    sample: sample.Sample
    has_strata: Bool[Array, ""] | None
    """Whether the run's strata follow the inputs, and so may tell more. `None` without any."""


class Control(NamedTuple):
    """A function that is near the model but for a constant, and was fixed before the sample."""

    at: Callable[[Float[Array, "samples dim"], Index], Float[Array, "outputs samples"]]
    """Takes points, and a number that picks one of the run's fits in turn."""
    twins: Float[Array, "outputs points"]
    """At the points of the sample, each from a fit that has not seen it."""
    applies: Bool[Array, " outputs"]


@dataclasses.dataclass(frozen=True)
class Plan(abc.ABC, Generic[State]):
    """A method with its dimension and budget settled. It holds no arrays, and is hashable.

    Where a function takes `rounds`, that is `Record.rounds` so far.
    """

    dim: int
    least_dof: ClassVar[int] = 25
    """The degrees of freedom from which an error bar is trusted to stop a run."""
    rare_event_dof: ClassVar[float] = 25
    """The degrees of freedom from which an error bar is trusted on a rare event or narrow peak."""
    scratch: ClassVar[tuple[str, ...]] = ()
    """Fields of the state that only later rounds read. They may spoil once a run has ended."""

    stops_at_once: ClassVar[bool] = False
    """Whether one estimate within the tolerance stops a run, whatever the one before it."""
    is_probability: ClassVar[bool] = False
    """Whether its points are normal scores, and its mean the chance of a value of 0 or less."""

    @property
    def source(self) -> str | None:
        """The method whose design a later run can take over, if there is one."""
        return None

    @functools.cached_property
    def schedule(self) -> tuple[Round, ...]:
        return tuple(self._rounds())

    @functools.cached_property
    def rows(self) -> Int[np.ndarray, "rounds numbers"]:
        """The schedule, as `Turn.of` reads it."""
        for each in self.schedule:  # Cells past the room would be dropped without a sign.
            assert not each.cells or each.cells <= self.phases[each.phase].max_cells
        rounds = enumerate(self.schedule)
        return np.array([(number, each.cells, *each.stage) for number, each in rounds], np.int32)

    @functools.cached_property
    def branches(self) -> bool:
        return any(round_.branches for round_ in self.schedule)

    @property
    def pauses(self) -> tuple[Pause[State], ...]:
        return ()

    def pause_of(self, round_: Round) -> Pause[State] | None:
        place = round_.phase - len(self.phases)
        return self.pauses[place] if place >= 0 else None

    def next_round(self, state: State, number: Index, spent: Index, shortfall: Array) -> Index:
        """Choose a later round to follow one that branches, or the schedule's length to end.

        `shortfall` is the latest interval over the one that the tolerance allows.
        """
        return number + 1

    @property
    def evaluations(self) -> int:
        """The most that a run takes."""
        return sum(round_.evaluations for round_ in self.schedule)

    @functools.cached_property
    def width(self) -> int:
        """Room for the points of any round."""
        return max(phase.max_cells * phase.samples for phase in self.phases)

    def look_up(self, field: str, round_: Index) -> Array:
        """Read a field of `Round` for a round that is only known at run time."""
        column = np.array([getattr(each, field) for each in self.schedule], np.int32)
        return jnp.asarray(column)[round_]

    def with_room(self) -> "Plan[State]":
        """Return the same plan with its arrays rounded up, so that nearby budgets share phases."""
        return self

    @abc.abstractmethod
    def _rounds(self) -> Iterable[Round]: ...

    @property
    @abc.abstractmethod
    def phases(self) -> tuple[Phase[State], ...]: ...

    @abc.abstractmethod
    def describe(self, evaluations: int) -> str:
        """Name the method, for the printed result of a run of that many evaluations."""

    @abc.abstractmethod
    def init(self, outputs: int, briefing: Briefing = Briefing()) -> State:
        """Return the state before the first round. Without a briefing, only its shapes count."""

    def view(self, inputs: Inputs) -> Inputs:
        """Return the map from the plan's points to the inputs."""
        return InScores.of(inputs) if self.is_probability else inputs

    def examine(self, view: Inputs) -> Any:
        """Return what the plan wants to know of its `view` of the inputs."""
        return None

    def take_over(self, earlier: "Plan[Any]", record: Record) -> list[Array]:
        """Turn what a run of another plan learned into this plan's design."""
        raise NotImplementedError

    def prior(self, record: Record) -> "Prior":
        """Return what a later run can learn from this one."""
        kept, volume = self.sample(record), record.strata.volume
        stratum, mask = jnp.repeat(kept.stratum, kept.live.shape[1]), kept.live.ravel()
        counts = jax.ops.segment_sum(mask.astype(float), stratum, len(volume))
        weights = jnp.where(mask, ratio_or_zero(volume, counts)[stratum], 0) * counts.sum()
        values = kept.values.swapaxes(0, 1).reshape(-1, len(mask))
        points = self.sample_points(record).reshape(-1, self.dim)
        prior = Prior.of(sample.Sample(points, values, weights))
        return prior._replace(is_split=volume[0] < 1)

    def reviewed(self, state: State, shortfall: Array) -> State:
        """Note the latest interval over the one that the tolerance allows."""
        return state

    def verdict(self, state: State) -> Verdict:
        return Verdict(*[jnp.array(False)] * 3)

    @abc.abstractmethod
    def conclude(self, state: State, rounds: Index, varies: Bool[Array, " outputs"]) -> Conclusion:
        """Combine the rounds. `varies` tells which outputs took more than one value."""

    @abc.abstractmethod
    def keep(self, state: State, rounds: Index) -> tuple[Strata, Any]:
        """Return the `strata` and `kept` of the run's record."""

    @abc.abstractmethod
    def quadrature(self, record: Record, weights: Float[Array, " levels"]) -> Quadrature:
        """Return the points and weights behind the mean, given the weights of the levels."""

    @abc.abstractmethod
    def sample(self, record: Record) -> Sample:
        """Return the values that were kept."""

    @abc.abstractmethod
    def sample_points(self, record: Record) -> Float[Array, "cells samples dim"]:
        """Draw their points again."""

    def expansion(self, record: Record) -> Expansion | None:
        """Return a polynomial chaos of the whole model, if the method fits one."""
        return None

    def training(self, record: Record) -> Training | None:
        """Return what Sobol indices can be learned from, if the method learns surrogates."""
        return None

    def control(self, record: Record) -> Control | None:
        """Return a cheap stand-in for the model, if the method has one."""
        return None

    def describe_learning(self, kept: Any) -> str:
        """Say in a line what the runs learned, given their `Record.kept`, stacked or not."""
        return ""


class Method(eqx.Module):
    """A user's choice of method and settings."""

    @abc.abstractmethod
    def _plan(self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False) -> Plan[Any]:
        """Lay out a run, or raise `ValueError` if the settings cannot serve this problem.

        `budgets` are rising totals. The rounds of each begin with those of the one before, so that
        a finished run can go on. With `may_stop`, the plan must bring estimates along the way.
        """


def check_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be an object such as `sj.SSLHS()`, not {method!r}.")


def read_max_rounds(max_rounds: Any) -> int | None:
    return None if max_rounds is None else whole_number("`max_rounds`", max_rounds, 1, 10**6)


def room_for_values(cells: int, outputs: int, samples: int) -> Float[Array, "cells kept samples"]:
    """Make room for the values of a `Sample`. If there are too many, it is for no outputs."""
    return jnp.zeros((cells, outputs * (cells * outputs * samples <= MAX_KEPT_VALUES), samples))
