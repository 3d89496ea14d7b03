"""The paper's baselines: one Latin hypercube, and plain Monte Carlo.

Both draw and summarise their points one packet at a time, so a large budget needs little memory.
`latin_hypercube_estimate` also gives the error bar of each stratum of `sj.SSLHS`.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arguments import Key
from .._engine.plan import (
    CompiledPlan,
    CompiledRound,
    Conclusion,
    Method,
    Packet,
    Plan,
    RoundKind,
    TracedRound,
)
from .._numerics.arrays import matmul, standardise
from .._numerics.error_bars import Estimate, independent_estimate, residual_variance, weighted_sum
from .._polynomials import (
    Columns,
    additive_indices,
    derivative_products,
    design_columns,
    nested_least_squares,
)
from .._quadrature.record import Index, Quadrature, Record, StratifiedSample, value_capacity
from .._sampling.hypercubes import hypercube_of_stream, independent_points, latin_hypercube_rows
from .._sampling.strata import Strata
from .._sampling.streams import substream_key

_MAX_PACKET_SIZE = (
    512  # A larger packet allows a better fit, but a run can stop only between packets.
)
_MAX_ADDITIVE_ORDER = 8  # The error bar's fit has at most this degree in each input.
_MAX_ADDITIVE_TERMS = 41  # The fit's cost for each sample grows as the square of its terms.
_SAMPLES_PER_TERM = 8  # With fewer, the fit would absorb more of the noise that it must measure.
_KEPT_PACKETS = 8  # More values give better quantiles, but a result may hold thousands of runs.


def latin_hypercube_estimate(
    values: Float[Array, "outputs samples"],
    count: int | Array,
    mask: Bool[Array, " samples"],
    additive_design: Columns,
    additive_fit: Float[Array, "terms outputs"],
    *,
    dim: int,
    bins: int,
) -> Estimate:
    """Average the `count` values under `mask`, from a Latin hypercube with `bins` bins per axis.

    A Latin hypercube removes the additive part of a function from the error (Stein, 1987), but
    for its variation within a bin. So the variance has two parts: the residual of an additive
    fit, and that fit's mean squared derivative times the variance of a position in a bin.
    """
    terms, outputs = additive_fit.shape
    fitted: Array | int
    if isinstance(additive_design, list):  # One fused pass, where a product would copy the design.
        fitted = sum(additive_fit[i][:, None] * additive_design[i][None] for i in range(terms))
    else:
        fitted = matmul(additive_fit.T, jnp.asarray(additive_design))
    residuals = values - fitted
    between_bins, inverse_dof = residual_variance(residuals, count, mask, fitted=terms)

    by_degree = additive_fit[1:].reshape(-1, dim * outputs)
    products = jnp.asarray(derivative_products(len(by_degree)), values.dtype)
    squared_derivative = (by_degree * matmul(products, by_degree)).reshape(-1, outputs).sum(0)
    variance = between_bins + squared_derivative / (12.0 * bins**2)

    mean = jnp.where(mask[None], values, 0).sum(1) / count
    return Estimate(mean, jnp.sqrt(variance / count), inverse_dof)


class LatinHypercube(Method):
    """One Latin hypercube of `budget` points over the whole cube.

    Its error comes from the residual of an additive polynomial fit. With more than 40 inputs,
    or too few points for a fit, it reports the larger error of independent points. With `rtol` or
    `atol` the size is not known in advance, so it draws independent hypercubes of up to 512 points.
    """

    def _plan(self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False) -> Plan:
        return _lay_out(dim, budgets, may_stop, latin=True)


class MonteCarlo(Method):
    """The average of `budget` independent points."""

    def _plan(self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False) -> Plan:
        return _lay_out(dim, budgets, may_stop, latin=False)


class Part(NamedTuple):
    """The estimate from a subset of the points, and the size of that subset."""

    estimate: Estimate
    size: Float[Array, "*batch"]


class BaselineState(NamedTuple):
    parts: Part
    """One part for each round."""
    values: Float[Array, "packets outputs samples"]
    """The values of the first packets, which a result keeps."""


@dataclasses.dataclass(frozen=True)
class BaselineDesign:
    """A sample of `size` points, divided into `packets` whose sizes differ by at most one."""

    dim: int
    size: int
    packets: int
    latin: bool
    bins: int
    """The size of one Latin hypercube: the whole design, or a packet if the run may stop early."""

    @property
    def samples(self) -> int:
        return -(-self.size // self.packets)

    @property
    def additive_order(self) -> int:
        most_terms = min(_MAX_ADDITIVE_TERMS, max(1, self.samples // _SAMPLES_PER_TERM))
        return min(_MAX_ADDITIVE_ORDER, (most_terms - 1) // self.dim) if self.latin else 0

    def first_row(self, packet: Any) -> Any:
        """Count the points before `packet`. The first packets take the remainder, a point each."""
        size, longer_packets = divmod(self.size, self.packets)
        return packet * size + packet - (packet > longer_packets) * (packet - longer_packets)

    def draw(self, key: Key, packet: Index) -> Packet:
        first_row = self.first_row(packet)
        offsets = jnp.arange(self.samples, dtype=first_row.dtype)
        mask = offsets < self.first_row(packet + 1) - first_row
        if not self.latin:
            points = independent_points(key, packet, self.samples, self.dim)
        elif self.bins == self.samples:
            points = hypercube_of_stream(key, packet, self.samples, self.dim)
        else:
            rows = first_row + jnp.where(mask, offsets, 0)
            points = latin_hypercube_rows(key, rows, self.size, self.dim)
        points = jnp.where(mask[:, None], points, points[:1])
        return Packet(points, points, mask)


@dataclasses.dataclass(frozen=True)
class BaselineRound(RoundKind[BaselineState]):
    """A round that draws packets of one design. Its `details` holds its first packet."""

    design: BaselineDesign
    number: int
    """The design's index in the plan, which is also its random substream."""

    @property
    def work(self) -> int:
        return 1 + self.dim * self.design.additive_order

    def propose(self, state: BaselineState, key: Key, round_: TracedRound, index: Index) -> Packet:
        return self.design.draw(substream_key(key, self.number), round_.details[0] + index)

    def summarise(
        self, packet: Packet, values: Float[Array, "outputs samples"]
    ) -> tuple[Part, Array]:
        deviations, origin, scale = standardise(values)
        count = packet.mask.sum(dtype=values.dtype)
        if self.design.additive_order == 0:
            estimate = independent_estimate(deviations, count, packet.mask)
        else:
            indices = additive_indices(self.dim, self.design.additive_order)
            design = jnp.asarray(design_columns(packet.points, indices))
            design = jnp.where(packet.mask[None], design, 0)
            (fit,) = nested_least_squares(
                design, deviations.T, [len(indices)], well_conditioned=True
            )
            estimate = latin_hypercube_estimate(
                deviations, count, packet.mask, design, fit, dim=self.dim, bins=self.design.bins
            )
        return Part(estimate.in_units(origin, scale), count), values

    def update(
        self, state: BaselineState, round_: TracedRound, summaries: tuple[Part, Array]
    ) -> BaselineState:
        parts, values = summaries
        indices = jnp.arange(len(values))
        mask = indices < round_.packets
        part = _pool(Part(parts.estimate, jnp.where(mask, parts.size, 0)))
        kept = state.values
        if self.number == 0:
            rows = jnp.where(mask, round_.details[0] + indices, len(kept))[: len(kept)]
            kept = kept.at[rows].set(values[: len(kept), : kept.shape[1]], mode="drop")
        parts = jax.tree.map(lambda all_, new: all_.at[round_.number].set(new), state.parts, part)
        return BaselineState(parts, kept)


