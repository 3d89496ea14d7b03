"""Where the points of a mean go. A design is data, and is fixed before any point is drawn."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._arguments import Key
from .._numerics.arrays import AnyArray, namespace, padded, ratio_or_zero
from .._sampling.nets import net_points
from .._sampling.rotation import Reflections, no_rotation, rotate_cube
from .._sampling.sample import SKETCH_SIZE
from .._sampling.strata import Strata
from .._sampling.streams import substream_key

PROBE = -1
"""The `net` of a probe: a point that checks a tail, and has no weight in the mean."""
SUBSTREAM = 2**31 - 3  # No other draw uses it.

Counts = Int[AnyArray, " nets"]

_DOUBLINGS = 30  # Enough for any net that 32-bit indices can count.
_BY_NET = ("lower", "upper", "axes", "allocation", "spread")


class Nodes(NamedTuple):
    points: Float[AnyArray, "samples dim"]
    """Points of the unit cube, or normal scores if the run estimates a probability."""
    net: Int[AnyArray, " samples"]
    index_in_net: Int[AnyArray, " samples"]

    def take(self, chosen: Any) -> "Nodes":
        return Nodes(*(field[chosen] for field in self))


class Design(NamedTuple):
    """Independent scrambled Sobol sequences: one in each stratum, or several over the whole cube.

    A design fixes no size. It gives a rule for any total of points, and a larger total only adds
    points. The names of its fields are part of the saved format.
    """

    lower: Float[AnyArray, "nets dim"]
    upper: Float[AnyArray, "nets dim"]
    """The corners of the strata, in the rotated cube. Nets over the whole cube use the first."""
    axes: Int[AnyArray, "nets dim"]
    """The axis of Sobol's sequence that each input follows. The first are the most even."""
    allocation: Float[AnyArray, " nets"]
    """In proportion to the points that each net should get."""
    spread: Float[AnyArray, "nets sketch"]
    """The standard deviation expected in each stratum, as a fraction of the model's."""
    reflections: Reflections
    least: Any = 4
    """The points of the smallest net in a stratum, a power of two."""
    stream: Any = None
    """The random stream, which is `None` until `Rule.next_batch` lays out the first points."""

    @staticmethod
    def whole_cube(
        dim: int, nets: int = 1, axes: Int[np.ndarray, " dim"] | None = None
    ) -> "Design":
        upper = padded(np.ones((1, dim)), nets)
        design = Design.in_strata(Strata(0 * upper, upper), np.ones(nets))
        return design if axes is None else design._replace(axes=np.tile(axes, (nets, 1)))

    @staticmethod
    def in_strata(strata: Strata, allocation: Float[np.ndarray, " nets"]) -> "Design":
        nets, dim = strata.lower.shape
        axes, spread = np.tile(np.arange(dim), (nets, 1)), np.zeros((nets, SKETCH_SIZE))
        return Design(strata.lower, strata.upper, axes, allocation, spread, no_rotation(dim))

    @property
    def strata(self) -> Strata:
        return Strata(self.lower, self.upper)

    @property
    def volume(self) -> Float[AnyArray, " nets"]:
        return (self.upper - self.lower).prod(-1)

    @property
    def is_split(self) -> Any:
        return self.volume[0] < 1

    @property
    def nets(self) -> Any:
        return (self.allocation > 0).sum(dtype=np.int32)

    def grown(self, counts: Counts, more: int) -> Counts:
        """Return the nets' sizes after `more` points are added.

        Nets over the whole cube stay even in size. In strata, each net first gets `least` points.
        Then the net with the most allocation for each point is doubled, again and again, so that
        all but one hold a power of two.
        """
        if not self.is_split:
            each, left = divmod(counts.sum() + more, len(counts))
            return each + (np.arange(len(counts)) < left)
        reached = int(self.least) << np.arange(_DOUBLINGS)[:, None]
        steps = np.diff(reached, axis=0, prepend=0)
        need = self.allocation / steps
        need[0] = np.inf
        order = np.argsort(-need.ravel(), stable=True)
        lacking = np.clip(reached - counts, 0, steps).ravel()[order]
        taken = np.clip(more - (lacking.cumsum() - lacking), 0, lacking)
        return counts + np.bincount(order % len(counts), taken).astype(int)

    def net_weights(self, counts: Counts) -> Float[AnyArray, " nets"]:
        """Return the weight of each net's mean in the estimate."""
        even = ratio_or_zero(counts.astype(float), counts.sum().astype(float))
        return namespace(counts, self.upper).where(self.is_split, self.volume, even)

    def point_weights(self, counts: Counts) -> Float[AnyArray, " nets"]:
        """Return the weight of one point of each net."""
        return ratio_or_zero(self.net_weights(counts), counts.astype(float))

    def draw(self, key: Key, net: AnyArray, index: AnyArray, precision: np.dtype) -> Nodes:
        """Draw points, rounded to the run's `precision` so that a fit sees what the model saw."""
        xp, key = namespace(key, index, self.upper), substream_key(key, SUBSTREAM)
        local = net_points(key, self.stream, self.axes, net, index, precision, self.nets)
        lower, upper = self.lower[net * self.is_split], self.upper[net * self.is_split]
        points = xp.minimum(
            lower + local * (upper - lower), upper * (1 - np.finfo(precision).epsneg)
        )
        points = rotate_cube(points, self.reflections, precision)
        return Nodes(points.astype(precision).astype(float), net, index)

    def padded(self, nets: int) -> "Design":
        """Add empty strata, so that the designs of several runs can be stacked."""
        return self._replace(**{name: padded(getattr(self, name), nets) for name in _BY_NET})

    def unpadded(self) -> "Design":
        """Return a stored design as the host takes it: in float64, and without empty strata."""
        design = self._replace(**{name: getattr(self, name)[: self.nets] for name in _BY_NET})
        return Design(*(a.astype(float) if a.dtype.kind == "f" else a for a in design))


