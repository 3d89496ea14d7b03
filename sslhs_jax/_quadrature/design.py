"""Where points go. A design is data, and is fixed before any of its points is drawn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arguments import Key
from .._numerics.ordering import coarse
from .._numerics.scaling import ratio_or_zero
from .._sampling.nets import net_points
from .._sampling.rotation import Reflections, no_rotation, rotate_cube
from .._sampling.sample import SKETCH_SIZE
from .._sampling.strata import Strata
from .._sampling.streams import substream_key

PROBES = 2
PROBE = -1
"""The net of a point that checks a tail, and is in no average."""
FRESH = -1
"""The stream of a design that has no points yet."""

Counts = Int[Array, " nets"]

_DOUBLINGS = 28
_SUBSTREAM = 2**31 - 3  # No other method draws from it.


class Nodes(NamedTuple):
    points: Float[Array, "samples dim"]
    """In the unit cube."""
    net: Int[Array, " samples"]
    place: Int[Array, " samples"]
    """In that net's sequence."""


class Design(NamedTuple):
    """Independent scrambled Sobol sequences: one in each stratum, or several over the whole cube.

    It sets no size. Any total of points is a rule, and a larger total only adds to it.
    """

    strata: Strata
    """In the rotated cube."""
    reflections: Reflections
    axes: Int[Array, "nets dim"]
    """The axis of Sobol's sequence that each input follows. The first are the most even."""
    allocation: Float[Array, " nets"]
    """In proportion to the points that each net should get."""
    least: Int[Array, ""]
    """The points of the smallest net in a stratum, a power of two."""
    spread: Float[Array, "nets sketch"]
    """What is expected in each stratum, as a share of the model's standard deviation."""
    stream: Int[Array, ""]

    @staticmethod
    def whole_cube(
        dim: int, capacity: int, nets: int | Array = 1, axes: Int[Array, " dim"] | None = None
    ) -> "Design":
        allocation = (jnp.arange(capacity) < nets).astype(float)
        design = Design.in_strata(Strata.whole_cube(dim, capacity), allocation)
        return design if axes is None else design._replace(axes=jnp.tile(axes, (capacity, 1)))

    @staticmethod
    def in_strata(strata: Strata, allocation: Float[Array, " nets"], least: int = 4) -> "Design":
        """The strata in use must come first."""
        capacity, dim = strata.lower.shape
        axes = jnp.tile(jnp.arange(dim, dtype=jnp.int32), (capacity, 1))
        spread = jnp.zeros((capacity, SKETCH_SIZE))
        return Design(
            strata, no_rotation(dim), axes, allocation, jnp.int32(least), spread, jnp.int32(FRESH)
        )

    @property
    def is_split(self) -> Bool[Array, ""]:
        return self.strata.volume[0] < 1

    @property
    def nets(self) -> Int[Array, ""]:
        return (self.allocation > 0).sum(dtype=jnp.int32)

    def stratum_of(self, net: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        return net * self.is_split

    def counts(self, total: Int[Array, ""]) -> Counts:
        """Share `total` points among the nets.

        Over the whole cube they share evenly. In strata the neediest net is doubled, again and
        again, so that all but one hold a power of two.
        """
        capacity, in_use = len(self.allocation), self.allocation > 0
        numbers = jnp.arange(capacity, dtype=jnp.int32)
        even = jnp.where(in_use, total // self.nets + (numbers < total % self.nets), 0)

        doubling = jnp.arange(_DOUBLINGS)[:, None]
        sizes = self.least * 2.0 ** jnp.maximum(doubling - 1, 0) * in_use[None]
        need = jnp.where(doubling == 0, jnp.inf, ratio_or_zero(self.allocation[None], sizes))
        order = jnp.argsort(-coarse(need).ravel(), stable=True)
        sizes = jnp.minimum(sizes, 2**30).astype(jnp.int32).ravel()[order]
        # The running sum may overflow, but only after the first that leaves nothing.
        left, places = total - (sizes.cumsum(dtype=jnp.int32) - sizes), jnp.arange(len(sizes))
        is_before = places < places.min(where=left <= 0, initial=len(sizes))
        taken = jnp.where(is_before, jnp.minimum(left, sizes), 0)
        doubled = jax.ops.segment_sum(taken, order % capacity, capacity)
        return jnp.where(self.is_split, doubled, even).astype(jnp.int32)

    def net_weights(self, counts: Counts) -> Float[Array, " nets"]:
        """Return the weight of each net's mean in the estimate."""
        even = ratio_or_zero(counts.astype(float), counts.sum().astype(float))
        return jnp.where(self.is_split, self.strata.volume, even)

    def draw(self, key: Key, net: Int[Array, " samples"], place: Int[Array, " samples"]) -> Nodes:
        local = net_points(substream_key(key, _SUBSTREAM), self.stream, self.axes, net, place)
        lower, upper = (
            each[self.stratum_of(net)] for each in (self.strata.lower, self.strata.upper)
        )
        last_inside = upper * (1 - jnp.finfo(upper.dtype).epsneg)
        points = jnp.minimum(lower + local * (upper - lower), last_inside)
        return Nodes(rotate_cube(points, self.reflections), net, place)


class Batch(NamedTuple):
    """The points of one round: any probes, and then each net from place `start` up to `stop`."""

    start: Counts
    stop: Counts
    probes: Float[Array, "probes dim"]
    probe_count: Int[Array, ""]

    @property
    def size(self) -> Int[Array, ""]:
        return self.probe_count + (self.stop - self.start).sum(dtype=jnp.int32)

    def draw(self, design: Design, key: Key, index: Int[Array, " samples"]) -> Nodes:
        net, offset = locate(self.stop - self.start, jnp.maximum(index - self.probe_count, 0))
        nodes, is_probe = design.draw(key, net, self.start[net] + offset), index < self.probe_count
        return Nodes(
            jnp.where(is_probe[:, None], self.probes[jnp.minimum(index, PROBES - 1)], nodes.points),
            jnp.where(is_probe, PROBE, nodes.net),
            jnp.where(is_probe, index, nodes.place),
        )


def locate(
    counts: Counts, index: Int[Array, " samples"]
) -> tuple[Int[Array, " samples"], Int[Array, " samples"]]:
    """Return each point's net and place, where the nets follow each other."""
    ends = counts.cumsum(dtype=jnp.int32)
    net = jnp.searchsorted(ends, index, "right", method="scan_unrolled").astype(jnp.int32)
    net = jnp.minimum(net, len(counts) - 1)
    return net, index - (ends - counts)[net]