@dataclasses.dataclass(frozen=True)
class BaselinePlan(CompiledPlan[BaselineState]):
    """An independent design, with its own kind of round, for the budget and for each extension."""

    designs: tuple[BaselineDesign, ...]

    def _rounds(self) -> Iterator[CompiledRound]:
        for kind, design in enumerate(self.designs):
            for first, last in itertools.pairwise(_round_ends(design.packets)):
                evaluations = design.first_row(last) - design.first_row(first)
                yield CompiledRound(kind, last - first, evaluations, details=(first,))

    @property
    def round_kinds(self) -> tuple[BaselineRound, ...]:
        def drawing(number: int, design: BaselineDesign) -> BaselineRound:
            max_packets = max(round_.packets for round_ in self.schedule if round_.kind == number)
            return BaselineRound(self.dim, design.samples, max_packets, design, number)

        return tuple(itertools.starmap(drawing, enumerate(self.designs)))

    def init(self, outputs: int) -> BaselineState:
        rounds, first = len(self.schedule), self.designs[0]
        return BaselineState(
            Part(Estimate.zeros(rounds, outputs), jnp.zeros(rounds)),
            value_capacity(min(_KEPT_PACKETS, first.packets), outputs, first.samples),
        )

    def conclude(
        self, state: BaselineState, rounds: Index, varies: Bool[Array, " outputs"]
    ) -> Conclusion:
        return Conclusion.of_one_level(_pool(state.parts).estimate, varies)

    def freeze(
        self, state: BaselineState, key: Key, rounds: Index, conclusion: Conclusion
    ) -> Record:
        packets = [each.packets * (each.kind == 0) for each in self.schedule]
        taken = jnp.asarray(np.cumsum([0, *packets], dtype=np.int32))[rounds]
        design, cube = self.designs[0], Strata.whole_cube(self.dim)
        name = "Latin hypercube" if design.latin else "Monte Carlo"
        return DesignRecord(name, None, key, cube, design, taken, state.values)


