"""What a sampling method is: it proposes points and takes their values, and never calls a model.

A run is a sequence of rounds. A round is a number of cells, which are independent of each other's
values and all of one size. For SS-LHS-gPC a round is a level, and a cell is a stratum's Latin
hypercube. Everything here is written for one cell of one replication; the driver batches it.
"""

import abc
import dataclasses
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ._estimates import Estimate
from ._strata import Strata

State = TypeVar("State")
Summary = TypeVar("Summary")


class Cell(NamedTuple):
    """Points at which the model is wanted."""

    points: Float[Array, "samples dim"]
    """In the unit cube."""
    local: Float[Array, "samples dim"]
    """The same points, with their stratum stretched to the unit cube."""
    live: Bool[Array, " samples"]
    """False on padding. The first point is always live."""


class Conclusion(NamedTuple):
    """What a method makes of a finished run."""

    estimate: Estimate
    levels: Estimate
    weights: Float[Array, " levels"]
    strata: Strata
    zero_variance_level: Bool[Array, ""]
    """Whether a level took all the weight because its samples showed no variance."""


@dataclasses.dataclass(frozen=True)
class Plan(abc.ABC, Generic[State, Summary]):
    """A method with its dimension and budget settled. It holds no arrays, and is hashable."""

    dim: int
    samples: int
    """Points in a cell, padding included."""
    rounds: int
    max_cells: int
    """The most cells in any round."""
    terms: int
    """Columns of a cell's design matrix, from which the driver judges its memory."""

    @abc.abstractmethod
    def describe(self) -> str:
        """Name the method for a printed result."""

    @abc.abstractmethod
    def cells(self, round_: Int[Array, ""]) -> Int[Array, ""]:
        """Count the cells of a round."""

    @abc.abstractmethod
    def evaluations(self, rounds: int) -> int:
        """Count the live points of the first `rounds` rounds."""

    @abc.abstractmethod
    def init(self, outputs: int) -> State:
        """Return the state before the first round."""

    @abc.abstractmethod
    def propose(
        self, state: State, key: PRNGKeyArray, round_: Int[Array, ""], index: Int[Array, ""]
    ) -> Cell:
        """Draw one cell of a round from the replication's key."""

    @abc.abstractmethod
    def summarise(self, cell: Cell, values: Float[Array, "outputs samples"]) -> Summary:
        """Reduce a cell's values to what `update` needs. Padding repeats the first value."""

    @abc.abstractmethod
    def update(self, state: State, round_: Int[Array, ""], summaries: Summary) -> State:
        """Close a round. Summaries are stacked `max_cells` deep; those past its cells are junk."""

    @abc.abstractmethod
    def conclude(self, state: State, varies: Bool[Array, " outputs"]) -> Conclusion:
        """Combine the rounds. `varies` tells which outputs took more than one value."""


class Method(eqx.Module):
    """A user's choice of method and settings."""

    @abc.abstractmethod
    def _plan(self, dim: int, budget: int) -> Plan[Any, Any]:
        """Lay out a run, or raise `ValueError` if the settings cannot serve this problem."""
