"""What a result keeps of a `Rule`: its design and values, padded so that runs can be stacked.

It holds no fit. Where a derivative or a statistic needs one, the host makes it again.
"""

import dataclasses
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._learners.basis import basis_for
from .._learners.blend import MAX_SAMPLES
from .._numerics.arrays import AnyArray, namespace, padded
from .._sampling.sample import Sample
from .._workarounds.host import on_host
from .control_variate import ControlVariate, FitSummary
from .design import Design, Nodes, locate
from .estimate import CheckedEstimate
from .record import (
    VIRTUAL_NETS,
    VIRTUAL_POINTS,
    VIRTUAL_STREAM,
    Control,
    EarlierFit,
    Index,
    Prior,
    Quadrature,
    Record,
    StratifiedSample,
    Training,
)
from .rule import PROBES, Block, Rule, most_kept
from .sums import NetSums

ROW = 4
"""Kept values are stored in rows of this many. Each net starts a row, so a row has one stratum."""
PACKET = 16
"""The points that a derivative draws at a time."""

# A probe's weight relative to an ordinary point's. About that much probability lies where it does.
_PROBE_WEIGHT = 0.02


class Fitter(Protocol):
    """What a record needs of the method that made it."""

    @property
    def name(self) -> str: ...
    @property
    def source(self) -> str | None: ...
    @property
    def has_surrogate(self) -> bool: ...
    def control(self, rule: Rule) -> ControlVariate | None: ...


