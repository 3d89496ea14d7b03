"""`sj.Sobol`: randomised quasi-Monte Carlo, as the average over one scrambled Sobol net.

`SobolPlan` is the compiled form, which draws and sums the net in packets of equal size. A study
runs `_RecordedNet` instead.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arguments import Key
from .._engine import learning
from .._engine.plan import (
    CompiledPlan,
    CompiledRound,
    Conclusion,
    Method,
    Packet,
    RoundKind,
    TracedRound,
)
from .._numerics.arrays import standardise
from .._numerics.error_bars import Estimate
from .._quadrature.design import SUBSTREAM, Design
from .._quadrature.estimate import deviation_of, over_the_cube, steadied
from .._quadrature.record import Index, Quadrature, Record, StratifiedSample, value_capacity
from .._quadrature.rule import MAX_KEPT, Rule
from .._quadrature.sums import GROUPS, NetSums
from .._sampling.nets import scrambled_net
from .._sampling.sample import Sample
from .._sampling.strata import Strata
from .._sampling.streams import substream_key
from .nets import NetMethod, check_budgets, checkpoints

# The points in a packet. Every round but the last ends on a multiple of 64.
_SMALL_PACKET, _PACKET = 16, 64
# A round's values are stored, so these bound its memory.
_MAX_ROUND_PACKETS, _MAX_ROUND_COORDINATES = 1_024, 2**21


class Sobol(Method):
    """The average over one scrambled Sobol net, for any budget from 16. Powers of two do best.

    It is unbiased, takes one round, and learns nothing, so it suits training loops and serves as a
    baseline. Its error bar is extrapolated from the net's halves, quarters, eighths and sixteenths,
    and is on the safe side for a smooth model. The scrambling is Owen's, by a hash.

    >>> result = sj.estimate(lambda y: y.prod(), 2, key=0, budget=256, method=sj.Sobol())
    >>> bool(abs(result.mean - 0.25) < 4 * result.stderr < 0.005)
    True
    """

    def _plan(self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False) -> "SobolPlan":
        ends = _RecordedNet()._plan(dim, budgets, may_stop=may_stop).checkpoints
        return SobolPlan(dim, ends)

    def _in_a_study(self) -> Method:
        return _RecordedNet()


class _RecordedNet(NetMethod):
    """The same net in a study. The file stores its points, so a later release may draw others."""

    name = "Sobol"

    def schedule(self, problem: learning.Problem) -> Iterator[learning.Round]:
        check_budgets("`sj.Sobol`", problem.budgets)
        for number, (end, budget) in enumerate(checkpoints(problem, per_doubling=1)):
            yield learning.Round(end, budget, None if number else "start", concludes=True)

    def design(self, rule: Rule, round_: learning.Round, shortfall: float) -> Design:
        return Design.whole_cube(rule.dim)


class NetState(NamedTuple):
    sums: NetSums
    size: Index
    values: Float[Array, "packets outputs samples"]
    """The values of the first packets, which a result keeps."""
    previous: Estimate
    previous_size: Index
    """The estimate and the net's size at the previous checkpoint. Only a tolerance needs them."""


@dataclasses.dataclass(frozen=True)
class Net:
    """A net that is drawn in `packets` of `samples` points. The last packet may end in padding."""

    dim: int
    samples: int
    packets: int

    def draw(self, key: Key, packet: Index, size: Index) -> Packet:
        key, axes = substream_key(key, SUBSTREAM), jnp.arange(self.dim)
        points = scrambled_net(key, jnp.int32(0), axes, self.samples, packet, self.packets)
        mask = self.mask(packet, size)
        points = jnp.where(mask[:, None], points, points[:1])
        return Packet(points, points, mask)

    def mask(self, packet: Any, size: Index) -> Bool[Array, "*packets samples"]:
        """Mark the points of one packet, or of several, that are among the first `size`."""
        starts = self.samples * packet[..., None]
        offsets = jnp.arange(self.samples, dtype=jnp.int32).reshape(*[1] * packet.ndim, -1)
        return starts + offsets < size


@dataclasses.dataclass(frozen=True)
class NetRound(RoundKind[NetState]):
    """A round that extends the net.

    Its `details` holds its first packet, the net's size after it, and whether it follows a
    checkpoint.
    """

    net: Net
    parts: int
    """The parts in which a packet is summed, so that none straddles two groups of `NetSums`."""
    may_stop: bool

    def summary_size(self, outputs: int) -> int:
        return (self.samples + self.parts) * outputs

    def propose(self, state: NetState, key: Key, round_: TracedRound, index: Index) -> Packet:
        return self.net.draw(key, round_.details[0] + index, round_.details[1])

    def summarise(
        self, packet: Packet, values: Float[Array, "outputs samples"]
    ) -> tuple[Array, ...]:
        deviations, origin, scale = standardise(values)
        sizes = packet.mask.reshape(self.parts, -1).sum(1, dtype=values.dtype)
        sums = deviations.reshape(len(values), self.parts, -1).sum(2)  # Padding deviates by 0.
        means = origin[:, None] / scale[:, None] + sums / jnp.maximum(sizes, 1)[None]
        return scale[:, None] * means, sizes, values

    def update(
        self, state: NetState, round_: TracedRound, summaries: tuple[Array, ...]
    ) -> NetState:
        (means, sizes, values), (first, size, follows_checkpoint) = summaries, round_.details
        if self.may_stop:
            choose = functools.partial(jnp.where, follows_checkpoint > 0)
            latest = _estimate(self.net, state, True), state.size
            earlier = state.previous, state.previous_size
            previous, previous_size = jax.tree.map(choose, latest, earlier)
            state = state._replace(previous=previous, previous_size=previous_size)
        packets = jnp.arange(len(values), dtype=jnp.int32)
        sizes = jnp.where((packets < round_.packets)[:, None], sizes, 0).ravel()
        # Locate the first point of each part in the net.
        positions = self.samples * first + self.samples // self.parts * jnp.arange(len(sizes))
        positions = jnp.minimum(positions.astype(jnp.int32), size - 1)
        by_output = means.swapaxes(0, 1).reshape(-1, len(sizes))
        sums = state.sums.add(jnp.zeros_like(positions), positions, by_output, size[None], sizes)
        kept = state.values
        rows = jnp.where(packets < round_.packets, first + packets, len(kept))[: len(kept)]
        kept = kept.at[rows].set(values[: len(kept), : kept.shape[1]], mode="drop")
        return state._replace(sums=sums, size=size, values=kept)