class Batch(NamedTuple):
    """The points of one round: any probes, and then each net from index `start` up to `stop`."""

    design: Design
    start: Counts
    stop: Counts
    probes: Float[np.ndarray, "probes dim"]

    @property
    def size(self) -> int:
        return len(self.probes) + int((self.stop - self.start).sum())

    def draw(self, key: Key, index: Int[np.ndarray, " samples"], precision: np.dtype) -> Nodes:
        """Draw the round's points at these indices, which must be in rising order."""
        probes, others = index[index < len(self.probes)], index[index >= len(self.probes)]
        net, offset = locate(self.stop - self.start, others - len(self.probes))
        nodes = self.design.draw(key, net, self.start[net] + offset, precision)
        of_probes = self.probes[probes], np.full(len(probes), PROBE), probes
        return Nodes(*map(np.concatenate, zip(of_probes, nodes, strict=True)))

    def can_spare(self, nodes: Nodes) -> Bool[np.ndarray, " samples"]:
        """Mark the points at which a failed evaluation can be dropped."""
        return nodes.net == PROBE

    def to_arrays(self) -> dict[str, Any]:
        """Return the arrays to save, which docs/development/format.md describes."""
        own = {"start": self.start, "stop": self.stop, "probes": self.probes}
        return self.design._asdict() | own | {"probe_count": len(self.probes)}

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray]) -> "Batch":
        design = Design(*(arrays[name] for name in Design._fields)).unpadded()
        start, stop = (arrays[name].astype(int) for name in ("start", "stop"))
        return Batch(design, start, stop, arrays["probes"][: arrays["probe_count"]].astype(float))


def locate(counts: Counts, index: Int[AnyArray, " samples"]) -> tuple[AnyArray, AnyArray]:
    """Return each point's net and its index in that net, where the nets are laid end to end."""
    xp, ends = namespace(counts, index), counts.cumsum(dtype=counts.dtype)
    net = xp.minimum(xp.searchsorted(ends, index, "right"), len(counts) - 1).astype(np.int32)
    return net, index - (ends - counts)[net]
