"""All that a run has measured: its latest block of points, and the pilot sample before that.

A block is all the rounds in one design. Its weighted mean is unbiased, since the design depends on
the pilot alone. When a new design starts, the block joins the pilot, which only trains.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from .._arguments import Key
from .._numerics.scaling import ratio_or_zero
from .._sampling.sample import Sample
from .._workarounds.batching import only_if
from .design import FRESH, PROBE, PROBES, Batch, Counts, Design, Nodes, locate
from .sums import NetSums

CHUNK = 16
"""The points that are drawn at a time."""
ROW = 4
"""Each net's kept points start at a multiple of this."""

_PROBE_DEPTH = 3.9  # A normal score, beyond which lies a probability of 5e-5.
_LEAST_PUSH = 1.15


class Capacity(NamedTuple):
    """What decides the shapes of a rule's arrays."""

    nets: int
    kept: int
    """The points of a block that are held whole. The others enter only its sums."""
    pilot: int


class PlainNet(NamedTuple):
    """How well one net over the whole cube did on the model itself."""

    size: Float[Array, ""]
    stderr: Float[Array, " outputs"]
    gain: Float[Array, " outputs"]

    def stderr_at(self, size: Float[Array, ""]) -> Float[Array, " outputs"]:
        return self.stderr * (self.size / size) ** (jnp.log2(2 * self.gain) / 2)


