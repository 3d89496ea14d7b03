"""A finished run's rule as a value. It is all that results and derivatives know of a method."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arguments import Key
from .._learners.basis import Basis
from .._numerics.scaling import ratio_or_zero
from .._sampling.sample import Sample
from .._sampling.strata import Strata
from .prior import Prior

Index = Int[Array, ""]

MAX_KEPT_VALUES = 2**24


class Quadrature(NamedTuple):
    """A run's mean as a weighted sum of the model, at points that can be drawn again."""

    cells: Index
    max_cells: int
    cell: Callable[[Index], tuple[Float[Array, "samples dim"], Float[Array, "samples ..."]]]
    """The points and weights of a cell. Each output may have weights of its own."""


class StratifiedSample(NamedTuple):
    """Values in cells of one size. The cells of a stratum are one even sample of it."""

    values: Float[Array, "cells outputs samples"]
    live: Bool[Array, "cells samples"]
    stratum: Int[Array, " cells"]
    mass: Float[Array, " strata"]
    """Each stratum's weight in a mean."""
    order: Int[Array, "cells axes samples"] | None = None
    """If each cell is a stratum's Latin hypercube: its points in order along some axes."""

    @property
    def counts(self) -> Int[Array, " strata"]:
        return jax.ops.segment_sum(self.live.sum(1, dtype=jnp.int32), self.stratum, len(self.mass))

    @property
    def weights(self) -> Float[Array, "cells samples"]:
        by_stratum = ratio_or_zero(self.mass, self.counts.astype(float))
        return jnp.where(self.live, by_stratum[self.stratum][:, None], 0)


class Control(NamedTuple):
    """A function that is near the model but for a constant, and was fixed before the sample."""

    at: Callable[[Float[Array, "samples dim"], Index], Float[Array, "outputs samples"]]
    """Takes points, and a number that picks one of the run's fits in turn."""
    twins: Callable[[], Float[Array, "outputs points"]]
    """Gives its values at the points of the sample, each from a fit that has not seen it."""
    applies: Bool[Array, " outputs"]


class Training(NamedTuple):
    """All the points that a surrogate of the whole model may be fitted to."""

    basis: Basis
    sample: Sample
    has_strata: Bool[Array, ""] | None
    """Whether the run's strata follow the inputs, and so may tell more. `None` without any."""


class Expansion(NamedTuple):
    """Orthonormal terms of a model, whose squared coefficients are their variances."""

    involves: Bool[Array, "terms dim"]
    coefficients: Float[Array, "terms outputs"]
    residual: Float[Array, " outputs"]
    """The root of the variance that they leave."""
    applies: Bool[Array, ""]
    """If not, the run's sample and strata tell more."""


class Record(eqx.Module):
    """It holds values, but draws its points again, since a result may hold thousands of runs."""

    name: str = eqx.field(static=True)
    source: str | None = eqx.field(static=True)
    """The method whose design a later run can take over, if there is one."""
    key: Key
    strata: Strata
    """Those of the last estimate."""

    def quadrature(self) -> Quadrature:
        """Return the points and weights behind the mean. A study's are never asked for."""
        raise NotImplementedError

    @abc.abstractmethod
    def sample(self) -> StratifiedSample:
        """Return the values that were kept in `strata`."""

    @abc.abstractmethod
    def sample_points(self) -> Float[Array, "cells samples dim"]:
        """Draw their points again."""

    def whole_sample(self) -> StratifiedSample:
        """Return all the values that were kept, in earlier strata too."""
        return self.sample()

    def surrogate(self) -> Control | None:
        return None

    def without_control(self) -> "Record":
        """Return the rule with no weights but those of its design, which suit any function."""
        return self

    def for_indices(self) -> Training | Expansion | None:
        """Return what tells more of Sobol indices than `sample` does."""
        return None

    def prior(self) -> Prior:
        """Return what a later run can learn from this one."""
        kept, points = self.sample(), self.sample_points()
        weights = kept.weights.ravel() * kept.live.sum(dtype=float)
        values = kept.values.swapaxes(0, 1).reshape(-1, len(weights))
        prior = Prior.of(Sample(points.reshape(len(weights), -1), values, weights))
        return prior._replace(is_split=kept.mass[0] < 1)

    def describe(self, evaluations: int) -> str:
        """Name the method, for the printed result of a run of that many evaluations."""
        return self.name

    def describe_learning(self) -> str:
        """Say in a line what the runs learned. They may be stacked, and lack `strata`."""
        return ""

    def with_strata(self, strata: Any) -> "Record":
        return dataclasses.replace(self, strata=strata)


def room_for_values(cells: int, outputs: int, samples: int) -> Float[Array, "cells kept samples"]:
    """Make room for those of a `StratifiedSample`. If there are too many, it is for no outputs."""
    return jnp.zeros((cells, outputs * (cells * outputs * samples <= MAX_KEPT_VALUES), samples))