class DesignRecord(Record):
    """The record of the first design. Only a study has further ones, and it has no derivatives."""

    design: BaselineDesign = eqx.field(static=True)
    packets: Index
    values: Float[Array, "packets outputs samples"]

    def quadrature(self) -> Quadrature:
        def packet(number: Index) -> tuple[Array, Array]:
            drawn = self.design.draw(substream_key(self.key, 0), number)
            return drawn.points, drawn.mask / self.design.first_row(self.packets).astype(float)

        return Quadrature(self.packets, self.design.packets, packet)

    def sample(self) -> StratifiedSample:
        packets = jnp.arange(len(self.values), dtype=jnp.int32)
        sizes = self.design.first_row(packets + 1) - self.design.first_row(packets)
        sizes = jnp.where(packets < self.packets, sizes, 0)
        mask = jnp.arange(self.design.samples)[None] < sizes[:, None]
        return StratifiedSample(self.values, mask, jnp.zeros_like(packets), jnp.ones(1))

    def sample_points(self) -> Float[Array, "packets samples dim"]:
        packets = jnp.arange(len(self.values), dtype=jnp.int32)
        return jax.vmap(self.design.draw, (None, 0))(substream_key(self.key, 0), packets).points


def _lay_out(dim: int, budgets: tuple[int, ...], may_stop: bool, *, latin: bool) -> BaselinePlan:
    designs = []
    for before, budget in itertools.pairwise((0, *budgets)):
        size = budget - before
        if size < 2:
            raise ValueError(f"An error bar needs two samples. Raise `budget` to {before + 2:,}.")
        packets = -(-size // _MAX_PACKET_SIZE)
        if latin and may_stop:
            size -= size % packets
        designs.append(
            BaselineDesign(dim, size, packets, latin, size // packets if may_stop else size)
        )
    return BaselinePlan(dim, tuple(designs))


def _round_ends(packets: int) -> list[int]:
    """Return the total of packets after each round.

    Rounds start small, so that a run can stop early. They hold at most 4 √packets, so that their
    summaries stay small enough to store.
    """
    ends = [0]
    while ends[-1] < packets:
        ends.append(min(packets, ends[-1] + min(1 + ends[-1] // 2, 4 * math.isqrt(packets))))
    return ends


def _pool(parts: Part) -> Part:
    count = parts.size.sum()
    return Part(weighted_sum(parts.estimate, parts.size / count), count)