class Rule(NamedTuple):
    design: Design
    batch: Batch
    """The latest round. Its `stop` is the size of each net."""
    sums: NetSums
    kept: Sample
    """The first points of each net, with weight 1 where they have arrived."""
    room: Counts
    """How many of those each net may keep."""
    pilot: Sample
    pilot_size: Int[Array, ""]
    """All that it has taken in. Once it is full, new points replace the oldest."""
    earlier_net: PlainNet
    probes: Sample
    spent: Int[Array, ""]
    """Evaluations up to the end of the latest round."""

    @staticmethod
    def empty(dim: int, outputs: int, capacity: Capacity, prior: Sample | None = None) -> "Rule":
        none, counts = jnp.int32(0), jnp.zeros(capacity.nets, jnp.int32)
        pilot, probes = (Sample.empty(size, dim, outputs) for size in (capacity.pilot, PROBES))
        known = 0 if prior is None else len(prior.weights)
        if prior is not None:
            pilot = prior if known >= capacity.pilot else pilot.put(jnp.arange(known), prior)
        return Rule(
            Design.whole_cube(dim, capacity.nets),
            Batch(counts, counts, probes.points, none),
            NetSums.empty(capacity.nets, outputs),
            Sample.empty(capacity.kept + ROW * capacity.nets, dim, outputs),
            counts,
            pilot,
            jnp.int32(known),
            PlainNet(jnp.zeros(()), jnp.zeros(outputs), jnp.ones(outputs)),
            probes,
            none,
        )

    @property
    def size(self) -> Int[Array, ""]:
        """The points of the block."""
        return self.batch.stop.sum(dtype=jnp.int32)

    @property
    def point_weights(self) -> Float[Array, " nets"]:
        """The weight of one point of each net in the block's mean."""
        counts = self.batch.stop
        return ratio_or_zero(self.design.net_weights(counts), counts.astype(float))

    @property
    def kept_nodes(self) -> Nodes:
        slots = jnp.arange(len(self.kept.weights), dtype=jnp.int32)
        return Nodes(self.kept.points, *locate(self.room, slots))

    @property
    def sample(self) -> Sample:
        """The kept points of the block, with weights that sum to 1."""
        counts = self.batch.stop
        by_net = ratio_or_zero(
            self.design.net_weights(counts), 1.0 * jnp.minimum(counts, self.room)
        )
        return self.kept._replace(weights=self.kept.weights * by_net[self.kept_nodes.net])

    @property
    def everything(self) -> Sample:
        """The pilot as it would be with the block added. Its weights are about 1."""
        block, capacity = self.sample, max(len(self.pilot.weights), 1)
        count, order = block.mask.sum(dtype=jnp.int32), block.mask.cumsum(dtype=jnp.int32) - 1
        fits = block.mask & (order < capacity)
        slots = jnp.where(fits, (self.pilot_size + order) % capacity, capacity)
        return self.pilot.put(slots, block._replace(weights=block.weights * count))

    @property
    def plain_net(self) -> PlainNet:
        """That of the latest block over the whole cube. Without one, its error is 0."""
        nets = self.design.nets.astype(float)
        estimate, gain = self.sums.estimate(
            self.design.net_weights(self.batch.stop), jnp.array(False)
        )
        own = PlainNet(self.size.astype(float) / nets, estimate.stderr * jnp.sqrt(nets), gain)
        return jax.tree.map(
            functools.partial(jnp.where, self.design.is_split), self.earlier_net, own
        )

    def next_batch(
        self, design: Design, end: Int[Array, ""], probes: bool | Bool[Array, ""]
    ) -> tuple[Design, Batch]:
        """Lay out the points that bring the evaluations up to `end`."""
        is_fresh, probe_count = design.stream == FRESH, PROBES * jnp.int32(probes)
        start = jnp.where(is_fresh, 0, self.batch.stop)
        stop = design.counts(start.sum(dtype=jnp.int32) + end - self.spent - probe_count)
        points = only_if(probes, Rule._tail_points, self, self.batch.probes)
        stream = jnp.where(is_fresh, self.spent, design.stream)
        return design._replace(stream=stream), Batch(start, stop, points, probe_count)

    def begin(self, design: Design, batch: Batch) -> "Rule":
        """Start a round."""
        capacity = len(self.kept.weights) - ROW * len(self.room)
        retired = self._replace(
            sums=jax.tree.map(jnp.zeros_like, self.sums),
            kept=self.kept._replace(weights=jnp.zeros_like(self.kept.weights)),
            room=-(-design.counts(jnp.int32(capacity)) // ROW) * ROW,
            pilot=self.everything if len(self.pilot.weights) else self.pilot,
            earlier_net=self.plain_net if len(self.pilot.weights) else self.earlier_net,
            pilot_size=self.pilot_size + self.kept.mask.sum(dtype=jnp.int32),
        )
        is_fresh = design.stream != self.design.stream
        rule = jax.tree.map(lambda new, old: jnp.where(is_fresh, new, old), retired, self)
        return rule._replace(design=design, batch=batch, spent=self.spent + batch.size)

    def add(
        self, nodes: Nodes, values: Float[Array, "outputs samples"], mask: Bool[Array, " samples"]
    ) -> "Rule":
        """Take in values of the round."""
        new, counts = Sample(nodes.points, values, jnp.ones(len(mask))), mask & (nodes.net != PROBE)
        slots = (self.room.cumsum(dtype=jnp.int32) - self.room)[nodes.net] + nodes.place
        is_kept = counts & (nodes.place < self.room[nodes.net])
        return self._replace(
            sums=self.sums.add(nodes, values, counts, self.batch.stop),
            kept=self.kept.put(jnp.where(is_kept, slots, len(self.kept.weights)), new),
            probes=self.probes.put(jnp.where(mask & ~counts, nodes.place, PROBES), new),
        )

    def node(self, key: Key, index: Int[Array, " samples"]) -> Nodes:
        """Draw points of the block again."""
        return self.design.draw(key, *locate(self.batch.stop, index))

    def _tail_points(self) -> Float[Array, "probes dim"]:
        """Push the two most unlike points outward, to where a cap or a cliff would show."""
        seen = self.pilot.join(self.sample).sketch()
        first = jnp.where(seen.mask, (seen.values**2).sum(0), -1).argmax()
        gaps = ((seen.values - seen.values[:, first, None]) ** 2).sum(0)
        chosen = jnp.stack([first, jnp.where(seen.mask, gaps, -1).argmax()])
        depth_so_far = -ndtri(1 / (seen.mask.sum(dtype=float) + 4))
        push = jnp.maximum(_PROBE_DEPTH / depth_so_far, _LEAST_PUSH) + jnp.array([[0], [0.01]])
        return ndtr(jnp.clip(push * ndtri(seen.points[chosen]), -_PROBE_DEPTH, _PROBE_DEPTH))