class RuleRecord(Record):
    method: Fitter = eqx.field(static=True)
    most_points: int = eqx.field(static=True)
    is_dependent: tuple[bool, ...] = eqx.field(static=True)
    cornerless_design: Design
    """The design without `lower` and `upper`, which are stored once, as the `strata`."""
    counts: Int[AnyArray, " nets"]
    kept_counts: Int[AnyArray, " nets"]
    values: Float[AnyArray, "outputs columns"]
    pilot: Sample
    probes: Sample
    at_ranks: Float[AnyArray, "ranks dim"]
    earlier_fit: EarlierFit | None
    fit: FitSummary
    has_signed_weights: bool = eqx.field(static=True)
    has_known_runs: bool = eqx.field(static=True)
    reads_in_numpy = True

    @staticmethod
    def of(
        method: Fitter,
        rule: Rule,
        checked: CheckedEstimate,
        is_dependent: tuple[bool, ...],
        most_points: int,
        most_nets: int,
        most_pilot: int,
    ) -> "RuleRecord":
        block, earlier_fit = rule.block, rule.prior and rule.prior.fit
        nets, is_fitted_here = max(most_nets, len(block.counts)), earlier_fit is None
        capacity = (min(most_points, most_kept(nets)) // ROW + nets) * ROW
        values = np.zeros((len(block.values), capacity))
        values[:, _columns_of(block)] = block.values
        is_fitted_here &= method.has_surrogate
        pilot = rule.pilot.first(MAX_SAMPLES * is_fitted_here)
        design = block.design.padded(nets)
        return RuleRecord(
            method.name,
            method.source,
            rule.key,
            design.strata,
            method,
            most_points,
            is_dependent,
            design._replace(lower=None, upper=None, axes=design.axes.astype(np.int16)),
            padded(block.counts, nets),
            padded(block.kept_counts, nets),
            values,
            pilot.padded(max(pilot.size, min(most_pilot, MAX_SAMPLES) * is_fitted_here)),
            rule.probes.padded(PROBES),
            rule.at_ranks,
            earlier_fit,
            checked.fit or FitSummary.of(method.control(rule), len(values)),
            has_signed_weights=is_fitted_here,
            has_known_runs=is_fitted_here and rule.prior is not None,
        )

    @property
    def design(self) -> Design:
        return self.cornerless_design._replace(lower=self.strata.lower, upper=self.strata.upper)

    def sample(self) -> StratifiedSample:
        xp, (net, index) = namespace(self.values), self._net_and_index()
        values = self.values.reshape(len(self.values), -1, ROW).swapaxes(0, 1)
        mask = (index < self.kept_counts[net]).reshape(-1, ROW)
        values = xp.where(mask[:, None], values, values[..., :1])
        return StratifiedSample(values, mask, net[::ROW] * self.design.is_split, self.design.volume)

    def sample_points(self) -> Float[AnyArray, "packets samples dim"]:
        points = self.design.draw(self.key, *self._net_and_index(), self.values.dtype).points
        return points.reshape(-1, ROW, points.shape[1])

    def quadrature(self) -> Quadrature:
        """Return the mean as a weighted sum: first over the pilot's points, then the block's.

        The control variate is linear in its training values, or is linearised. So each training
        point gets a signed weight, besides any that the design gives it.
        """
        design, size, outputs = self.design, self.counts.sum(dtype=jnp.int32), len(self.values)
        by_net, in_pilot = design.point_weights(self.counts), self.pilot.size
        pilot_packets, signed = -(-in_pilot // PACKET) * self.has_signed_weights, None
        if self.has_signed_weights:
            shape = jax.ShapeDtypeStruct((in_pilot + self.values.shape[1], outputs), by_net.dtype)
            signed = on_host(RuleRecord._signed_weights, shape, self)

        def packet(number: Index) -> tuple[Array, Array]:
            index = PACKET * number + jnp.arange(PACKET, dtype=jnp.int32)
            in_block = index - PACKET * pilot_packets
            net, in_net = locate(self.counts, jnp.clip(in_block, 0, size - 1))
            points = design.draw(self.key, net, in_net, by_net.dtype).points
            is_counted = (in_block >= 0) & (in_block < size)
            plain = jnp.where(is_counted, by_net[net], 0)
            if signed is None:
                return points, plain
            if in_pilot:
                is_pilot = (index < in_pilot) & (self.pilot.weights[index] > 0)
                points = jnp.where(is_pilot[:, None], self.pilot.points[index], points)
            # A kept point adds its signed weight to its plain one, so it is drawn only once.
            is_signed = (index < in_pilot) | (is_counted & (in_net < self.kept_counts[net]))
            row = jnp.where(in_block < 0, index, in_pilot + _starts(self.kept_counts)[net] + in_net)
            return points, plain[:, None] + jnp.where(is_signed[:, None], signed[row], 0)

        most_packets = -(-self.most_points // PACKET)
        return Quadrature(pilot_packets - (-size // PACKET), pilot_packets + most_packets, packet)

    def without_control(self) -> "RuleRecord":
        return dataclasses.replace(self, has_signed_weights=False)

    def surrogate(self) -> Control | None:
        if not self.method.has_surrogate:
            return None
        widths = self.values.shape[1], VIRTUAL_NETS * VIRTUAL_POINTS, PROBES, PROBES
        shapes = tuple(
            jax.ShapeDtypeStruct((len(self.values), n), self.values.dtype) for n in widths
        )
        applies = self.fit.share > 0
        return Control(lambda: on_host(RuleRecord._surrogate_values, shapes, self), applies)

    def for_fitting(self) -> Training:
        if not self.method.has_surrogate:
            return super().for_fitting()
        probes = self.probes._replace(weights=_PROBE_WEIGHT * self.probes.weights)
        both = zip(self._training().first(MAX_SAMPLES - PROBES), probes, (0, 1, 0), strict=True)
        xp = namespace(self.values)
        sample = Sample(*(xp.concatenate([own, more], axis) for own, more, axis in both))
        return Training(sample, np.bool_(not self.has_known_runs))

    def inputs_summary(self) -> Float[AnyArray, "*runs rows dim"]:
        return self.at_ranks

    def prior(self) -> Prior:
        prior = super().prior()._replace(reflections=self.design.reflections)
        if not self.method.has_surrogate:
            return prior
        return prior._replace(fit=self.earlier_fit or EarlierFit(self._training(), self.fit.share))

    def describe_learning(self) -> str:
        if self.source is None:
            return ""
        design, fit = jax.device_get((self.cornerless_design, self.fit))
        parts = []

        def in_runs(runs: Bool[Any, "*runs"]) -> str:
            return "" if runs.all() else f" in {runs.sum():,} of the runs"

        if (is_used := fit.share.any(-1)).any():
            is_process = 2 * fit.share_of_process.sum() > fit.share.sum()
            left = np.median(np.where(fit.share > 0, fit.unexplained, 0).max(-1)[is_used])
            kind = "a Gaussian process" if is_process else "a polynomial"
            parts.append(f"{kind} that leaves {left:.0e} of the variance{in_runs(is_used)}")
        if (is_rotated := design.reflections.any((-2, -1))).any():
            parts.append(f"a rotation of the inputs{in_runs(is_rotated)}")
        if (is_split := design.spread.any((-2, -1))).any():
            strata = np.median((design.allocation > 0).sum(-1)[is_split])
            parts.append(f"{strata:.0f} strata{in_runs(is_split)}")
        line = f"Learned: {'; '.join(parts) or 'plain Sobol nets serve best'}."
        if not getattr(self.method, "unbiased", True) and not is_split.all():
            line += "\nNote: one fit saw every point, so the mean is biased. "
            line += "Averaging runs keeps the bias."
        return line

    def _net_and_index(self) -> tuple[Int[AnyArray, " columns"], Int[AnyArray, " columns"]]:
        """Return the net of each column of `values`, and its index in that net."""
        columns = namespace(self.values).arange(self.values.shape[1], dtype=np.int32)
        return locate(_in_whole_rows(self.kept_counts), columns)

    def _training(self) -> Sample:
        """Return the pilot and the kept points, in `Rule.training_order`, and then padding."""
        xp, block = namespace(self.values), self._weighted_sample()
        points, weights = (xp.concatenate([self.pilot[i], block[i]]) for i in (0, 2))
        index = xp.concatenate([xp.arange(self.pilot.size), self._net_and_index()[1]])
        chosen = xp.argsort(xp.where(weights > 0, index, 2**30), stable=True)[:MAX_SAMPLES]
        return Sample(points, xp.hstack([self.pilot.values, block.values]), weights).take(chosen)

    def _refitted(self) -> tuple[Rule, ControlVariate | None]:
        """Rebuild the rule on the host, as far as its fits read it. A failed run has none."""
        design, precision = self.design.unpadded(), self.values.dtype
        nets, outputs = len(design.axes), len(self.values)
        index = np.arange(self.kept_counts.sum())
        kept = design.draw(self.key, *locate(self.kept_counts[:nets], index), precision)
        block = Block(design, self.counts[:nets], NetSums.empty(nets, outputs), kept, self.values)
        block = block._replace(values=self.values[:, _columns_of(block)].astype(float))
        basis, nothing = basis_for(self.at_ranks, self.is_dependent), block.sample.first(0)
        rule = Rule(
            self.key, precision, self.at_ranks, basis, block, self.pilot.unpadded(), nothing
        )
        rule = rule._replace(prior=Prior.of(nothing)._replace(fit=self.earlier_fit))
        return rule, self.method.control(rule) if self.fit.share.any() else None

    def _signed_weights(self) -> Float[np.ndarray, "pilot+columns outputs"]:
        weights = np.zeros((self.pilot.size + self.values.shape[1], len(self.values)))
        rule, control = self._refitted()
        if control is not None:
            rows = np.r_[: rule.pilot.size, self.pilot.size + _columns_of(rule.block)]
            weights[rows] = control.signed_weights(rule).T
        return weights

    def _surrogate_values(self) -> tuple[np.ndarray, ...]:
        at_kept, size = np.zeros(self.values.shape), VIRTUAL_NETS * VIRTUAL_POINTS
        rule, control = self._refitted()
        if control is None:
            return at_kept, np.zeros((len(at_kept), size)), *np.zeros((2, len(at_kept), PROBES))
        at_kept[:, _columns_of(rule.block)] = control.out_of_sample(rule)
        design = Design.whole_cube(rule.dim, VIRTUAL_NETS)._replace(stream=VIRTUAL_STREAM)
        nodes = design.draw(self.key, *np.divmod(np.arange(size), VIRTUAL_POINTS), rule.precision)
        # The folds alternate between sixteenths of a net, which are nets too, so that every net
        # averages over all the folds.
        by_fold = Nodes(nodes.points, np.arange(size) // (VIRTUAL_POINTS // 16), nodes.index_in_net)
        probes = self.probes.unpadded()
        at_probes = probes.values, control.of_fold(rule, 0, probes.points)
        return at_kept, control.at(rule, by_fold), *(padded(a, PROBES, axis=1) for a in at_probes)


def _in_whole_rows(counts: Int[AnyArray, " nets"]) -> Int[AnyArray, " nets"]:
    return -(-counts // ROW) * ROW


def _starts(kept_counts: Int[AnyArray, " nets"]) -> Int[AnyArray, " nets"]:
    """Return the column of a record's `values` at which each net starts."""
    capacity = _in_whole_rows(kept_counts)
    return capacity.cumsum(dtype=capacity.dtype) - capacity


def _columns_of(block: Block) -> Int[np.ndarray, " kept"]:
    return _starts(block.kept_counts)[block.kept.net] + block.kept.index_in_net
