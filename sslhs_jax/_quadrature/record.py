"""What passes from one run to its readers and to later runs.

A `Record` is a finished run's rule as a value, and is all that results and derivatives know of a
method. A `Prior` is what a run of a mean knows of the model before its first point.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arguments import Key
from .._learners.blend import MAX_SAMPLES
from .._numerics.arrays import AnyArray, namespace, ratio_or_zero, segment_sum
from .._sampling.rotation import Reflections, no_rotation
from .._sampling.sample import Sample
from .._sampling.strata import Strata
from .._sampling.streams import mix

Index = Int[Array, ""]

CORE_ARRAYS = 5
"""This many of a prior's first arrays are part of the saved format. Any others are a cache."""
CACHE_REVISION = 2
"""Raise this whenever the cached arrays change their meaning. Older files then do without them."""

MAX_KEPT_VALUES = 2**24
VIRTUAL_NETS, VIRTUAL_POINTS, VIRTUAL_STREAM = 8, 4_096, 2**31 - 64
"""The number, size and random stream of the nets from which a surrogate's statistics are read."""


class EarlierFit(NamedTuple):
    """An earlier run's surrogate, in the form that it is fitted again from."""

    sample: Sample
    share: Float[Any, " outputs"]
    """The total weight that the earlier run gave to the surrogate."""


class Prior(NamedTuple):
    sample: Sample
    """Earlier points and values, with weights of about 1."""
    reflections: Reflections
    is_split: Any
    fit: EarlierFit | None = None

    @staticmethod
    def of(sample: Sample) -> "Prior":
        xp, dim = namespace(*sample), sample.points.shape[1]
        return Prior(sample, xp.asarray(no_rotation(dim), float), xp.array(False))

    @staticmethod
    def from_arrays(arrays: list[np.ndarray], outputs: int) -> "Prior":
        """Rebuild a prior from its leaves, repeating its outputs until there are `outputs`.

        A central difference needs that, since it has each output twice.
        """
        cycled = np.arange(outputs) % len(arrays[1])
        points, values, weights, reflections, is_split, *cache = arrays
        prior = Prior(Sample(points, values[cycled], weights), reflections.astype(float), is_split)
        if not cache:
            return prior
        points, values, weights, share = cache
        fit = EarlierFit(Sample(points, values[cycled], weights), share[cycled])
        return prior._replace(fit=fit)


class Quadrature(NamedTuple):
    """A run's mean as a weighted sum of the model, at points that can be drawn again."""

    packets: Index
    max_packets: int
    packet: Callable[[Index], tuple[Float[Array, "samples dim"], Float[Array, "samples ..."]]]
    """Returns one packet: its points and their weights, which may differ between outputs."""


class StratifiedSample(NamedTuple):
    """Values in packets of one size. A stratum's packets are one even sample of it."""

    values: Float[AnyArray, "packets outputs samples"]
    mask: Bool[AnyArray, "packets samples"]
    stratum: Int[AnyArray, " packets"]
    mass: Float[AnyArray, " strata"]
    """Each stratum's weight in a mean."""
    order: Int[AnyArray, "packets axes samples"] | None = None
    """If each packet is a stratum's Latin hypercube: its points in order along some axes."""

    @property
    def counts(self) -> Int[AnyArray, " strata"]:
        sizes = self.mask.sum(1, dtype=np.int32)
        return segment_sum(sizes, self.stratum, len(self.mass)).astype(np.int32)

    @property
    def weights(self) -> Float[AnyArray, "packets samples"]:
        by_stratum = ratio_or_zero(self.mass, self.counts.astype(float))
        return namespace(by_stratum).where(self.mask, by_stratum[self.stratum][:, None], 0)


class Control(NamedTuple):
    """A function that is near the model but for a constant, and was fixed before the sample."""

    values: Callable[[], tuple[Float[Array, "outputs _points"], ...]]
    """Returns four arrays of values.

    They are the surrogate at the sample's points, each from a fit that has not seen that point; the
    surrogate on `VIRTUAL_NETS` nets of its own; the model at the probes; and the surrogate at the
    probes. Where a probe is missing, the last two are 0.
    """
    applies: Bool[AnyArray, " outputs"]


class Training(NamedTuple):
    """All the points that a surrogate of the whole model may be fitted to."""

    sample: Sample
    """Its first points cover the cube, and any padding has weight 0."""
    is_design: Any
    """Whether the run drew them all itself, so that their weights are known."""


class Record(eqx.Module):
    """A finished run's quadrature rule.

    A record holds values, but draws its points again, since a result may hold thousands of runs.
    """

    name: str = eqx.field(static=True)
    source: str | None = eqx.field(static=True)
    """The method whose design a later run can take over, if there is one."""
    key: Key
    strata: Strata
    """The strata of the last estimate."""
    spared: Int[AnyArray, ""] | None = eqx.field(default=None, kw_only=True)
    """For a method that learns, the number of failed evaluations that it could do without."""
    reads_in_numpy: ClassVar[bool] = False
    """Whether `sample`, `sample_points`, `for_fitting` and `prior` also take NumPy arrays."""

    def quadrature(self) -> Quadrature:
        """Return the points and weights behind the mean. A study's are never asked for."""
        raise NotImplementedError

    @abc.abstractmethod
    def sample(self) -> StratifiedSample:
        """Return the values that were kept in `strata`."""

    @abc.abstractmethod
    def sample_points(self) -> Float[Array, "packets samples dim"]:
        """Draw the points of `sample()` again."""

    def whole_sample(self) -> StratifiedSample:
        """Return all the values that were kept, in earlier strata too."""
        return self.sample()

    def surrogate(self) -> Control | None:
        return None

    def without_control(self) -> "Record":
        """Return the rule with no weights but those of its design, which suit any function."""
        return self

    def for_fitting(self) -> Training:
        sample = self._weighted_sample()
        # A fit may read only the first points, so shuffle the strata together, and put padding
        # last.
        random_keys = mix(np.arange(sample.size, dtype=np.uint32)) >> 2
        order = namespace(*sample).argsort(random_keys + np.uint32(2**30) * (sample.weights == 0))
        return Training(sample.take(order[:MAX_SAMPLES]), np.True_)

    def inputs_summary(self) -> Float[AnyArray, "*runs rows dim"] | None:
        """Return what the run's basis was built from, if it had one."""
        return None

    def prior(self) -> Any:
        """Return what a later run can learn from this one: a `Prior`, for a mean."""
        return Prior.of(self._weighted_sample())._replace(is_split=self.sample().mass[0] < 1)

    def _weighted_sample(self) -> Sample:
        kept, points = self.sample(), self.sample_points()
        weights = kept.weights.ravel() * kept.mask.sum(dtype=float)
        values = kept.values.swapaxes(0, 1).reshape(-1, len(weights))
        return Sample(points.reshape(len(weights), -1), values, weights)

    def describe(self, evaluations: int) -> str:
        """Name the method, for the printed result of a run of that many evaluations."""
        return self.name

    def describe_learning(self) -> str:
        """Say in a line what the runs learned. They may be stacked, and lack `strata`."""
        return ""

    def with_strata(self, strata: Any) -> "Record":
        return dataclasses.replace(self, strata=strata)


def value_capacity(
    packets: int, outputs: int, samples: int
) -> Float[Array, "packets kept samples"]:
    """Allocate the values of a `StratifiedSample`, with no outputs if they would be too many."""
    return jnp.zeros((packets, outputs * (packets * outputs * samples <= MAX_KEPT_VALUES), samples))
