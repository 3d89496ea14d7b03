"""All that a run of a mean has measured: its latest block of points, and the pilot before that.

A block is all the rounds in one design. Its weighted mean is unbiased, since the design depends on
the pilot alone. When a new design starts, the block joins the pilot, which only trains.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr, ndtri

from .._arguments import Key
from .._learners.basis import Basis
from .._learners.blend import MAX_SAMPLES
from .._learners.gaussian_process import Values
from .._learners.jackknife import fit_jackknife, wide_gaps
from .._numerics.arrays import segment_sum
from .._sampling.sample import ByOutput, Sample
from .design import PROBE, Batch, Counts, Design, Nodes, locate
from .record import Prior
from .sums import NetSums

PROBES = 2
MAX_KEPT, LEAST_KEPT_OF_A_NET = 8_192, 4
"""Limits on the points that a block keeps. The others enter only its sums."""
MAX_PILOT = 32_768
"""A pilot is held whole, and each design grows from all of it, so this limits time and memory."""

_PROBE_DEPTH = 3.9  # A normal score, beyond which lies a probability of 5e-5.
_LEAST_PUSH = 1.15  # Even after many points, a probe lies this factor beyond its start.
# A block that is not kept whole is drawn again in pieces of this many numbers.
_REDRAWN_NUMBERS = 2**20


class PlainNet(NamedTuple):
    """The error of one net over the whole cube, without a control variate."""

    size: float
    stderr: ByOutput
    gain: ByOutput

    def stderr_at(self, size: float) -> ByOutput:
        """Extrapolate the error: each doubling divides the variance by twice the `gain`."""
        return self.stderr * (self.size / size) ** (np.log2(2 * self.gain) / 2)


class Block(NamedTuple):
    design: Design
    counts: Counts
    """The size of each net."""
    sums: NetSums
    kept: Nodes
    """The first points of each net, net by net."""
    values: Float[np.ndarray, "outputs kept"]

    @staticmethod
    def empty(design: Design, outputs: int) -> "Block":
        (nets, dim), none = design.axes.shape, np.zeros(0, np.int32)
        kept, values = Nodes(np.zeros((0, dim)), none, none), np.zeros((outputs, 0))
        return Block(design, np.zeros(nets, int), NetSums.empty(nets, outputs), kept, values)

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    @property
    def kept_counts(self) -> Counts:
        return np.bincount(self.kept.net, minlength=len(self.counts))

    @property
    def sample(self) -> Sample:
        """The kept points, with weights that average 1."""
        by_net = self.design.net_weights(self.counts) / np.maximum(self.kept_counts, 1)
        return Sample(self.kept.points, self.values, by_net[self.kept.net] * len(self.kept.net))

    def add(self, nodes: Nodes, values: Float[np.ndarray, "outputs samples"]) -> "Block":
        capacity = self.design.grown(0 * self.counts, most_kept(len(self.counts)))
        is_kept = nodes.index_in_net < capacity[nodes.net]
        kept = Nodes(*map(np.concatenate, zip(self.kept, nodes.take(is_kept), strict=True)))
        order = np.argsort(kept.net, stable=True)
        return self._replace(
            sums=self.sums.add(nodes.net, nodes.index_in_net, values, self.counts),
            kept=kept.take(order),
            values=np.hstack([self.values, values[:, is_kept]])[:, order],
        )


class Rule(NamedTuple):
    key: Key
    precision: np.dtype
    at_ranks: Float[np.ndarray, "ranks dim"]
    """The quantiles that the basis is built from."""
    basis: Basis
    block: Block
    pilot: Sample
    """The points of earlier blocks and of any prior, with weights of about 1."""
    probes: Sample
    prior: Prior | None = None
    earlier_net: PlainNet | None = None
    before: int = 0
    spent: int = 0
    """Evaluations up to the start of the latest round, and up to its end."""
    errors_of_fills: Float[np.ndarray, "#nets #outputs"] = np.zeros((1, 1))
    """The errors of the values that were filled in for failed runs, summed for each net."""

    @property
    def dim(self) -> int:
        return self.basis.dim

    def rounded(self, numbers: np.ndarray) -> np.ndarray:
        """Round to the run's precision, so that what a result stores leads to the same fits."""
        return numbers.astype(self.precision).astype(float)

    @property
    def everything(self) -> Sample:
        """The pilot as it would be with the block added."""
        interleaved = self.block.sample.take(np.argsort(self.block.kept.index_in_net, stable=True))
        interleaved = interleaved._replace(weights=self.rounded(interleaved.weights))
        return self.pilot.join(interleaved).take(slice(-MAX_PILOT, None))

    @property
    def trainable(self) -> Sample:
        """All that a fit may read: the start of the pilot, and then the block's kept points."""
        return self.pilot.first(MAX_SAMPLES).join(self.block.sample)

    def training_order(self, is_seen: np.ndarray | bool) -> Int[np.ndarray, " chosen"]:
        """Return indices into `trainable` of the pilot and of the kept points that are `is_seen`.

        The start of each net covers the cube best, so the pilot and the nets are interleaved.
        """
        in_pilot, index = min(self.pilot.size, MAX_SAMPLES), self.block.kept.index_in_net
        seen = np.flatnonzero(np.broadcast_to(is_seen, index.shape))
        order = np.argsort(np.r_[:in_pilot, index[seen]], stable=True)
        return np.r_[:in_pilot, in_pilot + seen][order[:MAX_SAMPLES]]

    @property
    def plain_net(self) -> PlainNet | None:
        """The error of one net in the latest block over the whole cube, if there was one."""
        design, counts, sums = self.block[:3]
        if design.is_split or not counts.any():
            return self.earlier_net
        estimate, gain = sums.estimate(design.net_weights(counts), False)
        return PlainNet(counts.mean(), estimate.stderr * len(counts) ** 0.5, gain)

    def next_batch(self, design: Design, end: int, has_probes: bool) -> Batch:
        """Lay out the points that bring the evaluations up to `end`.

        The block's own design is continued. A new design has no stream yet, and starts a block.
        """
        start = self.block.counts
        if design.stream is None:
            reflections, spread = self.rounded(design.reflections), self.rounded(design.spread)
            design = design._replace(stream=self.spent, reflections=reflections, spread=spread)
            start = 0 * design.axes[:, 0]
        probes = self._tail_points() if has_probes else np.zeros((0, self.dim))
        return Batch(design, start, design.grown(start, end - self.spent - len(probes)), probes)

    def begin(self, batch: Batch) -> "Rule":
        """Start a round."""
        rule = self
        if not batch.start.any():
            block = Block.empty(batch.design, len(self.block.values))
            rule = self._replace(block=block, pilot=self.everything, earlier_net=self.plain_net)
            rule = rule._replace(errors_of_fills=np.zeros((1, 1)))
        block = rule.block._replace(counts=batch.stop)
        return rule._replace(block=block, before=self.spent, spent=self.spent + batch.size)

    def add(self, nodes: Nodes, values: Float[np.ndarray, "outputs samples"]) -> "Rule":
        """Add values of the round. A NaN is dropped at a probe, and filled in elsewhere."""
        is_probe, is_missing = nodes.net == PROBE, np.isnan(values[0])
        probes = self.probes.join(Sample.even(nodes.points, values).take(is_probe & ~is_missing))
        rule, nodes, values = self, nodes.take(~is_probe), values[:, ~is_probe]
        if np.isnan(values[0]).any():
            values, errors = self._filled(nodes, values)
            by_net = segment_sum(errors.T, nodes.net, len(self.block.counts))
            rule = self._replace(errors_of_fills=self.errors_of_fills + by_net)
        return rule._replace(block=self.block.add(nodes, values), probes=probes)

    def _filled(self, nodes: Nodes, values: Values) -> tuple[Values, Values]:
        """Predict the missing values from all others. Return the values, and their errors."""
        is_missing, errors = np.isnan(values[0]), np.zeros(values.shape)
        new = Sample.even(nodes.points, values).take(~is_missing)
        new = new.take(np.argsort(nodes.index_in_net[~is_missing], stable=True))
        known = self.basis.in_variables(self.everything.join(new).first(MAX_SAMPLES))
        fit, values = fit_jackknife(self.basis, known, np.arange(known.size)), values.copy()
        found = fit.predict(self.basis.variables(nodes.points[is_missing]))
        values[:, is_missing], errors[:, is_missing] = self.rounded(found[0]), found[1]
        # Where a whole region has failed, its values may be anything.
        if wide_gaps(self.basis, known.points, self.basis.variables(nodes.points)).any():
            errors = np.maximum(errors, fit.scale[:, None] * is_missing)
        return values, errors

    def all_nodes(self) -> Iterator[Nodes]:
        """Yield every point of the block, in pieces."""
        block = self.block
        if len(block.kept.net) == block.size:
            yield block.kept
            return
        piece = max(1, _REDRAWN_NUMBERS // (self.dim + len(block.values)))
        for first in range(0, block.size, piece):
            index = np.arange(first, min(first + piece, block.size))
            yield block.design.draw(self.key, *locate(block.counts, index), self.precision)

    def _tail_points(self) -> Float[np.ndarray, "probes dim"]:
        """Return the probes: two points pushed outward, to where a cap or a cliff would show.

        They start from the point of the most extreme values, and the one whose values differ most
        from those.
        """
        seen = self.everything.sketch()
        first = (seen.values**2).sum(0).argmax()
        second = ((seen.values - seen.values[:, first, None]) ** 2).sum(0).argmax()
        depth_so_far = -ndtri(1 / (seen.size + 4))
        # The pushes differ, in case both start from one point.
        push = max(_PROBE_DEPTH / depth_so_far, _LEAST_PUSH) + np.array([[0], [0.01]])
        scores = np.clip(push * ndtri(seen.points[[first, second]]), -_PROBE_DEPTH, _PROBE_DEPTH)
        return self.rounded(ndtr(scores))


def most_kept(nets: int) -> int:
    return max(MAX_KEPT, LEAST_KEPT_OF_A_NET * nets)