@dataclasses.dataclass(frozen=True)
class SobolPlan(CompiledPlan[NetState]):
    ends: tuple[int, ...]
    """The sizes of the net at which a run makes an estimate."""
    least_dof = 0
    rare_event_dof = 12
    stops_at_once = True

    @property
    def net(self) -> Net:
        samples = _PACKET if self.ends[-1] >= 4 * _PACKET else _SMALL_PACKET
        return Net(self.dim, samples, -(-self.ends[-1] // samples))

    @property
    def round_kinds(self) -> tuple[NetRound, ...]:
        samples, max_packets = self.net.samples, max(round_.packets for round_ in self.schedule)
        smallest_group = (1 << (self.ends[0] - 1).bit_length()) // GROUPS
        parts = max(1, samples // smallest_group)
        return (NetRound(self.dim, samples, max_packets, self.net, parts, len(self.ends) > 1),)

    def _rounds(self) -> Iterator[CompiledRound]:
        samples = self.net.samples
        max_packets = min(
            _MAX_ROUND_PACKETS, max(1, _MAX_ROUND_COORDINATES // (samples * self.dim))
        )
        for start, end in itertools.pairwise((0, *self.ends)):
            for first, last in itertools.pairwise([*range(start, end, max_packets * samples), end]):
                details = first // samples, last, int(first == start > 0)
                packets = -(-(last - first) // samples)
                yield CompiledRound(0, packets, last - first, last == end, details)

    def init(self, outputs: int) -> NetState:
        net, zero = self.net, jnp.int32(0)
        values = value_capacity(min(net.packets, MAX_KEPT // net.samples), outputs, net.samples)
        return NetState(NetSums.empty(1, outputs, jnp), zero, values, Estimate.zeros(outputs), zero)

    def conclude(
        self, state: NetState, rounds: Index, varies: Bool[Array, " outputs"]
    ) -> Conclusion:
        return Conclusion.of_one_level(_estimate(self.net, state, len(self.ends) > 1), varies)

    def freeze(self, state: NetState, key: Key, rounds: Index, conclusion: Conclusion) -> Record:
        cube = Strata.whole_cube(self.dim)
        return NetRecord("Sobol", None, key, cube, self.net, state.size, state.values)


class NetRecord(Record):
    net: Net = eqx.field(static=True)
    size: Index
    values: Float[Array, "packets outputs samples"]

    def quadrature(self) -> Quadrature:
        def packet(number: Index) -> tuple[Array, Array]:
            drawn = self.net.draw(self.key, number, self.size)
            return drawn.points, drawn.mask / self.size.astype(float)

        return Quadrature(-(-self.size // self.net.samples), self.net.packets, packet)

    def sample(self) -> StratifiedSample:
        packets = jnp.arange(len(self.values), dtype=jnp.int32)
        mask = self.net.mask(packets, self.size)
        return StratifiedSample(self.values, mask, jnp.zeros_like(packets), jnp.ones(1))

    def sample_points(self) -> Float[Array, "packets samples dim"]:
        packets = jnp.arange(len(self.values), dtype=jnp.int32)
        return jax.vmap(self.net.draw, (None, 0, None))(self.key, packets, self.size).points


def _estimate(net: Net, state: NetState, may_stop: bool) -> Estimate:
    if state.values.shape[1]:
        mask = net.mask(jnp.arange(len(state.values), dtype=jnp.int32), state.size).ravel()
        sample = Sample(None, state.values.swapaxes(0, 1).reshape(-1, len(mask)), 1.0 * mask)
    else:  # With too many outputs to keep their values, the means of the groups stand in.
        sample = Sample(None, state.sums.means[0].T, state.sums.sizes[0])
    deviation, size = deviation_of(sample), state.size
    estimate = over_the_cube(state.sums, size[None], sample, deviation, net.dim)
    if not may_stop:
        return estimate
    since = state.previous_size.astype(float), size.astype(float)
    steady = steadied(estimate, state.previous, deviation, *since)
    return jax.tree.map(functools.partial(jnp.where, state.previous_size > 0), steady, estimate)
